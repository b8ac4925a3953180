"""The twin experiment: simulate a flow, filter its tracks, and score the estimate."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchlda.errors import InputError
from torchlda.experiments.base import Experiment, Report, Streams
from torchlda.filters.base import Diagnostics, Filter
from torchlda.filters.conditional import ConditionalGaussianFilter
from torchlda.filters.driver import advance
from torchlda.filters.gaussian import Gaussian, covariance_of
from torchlda.filters.schedule import Schedule
from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import Moments
from torchlda.metrics.skill import Skill, Sums
from torchlda.particles.simulator import Simulator, Truth
from torchlda.particles.tracers import Tracers
from torchlda.plots import twins
from torchlda.tensors.records import Record

RECENT = 400  # scored times kept for the picture of modes
OVER_TIME = ["nrmse", "xc", "normalised_error", "coverage", "crps", "signal", "dispersion"]
SO_FAR = ["rmse", "correlation", "nrmsse"]


@dataclass(frozen=True)
class Estimates(Record):
    """At T times: the true modes, the estimate of the resolved ones, and `Skill.of_belief`."""

    time: Tensor
    truth: Tensor
    mean: Tensor
    variance: Tensor
    information: Tensor


@dataclass(frozen=True)
class TwinState(Record):
    """The simulation, the filter's belief, the sums for the scores, and the latest estimates of a few modes."""

    truth: Truth
    belief: Gaussian | Moments
    sums: Sums
    recent: Estimates


