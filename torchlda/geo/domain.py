"""The area that an analysis covers."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.geo.frame import Frame

FARTHEST = 3e7  # metres from the projection's centre. Beyond, it stretches lengths past any use.


@dataclass(frozen=True)
class Domain:
    """A rectangle on the plane of a `frame`.

    Attributes:
        frame: What its coordinates mean.
        box: Its lower left and upper right corners, `[2, 2]`.

    >>> frame = Frame.around([10.0, 11.0], [60.0, 60.5], "2024-05-01")
    >>> domain = Domain.around(frame, frame.project([10.0, 11.0], [60.0, 60.5]), border=0.1)
    >>> domain.contains(frame.project([10.5, 12.0], 60.2)).tolist()
    [True, False]
    """

    frame: Frame
    box: Tensor

    @staticmethod
    def around(frame: Frame, places: Tensor, border: float) -> "Domain":
        """Return the domain that holds `places` `[N, 2]`, with a `border` of this share of their span."""
        if not places.abs().max() * frame.length_unit < FARTHEST:
            raise InputError("The tracks reach from near one pole to far across the equator: choose a `region`.")
        low, high = places.aminmax(dim=0)
        margin = (border * (high - low).max()).clamp(min=1 / frame.length_unit)
        return Domain(frame, torch.stack([low - margin, high + margin]))

    @property
    def extent(self) -> Tensor:
        """The width and the height."""
        return self.box[1] - self.box[0]

    def contains(self, position: Tensor) -> Tensor:
        """Return whether each position `[..., 2]` is inside."""
        return ((position >= self.box[0]) & (position <= self.box[1])).all(-1)
