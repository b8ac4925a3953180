"""Twin experiments on the exact posterior of a first state, as in Apte, Jones and Stuart (2008)."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchlda.errors import InputError
from torchlda.experiments.base import Experiment, Report, State, Streams
from torchlda.experiments.results import require_known
from torchlda.filters.base import Filter
from torchlda.filters.driver import run as run_filter
from torchlda.filters.ensemble.kalman import KalmanEnsemble
from torchlda.flows.base import Flow
from torchlda.flows.running import first_state, trajectory
from torchlda.inference.sampling.initial import InitialPosterior, Trajectories
from torchlda.inference.sampling.mcmc import Adaptive, LogDensity, Sampler
from torchlda.inference.sampling.samples import FEWEST_DRAWS, Samples, run_chains
from torchlda.inference.sampling.tempering import check_tempering, tempered_smc
from torchlda.io.samples import save_samples
from torchlda.metrics.chains import r_hat
from torchlda.metrics.marginals import distance_from_gaussian, marginal_distance
from torchlda.particles.carrier import Carrier
from torchlda.particles.fixes import Fixes
from torchlda.particles.observing import observe
from torchlda.particles.sensors import Sensor
from torchlda.plots import posteriors as plots
from torchlda.tensors.layout import as_real
from torchlda.tensors.records import Record

SHOWN, FINER = 3000, 20  # members in a scatter plot; points of a drawn track between two fixes


@dataclass(frozen=True)
class Drawn(Record):
    """The tensors of `Samples`, for a checkpoint."""

    values: Tensor
    log_density: Tensor
    acceptance: Tensor
    evaluations: Tensor
    log_evidence: Tensor

    @staticmethod
    def of(samples: Samples) -> "Drawn":
        """Without evidence, that tensor is empty."""
        evidence = torch.empty(0) if samples.log_evidence is None else samples.log_evidence
        counted = torch.tensor(samples.evaluations)
        return Drawn(samples.values, samples.log_density, samples.acceptance, counted, evidence)

    def samples(self, names: Sequence[str], run: int | slice = slice(None)) -> Samples:
        """Those of one `run`, or of all."""
        values, densities, acceptance = self.values[:, :, run], self.log_density[:, :, run], self.acceptance[:, run]
        evidence = self.log_evidence[:, run] if self.log_evidence.numel() else None
        return Samples(values, densities, acceptance, names, int(self.evaluations), evidence)


NOTHING = Drawn(*[torch.empty(0)] * 5)


@dataclass(frozen=True)
class Tempering:
    """Those arguments of `tempered_smc` that a config sets."""

    particles: int = 2000
    runs: int = 4
    moves: int = 10
    share: float = 0.5


class _Twin(Experiment[State]):
    """Measures a true run, and in its first chunk samples the posterior by tempering."""

    chunks = 2

    def __init__(
        self,
        flow: Flow,
        sensor: Sensor,
        interval: float,
        steps: int,
        truth: Tensor | None,
        exact: Tempering,
    ) -> None:
        super().__init__()
        if not (interval > 0 and steps >= 1):
            raise InputError("interval and steps must be positive.")
        sensor.check(flow)
        self.flow, self.sensor, self.exact, self.times = flow, sensor, exact, interval * np.arange(steps + 1)
        paths = Trajectories(flow, self.times[1:])
        check_tempering(paths.gaussian_prior().width, **vars(exact))
        if truth is not None and truth.shape != (len(paths.names),):
            raise InputError(f"truth must list the first values of {', '.join(paths.names)}.")
        self.register_buffer("truth", None if truth is None else as_real(paths.state(truth.to(flow.domain))))

    def _measure(self, streams: Streams) -> None:
        first = first_state(self.flow, 0.0, torch.Size([len(streams.seeds)]), streams["truth"])
        if isinstance(self.truth, Tensor):
            first = self.truth.expand(len(first), -1).contiguous().view(first.dtype)
        self.states = trajectory(self.flow, first, self.times, streams["truth"])
        self.seen = observe(self.flow, self.sensor, self.states, self.times, streams["errors"])
        self.posterior = InitialPosterior(self.flow, self.sensor, self.seen)
        self.names = self.posterior.names

    def _tempered(self, streams: Streams) -> Samples:
        return tempered_smc(self.posterior, generator=streams["exact"], **vars(self.exact))


@dataclass(frozen=True)
class Comparison(Record):
    """The posterior's draws, and at the last time those and the filter's members, `[N, runs, n]`.

    `early` has some members before and after each of the first two analyses.
    """

    drawn: Drawn
    exact: Tensor
    members: Tensor
    early: Tensor


class PosteriorExperiment(_Twin[Comparison]):
    """Compare an ensemble Kalman filter with the exact posterior at the last time. The flow's first state is the prior.

    Args:
        filter: Makes the filter from the flow and the sensor.
        interval: The time between measurements, of which there are `steps`.
        truth: The first state's random values. By default the prior draws them.
        exact: The `particles`, `runs`, `moves` and `share` of `tempered_smc`.
        pairs: The names of the values to scatter against each other. By default, the last two.

    >>> from functools import partial
    >>> import torchlda as lda
    >>> PosteriorExperiment(lda.Lorenz63(), lda.Sensor(1.0), partial(lda.EnKF, members=1000), 0.1, steps=5).chunks
    2
    """

    def __init__(
        self,
        flow: Flow,
        sensor: Sensor,
        filter: Callable[[Flow, Sensor], Filter],
        interval: float,
        steps: int,
        truth: Tensor | None = None,
        exact: Tempering = Tempering(),
        pairs: list[tuple[str, str]] | None = None,
    ) -> None:
        super().__init__(flow, sensor, interval, steps, truth, exact)
        if not isinstance(method := filter(flow, sensor), KalmanEnsemble):
            raise InputError(f"filter must make an EnKF, ETKF, LETKF or EnKBF, not a {type(method).__name__}.")
        self.filter, self.pairs = method, pairs or [(flow.names[-2 % flow.width], flow.names[-1])]
        require_known("pairs", "value", [name for pair in self.pairs for name in pair], set(flow.names))
        self.gaps = [f"mean_gap_{name}" for name in flow.names[: plots.MOST_PANELS]]
        self.score_names = [
            "distance",
            "mean_gap",
            "spread_ratio",
            "non_gaussian",
            "r_hat",
            "effective_size",
            *self.gaps,
        ]

    def start(self, streams: Streams) -> Comparison:
        self._measure(streams)
        return Comparison(NOTHING, *[torch.empty(0)] * 3)

    @torch.no_grad()
    def advance(self, state: Comparison, chunk: int, streams: Streams) -> tuple[Comparison, Report]:
        if chunk == 0:
            samples = self._tempered(streams)
            final = self.posterior.trajectories(samples.pooled)[-1]
            return replace(state, drawn=Drawn.of(samples), exact=final), Report(1, _mixing(samples))
        method, source, early = self.filter, streams["filter"], []
        belief = method.init(len(streams.seeds), generator=source)
        for fix in self.seen[:2]:
            forecast = method(belief, fix.masked(torch.zeros_like(fix.mask)), source)[0]
            belief = method(belief, fix, source)[0]
            early.append(torch.stack([forecast.members[:SHOWN], belief.members[:SHOWN]]))
        members = belief.members
        if len(rest := self.seen[2:]):
            kept = run_filter(method, rest, every=len(rest), keep="members", state=belief, generator=source).members
            members = members if kept is None else kept[-1]
        both = as_real(self.flow.aligned(torch.cat([state.exact, members])))
        exact, members = both.split([len(state.exact), len(members)])
        state = Comparison(state.drawn, exact, members, as_real(torch.stack(early)))
        return state, Report(2, {f"skill/{name}": x for name, x in self.scores(state).items()})

    def scores(self, state: Comparison) -> dict[str, Tensor]:
        samples, varied = state.drawn.samples(self.names), (state.exact != state.exact[0]).any(0).all(0)
        exact, members = state.exact[..., varied], state.members[..., varied]
        spread, last = exact.std(0), r_hat(exact.unflatten(0, samples.values.shape[:2]))
        gaps = ((state.members.mean(0) - state.exact.mean(0)).abs() / state.exact.std(0)).where(varied, 0)
        return {
            "distance": marginal_distance(exact, members).amax(-1),
            "mean_gap": gaps.amax(-1),
            "spread_ratio": (members.std(0) / spread).log().mean(-1).exp(),
            "non_gaussian": distance_from_gaussian(exact).amax(-1),
            "r_hat": torch.cat([samples.r_hat, last], -1).amax(-1),
            "effective_size": samples.effective_size.amin(-1),
        } | dict(zip(self.gaps, gaps.T, strict=False))

    def pictures(self, state: Comparison, run: int) -> dict[str, Figure]:
        if not state.members.numel():
            return {}
        flow, label, truth = self.flow, type(self.filter).__name__, as_real(self.states[-1, run])
        exact, members, when = state.exact[:, run], state.members[:, run], f"t = {self.times[-1]:g}"
        groups = {"exact, each run": exact.unflatten(0, state.drawn.values.shape[:2]), label: members[None]}
        clouds = {"exact": exact[:: max(len(exact) // SHOWN, 1)], label: members[:SHOWN]}
        pictures = {
            "marginals": plots.plot_marginals(flow.names, groups, truth, when),
            "pairs": plots.plot_pairs(flow.names, self.pairs, clouds, truth, when),
        }
        if isinstance(flow, Carrier) and isinstance(self.sensor, Fixes):
            fixes = self.seen.values[:, run].unflatten(-1, (flow.count, -1))[..., :2]
            fine = np.linspace(0, self.times[-1], FINER * len(self.seen) + 1)
            track = flow.positions_of(trajectory(flow, self.states[0], fine, torch.Generator())[:, run])
            pictures["flow"] = plots.plot_track(flow.flow, flow.flow_of(self.states[0]), run, track, fixes)
            pictures["analyses"] = plots.plot_analyses(
                flow.positions_of(state.early[..., run, :])[..., 0, :], fixes[:, 0]
            )
        return pictures

    def save(self, state: Comparison, run: int, stem: Path) -> None:
        save_samples(state.drawn.samples(self.names, run), stem.with_suffix(".nc"))


@dataclass(frozen=True)
class Trial(Record):
    """The draws of tempering and of the sampler, and the `seconds` that the sampler took for each run."""

    exact: Drawn
    drawn: Drawn
    seconds: Tensor


class SamplerExperiment(_Twin[Trial]):
    """Measure how well a Markov chain sampler mixes. Its chains start from draws of the exact posterior.

    Args:
        sampler: Makes `Langevin`, `MALA` or `RandomWalk` from the log density.
        adaptive: Whether it adapts during the warm-up.
        chains: How many; `draws`, `warmup` and `thin` are as for `run_chains`.
        flow: As for `PosteriorExperiment`; the other arguments likewise.

    >>> import torchlda as lda
    >>> SamplerExperiment(lda.Lorenz63(), lda.Sensor(1.0), lda.MALA, 0.1, steps=5, adaptive=True).timed_names
    ('effective_per_second',)
    """

    timed_names = ("effective_per_second",)
    score_names = "effective_per_sample", "effective_per_evaluation", "acceptance", "r_hat", "distance", *timed_names

    def __init__(
        self,
        flow: Flow,
        sensor: Sensor,
        sampler: Callable[[LogDensity], Sampler],
        interval: float,
        steps: int,
        truth: Tensor | None = None,
        exact: Tempering = Tempering(),
        adaptive: bool = False,
        chains: int = 32,
        draws: int = 1000,
        warmup: int = 1000,
        thin: int = 1,
    ) -> None:
        super().__init__(flow, sensor, interval, steps, truth, exact)
        if not (chains >= 1 and draws >= FEWEST_DRAWS and warmup >= adaptive and thin >= 1):
            raise InputError(f"Need a chain, {FEWEST_DRAWS} draws, a thin of 1 or more, and a warmup to adapt in.")
        self.make_sampler = (lambda density: Adaptive(sampler(density))) if adaptive else sampler
        self.make_sampler(torch.sum)
        self.chains, self.draws, self.warmup, self.thin = chains, draws, warmup, thin

    def start(self, streams: Streams) -> Trial:
        self._measure(streams)
        return Trial(NOTHING, NOTHING, torch.empty(0))

    def advance(self, state: Trial, chunk: int, streams: Streams) -> tuple[Trial, Report]:
        if chunk == 0:
            return replace(state, exact=Drawn.of(samples := self._tempered(streams))), Report(1, _mixing(samples))
        exact, sampler = state.exact.values.flatten(0, 1), self.make_sampler(self.posterior)
        start, began = exact[np.linspace(0, len(exact) - 1, self.chains).astype(int)], time.perf_counter()
        source = streams["sampler"]
        samples = run_chains(sampler, start, generator=source, draws=self.draws, warmup=self.warmup, thin=self.thin)
        seconds = torch.tensor((time.perf_counter() - began) / len(streams.seeds))
        return Trial(state.exact, Drawn.of(samples), seconds), Report(2, _mixing(samples))

    def scores(self, state: Trial) -> dict[str, Tensor]:
        samples = state.drawn.samples(self.names)
        size = samples.effective_size.amin(-1)
        return {
            "effective_per_sample": size / (self.chains * self.draws * self.thin),
            "effective_per_evaluation": size / samples.evaluations,
            "acceptance": samples.acceptance.mean(0),
            "r_hat": samples.r_hat.amax(-1),
            "distance": marginal_distance(samples.pooled, state.exact.values.flatten(0, 1)).amax(-1),
            "effective_per_second": size / state.seconds,
        }

    def pictures(self, state: Trial, run: int) -> dict[str, Figure]:
        if not state.drawn.values.numel():
            return {}
        groups = {
            "single chains": state.drawn.values[:6, :, run],
            "exact": state.exact.values[:, :, run].flatten(0, 1)[None],
        }
        truth = as_real(self.states[0, run])[self.posterior.trajectories.index]
        return {"marginals": plots.plot_marginals(self.names, groups, truth, "t = 0")}

    def save(self, state: Trial, run: int, stem: Path) -> None:
        save_samples(state.drawn.samples(self.names, run), stem.with_suffix(".nc"))


def _mixing(samples: Samples) -> dict[str, Tensor]:
    found = samples.r_hat.amax(-1), samples.effective_size.amin(-1), samples.acceptance.mean(0)
    return dict(zip(("sampler/r_hat", "sampler/effective_size", "sampler/acceptance"), found, strict=True))
