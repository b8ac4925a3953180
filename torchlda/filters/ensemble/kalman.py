"""The ensemble Kalman filters.

`X`, `Y`, `d` and the gain `K` are defined in the module `updates`. The three filters here all move
the mean by `K d`, and differ in their analysis anomalies:

    EnKF     X + K (E - Y)          where E holds random perturbations of the observations
    ETKF     X (I + Yᵀ Y)^(-1/2)
    EnKBF    X - K Y / 2

An analysis acts on a *stack* `[S, N, ..., n]`: the members now, and at the S - 1 earlier steps
that a smoother keeps. For a filter S is 1.
"""

import math
from abc import abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from torchlda.core.draws import Generators, batch_shape
from torchlda.core.errors import InputError
from torchlda.core.layout import (
    Values,
    as_values,
    complex_if_like,
    real_form_if_complex,
    register,
    require,
)
from torchlda.filters.base import Diagnostics
from torchlda.filters.ensemble.base import EnsembleFilter
from torchlda.filters.ensemble.cycles import AnalysisNoise, Cycle, ForecastSteps
from torchlda.filters.ensemble.posterior import Ensemble
from torchlda.filters.ensemble.spread import (
    decorrelated,
    inflation_factor,
    random_rotations,
    rescue_factor,
)
from torchlda.filters.ensemble.updates import KalmanGain, softening_factor, square_root_update
from torchlda.flows.base import Flow
from torchlda.particles.tracers import Tracers
from torchlda.sensors.base import Reading, Sensor


