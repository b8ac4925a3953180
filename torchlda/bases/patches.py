"""A periodic grid as overlapping patches, so that a local analysis serves nine points at once."""

import torch
from torch import Tensor, nn


class Patches(nn.Module):
    """Patches of 3 × 3 points, centred on every other point of a grid with even `counts`, `(nx, ny)`.

    Blending their changes back interpolates the analyses' weights bilinearly (Yang et al. 2009), for a quarter
    of the analyses.
    """

    index: Tensor
    shares: Tensor

    def __init__(self, counts: tuple[int, int]) -> None:
        super().__init__()
        (nx, ny), near = counts, torch.arange(-1, 2)
        columns, rows = ((torch.arange(0, n, 2)[:, None] + near) % n for n in counts)
        index = rows[:, None, :, None] * nx + columns[None, :, None, :]
        shares = 1 - near.abs() / 2
        self.points = nx * ny
        self.register_buffer("index", index.reshape(-1, 9), persistent=False)
        self.register_buffer("shares", shares.outer(shares).view(9, 1), persistent=False)

    def centres(self, places: Tensor) -> Tensor:
        """Those of the grid's `places` `[points, d]` that are the patches' centres."""
        return places.index_select(0, self.index[:, 4])

    def cut(self, values: Tensor) -> Tensor:
        """`[..., points, C]` as `[..., patches, 9 C]`."""
        return values.index_select(-2, self.index.flatten()).unflatten(-2, (-1, 9)).flatten(-2)

    def blend(self, patches: Tensor) -> Tensor:
        """The inverse of `cut`."""
        parts = (patches.unflatten(-1, (9, -1)) * self.shares).flatten(-3, -2)
        return parts.new_zeros(*parts.shape[:-2], self.points, parts.shape[-1]).index_add(
            -2, self.index.flatten(), parts
        )
