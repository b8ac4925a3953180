import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchlda as lda
from torchlda.geo.compass import compass_matrix
from torchlda.geo.earth import EARTH
from torchlda.geo.plane import Plane

LATITUDES = pytest.mark.parametrize("lat", [-86.0, -40.0, 0.0, 70.0, 88.0])
LONGITUDES = np.array([150.0, 179.0, -160.0])


@LATITUDES
def test_planes_know_east_and_north(lat):
    lon = LONGITUDES
    lat = np.full(3, lat)
    plane = Plane.around(lon, lat)
    assert (plane.crs is not None) == (abs(lat[0]) > 80)
    for bearing, turn in (90, 1), (0, 1j):
        next_lon, next_lat, _ = EARTH.fwd(lon, lat, np.full(3, bearing), np.ones(3))  # a metre on
        moved = plane.project(next_lon, next_lat) - plane.project(lon, lat)
        assert_allclose(moved @ [1, 1j], turn * plane.east(lon), atol=1e-4)


@LATITUDES
def test_a_frame_gives_places_and_dates_back_and_survives_a_file(lat):
    frame = lda.Frame.around(
        LONGITUDES, [lat] * 3, "2024-05-01T02:00+02:00", length_unit=1e3, time_unit=3600
    )
    lon, found = frame.locate(frame.project(LONGITUDES, lat))
    assert_allclose([lon % 360, found], [LONGITUDES % 360, [lat] * 3], atol=1e-7)
    assert frame.time_of(["2024-05-01", "2024-05-02T00:30"]).tolist() == [0, 24.5]
    assert frame.date_of(torch.tensor(24.5)) == np.datetime64("2024-05-02T00:30")
    assert lda.Frame.from_dict(frame.to_dict()) == frame


def test_a_current_that_is_uniform_on_the_plane_has_the_slopes_of_the_sphere():
    """Flowing north, water meets converging meridians. Flowing east, it turns toward the pole."""
    frame = lda.Frame.around([0.0], [40.0], "2024-05-01")
    matrix = compass_matrix(frame, frame.project([0.0], [60.0]))[0]
    curvature = np.tan(np.radians(60)) / 6.39e6
    assert_allclose(matrix[2:, :2], [[0, -curvature], [curvature, 0]], rtol=0.01, atol=1e-12)
