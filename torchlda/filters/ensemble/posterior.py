"""An ensemble, and what a run keeps of it."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlda.core import draws
from torchlda.core.errors import InputError
from torchlda.core.layout import as_real, squared
from torchlda.core.records import Record
from torchlda.data.points import Probes
from torchlda.filters.base import Diagnostics
from torchlda.filters.posterior import FieldPosterior
from torchlda.filters.timeline import between_kept_times, require_within
from torchlda.flows.base import Flow
from torchlda.flows.fields import RandomFields, of_members
from torchlda.geo.frame import Frame
from torchlda.geo.grid import Grid

KEEP = "variance", "members"


def moments(members: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean of `members` `[N, ...]` and their unbiased variance. `weights` have their leading axes."""
    if weights is None:
        anomalies = members - (mean := members.mean(0))
        return mean, torch.linalg.vecdot(anomalies, anomalies, dim=0).real / (members.shape[0] - 1)  # `var` is slower
    weights = weights.reshape(*weights.shape, *[1] * (members.ndim - weights.ndim))
    mean = (weights * members).sum(0)
    spare = (weights * (1 - weights)).sum(0).clamp(min=torch.finfo(weights.dtype).eps)
    return mean, (weights * squared(members - mean)).sum(0) / spare


@dataclass(frozen=True)
class Weighted(Record):
    """`members` `[N, ..., n]` that stand for a distribution."""

    members: Tensor

    @property
    def weights(self) -> Tensor | None:
        """`[N, ...]`, summing to one, unless they are always equal."""
        return None

    @property
    def mean(self) -> Tensor:
        """`[..., n]`."""
        return moments(self.members, self.weights)[0]

    @property
    def variance(self) -> Tensor:
        """`E|x - mean|²`, `[..., n]`."""
        return moments(self.members, self.weights)[1]


@dataclass(frozen=True)
class Ensemble(Weighted):
    """The state of an ensemble filter.

    Attributes:
        members: States of the flow, `[N, ..., n]`.
        log_weights: A particle filter's, normalised, `[N, ...]`.
        past: A smoother's members one step ago, two steps ago and so on, `[lag, N, ..., n]`.

    >>> Ensemble(torch.tensor([[1.0], [3.0]])).variance
    tensor([2.])
    """

    log_weights: Tensor | None = None
    past: Tensor | None = None

    @property
    def weights(self) -> Tensor | None:
        return None if self.log_weights is None else self.log_weights.exp()

    @property
    def covariance(self) -> Tensor:
        """In real form, `[..., width, width]`."""
        anomalies = as_real(self.members - self.mean).movedim(0, -2)
        if self.weights is None:
            return anomalies.mT @ anomalies / (len(self.members) - 1)
        weights = self.weights.movedim(0, -1)[..., None]
        return (weights * anomalies).mT @ anomalies / (weights * (1 - weights)).sum(-2, keepdim=True)

    def of(self, experiment: int) -> "Ensemble":
        """The members and weights of one experiment of a batch."""
        return Ensemble(self.members, self.log_weights).map(lambda x: x[:, experiment])


