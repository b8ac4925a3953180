"""The twin experiment: simulate a flow, filter its tracks, and score the estimate."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import cast

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import pad

from torchlda.core.errors import InputError
from torchlda.core.layout import diagonal, to_complex, to_real, twice
from torchlda.core.records import Record
from torchlda.experiments.base import Experiment, Report, Streams
from torchlda.filters.base import Diagnostics, Filter
from torchlda.filters.driver import advance
from torchlda.filters.ensemble.posterior import Ensemble, moments
from torchlda.filters.ensemble.smoother import EnsembleSmoother
from torchlda.filters.gaussian.conditional import ConditionalGaussianFilter
from torchlda.filters.gaussian.state import Gaussian, covariance_of
from torchlda.filters.schedule import Schedule
from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import Moments
from torchlda.flows.spectral import SpectralFlow
from torchlda.metrics import gaussian
from torchlda.metrics.skill import Skill, Sums
from torchlda.particles.simulator import Simulator, Truth
from torchlda.particles.tracers import Tracers
from torchlda.plots import twins

PROBES = 3  # a side, of the grid on which the velocity's intervals are checked
RECENT = 400  # scored times kept for the picture of modes
OVER_TIME = ["nrmse", "xc", "normalised_error", "coverage", "crps", "signal", "dispersion"]
SO_FAR = ["rmse", "correlation", "nrmsse"]
Belief = Gaussian | Moments | Ensemble


@dataclass(frozen=True)
class Estimates(Record):
    """At T times: the true modes, the estimate of the resolved ones, `Skill.of_belief`, and the share of
    velocities that their 90 % intervals `covered`.
    """

    time: Tensor
    truth: Tensor
    mean: Tensor
    variance: Tensor
    information: Tensor
    covered: Tensor


@dataclass(frozen=True)
class TwinState(Record):
    """The simulation, the filter's belief, the sums for the scores, and the latest estimates of a few modes."""

    truth: Truth
    belief: Belief
    sums: Sums
    recent: Estimates


