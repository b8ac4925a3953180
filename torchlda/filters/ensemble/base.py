"""What the ensemble filters share: the forecast, the noise, and the watch for failure."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from torchlda.core import draws
from torchlda.core.draws import Batch, Generators
from torchlda.core.errors import InputError
from torchlda.core.layout import as_real, widen
from torchlda.core.periodic import aligned, wrapped
from torchlda.core.records import Record
from torchlda.data.measurements import Measurements
from torchlda.filters.base import Diagnostics, Filter, Seen
from torchlda.filters.ensemble.localisation import Neighbours
from torchlda.filters.ensemble.posterior import Ensemble, EnsembleHistory, EnsemblePosterior
from torchlda.flows.base import Flow
from torchlda.flows.running import subdivided
from torchlda.particles.tracers import Tracers
from torchlda.sensors.base import Reading, Sensor
from torchlda.sensors.linear import Displacements, LinearSensor

# A CPU makes normal numbers 16 at a time. With a multiple of that for each step, a seed's noise does not depend
# on how many steps are drawn at once.
BLOCK = 16
# Innovations are far beyond the spread when they are twice the expected size, and chance is ruled out: for a right
# model, a misfit over `4 count + 40` has a probability under 1e-9.
MISFIT_RATIO, MISFIT_MARGIN = 4, 40


@dataclass(frozen=True)
class Forecast(Record):
    """The `time` and `dt` of S steps of the flow, and their `noise` `[S, N, ..., noises]`."""

    time: Tensor
    dt: Tensor
    noise: Tensor


@dataclass(frozen=True)
class Chance(Record):
    """An analysis's unit normal `noise` `[..., noises]`, and the `rotation` `[..., N, N]` to follow it."""

    noise: Tensor
    rotation: Tensor | None = None


@dataclass(frozen=True)
class Cycle(Record):
    """One step. Measurements are made at its end, so the forecast `leads`; a track's velocity is that at its start."""

    forecast: Forecast
    leads: bool
    reading: Reading
    chance: Chance
    neighbours: Neighbours | None
    scatter: Tensor | None  # unit normal `[N, ..., P]`, for the reading's restarts


