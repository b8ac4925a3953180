"""The parameters of Ornstein-Uhlenbeck processes, from time series of their modes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlda.core.arrays import refuse_dates, refuse_mask
from torchlda.core.axes import Axes
from torchlda.core.errors import InputError
from torchlda.core.layout import abs_squared, align_batch_axes, require
from torchlda.core.records import Record
from torchlda.flows.process import OrnsteinUhlenbeck

SHORTEST_SERIES = 16  # in times: a shorter series leaves too few lags to fit
# The autocorrelation is fitted up to this many decorrelation times. Beyond them, it is noise.
FITTED_MEMORIES = 1.5
NEWTON_STEPS = 12  # the number is fixed, so that a whole batch is fitted together
FASTEST_DECAY = 5  # the most that `d dt` may be, which is a memory of a fifth of a step
REGRESSION_LAG = 0.5  # in decorrelation times or radians, whichever pass sooner
# A lag is at most the length of the series over these, because longer lags have too few samples.
AUTOCORRELATION_LAG_DIVISOR = 4
REGRESSION_LAG_DIVISOR = 8
TIMES_AND_PATHS = (0, 1)  # the axes over which the statistics of several paths are pooled


@dataclass(frozen=True)
class Parameters(Record):
    """The parameters of M modes, each of which follows `dû = ((-d + iω) û + f) dt + σ dW`.

    Args:
        damping: The damping `d`, per unit time, `[..., M]`.
        noise: The noise `σ`, in the units of the modes over the root of time, `[..., M]`.
        frequency: The frequency `ω`, in radians per unit time, `[..., M]`.
        forcing: The forcing `f`, in the units of the modes per unit time, complex `[..., M]`.

    Examples:
        >>> one = torch.ones(1)
        >>> Parameters(damping=one, noise=2 * one, frequency=0 * one, forcing=0j * one).energy
        tensor([1.])
    """

    damping: Tensor
    noise: Tensor
    frequency: Tensor
    forcing: Tensor

    _axes = Axes(damping="... M", noise="... M", frequency="... M", forcing="... M")

    @staticmethod
    def matching(rate: Tensor, mean: Tensor, variance: Tensor) -> "Parameters":
        """Return the parameters with the `rate` `-d + iω`, and a stationary mean and variance."""
        damping = -rate.real
        noise = (2 * damping * variance).sqrt()
        return Parameters(damping, noise, frequency=rate.imag, forcing=-rate * mean)

    @property
    def energy(self) -> Tensor:
        """Each mode's energy `E|û|² / 2`: equation (17) of Chen and Fu (2023), with oscillation."""
        squared_mean = abs_squared(self.forcing) / (self.damping**2 + self.frequency**2)
        variance = self.noise**2 / (2 * self.damping)
        return (squared_mean + variance) / 2

    def distance(self, other: "Parameters") -> Tensor:
        """Return the Euclidean distance `‖θ - θ'‖` over all four parameters of all the modes.

        Algorithm 1 of Chen and Fu (2023) stops once an iteration moves less than a threshold. Its
        paths are random, so the threshold must exceed the distance that chance alone moves it.

        Args:
            other: Other parameters of the same modes, `[..., M]`.

        Returns:
            The distance for each experiment of a batch, `[...]`.

        Examples:
            >>> one = torch.ones(1)
            >>> first = Parameters(one, one, one, 0j * one)
            >>> first.distance(Parameters(4 * one, one, one, 4j * one))
            tensor(5.)
        """
        gaps = Parameters.combine(lambda pair: abs_squared(pair[0] - pair[1]), [self, other])
        return (gaps.damping + gaps.noise + gaps.frequency + gaps.forcing).sum(-1).sqrt()

    def process(self) -> OrnsteinUhlenbeck:
        """Return the process that has these parameters."""
        modes = self.damping.shape[-1]
        return OrnsteinUhlenbeck(modes, self.damping, self.noise, self.frequency, self.forcing)


def blend_statistics(old: Parameters, new: Parameters, share: float) -> Parameters:
    """Return the parameters whose rate, mean and variance lie this `share` of the way to `new`."""

    def statistics(parameters: Parameters) -> list[Tensor]:
        rate = torch.complex(-parameters.damping, parameters.frequency)
        return [rate, -parameters.forcing / rate, parameters.noise**2 / (2 * parameters.damping)]

    pairs = zip(statistics(old), statistics(new), strict=True)
    return Parameters.matching(*(first + share * (second - first) for first, second in pairs))


def match_statistics(series: Tensor, dt: float) -> Parameters:
    """Return the parameters of the processes that have the mean, variance and memory of a series.

    This is Proposition 3 of Chen and Fu (2023). The memory comes from a least-squares fit of
    `exp((-d + iω) t)` to the autocorrelation (their Remark 1), so it suits series that are not
    Ornstein-Uhlenbeck at short lags.

    Args:
        series: M modes at T evenly spaced times, complex `[T, ..., M]`. T must be 16 or more.
        dt: The time between them.

    Returns:
        The parameters of each mode, `[..., M]`, in the units of `series` and `dt`.

    Raises:
        InputError: If the series is too short or is not finite, or `dt` is not positive.

    Examples:
        >>> time = 0.1 * torch.arange(400.0)
        >>> circling = torch.exp(2j * time)[:, None]
        >>> match_statistics(circling, dt=0.1).frequency.round(decimals=2)
        tensor([2.])
    """
    _require_series(series, dt)
    return match_pooled_statistics(series[:, None], dt)


