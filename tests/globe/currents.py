"""Known currents on a sphere, drifters that follow them, and a prior that suits them."""

import numpy as np
import pandas as pd

import torchlda as lda
from torchlda.stored.priors import prior_from_text

RADIUS = 6.371e6
START = pd.Timestamp("2020-01-01")
SPEED = 0.3
PRIOR_TEXT = """
format_version: 1
eddies:
- {length_km: 2500, std: 0.2, memory_hours: 1000000, divergent_share: 0.01, lasting: true}
slip: {std: 0.005, memory_hours: 24, noise_std: 0.01, fix_error_metres: 0}
"""
PRIOR = prior_from_text(PRIOR_TEXT)
CHEAP = {"least_neighbours": 32, "most_neighbours": 32, "variance_points": 200}
AXIS = np.array([0.0, 0.8, 0.6])  # The water turns about this, so it flows across both poles.


def unit_vectors(lon, lat):
    """Return the vertical, east and north at places."""
    lon, lat = np.broadcast_arrays(np.radians(lon), np.radians(lat))
    up = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)
    east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon], -1)
    return up, east, np.cross(up, east)


def rotation(lon, lat):
    """Return `u`, `v` and the vorticity of the whole ocean turning as a solid body."""
    up, east, north = unit_vectors(lon, lat)
    velocity = SPEED * np.cross(AXIS, up)
    return (velocity * east).sum(-1), (velocity * north).sum(-1), 2 * SPEED / RADIUS * (up @ AXIS)


def drifters(lon, lat, days=3, first_day=0, name="d"):
    """Return the table of daily fixes of drifters that start at some places in that rotation."""
    up, _, _ = unit_vectors(lon, lat)
    along = (up @ AXIS)[:, None] * AXIS
    tables = []
    for day in range(days + 1):
        angle = SPEED * 86400 * day / RADIUS
        x, y, z = (along + (up - along) * np.cos(angle) + np.cross(AXIS, up) * np.sin(angle)).T
        place = {"lon": np.degrees(np.arctan2(y, x)), "lat": np.degrees(np.arcsin(z))}
        ids = [f"{name}{number}" for number in range(len(up))]
        time = START + pd.Timedelta(days=first_day + day)
        tables.append(pd.DataFrame({"id": ids, "time": time, **place}))
    return pd.concat(tables).sort_values(["id", "time"], ignore_index=True)


def as_tracks(table):
    return lda.Tracks(table.assign(segment=0), {})


def everywhere(count):
    """Return the longitudes and latitudes of places that are spread evenly over the Earth."""
    number = np.arange(count) + 0.5
    return (137.508 * number) % 360 - 180, np.degrees(np.arcsin(2 * number / count - 1))
