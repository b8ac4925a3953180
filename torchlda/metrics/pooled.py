"""Correlation and normalised RMSE over all points and times together.

This is equation (25) of Chen, Fu and Manucharyan (2021). Both scores come from six sums,
`[..., 6]`, which add up over times, places or scales. For a truth `a` and an estimate `b`, they are
the sums of `1`, `a`, `b`, `a²`, `b²` and `a b`.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlda.core.layout import abs_squared


def sums(truth: Tensor, estimate: Tensor, counted: Tensor | None = None) -> Tensor:
    """Return the six sums over the last axis of real values, or over those that are `counted`."""
    a = truth.double()
    b = estimate.double()
    terms = torch.stack([torch.ones_like(a), a, b, a * a, b * b, a * b], -2)
    if counted is not None:
        terms = terms * counted.unsqueeze(-2)
    return terms.sum(-1)


def shell_sums(truth: Tensor, estimate: Tensor, shells: Tensor, count: int) -> Tensor:
    """Return the six sums for the field in each of `count` shells, as `[..., count, 6]`.

    `truth` and `estimate` are coefficients `[..., M]`, and `shells` `[M]` gives each mode's shell.
    """
    cross = (truth * estimate.conj()).real
    terms = torch.stack([abs_squared(truth), abs_squared(estimate), cross], -1).double()
    second_moments = terms.new_zeros(*terms.shape[:-2], count, 3).index_add(-2, shells, terms)
    moments = pad(second_moments, (2, 0))  # a wave has no mean
    return pad(moments, (1, 0), value=1)  # a whole field counts as one value


def correlation_and_nrmse(totals: Tensor) -> tuple[Tensor, Tensor]:
    """Return the correlation, and the RMS error divided by the truth's standard deviation."""
    means = totals[..., 1:] / totals[..., :1]
    a, b, aa, bb, ab = means.unbind(-1)
    true_variance = aa - a * a
    estimate_variance = bb - b * b
    correlation = (ab - a * b) / (true_variance * estimate_variance).sqrt()
    mean_square_error = aa + bb - 2 * ab
    return correlation, (mean_square_error / true_variance).sqrt()
