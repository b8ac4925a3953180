"""The plane on which the flow is modelled.

Both projections are conformal, so eddies stay round, and in both the map's grid is rectilinear. Velocities
keep their true size in m/s: the projection only says where they are and which way they point.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType

import numpy as np
import pyproj

from torchlda.geo.earth import PLANE

POLAR_LATITUDE = 80.0


class Plane(ABC):
    """A projection to metres."""

    crs: pyproj.CRS | None = None
    attributes: Mapping[str, object] = MappingProxyType({})  # that its map needs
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

    def stretch(self, lat: np.ndarray) -> np.ndarray:
        """A length on the plane over the true one, at these latitudes."""
        known = np.linspace(max(lat.min(), -89.99), min(lat.max(), 89.99), 200)
        return np.interp(lat, known, self._projection.get_factors(0 * known, known).parallel_scale)

    def axes(self, box: np.ndarray, counts: list[int]) -> list[np.ndarray]:
        """The x and y of a grid between two corners, which is even in the map's own coordinates."""
        return [np.linspace(low, high, count) for (low, high), count in zip(box.T, counts, strict=True)]

    @abstractmethod
    def east(self, lon: np.ndarray) -> np.ndarray:
        """The direction of east at these longitudes, as a unit complex number `x + iy`."""

    @abstractmethod
    def coordinates(self, x: np.ndarray, y: np.ndarray) -> dict[str, object]:
        """The map's coordinates for a grid with these axes."""


class Mercator(Plane):
    """True to scale at `lat`. Longitudes ascend past 180 where a map crosses the date line."""

    def __init__(self, lon: float, lat: float) -> None:
        self._lon = lon
        self._projection = pyproj.Proj(proj="merc", lon_0=lon, lat_ts=abs(lat), ellps="WGS84")

    def east(self, lon: np.ndarray) -> np.ndarray:
        return np.ones(np.shape(lon), complex)

    def axes(self, box: np.ndarray, counts: list[int]) -> list[np.ndarray]:
        south, north = self.locate(np.zeros(2), box[:, 1])[1]
        lat = np.linspace(south, north, counts[1])
        return [super().axes(box, counts)[0], self.project(self._lon + 0 * lat, lat)[:, 1]]

    def coordinates(self, x: np.ndarray, y: np.ndarray) -> dict[str, object]:
        lon = self._lon + x / self._projection(self._lon + 1, 0)[0]
        return {"lon": lon + 360 * (lon[0] < -180), "lat": self.locate(np.zeros_like(y), y)[1]}


class Flat(Plane):
    """For tracks in a plain x and y, which the reader has put around longitude and latitude 0 from their `origin`."""

    def __init__(self, origin: tuple[float, float]) -> None:
        self._origin, self._projection, self.attributes = origin, PLANE, {"origin": np.array(origin)}

    def east(self, lon: np.ndarray) -> np.ndarray:
        return np.ones(np.shape(lon), complex)

    def coordinates(self, x: np.ndarray, y: np.ndarray) -> dict[str, object]:
        return {"x": x + self._origin[0], "y": y + self._origin[1]}


class Polar(Plane):
    """True to scale at `lat`, with north up along the meridian `lon`."""

    def __init__(self, lon: float, lat: float) -> None:
        self._lon, self._sign = lon, np.sign(lat)
        self.crs = pyproj.CRS(proj="stere", lat_0=90 * self._sign, lat_ts=lat, lon_0=lon, datum="WGS84")
        self._projection = pyproj.Proj(self.crs)

    def east(self, lon: np.ndarray) -> np.ndarray:
        return np.exp(1j * self._sign * np.radians(lon - self._lon))

    def coordinates(self, x: np.ndarray, y: np.ndarray) -> dict[str, object]:
        lon, lat = self.locate(*np.meshgrid(x, y))
        return {"x": x, "y": y, "lon": (("y", "x"), lon), "lat": (("y", "x"), lat)}