def match_pooled_statistics(paths: Tensor, dt: float) -> Parameters:
    """Do `match_statistics` with the statistics averaged over S `paths`, `[T, S, ..., M]`.

    All the paths are measured from one mean, so the spread of their own means counts as variance.
    """
    _require_series(paths, dt)
    length = len(paths)
    mean = paths.mean(TIMES_AND_PATHS)

    def power_of(path: Tensor) -> Tensor:
        """Return the power spectrum of one path, with the frequencies along the last axis."""
        anomaly = (path - mean).movedim(0, -1).contiguous()
        return abs_squared(torch.fft.fft(anomaly, 2 * length))

    # The sums of lagged products are the inverse transform of the power spectrum. Padding to twice
    # the length keeps the end of the series from wrapping round to its start.
    power = sum(map(power_of, paths.unbind(1))) / paths.shape[1]
    lagged_sums = torch.fft.ifft(power)[..., : length // AUTOCORRELATION_LAG_DIVISOR]
    sum_of_squares = lagged_sums[..., 0].real
    autocorrelation = (lagged_sums[..., 1:] / sum_of_squares[..., None]).nan_to_num()

    rate_per_step = _fit_exponential(autocorrelation, length)
    return Parameters.matching(rate_per_step / dt, mean, variance=sum_of_squares / length)


def _fit_exponential(autocorrelation: Tensor, length: int) -> Tensor:
    """Fit `exp(rate lag)` by the Gauss-Newton method, and return the complex rate per step.

    The last axis of `autocorrelation` holds the lags 1, 2, ... of a series of this `length`.
    """
    magnitude = autocorrelation.abs()
    lag = torch.arange(1, magnitude.shape[-1] + 1, dtype=magnitude.dtype, device=magnitude.device)
    is_faint = magnitude.log() < -FITTED_MEMORIES
    is_before_first_faint = is_faint.cumsum(-1) == 0
    is_fitted = is_before_first_faint | (lag == 1)

    rate = _with_bounded_memory(autocorrelation[..., 0].log(), length)
    for _ in range(NEWTON_STEPS):
        curve = torch.exp(rate[..., None] * lag)
        derivative = is_fitted * lag * curve
        residual = autocorrelation - curve
        correction = (derivative.conj() * residual).sum(-1) / abs_squared(derivative).sum(-1)
        rate = _with_bounded_memory(rate + correction, length)
    return rate


def regress(paths: Tensor, dt: float) -> Parameters:
    """Return the parameters from one regression of S `paths` `[T, S, ..., M]` on their own past.

    The lag is about half a decorrelation time or half a radian. Over a shorter lag, a sampled path
    mostly repeats the guess that it was drawn with.

    Examples:
        >>> relaxing = 3 + torch.exp(-0.5 * 0.1 * torch.arange(50.0))[:, None, None]
        >>> regress(relaxing, dt=0.1).forcing.real.round(decimals=2)
        tensor([1.5000])
    """
    _require_series(paths, dt)
    paths = paths.to(paths.dtype.to_complex())
    first_rate, _, _ = _regress_at_lag(paths, torch.ones_like(paths[0, 0].real))
    longest_lag = len(paths) // REGRESSION_LAG_DIVISOR
    lag = (REGRESSION_LAG / first_rate.abs()).round().clamp(1, longest_lag)
    rate_per_step, mean, variance = _regress_at_lag(paths, lag)
    return Parameters.matching(rate_per_step / dt, mean, variance)


def _regress_at_lag(paths: Tensor, lag: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Fit `later = factor earlier + offset + noise`, with each mode's own `lag` in steps.

    Return the rate per step, and the stationary mean and variance, that the fit implies.
    """
    length, path_count = paths.shape[:2]
    index = align_batch_axes(torch.arange(length, device=paths.device), paths.ndim - 1)
    later = paths.take_along_dim((index + lag.long()).clamp(max=length - 1), 0)
    has_later = index + lag < length
    weight = has_later / ((length - lag) * path_count)

    def average(values: Tensor) -> Tensor:
        """Return the mean over the paths, and over the times that have a later one."""
        return (weight * values).sum(TIMES_AND_PATHS)

    earlier_mean = average(paths)
    later_mean = average(later)
    earlier_anomaly = paths - earlier_mean
    later_anomaly = later - later_mean
    covariance = average(later_anomaly * earlier_anomaly.conj())
    slope = covariance / average(abs_squared(earlier_anomaly))
    rate = _with_bounded_memory(slope.nan_to_num().log() / lag, length)

    factor = torch.exp(rate * lag)
    offset = later_mean - factor * earlier_mean
    noise_variance = average(abs_squared(later_anomaly - factor * earlier_anomaly))
    return rate, offset / (1 - factor), noise_variance / (1 - abs_squared(factor))


def _with_bounded_memory(rate: Tensor, length: int) -> Tensor:
    """Return a rate per step whose memory is between a fifth of a step and the whole series."""
    return torch.complex(rate.real.clamp(-FASTEST_DECAY, -1 / length), rate.imag)


def _require_series(series: Tensor, dt: float) -> None:
    """Refuse a `series` that cannot be fitted at the interval `dt`."""
    refuse_mask("series", series)
    refuse_dates("dt", dt)
    if series.ndim < 2 or len(series) < SHORTEST_SERIES or not dt > 0:
        raise InputError(
            f"Expected a series [T, ..., modes] of {SHORTEST_SERIES} times or more, "
            "and a positive dt."
        )
    require(series.isfinite(), "The series must be finite.")
