"""The twin experiment for any flow and sensor, under an ensemble filter."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.periodic import wrapped
from torchlda.core.records import Record
from torchlda.experiments.base import Experiment, Report, Streams
from torchlda.experiments.twin import RECENT
from torchlda.filters.base import Filter
from torchlda.filters.driver import advance
from torchlda.filters.ensemble.base import EnsembleFilter
from torchlda.filters.ensemble.particle import ParticleFilter
from torchlda.filters.ensemble.posterior import Ensemble, moments
from torchlda.filters.schedule import Schedule
from torchlda.flows.base import Flow
from torchlda.flows.running import first_state, trajectory
from torchlda.flows.spectral import SpectralFlow
from torchlda.metrics import gaussian
from torchlda.particles.carrier import Carrier
from torchlda.plots import twins
from torchlda.sensors.base import Sensor
from torchlda.sensors.observing import observe

OVER_TIME = ["rmse", "spread", "coverage", "crps"]


@dataclass(frozen=True)
class Series(Record):
    """At T times: the true values `[T, runs, n]`, and the analysis's mean and variance."""

    time: Tensor
    truth: Tensor
    mean: Tensor
    variance: Tensor


@dataclass(frozen=True)
class MeasuredState(Record):
    """The true state, the ensemble, the sums for the scores, and the latest estimates of a few values."""

    truth: Tensor
    belief: Ensemble
    sums: dict[str, Tensor]
    recent: Series


