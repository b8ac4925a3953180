"""Places as the direction of the Earth's vertical, which has no trouble at a pole or the date line."""

import numpy as np

from torchlda.geo.earth import EARTH


def normal(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Return the unit vectors `[..., 3]` of places in degrees."""
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def degrees(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the longitudes and latitudes that `vectors` point to."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def directions(vertical: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the unit vectors that point east and north."""
    lon, lat = degrees(vertical)
    east = normal(lon + 90, 0 * lat)
    return east, np.cross(vertical, east)


def turning(vertical: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Return how fast the vertical changes, for something that moves at `u + iv` over the ellipsoid."""
    east, north = directions(vertical)
    squash = 1 - EARTH.es * vertical[..., 2:] ** 2
    along = velocity.real[..., None] * east + velocity.imag[..., None] * north * squash / (1 - EARTH.es)
    return along * np.sqrt(squash) / EARTH.a


def unit(vectors: np.ndarray) -> np.ndarray:
    """Return `vectors` scaled to a length of one."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
