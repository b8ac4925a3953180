"""An ensemble, and what a run keeps of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
import xarray as xr
from torch import Tensor

from torchlda.core import draws
from torchlda.core.axes import Axes, Index, row_numbers
from torchlda.core.bundles import Bundle
from torchlda.core.errors import InputError
from torchlda.core.layout import abs_squared, real_form_if_complex
from torchlda.core.records import Record
from torchlda.core.stacks import Stack, joined
from torchlda.data.points import Probes
from torchlda.filters import datasets
from torchlda.filters.base import Diagnostics
from torchlda.filters.posterior import FieldPosterior
from torchlda.filters.timeline import between_kept_times, require_within
from torchlda.flows.base import Flow
from torchlda.flows.fields import RandomFields, select_members
from torchlda.geo.frame import Frame
from torchlda.geo.grid import Grid

KEEP_CHOICES = "variance", "members"
# Small ensembles wait until they have this many numbers, since moments cost less taken together.
NUMBERS_AT_ONCE = 20_000


def weighted_moments(members: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the mean of `members` `[N, ...]` and their unbiased variance.

    The `weights` have the leading axes of the members. `None` stands for equal weights.
    """
    if weights is None:
        mean = members.mean(0)
        anomalies = members - mean
        sum_of_squares = torch.linalg.vecdot(anomalies, anomalies, dim=0).real  # `var` is slower
        return mean, sum_of_squares / (members.shape[0] - 1)

    trailing_axes = [1] * (members.ndim - weights.ndim)
    weights = weights.reshape(*weights.shape, *trailing_axes)
    mean = (weights * members).sum(0)
    # Bessel's correction is 1 - Σ w², which for equal weights is (N - 1) / N.
    correction = (weights * (1 - weights)).sum(0).clamp(min=torch.finfo(weights.dtype).eps)
    return mean, (weights * abs_squared(members - mean)).sum(0) / correction


@dataclass(frozen=True)
class WeightedMembers(Record):
    """A set of `members` `[N, ..., n]` that stands for a distribution."""

    members: Tensor

    @property
    def weights(self) -> Tensor | None:
        """The weights `[N, ...]`, which sum to one, or `None` if they are always equal."""
        return None

    @property
    def mean(self) -> Tensor:
        """The weighted mean of the members, `[..., n]`."""
        return weighted_moments(self.members, self.weights)[0]

    @property
    def variance(self) -> Tensor:
        """The unbiased estimate of `E|x - mean|²` for each value, `[..., n]`."""
        return weighted_moments(self.members, self.weights)[1]


@dataclass(frozen=True)
class Ensemble(WeightedMembers):
    """The state of an ensemble filter: N states of the flow, which stand for its distribution.

    Indexing selects members, and `select` experiments.

    Args:
        members: The states, `[N, ..., n]`, where `...` is a batch of experiments.
        log_weights: A particle filter's normalised log weights, `[N, ...]`.
        past: A smoother's members one step ago, two steps ago and so on, `[lag, N, ..., n]`.

    Examples:
        >>> import torch
        >>> import torchlda as lda
        >>> ensemble = lda.Ensemble(torch.tensor([[1.0], [3.0]]))
        >>> ensemble.mean, ensemble.variance
        (tensor([2.]), tensor([2.]))
    """

    log_weights: Tensor | None = None
    past: Tensor | None = None

    _axes = Axes(indexed="N", members="N ... n", log_weights="N ...", past="lag N ... n")

    @property
    def weights(self) -> Tensor | None:
        """The weights `[N, ...]`, which sum to one, or `None` if the members have none."""
        return None if self.log_weights is None else self.log_weights.exp()

    @property
    def covariance(self) -> Tensor:
        """The unbiased covariance, `[..., width, width]`, with complex values as real pairs."""
        anomalies = real_form_if_complex(self.members - self.mean).movedim(0, -2)
        if self.weights is None:
            return anomalies.mT @ anomalies / (len(self.members) - 1)
        weights = self.weights.movedim(0, -1)[..., None]
        correction = (weights * (1 - weights)).sum(-2, keepdim=True)  # as in `weighted_moments`
        return (weights * anomalies).mT @ anomalies / correction

    def of(self, experiment: int) -> "Ensemble":
        """Return the members and weights of one experiment of a batch."""
        return Ensemble(self.members, self.log_weights).map(lambda tensor: tensor[:, experiment])

    def _taken(self, index: Index) -> Self:
        """Return some members, whose weights again sum to one."""
        part = super()._taken(index)
        if part.log_weights is None:
            return part
        return replace(part, log_weights=part.log_weights.log_softmax(0))


