"""What a run of a filter or smoother keeps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, Protocol, get_args

import torch
from torch import Tensor

from torchlda.bases.basis import Basis
from torchlda.bases.pairs import velocity_covariance
from torchlda.core.errors import InputError
from torchlda.core.layout import diagonal, squared, times, to_real, twice
from torchlda.core.records import Record
from torchlda.data.points import Probes
from torchlda.filters.base import Diagnostics
from torchlda.filters.gaussian.paths import ModePaths, relaxation
from torchlda.filters.gaussian.state import Gaussian, covariance_of, multiply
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
    def mean(self) -> Tensor: ...

    @property
    def variance(self) -> Tensor: ...


@dataclass(frozen=True)
class Posterior(FieldPosterior):
    """The belief about a flow at T kept times.

    `moments` and `sample` are linear in time between the kept times. Before and after them, the
    belief relaxes to the flow's equilibrium by its own law.

    Attributes:
        basis: The flow's modes.
        steps: How many steps had passed at each kept time, `[T]`. It indexes a twin's `states`.
        time: Those times, `[T]`.
        mean: The modes' mean, complex `[T, ..., M]`.
        variance: `E|û - mean|²`, `[T, ..., M]`.
        covariance: In real form, `[T, ..., 2M, 2M]`, if it was kept.
        slip: Each tracer's mean slip as `u + iv`, `[T, ..., L]`; empty for tracers without slip.
        diagnostics: The sum over all steps.
        last: The filter's whole state at the end, which `forecast` or another `run` can start from.
        frame: What the positions and times mean, for a real place.
        process: The law of the modes.
        paths: For a smoother's result, the function that draws paths of the modes at the kept times.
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

    @property
    def log_likelihood(self) -> Tensor:
        """The log density of all the velocities seen, `[...]`."""
        return self.diagnostics.log_likelihood

    def velocity(self, where: Tensor | Grid) -> Tensor:
        """The mean velocity at points, `[T, ..., N, 2]`, or on a grid, `[T, ..., ny, nx, 2]`."""
        return self.basis.velocity(self.mean, where)

    def velocity_std(self, where: Tensor | Grid) -> Tensor:
        """The standard deviation of `velocity`."""
        return diagonal(velocity_covariance(self.basis, self._covariance(), where)).clamp(min=0).sqrt()

    def _covariance(self) -> Tensor:
        if self.covariance is None:
            raise InputError("The spread of the velocity needs the covariance: pass keep='covariance'.")
        return self.covariance

    def mean_at(self, probes: Probes) -> Tensor:
        probes = probes.to(self.time.device)
        modes = between_kept_times(self.time, probes, self._modes, axis=-2)
        return times(self.basis.probe_matrix(probes), to_real(modes))

    def mean_on_grid(self, grid: Grid, times: Tensor) -> Iterator[Tensor]:
        grid = grid.to(self.time.device)
        for time in times.to(self.time.device):
            modes = between_kept_times(self.time, Probes(grid.x.new_zeros(1, 2), time[None]), self._modes, axis=-2)
            yield self.basis.on_grid(modes[..., 0, :], grid)

    def _modes(self, index: int, probes: Probes) -> Tensor:
        """Return the mean at a kept time, relaxed to any probes that are outside the run: `[..., N, M]`."""
        mean = self.mean[index, ..., None, :].expand(*self.mean.shape[1:-1], len(probes), -1)
        law = self._relaxation(probes.time)
        return mean if law is None else law.factor * mean + law.offset

    def covariance_at(self, probes: Probes) -> Tensor:
        def at_kept_time(index: int, some: Probes) -> Tensor:
            rows, renewed = self.basis.probe_matrix(some), self.variance.new_zeros(())
            if (law := self._relaxation(some.time)) is not None:
                renewed = (rows * twice(law.variance / 2)[..., None, :]) @ rows.mT
                rows = multiply(rows, law.factor.conj())
            cross = rows.flatten(-3, -2) @ self._covariance()[index]
            return cross.unflatten(-2, (len(some), -1)) @ rows.mT + renewed

        return between_kept_times(self.time, probes.to(self.time.device), at_kept_time, axis=-3)

    def _relaxation(self, time: Tensor) -> Transition | None:
        """Return the law `[..., N, M]` from the nearer end of the run to each time, if any is outside it."""
        if self.process is None:
            require_within(self.time, time)
            return None
        inside = time.clamp(self.time[0], self.time[-1])
        return None if inside.equal(time) else relaxation(self.process, inside, time).map(lambda x: x.movedim(0, -2))

    def draw(self, count: int, generator: torch.Generator) -> RandomFields:
        if self.paths is None or self.process is None:
            raise InputError(
                "A filter's beliefs at different times are not one joint law: draw from the result of `smooth`."
            )
        return ModePaths(self.basis, self.process, self.time, self.paths(count, generator=generator), generator)

    def spectrum(self) -> Tensor:
        """Each mode's expected energy, `(|mean|² + variance) / 2`, averaged over the kept times: `[..., M]`."""
        return (squared(self.mean) + self.variance).mean(0) / 2


class History:
    """Collects beliefs into a `Posterior`, in any order."""

    def __init__(self, flow: LinearFlow, keep: str) -> None:
        if keep not in get_args(Keep):
            raise InputError(f"keep must be one of {get_args(Keep)}, not {keep!r}.")
        self.basis = flow.basis
        self.process = flow.process
        self.keep = keep
        self.entries: dict[int, list[Tensor]] = {}

    def add(self, step: int, state: Belief) -> None:
        """Keep `state` as the belief after `step` steps."""
        self.entries[step] = [state.mean, state.variance]
        if self.keep == "covariance":
            if not isinstance(state, Gaussian):
                raise InputError("This filter has no covariance to keep: pass keep='variance'.")
            self.entries[step].append(covariance_of(state, self.basis.modes))

    def posterior(self, edges: Tensor, diagnostics: Diagnostics) -> Posterior:
        """All that was kept. `edges` are the times of the steps."""
        order, modes = sorted(self.entries), self.basis.modes
        mean, variance, *rest = map(torch.stack, zip(*(self.entries[step] for step in order), strict=True))
        steps, covariance = torch.tensor(order, device=edges.device), rest[0] if rest else None
        moments = mean[..., :modes], variance[..., :modes], covariance, mean[..., modes:]
        return Posterior(self.basis, steps, edges[steps], *moments, diagnostics, process=self.process)
