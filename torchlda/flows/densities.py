"""Probability densities of one variable, as tables over evenly spaced values."""

import torch
from torch import Tensor

from torchlda.core.layout import require

# The Gaussian mixture that is fitted to samples. Its centres and widths are in standard deviations.
COMPONENTS = 3
ITERATIONS = 200
MIN_WIDTH = 0.2  # this keeps a component from collapsing on a few samples
# The fit starts from a wide component in the middle, and a narrower one on each side of it.
FIRST_OFFSET = 0.5
FIRST_WIDTH = 1.2


def pearson_density(values: Tensor, skewness: Tensor, kurtosis: Tensor) -> Tensor:
    """Return Pearson's density at `values` `[G]`, up to a factor, as `[..., G]`.

    It has mean 0, variance 1, and the given `skewness` and `kurtosis`, which are `[..., 1]`. It is
    the stationary density of a linearly damped process whose noise has a variance `q(x)` that is
    quadratic in the state: `p(x) = exp(-∫ x / q(x) dx) / q(x)`.
    """
    # Without skewness the bound is 1.8, the kurtosis of a uniform density, which has no peak.
    require(
        kurtosis > 1.8 + 1.5 * skewness**2,
        "kurtosis must exceed 1.8 + 1.5 skewness², to give a single peak.",
    )
    # These coefficients of q(x) are the ones that give the four moments.
    quadratic = (kurtosis - 3 - 1.5 * skewness**2) / (3 * (kurtosis - 1 - skewness**2))
    linear = skewness * (0.5 - quadratic)
    noise_variance = 1 - quadratic + linear * values + quadratic * values**2

    # The density lives on the one interval around zero in which q(x) is positive.
    interval_number = (noise_variance <= 0).cumsum(-1)
    zero_index = int(values.abs().argmin())
    support = (noise_variance > 0) & (interval_number == interval_number[..., [zero_index]])

    integral = torch.cumulative_trapezoid((values / noise_variance).where(support, 0), values)
    integral = torch.cat([torch.zeros_like(integral[..., :1]), integral], -1)
    exponent = integral.amin(-1, keepdim=True) - integral  # at most zero, so it cannot overflow
    return (exponent.exp() / noise_variance).where(support, 0)


def fit_gaussian_mixture(values: Tensor, samples: Tensor) -> Tensor:
    """Estimate the density of each column of the standardised `samples` `[T, n]`.

    The result is `[n, G]`, at the `values` `[G]` and up to a factor. It is a mixture of three
    Gaussians, fitted by expectation-maximisation. Unlike a histogram or a kernel estimate it is
    smooth in the tails, where the multiplicative noise is divided by it.
    """
    # The fit runs on a histogram, so its cost does not grow with the number of samples.
    bin_edges = (values[1:] + values[:-1]) / 2
    bins = torch.bucketize(samples.mT.contiguous(), bin_edges)
    counts = values.new_zeros(len(bins), len(values))
    counts = counts.scatter_add(1, bins, torch.ones_like(samples.mT))

    centre = torch.linspace(-FIRST_OFFSET, FIRST_OFFSET, COMPONENTS).to(values)[:, None, None]
    weight = torch.ones_like(centre)
    width = FIRST_WIDTH - centre.abs()
    epsilon = torch.finfo(values.dtype).eps  # this keeps every weight above zero
    for _ in range(ITERATIONS):
        # The expectation step shares each bin's count among the components.
        log_density = (weight / width).log() - ((values - centre) / width) ** 2 / 2
        shares = counts * (log_density.softmax(0) + epsilon)
        # The maximisation step fits each component to its shares.
        weight = shares.sum(-1, keepdim=True)
        centre = (shares * values).sum(-1, keepdim=True) / weight
        variance = (shares * (values - centre) ** 2).sum(-1, keepdim=True) / weight
        width = variance.sqrt().clamp(min=MIN_WIDTH)
    return log_density.exp().sum(0)
