"""The filter's differential equations, stepped by Euler's method as the papers do."""

from dataclasses import dataclass

from torch import Tensor

from torchlda.core.draws import Batch, Generators
from torchlda.core.errors import InputError
from torchlda.core.layout import (
    align_batch_axes,
    matvec,
    repeat_for_parts,
    to_complex,
    to_real,
)
from torchlda.core.records import Record
from torchlda.core.stacks import Stack
from torchlda.core.transforms import add_on_diagonal
from torchlda.data.observations import Observations
from torchlda.filters.base import Diagnostics
from torchlda.filters.gaussian.evidence import ObservationRows
from torchlda.filters.gaussian.legs import Legs
from torchlda.filters.gaussian.linear import LinearFilter
from torchlda.filters.gaussian.mean_field import settled_belief
from torchlda.filters.gaussian.state import Gaussian, multiply_modes
from torchlda.flows.process import Tendency


@dataclass(frozen=True)
class EulerStep(Record):
    """One step's evidence, and the flow's tendency times `dt`."""

    rows: ObservationRows
    change: Tendency


class EulerFilter(LinearFilter[Gaussian, EulerStep]):
    """Equations (6a) and (6b) of Chen and Fu (2023) by the explicit Euler method.

    It is for comparison with the papers. Its covariance stops being positive definite when tracers
    are many or precise, or the step is long; `ConditionalGaussianFilter` has no such limit. The
    log-likelihood is the continuous-time one, in which innovations have the tracers' noise alone.

    Args:
        flow: A `LinearFlow` of Fourier modes.
        tracers: The tracers whose tracks are read.

    Raises:
        InputError: If the flow or the tracers are not of that kind.

    Examples:
        >>> import torchlda as lda
        >>> flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=2))
        >>> lda.EulerFilter(flow, lda.Tracers(12)).init().covariance.shape
        torch.Size([24, 24])
    """

    def init(
        self, batch: Batch = (), time: float | Tensor = 0.0, generator: Generators | None = None
    ) -> Gaussian:
        """Return the equilibrium mean at `time`, with the variance of equation (21).

        From the equilibrium variance, which is larger, Euler's method can overflow.
        """
        start = self._start_times(batch, time)
        return Gaussian.independent(settled_belief(self.flow, self.tracers, start))

    def step(self, state: Gaussian, prepared: EulerStep) -> tuple[Gaussian, Diagnostics]:
        """Take one Euler step of the paper's equations.

        With its forcing `F`, its rates `Λ` and its noise `Σ`, they are

            dμ = (F + Λ μ) dt + R A* (dX - A μ dt) / σx²            (6a)
            dR = (Λ R + R Λ* + Σ Σ* - R A* A R / σx²) dt            (6b)

        Here `H = A sqrt(dt) / σx` and `y = dX / (σx sqrt(dt))`, so the last terms are
        `(H R)ᵀ (y - H μ)` and `(H R)ᵀ (H R)`.
        """
        rows = prepared.rows
        change = prepared.change
        cross_covariance = rows.matrix @ state.covariance  # H R
        innovation = rows.data - matvec(rows.matrix, to_real(state.mean))

        # Equation (6a).
        increment = to_complex(matvec(cross_covariance.mT, innovation))
        mean = state.mean + change.forcing + change.rate * state.mean + increment

        # Equation (6b).
        drift = multiply_modes(state.covariance, change.rate)  # R Λ* dt
        reduction = cross_covariance.mT @ cross_covariance
        covariance = state.covariance + (drift + drift.mT) - reduction
        process_noise = repeat_for_parts(change.diffusion / 2)  # Σ Σ* dt
        covariance = add_on_diagonal(covariance, process_noise)

        misfit = innovation.square().sum(-1)
        diagnostics = Diagnostics.gaussian(
            misfit, volume=0.0, count=rows.count, log_scale=rows.log_scale
        )
        return Gaussian(mean, covariance), diagnostics

    def prepare(
        self, observations: Observations, edges: list[int], chosen: Tensor | None
    ) -> Stack[EulerStep]:
        """Return the evidence and the flow's change for each step between `edges`."""
        legs = Legs.gather(observations, self.tracers, edges, chosen)
        if legs.steps > 1:
            raise InputError(
                f"EulerFilter takes one step at a time, not {legs.steps}: use torchlda.run."
            )
        process = self.process
        tendency = process.tendency(align_batch_axes(legs.start, len(process.batch_shape)))
        dt = align_batch_axes(
            (legs.end - legs.start).to(legs.precision.dtype), tendency.rate.ndim - 1
        )
        change = tendency.map(lambda rate: rate * dt)
        rows = legs.rows(self.flow.basis, self.tracers)
        return Stack(EulerStep(rows, change), len(edges) - 1)
