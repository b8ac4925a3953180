"""The experiments of Maclean et al. (2017): tracers in the meandering jet, and their coherent patterns."""

import math
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Literal, cast

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchlda.errors import InputError
from torchlda.experiments.base import Experiment, Report, State, Streams
from torchlda.filters.driver import run as run_filter
from torchlda.filters.ensemble.particle import ParticleFilter
from torchlda.filters.ensemble.posterior import Ensemble
from torchlda.filters.ensemble.resampling import MergingResampling
from torchlda.flows.jet import MeanderingJet
from torchlda.inference.sampling.approximate import Discrepancy, smc_abc
from torchlda.inference.sampling.initial import Trajectories
from torchlda.inference.sampling.priors import Prior
from torchlda.metrics.patterns import coherent_pattern, hellinger
from torchlda.particles.carried import Carried
from torchlda.particles.fixes import Fixes
from torchlda.particles.measurements import Measurements
from torchlda.particles.tracers import Tracers
from torchlda.plots import patterns as plots
from torchlda.tensors import draws
from torchlda.tensors.draws import Generators
from torchlda.tensors.records import Record

TRUE_DT, MODEL_DT, INTERVAL = 0.01, 0.1, 0.1
CHANNEL, GYRES, RING = (math.tau, math.pi), ((math.pi / 2, 1.0), (1.5 * math.pi, math.pi - 1)), 0.1
AT_ONCE, NEAREST = 250, 0.05  # simulations in one call; the share of them that counts as nearest
Deployment = Literal["rings", "uniform"]


class _Jet(Experiment[State]):
    """Deploys tracers, and follows them by Euler-Maruyama steps with noise along the channel."""

    chunks = 1

    def __init__(self, jet: MeanderingJet, deployment: Deployment, tracers: int, noise: float, duration: float) -> None:
        super().__init__()
        if not (tracers >= 2 and noise >= 0 and duration >= 2 * INTERVAL):
            raise InputError(f"Need 2 or more tracers, noise of 0 or more, and a duration from {2 * INTERVAL}.")
        self.jet, self.deployment, self.count, self.noise = jet, deployment, tracers, noise
        self.times = INTERVAL * np.arange(1, round(duration / INTERVAL) + 1)

    def _deploy(self, streams: Streams) -> Tensor:
        like, runs = self.jet.domain, torch.Size([len(streams.seeds)])
        if self.deployment == "uniform":
            return draws.uniform(streams["truth"], runs, [self.count, 2], like) * like.new_tensor(CHANNEL)
        angle = math.tau * torch.linspace(0, 2, self.count + 1).to(like)[:-1, None]
        centres = like.new_tensor(GYRES)[(2 * torch.arange(self.count) >= self.count).long()]
        return (centres + RING * torch.cat([angle.cos(), angle.sin()], -1)).expand(*runs, -1, -1)

    def _paths(
        self, jet: MeanderingJet, positions: Tensor, dt: float, noise: float, unknown: list[str]
    ) -> Trajectories:
        tracers = Tracers(positions.shape[-2], noise).to(positions)
        system = Carried(jet, tracers, dt=dt, positions=positions, scheme="euler", noise_along="x")
        return Trajectories(system, self.times, unknown)

    def _true_tracks(self, positions: Tensor, streams: Streams) -> Tensor:
        paths = self._paths(self.jet, positions, TRUE_DT, self.noise, ["epsilon"])
        return _tracks(paths, paths.base[None, :, paths.index], streams["truth"])[:, 0]


def _tracks(paths: Trajectories, values: Tensor, generator: Generators | None) -> Tensor:
    return cast(Carried, paths.flow).positions_of(paths(values, generator))


def _pattern(tracks: Tensor) -> Tensor:
    return coherent_pattern(tracks[..., 0], period=math.tau)


@dataclass(frozen=True)
class Estimate(Record):
    """The true and the estimated parameters, `[runs, d]`, and the estimate's variance."""

    truth: Tensor
    mean: Tensor
    variance: Tensor