class TwinExperiment(Experiment[TwinState]):
    """Simulate `flow` and `tracers`, and score `filter` against the truth.

    Args:
        flow: The true flow; or named linear flows to add, each of which also gets its own RMSE and correlation.
        filter: Makes the filter from the model and the tracers.
        model: The flow that the filter assumes, if not the true one. It may have fewer or more wavenumbers.
        truncate: Give the filter only the model's modes up to this wavenumber.
        steps: The length of the run, in steps of `dt`.
        burn_in: The steps before scoring starts. By default, a twentieth.
        every: The steps between scored times.
        chunk: The steps between logs and checkpoints: a multiple of `every`.
    """

    curve_names = ("wavenumber", "spectrum_true", "spectrum_mean", "spectrum_total")

    def __init__(
        self,
        flow: dict[str, LinearFlow] | SpectralFlow,
        tracers: Tracers,
        filter: Callable[[LinearFlow, Tracers], Filter] = ConditionalGaussianFilter,
        model: dict[str, LinearFlow] | SpectralFlow | None = None,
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
        assumed = truth if model is None else _named_parts(model)[1]
        if truncate is not None:
            if not isinstance(assumed, LinearFlow):
                raise InputError("Only a LinearFlow can be truncated: give a smaller flow as the model.")
            assumed = assumed.truncated(truncate)
        truth.check_steps(torch.tensor(dt))
        self.simulator, self.make_filter = Simulator(truth, tracers), filter
        self.filter = filter(cast(LinearFlow, assumed), tracers)
        if not isinstance(self.filter, Filter) or isinstance(self.filter, EnsembleSmoother):
            raise InputError(f"filter must make a filter, not {type(self.filter).__name__}.")
        self.basis = truth.basis.joined(assumed.basis)  # every mode that is scored
        self._resolved = assumed.basis.within(self.basis)
        self.chunks, self.score_names = -(-steps // chunk), [*self.skill.names, "velocity_coverage", "log_likelihood"]
        # One window for the whole run: the shortest that takes `every` steps in no more updates than the longest.
        edges = dt * torch.arange(min(steps, 100_000) + 1, dtype=torch.float64)
        self.window, self._terms = -(every // (-every // self.filter.longest_window(edges))), self.filter.terms(edges)

    @property
    def model(self) -> SpectralFlow:
        """The flow that the filter assumes."""
        return cast(SpectralFlow, self.filter.flow)

    @property
    def skill(self) -> Skill:
        """The scorer."""
        return Skill(self.basis, self._resolved.to(self.basis.size.device), self.parts)

    def widened(self, values: Tensor) -> Tensor:
        """Values of the true flow's modes, with zeros for those that only the model has."""
        return pad(values, (0, self.basis.modes - values.shape[-1]))

    def signature(self) -> Hashable:
        return self.window, self._terms

    def start(self, streams: Streams) -> TwinState:
        runs, skill = len(streams.seeds), self.skill
        truth, belief = self.simulator.init(streams["truth"], runs), self.filter.init(runs, 0.0, streams["filter"])
        first = self._estimates(skill, truth.time, truth.flow, belief)
        nothing = {name: torch.zeros_like(total) for name, total in _sums(skill, first).items()}
        nothing |= dict.fromkeys(["log_likelihood", "values"], nothing["count"])
        return TwinState(truth, belief, nothing, self._shown(skill, first))

    @torch.inference_mode()
    def advance(self, state: TwinState, chunk: int, streams: Streams) -> tuple[TwinState, Report]:
        first, skill, kept = chunk * self.chunk, self.skill, []
        dt = state.truth.time.new_full((min(self.chunk, self.steps - first),), self.dt)
        truth, twin = self.simulator.run(state.truth, dt, streams["truth"])
        seen = self.filter.select(twin.observations, streams["filter"])
        schedule = Schedule(self.filter, seen, self.every, self.window, first, streams["filter"])
        edges = twin.observations.edges

        def visit(step: int, belief: Belief) -> None:
            if step in schedule.kept:
                kept.append(self._estimates(skill, edges[step], twin.states[step], belief))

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
        sums = state.sums
        own = {
            "velocity_coverage": sums["covered"] / sums["count"],
            "log_likelihood": sums["log_likelihood"] / sums["values"],
        }
        return self.skill.scores(sums) | own

    def curves(self, state: TwinState) -> dict[str, Tensor]:
        return self.skill.spectra(state.sums)

    def pictures(self, state: TwinState, run: int) -> dict[str, Figure]:
        model, belief, recent = self.model.basis, state.belief, state.recent
        belief = belief.of(run) if isinstance(belief, Ensemble) else belief.map(lambda x: x[run])
        covariance = belief.covariance if isinstance(belief, Ensemble) else covariance_of(belief, model.modes)
        fields = twins.Fields(
            self.basis, self.widened(state.truth.flow[run]), model, belief.mean[: model.modes], covariance
        )
        names = [f"mode {tuple(k)}" for k in model.wavenumbers[self._chosen()].tolist()]
        variance = recent.variance.where(model.real[self._chosen()], recent.variance / 2)
        series = (x[:, run] for x in (recent.truth.real, recent.mean.real, variance))
        pictures = {
            "fields": twins.plot_fields(fields, state.truth.position[run], float(state.truth.time)),
            "modes": twins.plot_series(names, recent.time, *series),
        }
        if state.sums["count"][run] > 0:
            pictures["spectrum"] = twins.plot_spectra(*(curve[run] for curve in self.curves(state).values()))
        return pictures

    def _estimates(self, skill: Skill, time: Tensor, truth: Tensor, belief: Belief) -> Estimates:
        modes, prior = len(skill.resolved), self.model.prior(time)
        visible = self.model.basis.visible
        truth = to_complex(to_real(self.widened(truth)) * self.basis.visible)
        mean = to_complex(to_real(belief.mean[..., :modes]) * visible)
        points = self.basis.grid(PROBES).points
        rows = self.model.basis.matrix(points).flatten(0, 1)
        if isinstance(belief, Ensemble):  # its covariance may be singular
            covariance = moments(to_real(belief.members), belief.weights)[1][..., None]
            spread = moments(to_real(belief.members) @ rows.mT, belief.weights)[1]
        else:
            covariance = covariance_of(belief, modes)
            spread = ((rows * covariance.mT if covariance.shape[-1] == 1 else rows @ covariance) * rows).sum(-1)
        covered = gaussian.coverage(to_real(mean) @ rows.mT - self.basis.velocity(truth, points).flatten(-2), spread)
        variance = (covariance[..., 0] if covariance.shape[-1] == 1 else diagonal(covariance)) * visible
        information = skill.of_belief(truth, mean, covariance, prior.mean, twice(prior.variance / 2) * visible)
        each = variance.unflatten(-1, (-1, 2)).sum(-1)
        return Estimates(time, truth, mean, each, information, covered).map(lambda x: x[None])

    def _chosen(self) -> Tensor:
        """The resolved modes to show: the largest, the smallest and one between."""
        order = self.model.basis.wavenumbers.square().sum(-1).argsort(stable=True)
        return order[sorted({0, len(order) // 4, len(order) - 1})]

    def _shown(self, skill: Skill, kept: Estimates) -> Estimates:
        chosen = self._chosen()
        truth, mean, variance = (
            kept.truth[..., skill.resolved[chosen]],
            kept.mean[..., chosen],
            kept.variance[..., chosen],
        )
        return Estimates(kept.time, truth, mean, variance, kept.information, kept.covered)


def _named_parts(flow: dict[str, LinearFlow] | SpectralFlow) -> tuple[Mapping[str, slice], SpectralFlow]:
    """Where each part's modes are in the sum, and the sum."""
    if isinstance(flow, SpectralFlow):
        return flow.parts, flow
    if not flow:
        raise InputError("The flow has no parts.")
    first, *rest = flow.values()
    ends = torch.tensor([0, *(part.basis.modes for part in flow.values())]).cumsum(0).tolist()
    return {name: slice(*ends[i : i + 2]) for i, name in enumerate(flow)}, sum(rest, first)


def _sums(skill: Skill, estimates: Estimates) -> Sums:
    sums = skill.sums(estimates.truth, estimates.mean, estimates.variance, estimates.information)
    return sums | {"covered": estimates.covered.double().sum(0)}


def _scalars(skill: Skill, latest: Sums, so_far: Sums | None, diagnostics: Diagnostics) -> dict[str, Tensor]:
    scores = skill.scores(latest)
    scalars = {f"skill/{name}": scores[name] for name in OVER_TIME}
    if so_far is not None:
        scores = skill.scores(so_far)
        scalars |= {f"so_far/{name}": scores[name] for name in SO_FAR}
    scalars["filter/log_likelihood"] = diagnostics.log_likelihood / diagnostics.count
    return scalars | {"filter/innovation": diagnostics.misfit / diagnostics.count}
