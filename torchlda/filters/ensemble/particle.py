"""The bootstrap particle filter."""

import math

from torch import Tensor

from torchlda.core.draws import Batch, Generators
from torchlda.core.errors import InputError
from torchlda.core.layout import as_kind, as_real
from torchlda.core.periodic import wrapped
from torchlda.filters.base import Diagnostics
from torchlda.filters.ensemble.base import Cycle, EnsembleFilter
from torchlda.filters.ensemble.posterior import Ensemble, moments
from torchlda.filters.ensemble.resampling import Resampling, SystematicResampling
from torchlda.filters.ensemble.spread import rescue_factor
from torchlda.flows.base import Flow
from torchlda.particles.tracers import Tracers
from torchlda.sensors.base import Reading, Sensor

COLLAPSED = 1.5  # an effective sample size under this is one particle
LOST = 15  # deviations of the misfit: particles often recover from fewer unaided, and a rescue then does harm


def scaled_gaps(reading: Reading, predicted: Tensor, periods: Tensor | None) -> Tensor:
    """How far the `reading` is from the `predicted` values, the short way round, in units of its error."""
    gaps = reading.values - predicted
    return (gaps if periods is None else wrapped(gaps, periods)) * reading.weight


class ParticleFilter(EnsembleFilter):
    """Weights each member by the likelihood of the measurements (Gordon et al. 1993).

    It tends to the exact posterior of any flow, but needs a number of members that grows exponentially with the
    information in a step. Gradients do not pass through the choice of whom to copy.

    Args:
        resampling: `SystematicResampling`, the default. A flow without noise needs `RegularisedResampling` or
            `MergingResampling`, or its copies never part.
        threshold: Resample when the effective sample size is under this share of the members.
        flow: As for `EnKF`; `sensor`, `members` and `rescue` likewise.

    >>> import torch, torchlda as lda
    >>> flow, sensor, seed = lda.Lorenz63(), lda.Sensor(2.0), torch.Generator().manual_seed(0)
    >>> twin = lda.measure(flow, sensor, [0.1], generator=seed)
    >>> particles = lda.ParticleFilter(flow, sensor, 500, resampling=lda.RegularisedResampling(0.9))
    >>> state, info = particles(particles.init(generator=seed), twin.measurements[0], seed)
    >>> bool(1 < info.sample_size < 500)
    True
    """

    def __init__(
        self,
        flow: Flow,
        sensor: Sensor | Tracers,
        members: int,
        *,
        resampling: Resampling | None = None,
        threshold: float = 0.5,
        rescue: bool = False,
    ) -> None:
        super().__init__(flow, sensor, members)
        if not 0 <= threshold <= 1:
            raise InputError(f"threshold is a share of the members, from 0 to 1, not {threshold}.")
        self.resampling, self.threshold = SystematicResampling() if resampling is None else resampling, threshold
        self.rescue = rescue
        if not isinstance(self.resampling, Resampling):
            raise InputError(f"resampling must be an object such as SystematicResampling(), not {resampling!r}.")

    def init(self, batch: Batch = (), time: float | Tensor = 0.0, generator: Generators | None = None) -> Ensemble:
        members = super().init(batch, time, generator).members
        return Ensemble(members, self._equal(members))

    def noises(self, values: int) -> int:
        return self.resampling.noises(self.members, self.flow.width)

    def analyse(self, state: Ensemble, cycle: Cycle) -> tuple[Ensemble, Diagnostics]:
        reading, members = cycle.reading, state.members
        prior = self._equal(members) if state.log_weights is None else state.log_weights
        gap, variance = moments(gaps := self._gaps(members, reading), prior.exp())
        joint = weighed = prior - gaps.square().sum(-1) / 2
        if self.rescue:  # the errors are widened too, or the weights would collapse and undo it
            factor = rescue_factor(variance, gap, reading.count, LOST)
            members = members + (factor - 1) * (members - moments(members, prior.exp())[0])
            weighed = prior - (self._gaps(members, reading) / factor).square().sum(-1) / 2
        log_weights = weighed.log_softmax(0)
        weights = log_weights.exp()
        sample_size = weights.square().sum(0).reciprocal()

        members = self.flow.aligned(members, weights)
        fresh = self.resampling(as_real(members).movedim(0, -2), weights.movedim(0, -1), cycle.chance.noise)
        due = (sample_size < self.threshold * self.members) & (reading.count > 0)
        members = as_kind(fresh.movedim(-2, 0), members).where(due[..., None], members)

        log_likelihood = joint.logsumexp(0) - reading.count * math.log(math.tau) / 2 - reading.log_scale
        misfit = (gap.square() / (1 + variance)).sum(-1)
        diagnostics = Diagnostics(log_likelihood, misfit, reading.count.expand_as(misfit), sample_size)
        return Ensemble(members, log_weights.masked_fill(due, -math.log(self.members))), diagnostics

    def trouble(self, steps: Diagnostics) -> tuple[Tensor, str] | None:
        if steps.sample_size is not None and (failed := steps.sample_size < COLLAPSED).any():
            return failed, "The weights have collapsed onto one particle. Use more members, or a Kalman filter."
        return super().trouble(steps)

    def _gaps(self, members: Tensor, reading: Reading) -> Tensor:
        return scaled_gaps(reading, self.predicted(members, reading), self.sensor.periods_in(self.flow))

    def _equal(self, members: Tensor) -> Tensor:
        return self.flow.domain.new_full(members.shape[:-1], -math.log(self.members))