class JetExperiment(_Jet[Estimate]):
    """Estimate the `unknown` parameters of `jet`, by ABC on the tracks' pattern or by a particle filter on their ends.

    The truth steps by 0.01, and the methods' model by 0.1. Both methods cost `simulations` runs of it.

    Args:
        deployment: In a ring around the centre of each gyre, or at random over the channel.
        noise: The tracers' `σ`.
        error: Of a fix.
        steps: As for `smc_abc`, which gets `simulations / steps` particles; `share` and `jump` likewise.

    >>> import torchlda as lda
    >>> JetExperiment(lda.MeanderingJet(), ["epsilon"], lda.UniformPrior(0.0, 1.0)).score_names
    ['error', 'prior_error', 'spread', 'error_epsilon', 'prior_error_epsilon']
    """

    def __init__(
        self,
        jet: MeanderingJet,
        unknown: list[str],
        prior: Prior,
        method: Literal["abc", "particle-filter"] = "abc",
        simulations: int = 2000,
        steps: int = 10,
        share: float = 0.7,
        jump: float | None = None,
        deployment: Deployment = "rings",
        tracers: int = 50,
        noise: float = 0.1,
        error: float = 0.01,
        duration: float = 30.0,
    ) -> None:
        super().__init__(jet, deployment, tracers, noise, duration)
        if prior.width != len(Trajectories(jet, [1], unknown).names):
            raise InputError(f"The prior has {prior.width} values, but the unknown are {', '.join(unknown)}.")
        if not (simulations >= 2 * steps >= 2 and 0 < share < 1 and (jump is None or jump > 0)):
            raise InputError("steps and jump must be positive, simulations twice the steps or more, and 0 < share < 1.")
        self.unknown, self.prior, self.method, self.fixes = unknown, prior, method, Fixes(error)
        self.simulations = simulations
        self.abc = partial(smc_abc, particles=simulations // steps, steps=steps, share=share, jump=jump)
        each = [f"{kind}_{name}" for name in unknown for kind in ("error", "prior_error")]
        self.score_names = ["error", "prior_error", "spread", *each]

    def start(self, streams: Streams) -> Estimate:
        return Estimate(*[torch.empty(0)] * 3)

    @torch.inference_mode()
    def advance(self, state: Estimate, chunk: int, streams: Streams) -> tuple[Estimate, Report]:
        tracks = self._true_tracks(positions := self._deploy(streams), streams)
        errors = draws.normal_around(streams["errors"], tracks.shape[1:2], [len(tracks)], 2 * self.count, tracks)
        tracks = tracks + self.fixes.error * errors.view(tracks.shape)
        paths = self._paths(self.jet, positions, MODEL_DT, self.noise, self.unknown)
        mean, variance = (self._by_pattern if self.method == "abc" else self._by_ends)(paths, tracks, streams["method"])
        state = Estimate(paths.base[:, paths.index], mean, variance)
        return state, Report(1, {f"skill/{name}": x for name, x in self.scores(state).items()})

    def scores(self, state: Estimate) -> dict[str, Tensor]:
        centre = self.prior.sample(torch.zeros_like(state.mean))
        errors = {"error": (state.mean - state.truth).abs(), "prior_error": (centre - state.truth).abs()}
        scores = {kind: x.norm(dim=-1) for kind, x in errors.items()} | {"spread": state.variance.sum(-1).sqrt()}
        return scores | {f"{kind}_{name}": x[:, i] for i, name in enumerate(self.unknown) for kind, x in errors.items()}

    def _by_pattern(self, paths: Trajectories, tracks: Tensor, source: Generators) -> tuple[Tensor, Tensor]:
        discrepancy = Discrepancy(partial(_tracks, paths), tracks, _pattern, hellinger)
        found = self.abc(discrepancy, self.prior, generator=source)
        return found.mean, found.variance

    def _by_ends(self, paths: Trajectories, tracks: Tensor, source: Generators) -> tuple[Tensor, Tensor]:
        # Only the last fix is seen. The unseen ones let the filter draw its noise a little at a time.
        ends = Measurements(self.times, tracks.flatten(-2))[(len(tracks) - 1) % 10 :: 10]
        ends = Measurements(ends.times[1:], torch.cat([ends.values[:-1] * torch.nan, ends.values[-1:]]))
        method = ParticleFilter(paths.flow, self.fixes, self.simulations, resampling=MergingResampling())
        noise = draws.normal_around(source, ends.batch_shape, [self.simulations], self.prior.width, tracks)
        start = Ensemble(paths.state(self.prior.sample(noise)))
        found = run_filter(method, ends, every=len(ends), state=start, generator=source)
        return found.mean[-1][:, paths.index], found.variance[-1][:, paths.index]


@dataclass(frozen=True)
class Curves(Record):
    """The true `epsilon` `[runs, 1]`, and both distances from the truth's tracks at each trial value, `[runs, N]`."""

    epsilon: Tensor
    hellinger: Tensor
    positions: Tensor


class JetPatterns(_Jet[Curves]):
    """Draw the jet's coherent patterns, and how far patterns and last positions lie from the truth's as `ε` varies.

    Args:
        values: How many values of `ε` to try, from 0 to 1. The other arguments are those of `JetExperiment`.

    >>> import torchlda as lda
    >>> JetPatterns(lda.MeanderingJet(), duration=20).score_names
    ('pattern_error', 'position_error')
    """

    score_names = "pattern_error", "position_error"
    curve_names = "epsilon", "hellinger", "position_distance"

    def __init__(
        self,
        jet: MeanderingJet,
        values: int = 2000,
        deployment: Deployment = "rings",
        tracers: int = 50,
        noise: float = 0.1,
        duration: float = 30.0,
    ) -> None:
        super().__init__(jet, deployment, tracers, noise, duration)
        if values < 2:
            raise InputError(f"values must be 2 or more, not {values}.")
        self.values = values

    def start(self, streams: Streams) -> Curves:
        return Curves(*[torch.empty(0)] * 3)

    @torch.inference_mode()
    def advance(self, state: Curves, chunk: int, streams: Streams) -> tuple[Curves, Report]:
        truth, found = self._true_tracks(positions := self._deploy(streams), streams), []
        paths, pattern = self._paths(self.jet, positions, MODEL_DT, self.noise, ["epsilon"]), _pattern(truth)
        for part in self._trials(len(positions)).T[..., None].split(AT_ONCE):
            tracks = _tracks(paths, part, streams["method"])
            found.append((hellinger(_pattern(tracks), pattern), (tracks[-1] - truth[-1]).flatten(-2).norm(dim=-1)))
        state = Curves(paths.base[:, paths.index], *(torch.cat(parts).T for parts in zip(*found, strict=True)))
        return state, Report(1, {f"skill/{name}": x for name, x in self.scores(state).items()})

    def scores(self, state: Curves) -> dict[str, Tensor]:
        count, trials = math.ceil(NEAREST * self.values), self._trials(len(state.epsilon))
        nearest = (trials.gather(1, x.topk(count, largest=False).indices) for x in (state.hellinger, state.positions))
        return {name: (x - state.epsilon).mean(1).abs() for name, x in zip(self.score_names, nearest, strict=True)}

    def curves(self, state: Curves) -> dict[str, Tensor]:
        curves = self._trials(len(state.epsilon)), state.hellinger, state.positions
        return dict(zip(self.curve_names, curves, strict=True))

    @torch.inference_mode()
    def pictures(self, state: Curves, run: int) -> dict[str, Figure]:
        like, seed, time = self.jet.domain, torch.Generator().manual_seed(0), float(self.times[-1])
        jet, epsilon, channel = deepcopy(self.jet), float(state.epsilon[run]), like.new_tensor(CHANNEL)
        if jet.batch_shape:
            jet.disturbance, jet.batch_shape = jet.disturbance[run], torch.Size()
        grid = torch.cartesian_prod(*((torch.arange(n).to(like) + 0.5) / n for n in (50, 25))) * channel
        strengths = like.new_tensor([[0.0], [0.1], [0.3], [0.6]])
        dense = _tracks(self._paths(jet, grid, TRUE_DT, 0.0, ["epsilon"]), strengths, None)
        few = draws.uniform(seed, torch.Size(), [25, 2], like) * channel
        noisy = _tracks(self._paths(jet, few, TRUE_DT, self.noise, ["epsilon"]), like.new_full((3, 1), epsilon), seed)
        distances = {
            "Hellinger distance of the patterns": state.hellinger,
            "distance of the positions": state.positions,
        }
        return {
            "figure-1": plots.plot_patterns(grid, dense[-1], _pattern(dense), strengths[:, 0].tolist(), time),
            "figure-2": plots.plot_realisations(few, noisy[-1], _pattern(noisy), time),
            "figure-3": plots.plot_distances(
                self._trials(1)[0], {k: x[run] for k, x in distances.items()}, epsilon, time
            ),
        }

    def _trials(self, runs: int) -> Tensor:
        return torch.linspace(0, 1, self.values).to(self.jet.domain).expand(runs, -1)
