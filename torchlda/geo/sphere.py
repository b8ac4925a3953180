"""Places as unit vectors along the vertical, which have no trouble at a pole or the date line."""

import numpy as np

from torchlda.geo.earth import EARTH


def vertical_at(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Return the unit vectors `[..., 3]` of places in degrees."""
    lon = np.radians(lon)
    lat = np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def lon_lat_of(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the longitudes and latitudes that `vectors` point to."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def east_and_north(vertical: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the unit vectors that point east and north."""
    lon, lat = lon_lat_of(vertical)
    east = vertical_at(lon + 90, 0 * lat)
    return east, np.cross(vertical, east)


def vertical_rate(vertical: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Return how much the vertical changes in a second, for a body that moves at `u + iv` m/s.

    Each component of the velocity is divided by the ellipsoid's radius of curvature in its own
    direction. That is `a / sqrt(w)` toward the east and `a (1 - e²) / w^(3/2)` toward the north,
    where `w = 1 - e² sin²(latitude)`.
    """
    east, north = east_and_north(vertical)
    w = 1 - EARTH.es * vertical[..., 2:] ** 2
    eastward = velocity.real[..., None] * east
    northward = velocity.imag[..., None] * north * w / (1 - EARTH.es)
    return (eastward + northward) * np.sqrt(w) / EARTH.a


def normalised(vectors: np.ndarray) -> np.ndarray:
    """Return `vectors` scaled to a length of one."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
