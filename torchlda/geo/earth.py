"""The shape of the Earth."""

import pyproj

EARTH = pyproj.Geod(ellps="WGS84")
# Tracks with no place on the Earth are put on the equator, where this projection keeps distances.
EQUATORIAL_PROJECTION = pyproj.Proj(proj="merc", lon_0=0, lat_ts=0, ellps="WGS84")
EARTH_ROTATION = 7.2921e-5  # radians per second
