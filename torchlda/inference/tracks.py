"""The parameters of a linear flow, from its tracers' tracks alone."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchlda.bases.basis import Basis
from torchlda.core.draws import Generators, batch_shape
from torchlda.core.layout import require, squared
from torchlda.data.observations import Observations
from torchlda.filters.driver import advance
from torchlda.filters.gaussian.conditional import ConditionalGaussianFilter
from torchlda.filters.gaussian.mean_field import information_rate
from torchlda.filters.gaussian.smoother import sample_paths
from torchlda.filters.schedule import Schedule
from torchlda.flows.linear import LinearFlow
from torchlda.inference.series import Parameters, match_statistics, regress
from torchlda.particles.tracers import Tracers

SEGMENT = 200  # windows whose gradient is held in memory at once


def parameters_of(flow: LinearFlow) -> Parameters:
    """The parameters of `flow`, with its forcing at time 0."""
    tendency = flow.process.tendency(flow.basis.size.new_zeros(()))
    rate = tendency.rate.to(tendency.forcing.dtype)
    return Parameters(-rate.real, tendency.diffusion.sqrt(), rate.imag, tendency.forcing)


def resample_parameters(
    basis: Basis, guess: Parameters, tracers: Tracers, observations: Observations, *, every: int, generator: Generators
) -> Parameters:
    """One iteration of Algorithm 1 of Chen and Fu (2023). A handful, from a rough guess, converge.

    It samples a path of the modes given the tracks and `guess`, and matches its statistics; the background
    flow's come from a regression. The path is kept, and the filter updated, once in `every` steps, which should
    be well under the shortest memory.

    >>> import torchlda as lda
    >>> flow, tracers = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=1)), lda.Tracers(8)
    >>> seed = torch.Generator()
    >>> seen = lda.simulate(flow, tracers, steps=400, dt=0.01, generator=seed).observations
    >>> guess = lda.parameters_of(flow)
    >>> lda.resample_parameters(flow.basis, guess, tracers, seen, every=10, generator=seed).damping.shape
    torch.Size([4])
    """
    dt = observations.dt
    require((dt - dt[0]).abs() <= 1e-6 * dt[0], "Algorithm 1 needs equal steps: use maximise_likelihood.")
    kalman = ConditionalGaussianFilter(LinearFlow(basis, guess.process()), tracers, window=every)
    whole = observations[: len(observations) // every * every]
    path, interval = sample_paths(kalman, whole, 1, generator=generator, every=every)[:, 0], every * float(dt[0])
    # The tracks say nothing of a real mode's other half, which would only repeat the guess.
    path = torch.complex(path.real, path.real - path.real.mean(0)).where(basis.real, path)
    background = ~basis.wavenumbers.any(-1)
    both = [regress(path, interval), match_statistics(path, interval)]
    return Parameters.combine(lambda pair: pair[0].where(background, pair[1]), both)


def maximise_likelihood(
    basis: Basis, guess: Parameters, tracers: Tracers, observations: Observations, *, every: int
) -> Parameters:
    """One step up the likelihood of the tracks, by autograd through the filter. About ten converge.

    The step is the gradient over the information that the modes themselves would carry, so there is no
    learning rate, and the experiments of a batch do not affect each other. The filter is updated once in
    `every` steps; a window much longer than the filter's own biases the noise. Memory does not grow with the
    record.

    >>> import torchlda as lda
    >>> flow, tracers = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=1)), lda.Tracers(8)
    >>> seen = lda.simulate(flow, tracers, steps=400, dt=0.01, generator=torch.Generator()).observations
    >>> lda.maximise_likelihood(flow.basis, lda.parameters_of(flow), tracers, seen, every=10).noise.shape
    torch.Size([4])
    """
    require(guess.noise > 0, "The guess needs a positive noise for every mode.")
    shape = (*batch_shape(observations.batch_shape, guess.damping.shape[:-1], tracers.batch_shape), basis.modes)
    rate = torch.complex(-guess.damping, guess.frequency)
    mean = -guess.forcing / rate
    start = [guess.damping.log(), guess.noise.log(), guess.frequency, mean.real, mean.imag]
    with torch.enable_grad():
        free = torch.stack([values.detach().expand(shape) for values in start]).requires_grad_()
        gradient = sum(_gradients(basis, free, tracers, observations, every))

    # The Fisher information of a process seen directly for this long, at the filter's own time resolution.
    duration, tendency = float(observations.dt.sum()), guess.process().tendency(observations.time[0])
    information = information_rate(LinearFlow(basis, guess.process()), Tracers(tracers.count, tracers.noise))
    bandwidth = (guess.damping**2 + information * tendency.diffusion).sqrt()
    per_mean = 2 * squared(rate) / guess.noise**2
    fisher = [guess.damping, bandwidth, 1 / guess.damping, per_mean, per_mean]
    step = gradient / (duration * torch.stack([values.expand(shape) for values in fisher]))
    step[:2].clamp_(-0.7, 0.7)
    step[2].clamp_(-guess.damping, guess.damping)
    return _parameters(free.detach() + step)


def _parameters(free: Tensor) -> Parameters:
    log_damping, log_noise, frequency, *mean = free
    forcing = torch.complex(log_damping.exp(), -frequency) * torch.complex(*mean)
    return Parameters(log_damping.exp(), log_noise.exp(), frequency, forcing)


def _gradients(
    basis: Basis, free: Tensor, tracers: Tracers, observations: Observations, every: int
) -> Iterator[Tensor]:
    """Of each segment's log-likelihood. The belief carries over between segments, and its gradient does not."""
    state = None
    for first in range(0, len(observations), SEGMENT * every):
        kalman = ConditionalGaussianFilter(LinearFlow(basis, _parameters(free).process()), tracers, window=every)
        schedule = Schedule(kalman, observations[first : first + SEGMENT * every], None, earlier=first)
        state, diagnostics = advance(schedule, state or schedule.init(), lambda step, belief: None)
        state = state.map(Tensor.detach)
        yield torch.autograd.grad(diagnostics.log_likelihood.sum(), free)[0]
