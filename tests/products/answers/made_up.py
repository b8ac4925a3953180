"""Paths that run straight to given ends, and strand if they meet a straight shore."""

import numpy as np
import pandas as pd
import pyproj
import shapely

from torchlda.stored.trajectories import as_trajectories, with_land

START = pd.Timestamp("2024-05-01 06:00")
WORLD = shapely.box(-180, -90, 180, 90)


def to_degrees(centre, metres):
    """Return the places `[..., 2]` that are so many metres east and north of a `centre`."""
    lon, lat = centre
    projection = pyproj.Proj(proj="aeqd", lon_0=lon, lat_0=lat, ellps="WGS84")
    return np.stack(projection(metres[..., 0], metres[..., 1], inverse=True), -1)


def straight(ends, centre=None, hours=1, steps=1, shore=None):
    """Return paths from (0, 0) to `ends` `[members, 2]`, which are in metres.

    With a `centre`, they are put there on the Earth. Land lies north of the line `y = shore`.
    """
    progress = np.linspace(0, 1, steps + 1)[:, None]
    stop = np.inf if shore is None else (shore - 0.02) / ends[:, 1].clip(min=1e-9)
    places = np.minimum(progress, stop)[..., None] * ends
    flags = {"stranded": np.broadcast_to(progress >= stop, places.shape[:2])[..., None]}
    times = START + pd.to_timedelta(hours * progress[:, 0], "h")
    degrees = to_degrees(centre or (0, 0), places)
    origin = None if centre else np.zeros(2)
    paths = as_trajectories(times, degrees[..., :1], degrees[..., 1:], origin, flags)
    if centre is None:
        order = np.argsort(times)
        paths.x.values, paths.y.values = places[order].T
    return paths if shore is None else with_land(paths, land_north_of(shore, centre))


def land_north_of(shore, centre):
    land = shapely.box(-4e4, shore, 4e4, shore + 2e4)
    if centre is None:
        return land
    vertices = to_degrees(centre, shapely.get_coordinates(land.segmentize(500)))
    vertices[:, 0] = (vertices[:, 0] - centre[0] + 180) % 360 - 180 + centre[0]
    copies = [shapely.Polygon(vertices + np.array([turn, 0])) for turn in (-360, 0, 360)]
    return shapely.MultiPolygon(copies).intersection(WORLD)


def gaussian(count, seed=0, middle=(3e3, 2e3), std=1e3):
    return np.random.default_rng(seed).normal(middle, std, (count, 2))


def last_region(answers, share=0.9, start=0):
    regions = answers.regions.query(f"share == {share} and start == {start}")
    return regions.loc[regions.hours.abs().idxmax()]


def share_within(area, places):
    return shapely.intersects_xy(area, *places.T).mean()