class KalmanEnsemble(EnsembleFilter):
    """An ensemble filter whose analysis is linear in the members.

    A subclass gives `update_stack`. The arguments are described under `EnKF`.
    """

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
        self._register_factor("inflation", inflation)
        self._register_factor("relaxation", relaxation)
        require(self.inflation >= 1, "inflation multiplies the anomalies, so it must be 1 or more.")
        if self.relaxation is not None:
            is_share = (self.relaxation >= 0) & (self.relaxation <= 1)
            require(is_share, "relaxation must be from 0 to 1.")
        self.rotate = rotate
        self.rescue = rescue
        self.decorrelate = decorrelate

    @property
    def batch_shape(self) -> torch.Size:
        """The batch over which the flow, the sensor, the inflation or the relaxation differ."""
        shapes = [super().batch_shape, self.inflation.shape[:-1]]
        if self.relaxation is not None:
            shapes.append(self.relaxation.shape[:-1])
        return batch_shape(*shapes)

    @abstractmethod
    def update_stack(
        self, stack: Tensor, Y: Tensor, innovation: Tensor, cycle: Cycle
    ) -> tuple[Tensor, Diagnostics]:
        """Return the analysis of `stack` `[S, N, ..., n]` as real numbers, and its diagnostics.

        `Y` is as in the module `updates`, and `innovation` `[..., P]` is divided by its errors.
        """

    def analysis_noise_size(self, value_count: int) -> int:
        """Return how many unit normal numbers the rotation takes, if there is one."""
        return (self.members - 1) ** 2 if self.rotate else 0

    def prepare_analysis_noise(self, normal: Tensor) -> AnalysisNoise:
        """Turn the first of the numbers into rotations, if any are wanted, and keep the rest."""
        if not self.rotate:
            return AnalysisNoise(normal)
        size = self.members - 1
        matrices = normal[..., : size**2].unflatten(-1, (size, size))
        return AnalysisNoise(normal[..., size**2 :], random_rotations(matrices))

    def analyse(
        self, members: Tensor, predicted: Tensor, measured: Tensor, generator: Generators | None
    ) -> Tensor:
        """Return this filter's analysis, for a subclass that builds its own on it."""
        is_seen = (predicted != 0).any(0) | (measured != 0)
        reading = Reading.of(measured, is_seen, measured.new_ones(()), places=None)
        size = self.analysis_noise_size(measured.shape[-1])
        noise = self.prepare_analysis_noise(self._normal(generator, members.shape[1:-1], [size]))
        nothing = members.new_empty(0)
        cycle = Cycle(
            forecast=ForecastSteps(nothing, nothing, nothing),
            forecast_first=True,
            reading=reading,
            analysis_noise=noise,
            neighbours=None,
            restart_noise=None,
        )
        like = self.flow.sample(members[0], members.new_zeros((), dtype=torch.float64))
        state = Ensemble(complex_if_like(members, like))
        mean = predicted.mean(0)
        analysis, _ = self._analysed(state, predicted - mean, measured - mean, cycle)
        return real_form_if_complex(analysis.members)

    def analyse_cycle(self, state: Ensemble, cycle: Cycle) -> tuple[Ensemble, Diagnostics]:
        """Return the analysis of a planned cycle, and its diagnostics."""
        anomalies, innovation = self.anomalies_and_innovation(state.members, cycle.reading)
        return self._analysed(state, anomalies, innovation, cycle)

    def _analysed(
        self, state: Ensemble, anomalies: Tensor, innovation: Tensor, cycle: Cycle
    ) -> tuple[Ensemble, Diagnostics]:
        """Widen the forecast if it is lost, take the Kalman update, and rotate the members."""
        members = state.members
        if self.rescue:
            factor = rescue_factor(anomalies.var(0), innovation, cycle.reading.count)
            members = members + (factor - 1) * (members - members.mean(0))
            anomalies = factor * anomalies

        stack = members[None] if state.past is None else torch.cat([members[None], state.past])
        Y = anomalies.movedim(0, -1) / math.sqrt(self.members - 1)
        analysis, diagnostics = self.update_stack(stack, Y, innovation, cycle)

        rotation = cycle.analysis_noise.rotation
        if rotation is not None:
            analysis = (rotation.mT @ analysis.movedim(1, -2)).movedim(-2, 1)
        analysis = complex_if_like(analysis, stack)
        past = None if state.past is None else analysis[1:]
        return Ensemble(analysis[0], past=past), diagnostics

    def inflate(self, X: Tensor, X_analysis: Tensor, observed: Tensor, time_count: int) -> Tensor:
        """Return the analysis anomalies, with those of the present time inflated and relaxed.

        The forecast's anomalies `X` and the analysis's are `[..., G, S C, N]`: at each of G sites,
        C values at each of S times, where S is `time_count`. `observed` is as for
        `inflation_factor`.
        """
        factor = inflation_factor(X, X_analysis, observed, self.inflation, self.relaxation)
        if time_count > 1:
            row_count = X_analysis.shape[-2]
            rows = torch.arange(row_count, device=X_analysis.device)[:, None]
            is_present = rows < row_count // time_count
            factor = factor.where(is_present, 1)
        return X_analysis * factor

    def _register_factor(self, name: str, given: Values | None) -> None:
        """Store a setting that is `None`, one real number, or one for each experiment."""
        if given is None:
            self.register_buffer(name, None)
            return
        values = as_values(name, given, self.flow.domain)
        if values.is_complex() or values.shape[-1:] not in ((), (1,)):
            raise InputError(
                f"{name} must be a real number, or one for each experiment as [batch, 1]."
            )
        register(self, name, values)

    def _forecast(self, state: Ensemble, steps: ForecastSteps) -> Ensemble:
        """Move the members with the flow, after decorrelating its noise if that was asked for."""
        if self.decorrelate and steps.noise.numel():
            field = self.flow.to_sites(state.members)[0].values.flatten(-2)
            steps = replace(steps, noise=decorrelated(steps.noise, field))
        return super()._forecast(state, steps)


def as_columns(stack: Tensor) -> Tensor:
    """Return a stack `[S, N, ..., C]` as a matrix `[..., S C, N]`, one column for each member."""
    return stack.movedim((0, 1), (-3, -1)).flatten(-3, -2)


def as_stack(columns: Tensor, time_count: int) -> Tensor:
    """Return a matrix `[..., S C, N]` as a stack `[S, N, ..., C]`, where S is `time_count`."""
    return torch.unflatten(columns, -2, (time_count, -1)).movedim((-3, -1), (0, 1))


