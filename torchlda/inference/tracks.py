"""The parameters of a linear flow, from its tracers' tracks alone."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchlda.bases.basis import Basis
from torchlda.core.draws import Generators, batch_shape
from torchlda.core.errors import InputError
from torchlda.core.layout import abs_squared, require
from torchlda.data.observations import Observations
from torchlda.filters.driver import advance, keep_nothing
from torchlda.filters.gaussian.conditional import ConditionalGaussianFilter
from torchlda.filters.gaussian.linear import LinearFilter
from torchlda.filters.gaussian.mean_field import information_rate
from torchlda.filters.gaussian.smoother import sample_paths
from torchlda.filters.gaussian.summed import SummedFilter, part_count
from torchlda.filters.schedule import Schedule
from torchlda.flows.linear import LinearFlow
from torchlda.inference.series import TIMES_AND_PATHS, Parameters, match_pooled_statistics, regress
from torchlda.particles.tracers import Tracers

PATHS = 16  # the paths share the filter's covariances, so this many cost little more than one
SEGMENT = 200  # the gradient of this many windows, or parts of windows, is held in memory at once
FEWEST_SEGMENT_WINDOWS = 10  # in a shorter segment, the gradient would lose too much information
STEP_ROUNDING = 1e-6  # steps count as equal if they differ by no more than this share
LARGEST_LOG_STEP = 0.7  # one iteration can about double or halve a damping or a noise, at most
LOG_DAMPING, LOG_NOISE, FREQUENCY = range(3)  # the first rows of a mode's coordinates


def parameters_of(flow: LinearFlow) -> Parameters:
    """Return the parameters of a linear flow.

    Args:
        flow: The flow. A forcing that changes is taken at time 0.

    Returns:
        The damping, noise, frequency and forcing of each of its M modes, `[..., M]`.

    Examples:
        >>> import torchlda as lda
        >>> process = lda.OrnsteinUhlenbeck(1, damping=3.0, noise=1.0)
        >>> lda.parameters_of(lda.LinearFlow(lda.ShearBasis(1), process)).damping
        tensor([3.])
    """
    tendency = flow.process.tendency(flow.basis.size.new_zeros(()))
    rate = tendency.rate.to(tendency.forcing.dtype)
    return Parameters(
        damping=-rate.real,
        noise=tendency.diffusion.sqrt(),
        frequency=rate.imag,
        forcing=tendency.forcing,
    )


def resample_parameters(
    basis: Basis,
    guess: Parameters,
    tracers: Tracers,
    observations: Observations,
    *,
    every: int,
    generator: Generators,
    paths: int = PATHS,
) -> Parameters:
    """Improve a guess of a flow's parameters by one iteration of Chen and Fu's (2023) Algorithm 1.

    It samples paths of the modes given the tracks and the guess, and matches their averaged
    statistics. The parameters of the background flow come from a regression instead. From a rough
    guess, a handful of iterations converge. The paper stops once `Parameters.distance` from the
    last guess is under a threshold.

    Args:
        basis: The flow's M Fourier modes.
        guess: The parameters so far, `[..., M]`.
        tracers: The tracers that made the tracks.
        observations: The tracks, in steps of equal length.
        every: The paths are kept, and the filter is updated, once in this many steps. That should
            be well under the shortest memory of a mode.
        generator: The source of randomness, or one for each experiment of a batch.
        paths: How many paths to average over. The paper takes one, whose chance errors build up
            from one iteration to the next if the tracers are few.

    Returns:
        The next guess, `[..., M]`.

    Raises:
        InputError: If the steps are not equal, there is no path, or the paths have too few times to
            be fitted.

    Examples:
        >>> import torchlda as lda
        >>> flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=1))
        >>> tracers = lda.Tracers(8)
        >>> generator = torch.Generator()
        >>> twin = lda.simulate(flow, tracers, steps=400, dt=0.01, generator=generator)
        >>> guess = lda.parameters_of(flow)
        >>> guess = lda.resample_parameters(
        ...     flow.basis, guess, tracers, twin.observations, every=10, generator=generator
        ... )
        >>> guess.damping.shape
        torch.Size([4])
    """
    if not (isinstance(paths, int) and paths >= 1):
        raise InputError(f"paths must be a positive whole number, not {paths!r}.")
    dt = observations.dt
    are_equal = (dt - dt[0]).abs() <= STEP_ROUNDING * dt[0]
    require(are_equal, "Algorithm 1 needs equal steps: use maximise_likelihood.")

    kalman = ConditionalGaussianFilter(LinearFlow(basis, guess.process()), tracers, window=every)
    whole_windows = observations[: len(observations) // every * every]
    drawn = sample_paths(kalman, whole_windows, paths, generator=generator, every=every)
    # The tracks say nothing of a real mode's imaginary part, which would only repeat the guess. So
    # that part is replaced by the real part's departure from its mean.
    from_real_part = torch.complex(drawn.real, drawn.real - drawn.real.mean(TIMES_AND_PATHS))
    drawn = torch.where(basis.real, from_real_part, drawn)

    interval = every * float(dt[0])
    matched = match_pooled_statistics(drawn, interval)
    (background,) = torch.where(~basis.wavenumbers.any(-1))
    regressed = regress(drawn[..., background], interval)
    return Parameters.combine(
        lambda pair: pair[0].index_copy(-1, background, pair[1]), [matched, regressed]
    )


def maximise_likelihood(
    basis: Basis, guess: Parameters, tracers: Tracers, observations: Observations, *, every: int
) -> Parameters:
    """Improve a guess of a flow's parameters by one step up the likelihood of the tracks.

    The gradient comes from autograd through the filter. The step is that gradient over the Fisher
    information that the modes themselves would carry. So there is no learning rate, and the
    experiments of a batch do not affect each other. About ten steps converge. The memory that is
    needed does not grow with the record.

    Args:
        basis: The flow's M Fourier modes.
        guess: The parameters so far, `[..., M]`.
        tracers: The tracers that made the tracks.
        observations: The tracks.
        every: The filter is updated once in this many steps. It allows for the change of the flow
            within that window, so a long one costs precision but adds little bias.

    Returns:
        The next guess, `[..., M]`.

    Raises:
        InputError: If the guess has a noise that is not positive, or `every` is under 1.

    Examples:
        >>> import torchlda as lda
        >>> flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=1))
        >>> tracers = lda.Tracers(8)
        >>> twin = lda.simulate(flow, tracers, steps=400, dt=0.01, generator=torch.Generator())
        >>> guess = lda.parameters_of(flow)
        >>> guess = lda.maximise_likelihood(flow.basis, guess, tracers, twin.observations, every=10)
        >>> guess.noise.shape
        torch.Size([4])
    """
    if not (isinstance(every, int) and every >= 1):
        raise InputError(f"every must be a positive whole number of steps, not {every!r}.")
    require(guess.noise > 0, "The guess needs a positive noise for every mode.")
    batch = batch_shape(observations.batch_shape, guess.damping.shape[:-1], tracers.batch_shape)
    shape = (*batch, basis.modes)
    with torch.enable_grad():
        coordinates = _to_coordinates(guess, shape).detach().requires_grad_()
        gradient = sum(_segment_gradients(basis, coordinates, tracers, observations, every))

    step = gradient / _fisher_information(basis, guess, tracers, observations, every, shape)
    # Far from the maximum that step can be too long, so it is bounded.
    step[LOG_DAMPING].clamp_(-LARGEST_LOG_STEP, LARGEST_LOG_STEP)
    step[LOG_NOISE].clamp_(-LARGEST_LOG_STEP, LARGEST_LOG_STEP)
    step[FREQUENCY].clamp_(-guess.damping, guess.damping)
    return _from_coordinates(coordinates.detach() + step)


def _to_coordinates(parameters: Parameters, shape: tuple[int, ...]) -> Tensor:
    """Return the five unconstrained coordinates of each mode, `[5, *shape]`.

    They are `log d`, `log σ`, `ω`, and the real and imaginary parts of the stationary mean.
    """
    rate = torch.complex(-parameters.damping, parameters.frequency)
    mean = -parameters.forcing / rate
    log_damping = parameters.damping.log()
    log_noise = parameters.noise.log()
    rows = [log_damping, log_noise, parameters.frequency, mean.real, mean.imag]
    return torch.stack([row.expand(shape) for row in rows])


def _from_coordinates(coordinates: Tensor) -> Parameters:
    """Return the parameters that have these coordinates. This undoes `_to_coordinates`."""
    log_damping, log_noise, frequency, mean_real, mean_imag = coordinates
    mean = torch.complex(mean_real, mean_imag)
    forcing = torch.complex(log_damping.exp(), -frequency) * mean
    return Parameters(log_damping.exp(), log_noise.exp(), frequency, forcing)


def _fisher_information(
    basis: Basis,
    guess: Parameters,
    tracers: Tracers,
    observations: Observations,
    every: int,
    shape: tuple[int, ...],
) -> Tensor:
    """Return the Fisher information about each of the five coordinates, `[5, *shape]`.

    It is that of a process which is seen directly for as long as the tracks last, at the filter's
    own resolution in time, or once in `every` steps if that is coarser.
    """
    process = guess.process()
    tendency = process.tendency(observations.time[0])
    without_slip = Tracers(tracers.count, tracers.noise)
    information = information_rate(LinearFlow(basis, process), without_slip)
    rate = torch.complex(-guess.damping, guess.frequency)

    bandwidth = (guess.damping**2 + information * tendency.diffusion).sqrt()
    windows_per_unit_time = 1 / (every * float(observations.dt.mean()))

    about_log_damping = guess.damping
    # A complex increment that is seen exactly has the information 4 about the log of its noise.
    about_log_noise = (bandwidth**-2 + (4 * windows_per_unit_time) ** -2).rsqrt()
    about_frequency = 1 / guess.damping
    about_mean = 2 * abs_squared(rate) / guess.noise**2
    per_unit_time = [about_log_damping, about_log_noise, about_frequency, about_mean, about_mean]
    duration = float(observations.dt.sum())
    return duration * torch.stack([row.expand(shape) for row in per_unit_time])


def _segment_gradients(
    basis: Basis, coordinates: Tensor, tracers: Tracers, observations: Observations, every: int
) -> Iterator[Tensor]:
    """Yield the gradient of the log-likelihood of each segment of the tracks.

    The belief carries over from one segment to the next, but its gradient does not.
    """
    segment_steps = every * max(FEWEST_SEGMENT_WINDOWS, SEGMENT // part_count(every))
    state = None
    for first in range(0, len(observations), segment_steps):
        # Taking a gradient frees the graph, so each segment builds the flow again.
        flow = LinearFlow(basis, _from_coordinates(coordinates).process())
        kalman: LinearFilter
        if every == 1:  # the plain filter is then exact, and faster
            kalman = ConditionalGaussianFilter(flow, tracers, window=1)
        else:
            kalman = SummedFilter(flow, tracers, every)
        segment = observations[first : first + segment_steps]
        schedule: Schedule = Schedule(kalman, segment, every=None, earlier=first)
        start = schedule.init() if state is None else state
        state, diagnostics = advance(schedule, start, keep_nothing)
        state = state.map(Tensor.detach)
        (gradient,) = torch.autograd.grad(diagnostics.log_likelihood.sum(), coordinates)
        yield gradient
