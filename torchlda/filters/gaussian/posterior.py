"""The result of a closed-form filter or smoother, and the collector that builds it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Protocol, Self, get_args

import torch
import xarray as xr
from torch import Tensor

from torchlda.bases.basis import Basis
from torchlda.bases.pairs import velocity_covariance
from torchlda.core.axes import Axes, Index, row_numbers
from torchlda.core.bundles import Bundle
from torchlda.core.casting import Cast
from torchlda.core.errors import InputError
from torchlda.core.layout import abs_squared, diagonal, matvec, repeat_for_parts, to_real
from torchlda.core.records import Record
from torchlda.core.stacks import Stack
from torchlda.data.points import Probes
from torchlda.filters import datasets
from torchlda.filters.base import Diagnostics
from torchlda.filters.gaussian.paths import ModePaths, relaxation
from torchlda.filters.gaussian.state import Gaussian, covariance_of, multiply_modes
from torchlda.filters.posterior import FieldPosterior
from torchlda.filters.timeline import between_kept_times, require_within
from torchlda.flows.fields import RandomFields
from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import LinearProcess, Transition
from torchlda.geo.frame import Frame
from torchlda.geo.grid import Grid

Keep = Literal["variance", "covariance"]


class Belief(Protocol):
    """Any filter's state: it has a mean and a variance for each mode."""

    @property
    def mean(self) -> Tensor:
        """The mean of each mode, complex `[..., M]`."""

    @property
    def variance(self) -> Tensor:
        """The variance of each mode, `[..., M]`."""


