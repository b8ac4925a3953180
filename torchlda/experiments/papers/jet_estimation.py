"""The jet's parameters from its tracers: section 7.2 of Maclean et al. (2017)."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from torchlda.core import draws
from torchlda.core.draws import Generators
from torchlda.core.errors import InputError
from torchlda.core.records import Record
from torchlda.data.measurements import Measurements
from torchlda.experiments.base import Report, Streams
from torchlda.experiments.papers.jet import MODEL_DT, Deployment, JetTwin, pattern_of, tracks_of
from torchlda.filters.driver import run as run_filter
from torchlda.filters.ensemble.particle import ParticleFilter
from torchlda.filters.ensemble.posterior import Ensemble
from torchlda.filters.ensemble.resampling import MergingResampling
from torchlda.flows.toy.jet import MeanderingJet
from torchlda.inference.sampling.approximate import Discrepancy, smc_abc
from torchlda.inference.sampling.priors import Prior
from torchlda.inference.sampling.trajectories import Trajectories
from torchlda.metrics.patterns import hellinger
from torchlda.sensors.fixes import Fixes


@dataclass(frozen=True)
class Estimate(Record):
    """The true and the estimated parameters, `[runs, d]`, and the estimate's variance."""

    truth: Tensor
    mean: Tensor
    variance: Tensor


class JetExperiment(JetTwin[Estimate]):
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
        Trajectories(jet, [1], unknown).check_prior(prior)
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
        discrepancy = Discrepancy(partial(tracks_of, paths), tracks, pattern_of, hellinger)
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
