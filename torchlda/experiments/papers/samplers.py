"""How well Markov chains sample the exact posterior: section 5.4 of Apte, Jones and Stuart (2008)."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import as_real
from torchlda.experiments.base import Report, Streams
from torchlda.experiments.papers.exact import NOTHING, TEMPERING, Drawn, ExactTwin, Sampled, Tempering, mixing
from torchlda.flows.base import Flow
from torchlda.inference.sampling.mcmc import AdaptiveSampler, LogDensity, Sampler
from torchlda.inference.sampling.samples import check_chains, run_chains
from torchlda.metrics.marginals import marginal_distance
from torchlda.plots import posteriors as plots
from torchlda.sensors.base import Sensor


@dataclass(frozen=True)
class Trial(Sampled):
    """The draws of the sampler and of tempering, and the `seconds` that the sampler took for each run."""

    exact: Drawn
    seconds: Tensor


class SamplerExperiment(ExactTwin[Trial]):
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
        exact: Tempering = TEMPERING,
        adaptive: bool = False,
        chains: int = 32,
        draws: int = 1000,
        warmup: int = 1000,
        thin: int = 1,
    ) -> None:
        super().__init__(flow, sensor, interval, steps, truth, exact)
        if chains < 1:
            raise InputError(f"chains must be 1 or more, not {chains}.")
        self.make_sampler = (lambda density: AdaptiveSampler(sampler(density))) if adaptive else sampler
        check_chains(self.make_sampler(torch.sum), draws, warmup, thin)
        self.chains, self.draws, self.warmup, self.thin = chains, draws, warmup, thin

    def start(self, streams: Streams) -> Trial:
        self._measure(streams)
        return Trial(NOTHING, NOTHING, torch.empty(0))

    def advance(self, state: Trial, chunk: int, streams: Streams) -> tuple[Trial, Report]:
        if chunk == 0:
            return replace(state, exact=Drawn.of(samples := self._tempered(streams))), Report(1, mixing(samples))
        exact, sampler = state.exact.values.flatten(0, 1), self.make_sampler(self.posterior)
        start, began = exact[np.linspace(0, len(exact) - 1, self.chains).astype(int)], time.perf_counter()
        source = streams["sampler"]
        samples = run_chains(sampler, start, generator=source, draws=self.draws, warmup=self.warmup, thin=self.thin)
        seconds = torch.tensor((time.perf_counter() - began) / len(streams.seeds))
        return Trial(Drawn.of(samples), state.exact, seconds), Report(2, mixing(samples))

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
