"""Linear stochastic modes whose noise depends on their state."""

import numpy as np
import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import as_reals, register, require, to_complex, to_real, twice
from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import Moments, standard_deviation
from torchlda.flows.spectral import SpectralFlow

REACH = 12.0  # tables span this many standard deviations either way
STANDARD_VALUES = 961
MEMORY_SHARE = 0.2  # the longest step, in decorrelation times


def standard_values() -> Tensor:
    """Where densities are tabulated, in standard deviations from the mean."""
    return torch.linspace(-REACH, REACH, STANDARD_VALUES, dtype=torch.float64)


class MultiplicativeFlow(SpectralFlow):
    """The `linear` flow with its noise made to depend on the state, so that each mode has a given density.

    The mean, variance and memory stay as they were. The noise is `σ²(x) = -2γ / p(x) ∫ˣ (s - mean) p(s) ds` for
    the real and the imaginary part apart: Propositions 3 and 4 of Chen, Fu and Manucharyan (2021). The densities
    are exact for modes that do not oscillate. `calibrate` makes such a flow from a time series.

    Args:
        values: Increasing values `[G]` at which the densities are given.
        density: Up to a factor, shift and scale: `[G]`, or `[2M, G]` for each mode's real and imaginary part.

    >>> import torchlda as lda
    >>> x = torch.linspace(-20, 20, 801)
    >>> fat = MultiplicativeFlow(lda.LinearFlow.uniform(damping=1.0, noise=1.0), x, (1 + x**2 / 8) ** -4.5)
    >>> fat.dt
    0.2
    """

    quantiles: Tensor
    noise: Tensor

    def __init__(self, linear: LinearFlow, values: Tensor, density: Tensor) -> None:
        rate = linear.process.tendency(linear.domain.new_zeros(())).rate
        super().__init__(linear.basis, dt=MEMORY_SHARE / float(rate.detach().abs().max()))
        self.linear, self.batch_shape = linear, linear.batch_shape
        x, p = as_reals("values", values).detach().cpu().double(), as_reals("density", density).detach().cpu()
        if x.ndim != 1 or len(x) < 3 or p.shape not in (x.shape, (self.width, *x.shape)):
            raise InputError(f"Expected values [G], and a density [G] or [{self.width}, G], not {list(p.shape)}.")
        require((x.diff() > 0).all() & (p >= 0).all(), "values must increase, and the density not be negative.")
        require((p > 0).sum(-1) > 2, "Each density must be positive at three values or more.")
        quantiles, noise = _tables(x, p.double().expand(self.width, -1))
        register(self, "quantiles", quantiles.to(self.domain))
        register(self, "noise", noise.to(self.domain))

    def prior(self, time: Tensor) -> Moments:
        """The mean and variance in equilibrium."""
        return self.linear.prior(time)

    def sample(self, noise: Tensor, time: Tensor) -> Tensor:
        return self.linear.sample(_look_up(self.quantiles, noise)[0], time)

    def forward(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        return self.forecast(state, time[None], dt[None], noise[None])

    def forecast(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        return self.path(state, time, dt, noise)[-1]

    def path(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        steps, states = self.linear.process.transitions(time, dt), [state]
        rest = self.prior(time.reshape(-1, *[1] * len(self.batch_shape)))
        scale = twice(standard_deviation(rest.variance / 2)).clamp(min=torch.finfo(noise.dtype).tiny ** 0.5)
        size = twice(standard_deviation(steps.variance / 2))
        lean = size / scale / 2
        for i, shock in enumerate(noise):
            level, slope = _look_up(self.noise, to_real(states[-1] - rest.mean[i]) / scale[i])
            skew = slope * lean[i]  # Milstein's term, which keeps the tails at long steps; the variance is held
            kick = level * size[i] * (shock + skew * (shock**2 - 1)) * (1 + 2 * skew**2).rsqrt()
            states.append(steps.factor[i] * states[-1] + steps.offset[i] + to_complex(kick))
        return torch.stack(states)


def _tables(x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
    """For the standardised densities, the value at each normal quantile, and `σ(x)` over a Gaussian's."""
    middle, mass = (x[1:] + x[:-1]) / 2, (p[:, 1:] + p[:, :-1]) * x.diff()
    total = mass.sum(-1, keepdim=True)
    p, mass = 2 * p / total, mass / total
    mean = (mass * middle).sum(-1, keepdim=True)
    variance = (mass * (middle - mean) ** 2).sum(-1, keepdim=True)

    def both_sides(terms: Tensor) -> tuple[Tensor, Tensor]:
        """Sums below and above each value: one is tiny in a tail, where their difference would be rounding."""
        zero = torch.zeros_like(mean)
        return torch.cat([zero, terms.cumsum(-1)], -1), torch.cat([terms.flip(-1).cumsum(-1).flip(-1), zero], -1)

    below, above = both_sides(mass * (middle - mean))
    noise = (above.where(x > mean, -below) / (p * variance)).where(p > 0, 0).clamp(min=0).sqrt()
    below, above = (torch.special.ndtri(share.clamp(1e-300, 0.5)) for share in both_sides(mass))
    standard = (x - mean) / variance.sqrt()
    return _resampled(below - above, standard), _resampled(standard, noise)


def _resampled(x: Tensor, y: Tensor) -> Tensor:
    rows = zip(x.numpy(), y.numpy(), strict=True)
    return torch.from_numpy(np.stack([np.interp(standard_values().numpy(), *row) for row in rows]))


def _look_up(table: Tensor, standard: Tensor) -> tuple[Tensor, Tensor]:
    """Each row of `table` `[n, G]` and its slope, at its own of the values `standard` `[..., n]`."""
    count, spacing = table.shape[-1], 2 * REACH / (table.shape[-1] - 1)
    place = ((standard + REACH) / spacing).nan_to_num().clamp(0, count - 1.001)
    index = place.long() + count * torch.arange(len(table), device=table.device)
    low, high = table.take(index), table.take(index + 1)
    return low.lerp(high, place.frac()), (high - low) / spacing
