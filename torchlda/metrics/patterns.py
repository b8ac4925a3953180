"""Coherent patterns of tracks, and the distance between two: sections 2 and 3 of Maclean et al. (2017)."""

import math

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import as_floats


def coherent_pattern(tracks: Tensor, period: float | None = None) -> Tensor:
    """A number for each particle, `[..., L]`, that is alike for those which move together. They sum to one.

    It is the first principal component of equation (2.1), less its least value. It is NaN if nothing moves, or
    if a track is infinite.

    Args:
        tracks: One coordinate of L particles at T times, `[T, ..., L]`, with NaN where a fix is missing.
        period: Of that coordinate, which is then wrapped to start at zero.

    >>> swing = torch.arange(9.0).sin()
    >>> coherent_pattern(torch.stack([swing, swing, 0 * swing], -1))
    tensor([0.5000, 0.5000, 0.0000])
    """
    tracks = as_floats(tracks).contiguous()
    if tracks.ndim < 2 or min(len(tracks), tracks.shape[-1]) < 2 or tracks.is_complex():
        raise InputError(f"tracks must be real numbers [times, ..., particles], 2 or more of each: {tracks.shape}.")
    if period is not None and not 0 < period < math.inf:
        raise InputError(f"period must be positive, not {period}.")
    wrapped = tracks if period is None else tracks.sub((tracks / period).floor(), alpha=period)  # `remainder` is slow
    anomalies = (wrapped - wrapped.nanmean(0)).masked_fill_(tracks.isnan(), 0).movedim(0, -2)
    covariance = anomalies.mT @ anomalies
    usable = covariance.isfinite().all(-1).all(-1) & (covariance != 0).any(-1).any(-1)
    vector = torch.linalg.eigh(covariance.where(usable[..., None, None], 0)).eigenvectors[..., -1]
    return as_pattern(vector).where(usable[..., None], torch.nan)


def as_pattern(vector: Tensor) -> Tensor:
    """An eigenvector `[..., L]` as shares of one, the same for either of its signs."""
    total, first = vector.sum(-1, keepdim=True), (vector != 0).byte().argmax(-1, keepdim=True)
    vector = vector * total.where(total != 0, vector.gather(-1, first)).sign()
    raised = vector - vector.amin(-1, keepdim=True)
    # Particles that all move alike differ only by rounding, which must not be blown up into a pattern.
    flat = raised.amax(-1, keepdim=True) <= 100 * torch.finfo(vector.dtype).eps * vector.amax(-1, keepdim=True)
    raised = raised.masked_fill(flat, 1)
    return raised / raised.sum(-1, keepdim=True)


def hellinger(first: Tensor, second: Tensor) -> Tensor:
    """The distance (3.1) between patterns `[..., L]`, from 0 to 1.

    >>> hellinger(torch.tensor([1.0, 0.0]), torch.tensor([0.0, 1.0]))
    tensor(1.)
    """
    first, second = as_floats(first), as_floats(second)
    if first.shape[-1:] != second.shape[-1:]:
        raise InputError(f"The patterns are of {first.shape[-1]} and {second.shape[-1]} particles.")
    return ((first.sqrt() - second.sqrt()).square().sum(-1) / 2).sqrt()
