"""The plane on which the flow is modelled.

Both projections are conformal, so eddies stay round, and in both the map's grid is rectilinear. Velocities
keep their true size in m/s: the projection only says where they are and which way they point.
"""

from abc import ABC, abstractmethod

import numpy as np
import pyproj

POLAR_LATITUDE = 80.0


class Plane(ABC):
    """A projection to metres."""

    crs: pyproj.CRS | None = None
    dimensions: tuple[str, str]
    _projection: pyproj.Proj

    @staticmethod
    def around(lon: np.ndarray, lat: np.ndarray) -> "Plane":
        """The plane for these places: Mercator, or polar stereographic if any is near a pole."""
        ordered = np.sort(lon % 360)
        gaps = np.diff(ordered, append=ordered[0] + 360)
        middle = (ordered[gaps.argmax()] + gaps.max() / 2) % 360 - 180  # opposite the widest gap
        if np.abs(lat).max() > POLAR_LATITUDE:
            return Polar(middle, float(np.copysign(np.abs(lat).mean(), lat[np.abs(lat).argmax()])))
        return Mercator(middle, float(lat.mean()))

    def project(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """`[..., 2]` in metres."""
        return np.stack(self._projection(lon, lat), -1)

    def locate(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Longitude and latitude: the inverse of `project`."""
        return self._projection(x, y, inverse=True)

    @abstractmethod
    def east(self, lon: np.ndarray) -> np.ndarray:
        """The direction of east at these longitudes, as a unit complex number `x + iy`."""

    @abstractmethod
    def coordinates(self, x: np.ndarray, y: np.ndarray) -> dict[str, object]:
        """The map's coordinates for a grid with these axes."""


class Mercator(Plane):
    """True to scale at `lat`. Longitudes ascend past 180 where a map crosses the date line."""

    dimensions = ("lat", "lon")

    def __init__(self, lon: float, lat: float) -> None:
        self._lon = lon
        self._projection = pyproj.Proj(proj="merc", lon_0=lon, lat_ts=abs(lat), ellps="WGS84")

    def east(self, lon: np.ndarray) -> np.ndarray:
        return np.ones(np.shape(lon), complex)

    def coordinates(self, x: np.ndarray, y: np.ndarray) -> dict[str, object]:
        lon = self._lon + x / self._projection(self._lon + 1, 0)[0]
        return {"lon": lon + 360 * (lon[0] < -180), "lat": self.locate(np.zeros_like(y), y)[1]}


class Polar(Plane):
    """True to scale at `lat`, with north up along the meridian `lon`."""

    dimensions = ("y", "x")

    def __init__(self, lon: float, lat: float) -> None:
        self._lon, self._sign = lon, np.sign(lat)
        self.crs = pyproj.CRS(proj="stere", lat_0=90 * self._sign, lat_ts=lat, lon_0=lon, datum="WGS84")
        self._projection = pyproj.Proj(self.crs)

    def east(self, lon: np.ndarray) -> np.ndarray:
        return np.exp(1j * self._sign * np.radians(lon - self._lon))

    def coordinates(self, x: np.ndarray, y: np.ndarray) -> dict[str, object]:
        lon, lat = self.locate(*np.meshgrid(x, y))
        return {"x": x, "y": y, "lon": (self.dimensions, lon), "lat": (self.dimensions, lat)}