class TwinExperiment(Experiment[TwinState]):
    """Simulate `flow` and `tracers`, and score `filter` against the truth.

    Args:
        flow: The true flow; or named flows to add, each of which also gets its own RMSE and correlation.
        filter: Makes the filter from the model and the tracers.
        model: The flow that the filter assumes, if not the true one. Its modes must be among the truth's.
        truncate: Give the filter only the model's modes up to this wavenumber.
        steps: The length of the run, in steps of `dt`.
        burn_in: The steps before scoring starts. By default, a twentieth.
        every: The steps between scored times.
        chunk: The steps between logs and checkpoints: a multiple of `every`.
    """

    curve_names = ("wavenumber", "spectrum_true", "spectrum_mean", "spectrum_total")

    def __init__(
        self,
        flow: dict[str, LinearFlow] | LinearFlow,
        tracers: Tracers,
        filter: Callable[[LinearFlow, Tracers], Filter] = ConditionalGaussianFilter,
        model: LinearFlow | None = None,
        truncate: int | None = None,
        steps: int = 10_000,
        dt: float = 0.002,
        burn_in: int | None = None,
        every: int = 50,
        chunk: int = 1000,
    ) -> None:
        super().__init__()
        self.steps, self.dt, self.every, self.chunk = steps, dt, every, chunk
        self.burn_in = steps // 20 if burn_in is None else burn_in
        if not (dt > 0 and every > 0 and chunk > 0 and chunk % every == 0):
            raise InputError(f"dt and every must be positive, and chunk ({chunk}) a multiple of every ({every}).")
        if not 0 <= self.burn_in <= steps - 2 * every:
            raise InputError(f"steps ({steps}) must exceed burn_in ({self.burn_in}) by twice every ({every}) or more.")
        self.parts, truth = _named_parts(flow)
        model = truth if model is None else model
        self.simulator, self.make_filter = Simulator(truth, tracers), filter
        self.filter = filter(model if truncate is None else model.truncated(truncate), tracers)
        if not isinstance(self.filter, Filter):
            raise InputError(f"filter must make a Filter, not a {type(self.filter).__name__}.")
        self._resolved = self.filter.flow.basis.within(truth.basis)
        self.chunks, self.score_names = -(-steps // chunk), [*self.skill.names, "log_likelihood"]
        # One window for the whole run: the shortest that takes `every` steps in no more updates than the longest.
        longest = self.filter.longest_window(dt * torch.arange(min(steps, 100_000) + 1, dtype=torch.float64))
        self.window = -(every // (-every // longest))

    @property
    def skill(self) -> Skill:
        """The scorer."""
        basis = self.simulator.flow.basis
        return Skill(basis, self._resolved.to(basis.size.device), self.parts)

    def signature(self) -> Hashable:
        return self.window

    def start(self, streams: Streams) -> TwinState:
        runs, skill = len(streams.seeds), self.skill
        truth, belief = self.simulator.init(streams["truth"], runs), self.filter.init(runs)
        first = self._estimates(skill, truth.time, truth.hidden[..., : skill.basis.modes], belief)
        nothing = {name: torch.zeros_like(total) for name, total in _sums(skill, first).items()}
        nothing |= dict.fromkeys(["log_likelihood", "values"], nothing["count"])
        return TwinState(truth, belief, nothing, self._shown(skill, first))

    @torch.inference_mode()
    def advance(self, state: TwinState, chunk: int, streams: Streams) -> tuple[TwinState, Report]:
        first, skill, kept = chunk * self.chunk, self.skill, []
        dt = state.truth.time.new_full((min(self.chunk, self.steps - first),), self.dt)
        truth, twin = self.simulator.run(state.truth, dt, streams["truth"])
        schedule = Schedule(
            self.filter, self.filter.select(twin.observations, streams["filter"]), self.every, self.window, first
        )
        edges = twin.observations.edges

        def visit(step: int, belief: Gaussian | Moments) -> None:
            kept.append(self._estimates(skill, edges[step], twin.coefficients[step], belief))

        belief, diagnostics = advance(schedule, state.belief, visit)
        estimates = Estimates.combine(torch.cat, kept)
        latest = _sums(skill, estimates)
        unscored = sum(0 < step <= self.burn_in - first for step in schedule.kept)
        scored = _sums(skill, estimates.map(lambda x: x[unscored:])) if 0 < unscored < len(kept) else latest
        added = {"log_likelihood": diagnostics.log_likelihood, "values": diagnostics.count}
        added |= scored if unscored < len(kept) else {}
        sums = {name: total + added.get(name, 0) for name, total in state.sums.items()}
        recent = Estimates.combine(
            lambda pair: torch.cat(pair)[-RECENT:], [state.recent, self._shown(skill, estimates)]
        )
        report = Report(first + len(dt), _scalars(skill, latest, sums if unscored < len(kept) else None, diagnostics))
        return TwinState(truth, belief, sums, recent), report

    def scores(self, state: TwinState) -> dict[str, Tensor]:
        return self.skill.scores(state.sums) | {"log_likelihood": state.sums["log_likelihood"] / state.sums["values"]}

    def curves(self, state: TwinState) -> dict[str, Tensor]:
        return self.skill.spectra(state.sums)

    def pictures(self, state: TwinState, run: int) -> dict[str, Figure]:
        skill, model, belief = self.skill, self.filter.flow.basis, state.belief.map(lambda x: x[run])
        truth, recent = state.truth.hidden[run, : skill.basis.modes], state.recent
        fields = twins.Fields(skill.basis, truth, model, belief.mean[: model.modes], covariance_of(belief, model.modes))
        series = (x[:, run] for x in (recent.truth, recent.mean, recent.variance))
        pictures = {
            "fields": twins.plot_fields(fields, state.truth.position[run], float(state.truth.time)),
            "modes": twins.plot_modes(model.wavenumbers[self._chosen()], recent.time, *series),
        }
        if state.sums["count"][run] > 0:
            pictures["spectrum"] = twins.plot_spectra(*(curve[run] for curve in self.curves(state).values()))
        return pictures

    def _estimates(self, skill: Skill, time: Tensor, truth: Tensor, belief: Gaussian | Moments) -> Estimates:
        modes, prior = len(skill.resolved), self.filter.flow.process.equilibrium(time)
        mean, variance = belief.mean[..., :modes], belief.variance[..., :modes]
        information = skill.of_belief(truth, mean, covariance_of(belief, modes), prior.mean, prior.variance)
        return Estimates(time, truth, mean, variance, information).map(lambda x: x[None])

    def _chosen(self) -> Tensor:
        """The resolved modes to show: the largest, the smallest and one between."""
        order = self.filter.flow.basis.wavenumbers.square().sum(-1).argsort(stable=True)
        return order[sorted({0, len(order) // 4, len(order) - 1})]

    def _shown(self, skill: Skill, kept: Estimates) -> Estimates:
        chosen = self._chosen()
        truth, mean, variance = (
            kept.truth[..., skill.resolved[chosen]],
            kept.mean[..., chosen],
            kept.variance[..., chosen],
        )
        return Estimates(kept.time, truth, mean, variance, kept.information)


def _named_parts(flow: dict[str, LinearFlow] | LinearFlow) -> tuple[dict[str, slice], LinearFlow]:
    """Where each part's modes are in the sum, and the sum."""
    if isinstance(flow, LinearFlow):
        return {}, flow
    if not flow:
        raise InputError("flow is empty.")
    first, *rest = flow.values()
    ends = torch.tensor([0, *(part.basis.modes for part in flow.values())]).cumsum(0).tolist()
    return {name: slice(*ends[i : i + 2]) for i, name in enumerate(flow)}, sum(rest, first)


def _sums(skill: Skill, estimates: Estimates) -> Sums:
    return skill.sums(estimates.truth, estimates.mean, estimates.variance, estimates.information)


def _scalars(skill: Skill, latest: Sums, so_far: Sums | None, diagnostics: Diagnostics) -> dict[str, Tensor]:
    scores = skill.scores(latest)
    scalars = {f"skill/{name}": scores[name] for name in OVER_TIME}
    if so_far is not None:
        scores = skill.scores(so_far)
        scalars |= {f"so_far/{name}": scores[name] for name in SO_FAR}
    scalars["filter/log_likelihood"] = diagnostics.log_likelihood / diagnostics.count
    return scalars | {"filter/innovation": diagnostics.misfit / diagnostics.count}
