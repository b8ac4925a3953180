"""The twin experiment for any flow and sensor, under an ensemble filter."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.periodic import wrap_difference
from torchlda.core.records import Record
from torchlda.experiments.base import Report, Streams, tagged
from torchlda.experiments.history import History, most_recent
from torchlda.experiments.loop import Chunk, FilterExperiment, Scorer, Source
from torchlda.filters.base import Diagnostics, Filter
from torchlda.filters.ensemble.base import EnsembleFilter
from torchlda.filters.ensemble.particle import ParticleFilter
from torchlda.filters.ensemble.posterior import Ensemble, weighted_moments
from torchlda.flows.base import Flow
from torchlda.flows.running import first_state, trajectory
from torchlda.flows.spectral import SpectralFlow
from torchlda.metrics import gaussian
from torchlda.particles.carrier import Carrier
from torchlda.plots import twins
from torchlda.sensors.base import Sensor
from torchlda.sensors.observing import observe

MeanAndVariance = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class MeasuredState(Record):
    """The true state, the ensemble, the sums for the scores, and a few recent values."""

    truth: Tensor
    belief: Ensemble
    sums: dict[str, Tensor]
    recent: History


@dataclass(frozen=True)
class MeasurementSource(Source[MeasuredState]):
    """Runs `flow` and measures it `steps` times, `interval` apart and `chunk_steps` to a chunk."""

    flow: Flow
    sensor: Sensor
    interval: float
    steps: int
    chunk_steps: int

    def make_chunk(
        self, state: MeasuredState, number: int, streams: Streams
    ) -> tuple[MeasuredState, Chunk]:
        """Run the flow through one chunk, and measure it with errors."""
        first_step = number * self.chunk_steps
        last_step = min(first_step + self.chunk_steps, self.steps)
        times = self.interval * np.arange(first_step, last_step + 1)
        states = trajectory(self.flow, state.truth, times, streams["truth"])
        measurements = observe(self.flow, self.sensor, states, times, streams["errors"])
        return replace(state, truth=states[-1]), Chunk(number, first_step, measurements, states)


@dataclass(frozen=True)
class StateScorer(Scorer[MeasuredState, MeanAndVariance]):
    """Scores an ensemble's mean and variance of the state of `flow`, in physical space.

    The run has `steps` steps, of which the first `burn_in` are not scored. `is_weighted` says
    whether the members have weights, and so an effective sample size.
    """

    flow: Flow
    steps: int
    burn_in: int
    is_weighted: bool

    def first_state(self, truth: Tensor, belief: Ensemble) -> MeasuredState:
        """Return the state before the first chunk, in which every sum is zero."""
        time = self.flow.domain.new_zeros(1, dtype=torch.float64)
        # These are the fields of stored checkpoints, in their order.
        names = ["rmse", "spread", "coverage", "crps", "innovation", "log_likelihood"]
        if self.is_weighted:
            names.append("sample_size")
        sums = {name: time.new_zeros(len(truth)) for name in [*names, "values"]}
        history = self._history(time, truth[None], [self._moments(belief)])
        return MeasuredState(truth, belief, sums, _pictured(history))

    def summarise(self, chunk: Chunk, step: int, belief: Ensemble) -> MeanAndVariance:
        """Return the ensemble's mean and variance in physical space."""
        return self._moments(belief)

    def add_chunk(
        self,
        state: MeasuredState,
        chunk: Chunk,
        summaries: dict[int, MeanAndVariance],
        diagnostics: Diagnostics,
        streams: Streams,
    ) -> tuple[MeasuredState, Report]:
        """Add the analyses after the burn-in to the sums, and all of the filter's diagnostics."""
        times = chunk.observations.edges[1:]
        history = self._history(times, chunk.truth[1:], list(summaries.values()))
        error = history.mean - history.truth
        each_step = {
            "rmse": error.square().mean(-1).sqrt(),
            "spread": history.variance.mean(-1).sqrt(),
            "coverage": gaussian.coverage(error, history.variance),
            "crps": gaussian.crps(error, history.variance),
        }

        in_burn_in = max(self.burn_in - chunk.first_step, 0)
        added = {name: series[in_burn_in:].double().sum(0) for name, series in each_step.items()}
        added["innovation"] = diagnostics.misfit
        added["log_likelihood"] = diagnostics.log_likelihood
        added["values"] = diagnostics.count

        scalars = tagged("skill", {name: series.mean(0) for name, series in each_step.items()})
        scalars["filter/innovation"] = diagnostics.misfit / diagnostics.count
        scalars["filter/log_likelihood"] = diagnostics.log_likelihood / diagnostics.count
        if diagnostics.sample_size is not None:
            added["sample_size"] = diagnostics.sample_size
            scalars["filter/sample_size"] = diagnostics.sample_size / len(summaries)

        sums = {name: total + added[name] for name, total in state.sums.items()}
        recent = most_recent([state.recent, _pictured(history)])
        return replace(state, sums=sums, recent=recent), Report(chunk.last_step, scalars)

    def scores(self, state: MeasuredState) -> dict[str, Tensor]:
        """Return each sum over the number of its terms."""
        sums = state.sums
        scored_steps = self.steps - self.burn_in
        scores = {
            "state_rmse": sums["rmse"] / scored_steps,
            "spread": sums["spread"] / scored_steps,
            "coverage": sums["coverage"] / scored_steps,
            "crps": sums["crps"] / scored_steps,
            "innovation": sums["innovation"] / sums["values"],
            "log_likelihood": sums["log_likelihood"] / sums["values"],
        }
        if self.is_weighted:
            scores["sample_size"] = sums["sample_size"] / self.steps
        return scores

    def physical_values(self, state: Tensor) -> Tensor:
        """Return the values of `state` in physical space, without any tracers, `[..., n]`."""
        return self.flow.to_sites(state)[0].values.flatten(-2)

    def _moments(self, belief: Ensemble) -> MeanAndVariance:
        return weighted_moments(self.physical_values(belief.members), belief.weights)

    def _history(self, time: Tensor, states: Tensor, analyses: list[MeanAndVariance]) -> History:
        """Return the true `states` beside the `analyses` of the same times."""
        truth = self.physical_values(states)
        mean = torch.stack([mean for mean, _ in analyses])
        variance = torch.stack([variance for _, variance in analyses])
        flow = self.flow.flow if isinstance(self.flow, Carrier) else self.flow
        if flow.state_is_at_places and flow.periods is not None:
            # A periodic value has many copies. The one nearest to the estimate is the truth.
            truth = mean + wrap_difference(truth - mean, flow.periods)
        return History(time, truth, mean, variance)


