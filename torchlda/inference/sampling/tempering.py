"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006), for densities that defeat a single chain."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlda.core import draws
from torchlda.core.draws import Batch, Generators
from torchlda.core.errors import InputError
from torchlda.core.layout import require
from torchlda.core.records import Record
from torchlda.filters.ensemble.resampling import systematic
from torchlda.inference.sampling.charts import Chart, chart_for
from torchlda.inference.sampling.initial import InitialPosterior
from torchlda.inference.sampling.mcmc import LogDensity, chosen, evaluated, metropolis
from torchlda.inference.sampling.priors import Prior, require_prior
from torchlda.inference.sampling.samples import Samples, names_for

BISECTIONS = 60
OCTAVES = 6  # a jump is the gap between two particles, shrunk by up to this many halvings


@dataclass(frozen=True)
class Population(Record):
    """N particles `[N, runs, ..., d]`, and for each run its `temperature` and `log_evidence`, `[runs, ...]`."""

    particles: Tensor
    temperature: Tensor
    log_evidence: Tensor


@dataclass(frozen=True)
class Bridge:
    """Densities from the `prior` at temperature 0 to the posterior at temperature `count`.

    The log likelihood is a sum of `count` terms, of which `terms(values, k)` gives the first `k`. Term `i` fades in
    as the temperature goes from `i` to `i + 1`. Particles are points of the `chart`.
    """

    prior: Prior
    terms: Callable[[Tensor, int], Tensor]
    count: int
    chart: Chart

    def parts(self, points: Tensor, temperature: Tensor) -> tuple[Tensor, Tensor]:
        """At `points` `[N, runs, ..., d]`, the log prior and the terms that `temperature` has reached."""
        values, volume = self.chart.values(points)
        prior, safe = self.prior.confined(values, self.prior.sample(values.new_zeros(values.shape[1:])))
        return prior + volume, self.terms(safe, math.ceil(temperature.max())).where(prior.isfinite(), -math.inf)

    def log_density(self, points: Tensor, temperature: Tensor) -> Tensor:
        """In the chart."""
        prior, terms = self.parts(points, temperature)
        return prior + _tempered(terms, temperature)

    def warmed(self, population: Population, share: float, noise: Tensor) -> Population:
        """Raise the temperature until the weights are worth `share` of the particles, and resample."""
        before, particles = population.temperature, population.particles
        low, high = before, (2 * before.floor() + 2).clamp(max=self.count)  # later terms cost more to look at
        terms = self.parts(particles, high)[1].double().nan_to_num(-math.inf, -math.inf, -math.inf)
        base = _tempered(terms, before)

        def log_weights(temperature: Tensor) -> Tensor:
            return _tempered(terms, temperature) - base

        def enough(temperature: Tensor) -> Tensor:
            logs = log_weights(temperature)
            return logs.softmax(0).square().sum(0) * share * logs.isfinite().sum(0) <= 1

        low = high.where(enough(high), low)
        for _ in range(BISECTIONS):
            fits = enough(middle := (low + high) / 2)
            low, high = middle.where(fits, low), high.where(fits, middle)
        added = (logs := log_weights(high)).logsumexp(0) - math.log(len(particles))
        require(added.isfinite(), "The log density is not finite at any particle: check it, or change the start.")
        picked = systematic(logs.softmax(0).movedim(0, -1), noise).movedim(-1, 0)
        return Population(particles.take_along_dim(picked[..., None], 0), high, population.log_evidence + added)

    def moved(self, population: Population, noise: Tensor) -> tuple[Population, Tensor]:
        """A Metropolis step for each of `noise` `[moves, N, runs, ..., 4]`, and each run's share of acceptances.

        Jumps are gaps between particles (ter Braak 2006), at random scales, so they fit each mode and need no tuning.
        """
        others = particles = population.particles
        current, total = self.log_density(particles, population.temperature), torch.zeros_like(population.temperature)
        for numbers in noise:
            uniform = torch.special.ndtr(numbers)
            pair = (uniform[..., :2] * len(others)).long().clamp(max=len(others) - 1).split(1, -1)
            gap = others.take_along_dim(pair[0], 0) - others.take_along_dim(pair[1], 0)
            proposal = particles + gap * 2 ** (-OCTAVES * uniform[..., 2:3])
            proposed = self.log_density(proposal, population.temperature)
            accepted = proposed.isfinite() & metropolis(proposed - current, numbers[..., 3])
            particles, current = chosen(accepted, proposal, particles), chosen(accepted, proposed, current)
            total = accepted.to(current).mean(0) + total
        return replace(population, particles=particles), total / len(noise)