@dataclass(frozen=True)
class Posterior(FieldPosterior, Bundle):
    """The Gaussian belief about the M modes of a flow, at T kept times.

    `run`, `smooth` and `forecast` return it. `moments` and `sample` are linear in time between the
    kept times. Before and after them, the belief relaxes to the flow's equilibrium by its own law.
    Everything is in the units of the flow. Indexing selects kept times, and `select` experiments.

    Args:
        basis: The flow's modes.
        steps: How many steps had passed at each kept time, `[T]`. It indexes a twin's `states`.
        time: The kept times, `[T]`.
        mean: The modes' mean, complex `[T, ..., M]`.
        variance: The modes' variance `E|û - mean|²`, `[T, ..., M]`.
        covariance: Their covariance in real form, `[T, ..., 2M, 2M]`, or None if it was not kept.
        slip: Each tracer's mean slip as `u + iv`, `[T, ..., L]`. It is empty for tracers without
            slip.
        diagnostics: The sum of the diagnostics of all steps.
        last: The filter's whole state at the end, which `forecast` or another `run` can start from.
        frame: What the positions and times mean, for a real place.
        process: The law of the modes.
        paths: For a smoother's result, the function that draws paths of the modes at the kept
            times.
        diagnostics_series: The sum of the diagnostics over the interval that ends at each kept
            time, `[T, ...]`. The first entry is zero, and all add up to `diagnostics`. A forecast
            has None.

    Examples:
        >>> import torchlda as lda
        >>> flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=2))
        >>> tracers = lda.Tracers(12)
        >>> twin = lda.simulate(flow, tracers, steps=50, dt=0.01, generator=torch.Generator())
        >>> kalman = lda.ConditionalGaussianFilter(flow, tracers)
        >>> posterior = lda.run(kalman, twin.observations, every=25, keep="covariance")
        >>> error = posterior.mean - twin.states[posterior.steps]
        >>> error.shape
        torch.Size([3, 12])
        >>> posterior.velocity_std(flow.basis.grid(8)).shape
        torch.Size([3, 8, 8, 2])
    """

    basis: Basis
    steps: Tensor
    time: Tensor
    mean: Tensor
    variance: Tensor
    covariance: Tensor | None
    slip: Tensor
    diagnostics: Diagnostics
    last: Record | None = None
    frame: Frame | None = None
    process: LinearProcess | None = None
    paths: Callable[..., Tensor] | None = None
    diagnostics_series: Diagnostics | None = None

    _axes = Axes(
        indexed="T",
        steps="T",
        time="T",
        mean="T ... M",
        variance="T ... M",
        covariance="T ... 2M 2M",
        slip="T ... L",
    )

    @property
    def log_likelihood(self) -> Tensor:
        """The log density of all the velocities seen, `[...]`."""
        return self.diagnostics.log_likelihood

    def velocity(self, where: Tensor | Grid) -> Tensor:
        """Return the mean velocity at each kept time.

        Args:
            where: Points `[N, 2]`, or a grid.

        Returns:
            The velocity at the points, `[T, ..., N, 2]`, or on the grid, `[T, ..., ny, nx, 2]`.
        """
        return self.basis.velocity(self.mean, where)

    def velocity_std(self, where: Tensor | Grid) -> Tensor:
        """Return the standard deviation of the velocity at each kept time.

        Args:
            where: Points `[N, 2]`, or a grid.

        Returns:
            The standard deviation of each component, in the shape that `velocity` returns.

        Raises:
            InputError: If the covariance was not kept.
        """
        covariance = velocity_covariance(self.basis, self._kept_covariance(), where)
        return diagonal(covariance).clamp(min=0).sqrt()

    def spectrum(self) -> Tensor:
        """Return each mode's expected energy, `[..., M]`.

        It is `(|mean|² + variance) / 2`, averaged over the kept times.
        """
        return (abs_squared(self.mean) + self.variance).mean(0) / 2

    def to_dataset(self, grid: Grid | None = None) -> xr.Dataset:
        """Return a copy as an xarray dataset, which `to_netcdf` can write.

        Args:
            grid: Where to give the velocity too, as `u` and `v`. If the covariance was kept, there
                are also `u_std` and `v_std`.

        Returns:
            `state_mean` on `(time, mode, part)`, where `part` is real or imaginary, with
                `state_variance`, any `state_covariance` and `slip`, and the series of diagnostics.
                A batch adds the dimension `batch`. With a frame, the times are dates, the grid has
                `lon` and `lat`, and the velocity is east and north in m/s.

        Raises:
            InputError: If `grid` is not a `Grid`.

        Examples:
            >>> import torchlda as lda
            >>> flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=2))
            >>> tracers = lda.Tracers(12)
            >>> twin = lda.simulate(flow, tracers, steps=50, dt=0.01, generator=torch.Generator())
            >>> kalman = lda.ConditionalGaussianFilter(flow, tracers)
            >>> posterior = lda.run(kalman, twin.observations, every=25)
            >>> posterior.to_dataset(flow.basis.grid(8)).u.dims
            ('time', 'y', 'x')
        """
        axes = datasets.StateAxes.of_basis(self.basis)
        variables = {
            "state_mean": axes.label(self.mean),
            "state_variance": axes.label(self.variance),
        }
        if self.covariance is not None:
            variables["state_covariance"] = datasets.labelled(self.covariance, ["row", "column"])
        if self.slip.numel():
            variables["slip"] = datasets.labelled(self.slip, ["tracer"])
        if grid is not None:
            datasets.require_grid(grid)
            covariance = None
            if self.covariance is not None:
                covariance = velocity_covariance(self.basis, self.covariance, grid)
            mean = self.velocity(grid)
            variables |= datasets.velocity_variables(grid, mean, covariance, self.frame)
        return datasets.posterior_dataset(
            variables, self.steps, self.time, self.diagnostics_series, self.frame
        )

    def mean_at(self, probes: Probes) -> Tensor:
        """Return the mean of the probes' components, `[..., N, Q]`."""
        probes = probes.to(self.time.device)
        modes = between_kept_times(self.time, probes, self._modes_from, axis=-2)
        return matvec(self.basis.probe_matrix(probes), to_real(modes))

    def mean_on_grid(self, grid: Grid, times: Tensor) -> Iterator[Tensor]:
        """Yield the mean `u`, `v`, divergence and vorticity at each time, as `[4, ny, nx]`."""
        grid = grid.to(self.time.device)
        anywhere = grid.x.new_zeros(1, 2)  # the modes depend on the time alone
        for time in times.to(self.time.device):
            probe = Probes(anywhere, time[None])
            modes = between_kept_times(self.time, probe, self._modes_from, axis=-2)
            yield self.basis.on_grid(modes[..., 0, :], grid)

    def covariance_at(self, probes: Probes) -> Tensor:
        """Return the covariance of each probe's components with each other, `[..., N, Q, Q]`."""
        probes = probes.to(self.time.device)
        return between_kept_times(self.time, probes, self._covariance_from, axis=-3)

    def draw(self, count: int, generator: torch.Generator) -> RandomFields:
        """Draw `count` whole currents. Only the result of `smooth` can do this."""
        if self.paths is None or self.process is None:
            raise InputError(
                "A filter's beliefs at different times are not one joint law: "
                "draw from the result of `smooth`, whole and not indexed."
            )
        paths = self.paths(count, generator=generator)
        return ModePaths(self.basis, self.process, self.time, paths, generator)

    def _taken(self, index: Index) -> Self:
        """Return some kept times. `last` belongs to the final time, and goes if that does."""
        count = len(self.time)
        reaches_end = row_numbers(index, count)[-1:].tolist() == [count - 1]
        series = self.diagnostics_series
        return replace(
            super()._taken(index),
            last=self.last if reaches_end else None,
            diagnostics_series=None if series is None else series[index],
            paths=None,  # it would draw at all the times
        )

    def _selected(self, index: tuple[Index, ...]) -> Self:
        """Return some experiments, without `paths`, which would draw for the whole batch."""
        selected = super()._selected(index)
        return self if selected is self else replace(selected, paths=None)

    def _cast(self, cast: Cast) -> Self:
        """Return the posterior after the `cast`, which also reaches the paths that it draws."""
        paths = None if self.paths is None else partial(_cast_paths, cast, self.paths)
        return replace(super()._cast(cast), paths=paths)

    def _kept_covariance(self) -> Tensor:
        """Return the covariance, or say how to keep it."""
        if self.covariance is None:
            raise InputError(
                "The spread of the velocity needs the covariance: pass keep='covariance'."
            )
        return self.covariance

    def _modes_from(self, index: int, probes: Probes) -> Tensor:
        """Return the mean at one kept time, once for each probe, `[..., N, M]`.

        For a probe outside the run, the mean is relaxed to the probe's time.
        """
        batch = self.mean.shape[1:-1]
        mean = self.mean[index, ..., None, :].expand(*batch, len(probes), -1)
        law = self._relaxation(probes.time)
        return mean if law is None else law.factor * mean + law.offset

    def _covariance_from(self, index: int, probes: Probes) -> Tensor:
        """Return the probes' covariance `H R Hᵀ` at one kept time, `[..., N, Q, Q]`.

        For a probe outside the run, `R` is relaxed to `F R Fᵀ + Q`. So that no such matrix is
        formed for each probe, this computes `(H F) R (H F)ᵀ + H Q Hᵀ`.
        """
        rows = self.basis.probe_matrix(probes)
        from_noise = self.variance.new_zeros(())
        law = self._relaxation(probes.time)
        if law is not None:
            from_noise = (rows * repeat_for_parts(law.variance / 2)[..., None, :]) @ rows.mT
            rows = multiply_modes(rows, law.factor.conj())
        cross_covariance = rows.flatten(-3, -2) @ self._kept_covariance()[index]
        return cross_covariance.unflatten(-2, (len(probes), -1)) @ rows.mT + from_noise

    def _relaxation(self, time: Tensor) -> Transition | None:
        """Return the law `[..., N, M]` from the nearest time in the run to each of `time` `[N]`.

        If every time is within the run, return None.
        """
        if self.process is None:
            require_within(self.time, time)
            return None
        nearest = time.clamp(self.time[0], self.time[-1])
        if nearest.equal(time):
            return None
        return relaxation(self.process, nearest, time).map(lambda values: values.movedim(0, -2))


