"""An ensemble, and what a run keeps of it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import as_real, squared
from torchlda.core.records import Record
from torchlda.filters.base import Diagnostics
from torchlda.flows.base import Flow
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
class EnsemblePosterior:
    """The belief of an ensemble filter at T kept times.

    Attributes:
        flow: The filter's flow.
        steps: How many steps had passed at each kept time, `[T]`. It indexes a twin's `states`.
        time: Those times, `[T]`.
        mean: The state's mean, `[T, ..., n]`; `variance` likewise.
        members: `[T, N, ..., n]`, if they were kept; `weights` `[T, N, ...]` if they have any.
        diagnostics: The sum over all steps.
        last: The filter's whole state at the end, which `forecast` or another `run` can start from.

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
        if self.members is None:
            raise InputError("The spread of the velocity needs the members: pass keep='members'.")
        weights = None if self.weights is None else self.weights.transpose(0, 1)
        return moments(self.flow.velocity_on(self.members, where).transpose(0, 1), weights)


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
