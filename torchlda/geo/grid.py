"""A rectilinear grid."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlda.core.records import Record


@dataclass(frozen=True)
class Grid(Record):
    """The points of a rectilinear grid with axes `x` and `y`. Fields on it have shape `[..., ny, nx]`."""

    x: Tensor
    y: Tensor

    @property
    def points(self) -> Tensor:
        """The grid as a list of points, `[ny nx, 2]`, row by row."""
        return torch.stack(torch.meshgrid(self.x, self.y, indexing="xy"), -1).flatten(0, 1)
