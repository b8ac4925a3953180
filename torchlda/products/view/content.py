"""All that a page shows, gathered from a map and its products."""

import json
from collections.abc import Sequence
from os import PathLike

import numpy as np
import shapely
import xarray as xr

from torchlda.core.errors import InputError
from torchlda.data.selection import Period, Region
from torchlda.geo.land import polygons_of
from torchlda.plots.canvas import WELL_KNOWN
from torchlda.products.diagnostics.places import require_west_first
from torchlda.products.view import notes
from torchlda.products.view.axes import PageAxes, aspect_of, box_of
from torchlda.products.view.currents import map_sheet
from torchlda.products.view.diagnostics import Diagnostic, shown_diagnostics
from torchlda.products.view.document import document
from torchlda.products.view.drift import shown_drift
from torchlda.products.view.plan import Plan, plan_content
from torchlda.products.view.sheets import pack_to_fit
from torchlda.products.view.tracks import observations_content
from torchlda.products.view.window import cut

MOST_BYTES = 14_500_000  # Mail adds a third to this, and many servers refuse more than 20 MB.
OWN_BYTES = 200_000  # are left for the scripts, the styles and the notes
MOST_LAND_VERTICES = 40_000
FINEST_SHORE = 1e-5  # A shore is simplified by at least this share of the view's size.
OVERHANG = 0.04  # The view reaches this share of its size beyond a drift or a site off the map.


def page_html(
    currents: xr.Dataset,
    diagnostics: Diagnostic | Sequence[Diagnostic],
    drift: xr.Dataset | str | PathLike[str] | None,
    plan: Plan | None,
    region: Region | None,
    period: Period | None,
) -> str:
    """Return the HTML of a page. The arguments are those of `view`."""
    axes = PageAxes(currents)
    window = cut(currents, region, period)
    if region is not None and axes.kind == "degrees":
        require_west_first(region, *currents.lon.values[[0, -1]])
    if window is None:
        is_untimely = cut(currents, None, period) is None
        lack = "time in that `period`" if is_untimely else "grid point in that `region`"
        raise InputError(f"There is no {lack}. {axes.span_in_words()}")
    sites = None if plan is None else plan_content(plan, axes)
    paths = None if drift is None else shown_drift(drift, axes)
    results = shown_diagnostics(diagnostics, currents, region, period)
    observations, track_notes = observations_content(window, axes)

    extent = box_of(window)
    land = axes.land()
    if paths is not None:
        land = shapely.union(shapely.make_valid(land), shapely.make_valid(paths.land))
    if region is None:
        marks = [] if sites is None else [shapely.multipoints(np.reshape(sites["places"], (-1, 2)))]
        extent = _widened(extent, marks + ([] if paths is None else [paths.box]))
    content = observations | {
        "kind": axes.kind,
        "extent": extent.bounds,
        "aspect": aspect_of(window),
        "timeStep": 1000 * float(currents.attrs["time_step_seconds"]),
        "wellKnown": WELL_KNOWN,
        "land": _land_content(land, extent, axes),
        "graticule": axes.graticule(window),
        "drift": paths and paths.content,
        "plan": sites,
        "eddies": results.eddies,
        "curves": results.curves,
        "figures": results.figures,
    }

    room = MOST_BYTES - OWN_BYTES - len(json.dumps(content))
    packed = pack_to_fit([map_sheet(window), *results.sheets], room)
    content["sheets"] = [each.content for each in packed]
    own_notes = [*track_notes, *results.notes, *(paths.notes if paths else [])]
    content["notes"] = own_notes + notes.general_notes(window, packed)
    title = str(currents.attrs.get("title", "Current"))
    subtitle = notes.subtitle(window, observations, packed[0])
    return document(content, title, subtitle, notes.caveat(packed))


def _widened(box: shapely.Polygon, marks: list[shapely.Geometry]) -> shapely.Polygon:
    """Return a box that also holds the `marks`, with room around those that lie outside it."""
    west, south, east, north = shapely.total_bounds([box, *marks])
    margin = OVERHANG * min(east - west, north - south)
    outside = [mark.buffer(margin) for mark in marks if not box.covers(mark)]
    return shapely.box(*shapely.total_bounds([box, *outside]))


def _land_content(land: shapely.Geometry, extent: shapely.Polygon, axes: PageAxes) -> dict:
    """Return the land within an `extent`: rings to fill, and shores, which lack its cut edges."""
    land = polygons_of(shapely.make_valid(land).intersection(extent))
    tolerance = FINEST_SHORE * extent.length
    while shapely.get_num_coordinates(land) > MOST_LAND_VERTICES:
        land = polygons_of(land.simplify(tolerance, preserve_topology=False))
        tolerance *= 2
    inner = extent.buffer(-FINEST_SHORE * extent.length)
    shores = shapely.get_parts(shapely.clip_by_rect(land.boundary, *inner.bounds))
    lines = [axes.listed(shapely.get_coordinates(shore)) for shore in shores]
    return {"rings": axes.rings(land), "shores": lines}
