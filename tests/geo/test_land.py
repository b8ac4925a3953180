"""The land on a plane, and the water that visits make of it."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

from torchlda.core.errors import InputError
from torchlda.geo.land import Land
from torchlda.stored.coasts import land_contents, stored_land

PENINSULA = Land(shapely.box(0, -5e3, 400, 5e3), "a test")


def test_a_grid_has_its_rows_along_y():
    assert PENINSULA.on_grid([-1, 1, 401], [0, 6e3]).tolist() == [[0, 1, 0], [0, 0, 0]]


def test_a_fix_ashore_joins_the_nearest_water_and_does_not_cut_through():
    land = PENINSULA.without([[150, 0], [-900, 0]])
    assert not land.covers(np.linspace(-10, 150, 50), 0).any()
    assert len(land.shape.geoms) == 1
    assert land.covers(390, np.linspace(-4e3, 4e3, 500)).all()


def test_every_place_of_a_river_becomes_water_and_its_banks_stay():
    river = np.random.default_rng(0).uniform([0, -50], [30e3, 50], (3000, 2))
    land = Land(shapely.box(0, -50e3, 50e3, 50e3), "").without(river)
    assert not land.covers(*river.T).any()
    assert land.covers(river[:, 0] + 1, 1100).all()


def test_interpolation_gives_a_number_wherever_a_drifter_was():
    x = np.linspace(-1e3, 1e3, 21)
    y = np.linspace(-2e3, 2e3, 21)
    places = np.array([[-1, 30], [0, 1000], [410, -1500], [30, -333]])  # one is on a grid point
    mask = PENINSULA.without(places[:3]).mask(x, y, places[3:])
    values = RegularGridInterpolator((y, x), np.where(mask, np.nan, 1))(places[:, ::-1])
    assert values == pytest.approx(1)
    assert mask[:, x == 200].all()


def test_only_points_beside_the_water_and_within_the_tolerance_keep_their_current():
    x = np.array([-10, 30, 40, 200, 330, 410])
    mask = replace(PENINSULA, tolerance=50).mask(x, np.arange(3), np.empty((0, 2)))
    assert mask[1].tolist() == [0, 0, 1, 1, 1, 0]


def test_on_a_coarse_grid_only_land_near_a_drifter_keeps_a_current():
    x = np.arange(-370, 400, 200)  # The first column on land is 30 m from the shore.
    y = np.arange(-800, 801, 200)
    mask = replace(PENINSULA, tolerance=50).mask(x, y, np.array([[-100, 100]]))
    assert y[~mask[:, x == 30][:, 0]].tolist() == [-200, 0, 200, 400]
    assert mask[:, x == 230].all()


@pytest.mark.parametrize(
    "land",
    [replace(PENINSULA, tolerance=5).without([[np.pi, 0]]), Land(shapely.MultiPolygon(), "")],
)
def test_stored_land_comes_back_exactly(land, tmp_path):
    land_contents(land).to_netcdf(tmp_path / "land.nc")
    stored = xr.load_dataset(tmp_path / "land.nc")
    again = stored_land(stored)
    assert (again.shape.wkb, again.source) == (land.shape.wkb, land.source)
    assert again.tolerance == land.tolerance
    assert np.array_equal(again.visited, land.visited)
    assert stored_land(xr.Dataset()) is None
    with pytest.raises(InputError, match="has been changed"):
        stored_land(stored.isel(land_byte=slice(5)))
