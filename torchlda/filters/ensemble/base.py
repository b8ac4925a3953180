"""What the ensemble filters share: the forecast, the noise, and the watch for failure.

An ensemble filter repeats a cycle of two parts. The *forecast* moves every member with the flow.
The *analysis* then corrects the members, or their weights, with the measurements.

Shapes use N for the members, n for the values of a state, P for the measured values and `...` for
a batch of experiments.
"""

import inspect
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchlda.core import draws
from torchlda.core.arrays import refuse_dates
from torchlda.core.draws import Batch, Generators
from torchlda.core.errors import InputError
from torchlda.core.layout import align_batch_axes, complex_if_like, real_form_if_complex
from torchlda.core.limits import ENSEMBLE_COPIES, require_memory
from torchlda.core.overrides import is_built_in
from torchlda.core.periodic import unwrap_members, wrap_difference
from torchlda.core.stacks import Stack, Stacks
from torchlda.data.measurements import Measurements
from torchlda.filters.base import Collector, Diagnostics, Filter, ObservationRecord
from torchlda.filters.calls import call, separated
from torchlda.filters.ensemble.cycles import (
    AnalysisNoise,
    EqualCycles,
    ForecastSteps,
    cycle_noise,
    equal_cycles_between,
)
from torchlda.filters.ensemble.cycles import Cycle as Cycle
from torchlda.filters.ensemble.localisation import Coverage, Neighbours
from torchlda.filters.ensemble.placed import PlacedMembers
from torchlda.filters.ensemble.posterior import Ensemble, EnsembleHistory, EnsemblePosterior
from torchlda.filters.ensemble.updates import forecast_diagnostics, marginal_diagnostics
from torchlda.flows.base import Flow
from torchlda.flows.running import equal_steps, forecast_states
from torchlda.particles.tracers import Tracers
from torchlda.sensors.base import Reading, Sensor
from torchlda.sensors.linear import Displacements, LinearSensor

# Innovations are far beyond the spread when they are twice the expected size, and chance is ruled
# out: for a right model, a misfit over `4 count + 40` has a probability under 1e-9.
MISFIT_RATIO = 4
MISFIT_MARGIN = 40
# A plan holds about this many numbers for each measured value, apart from those of each member.
NUMBERS_PER_VALUE = 4


