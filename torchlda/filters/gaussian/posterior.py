"""What a run of a filter or smoother keeps."""

from dataclasses import dataclass
from typing import Literal, Protocol, get_args

import torch
from torch import Tensor

from torchlda.bases.basis import Basis
from torchlda.bases.pairs import velocity_covariance
from torchlda.core.errors import InputError
from torchlda.core.layout import diagonal, squared
from torchlda.core.records import Record
from torchlda.filters.base import Diagnostics
from torchlda.filters.gaussian.state import Gaussian, covariance_of
from torchlda.geo.grid import Grid

Keep = Literal["variance", "covariance"]


class Belief(Protocol):
    """Any filter's state: it has a mean and a variance for each mode."""

    @property
    def mean(self) -> Tensor: ...

    @property
    def variance(self) -> Tensor: ...


@dataclass(frozen=True)
class Posterior:
    """The belief about a flow at T kept times.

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

    @property
    def log_likelihood(self) -> Tensor:
        """The log density of all the velocities seen, `[...]`."""
        return self.diagnostics.log_likelihood

    def velocity(self, where: Tensor | Grid) -> Tensor:
        """The mean velocity at points, `[T, ..., N, 2]`, or on a grid, `[T, ..., ny, nx, 2]`."""
        return self.basis.velocity(self.mean, where)

    def velocity_std(self, where: Tensor | Grid) -> Tensor:
        """The standard deviation of `velocity`."""
        if self.covariance is None:
            raise InputError("The spread of the velocity needs the covariance: pass keep='covariance'.")
        return diagonal(velocity_covariance(self.basis, self.covariance, where)).clamp(min=0).sqrt()

    def spectrum(self) -> Tensor:
        """Each mode's expected energy, `(|mean|² + variance) / 2`, averaged over the kept times: `[..., M]`."""
        return (squared(self.mean) + self.variance).mean(0) / 2


class History:
    """Collects beliefs into a `Posterior`, in any order."""

    def __init__(self, basis: Basis, keep: str) -> None:
        if keep not in get_args(Keep):
            raise InputError(f"keep must be one of {get_args(Keep)}, not {keep!r}.")
        self.basis, self.keep = basis, keep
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
        return Posterior(self.basis, steps, edges[steps], *moments, diagnostics)