@dataclass(frozen=True)
class EnsemblePosterior(FieldPosterior):
    """The belief of an ensemble filter at T kept times.

    `moments` and `sample` need the members to have been kept, and are linear in time between the
    kept times. A draw follows one member. It has the right law at each time, but an update moves
    a member, so only a smoother's draws also have the right law across times.

    Attributes:
        flow: The filter's flow.
        steps: How many steps had passed at each kept time, `[T]`. It indexes a twin's `states`.
        time: Those times, `[T]`.
        mean: The state's mean, `[T, ..., n]`; `variance` likewise.
        members: `[T, N, ..., n]`, if they were kept; `weights` `[T, N, ...]` if they have any.
        diagnostics: The sum over all steps.
        last: The filter's whole state at the end, which `forecast` or another `run` can start from.
        frame: What the positions and times mean, for a real place.

    >>> import torchlda as lda
    >>> flow, sensor, seed = lda.Lorenz63(), lda.Sensor(1.0), torch.Generator()
    >>> twin = lda.measure(flow, sensor, [0.1, 0.2], generator=seed)
    >>> lda.run(lda.EnKF(flow, sensor, 20), twin.measurements, keep="members", generator=seed).members.shape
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

    @property
    def log_likelihood(self) -> Tensor:
        """The log density of all that was seen, `[...]`."""
        return self.diagnostics.log_likelihood

    def velocity(self, where: Tensor | Grid) -> Tensor:
        """The members' mean velocity at points or on a grid; if they were not kept, the mean state's velocity."""
        return self.flow.velocity_on(self.mean, where) if self.members is None else self._velocity(where)[0]

    def velocity_std(self, where: Tensor | Grid) -> Tensor:
        """The standard deviation of `velocity`."""
        return self._velocity(where)[1].sqrt()

    def _velocity(self, where: Tensor | Grid) -> tuple[Tensor, Tensor]:
        weights = None if self.weights is None else self.weights.transpose(0, 1)
        return moments(self.flow.velocity_on(self._members(), where).transpose(0, 1), weights)

    def _members(self) -> Tensor:
        if self.members is None:
            raise InputError("The spread of the velocity needs the members: pass keep='members'.")
        return self.members

    def mean_at(self, probes: Probes) -> Tensor:
        def at_kept_time(index: int, some: Probes) -> Tensor:
            return self._ensemble(index, some).mean

        return self._interpolated(probes, at_kept_time, axis=-2)

    def covariance_at(self, probes: Probes) -> Tensor:
        def at_kept_time(index: int, some: Probes) -> Tensor:
            return self._ensemble(index, some).covariance

        return self._interpolated(probes, at_kept_time, axis=-3)

    def draw(self, count: int, generator: torch.Generator) -> RandomFields:
        members = self._members()
        place = draws.uniform(generator, members.shape[2:-1], [count], self.flow.domain)
        weights = self.weights
        if weights is None:
            weights = place.new_full(members.shape[:-1], 1 / members.shape[1])
        # A draw keeps its place among the cumulative weights, and so its member while those hold.
        cumulative = weights.movedim(1, -1).cumsum(-1).contiguous()
        chosen = torch.searchsorted(cumulative, place.expand(len(members), *place.shape).contiguous())
        chosen = chosen.clamp(max=members.shape[1] - 1).movedim(-1, 1)

        def at_kept_time(index: int, some: Probes) -> Tensor:
            every_member = self.flow.probe(members[index], some)
            return every_member.take_along_dim(chosen[index, ..., None, None], 0)

        return lambda probes, member=None: of_members(self._interpolated(probes, at_kept_time, axis=-2), member)

    def _ensemble(self, index: int, probes: Probes) -> Ensemble:
        """Return the members' values at the probes, with each probe as one more experiment."""
        values = self.flow.probe(self._members()[index], probes)
        return Ensemble(values, None if self.weights is None else self.weights[index, ..., None].log())

    def _interpolated(self, probes: Probes, value: Callable[[int, Probes], Tensor], axis: int) -> Tensor:
        probes = probes.to(self.time.device)
        require_within(self.time, probes.time)
        return between_kept_times(self.time, probes, value, axis)


class EnsembleHistory:
    """Collects ensembles into an `EnsemblePosterior`, in order."""

    def __init__(self, flow: Flow, keep: str) -> None:
        if keep not in KEEP:
            raise InputError(f"For an ensemble filter, keep must be one of {KEEP}, not {keep!r}.")
        self.flow, self.keep = flow, keep
        self.entries: dict[int, tuple[Tensor | None, ...]] = {}

    def add(self, step: int, state: Ensemble) -> None:
        """Keep `state` as the belief after `step` steps."""
        whole = (state.members.clone(), state.weights) if self.keep == "members" else (None, None)
        self.entries[step] = (*moments(state.members, state.weights), *whole)

    def posterior(self, edges: Tensor, diagnostics: Diagnostics) -> EnsemblePosterior:
        """All that was kept. `edges` are the times of the steps."""
        steps = edges.new_tensor(list(self.entries)).long()
        mean, variance, *whole = zip(*self.entries.values(), strict=True)
        members, weights = (None if series[0] is None else torch.stack(series) for series in whole)
        return EnsemblePosterior(
            self.flow, steps, edges[steps], torch.stack(mean), torch.stack(variance), members, weights, diagnostics
        )