class EnsembleFilter(Filter[Ensemble, Cycle, EnsemblePosterior]):
    """The base class of filters that follow a flow with an ensemble of its states.

    A subclass defines `analyse`. This class draws the members, forecasts them, reads the sensor
    and reports the diagnostics. A filter that needs more than `analyse` is given, such as weights,
    overrides `update` instead.

    Args:
        flow: Any flow. `Carried` puts tracers in its state.
        sensor: A `Sensor`, to read `Measurements`; or `Tracers`, to read `Observations` of whole
            tracks.
        members: The size of the ensemble, N, which is 2 or more.

    Raises:
        InputError: If there are too few members, or the sensor does not suit the flow.

    Examples:
        This is the ensemble Kalman filter with perturbed observations.

        >>> import torchlda as lda
        >>> class Perturbed(lda.EnsembleFilter):
        ...     def analyse(self, members, predicted, measured, generator):
        ...         X = (members - members.mean(0)).movedim(0, -2)
        ...         Y = (predicted - predicted.mean(0)).movedim(0, -2)
        ...         R = (len(members) - 1) * torch.eye(Y.shape[-1]).to(Y)
        ...         gain = torch.linalg.solve(Y.mT @ Y + R, Y.mT @ X)
        ...         misses = measured + self.noise_like(predicted, generator) - predicted
        ...         return members + torch.einsum("n...p,...pi->n...i", misses, gain)
        >>> flow = lda.Lorenz63()
        >>> sensor = lda.Sensor(1.0)
        >>> generator = torch.Generator().manual_seed(0)
        >>> twin = lda.measure(flow, sensor, [0.1, 0.2], generator=generator)
        >>> lda.run(Perturbed(flow, sensor, 20), twin.measurements, generator=generator).mean.shape
        torch.Size([3, 3])
    """

    def __init__(self, flow: Flow, sensor: Sensor | Tracers, members: int) -> None:
        super().__init__()
        if not isinstance(flow, Flow) or not isinstance(sensor, Sensor | Tracers):
            raise InputError(
                "Expected a subclass of torchlda.Flow, and a Sensor or Tracers, "
                f"not {type(flow).__name__} and {type(sensor).__name__}."
            )
        if not isinstance(members, int) or members < 2:
            raise InputError(f"members must be a whole number, 2 or more, not {members!r}.")
        self.flow = flow
        self.members = members
        self.sensor = Displacements(sensor) if isinstance(sensor, Tracers) else sensor
        if isinstance(self.sensor, LinearSensor) and self.sensor.nuisance() is not None:
            raise InputError(
                "An ensemble filter estimates slip only from fixes, because the flow's state has "
                "no room for it: use Carried(flow, tracers), and Fixes with a small error."
            )
        self.sensor.to(flow.domain).check(flow)

    def extra_repr(self) -> str:
        """Return the size of the ensemble, for the module's printed form."""
        return f"members={self.members}"

    @property
    def batch_shape(self) -> torch.Size:
        """The batch over which the parameters of the flow and the sensor differ."""
        return draws.batch_shape(self._batch_shape, self.flow.batch_shape, self.sensor.batch_shape)

    @property
    def has_own_parts(self) -> bool:
        """Whether a user has written the `predict`, the `update` or the `analyse`."""
        return self._has_own_analysis or not is_built_in(self, "predict", "update")

    @property
    def _has_own_analysis(self) -> bool:
        """Whether `analyse` must be called, because no planned analysis stands for it."""
        is_plannable = type(self).analyse_cycle is not EnsembleFilter.analyse_cycle
        return not (is_plannable and is_built_in(self, "analyse"))

    @property
    def _localises(self) -> bool:
        """Whether `analyse` asks for distances."""
        return "distances" in inspect.signature(self.analyse).parameters

    def analyse(
        self, members: Tensor, predicted: Tensor, measured: Tensor, generator: Generators | None
    ) -> Tensor:
        """Return the members, corrected by one time's measurements.

        The predicted and the measured values have the mean prediction taken off, and are scaled so
        that their errors are independent and of variance one. A missing value is zero in both, so
        it has no effect. An experiment in which all are missing keeps its members. If the errors
        are correlated, the scaling mixes the values, so that each is no longer from one place.

        To localise, add an argument called `distances`. The members then come as V values that are
        each at a place, so Fourier modes come as fields on a grid. `distances` is
        `[..., V + P, P]`. It says how far each of those values, and then each measured one, is
        from each measured one.

        Args:
            members: The forecast, `[N, ..., width]`. A complex value is a pair of real ones.
            predicted: What the sensor would measure in each member, `[N, ..., P]`.
            measured: What it did measure, `[..., P]`.
            generator: The source of randomness. A subclass may leave this argument out.

        Returns:
            The analysis, in the shape of `members`.

        Raises:
            InputError: If the subclass does not define this.
        """
        raise InputError(
            f"{type(self).__name__} has no `analyse(members, predicted, measured, generator)` to "
            "call: define that, or override `update`."
        )

    def noise_like(self, values: Tensor, generator: Generators | None) -> Tensor:
        """Return unit normal noise, of which each experiment draws its part from its own seed.

        Args:
            values: A tensor `[N, ..., K]` of the shape that is wanted.
            generator: The generator that `analyse` or `update` was given.

        Raises:
            InputError: If there is no generator.
        """
        member_count, *batch, width = values.shape
        return self._normal(generator, torch.Size(batch), [member_count, width]).movedim(-2, 0)

    def update(
        self, state: Ensemble, observations: ObservationRecord, generator: Generators | None = None
    ) -> tuple[Ensemble, Diagnostics]:
        """Correct the ensemble with one step of `observations`, with no time passing."""
        batch = self._checked_batch(state, observations)
        if len(observations) != 1:
            raise InputError(f"update takes one step at a time, not {len(observations)}.")
        if not self._has_own_analysis:
            (cycle,) = self._cycles(observations, batch, generator, may_wait=False, moves=False)
            state, diagnostics = self.analyse_cycle(state, cycle)
            return self._restarted(state, cycle.reading, cycle.restart_noise), diagnostics

        (reading,) = self.sensor.read(observations, len(batch)).unbind(1)
        predicted, measured = self.anomalies_and_innovation(state.members, reading)
        members = self._own_analysis(state, reading, predicted, measured, generator)
        members = members.where(reading.count[..., None] > 0, state.members)
        noise = None if reading.restarts is None else self.noise_like(predicted, generator)
        state = self._restarted(replace(state, members=members), reading, noise)
        if self._localises:
            Y = predicted.movedim(0, -1) / (self.members - 1) ** 0.5
            return state, marginal_diagnostics(Y, measured, reading)
        return state, forecast_diagnostics(predicted, measured, reading)

    def analyse_cycle(self, state: Ensemble, cycle: Cycle) -> tuple[Ensemble, Diagnostics]:
        """Correct the ensemble with a planned cycle's reading, as the built-in filters do."""
        raise NotImplementedError

    def analysis_noise_size(self, value_count: int) -> int:
        """Return how many unit normal numbers a planned analysis of `value_count` values takes."""
        return 0

    def prepare_analysis_noise(self, normal: Tensor) -> AnalysisNoise:
        """Return the random input of T analyses, made from unit normal numbers `[T, ..., size]`."""
        return AnalysisNoise(normal)

    def find_neighbours(
        self, readings: Reading, batch: torch.Size, may_wait: bool
    ) -> Neighbours | Coverage | None:
        """Return for each cycle which measurements reach which sites. A global filter needs none.

        The search may wait for the device only if `may_wait` is true.
        """
        return None

    def init(
        self, batch: Batch = (), time: float | Tensor = 0.0, generator: Generators | None = None
    ) -> Ensemble:
        """Return an ensemble whose members the flow draws for `time`."""
        refuse_dates("time", time)
        flow = self.flow
        shape = draws.batch_shape(batch, self.batch_shape)
        if flow.domain.is_cpu:
            numbers = shape.numel() * self.members * flow.width
            require_memory(
                ENSEMBLE_COPIES * numbers * flow.domain.element_size(),
                f"An ensemble of {self.members:,} members",
                "Choose fewer `members`, a smaller model, or a smaller batch.",
            )
        noise = self._normal(generator, shape, [self.members, flow.width]).movedim(-2, 0)
        members = flow.sample(noise, time + noise.new_zeros((), dtype=torch.float64))
        return Ensemble(flow.aligned(members.expand(*noise.shape[:-1], -1)))

    def forward(
        self, state: Ensemble, observations: ObservationRecord, generator: Generators | None = None
    ) -> tuple[Ensemble, Diagnostics]:
        """Take each step of `observations`, and return the last ensemble and the diagnostics."""
        if self.has_own_parts:
            self.check(observations)
            return super().forward(state, observations, generator)
        batch = self._checked_batch(state, observations)
        reports = []
        for cycle in self._cycles(observations, batch, generator, may_wait=False):
            state, diagnostics = self.step(state, cycle)
            reports.append(diagnostics)
        return state, sum(reports[1:], reports[0])

    def plan(
        self,
        observations: ObservationRecord,
        edges: list[int],
        batch: torch.Size,
        generator: Generators | None,
    ) -> Stacks[Cycle]:
        """Return a cycle for each step of `observations` from the first edge to the last."""
        part = observations[edges[0] : edges[-1]]
        self.check_durations(part)
        return self._cycles(part, batch, generator, may_wait=True)

    def check_durations(self, observations: ObservationRecord) -> None:
        """Refuse steps of tracks that the flow cannot take whole."""
        if not isinstance(observations, Measurements):
            self.flow.check_steps(observations.dt)

    def step(self, state: Ensemble, prepared: Cycle) -> tuple[Ensemble, Diagnostics]:
        """Take one cycle of forecast and analysis."""
        cycle = prepared
        if cycle.forecast_first:
            state = self._forecast(state, cycle.forecast)
        state, diagnostics = self.analyse_cycle(state, cycle)
        state = self._restarted(state, cycle.reading, cycle.restart_noise)
        if not cycle.forecast_first:
            state = self._forecast(state, cycle.forecast)

        # A value that nothing observes must still fail its step if it is not finite. Zero times
        # this sum is then NaN, which marks the log-likelihood without waiting for the device.
        sum_of_values = real_form_if_complex(state.members.detach()).sum((0, -1))
        log_likelihood = diagnostics.log_likelihood.add(sum_of_values, alpha=0)
        return state, replace(diagnostics, log_likelihood=log_likelihood)

    def predict(
        self, state: Ensemble, start: float, end: float, generator: Generators | None = None
    ) -> Ensemble:
        """Return the ensemble at time `end`, from `state` at `start`, with nothing observed."""
        batch = state.members.shape[1:-1]
        moved = Ensemble(state.members, state.log_weights)
        steps = equal_steps(start, end, self.flow.steps(end - start), self.flow.domain)
        for time, dt in zip(*steps, strict=True):
            noise = self._normal(generator, batch, [self.members, self.flow.noises]).movedim(-2, 0)
            moved = self._forecast(moved, ForecastSteps(time[None], dt[None], noise[None]))
        return replace(state, members=moved.members, past=_past_after_a_step(state))

    def predicted_values(self, members: Tensor, reading: Reading) -> Tensor:
        """Return `H(x)`, the values that the sensor would measure in each member, `[N, ..., P]`."""
        predicted = self.sensor(self.flow, members, reading.places)
        value_count = reading.values.shape[-1]
        if predicted.shape != (*members.shape[:-1], value_count) or predicted.is_complex():
            raise InputError(
                f"For members {list(members.shape)} the sensor gives {list(predicted.shape)}, "
                f"but each time has {value_count} real values."
            )
        return predicted

    def anomalies_and_innovation(self, members: Tensor, reading: Reading) -> tuple[Tensor, Tensor]:
        """Return `H(x) - mean H(x)`, `[N, ..., P]`, and the innovation `y - mean H(x)`, `[..., P]`.

        Both are divided by the errors of the measurements `y`, and are zero where one is missing.
        """
        predicted = self.predicted_values(members, reading)
        periods = self.sensor.periods_in(self.flow)
        if periods is not None:
            predicted = unwrap_members(predicted, periods)
        mean = predicted.mean(0)
        innovation = reading.values - mean
        if periods is not None:
            innovation = wrap_difference(innovation, periods)
        return reading.whitened(predicted - mean), reading.whitened(innovation)

    def footprint(self, observations: ObservationRecord, steps: int) -> int:
        """Return about how many numbers `plan` handles for one cycle of one experiment."""
        if isinstance(observations, Measurements):
            value_count = observations.values.shape[-1]
            times = observations.times
            steps = self.flow.steps(float((times[1:] - times[:-1]).max()))
        else:
            value_count = 2 * observations.mask.shape[-1]  # two components for each tracer
        forecast_noise = steps * self.members * self.flow.noises
        reading = (NUMBERS_PER_VALUE + self.members) * value_count
        reading += self.sensor.correlation_footprint(value_count)
        return forecast_noise + self.analysis_noise_size(value_count) + reading

    def collector(self, keep: str) -> Collector[Ensemble, EnsemblePosterior]:
        """Return the object that gathers a run's ensembles into its posterior."""
        if not is_built_in(self, "belief"):
            return super().collector(keep)
        return EnsembleHistory(self.flow, keep)

    def adopt(self, state: Ensemble, fresh: Ensemble) -> Ensemble:
        """Return a user's `state`, with the batch and the fields of a `fresh` ensemble."""
        if type(fresh) is not Ensemble:  # a subclass has a state of its own
            return super().adopt(state, fresh)
        if not isinstance(state, Ensemble):
            raise InputError(f"state must be an Ensemble(members), not {type(state).__name__}.")
        shape = fresh.members.shape
        members = align_batch_axes(state.members, len(shape) - 1)
        fits = (
            members.ndim == len(shape)
            and len(members) == shape[0]
            and members.shape[-1] == shape[-1]
            and draws.batch_shape(members.shape, shape) == shape
        )
        if not fits:
            raise InputError(f"state has members {list(state.members.shape)}, not {list(shape)}.")
        members = self.flow.aligned(members.expand(shape))

        if state.log_weights is None:
            return Ensemble(members, fresh.log_weights)
        if fresh.log_weights is None:
            raise InputError(f"{type(self).__name__} cannot start from members that have weights.")
        log_weights = align_batch_axes(state.log_weights, members.ndim - 2)
        return Ensemble(members, log_weights.expand_as(fresh.log_weights))

    def check_start(self, state: Ensemble) -> None:
        """Refuse to start from identical members that no noise will ever part."""
        if not isinstance(state, Ensemble):
            return
        if not self.flow.noises and (state.members == state.members[0]).all():
            raise InputError(
                f"{type(self.flow).__name__} has no noise and its members are all alike, so there "
                "is nothing to infer: give run a state whose members differ."
            )

    def lost_track(self, steps: Diagnostics) -> tuple[Tensor, str] | None:
        """Return which steps show that the filter has lost track, with advice, or else `None`."""
        excess = steps.misfit - MISFIT_RATIO * steps.count
        total = excess.cumsum(0)
        # This is the largest sum of the excess over any run of steps that ends at each step.
        worst_run = total - total.cummin(0).values.clamp(max=0)
        failed = worst_run > MISFIT_MARGIN
        if not failed.any():
            return None
        advice = (
            "The innovations are far beyond the spread. "
            "Use more members or inflation, or check the errors."
        )
        return failed, advice

    def _checked_batch(self, state: Ensemble, observations: ObservationRecord) -> torch.Size:
        """Return the batch of `state`, which must suit this filter and the `observations`."""
        self.check(observations)
        batch = state.members.shape[1:-1]
        if (
            len(state.members) != self.members
            or draws.batch_shape(batch, observations.batch_shape) != batch
        ):
            raise InputError(
                f"The ensemble's members and batch are {list(state.members.shape[:-1])}, not "
                f"{[self.members, *observations.batch_shape]}: make it with init(batch)."
            )
        return batch

    def _own_analysis(
        self,
        state: Ensemble,
        reading: Reading,
        predicted: Tensor,
        measured: Tensor,
        generator: Generators | None,
    ) -> Tensor:
        """Return the members that a user's `analyse` gives, in the form of the flow's state."""
        name = type(self).__name__
        if state.past is not None or state.log_weights is not None:
            raise InputError(
                f"{name}.analyse sees neither weights nor a smoother's past: override `update`."
            )

        def analysed(values: Tensor, **named: Tensor) -> Tensor:
            given = values.clone(), predicted.clone(), measured.clone()  # these may be overwritten
            result = call(self, "analyse", *given, generator=generator, **named)
            if not isinstance(result, Tensor) or result.shape != values.shape:
                raise InputError(f"{name}.analyse must return the shape {list(values.shape)}.")
            return result

        members = real_form_if_complex(state.members)
        if not self._localises:
            return complex_if_like(analysed(members), state.members)
        placed = PlacedMembers(self.flow, state.members, self.sensor, reading)
        analysis = analysed(placed.values, distances=placed.distances)
        return complex_if_like(members + placed.increment_to(analysis), state.members)

    def _restarted(self, state: Ensemble, reading: Reading, noise: Tensor | None) -> Ensemble:
        """Return `state` with the particles that begin a new track moved to their fixes."""
        if noise is None:
            return state
        members = self.sensor.restarted(self.flow, state.members, reading, noise)
        return replace(state, members=members)

    def _cycles(
        self,
        observations: ObservationRecord,
        batch: torch.Size,
        generator: Generators | None,
        may_wait: bool,
        moves: bool = True,
    ) -> Stacks[Cycle]:
        """Return a cycle for each step of `observations`, with all its noise drawn.

        Unless the flow `moves`, the cycles have no steps to forecast.
        """
        readings = self.sensor.read(observations, len(batch))
        if isinstance(observations, Measurements):
            groups = equal_cycles_between(self.flow, observations.times.tolist())
        else:
            groups = [EqualCycles(observations.time[:, None], observations.dt[:, None])]
        if not moves:
            groups = [EqualCycles(each.time[:, :0], each.dt[:, :0]) for each in groups]

        value_count = readings.values.shape[-1]
        for_analyses, for_forecasts, for_restarts = cycle_noise(
            lambda size: self._normal(generator, batch, [size]),
            groups,
            step_shape=(self.members, self.flow.noises),
            analysis_size=self.analysis_noise_size(value_count),
            restart_shape=None if readings.restarts is None else (self.members, value_count),
        )
        counts = [len(group.dt) for group in groups]
        analysis_noises = self.prepare_analysis_noise(for_analyses).split(counts)
        found = self.find_neighbours(readings, batch, may_wait)
        neighbours = [None] * len(counts) if found is None else found.split(counts)
        stacks = []
        for index, reading in enumerate(readings.split(counts)):
            steps = groups[index]
            cycles = Cycle(
                forecast=ForecastSteps(steps.time, steps.dt, for_forecasts[index]),
                forecast_first=isinstance(observations, Measurements),
                reading=reading,
                analysis_noise=analysis_noises[index],
                neighbours=neighbours[index],
                restart_noise=for_restarts[index],
            )
            stacks.append(Stack(cycles, counts[index]))
        return Stacks(stacks)

    def _forecast(self, state: Ensemble, steps: ForecastSteps) -> Ensemble:
        """Move the members with the flow. A smoother's past gains the members as they were."""
        members = state.members
        past = _past_after_a_step(state)
        if steps.dt.numel():
            members = forecast_states(self.flow, members, steps.time, steps.dt, steps.noise)
        return Ensemble(self.flow.aligned(members, state.weights), state.log_weights, past)

    def _normal(
        self, generator: Generators | None, batch: torch.Size, shape: Sequence[int]
    ) -> Tensor:
        """Return unit normal noise `[*batch, *shape]`. If that is empty, it needs no generator."""
        if 0 in shape:
            return self.flow.domain.new_empty(*batch, *shape)
        if generator is None:
            raise InputError(f"{type(self).__name__} draws random numbers here: pass a generator.")
        return draws.normal(separated(generator), batch, shape, self.flow.domain)


def _past_after_a_step(state: Ensemble) -> Tensor | None:
    """Return a smoother's past, with the present members as its latest and its oldest dropped."""
    return None if state.past is None else torch.cat([state.members[None], state.past[:-1]])
