"""Blending the pieces into the store, a block of the grid at a time.

Each field is the weighted mean of the pieces' own. That holds for the divergence and the vorticity
too. Taking those from the blended velocity would add a false term wherever two tiles differ.

It also holds for the standard deviations. Neighbours take in the same fixes where they overlap, so
their errors there are nearly the same, and blending does not make them smaller.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchlda.globe.grid import Footprint
from torchlda.globe.pieces import PieceNotes
from torchlda.globe.spans import TimeSpan
from torchlda.stored.conventions import FIELDS
from torchlda.stored.stores import CHUNKS, MEANS, Workshop, open_array, rounded


@dataclass(frozen=True, eq=False)
class PlacedPiece:
    """A piece's entry in the workshop, and where and when it lies in the map."""

    entry: str
    footprint: Footprint
    span: TimeSpan


@dataclass(frozen=True)
class GridBlock:
    """The rows and the columns of one chunk of the store. No two jobs write the same chunk."""

    rows: slice
    columns: slice

    @staticmethod
    def covering(rows: int, columns: int) -> list["GridBlock"]:
        """Return all the blocks of a grid."""
        height, width = CHUNKS["lat"], CHUNKS["lon"]
        return [
            GridBlock(slice(row, row + height), slice(column, column + width))
            for row in range(0, rows, height)
            for column in range(0, columns, width)
        ]

    @property
    def entry(self) -> str:
        """The name of the empty file that says that the block is written."""
        return f"block.{self.rows.start}.{self.columns.start}"

    def meets(self, footprint: Footprint) -> bool:
        """Return whether a tile reaches the block."""
        parts = _within(footprint.rows, self.rows), _within(footprint.columns, self.columns)
        return all(part.start < part.stop for part in parts)


def blend_block(
    block: GridBlock, pieces: Sequence[PlacedPiece], is_land: np.ndarray, workshop: Workshop
) -> None:
    """Write every time of a block, and its mean current, from the `pieces` that meet it."""
    arrays = {name: open_array(workshop.path("map") / name, "r+") for name in (*FIELDS, *MEANS)}
    count = arrays["u"].shape[0]
    sums = np.zeros((len(FIELDS), *is_land.shape))
    for first in range(0, count, CHUNKS["time"]):
        times = slice(first, min(first + CHUNKS["time"], count))
        total = np.zeros((times.stop - first, *sums.shape), np.float32)
        for piece in pieces:
            _add_piece(total, piece, times, block, workshop)
        if not np.isfinite(total).all():
            raise FloatingPointError(f"a piece in {workshop.folder} is damaged.")
        total[..., is_land] = np.nan
        sums += total.sum(0)
        for name, values in zip(FIELDS, total.swapaxes(0, 1), strict=True):
            arrays[name][times, block.rows, block.columns] = rounded(name, values)
    for name, field in MEANS.items():
        arrays[name][block.rows, block.columns] = rounded(field, sums[FIELDS.index(field)] / count)
    workshop.path(block.entry).touch()


def _add_piece(
    total: np.ndarray, piece: PlacedPiece, times: slice, block: GridBlock, workshop: Workshop
) -> None:
    """Add a piece times its weight to a block's `total`, `[times, fields, rows, columns]`."""
    footprint = piece.footprint
    reach = piece.span.reach
    indices = np.arange(max(times.start, reach.start), min(times.stop, reach.stop))
    if not len(indices):
        return
    # These three slices are of the piece's own array.
    own_times = slice(indices[0] - reach.start, indices[-1] + 1 - reach.start)
    rows = _within(footprint.rows, block.rows)
    columns = _within(footprint.columns, block.columns)

    folder = workshop.path(piece.entry)
    constants = PieceNotes.read(folder).constants
    if constants is None:
        values = np.asarray(open_array(folder / "fields")[own_times, :, rows, columns])
    else:
        values = np.array(constants, np.float32)[:, None, None]
    in_space = np.outer(footprint.row_weights[rows], footprint.column_weights[columns])
    weights = piece.span.weights(indices)[:, None, None, None] * in_space
    weighted = weights.astype(np.float32) * values

    into = total[indices[0] - times.start : indices[-1] + 1 - times.start]
    block_rows = footprint.rows[rows] - block.rows.start
    into = into[:, :, block_rows[0] : block_rows[-1] + 1]
    into[..., footprint.columns[columns] - block.columns.start] += weighted


def _within(indices: np.ndarray, bounds: slice) -> slice:
    """Return the part of some ascending `indices` that lies within `bounds`."""
    start, stop = indices.searchsorted([bounds.start, bounds.stop]).tolist()
    return slice(start, stop)