class GlobalEnsemble(KalmanEnsemble):
    """An ensemble Kalman filter in which every measurement changes every value of the state."""

    @abstractmethod
    def transform(
        self, X: Tensor, gain: KalmanGain, d: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the increment of the mean, `[..., m, 1]`, and the analysis anomalies."""

    def update_stack(
        self, stack: Tensor, Y: Tensor, innovation: Tensor, cycle: Cycle
    ) -> tuple[Tensor, Diagnostics]:
        """Return the analysis of the whole state at once, and its diagnostics."""
        reading = cycle.reading
        columns = as_columns(real_form_if_complex(stack))
        softening = softening_factor(Y)
        gain = KalmanGain(Y * softening)
        innovation = innovation * softening[..., 0]

        mean = columns.mean(-1, keepdim=True)
        X = columns - mean
        d = innovation[..., None] / math.sqrt(self.members - 1)
        increment, X_analysis = self.transform(X, gain, d, cycle.analysis_noise.normal)

        # To inflation, the whole state is one site. It is observed if there is any measurement.
        observed = reading.count.clamp(max=1)[..., None]
        one_site = self.inflate(X.unsqueeze(-3), X_analysis.unsqueeze(-3), observed, len(stack))
        X_analysis = one_site.squeeze(-3)

        log_scale = reading.log_scale - softening.log().sum((-2, -1))
        misfit, log_determinant = gain.likelihood_terms(innovation)
        diagnostics = Diagnostics.gaussian(misfit, log_determinant, reading.count, log_scale)
        return as_stack(mean + increment + X_analysis, len(stack)), diagnostics


class EnKF(GlobalEnsemble):
    """The ensemble Kalman filter with perturbed observations (Burgers et al. 1998).

    Each member `x` becomes `x + K (y + e - H(x))`, where `K` is the Kalman gain of the ensemble
    and `e` is a random draw of the error of the measurements `y`. The draws have mean zero.

    Args:
        flow: Any flow. `Carried` puts tracers in its state.
        sensor: A `Sensor`, to read `Measurements`; or `Tracers`, to read `Observations` of whole
            tracks.
        members: The size of the ensemble, N, which is 2 or more.
        inflation: A factor of 1 or more, or one for each experiment as `[batch, 1]`. It multiplies
            the anomalies after each analysis that had something to take in. It also inflates
            values that no measurement constrains, without bound: for those, use `relaxation`.
        relaxation: The share, from 0 to 1, of each value's lost spread to give back (Whitaker and
            Hamill 2012). It too may be `[batch, 1]`.
        rotate: Whether to mix the members at random after each analysis, keeping their mean and
            covariance.
        rescue: Whether to answer an innovation that is too large to be chance by first widening
            the forecast until it is as expected. A filter that is tuned to the edge of divergence
            then finds the truth again. Other steps are untouched.
        decorrelate: Whether to keep the flow's noise from being correlated with the members by
            chance. Where a slow field is seen through fast noise, such as an ocean under wind, it
            is worth several times the members. Its cost grows as `N³`.

    Raises:
        InputError: If a setting is out of its range, or the sensor does not suit the flow.

    Examples:
        >>> import torch
        >>> import torchlda as lda
        >>> flow = lda.Lorenz63()
        >>> sensor = lda.Sensor(1.0)
        >>> generator = torch.Generator().manual_seed(0)
        >>> twin = lda.measure(flow, sensor, [0.25, 0.5], generator=generator)
        >>> enkf = lda.EnKF(flow, sensor, members=50)
        >>> state = enkf.init(generator=generator)
        >>> state, diagnostics = enkf(state, twin.measurements[0], generator)
        >>> state.members.shape
        torch.Size([50, 3])
    """

    def analysis_noise_size(self, value_count: int) -> int:
        """Return the count for the rotation, plus one perturbation for each value and member."""
        return super().analysis_noise_size(value_count) + value_count * self.members

    def transform(
        self, X: Tensor, gain: KalmanGain, d: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return `K d` and `X + K (E - Y)`, where `E` holds the perturbations, scaled like `Y`."""
        noise = noise.unflatten(-1, (-1, self.members))
        E = (noise - noise.mean(-1, keepdim=True)) / math.sqrt(self.members - 1)
        increments = gain.apply(X, torch.cat([d, E - gain.Y], -1))  # both products in one
        return increments[..., :1], X + increments[..., 1:]


