"""The chance and the time of arrival on each stretch of shore."""

import math

import numpy as np
import pandas as pd
import shapely
from shapely.ops import substring

from torchlda.core.units import METRES_PER_KM
from torchlda.products.drift.answers.members import PlanePaths

STRETCHES_PER_SPAN = 10  # By default, about this many stretches would reach across the paths.
ROUND_NUMBERS = np.array([1, 2, 5, 10])
SHORTEST_USUAL_STRETCH = 0.1  # km. No shoreline is known much better.


def usual_stretch(paths: PlanePaths) -> float:
    """Return a round length in km that suits the span of the paths from one start."""
    spans = []
    for start in np.unique(paths.starts):
        places = paths.places[paths.starts == start].reshape(-1, 2)
        spans.append(np.hypot(*(np.nanmax(places, 0) - np.nanmin(places, 0))) / METRES_PER_KM)
    length = max(SHORTEST_USUAL_STRETCH, max(spans) / STRETCHES_PER_SPAN)
    choices = ROUND_NUMBERS * 10.0 ** math.floor(math.log10(length))
    return float(choices[np.abs(np.log(choices / length)).argmin()])


def arrivals_by_stretch(paths: PlanePaths, stretch: float) -> pd.DataFrame:
    """Return a row for each start and each stretch that its paths reach, the likeliest first.

    Each unbroken shoreline is cut into equal stretches of at most `stretch` km. The column
    `geometry` holds them on the plane.
    """
    stranded = np.flatnonzero(paths.is_stranded.any(1))
    arrival = paths.arrivals[stranded]
    number, lines = _stretches_at(paths, paths.places[stranded, arrival], stretch)
    landings = pd.DataFrame({"start": paths.starts[stranded], "stretch": number})
    landings["travel"] = np.abs(paths.hours[arrival])
    groups = landings.groupby(["start", "stretch"]).travel
    table = groups.agg(members="size", earliest="min", median="median").reset_index()

    geometry = lines[table.stretch.to_numpy(int)]
    middles = shapely.get_coordinates(
        shapely.line_interpolate_point(geometry, 0.5, normalized=True)
    )
    for name, values in zip(paths.axis_names, paths.plane.locate(*middles.T), strict=True):
        table[name] = values
    table["length_km"] = shapely.length(geometry) / paths.plane.stretch(*middles.T) / METRES_PER_KM
    table["members"] = table.pop("members")
    table["chance"] = table.members / table.start.map(pd.Series(paths.starts).value_counts())

    direction = np.sign(paths.hours[paths.last])
    beginning = paths.times[0] - pd.Timedelta(hours=paths.hours[0])
    for name in "earliest", "median":
        hours = direction * table.pop(name).astype(float)
        table[f"{name}_time"] = (beginning + pd.to_timedelta(hours, "h")).dt.round("ms")
        table[f"{name}_hours"] = hours
    table["geometry"] = geometry
    return table.sort_values(["start", "chance"], ascending=[True, False], ignore_index=True)


def _stretches_at(
    paths: PlanePaths, landings: np.ndarray, stretch: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of the stretch at each of the `landings` `[N, 2]`, and those stretches."""
    if not len(landings):
        return np.empty(0, int), np.empty(0, object)
    shorelines = shapely.get_parts(shapely.line_merge(paths.sea.shoreline))
    points = shapely.points(landings)
    shoreline = shapely.STRtree(shorelines).nearest(points)
    longest = METRES_PER_KM * stretch * paths.plane.stretch(*landings.T).min()  # on the plane
    counts = np.ceil(shapely.length(shorelines) / longest)

    share_along = shapely.line_locate_point(shorelines[shoreline], points, normalized=True)
    piece = np.minimum(share_along * counts[shoreline], counts[shoreline] - 1).astype(int)
    reached, number = np.unique(np.stack([shoreline, piece], 1), axis=0, return_inverse=True)
    lines = [
        substring(shorelines[line], each / counts[line], (each + 1) / counts[line], normalized=True)
        for line, each in reached
    ]
    return number.ravel(), np.array(lines, object)
