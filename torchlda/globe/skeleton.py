"""All of a store but its fields: the axes, the land, the statistics, and what it is made from."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict

import numpy as np
import pandas as pd
import xarray as xr

from torchlda._version import __version__
from torchlda.analysis.environment import Environment
from torchlda.analysis.gridding.grid import POINTS_PER_WAVE
from torchlda.analysis.gridding.maps import TITLES
from torchlda.data.tracks import Tracks, iso_8601
from torchlda.globe.grid import DegreeGrid
from torchlda.globe.layout import MapLayout, TileRecord, has_no_coast, places_of
from torchlda.globe.pieces import PieceNotes
from torchlda.globe.statistics import prior_stds
from torchlda.globe.tiles import Tile
from torchlda.priors.map_prior import MapPrior
from torchlda.stored.conventions import STATISTICS, with_long_names
from torchlda.stored.maps import DATUM, describe, with_land_mask
from torchlda.stored.priors import prior_as_text
from torchlda.stored.stores import ORIGIN, STORE


def origin_of(
    layout: MapLayout, prior: MapPrior | None, environment: Environment
) -> dict[str, str]:
    """Return a digest of each thing that decides a map, under the words for it being different."""
    inputs: list[bytes] = []
    for source in layout.sources:
        table = source.fixes if isinstance(source, Tracks) else source.table
        kind = source.ice if isinstance(source, Tracks) else source.instrument
        inputs.append(repr((kind, list(table.columns))).encode())
        inputs.append(pd.util.hash_pandas_object(table, index=False).to_numpy().tobytes())
    surroundings = [bytes([has_no_coast(environment)])]
    if layout.region is not None:
        land = layout.region.land
        surroundings.append(b"" if land is None else land.shape.wkb)
        grids = layout.region.background, layout.region.wind
        surroundings += [b"" if grid is None else grid.values.numpy().tobytes() for grid in grids]
    return {
        "another version of torchlda": __version__,
        "other observations": _digest(*inputs),
        "other settings": _digest(json.dumps(asdict(layout.settings)).encode()),
        "another prior": _digest(b"" if prior is None else prior_as_text(prior).encode()),
        "another coast, background or wind": _digest(*surroundings),
    }


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()


def land_of(
    layout: MapLayout, grid: DegreeGrid, environment: Environment
) -> tuple[np.ndarray, str]:
    """Return which points of the grid have no current, `[lat, lon]`, and the source of that coast.

    The corners of a cell that holds a fix are water, so interpolation there gives a number.
    """
    region = layout.region
    if has_no_coast(environment) or (region is not None and region.land is None):
        return np.zeros((len(grid.lat), len(grid.lon)), bool), "none"
    if region is None:
        is_land, source = grid.built_in_land()
    else:
        assert region.land is not None
        position = region.domain.frame.project(grid.lon, grid.lat[:, None]).numpy()
        is_land, source = region.land.covers(*np.moveaxis(position, -1, 0)), region.land.source
        is_land &= ~grid.corners_around(
            *region.domain.frame.locate(region.observations.probes.position)
        )
    return is_land & ~grid.corners_around(*places_of(layout.sources)), source


def skeleton_of_store(
    layout: MapLayout,
    grid: DegreeGrid,
    land: tuple[np.ndarray, str],
    priors: Mapping[Tile, MapPrior],
    notes: Mapping[Tile, list[PieceNotes]],
    origin: Mapping[str, str],
) -> xr.Dataset:
    """Return the skeleton, given the result of `land_of` and the `notes` of every piece."""
    has_wind = any(piece.has_wind for pieces in notes.values() for piece in pieces)
    attributes = _attributes(layout, has_wind) | {ORIGIN: json.dumps(origin)}
    attributes[STORE.key] = STORE.version
    axes = {"time": layout.times, "lat": grid.lat, "lon": grid.lon}
    skeleton = describe(xr.Dataset(coords=axes, attrs=attributes), None)

    by_tile = {
        "slip_std": [_slip_std(layout, record, notes[record.tile]) for record in layout.records],
        "prior_std": [prior_stds(priors[tile])[0] for tile in layout.tiles],
    }
    # One figure for the whole map is a root mean square over the velocities.
    counts = [sum(piece.velocities for piece in notes[tile]) for tile in layout.tiles]
    overall = {name: np.average(np.square(x), weights=counts) ** 0.5 for name, x in by_tile.items()}
    statistics = xr.Dataset(overall).assign(
        resolution=POINTS_PER_WAVE * grid.spacing,
        speed_share=0.0,  # always zero, and kept for readers of maps of format 1
    )
    if layout.settings.forecast is not None:
        end = np.datetime64(attributes["time_coverage_end"].removesuffix("Z"))
        statistics["forecast"] = "time", (layout.times > end).astype(np.int8)
    skeleton = skeleton.assign(with_long_names(statistics))
    for name, values in by_tile.items():
        long_name, units = STATISTICS[name]
        meaning = {"long_name": f"{long_name}, in each place", "units": units}
        blended = _blended(grid, dict(zip(layout.tiles, values, strict=True)))
        skeleton[f"local_{name}"] = ("lat", "lon"), blended, meaning | {"grid_mapping": DATUM}
    return with_land_mask(skeleton, *land)


def _attributes(layout: MapLayout, has_wind: bool) -> dict:
    """Return the attributes that say what the map shows, and what it was made from."""
    tracks = [each for each in layout.sources if isinstance(each, Tracks)]
    tables = [each.fixes if isinstance(each, Tracks) else each.table for each in layout.sources]
    is_ice = bool(tracks) and all(each.ice for each in tracks)
    names = dict.fromkeys(file.name for each in layout.sources for file in each.files)
    return {
        "title": TITLES[is_ice, has_wind] if tracks else "Ocean current",
        "maps": "ice drift" if is_ice and not has_wind else "ocean current",
        "time_step_seconds": layout.step,
        "inputs": "\n".join(names) or "data in memory",
        "time_coverage_start": iso_8601(min(table.time.min() for table in tables)),
        "time_coverage_end": iso_8601(max(table.time.max() for table in tables)),
        "drifter_count": sum(each.fixes.id.nunique() for each in tracks),
        "settings": json.dumps(asdict(layout.settings)),
    }


def _slip_std(layout: MapLayout, record: TileRecord, notes: list[PieceNotes]) -> float:
    """Return how far a drifter's velocity departs from one tile's current.

    On the world's tiles the step is often longer than the drifters' interval. Their motion within a
    step then counts as slip too, so that error bars hold for the velocity between any two fixes.
    """
    variance = float(np.mean([piece.slip_variance for piece in notes]))
    if layout.region is None and layout.fixes is not None and record.fixes is not None:
        has_own = np.isfinite(record.fixes.fast_variance).any()
        variance += float(np.nanmean((record.fixes if has_own else layout.fixes).fast_variance))
    return variance**0.5


def _blended(grid: DegreeGrid, by_tile: Mapping[Tile, float]) -> np.ndarray:
    """Return the field `[lat, lon]` that blends one value for each tile."""
    field = np.zeros((len(grid.lat), len(grid.lon)), np.float32)
    for tile, value in by_tile.items():
        footprint = grid.footprint(tile)
        field[np.ix_(footprint.rows, footprint.columns)] += value * footprint.weights
    return field
