"""Rotary spectra, diffusivity and pair dispersion, from stretches of track.

Each is a function of sums over the stretches. So the same code serves the real tracks, the real
tracks with some left out, and the simulated ones. A missing value is NaN.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.signal.windows import hann

from torchlda.core.units import DAY


class Estimator(Protocol):
    """A statistic of N stretches. Any leading axes are kept."""

    def sums(self, series: np.ndarray) -> np.ndarray:
        """Return what each of the `series` `[..., N, T]` adds to the sums, as `[..., N, K, M]`.

        The first of the K sums counts the terms.
        """

    def estimate(self, sums: np.ndarray) -> np.ndarray:
        """Return the statistic `[..., M]`, from the `sums` `[..., K, M]` of some stretches."""


def _means(sums: np.ndarray) -> np.ndarray:
    """Return the sums after the first, divided by that count, with their axis first."""
    count, *others = np.moveaxis(sums, -2, 0)
    return np.stack(others) * (1 / np.where(count.real > 0, count.real, np.nan))


@dataclass(frozen=True)
class RotarySpectrum:
    """Welch's spectrum of the velocity `u + iv`, from the stretches that have all their `steps`.

    Each loses its mean, and is tapered by Hann's window. The negative frequencies turn clockwise.
    The two senses, integrated over the frequency, add up to the variance of `u` plus that of `v`.
    """

    steps: int
    step: float

    @property
    def frequency(self) -> np.ndarray:
        """The frequencies in cycles per day, short of Nyquist's, which has no sense of turning."""
        return np.arange(1, (self.steps + 1) // 2) * DAY / (self.steps * self.step)

    def sums(self, series: np.ndarray) -> np.ndarray:
        is_whole = np.isfinite(series).all(-1, keepdims=True)
        velocity = np.where(is_whole, series, 0)
        taper = hann(self.steps, sym=False)
        transform = np.fft.fft(taper * (velocity - velocity.mean(-1, keepdims=True)))
        power = abs(transform) ** 2 * (self.step / DAY) / (taper**2).sum()
        index = np.arange(1, len(self.frequency) + 1)
        terms = np.broadcast_arrays(is_whole, power[..., -index], power[..., index])
        return np.stack(terms, -2)

    def estimate(self, sums: np.ndarray) -> np.ndarray:
        return np.moveaxis(_means(sums), 0, -2)  # clockwise, and then anticlockwise


@dataclass(frozen=True)
class Diffusivity:
    """Taylor's diffusivity, which is the integral of the velocity's covariance up to a lag.

    The velocity `w = u + iv` is taken about the mean of all the stretches. Its covariance is a
    tensor, whose trace is the real part of `⟨w(t)* w(t + τ)⟩`. The difference of its principal
    values is the modulus of `⟨w(t) w(t + τ)⟩`. The same holds for their integrals.

    Attributes:
        step: The time from one velocity to the next.
        lags: The longest lag, in steps.
    """

    step: float
    lags: int

    def sums(self, series: np.ndarray) -> np.ndarray:
        is_known = np.isfinite(series)
        velocity = np.where(is_known, series, 0)
        each_lag = []
        for lag in range(self.lags + 1):
            early, late = np.s_[..., : series.shape[-1] - lag], np.s_[..., lag:]
            both = is_known[early] & is_known[late]
            first, second = velocity[early], velocity[late]
            terms = both, both * (first + second) / 2, first.conj() * second, first * second
            each_lag.append(np.stack([term.sum(-1) for term in terms], -1))
        return np.stack(each_lag, -1)

    def estimate(self, sums: np.ndarray) -> np.ndarray:
        centre, conjugated, plain = _means(sums)
        mean = centre[..., :1]
        trace = self._integral((conjugated - 2 * mean.conj() * centre + abs(mean) ** 2).real)
        difference = abs(self._integral(plain - 2 * mean * centre + mean**2))
        return np.stack([trace, trace + difference, trace - difference], -2) / 2

    def _integral(self, covariance: np.ndarray) -> np.ndarray:
        """Return the integral up to each lag, by the trapezoidal rule."""
        return self.step * (covariance.cumsum(-1) - (covariance[..., :1] + covariance) / 2)


class PairDispersion:
    """The mean square of the vectors between the two drifters of each pair."""

    def sums(self, series: np.ndarray) -> np.ndarray:
        is_known = np.isfinite(series)
        return np.stack([is_known, np.where(is_known, abs(series) ** 2, 0)], -2)

    def estimate(self, sums: np.ndarray) -> np.ndarray:
        return _means(sums)[0]
