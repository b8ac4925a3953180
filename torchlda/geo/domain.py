"""The area that an analysis covers."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.geo.frame import Frame

# Beyond this many metres from its centre, a projection stretches lengths past any use.
FARTHEST = 3e7


@dataclass(frozen=True)
class Domain:
    """A rectangle on the plane of a `frame`.

    Args:
        frame: The projection and units of its coordinates.
        box: Its lower left and upper right corners, `[2, 2]`, in the frame's unit of length.

    Examples:
        >>> frame = Frame.around([10.0, 11.0], [60.0, 60.5], "2024-05-01")
        >>> domain = Domain.around(frame, frame.project([10.0, 11.0], [60.0, 60.5]), border=0.1)
        >>> domain.contains(frame.project([10.5, 12.0], 60.2)).tolist()
        [True, False]
    """

    frame: Frame
    box: Tensor

    @staticmethod
    def around(frame: Frame, places: Tensor, border: float) -> "Domain":
        """Return the domain that holds `places` `[N, 2]`, with a border around them.

        The `border` is a share of the places' longer span, and is at least a metre wide.
        """
        if not places.abs().max() * frame.length_unit < FARTHEST:
            raise InputError(
                "The tracks reach from near one pole to far across the equator: choose a `region`."
            )
        low, high = places.aminmax(dim=0)
        one_metre = 1 / frame.length_unit
        margin = (border * (high - low).max()).clamp(min=one_metre)
        return Domain(frame, torch.stack([low - margin, high + margin]))

    @property
    def extent(self) -> Tensor:
        """The width and the height, `[2]`, in the frame's unit of length."""
        return self.box[1] - self.box[0]

    def contains(self, position: Tensor) -> Tensor:
        """Return whether each position `[..., 2]` is inside."""
        return ((position >= self.box[0]) & (position <= self.box[1])).all(-1)
