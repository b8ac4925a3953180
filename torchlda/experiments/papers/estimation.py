"""Estimating a flow's parameters from tracks, then filtering with them."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Literal

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import squared
from torchlda.core.records import Record
from torchlda.experiments.base import Experiment, Report, Streams
from torchlda.experiments.twin import TwinExperiment, TwinState
from torchlda.flows.linear import LinearFlow
from torchlda.inference.series import SHORTEST_SERIES, Parameters
from torchlda.inference.tracks import maximise_likelihood, parameters_of, resample_parameters
from torchlda.metrics.spectra import relative_error
from torchlda.particles.simulator import simulate
from torchlda.plots.twins import plot_lattice, plot_parameters

COMPARED = ["damping", "noise", "energy"]


@dataclass(frozen=True)
class EstimationState(Record):
    """The estimate, its relative errors after each iteration, `[runs, iterations]`, and the twin that tests it."""

    parameters: Parameters
    errors: dict[str, Tensor]
    twin: TwinState


class EstimationExperiment(Experiment[EstimationState]):
    """Estimate the parameters of `twin`'s model from one record, and run `twin` with them on another.

    If the truth is not linear, or lacks some of the model's modes, only the energies are compared with its own.

    Args:
        method: `"sampling"` is Algorithm 1 of Chen and Fu (2023); `"likelihood"` is maximum likelihood.
        iterations: How many iterations of it to take. With 0, the twin runs with its own model, as a reference.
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
        if not (iterations >= 0 and damping > 0 and noise > 0 and steps >= SHORTEST_SERIES * every > 0):
            raise InputError(
                f"Need iterations ≥ 0, a positive damping and noise, and steps {SHORTEST_SERIES} times every or more."
            )
        if iterations and not isinstance(twin.model, LinearFlow):
            raise InputError("Only the parameters of a LinearFlow can be estimated: give the twin one as its model.")
        self.twin, self.basis, self.method, self.iterations = twin, twin.model.basis, method, iterations
        self.steps, self.every, self.guess = steps, every, (damping, noise, 0.0)
        linear, self._modes = isinstance(twin.simulator.flow, LinearFlow), twin.simulator.flow.width // 2
        self.wider = twin.basis.modes > self._modes
        self.compared = [] if not iterations else COMPARED if linear and not self.wider else ["energy"]
        self.errors = [f"{name}_error" for name in self.compared]
        self.chunks, self.curve_names = iterations + twin.chunks, ["iteration", *self.errors, *twin.curve_names]
        self.score_names = [*self.errors, *["energy_share"] * (self.wider and iterations > 0), *twin.score_names]

    def signature(self) -> Hashable:
        return self.twin.signature()

    def start(self, streams: Streams) -> EstimationState:
        flow, tracers, shape = (
            self.twin.simulator.flow,
            self.twin.simulator.tracers,
            (len(streams.seeds), self.basis.modes),
        )
        damping, noise, zero = (self.basis.size.new_full(shape, x) for x in self.guess)
        guess = Parameters(damping, noise, zero, 1j * zero)
        if self.iterations:
            record = simulate(flow, tracers, steps=self.steps, dt=self.twin.dt, generator=streams["record"])
            self._observations, resolved = record.observations, self.twin.skill.resolved
            true = {"energy": self.twin.widened(squared(record.states).mean(0) / 2)}
            if isinstance(flow, LinearFlow) and not self.wider:
                true = {name: getattr(parameters_of(flow), name) for name in [*COMPARED, "frequency"]}
            self._true = {name: values[..., resolved].expand(shape) for name, values in true.items()}
        return EstimationState(guess, self._errors(guess), self.twin.start(streams))

    def advance(self, state: EstimationState, chunk: int, streams: Streams) -> tuple[EstimationState, Report]:
        tracers, twin = self.twin.simulator.tracers, state.twin
        if chunk >= self.iterations:
            if self.iterations:
                self.twin.filter = self.twin.make_filter(LinearFlow(self.basis, state.parameters.process()), tracers)
            if chunk == self.iterations > 0:
                twin = replace(twin, belief=self.twin.filter.init(generator=streams["filter"]))
            twin, report = self.twin.advance(twin, chunk - self.iterations, streams)
            return replace(state, twin=twin), report
        problem = self.basis, state.parameters, tracers, self._observations
        if self.method == "sampling":
            parameters = resample_parameters(*problem, every=self.every, generator=streams["sampler"])
        else:
            parameters = maximise_likelihood(*problem, every=self.every)
        errors = self._errors(parameters)
        report = Report(chunk + 1, {f"estimation/{name}": error[:, 0] for name, error in errors.items()})
        errors = {name: torch.cat([state.errors[name], error], 1) for name, error in errors.items()}
        return EstimationState(parameters, errors, twin), report

    def scores(self, state: EstimationState) -> dict[str, Tensor]:
        scores = {name: error[:, -1] for name, error in state.errors.items()}
        if "energy_share" in self.score_names:
            eddies = state.parameters.energy * self.basis.gain * self.basis.wavenumbers.any(-1)
            scores["energy_share"] = (eddies * (self.twin.skill.resolved < self._modes)).sum(-1) / eddies.sum(-1)
        return scores | self.twin.scores(state.twin)

    def curves(self, state: EstimationState) -> dict[str, Tensor]:
        iteration = torch.arange(self.iterations + 1.0).expand(len(state.parameters.noise), -1)
        return {"iteration": iteration} | state.errors | self.twin.curves(state.twin)

    def pictures(self, state: EstimationState, run: int) -> dict[str, Figure]:
        pictures = self.twin.pictures(state.twin, run) if state.twin.truth.time > 0 else {}
        if self.iterations:
            pairs = {name: (true[run], getattr(state.parameters, name)[run]) for name, true in self._true.items()}
            if self.compared == COMPARED:
                pictures["parameters"] = plot_parameters(self.basis.wavevectors.norm(dim=-1), pairs)
            else:
                energies = dict(zip(["truth", "estimate"], pairs["energy"], strict=True))
                pictures["energy"] = plot_lattice(self.basis.wavenumbers, energies)
        return pictures

    def _errors(self, found: Parameters) -> dict[str, Tensor]:
        counted = ~self.basis.real  # the unseen half of a real mode has energy in the model alone
        pairs = {name: (getattr(found, name) * counted, self._true[name] * counted) for name in self.compared}
        return {f"{name}_error": relative_error(*pair)[:, None] for name, pair in pairs.items()}
