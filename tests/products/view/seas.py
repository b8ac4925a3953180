"""Small maps in awkward places. Their prior is written by hand, so none takes a fit."""

from functools import cache

import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr

import torchlda as lda
from tests.oceans import PASSING, SLIP
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.stored.diagnostics import DIAGNOSTIC
from torchlda.stored.trajectories import as_trajectories

HOSTILE = "</script><b>x"
START = pd.Timestamp("2024-05-01")
HOURS = np.arange(9)
PRIOR = lda.MapPrior(MultiscaleKernel([PASSING]), SLIP)
SETTINGS = {"variance_points": 300, "least_neighbours": 12, "most_neighbours": 24, "vary": False}
ISLAND = 179.99, 180.01, -17.06, -17.048  # west, east, south, north


def circling(names):
    """Return drifters that go anticlockwise round the origin, at 4 km, 8 km and so on."""
    tables = []
    for number, name in enumerate(names, 1):
        place = 4e3 * number * np.exp(1j * (2 * number + 0.6 * HOURS / number))
        time = START + pd.to_timedelta(HOURS, "h")
        tables.append(pd.DataFrame({"id": name, "time": time, "x": place.real, "y": place.imag}))
    return pd.concat(tables, ignore_index=True)


def around(lon, lat, names):
    table = circling(names)
    projection = pyproj.Proj(proj="aeqd", lon_0=lon, lat_0=lat, ellps="WGS84")
    table["lon"], table["lat"] = projection(table.pop("x"), table.pop("y"), inverse=True)
    return table


@cache
def date_line():
    """Return an analysis across 180°, with an island on that meridian and a forecast."""
    west, east, south, north = ISLAND
    halves = [shapely.box(west, south, 180, north), shapely.box(-180, south, east - 360, north)]
    tracks = lda.read_tracks(around(180, -17, [HOSTILE, "$script"]))
    coast = shapely.MultiPolygon(halves)
    return lda.assimilate(tracks, prior=PRIOR, coast=coast, forecast=3, **SETTINGS)


@cache
def pole():
    """Return an analysis of sea ice that goes round the North Pole."""
    tracks = lda.read_tracks(around(0, 90, ["a", "b"]), ice=True)
    return lda.assimilate(tracks, prior=PRIOR, coast="none", **SETTINGS)


@cache
def plain():
    """Return an analysis on a plain x and y, far from their origin."""
    table = circling(["a", "b"])
    tracks = lda.read_tracks(table.assign(x=table.x + 5e5, y=table.y + 6e6), units={"x": "m"})
    return lda.assimilate(tracks, prior=PRIOR, **SETTINGS)


@cache
def map_of(analysis):
    return analysis.to_dataset()


def paths_across(start, hours):
    """Return made-up paths, which stay in a small cloud on the date line."""
    times = pd.Timestamp(start) + pd.to_timedelta([0, hours], "h")
    east, north = np.random.default_rng(0).normal(0, 0.003, (2, 2, 30, 1))
    return as_trajectories(times, east % 360 - 180, north - 17.02, None)


def as_diagnostic(result, currents, name):
    return result.assign_attrs(DIAGNOSTIC.stamp, diagnostic=name, survey=currents.attrs["survey"])


def strain_on(currents):
    """Return a made-up diagnostic on a map's grid. Its interval is lopsided."""
    strain = 1e-4 * np.hypot(currents.u, currents.v)
    parts = {"": strain, "_std": strain / 5, "_low": 0.8 * strain, "_high": 1.5 * strain}
    about = {"long_name": "strain", "units": "s-1"}
    result = xr.Dataset({f"strain{end}": x.assign_attrs(about) for end, x in parts.items()})
    return as_diagnostic(result.assign(strain_explained=0 * strain + 1), currents, "kinematics")


def eddy_on(currents, lon, lat, radius):
    """Return one sure, clockwise eddy at the one time of a map."""
    values = {"lon": lon, "lat": lat, "radius": radius, "probability": 1.0}
    result = xr.Dataset({name: (("eddy", "time"), [[x]]) for name, x in values.items()})
    result = result.assign(sense=("eddy", [-1]), time=currents.time)
    return as_diagnostic(result, currents, "eddies")
