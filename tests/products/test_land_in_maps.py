"""Maps that have land in them, and all that reads or draws such maps."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb

import torchlda as lda
from tests.oceans import PRIOR
from torchlda.geo.land import Land
from torchlda.plots.canvas import Canvas
from torchlda.plots.currents import plot_drift
from torchlda.plots.land import LAND_COLOUR
from torchlda.stored.conventions import FIELDS
from torchlda.stored.lookup import interpolate_map

pytestmark = pytest.mark.filterwarnings("error::torchlda.InputWarning")
START = "2024-05-01"
# In km from the first drifter's start. The second drifter passes over the land's northern edge.
LAND = shapely.box(2, 1, 9, 8.05).difference(shapely.box(6, 3, 8, 6))
ASHORE, LAKE = (4, 4), (7, 4.5)


class Scene:
    """Two drifters that pass an island with a lake, near some place."""

    def __init__(self, lon, lat):
        self.frame = lda.Frame.around([lon], [lat], START, length_unit=1e3)
        hours = np.tile(np.arange(12), 2)
        ids = np.repeat([0, 1], 12)
        lons, lats = self.degrees(np.stack([hours, 8 * ids], -1))
        time = pd.Timestamp(START) + pd.to_timedelta(hours, "h")
        self.fixes = pd.DataFrame({"id": ids, "time": time, "lon": lons, "lat": lats})
        self.tracks = lda.read_tracks(self.fixes)
        plain = lda.assimilate(self.tracks, prior=PRIOR)
        plane = plain.frame.plane
        shape = shapely.transform(LAND, lambda km: plane.project(*self.degrees(km)))
        land = Land(shape, "a test").without(plane.project(lons, lats))
        self.without_land = plain
        self.analysis = replace(plain, survey=replace(plain.survey, land=land))

    def degrees(self, km):
        return self.frame.plane.locate(*(1e3 * np.array(km, float) + self.frame.origin).T)

    def table(self, *km):
        lon, lat = self.degrees(km)
        return pd.DataFrame({"lon": lon, "lat": lat, "time": self.fixes.time[5]})


@pytest.fixture(scope="module", params=[(179.99, 30), (-100, 88)], ids=["date line", "pole"])
def mapped(request, tmp_path_factory):
    scene = Scene(*request.param)
    with scene.analysis.to_dataset(tmp_path_factory.mktemp("land") / "map.nc") as currents:
        yield scene, currents


def test_fields_are_missing_on_land_and_only_there(mapped, tmp_path):
    scene, currents = mapped
    lda.save_map(currents, tmp_path / "again.nc")
    for each in currents, xr.load_dataset(tmp_path / "again.nc"):
        mask = each.land_binary_mask
        assert (mask.standard_name, mask.source, mask.ndim) == ("land_binary_mask", "a test", 2)
        assert all((each[name].isnull() == mask).all() for name in FIELDS)
    assert interpolate_map(currents, scene.table(ASHORE, LAKE)).u.isna().tolist() == [True, False]
    assert np.isfinite(scene.analysis.at(*scene.degrees(ASHORE), START).u).all()


def test_xarray_interpolates_at_every_fix_and_torchlda_up_to_the_shore(mapped):
    scene, currents = mapped
    canvas = Canvas(currents)
    x, y = canvas.unit * canvas.places(scene.fixes).T
    _, rows, columns = currents.u.dims
    assert currents.u[3].interp({columns: ("fix", x), rows: ("fix", y)}).notnull().all()

    # A current that ignores the land is smooth up to the shore, so the grid resolves it there.
    smooth = replace(scene.without_land, settings=lda.MapSettings(variance_points=100))
    is_water = currents.land_binary_mask == 0
    masked = currents.assign(u=smooth.to_dataset().u.where(is_water))
    beside = scene.table((1.99, 4), (4, 0.99), (6.01, 4))
    exact = smooth.at(beside.lon, beside.lat, beside.time)
    assert interpolate_map(masked, beside).u.values == pytest.approx(exact.u.values, abs=0.01)


def test_a_maps_analysis_makes_the_same_mask_again(mapped):
    _, currents = mapped
    again = lda.load_analysis(currents).to_dataset()
    assert np.array_equal(again.land_binary_mask, currents.land_binary_mask)


@pytest.mark.parametrize("mapped", [(179.99, 30)], indirect=True)
def test_drift_over_land_follows_true_samples_unless_the_map_is_edited(mapped):
    scene, currents = mapped
    start = *scene.degrees((1.8, 4)), START
    paths = lda.drift(currents, *start, hours=1, members=4)
    assert np.allclose(paths.lat, lda.drift(scene.analysis, *start, hours=1, members=4).lat)
    with pytest.warns(lda.InputWarning) as caught:
        lda.drift(currents.assign(u=currents.u + 0.1), *start, hours=1, members=4)
    assert "no longer" in str(caught[0].message)


def test_pictures_show_the_land_in_its_place(mapped):
    scene, currents = mapped
    with pytest.warns(lda.InputWarning, match="outside the map.*fades to its prior"):
        paths = lda.drift(scene.analysis, *scene.degrees((0, 0)), START, hours=11, members=1)
    places = Canvas(currents).places(scene.table(ASHORE, LAKE))
    for figure in lda.plot_currents(currents, scene.tracks), plot_drift(currents, paths):
        figure.set_layout_engine("none")
        figure.set_dpi(40)
        screen = FigureCanvasAgg(figure)
        screen.draw()
        image = np.asarray(screen.buffer_rgba())[::-1, :, :3] / 255
        for axes in [each for each in figure.axes if each.images]:
            column, row = axes.transData.transform(places).astype(int).T
            is_land = np.isclose(image[row, column], to_rgb(LAND_COLOUR), atol=0.01).all(-1)
            assert is_land.tolist() == [True, False]
