"""The filter's differential equations, stepped as the papers do."""

from dataclasses import dataclass

from torch import Tensor

from torchlda.core.draws import Batch, Generators
from torchlda.core.errors import InputError
from torchlda.core.layout import diagonal, times, to_complex, to_real, twice, widen
from torchlda.core.records import Record
from torchlda.data.observations import Observations
from torchlda.filters.base import Diagnostics
from torchlda.filters.gaussian.evidence import Rows
from torchlda.filters.gaussian.legs import Legs
from torchlda.filters.gaussian.linear import LinearFilter
from torchlda.filters.gaussian.mean_field import settled
from torchlda.filters.gaussian.state import Gaussian, multiply
from torchlda.flows.process import Tendency


@dataclass(frozen=True)
class EulerStep(Record):
    """One step's evidence, and the flow's tendency times `dt`."""

    rows: Rows
    change: Tendency


class EulerFilter(LinearFilter[Gaussian, EulerStep]):
    """Equations (6a) and (6b) of Chen and Fu (2023) by the explicit Euler method.

    It is for comparison with the papers. Its covariance stops being positive definite when tracers are many
    or precise, or the step is long; `ConditionalGaussianFilter` has no such limit. The log-likelihood is
    the continuous-time one, in which innovations have the tracers' noise alone.

    >>> import torchlda as lda
    >>> flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=2))
    >>> lda.EulerFilter(flow, lda.Tracers(12)).init().covariance.shape
    torch.Size([24, 24])
    """

    def init(self, batch: Batch = (), time: float | Tensor = 0.0, generator: Generators | None = None) -> Gaussian:
        """The equilibrium mean with the variance (21): from the equilibrium variance, Euler can overflow."""
        return Gaussian.independent(settled(self.flow, self.tracers, self._start(batch, time)))

    def prepare(self, observations: Observations, edges: list[int], chosen: Tensor | None) -> list[EulerStep]:
        legs, process = Legs.gather(observations, self.tracers, edges, chosen), self.process
        if legs.steps > 1:
            raise InputError(f"EulerFilter takes one step at a time, not {legs.steps}: use torchlda.run.")
        tendency = process.tendency(widen(legs.start, len(process.batch_shape)))
        dt = widen((legs.end - legs.start).to(legs.precision.dtype), tendency.rate.ndim - 1)
        change = tendency.map(lambda rate: rate * dt)
        return EulerStep(legs.rows(self.flow.basis, self.tracers), change).unbind(len(edges) - 1)

    def step(self, state: Gaussian, prepared: EulerStep) -> tuple[Gaussian, Diagnostics]:
        rows, change = prepared.rows, prepared.change
        cross = rows.matrix @ state.covariance
        residual = rows.data - times(rows.matrix, to_real(state.mean))
        mean = state.mean + change.forcing + change.rate * state.mean + to_complex(times(cross.mT, residual))

        drift = multiply(state.covariance, change.rate)
        covariance = state.covariance + (drift + drift.mT) - cross.mT @ cross
        diagonal(covariance).add_(twice(change.diffusion / 2))

        diagnostics = Diagnostics.gaussian(residual.square().sum(-1), 0.0, rows.count, rows.log_scale)
        return Gaussian(mean, covariance), diagnostics
