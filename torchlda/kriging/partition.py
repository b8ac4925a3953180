"""Cutting space and time into boxes that each hold a bounded number of observations.

An event is a row of `x`, `y` and time. A box is its lowest and its highest event, as `[2, 3]`.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchlda.kriging.neighbours import Neighbourhoods

OVERLAP = 0.1  # the share of its side by which a box reaches past each face, to blend with the next
MOST_HALVINGS = 48  # observations at one place and time could never be parted
EVENTS_AT_ONCE = 2048


class Partition:
    """Boxes that fill the extent of some observations. What is outside belongs to the nearest.

    A box is halved along its longest side until it is small enough. So boxes are small where
    observations are dense, and large where there are none.

    Args:
        index: The observations.
        most: How many of them a box may hold, with its overlap.
        must_split: Given a box, returns an axis along which to halve it all the same, or None.
        narrowest: A box is halved in time, if it can be, before it is made narrower than this.

    Attributes:
        whole: The box that holds all the observations.
        boxes: The boxes that fill it, `[B, 2, 3]`.
        counts: How many observations each holds, with its overlap.
    """

    def __init__(
        self,
        index: Neighbourhoods,
        most: int,
        must_split: Callable[[np.ndarray], int | None] = lambda box: None,
        narrowest: float = 0.0,
    ) -> None:
        def longest_axis(box: np.ndarray, times: np.ndarray) -> int:
            """Return the axis along which to halve a box whose observations have these times."""
            sides = index.sides(box)
            if times.min() < times.max():
                in_space = sides[:2]
                in_space[in_space < 2 * narrowest] = 0  # too narrow to be halved
            return int(sides.argmax())

        self.whole = index.box_of()
        self.whole[1] = np.maximum(self.whole[1], self.whole[0] + 1)  # a lone mooring has no extent
        leaves = []  # the boxes that are not cut again, each with its count of events
        waiting = [(self.whole, index.events, 0)]
        while waiting:
            box, events, halvings = waiting.pop()
            low, high = with_overlap(box)
            events = events[((events >= low) & (events <= high)).all(-1)]
            axis = longest_axis(box, events[:, 2]) if len(events) > most else must_split(box)
            if axis is None or halvings == MOST_HALVINGS:
                leaves.append((box, len(events)))
                continue
            for replaced_end in 0, 1:  # the upper half has a new low end, and the lower a new high
                half = box.copy()
                half[replaced_end, axis] = box[:, axis].mean()
                waiting.append((half, events, halvings + 1))
        boxes, self.counts = zip(*leaves, strict=True)
        self.boxes = np.stack(boxes)

    def __len__(self) -> int:
        return len(self.boxes)

    def assign(self, events: Tensor) -> Iterator[tuple[int, Tensor]]:
        """Yield each box that holds any of the `events` `[N, 3]`, and the rows of those."""
        rows, box = self._pairs(self._inside(events), self.boxes)
        _, first = np.unique(rows, return_index=True)  # an event on a face is in two boxes
        numbers, order, sizes = _groups(box[first])
        return zip(numbers, torch.from_numpy(order).to(events.device).split(sizes), strict=True)

    def blend(self, events: Tensor) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Yield each box that reaches any of the `events`, the rows of those, and its weight there.

        The weights change smoothly, and at each event they add up to one.
        """
        inside = self._inside(events)
        rows, box = self._pairs(inside, with_overlap(self.boxes))
        weight = fade(inside[rows], self.boxes[box]).prod(-1)
        weight /= np.bincount(rows, weight)[rows]
        # All the boxes' rows go to the device in one copy, and so do their weights.
        numbers, order, sizes = _groups(box)
        own_rows = torch.from_numpy(rows[order]).to(events.device).split(sizes)
        return zip(numbers, own_rows, events.new_tensor(weight[order]).split(sizes), strict=True)

    def _inside(self, events: Tensor) -> np.ndarray:
        """Return the events, with each that is outside all the boxes moved to the nearest face."""
        return events.numpy(force=True).clip(*self.whole)

    @staticmethod
    def _pairs(events: np.ndarray, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the row and the box of every case of an event in a box."""
        rows = []
        found = []
        for first in range(0, len(events), EVENTS_AT_ONCE):
            some = events[first : first + EVENTS_AT_ONCE]
            # Only the boxes that meet the extent of these events need be tested.
            meets = (boxes[:, 0] <= some.max(0)) & (boxes[:, 1] >= some.min(0))
            near = np.flatnonzero(meets.all(-1))
            within = np.ones((len(some), len(near)), bool)
            for values, (low, high) in zip(some.T[..., None], boxes[near].T, strict=True):
                within &= (values >= low) & (values <= high)
            row, box = within.nonzero()
            rows.append(first + row)
            found.append(near[box])
        return np.concatenate(rows), np.concatenate(found)


def with_overlap(boxes: np.ndarray) -> np.ndarray:
    """Return boxes `[..., 2, 3]` with their overlaps."""
    return boxes + OVERLAP * np.diff(boxes, axis=-2) * np.array([[-1], [1]])


def fade(values: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return a weight that falls from one to zero across the `ends` `[..., 2, D]` of a box.

    It follows half a sine wave, from one overlap inside a face to one overlap outside it.
    """
    low, high = np.moveaxis(ends, -2, 0)
    depth = np.minimum(values - low, high - values) / (OVERLAP * (high - low))
    return (1 + np.sin(np.pi / 2 * depth.clip(-1, 1))) / 2


def _groups(labels: np.ndarray) -> tuple[list[int], np.ndarray, list[int]]:
    """Return the distinct labels, the order that sorts `labels`, and the count of each."""
    names, counts = np.unique(labels, return_counts=True)
    return names.tolist(), labels.argsort(kind="stable"), counts.tolist()
