"""Backward steppers: the belief given all the tracks, and whole paths drawn from it."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn

from torchlda.core import draws, linalg
from torchlda.core.draws import Generators
from torchlda.core.errors import InputError
from torchlda.core.layout import diagonal, times, to_complex, to_real, twice
from torchlda.filters.base import Diagnostics, Seen
from torchlda.filters.gaussian.conditional import ConditionalGaussianFilter
from torchlda.filters.gaussian.posterior import History, Keep, Posterior
from torchlda.filters.gaussian.state import Gaussian, multiply, predict
from torchlda.filters.gaussian.tape import Link, Tape
from torchlda.flows.process import standard_deviation

MEMORY = 1e9


def _gain(link: Link) -> tuple[Gaussian, Tensor]:
    """The forecast from `link`, and `G = R Fᵀ forecast⁻¹`, which regresses this time on the next."""
    forecast = predict(link.belief, link.transition)
    cross = multiply(link.belief.covariance, link.transition.factor)
    return forecast, linalg.solve(linalg.root(forecast.covariance), cross.mT).mT


class Smoother(nn.Module):
    """The Rauch-Tung-Striebel smoother, the exact discrete form of equation (13) of Chen and Fu (2023).

    The covariance is written as a sum of positive terms, so it stays definite. `smooth` drives it.
    """

    def init(self, last: Link) -> Gaussian:
        """The belief at the end of the record, where smoother and filter agree."""
        return predict(last.belief, last.transition)

    def forward(self, later: Gaussian, link: Link) -> tuple[Gaussian, Diagnostics]:
        """Step back from the smoothed belief at the next link to that at `link`."""
        forecast, gain = _gain(link)
        mean = link.belief.mean + to_complex(times(gain, to_real(later.mean - forecast.mean)))
        rest = -multiply(gain, link.transition.factor.conj())
        diagonal(rest).add_(1)
        noisy = linalg.raised(later.covariance, twice(link.transition.variance / 2))
        covariance = linalg.symmetrised(rest @ link.belief.covariance @ rest.mT + gain @ noisy @ gain.mT)
        diagonal(covariance).add_(linalg.margin(covariance) * diagonal(covariance).detach())
        return Gaussian(mean, covariance), link.diagnostics


class BackwardSampler(nn.Module):
    """Draws paths from the joint posterior: the exact discrete form of equation (14) of Chen and Fu (2023).

    The state is S samples, complex `[..., S, M]`. Each call takes unit normal `noise` `[..., S, 4M]`, and
    is affine in it. `sample_paths` drives it.
    """

    def init(self, last: Link, noise: Tensor) -> Tensor:
        """Samples at the end of the record."""
        return self._draw(last, noise)[1]

    def forward(self, later: Tensor, link: Link, noise: Tensor) -> tuple[Tensor, Diagnostics]:
        """Draw a pair of states from the filter, then correct the first for how the second misses `later`."""
        now, following = self._draw(link, noise)
        return now + to_complex(to_real(later - following) @ _gain(link)[1].mT), link.diagnostics

    def _draw(self, link: Link, noise: Tensor) -> tuple[Tensor, Tensor]:
        own, shock = noise.chunk(2, -1)
        step = link.transition.map(lambda values: values[..., None, :])
        now = link.belief.mean[..., None, :] + to_complex(own @ linalg.root(link.belief.covariance))
        kick = standard_deviation(step.variance) * math.sqrt(0.5) * to_complex(shock)
        return now, step.factor * now + step.offset + kick


def smooth(
    method: ConditionalGaussianFilter,
    observations: Seen,
    *,
    every: int | None = None,
    keep: Keep = "variance",
    memory: float = MEMORY,
    state: Gaussian | None = None,
) -> Posterior:
    """Smooth: the belief at each kept time, given all the tracks. `every`, `keep` and `state` are as in `run`.

    The result can draw whole currents with `sample`, and `forecast` can start from it.

    Args:
        memory: The bytes to spend on the filter's past covariances. The rest are recomputed, with the same
            result. Gradients need them all, whatever this is.

    >>> import torch, torchlda as lda
    >>> flow, tracers = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=2)), lda.Tracers(12)
    >>> twin = lda.simulate(flow, tracers, steps=500, dt=0.002, generator=torch.Generator())
    >>> kalman = lda.ConditionalGaussianFilter(flow, tracers)
    >>> filtered, smoothed = (f(kalman, twin.observations, every=100) for f in (lda.run, lda.smooth))
    >>> bool((smoothed.variance[2] < filtered.variance[2]).all())
    True
    """
    tape = Tape(method, observations, every, memory, state)
    history = History(method.flow, keep)
    smoother = Smoother()
    for step, belief in tape.rewind(smoother.init, smoother):
        history.add(step, belief)
        if step == len(observations):
            last = belief
    posterior = history.posterior(observations.edges, tape.diagnostics)
    failed = ~posterior.variance.isfinite().all(-1)
    if failed.any():
        latest, *experiment = failed.nonzero()[-1].tolist()
        raise tape.schedule.failure(int(posterior.steps[latest]), experiment)
    paths = partial(sample_paths, method, observations, every=every, memory=memory, state=state)
    return replace(posterior, last=last, frame=method.flow.frame or observations.frame, paths=paths)


def sample_paths(
    method: ConditionalGaussianFilter,
    observations: Seen,
    count: int,
    *,
    generator: Generators,
    every: int | None = None,
    memory: float = MEMORY,
    state: Gaussian | None = None,
) -> Tensor:
    """`count` paths of the flow's modes given all the tracks, at the times that `smooth` keeps.

    `state` is the belief to start from, as in `run`.

    Returns complex `[T, count, ..., M]`.

    >>> import torch, torchlda as lda
    >>> flow, tracers = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=2)), lda.Tracers(12)
    >>> twin = lda.simulate(flow, tracers, steps=500, dt=0.002, generator=torch.Generator())
    >>> kalman = lda.ConditionalGaussianFilter(flow, tracers)
    >>> lda.sample_paths(kalman, twin.observations, 8, every=100, generator=torch.Generator()).shape
    torch.Size([6, 8, 12])
    """
    if count < 1:
        raise InputError(f"count must be at least 1, not {count}.")
    tape, sampler = Tape(method, observations, every, memory, state), BackwardSampler()
    shape = (count, 4 * method.process.modes)

    def noise() -> Tensor:
        return draws.normal(generator, tape.schedule.batch, shape, method.flow.basis.size)

    path = tape.rewind(lambda last: sampler.init(last, noise()), lambda later, link: sampler(later, link, noise()))
    return torch.stack([samples for _, samples in path][::-1]).movedim(-2, 1)[..., : method.flow.basis.modes]