class ETKF(GlobalEnsemble):
    """The ensemble transform Kalman filter (Bishop et al. 2001; Hunt et al. 2007).

    The members' mean and covariance take the Kalman update exactly, with no perturbations. The
    anomalies are transformed by the symmetric square root.

    Args:
        flow: Any flow. `Carried` puts tracers in its state.
        sensor: A `Sensor`, to read `Measurements`; or `Tracers`, to read
            `Observations` of whole tracks.
        members: The size of the ensemble, N, which is 2 or more.
        inflation: The factor on the anomalies after an analysis, as for `EnKF`.
        relaxation: The share of the lost spread to give back, as for `EnKF`.
        rotate: Whether to mix the members at random after each analysis.
        rescue: Whether to widen a forecast that has lost track, as for `EnKF`.
        decorrelate: Whether to keep the flow's noise uncorrelated with the members, as for `EnKF`.

    Raises:
        InputError: If a setting is out of its range, or the sensor does not suit the flow.

    Examples:
        >>> import torch
        >>> import torchlda as lda
        >>> flow = lda.Lorenz96()
        >>> etkf = lda.ETKF(flow, lda.Sensor(1.0), members=24, inflation=1.013, rotate=True)
        >>> etkf.init(batch=8, generator=torch.Generator()).members.shape
        torch.Size([24, 8, 40])
    """

    def transform(
        self, X: Tensor, gain: KalmanGain, d: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return `K d` and `X (I + Yᵀ Y)^(-1/2)`."""
        Y_and_d = torch.cat([gain.Y, d], -1)
        increment, X_analysis = square_root_update(
            X.reshape(-1, *X.shape[-2:]), Y_and_d.reshape(-1, *Y_and_d.shape[-2:])
        )
        return increment.view(*X.shape[:-1], 1), X_analysis.view(X.shape)


class EnKBF(GlobalEnsemble):
    """The ensemble Kalman-Bucy filter (Bergemann and Reich 2012), for continuous observations.

    Each member follows `dx = f dt + P Hᵀ R⁻¹ (dy - H (x + mean) dt / 2)`. The gain is taken
    implicitly, which is stable at any step. One step is then the deterministic filter of Sakov and
    Oke (2008).

    Args:
        flow: Any flow. `Carried` puts tracers in its state.
        sensor: A `Sensor`, to read `Measurements`; or `Tracers`, to read
            `Observations` of whole tracks.
        members: The size of the ensemble, N, which is 2 or more.
        inflation: The factor on the anomalies after an analysis, as for `EnKF`.
        relaxation: The share of the lost spread to give back, as for `EnKF`.
        rotate: Whether to mix the members at random after each analysis.
        rescue: Whether to widen a forecast that has lost track, as for `EnKF`.
        decorrelate: Whether to keep the flow's noise uncorrelated with the members, as for `EnKF`.

    Raises:
        InputError: If a setting is out of its range, or the sensor does not suit the flow.

    Examples:
        >>> import torch
        >>> import torchlda as lda
        >>> flow = lda.TopographicFlow()
        >>> tracers = lda.Tracers(6)
        >>> generator = torch.Generator().manual_seed(0)
        >>> twin = lda.simulate(flow, tracers, steps=20, dt=0.01, generator=generator)
        >>> enkbf = lda.EnKBF(flow, tracers, members=50)
        >>> lda.run(enkbf, twin.observations, generator=generator).mean.shape
        torch.Size([21, 7])
    """

    def transform(
        self, X: Tensor, gain: KalmanGain, d: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return `K d` and `X - K Y / 2`."""
        increments = gain.apply(X, torch.cat([d, gain.Y], -1))  # both products in one
        K_d = increments[..., :1]
        K_Y = increments[..., 1:]
        return K_d, X.add(K_Y, alpha=-0.5)
