"""Correlation and normalised RMSE over all points and times together: (25) of Chen, Fu and Manucharyan (2021).

They come from six sums, `[..., 6]`, which add up over times, places or scales.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlda.core.layout import squared


def sums(truth: Tensor, estimate: Tensor, counted: Tensor | None = None) -> Tensor:
    """The sums over the last axis of real values; with `counted`, over those where it is true."""
    a, b = truth.double(), estimate.double()
    terms = torch.stack([torch.ones_like(a), a, b, a * a, b * b, a * b], -2)
    return (terms if counted is None else terms * counted.unsqueeze(-2)).sum(-1)


def shell_sums(truth: Tensor, estimate: Tensor, shells: Tensor, count: int) -> Tensor:
    """The sums `[..., count, 6]` of the fields of the modes `[..., M]` in each of their `shells` `[M]`."""
    terms = torch.stack([squared(truth), squared(estimate), (truth * estimate.conj()).real], -1).double()
    totals = terms.new_zeros(*terms.shape[:-2], count, 3).index_add(-2, shells, terms)
    return pad(pad(totals, (2, 0)), (1, 0), value=1)  # a wave has no mean


def agreement(totals: Tensor) -> tuple[Tensor, Tensor]:
    """The correlation, and the RMS error over the truth's standard deviation."""
    a, b, aa, bb, ab = (totals[..., 1:] / totals[..., :1]).unbind(-1)
    return (ab - a * b) / ((aa - a * a) * (bb - b * b)).sqrt(), ((aa + bb - 2 * ab) / (aa - a * a)).sqrt()
