"""The drifters' tracks on a page, and the places where other instruments measured."""

import math

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from torchlda.data.readings import Readings
from torchlda.data.tracks import Tracks
from torchlda.products.view.axes import PageAxes, box_of, milliseconds
from torchlda.products.view.packing import pack_floats
from torchlda.stored.sources import stored_sources

MOST_FIXES = 150_000
MOST_MARKS = 5_000  # of one instrument
LONG_GAP = 12  # A track is broken at a leg that lasts this many times its drifter's median leg.


def observations_content(window: xr.Dataset, axes: PageAxes) -> tuple[dict, list[str]]:
    """Return the tracks and the instruments within a `window` of a map, and notes on them."""
    sources = stored_sources(window)
    notes = [] if sources else ["This map does not carry its tracks, so the page has none."]
    instruments = []
    for readings in (each for each in sources if isinstance(each, Readings)):
        places = _within(readings.table, window, axes)[["x", "y"]].drop_duplicates()
        stride = math.ceil(len(places) / MOST_MARKS)
        if stride > 1:
            notes.append(f"One place in {stride} of the {readings.instrument} is marked.")
        if stride:
            marks = axes.listed(places.to_numpy()[::stride])
            instruments.append({"name": readings.instrument, "places": marks})

    tables = [each.fixes for each in sources if isinstance(each, Tracks)]
    fixes = _within(_in_pieces(tables), window, axes) if tables else pd.DataFrame()
    is_ice = any(isinstance(each, Tracks) and each.ice for each in sources)
    content = {"instruments": instruments, "platform": "Floe" if is_ice else "Drifter"}
    if fixes.empty:
        return content | {"tracks": None}, notes
    # A piece also ends where its drifter leaves the window, or goes round the back of the world.
    is_start = (fixes.piece.diff() != 0) | (fixes.index.diff() != 1)
    if axes.kind == "degrees":
        is_start |= fixes.x.diff().abs() > 180
    fixes = fixes.assign(piece=is_start.cumsum())
    stride = math.ceil(len(fixes) / MOST_FIXES)
    if stride > 1:
        notes.append(f"The tracks are drawn through one fix in {stride}.")
        is_end = is_start.shift(-1, fill_value=True)
        fixes = fixes[(fixes.groupby("piece").cumcount() % stride == 0) | is_end]
    return content | {"tracks": _packed(fixes)}, notes


def _in_pieces(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Return all the fixes, with a number for each `drifter` and for each unbroken `piece`."""
    numbered = [table.assign(source=number) for number, table in enumerate(tables)]
    fixes = pd.concat(numbered, ignore_index=True)
    fixes["drifter"] = fixes.groupby(["source", "id"], sort=False).ngroup()
    legs = fixes.groupby(["drifter", "segment"]).time.diff()
    is_joined = legs <= LONG_GAP * legs.groupby(fixes.drifter).transform("median")
    return fixes.assign(piece=(~is_joined).cumsum())


def _within(table: pd.DataFrame, window: xr.Dataset, axes: PageAxes) -> pd.DataFrame:
    """Return the rows in a `window`, or a step before or after it, with their `x` and `y`."""
    x, y = axes.fixes(table.lon.to_numpy(), table.lat.to_numpy()).T
    step = pd.Timedelta(seconds=window.attrs["time_step_seconds"])
    first, last = window.time.to_index()[[0, -1]]
    is_inside = shapely.intersects_xy(box_of(window), x, y)
    return table.assign(x=x, y=y)[is_inside & table.time.between(first - step, last + step)]


def _packed(fixes: pd.DataFrame) -> dict[str, object]:
    """Return the drifters' names, their pieces of track, and the fixes of one after another."""
    drifters = fixes.drop_duplicates("drifter")
    numbers, _ = pd.factorize(fixes.drifter)
    firsts = np.flatnonzero(fixes.piece.diff() != 0)
    events = np.column_stack([fixes.x, fixes.y, milliseconds(fixes.time.to_numpy())])
    origin = events.min(0)  # Offsets from here keep their precision in 32 bits.
    return {
        "names": drifters.id.astype(str).tolist(),
        "types": drifters.get("type", pd.Series("", drifters.index)).fillna("").tolist(),
        "pieceDrifters": numbers[firsts].tolist(),
        "pieceStarts": [*firsts.tolist(), len(fixes)],
        "origin": origin.tolist(),
        "fixes": pack_floats(events - origin),
    }
