"""How far apart two sets of samples are."""

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import as_floats, real_form_if_complex


def marginal_distance(exact: Tensor, other: Tensor) -> Tensor:
    """Return how far each value's samples are from exact ones, in exact standard deviations.

    This is Wasserstein's distance, the mean gap between equal quantiles. For two distributions of
    the same shape it is the gap between the means. Unlike distances between densities, it goes on
    growing once the two stop overlapping. A complex value counts as its two parts.

    Args:
        exact: The reference samples, `[N, ...]`.
        other: The samples to judge, `[M, ...]`, in the same units.

    Returns:
        The distance for each value, `[...]`. For complex samples the last axis is twice as long.

    Raises:
        InputError: If a set is empty, or if the shapes differ after the first axis.

    Examples:
        >>> marginal_distance(torch.tensor([-1.0, 0.0, 1.0]), torch.tensor([2.0, 3.0, 4.0]))
        tensor(3.)
    """
    exact = real_form_if_complex(as_floats(exact))
    other = real_form_if_complex(as_floats(other))
    if exact.shape[1:] != other.shape[1:] or not (exact.numel() and other.numel()):
        shapes = f"{list(exact.shape)} and {list(other.shape)}"
        raise InputError(f"Samples must be [N, ...] and [M, ...], not {shapes}.")

    # The distance is the area between the two distribution functions, which step at each sample.
    pooled, order = torch.cat([exact, other]).movedim(0, -1).contiguous().sort()
    exact_so_far = (order < len(exact)).cumsum(-1).to(pooled)
    other_so_far = torch.arange(1, order.shape[-1] + 1, device=order.device) - exact_so_far
    gap = exact_so_far / len(exact) - other_so_far / len(other)
    area = (gap[..., :-1].abs() * pooled.diff()).sum(-1)
    return area / exact.std(0)


def distance_from_gaussian(samples: Tensor) -> Tensor:
    """Return the same distance between `samples` `[N, ...]` and the Gaussian with their moments."""
    standardised = (samples - samples.mean(0)) / samples.std(0)
    quantiles = standardised.movedim(0, -1).sort().values
    probabilities = (torch.arange(len(samples), device=samples.device) + 0.5) / len(samples)
    return (quantiles - torch.special.ndtri(probabilities)).abs().mean(-1)
