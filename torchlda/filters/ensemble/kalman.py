"""The ensemble Kalman filters."""

import math
from abc import abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from torchlda.core.draws import batch_shape
from torchlda.core.errors import InputError
from torchlda.core.layout import Values, as_kind, as_real, as_values, register, require
from torchlda.filters.base import Diagnostics
from torchlda.filters.ensemble.base import Chance, Cycle, EnsembleFilter, Forecast
from torchlda.filters.ensemble.posterior import Ensemble
from torchlda.filters.ensemble.spread import decorrelated, inflation_factor, rescue_factor, rotations
from torchlda.filters.ensemble.updates import Gain, softening, square_root_update
from torchlda.flows.base import Flow
from torchlda.particles.tracers import Tracers
from torchlda.sensors.base import Sensor


class KalmanEnsemble(EnsembleFilter):
    """An ensemble filter whose analysis is linear in the members. `EnKF` describes the arguments."""

    inflation: Tensor
    relaxation: Tensor | None

    def __init__(
        self,
        flow: Flow,
        sensor: Sensor | Tracers,
        members: int,
        *,
        inflation: Values = 1.0,
        relaxation: Values | None = None,
        rotate: bool = False,
        rescue: bool = False,
        decorrelate: bool = False,
    ) -> None:
        super().__init__(flow, sensor, members)
        for name, given in {"inflation": inflation, "relaxation": relaxation}.items():
            if given is None:
                self.register_buffer(name, None)
            elif (values := as_values(name, given, flow.domain)).is_complex() or values.shape[-1:] not in ((), (1,)):
                raise InputError(f"{name} must be a real number, or one for each experiment as [batch, 1].")
            else:
                register(self, name, values)
        require(self.inflation >= 1, "inflation multiplies the anomalies, so it must be 1 or more.")
        if self.relaxation is not None:
            require((self.relaxation >= 0) & (self.relaxation <= 1), "relaxation must be from 0 to 1.")
        self.rotate, self.rescue, self.decorrelate = rotate, rescue, decorrelate

    @property
    def batch_shape(self) -> torch.Size:
        own = (values.shape[:-1] for values in (self.inflation, self.relaxation) if values is not None)
        return batch_shape(super().batch_shape, *own)

    @abstractmethod
    def update(self, stack: Tensor, Y: Tensor, gap: Tensor, cycle: Cycle) -> tuple[Tensor, Diagnostics]:
        """The analysis of `stack` `[S, N, ..., n]`, the members now and at S - 1 earlier steps, as real numbers.

        `Y` is as in `updates`, and `gap` `[..., P]` is the innovation over its error.
        """

    def noises(self, values: int) -> int:
        return self.rotate * (self.members - 1) ** 2

    def chance(self, noise: Tensor) -> Chance:
        if not self.rotate:
            return Chance(noise)
        size = self.members - 1
        return Chance(noise[..., size**2 :], rotations(noise[..., : size**2].unflatten(-1, (size, size))))

    def analyse(self, state: Ensemble, cycle: Cycle) -> tuple[Ensemble, Diagnostics]:
        members, (anomalies, gap) = state.members, self.innovation(state.members, cycle.reading)
        if self.rescue:
            factor = rescue_factor(anomalies.var(0), gap, cycle.reading.count)
            members, anomalies = members + (factor - 1) * (members - members.mean(0)), factor * anomalies
        stack = members[None] if state.past is None else torch.cat([members[None], state.past])
        analysis, diagnostics = self.update(stack, anomalies.movedim(0, -1) / math.sqrt(self.members - 1), gap, cycle)
        if cycle.chance.rotation is not None:
            analysis = as_stack(as_columns(analysis) @ cycle.chance.rotation, stack.shape[0])
        analysis = as_kind(analysis, stack)
        return Ensemble(analysis[0], None, None if state.past is None else analysis[1:]), diagnostics

    def inflated(self, before: Tensor, after: Tensor, observed: Tensor, times: int) -> Tensor:
        """The anomalies `after` `[..., G, S C, N]`, with those of the present time inflated."""
        factor = inflation_factor(before, after, observed, self.inflation, self.relaxation)
        if times > 1:
            rows = torch.arange(after.shape[-2], device=after.device)[:, None]
            factor = factor.where(rows < after.shape[-2] // times, 1)
        return after * factor

    def _forecast(self, state: Ensemble, forecast: Forecast) -> Ensemble:
        if self.decorrelate and forecast.noise.numel():
            field = self.flow.to_sites(state.members)[0].values.flatten(-2)
            forecast = replace(forecast, noise=decorrelated(forecast.noise, field))
        return super()._forecast(state, forecast)


def as_columns(stack: Tensor) -> Tensor:
    """`[S, N, ..., C]` as `[..., S C, N]`."""
    return stack.movedim((0, 1), (-3, -1)).flatten(-3, -2)


def as_stack(columns: Tensor, times: int) -> Tensor:
    """The inverse of `as_columns`."""
    return columns.unflatten(-2, (times, -1)).movedim((-3, -1), (0, 1))


class GlobalEnsemble(KalmanEnsemble):
    """Lets every measurement change every value of the state."""

    @abstractmethod
    def transform(self, X: Tensor, gain: Gain, d: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The mean's change and the new anomalies, in the notation of `updates`."""

    def update(self, stack: Tensor, Y: Tensor, gap: Tensor, cycle: Cycle) -> tuple[Tensor, Diagnostics]:
        columns, reading, soft = as_columns(as_real(stack)), cycle.reading, softening(Y)
        gain, gap, mean = Gain(Y * soft), gap * soft[..., 0], columns.mean(-1, keepdim=True)
        X = columns - mean
        shift, after = self.transform(X, gain, gap[..., None, :] / math.sqrt(self.members - 1), cycle.chance.noise)
        observed = reading.count.clamp(max=1)[..., None]
        after = self.inflated(X[..., None, :, :], after[..., None, :, :], observed, len(stack))[..., 0, :, :]
        log_scale = reading.log_scale - soft.log().sum((-2, -1))
        diagnostics = Diagnostics.gaussian(*gain.evidence(gap), reading.count, log_scale)
        return as_stack(mean + shift + after, len(stack)), diagnostics


class EnKF(GlobalEnsemble):
    """The ensemble Kalman filter with perturbed observations (Burgers et al. 1998). The perturbations have mean zero.

    Args:
        flow: Any flow. `Carried` puts tracers in its state.
        sensor: A `Sensor`, to read `Measurements`; or `Tracers`, to read `Observations` of whole tracks.
        members: The size of the ensemble, N.
        inflation: Multiplies the anomalies after each analysis that had something to take in. It also inflates
            values that no measurement constrains, without bound: for those, use `relaxation`.
        relaxation: The share of each value's lost spread to give back (Whitaker and Hamill 2012).
        rotate: Mix the members at random after each analysis, keeping their mean and covariance.
        rescue: When an innovation is too large to be chance, first widen the forecast until it is as expected. A
            filter that is tuned to the edge of divergence then finds the truth again. Other steps are untouched.
        decorrelate: Keep the flow's noise from being correlated with the members by chance. Where a slow field is
            seen through fast noise, such as an ocean under wind, it is worth several times the members. It costs `N³`.

    >>> import torchlda as lda
    >>> flow, sensor, seed = lda.Lorenz63(), lda.Sensor(1.0), torch.Generator().manual_seed(0)
    >>> twin, enkf = lda.measure(flow, sensor, [0.25, 0.5], generator=seed), lda.EnKF(flow, sensor, members=50)
    >>> state, info = enkf(enkf.init(generator=seed), twin.measurements[0], seed)
    >>> state.members.shape
    torch.Size([50, 3])
    """

    def noises(self, values: int) -> int:
        return super().noises(values) + values * self.members

    def transform(self, X: Tensor, gain: Gain, d: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        noise = noise.unflatten(-1, (-1, self.members))
        perturbations = (noise - noise.mean(-1, keepdim=True)) / math.sqrt(self.members - 1)
        changes = gain(X, torch.cat([d.mT, perturbations - gain.Y], -1))
        return changes[..., :1], X + changes[..., 1:]


class ETKF(GlobalEnsemble):
    """The ensemble transform Kalman filter with the symmetric root (Bishop et al. 2001; Hunt et al. 2007).

    The members' mean and covariance take the Kalman update exactly. The arguments are those of `EnKF`.

    >>> import torchlda as lda
    >>> etkf = lda.ETKF(lda.Lorenz96(), lda.Sensor(1.0), members=24, inflation=1.013, rotate=True)
    >>> etkf.init(batch=8, generator=torch.Generator()).members.shape
    torch.Size([24, 8, 40])
    """

    def transform(self, X: Tensor, gain: Gain, d: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        shift, after = square_root_update(*(x.reshape(-1, *x.shape[-2:]) for x in (X, torch.cat([gain.Y, d.mT], -1))))
        return shift.view(*X.shape[:-1], 1), after.view(X.shape)


class EnKBF(GlobalEnsemble):
    """The ensemble Kalman-Bucy filter (Bergemann and Reich 2012), for observations that never pause.

    Each member follows `dx = f dt + P Hᵀ R⁻¹ (dy - H (x + mean) dt / 2)`. The gain is taken implicitly, which is
    stable at any step; one step is then the deterministic filter of Sakov and Oke (2008). The arguments are those
    of `EnKF`.

    >>> import torchlda as lda
    >>> flow, tracers, seed = lda.TopographicFlow(), lda.Tracers(6), torch.Generator().manual_seed(0)
    >>> twin = lda.simulate(flow, tracers, steps=20, dt=0.01, generator=seed)
    >>> lda.run(lda.EnKBF(flow, tracers, members=50), twin.observations, generator=seed).mean.shape
    torch.Size([21, 7])
    """

    def transform(self, X: Tensor, gain: Gain, d: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        changes = gain(X, torch.cat([d.mT, gain.Y], -1))
        return changes[..., :1], X.add(changes[..., 1:], alpha=-0.5)
