"""A rectilinear grid."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlda.core.records import Record


@dataclass(frozen=True)
class Grid(Record):
    """The points of a rectilinear grid. A field on it has the shape `[..., ny, nx]`.

    Args:
        x: The coordinates of the columns, `[nx]`, in the model's unit of length.
        y: The coordinates of the rows, `[ny]`, in the same unit.

    Examples:
        >>> Grid(x=torch.tensor([0.0, 1.0]), y=torch.tensor([5.0, 6.0])).points.tolist()
        [[0.0, 5.0], [1.0, 5.0], [0.0, 6.0], [1.0, 6.0]]
    """

    x: Tensor
    y: Tensor

    @property
    def points(self) -> Tensor:
        """The grid as a list of points, `[ny nx, 2]`, row by row."""
        x, y = torch.meshgrid(self.x, self.y, indexing="xy")
        return torch.stack([x, y], -1).flatten(0, 1)
