"""Estimating a flow's parameters from tracks, then filtering with them."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Literal

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchlda.errors import InputError
from torchlda.experiments.base import Experiment, Report, Streams
from torchlda.experiments.twin import TwinExperiment, TwinState
from torchlda.flows.linear import LinearFlow
from torchlda.inference.series import SHORTEST_SERIES, Parameters
from torchlda.inference.tracks import maximise_likelihood, parameters_of, resample_parameters
from torchlda.metrics.spectra import relative_error
from torchlda.particles.simulator import simulate
from torchlda.plots.twins import plot_parameters
from torchlda.tensors.records import Record

ERRORS = ["damping_error", "noise_error", "energy_error"]


@dataclass(frozen=True)
class EstimationState(Record):
    """The estimate, its `ERRORS` after each iteration, `[runs, iterations, 3]`, and the twin that tests it."""

    parameters: Parameters
    errors: Tensor
    twin: TwinState


class EstimationExperiment(Experiment[EstimationState]):
    """Estimate the parameters of `twin`'s model from one record, and run `twin` with them on another.

    Args:
        method: `"sampling"` is Algorithm 1 of Chen and Fu (2023); `"likelihood"` is maximum likelihood.
        iterations: How many iterations of it to take.
        steps: The length of the record to estimate from. It is held in memory.
        every: The steps in one update of the filter while estimating.
        damping: The first guess for every mode; `noise` likewise. Frequency and forcing start at zero.
    """

    def __init__(
        self,
        twin: TwinExperiment,
        method: Literal["sampling", "likelihood"] = "sampling",
        iterations: int = 5,
        steps: int = 50_000,
        every: int = 25,
        damping: float = 1.0,
        noise: float = 1.0,
    ) -> None:
        super().__init__()
        if not (iterations > 0 and damping > 0 and noise > 0 and steps >= SHORTEST_SERIES * every > 0):
            raise InputError(
                f"iterations, damping and noise must be positive, and steps {SHORTEST_SERIES} times every."
            )
        self.twin, self.model, self.method, self.iterations = twin, twin.filter.flow, method, iterations
        self.steps, self.every, self.guess = steps, every, (damping, noise, 0.0)
        self.chunks, self.score_names = iterations + twin.chunks, [*ERRORS, *twin.score_names]
        self.curve_names = ["iteration", *ERRORS, *twin.curve_names]

    def signature(self) -> Hashable:
        return self.twin.signature()

    def start(self, streams: Streams) -> EstimationState:
        simulator, like = self.twin.simulator, self.model.basis.size
        record = simulate(
            simulator.flow, simulator.tracers, steps=self.steps, dt=self.twin.dt, generator=streams["record"]
        )
        self._observations = record.observations
        damping, noise, zero = (like.new_full((len(streams.seeds), self.model.basis.modes), x) for x in self.guess)
        guess = Parameters(damping, noise, zero, 1j * zero)
        return EstimationState(guess, self._errors(guess)[:, None], self.twin.start(streams))

    def advance(self, state: EstimationState, chunk: int, streams: Streams) -> tuple[EstimationState, Report]:
        basis, tracers = self.model.basis, self.twin.simulator.tracers
        if chunk >= self.iterations:
            self.twin.filter = self.twin.make_filter(LinearFlow(basis, state.parameters.process()), tracers)
            twin = replace(state.twin, belief=self.twin.filter.init()) if chunk == self.iterations else state.twin
            twin, report = self.twin.advance(twin, chunk - self.iterations, streams)
            return replace(state, twin=twin), report
        problem = basis, state.parameters, tracers, self._observations
        if self.method == "sampling":
            parameters = resample_parameters(*problem, every=self.every, generator=streams["sampler"])
        else:
            parameters = maximise_likelihood(*problem, every=self.every)
        errors = self._errors(parameters)
        report = Report(chunk + 1, {f"estimation/{name}": errors[:, i] for i, name in enumerate(ERRORS)})
        return EstimationState(parameters, torch.cat([state.errors, errors[:, None]], 1), state.twin), report

    def scores(self, state: EstimationState) -> dict[str, Tensor]:
        return dict(zip(ERRORS, state.errors[:, -1].unbind(-1), strict=True)) | self.twin.scores(state.twin)

    def curves(self, state: EstimationState) -> dict[str, Tensor]:
        errors = dict(zip(ERRORS, state.errors.unbind(-1), strict=True))
        iteration = torch.arange(self.iterations + 1.0).expand(len(state.errors), -1)
        return {"iteration": iteration} | errors | self.twin.curves(state.twin)

    def pictures(self, state: EstimationState, run: int) -> dict[str, Figure]:
        true = parameters_of(self.model).map(lambda x: x.expand_as(state.parameters.noise)[run])
        found = state.parameters.map(lambda x: x[run])
        pairs = {
            name: (getattr(true, name), getattr(found, name)) for name in ("damping", "noise", "frequency", "energy")
        }
        pictures = {"parameters": plot_parameters(self.model.basis.wavevectors.norm(dim=-1), pairs)}
        return pictures | (self.twin.pictures(state.twin, run) if state.twin.truth.time > 0 else {})

    def _errors(self, found: Parameters) -> Tensor:
        true = parameters_of(self.model)
        return torch.stack(
            [relative_error(getattr(found, x), getattr(true, x)) for x in ("damping", "noise", "energy")], -1
        )