@torch.inference_mode(False)  # a chart may differentiate the velocity
@torch.no_grad()
def tempered_smc(
    log_density: LogDensity,
    start: Prior | None = None,
    *,
    generator: Generators,
    particles: int = 2000,
    runs: int = 4,
    moves: int = 10,
    share: float = 0.5,
    batch: Batch = (),
    names: Sequence[str] | None = None,
) -> Samples:
    """Carry particles from `start` to `log_density` through a ladder of densities, and warn if the runs disagree.

    It needs no gradient and no starting point, and it weighs separate modes. An `InitialPosterior` takes in its
    measurements in order of time, which keeps the early densities smooth however chaotic the flow. Its tracers jump
    at the first fix, where they are best known, and are traced back to the start.

    Args:
        log_density: The whole log posterior, as for `MALA`. Its points have two leading axes, `[N, runs, ..., d]`.
        start: Any density that covers it, such as its prior. It does not change the result. An `InitialPosterior`
            needs none.
        runs: Independent ones, which are the chains of the result.
        moves: The Metropolis steps on each rung.
        share: Each rung keeps this share of the effective sample size. Raise it for more rungs.
        batch: The shape of a batch of densities. `generator` and `names` are as for `run_chains`.

    >>> import torchlda as lda
    >>> def two_modes(z):
    ...     return -(z.abs() - 3).square().sum(-1) * 50
    >>> samples = tempered_smc(two_modes, lda.NormalPrior(0.0, 4.0), generator=torch.Generator().manual_seed(0))
    >>> round(float((samples.pooled > 0).float().mean()), 1)
    0.5
    """
    bridge = _bridge(log_density, start)
    prior, labels = bridge.prior, names_for(log_density, bridge.prior.width, names)
    check_tempering(prior.width, particles, runs, moves, share)
    shape = draws.batch_for(generator, batch, prior.batch_shape, getattr(log_density, "batch_shape", ()))
    own = draws.fork(generator)  # how many rungs there are depends on the rest of the batch

    def normal(*sizes: int) -> Tensor:
        return draws.normal_around(own, shape, sizes[:-1], sizes[-1], prior.like)

    zero, evaluations = prior.like.new_zeros(runs, *shape, dtype=torch.float64), runs * particles
    first = bridge.chart.points(prior.sample(normal(particles, runs, prior.width)))
    population, acceptance = Population(first, zero, zero), zero
    while (going := population.temperature < bridge.count).any():
        warmed = bridge.warmed(population, share, normal(runs, 1))
        moved, rate = bridge.moved(warmed, normal(moves, particles, runs, 4))
        population = replace(moved, particles=moved.particles.where(going[..., None], population.particles))
        acceptance, evaluations = rate.where(going, acceptance), evaluations + runs * particles * (moves + 2)
    values = bridge.chart.values(population.particles)[0]
    densities = evaluated(log_density, values).transpose(0, 1)
    samples = Samples(
        values.transpose(0, 1), densities, acceptance.to(values), labels, evaluations, population.log_evidence
    )
    samples.warn_unless_converged("Use more particles or moves.", stacklevel=5)  # past the decorators
    return samples


def check_tempering(width: int, particles: int, runs: int, moves: int, share: float) -> None:
    """Refuse settings that cannot work for `width` values."""
    if particles < 4 * width or runs < 1 or moves < 1 or not 0 < share < 1:
        raise InputError(f"Need {4 * width} or more particles, 1 or more runs and moves, and 0 < share < 1.")


def _bridge(log_density: LogDensity, start: Prior | None) -> Bridge:
    if isinstance(log_density, InitialPosterior):
        start = log_density.prior if start is None else start
        if start is log_density.prior and type(log_density).forward is InitialPosterior.forward:
            return Bridge(start, log_density.log_likelihoods, log_density.count, chart_for(log_density.trajectories))
    prior = require_prior("start", start)
    return Bridge(prior, lambda values, _: (evaluated(log_density, values) - prior(values))[None], 1, Chart())


def _tempered(terms: Tensor, temperature: Tensor) -> Tensor:
    """The sum of `terms` `[K, N, runs, ...]`, each faded in as far as `temperature` `[runs, ...]` has come."""
    rungs = torch.arange(len(terms), device=terms.device).view(-1, *[1] * (terms.ndim - 1))
    weights = (temperature - rungs).clamp(0, 1).to(terms)
    return (weights * terms).where(weights > 0, 0).sum(0)