class EnsembleExperiment(Experiment[MeasuredState]):
    """Measure `flow` with `sensor` at regular times, and score the analyses of `filter` against the truth.

    Scores are over the state in physical space: for a spectral flow, its velocity on a grid. Tracers are left out.

    Args:
        filter: Makes an ensemble filter, not a smoother, from the model and the sensor.
        interval: The time between measurements.
        model: The flow that the filter assumes, if not the true one. It must have the same kind of state.
        steps: How many times to measure.
        burn_in: The steps before scoring starts. By default, a twentieth.
        chunk: The steps between logs and checkpoints.

    >>> from functools import partial
    >>> import torchlda as lda
    >>> EnsembleExperiment(lda.Lorenz63(), lda.Sensor(1.0), partial(lda.ETKF, members=10), interval=0.25).chunks
    10
    """

    def __init__(
        self,
        flow: Flow,
        sensor: Sensor,
        filter: Callable[[Flow, Sensor], Filter],
        interval: float,
        model: Flow | None = None,
        steps: int = 1000,
        burn_in: int | None = None,
        chunk: int = 100,
    ) -> None:
        super().__init__()
        self.steps, self.interval, self.chunk = steps, interval, chunk
        self.burn_in = steps // 20 if burn_in is None else burn_in
        if not (interval > 0 and chunk > 0 and 0 <= self.burn_in < steps):
            raise InputError(
                f"interval and chunk must be positive, and steps ({steps}) exceed burn_in ({self.burn_in})."
            )
        if model is not None and model.width != flow.width:
            raise InputError(f"The model's state has {model.width} values, but the flow's has {flow.width}.")
        method = filter(flow if model is None else model, sensor)
        if not isinstance(method, EnsembleFilter):
            raise InputError(f"filter must make an ensemble filter, not {type(method).__name__}.")
        sensor.check(flow)
        self.flow, self.sensor, self.filter, self.chunks = flow, sensor, method, -(-steps // chunk)
        self.score_names = [*OVER_TIME, "innovation", "log_likelihood"]
        if isinstance(method, ParticleFilter):
            self.score_names.append("sample_size")

    def start(self, streams: Streams) -> MeasuredState:
        runs, like = torch.Size([len(streams.seeds)]), self.flow.domain
        time = like.new_zeros(1, dtype=torch.float64)
        truth = first_state(self.flow, 0.0, runs, streams["truth"])
        belief = self.filter.init(runs, generator=streams["filter"])
        sums = {name: time.new_zeros(runs) for name in [*self.score_names, "values"]}
        return MeasuredState(truth, belief, sums, _shown(self._series(time, truth[None], [self._moments(belief)])))

    @torch.inference_mode()
    def advance(self, state: MeasuredState, chunk: int, streams: Streams) -> tuple[MeasuredState, Report]:
        first, kept = chunk * self.chunk, []
        times = self.interval * np.arange(first, min(first + self.chunk, self.steps) + 1)
        states = trajectory(self.flow, state.truth, times, streams["truth"])
        seen = observe(self.flow, self.sensor, states, times, streams["errors"])
        schedule = Schedule(self.filter, seen, None, earlier=first, generator=streams["filter"])
        belief, diagnostics = advance(schedule, state.belief, lambda _, now: kept.append(self._moments(now)))

        series = self._series(seen.edges[1:], states[1:], kept)
        error, variance = series.mean - series.truth, series.variance
        each = [error.square().mean(-1).sqrt(), variance.mean(-1).sqrt()]
        each += [gaussian.coverage(error, variance), gaussian.crps(error, variance)]
        added = {
            name: x[max(self.burn_in - first, 0) :].double().sum(0) for name, x in zip(OVER_TIME, each, strict=True)
        }
        added |= {"innovation": diagnostics.misfit, "log_likelihood": diagnostics.log_likelihood}
        added["values"] = diagnostics.count
        scalars = {f"skill/{name}": x.mean(0) for name, x in zip(OVER_TIME, each, strict=True)}
        scalars |= {f"filter/{name}": added[name] / diagnostics.count for name in ("innovation", "log_likelihood")}
        if diagnostics.sample_size is not None:
            added["sample_size"] = diagnostics.sample_size
            scalars["filter/sample_size"] = diagnostics.sample_size / len(kept)

        sums = {name: total + added[name] for name, total in state.sums.items()}
        recent = Series.combine(lambda pair: torch.cat(pair)[-RECENT:], [state.recent, _shown(series)])
        return MeasuredState(states[-1], belief, sums, recent), Report(first + len(kept), scalars)

    def scores(self, state: MeasuredState) -> dict[str, Tensor]:
        counts = dict.fromkeys(OVER_TIME, self.steps - self.burn_in) | {"sample_size": self.steps}
        return {name: state.sums[name] / counts.get(name, state.sums["values"]) for name in self.score_names}

    def pictures(self, state: MeasuredState, run: int) -> dict[str, Figure]:
        recent, flow, marks = state.recent, self.flow, self.sensor.places
        names = [f"value {index}" for index in _chosen(self._values(state.truth).shape[-1])]
        series = (x[:, run] for x in (recent.truth, recent.mean, recent.variance))
        pictures = {"values": twins.plot_series(names, recent.time, *series)}
        truth, belief = state.truth[run], state.belief.of(run)
        if isinstance(system := flow, Carrier):
            belief = Ensemble(system.flow_of(belief.members), belief.log_weights)
            flow, truth, marks = system.flow, system.flow_of(truth), system.positions_of(truth) % system.domain
        if isinstance(flow, SpectralFlow):
            fields = twins.Fields(flow.basis, truth, flow.basis, belief.mean, belief.covariance)
            pictures["fields"] = twins.plot_fields(fields, marks, float(recent.time[-1]))
        return pictures

    def _values(self, state: Tensor) -> Tensor:
        return self.flow.to_sites(state)[0].values.flatten(-2)

    def _moments(self, belief: Ensemble) -> tuple[Tensor, Tensor]:
        return moments(self._values(belief.members), belief.weights)

    def _series(self, time: Tensor, states: Tensor, kept: list[tuple[Tensor, Tensor]]) -> Series:
        truth, (mean, variance) = self._values(states), map(torch.stack, zip(*kept, strict=True))
        flow = self.flow.flow if isinstance(self.flow, Carrier) else self.flow
        periods = flow.periods if flow.state_is_at_places else None
        return Series(time, truth if periods is None else mean + wrapped(truth - mean, periods), mean, variance)


def _chosen(count: int) -> list[int]:
    return sorted({0, count // 2, count - 1})


def _shown(series: Series) -> Series:
    chosen = _chosen(series.mean.shape[-1])
    return Series(series.time, *(x[..., chosen] for x in (series.truth, series.mean, series.variance)))