@dataclass(frozen=True)
class EnsemblePosterior(FieldPosterior, Bundle):
    """The belief of an ensemble filter at T kept times, as `run` returns it.

    `moments` and `sample` need the members to have been kept, and are linear in time between the
    kept times. A draw follows one member. It has the right law at each time, but an update moves
    a member, so only a smoother's draws also have the right law across times. Indexing selects kept
    times, and `select` experiments.

    Args:
        flow: The filter's flow.
        steps: How many steps had passed at each kept time, `[T]`. It indexes a twin's `states`.
        time: The kept times, `[T]`, in the flow's units.
        mean: The state's mean, `[T, ..., n]`.
        variance: The state's variance, `[T, ..., n]`.
        members: The members, `[T, N, ..., n]`, if they were kept.
        weights: The weights of the kept members, `[T, N, ...]`, if they have any.
        diagnostics: The sum of the diagnostics of all steps.
        last: The filter's whole state at the end, which `forecast` or another `run` can start from.
        frame: What the positions and times mean, for a real place.
        diagnostics_series: The sum of the diagnostics over the interval that ends at each kept
            time, `[T, ...]`. The first entry is zero, and all add up to `diagnostics`. A forecast
            has None.

    Examples:
        >>> import torch
        >>> import torchlda as lda
        >>> flow = lda.Lorenz63()
        >>> sensor = lda.Sensor(1.0)
        >>> generator = torch.Generator()
        >>> twin = lda.measure(flow, sensor, [0.1, 0.2], generator=generator)
        >>> enkf = lda.EnKF(flow, sensor, 20)
        >>> posterior = lda.run(enkf, twin.measurements, keep="members", generator=generator)
        >>> posterior.members.shape
        torch.Size([3, 20, 3])
    """

    flow: Flow
    steps: Tensor
    time: Tensor
    mean: Tensor
    variance: Tensor
    members: Tensor | None
    weights: Tensor | None
    diagnostics: Diagnostics
    last: Record | None = None
    frame: Frame | None = None
    diagnostics_series: Diagnostics | None = None

    _axes = Axes(
        indexed="T",
        steps="T",
        time="T",
        mean="T ... n",
        variance="T ... n",
        members="T N ... n",
        weights="T N ...",
    )

    @property
    def log_likelihood(self) -> Tensor:
        """The log density of all that was seen, `[...]`."""
        return self.diagnostics.log_likelihood

    def velocity(self, where: Tensor | Grid) -> Tensor:
        """Return the members' mean velocity at each kept time, at points or on a grid.

        If the members were not kept, it is the velocity of the mean state.
        """
        if self.members is None:
            return self.flow.velocity_on(self.mean, where)
        mean, _ = self._velocity_moments(where)
        return mean

    def velocity_std(self, where: Tensor | Grid) -> Tensor:
        """Return the standard deviation of `velocity`. The members must have been kept."""
        _, variance = self._velocity_moments(where)
        return variance.sqrt()

    def to_dataset(self, grid: Grid | None = None) -> xr.Dataset:
        """Return a copy as an xarray dataset, which `to_netcdf` can write.

        Args:
            grid: Where to give the velocity too, as `u` and `v`. If the members were kept, there
                are also `u_std` and `v_std`.

        Returns:
            `state_mean`, `state_variance`, any `members` and `weights`, and the series of
                diagnostics. After `time`, a state has the dimensions `(mode, part)` for a spectral
                flow, `(channel, y, x)` for a grid model, and otherwise `component`. A batch adds
                the dimension `batch`. With a frame, the times are dates, the grid has `lon` and
                `lat`, and the velocity is east and north in m/s.

        Raises:
            InputError: If `grid` is not a `Grid`, or is given for a flow that has no velocity.

        Examples:
            >>> import torchlda as lda
            >>> flow = lda.Lorenz63()
            >>> sensor = lda.Sensor(1.0)
            >>> generator = torch.Generator()
            >>> twin = lda.measure(flow, sensor, [0.1, 0.2], generator=generator)
            >>> enkf = lda.EnKF(flow, sensor, 20)
            >>> posterior = lda.run(enkf, twin.measurements, keep="members", generator=generator)
            >>> posterior.to_dataset().members.dims
            ('time', 'member', 'component')
        """
        axes = datasets.StateAxes.of_flow(self.flow, self.mean, self.frame)
        variables = {
            "state_mean": axes.label(self.mean),
            "state_variance": axes.label(self.variance),
        }
        variables |= self._distribution_variables(axes)
        if grid is not None:
            datasets.require_grid(grid)
            covariance = None if self.members is None else self._velocity_covariance(grid)
            mean = self.velocity(grid)
            velocity = datasets.velocity_variables(grid, mean, covariance, self.frame)
            for name, values in velocity.items():
                variables[name] = datasets.beside(values, variables["state_mean"], "velocity_")
        return datasets.posterior_dataset(
            variables, self.steps, self.time, self.diagnostics_series, self.frame
        )

    def mean_at(self, probes: Probes) -> Tensor:
        """Return the members' mean of each probe's components."""

        def at_kept_time(index: int, some_probes: Probes) -> Tensor:
            return self._probed_ensemble(index, some_probes).mean

        return self._interpolated(probes, at_kept_time, axis=-2)

    def covariance_at(self, probes: Probes) -> Tensor:
        """Return the members' covariance of each probe's components."""

        def at_kept_time(index: int, some_probes: Probes) -> Tensor:
            return self._probed_ensemble(index, some_probes).covariance

        return self._interpolated(probes, at_kept_time, axis=-3)

    def draw(self, count: int, generator: torch.Generator) -> RandomFields:
        """Return `count` fields, each of which follows a member that is drawn by its weight."""
        members = self._kept_members()
        drawn = self._draw_member_indices(count, generator)

        def at_kept_time(index: int, some_probes: Probes) -> Tensor:
            every_member = self.flow.probe(members[index], some_probes)
            return every_member.take_along_dim(drawn[index, ..., None, None], 0)

        def fields(probes: Probes, member: Tensor | None = None) -> Tensor:
            return select_members(self._interpolated(probes, at_kept_time, axis=-2), member)

        return fields

    def _draw_member_indices(self, count: int, generator: torch.Generator) -> Tensor:
        """Return which member each of `count` draws follows at each time, `[T, count, ...]`."""
        members = self._kept_members()
        time_count, member_count = members.shape[:2]
        quantiles = draws.uniform(generator, members.shape[2:-1], [count], self.flow.domain)
        weights = self.weights
        if weights is None:
            weights = quantiles.new_full(members.shape[:-1], 1 / member_count)

        # A draw keeps its quantile of the weights, and so its member while those hold.
        cumulative = weights.movedim(1, -1).cumsum(-1).contiguous()
        quantiles = quantiles.expand(time_count, *quantiles.shape).contiguous()
        indices = torch.searchsorted(cumulative, quantiles)
        return indices.clamp(max=member_count - 1).movedim(-1, 1)

    def _velocity_moments(self, where: Tensor | Grid) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance of the members' velocities."""
        velocities = self.flow.velocity_on(self._kept_members(), where).transpose(0, 1)
        weights = None if self.weights is None else self.weights.transpose(0, 1)
        return weighted_moments(velocities, weights)

    def _taken(self, index: Index) -> Self:
        """Return some kept times. `last` belongs to the final time, and goes if that does."""
        count = len(self.time)
        reaches_end = row_numbers(index, count)[-1:].tolist() == [count - 1]
        series = self.diagnostics_series
        return replace(
            super()._taken(index),
            last=self.last if reaches_end else None,
            diagnostics_series=None if series is None else series[index],
        )

    def _distribution_variables(self, axes: datasets.StateAxes) -> dict[str, xr.DataArray]:
        """Return all that was kept besides the mean and the variance, for a dataset."""
        variables = {}
        if self.members is not None:
            variables["members"] = axes.label(self.members, leading=["time", "member"])
        if self.weights is not None:
            variables["weights"] = datasets.labelled(self.weights, leading=["time", "member"])
        return variables

    def _velocity_covariance(self, grid: Grid) -> Tensor:
        """Return the covariance of the members' velocities, `[T, ..., ny, nx, 2, 2]`."""
        velocities = self.flow.velocity_on(self._kept_members(), grid).transpose(0, 1)
        if self.weights is None:
            return Ensemble(velocities).covariance
        log_weights = self.weights.transpose(0, 1).log()
        return Ensemble(velocities, log_weights[..., None, None]).covariance

    def _kept_members(self) -> Tensor:
        """Return the members, or say how to keep them."""
        if self.members is None:
            raise InputError("The spread of the velocity needs the members: pass keep='members'.")
        return self.members

    def _probed_ensemble(self, index: int, probes: Probes) -> Ensemble:
        """Return the members' values at the probes, with each probe as one more experiment."""
        values = self.flow.probe(self._kept_members()[index], probes)
        log_weights = None if self.weights is None else self.weights[index, ..., None].log()
        return Ensemble(values, log_weights)

    def _interpolated(
        self, probes: Probes, at_kept_time: Callable[[int, Probes], Tensor], axis: int
    ) -> Tensor:
        """Return a quantity at the probes' own times, from its values at the kept times."""
        probes = probes.to(self.time.device)
        require_within(self.time, probes.time)
        return between_kept_times(self.time, probes, at_kept_time, axis)