def _cast_paths(
    cast: Cast, paths: Callable[..., Tensor], count: int, generator: torch.Generator
) -> Tensor:
    """Draw `count` paths where the smoother ran, and return them after the `cast`."""
    return cast.of_tensor(paths(count, generator=generator), is_time=False)


class PosteriorBuilder:
    """Collects beliefs into a `Posterior`, in any order."""

    def __init__(self, flow: LinearFlow, keep: str) -> None:
        if keep not in get_args(Keep):
            raise InputError(f"keep must be one of {get_args(Keep)}, not {keep!r}.")
        self.basis = flow.basis
        self.process = flow.process
        self.keep = keep
        self.steps: list[int] = []
        # Each entry of these holds one belief or more, along its first axis.
        self.means: list[Tensor] = []
        self.variances: list[Tensor] = []
        self.covariances: list[Tensor] = []

    def add(self, step: int, state: Belief) -> None:
        """Keep `state` as the belief after `step` steps."""
        self._keep([step], state, lambda values: values[None])

    def add_many(self, steps: Sequence[int], states: Stack[Any]) -> None:
        """Keep each of `states` as the belief after its number of `steps`."""
        self._keep(steps, states.whole, Tensor.clone)

    def _keep(
        self, steps: Sequence[int], state: Belief, as_series: Callable[[Tensor], Tensor]
    ) -> None:
        self.steps += steps
        self.means.append(as_series(state.mean))
        self.variances.append(as_series(state.variance))
        if self.keep == "covariance":
            if not isinstance(state, Gaussian):
                raise InputError("This filter has no covariance to keep: pass keep='variance'.")
            self.covariances.append(as_series(covariance_of(state, self.basis.modes)))

    def posterior(self, edges: Tensor, diagnostics: Diagnostics) -> Posterior:
        """Return all that was kept. `edges` are the times between which the steps run."""
        steps, order = torch.tensor(self.steps, device=edges.device).sort()
        is_in_order = self.steps == sorted(self.steps)

        def stacked(parts: list[Tensor]) -> Tensor:
            return torch.cat(parts) if is_in_order else torch.cat(parts)[order]

        mean = stacked(self.means)
        modes = self.basis.modes  # in a state, the modes of any slip follow those of the flow
        return Posterior(
            basis=self.basis,
            steps=steps,
            time=edges[steps],
            mean=mean[..., :modes],
            variance=stacked(self.variances)[..., :modes],
            covariance=stacked(self.covariances) if self.covariances else None,
            slip=mean[..., modes:],
            diagnostics=diagnostics,
            process=self.process,
        )
