"""A periodic grid as overlapping patches, so that a local analysis serves nine points at once."""

import torch
from torch import Tensor, nn

PATCH_POINTS = 9  # a patch is 3 × 3 points, row by row
CENTRE = PATCH_POINTS // 2


class Patches(nn.Module):
    """Patches of 3 × 3 points, centred on every other point of a periodic grid.

    Each patch gets one local analysis. Blending the patches' changes back into the grid then
    interpolates the analyses' weights bilinearly (Yang et al. 2009), for a quarter of the analyses.

    Args:
        counts: The grid's numbers of points, `(nx, ny)`, which are both even.
    """

    index: Tensor  # the grid points of each patch, `[patches, 9]`
    shares: Tensor  # the bilinear weight of each point of a patch, `[9, 1]`

    def __init__(self, counts: tuple[int, int]) -> None:
        super().__init__()
        nx, ny = counts
        offsets = torch.arange(-1, 2)
        columns = (torch.arange(0, nx, 2)[:, None] + offsets) % nx
        rows = (torch.arange(0, ny, 2)[:, None] + offsets) % ny
        index = rows[:, None, :, None] * nx + columns[None, :, None, :]
        shares = 1 - offsets.abs() / 2
        self.points = nx * ny
        self.register_buffer("index", index.reshape(-1, PATCH_POINTS), persistent=False)
        self.register_buffer("shares", shares.outer(shares).view(PATCH_POINTS, 1), persistent=False)

    def centres(self, places: Tensor) -> Tensor:
        """Return those of the grid's `places` `[points, d]` that are the patches' centres."""
        return places.index_select(0, self.index[:, CENTRE])

    def cut(self, values: Tensor) -> Tensor:
        """Return the grid's `values` `[..., points, C]` by patch, as `[..., patches, 9 C]`."""
        gathered = values.index_select(-2, self.index.flatten())
        return gathered.unflatten(-2, (-1, PATCH_POINTS)).flatten(-2)

    def blend(self, patches: Tensor) -> Tensor:
        """Return the grid's values as weighted means of those in `patches`. This undoes `cut`."""
        parts = (patches.unflatten(-1, (PATCH_POINTS, -1)) * self.shares).flatten(-3, -2)
        total = parts.new_zeros(*parts.shape[:-2], self.points, parts.shape[-1])
        return total.index_add(-2, self.index.flatten(), parts)