class EnsembleHistory:
    """A collector that gathers a run's ensembles, in order, into an `EnsemblePosterior`."""

    def __init__(self, flow: Flow, keep: str) -> None:
        if keep not in KEEP_CHOICES:
            raise InputError(
                f"For an ensemble filter, keep must be one of {KEEP_CHOICES}, not {keep!r}."
            )
        self.flow = flow
        self.keep = keep
        self.steps: list[int] = []
        # These are the means, the variances, the members and their weights, each for some steps.
        self.entries: list[tuple[Tensor, Tensor, Tensor | None, Tensor | None]] = []
        self._waiting: list[Ensemble] = []

    def add(self, step: int, state: Ensemble) -> None:
        """Keep `state` as the belief after `step` steps."""
        if self._waiting and not _can_stack(self._waiting[0], state):
            self._add_waiting()
        self.steps.append(step)
        self._waiting.append(Ensemble(state.members.clone(), state.log_weights))
        if len(self._waiting) * state.members.numel() >= NUMBERS_AT_ONCE:
            self._add_waiting()

    def add_many(self, steps: Sequence[int], states: Stack[Ensemble]) -> None:
        """Keep each of `states` as the belief after its own number of `steps`."""
        self._add_waiting()
        self.steps += steps
        self._add_series(states.whole)

    def posterior(self, edges: Tensor, diagnostics: Diagnostics) -> EnsemblePosterior:
        """Return all that was kept. `edges` are the times of the steps."""
        self._add_waiting()
        steps = edges.new_tensor(self.steps).long()
        means, variances, members, weights = zip(*self.entries, strict=True)
        has_weights = any(each is not None for each in weights)
        return EnsemblePosterior(
            flow=self.flow,
            steps=steps,
            time=edges[steps],
            mean=torch.cat(means),
            variance=torch.cat(variances),
            members=None if members[0] is None else torch.cat(members),
            weights=torch.cat(list(map(_or_equal, weights, members))) if has_weights else None,
            diagnostics=diagnostics,
        )

    def _add_waiting(self) -> None:
        if self._waiting:
            self._add_series(joined([self._waiting]))
            self._waiting = []

    def _add_series(self, series: Ensemble) -> None:
        """Keep what is wanted of ensembles whose tensors have an axis of time before all others."""
        weights = series.weights
        weights_by_member = None if weights is None else weights.transpose(0, 1)
        mean, variance = weighted_moments(series.members.transpose(0, 1), weights_by_member)
        if self.keep == "members":
            self.entries.append((mean, variance, series.members, weights))
        else:
            self.entries.append((mean, variance, None, None))


def _can_stack(first: Ensemble, second: Ensemble) -> bool:
    """Return whether two ensembles are alike. A user's filter may change the size or weights."""
    have_same_fields = (first.log_weights is None) == (second.log_weights is None)
    return have_same_fields and first.members.shape == second.members.shape


def _or_equal(weights: Tensor | None, members: Tensor) -> Tensor:
    """Return the `weights` of `members` `[T, N, ..., n]`, or equal ones if they have none."""
    if weights is not None:
        return weights
    return torch.full_like(members[..., 0].real, 1 / members.shape[1])
