"""The parameters of Ornstein-Uhlenbeck processes, from time series of their modes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import require, squared, widen
from torchlda.core.records import Record
from torchlda.flows.process import OrnsteinUhlenbeck

SHORTEST_SERIES, NEWTON_STEPS = 16, 12
FITTED_MEMORIES = 1.5  # the autocorrelation is fitted up to this many decorrelation times; beyond, it is noise


@dataclass(frozen=True)
class Parameters(Record):
    """`d`, `σ`, `ω` and the complex `f` of each mode, `[..., M]`."""

    damping: Tensor
    noise: Tensor
    frequency: Tensor
    forcing: Tensor

    @staticmethod
    def matching(rate: Tensor, mean: Tensor, variance: Tensor) -> "Parameters":
        """Those with this `rate`, `-d + iω`, and this stationary mean and variance."""
        return Parameters(-rate.real, (-2 * rate.real * variance).sqrt(), rate.imag, -rate * mean)

    @property
    def energy(self) -> Tensor:
        """`E|û|² / 2`: equation (17) of Chen and Fu (2023), with oscillation."""
        return (squared(self.forcing) / (self.damping**2 + self.frequency**2) + self.noise**2 / (2 * self.damping)) / 2

    def process(self) -> OrnsteinUhlenbeck:
        """The process with these parameters."""
        return OrnsteinUhlenbeck(self.damping.shape[-1], self.damping, self.noise, self.frequency, self.forcing)


def match_statistics(series: Tensor, dt: float) -> Parameters:
    """Proposition 3 of Chen and Fu (2023): match the mean, variance and memory of complex `series` `[T, ..., M]`.

    The memory comes from a least-squares fit of `exp((-d + iω) t)` to the autocorrelation (their Remark 1),
    so it suits series that are not Ornstein-Uhlenbeck at short lags.

    >>> spiral = torch.exp(2j * 0.1 * torch.arange(400.0))[:, None]
    >>> match_statistics(spiral, dt=0.1).frequency.round(decimals=2)
    tensor([2.])
    """
    anomaly = _checked(series, dt) - series.mean(0)
    lagged = torch.fft.ifft(squared(torch.fft.fft(anomaly, 2 * len(series), dim=0)), dim=0)[: len(series) // 4]
    variance = lagged[0].real / len(series)
    correlation = (lagged[1:] / lagged[0].real).nan_to_num().movedim(0, -1)
    lag = torch.arange(1, len(lagged), dtype=variance.dtype, device=variance.device)
    faded = (correlation.abs().log() < -FITTED_MEMORIES).cumsum(-1)
    fitted = (faded == 0) | (lag == 1)
    step = _decaying(correlation[..., 0].log(), len(series))
    for _ in range(NEWTON_STEPS):
        curve = torch.exp(step[..., None] * lag)
        slope = fitted * lag * curve
        step = _decaying(step + (slope.conj() * (correlation - curve)).sum(-1) / squared(slope).sum(-1), len(series))
    return Parameters.matching(step / dt, series.mean(0), variance)


def regress(series: Tensor, dt: float) -> Parameters:
    """Regress `series` on its own past, about half a decorrelation time or half a radian earlier.

    Over a shorter lag, a sampled path mostly repeats the guess that it was drawn with.

    >>> relaxing = 3 + torch.exp(-0.5 * 0.1 * torch.arange(50.0))[:, None]
    >>> regress(relaxing, dt=0.1).forcing.real.round(decimals=2)
    tensor([1.5000])
    """
    series = _checked(series, dt)
    index, length = widen(torch.arange(len(series), device=series.device), series.ndim - 1), len(series)
    lag = torch.ones_like(series[0].real)
    for _ in range(2):  # the first pass finds the lag for the second
        used = (index + lag < length) / (length - lag)
        before, after = series, series.take_along_dim((index + lag.long()).clamp(max=length - 1), 0)
        start, end = (used * before).sum(0), (used * after).sum(0)
        slope = (used * (after - end) * (before - start).conj()).sum(0) / (used * squared(before - start)).sum(0)
        step = _decaying(slope.nan_to_num().log() / lag, length)
        factor, lag = torch.exp(step * lag), (0.5 / step.abs()).round().clamp(1, length // 8)
    variance = (used * squared(after - end - factor * (before - start))).sum(0) / (1 - squared(factor))
    return Parameters.matching(step / dt, (end - factor * start) / (1 - factor), variance)


def _decaying(step: Tensor, length: int) -> Tensor:
    """`rate dt`, with a memory of between a fifth of a step and the whole series."""
    return torch.complex(step.real.clamp(-5, -1 / length), step.imag)


def _checked(series: Tensor, dt: float) -> Tensor:
    if series.ndim < 2 or len(series) < SHORTEST_SERIES or not dt > 0:
        raise InputError(f"Expected a series [T, ..., modes] of {SHORTEST_SERIES} times or more, and a positive dt.")
    require(series.isfinite(), "The series must be finite.")
    return series.to(series.dtype.to_complex())