class EnsembleExperiment(FilterExperiment[MeasuredState]):
    """Measure `flow` with `sensor` at regular times, and score the analyses of `filter`.

    The scores are over the state in physical space. For a spectral flow, that is its velocity on
    a grid. Tracers are left out.

    Args:
        flow: The true flow.
        sensor: What is measured of it, and with what error.
        filter: Makes an ensemble filter, not a smoother, from the model and the sensor.
        interval: The time between measurements, in the flow's unit of time.
        model: The flow that the filter assumes, if that is not the true one. It must have the same
            kind of state.
        steps: How many times to measure.
        burn_in: The steps before scoring starts. By default it is a twentieth of `steps`.
        chunk: The steps between logs and checkpoints.

    Raises:
        InputError: If a number is out of range, if the model's state has another size than the
            flow's, or if `filter` does not make an ensemble filter.

    Examples:
        >>> from functools import partial
        >>> import torchlda as lda
        >>> etkf = partial(lda.ETKF, members=10)
        >>> lda.EnsembleExperiment(lda.Lorenz63(), lda.Sensor(1.0), etkf, interval=0.25).chunks
        10
    """

    rmse_name = "state_rmse"
    scorer: StateScorer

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
        if burn_in is None:
            burn_in = steps // 20
        if not (interval > 0 and chunk > 0 and 0 <= burn_in < steps):
            raise InputError(
                "interval and chunk must be positive, "
                f"and steps ({steps}) exceed burn_in ({burn_in})."
            )
        if model is not None and model.width != flow.width:
            raise InputError(
                f"The model's state has {model.width} values, but the flow's has {flow.width}."
            )
        method = filter(flow if model is None else model, sensor)
        if not isinstance(method, EnsembleFilter):
            raise InputError(f"filter must make an ensemble filter, not {type(method).__name__}.")
        sensor.check(flow)

        self.flow = flow
        self.sensor = sensor
        self.filter = method
        self.chunks = math.ceil(steps / chunk)
        self.source = MeasurementSource(flow, sensor, interval, steps, chunk)
        self.scorer = StateScorer(flow, steps, burn_in, isinstance(method, ParticleFilter))
        names = [self.rmse_name, "spread", "coverage", "crps", "innovation", "log_likelihood"]
        if self.scorer.is_weighted:
            names.append("sample_size")
        self.score_names = names

    def start(self, streams: Streams) -> MeasuredState:
        """Draw the first true state and the first ensemble."""
        runs = torch.Size([len(streams.seeds)])
        truth = first_state(self.flow, 0.0, runs, streams["truth"])
        belief = self.filter.init(runs, generator=streams["filter"])
        return self.scorer.first_state(truth, belief)

    def pictures(self, state: MeasuredState, run: int) -> dict[str, Figure]:
        """Return a figure of a few values over time and, for a spectral flow, one of its field."""
        count = self.scorer.physical_values(state.truth).shape[-1]
        names = [f"value {index}" for index in _pictured_indices(count)]
        pictures = {"values": state.recent.plot(names, run)}

        flow = self.flow
        truth = state.truth[run]
        belief = state.belief.of(run)
        marks = self.sensor.places
        if isinstance(flow, Carrier):
            marks = flow.positions_of(truth) % flow.domain
            belief = Ensemble(flow.flow_of(belief.members), belief.log_weights)
            truth = flow.flow_of(truth)
            flow = flow.flow
        if isinstance(flow, SpectralFlow):
            fields = twins.TruthAndBelief(
                flow.basis, truth, flow.basis, belief.mean, belief.covariance
            )
            pictures["fields"] = twins.plot_fields(fields, marks, float(state.recent.time[-1]))
        return pictures


def _pictured_indices(count: int) -> list[int]:
    """Return which of `count` values are pictured: the first, the middle one and the last."""
    return sorted({0, count // 2, count - 1})


def _pictured(history: History) -> History:
    """Return `history` for only the values that pictures show."""
    indices = _pictured_indices(history.mean.shape[-1])
    return History(
        history.time,
        history.truth[..., indices],
        history.mean[..., indices],
        history.variance[..., indices],
    )
