"""The fixed tiles that cover the Earth, and the weights with which they are blended.

A tile's *core* is its own part of the Earth. Its weight fades out smoothly across the core's edge,
while its neighbour's fades in, so the weights always add up to 1. Its *reach* is where the weight
is not zero. It takes in the fixes of its reach, and of a *halo* around that.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from torchlda.geo.plane import Mercator, Plane, Polar

# The parallels between the bands of tiles, and how many tiles each band has. A core is then about
# 3,000 km by 2,000 km. One band lies along the equator, whose currents are unlike any others.
PARALLELS = (-66, -50, -30, -10, 10, 30, 50, 66)
TILES_IN_BAND = (8, 10, 12, 12, 12, 10, 8)
# These are in degrees of latitude, and are as many kilometres along a core's middle parallel.
FADE = 4.0  # on each side of a core's edge
HALO = 2.5  # which is a few times the length of the ocean's eddies
CAP_TRUE_SCALE = 72.0  # the latitude at which a polar cap's plane is true to scale


def rise(distance: np.ndarray, half_width: float) -> np.ndarray:
    """Return a smooth step from 0 to 1, as the `distance` goes from `-half_width` to `half_width`.

    >>> rise(np.array([-5, 0, 4]), 4).tolist()
    [0.0, 0.5, 1.0]
    """
    return (1 + np.sin(math.pi / 2 * np.clip(distance / half_width, -1, 1))) / 2


def east_of(lon: np.ndarray, meridian: float) -> np.ndarray:
    """Return how many degrees longitudes are east of a meridian, from -180 to 180."""
    return (lon - meridian + 180) % 360 - 180


@dataclass(frozen=True, eq=False)
class Tile(ABC):
    """A part of the Earth that has its own plane and its own statistics.

    Attributes:
        name: What files and messages call it.
        plane: Its projection.
        box: The corners of its reach on that plane, `[2, 2]`.
    """

    name: str
    plane: Plane
    box: np.ndarray

    @abstractmethod
    def weights(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a factor for each longitude and each latitude. Their product is the weight."""

    @abstractmethod
    def takes_in(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Return which places are within the halo."""


@dataclass(frozen=True, eq=False)
class OnlyTile(Tile):
    """The one tile of a region that is small enough for a single plane."""

    def weights(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(len(lon)), np.ones(len(lat))

    def takes_in(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        return np.ones(len(lon), bool)


@dataclass(frozen=True, eq=False)
class BandTile(Tile):
    """A tile whose core lies between two parallels and two meridians.

    Attributes:
        width: That of the core, in degrees of longitude.
        height: That of the core, in degrees of latitude.
    """

    width: float
    height: float

    @staticmethod
    def around(lon: float, lat: float, width: float, height: float) -> "BandTile":
        """Return the tile whose core has this middle and this size."""
        plane = Mercator(lon, lat)
        sides = np.array([-1, 1])
        half_width = width / 2 + FADE / math.cos(math.radians(lat))
        box = plane.project(lon + sides * half_width, lat + sides * (height / 2 + FADE))
        name = f"{abs(lat):g}{'S' if lat < 0 else 'N'}-{abs(lon):g}{'W' if lon < 0 else 'E'}"
        return BandTile(name, plane, box, width, height)

    def weights(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from_side, from_parallel = self._depths(lon, lat)
        return rise(from_side, FADE), rise(from_parallel, FADE)

    def takes_in(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        return np.minimum(*self._depths(lon, lat)) > -(FADE + HALO)

    def _depths(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far longitudes and latitudes are inside the core, in degrees of latitude."""
        middle_lon, middle_lat = self.plane.centre
        from_side = self.width / 2 - np.abs(east_of(lon, middle_lon))
        from_parallel = self.height / 2 - np.abs(lat - middle_lat)
        return from_side * math.cos(math.radians(middle_lat)), from_parallel


@dataclass(frozen=True, eq=False)
class CapTile(Tile):
    """The tile around a pole."""

    @staticmethod
    def around(name: str, hemisphere: int) -> "CapTile":
        """Return the cap of the northern hemisphere, which is 1, or of the southern, -1."""
        plane = Polar(0.0, hemisphere * CAP_TRUE_SCALE)
        rim = plane.project(np.zeros(1), np.array([hemisphere * (PARALLELS[-1] - FADE)]))
        return CapTile(name, plane, np.linalg.norm(rim) * np.array([[-1, -1], [1, 1]]))

    def weights(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(len(lon)), rise(self._depth(lat), FADE)

    def takes_in(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        return self._depth(lat) > -(FADE + HALO)

    def _depth(self, lat: np.ndarray) -> np.ndarray:
        """Return how many degrees latitudes are inside the core."""
        return np.sign(self.plane.centre[1]) * lat - PARALLELS[-1]


def world_tiles() -> list[Tile]:
    """Return all the tiles of the Earth, from south to north."""
    tiles: list[Tile] = [CapTile.around("Antarctic", -1)]
    for (south, north), count in zip(pairwise(PARALLELS), TILES_IN_BAND, strict=True):
        width = 360 / count
        middles = (-180 + width * (number + 0.5) for number in range(count))
        tiles += [BandTile.around(x, (south + north) / 2, width, north - south) for x in middles]
    return [*tiles, CapTile.around("Arctic", 1)]
