"""Whether chains have mixed, after Vehtari et al. (2021). Draws are `[chains, draws, ...]`, and results `[...]`."""

import torch
from torch import Tensor


def r_hat(draws: Tensor) -> Tensor:
    """The rank-normalised split R-hat: the worse of that of the draws and that of their distance from the median."""
    halves = _halves(draws)
    ordered = halves.flatten(-2).sort().values
    median = (ordered[..., (ordered.shape[-1] - 1) // 2] + ordered[..., ordered.shape[-1] // 2]) / 2
    ratios = [_variances(_normalised(x)) for x in (halves, (halves - median[..., None, None]).abs())]
    return torch.maximum(*((total / within).sqrt() for within, total in ratios))


def effective_size(draws: Tensor) -> Tensor:
    """How many independent draws these are worth, for the bulk of the density."""
    halves = _normalised(_halves(draws))
    (within, total), (chains, length) = _variances(halves), halves.shape[-2:]
    power = torch.fft.rfft(halves - halves.mean(-1, keepdim=True), 2 * length).abs().square().mean(-2)
    covariance = torch.fft.irfft(power)[..., : length // 2 * 2] / length
    correlation = 1 - (within[..., None] - covariance) / total[..., None]
    correlation[..., 0] = 1
    # Geyer's rule: sums of neighbouring lags are positive and fall, so what breaks that is noise.
    pairs = correlation.unflatten(-1, (-1, 2)).sum(-1).cummin(-1).values.clamp(min=0)
    count = halves.new_tensor(chains * length)
    return count / (2 * pairs.sum(-1) - 1).maximum(1 / count.log10())


def _halves(draws: Tensor) -> Tensor:
    """`[..., 2 chains, draws / 2]`."""
    half = draws.shape[1] // 2
    return torch.cat([draws[:, :half], draws[:, -half:]]).movedim((0, 1), (-2, -1)).double()


def _normalised(chains: Tensor) -> Tensor:
    """The normal quantile of each draw's rank among all, with ties sharing theirs."""
    values = chains.flatten(-2).contiguous()
    ordered = values.sort().values
    rank = (torch.searchsorted(ordered, values) + torch.searchsorted(ordered, values, right=True) + 1).double() / 2
    return torch.special.ndtri((rank - 3 / 8) / (values.shape[-1] + 1 / 4)).view_as(chains)


def _variances(chains: Tensor) -> tuple[Tensor, Tensor]:
    """The variance within a chain, and the estimate of the density's that also counts the gaps between them."""
    within = chains.var(-1).mean(-1)
    return within, within * (1 - 1 / chains.shape[-1]) + chains.mean(-1).var(-1)