class EnsembleFilter(Filter[Ensemble, Cycle, EnsemblePosterior]):
    """Follows any `flow` with `members` states of it.

    Given a `Sensor` it reads `Measurements`. Given `Tracers` it reads `Observations` of whole tracks, as the
    closed-form filters do. A subclass gives `analyse`.
    """

    def __init__(self, flow: Flow, sensor: Sensor | Tracers, members: int) -> None:
        super().__init__()
        if not isinstance(flow, Flow) or not isinstance(sensor, Sensor | Tracers):
            given = f"{type(flow).__name__} and {type(sensor).__name__}"
            raise InputError(f"Expected a subclass of torchlda.Flow, and a Sensor or Tracers, not {given}.")
        if not isinstance(members, int) or members < 2:
            raise InputError(f"members must be a whole number, 2 or more, not {members!r}.")
        self.flow, self.members = flow, members
        self.sensor = Displacements(sensor) if isinstance(sensor, Tracers) else sensor
        if isinstance(self.sensor, LinearSensor) and self.sensor.nuisance() is not None:
            raise InputError(
                "An ensemble filter estimates slip only from fixes, because the flow's state has no room for it: "
                "use Carried(flow, tracers), and Fixes with a small error."
            )
        self.sensor.to(flow.domain).check(flow)

    def extra_repr(self) -> str:
        return f"members={self.members}"

    @property
    def batch_shape(self) -> torch.Size:
        return draws.batch_shape(self.flow.batch_shape, self.sensor.batch_shape)

    @abstractmethod
    def analyse(self, state: Ensemble, cycle: Cycle) -> tuple[Ensemble, Diagnostics]:
        """Take in the cycle's reading, with no time passing."""

    @abstractmethod
    def noises(self, values: int) -> int:
        """How many unit normal numbers the analysis of this many `values` takes."""

    def chance(self, noise: Tensor) -> Chance:
        """What the analyses need of their `noise` `[T, ..., noises]`."""
        return Chance(noise)

    def neighbours(self, readings: Reading, batch: torch.Size, may_wait: bool) -> Sequence[Neighbours | None]:
        """For a local analysis, what can be found ahead of each step's."""
        return [None] * len(readings.values)

    def init(self, batch: Batch = (), time: float | Tensor = 0.0, generator: Generators | None = None) -> Ensemble:
        """Members that the flow draws for `time`."""
        flow, shape = self.flow, draws.batch_shape(batch, self.batch_shape)
        noise = self._normal(generator, shape, [self.members, flow.width]).movedim(-2, 0)
        members = flow.sample(noise, time + noise.new_zeros((), dtype=torch.float64))
        return Ensemble(flow.aligned(members.expand(*noise.shape[:-1], -1)))

    def forward(
        self, state: Ensemble, observations: Seen, generator: Generators | None = None
    ) -> tuple[Ensemble, Diagnostics]:
        """Take each step of `observations`, and return the ensemble at their end."""
        self.check(observations)
        batch = state.members.shape[1:-1]
        if len(state.members) != self.members or draws.batch_shape(batch, observations.batch_shape) != batch:
            shapes = f"{list(state.members.shape[:-1])}, not {[self.members, *observations.batch_shape]}"
            raise InputError(f"The ensemble's members and batch are {shapes}: make it with init(batch).")
        reports = []
        for cycle in self._cycles(observations, batch, generator, may_wait=False):
            state, diagnostics = self.step(state, cycle)
            reports.append(diagnostics)
        return state, sum(reports[1:], reports[0])

    def plan(
        self, observations: Seen, edges: list[int], batch: torch.Size, generator: Generators | None
    ) -> list[Cycle]:
        part = observations[edges[0] : edges[-1]]
        if not isinstance(part, Measurements):
            self.flow.check_steps(part.dt)
        return self._cycles(part, batch, generator, may_wait=True)

    def _cycles(
        self, observations: Seen, batch: torch.Size, generator: Generators | None, may_wait: bool
    ) -> list[Cycle]:
        flow, count, readings = self.flow, len(observations), self.sensor.read(observations, len(batch))
        if leads := isinstance(observations, Measurements):
            spans = pairwise(observations.times.tolist())
            steps = [subdivided(start, end, flow.steps(end - start), flow.domain) for start, end in spans]
        else:
            steps = list(zip(observations.time.split(1), observations.dt.split(1), strict=True))

        own, shapes = self.noises(readings.values.shape[-1]), [(len(dt), self.members, flow.noises) for _, dt in steps]
        sizes = [torch.Size(shape).numel() for shape in shapes]
        extra = 0 if readings.restarts is None else self.members * readings.values.shape[-1]
        layout = [part for size in sizes for part in (own, size, extra, -(own + size + extra) % BLOCK)]
        noise = self._normal(generator, batch, [sum(layout)]).split(layout, -1)
        chances = self.chance(torch.stack(noise[::4])).unbind(count)
        forecasts = [
            Forecast(*step, kicks.view(*batch, *shape).movedim((-3, -2), (0, 1)))
            for step, kicks, shape in zip(steps, noise[1::4], shapes, strict=True)
        ]
        near = self.neighbours(readings, batch, may_wait)
        scatters = [x.view(*batch, self.members, -1).movedim(-2, 0) if extra else None for x in noise[2::4]]
        return list(map(Cycle, forecasts, [leads] * count, readings.unbind(count), chances, near, scatters))

    def step(self, state: Ensemble, prepared: Cycle) -> tuple[Ensemble, Diagnostics]:
        state = self._forecast(state, prepared.forecast) if prepared.leads else state
        state, diagnostics = self.analyse(state, prepared)
        if prepared.scatter is not None:
            state = replace(
                state, members=self.sensor.restarted(self.flow, state.members, prepared.reading, prepared.scatter)
            )
        state = state if prepared.leads else self._forecast(state, prepared.forecast)
        # A value that nothing observes must still fail its step if it is not finite.
        poison = as_real(state.members.detach()).sum((0, -1))
        return state, replace(diagnostics, log_likelihood=diagnostics.log_likelihood.add(poison, alpha=0))

    def predict(self, state: Ensemble, start: float, end: float, generator: Generators | None) -> Ensemble:
        flow, batch = self.flow, state.members.shape[1:-1]
        for time, dt in zip(*subdivided(start, end, flow.steps(end - start), flow.domain), strict=True):
            noise = self._normal(generator, batch, [self.members, flow.noises]).movedim(-2, 0)
            state = self._forecast(state, Forecast(time[None], dt[None], noise[None]))
        return state

    def predicted(self, members: Tensor, reading: Reading) -> Tensor:
        """What each member would measure, `[N, ..., P]`."""
        values = self.sensor(self.flow, members, reading.places)
        if values.shape != (*members.shape[:-1], reading.values.shape[-1]) or values.is_complex():
            raise InputError(
                f"For members {list(members.shape)} the sensor gives {list(values.shape)}, but each time has "
                f"{reading.values.shape[-1]} real values."
            )
        return values

    def innovation(self, members: Tensor, reading: Reading) -> tuple[Tensor, Tensor]:
        """The predictions' anomalies `[N, ..., P]` and the measurements' gap from their mean, in units of error."""
        predicted, periods = self.predicted(members, reading), self.sensor.periods_in(self.flow)
        predicted = predicted if periods is None else aligned(predicted, periods)
        mean = predicted.mean(0)
        gap = reading.values - mean if periods is None else wrapped(reading.values - mean, periods)
        return (predicted - mean) * reading.weight, gap * reading.weight

    def footprint(self, observations: Seen, steps: int) -> int:
        if isinstance(observations, Measurements):
            values, times = observations.values.shape[-1], observations.times
            steps = self.flow.steps(float((times[1:] - times[:-1]).max()))
        else:
            values = 2 * observations.mask.shape[-1]
        return steps * self.members * self.flow.noises + self.noises(values) + (4 + self.members) * values

    def collector(self, keep: str) -> EnsembleHistory:
        return EnsembleHistory(self.flow, keep)

    def adopt(self, state: Ensemble, fresh: Ensemble) -> Ensemble:
        if not isinstance(state, Ensemble):
            raise InputError(f"state must be an Ensemble(members), not {type(state).__name__}.")
        members, shape = widen(state.members, fresh.members.ndim - 1), fresh.members.shape
        fits = members.ndim == len(shape) and (len(members), members.shape[-1]) == (shape[0], shape[-1])
        if not fits or draws.batch_shape(members.shape, shape) != shape:
            raise InputError(f"state has members {list(state.members.shape)}, not {list(shape)}.")
        members = self.flow.aligned(members.expand(shape))
        if fresh.log_weights is None or state.log_weights is None:
            if state.log_weights is not None:
                raise InputError(f"{type(self).__name__} cannot start from members that have weights.")
            return Ensemble(members, fresh.log_weights)
        return Ensemble(members, widen(state.log_weights, members.ndim - 2).expand_as(fresh.log_weights))

    def check_start(self, state: Ensemble) -> None:
        if not self.flow.noises and (state.members == state.members[0]).all():
            raise InputError(
                f"{type(self.flow).__name__} has no noise and its members are all alike, so there is nothing to infer: "
                "give run a state whose members differ."
            )

    def trouble(self, steps: Diagnostics) -> tuple[Tensor, str] | None:
        excess = steps.misfit - MISFIT_RATIO * steps.count
        total = excess.cumsum(0)
        failed = total - total.cummin(0).values.clamp(max=0) > MISFIT_MARGIN  # over any run of steps
        advice = "The innovations are far beyond the spread. Use more members or inflation, or check the errors."
        return (failed, advice) if failed.any() else None

    def _forecast(self, state: Ensemble, forecast: Forecast) -> Ensemble:
        members = state.members
        past = None if state.past is None else torch.cat([members[None], state.past[:-1]])
        if forecast.dt.numel():
            members = self.flow.forecast(members, forecast.time, forecast.dt, forecast.noise)
        return Ensemble(self.flow.aligned(members, state.weights), state.log_weights, past)

    def _normal(self, generator: Generators | None, batch: torch.Size, shape: Sequence[int]) -> Tensor:
        if not all(shape):
            return self.flow.domain.new_empty(*batch, *shape)
        if generator is None:
            raise InputError(f"{type(self).__name__} draws random numbers here: pass a generator.")
        return draws.normal(generator, batch, shape, self.flow.domain)
