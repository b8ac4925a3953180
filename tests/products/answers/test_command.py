"""The command's text, picture and file describe one region."""

import json
import re
import shutil

import numpy as np
import pytest
import shapely
import xarray as xr
from matplotlib.patches import PathPatch
from shapely.geometry import shape

import torchlda as lda
from tests.products.test_gridded_drift import START, by_hand
from torchlda.cli import main
from torchlda.plots import saving
from torchlda.plots.drift import plot_drift
from torchlda.stored.trajectories import land_of

PLACE = ["--from", "0.02,0.5", "--at", "2024-05-01T02:00"]


def test_text_picture_and_file_agree(tmp_path, monkeypatch, capsys, request):
    figures = []
    monkeypatch.setattr(saving, "save_figure", lambda figure, _: figures.append(figure))
    stored_map = request.config.rootpath / "tests" / "stored" / "map-1.nc"
    out = tmp_path / "drift.geojson"
    size = ["--hours", "1", "--members", "20"]
    assert main(["drift", str(stored_map), *PLACE, *size, "--out", str(out)]) == 0
    printed = {line[:12].strip(): line[12:] for line in capsys.readouterr().out.splitlines()}
    assert list(printed)[:4] == ["paths", "picture", "ends near", "90 % within"]  # as released

    features = json.loads(out.read_text(encoding="utf-8"))["features"]
    *_, half, most = (each for each in features if each["properties"]["kind"] == "region")
    patches = {patch.get_label()[:11]: patch for patch in figures[0].axes[0].patches}
    for name, feature in ("50 % region", half), ("90 % region", most):
        area = shape(feature["geometry"])
        numbers = re.findall(r"-?[\d.]+(?= km2)|-?\d+\.\d{4}\b", printed[name])
        size, west, east, south, north = map(float, numbers)
        assert size == pytest.approx(feature["properties"]["area_km2"], rel=0.005)
        assert (west, south, east, north) == pytest.approx(area.bounds, abs=5e-5)
        drawn = shapely.MultiPoint(patches[name].get_path().vertices)
        assert shapely.hausdorff_distance(drawn, shapely.extract_unique_points(area)) < 1e-6


@pytest.mark.filterwarnings("ignore:.*regions?")
@pytest.mark.parametrize(
    ("name", "picture"), [("m", "m.drift.png"), ("other", "other.drift.png"), ("p", "p.png")]
)
def test_no_maps_picture_is_replaced(tmp_path, monkeypatch, capsys, request, name, picture):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchlda.plots.drift.plot_drift", lambda *_: None)
    monkeypatch.setattr(saving, "save_figure", lambda _, path: path.touch())
    for copy in "m.nc", "other.nc":
        shutil.copy(request.config.rootpath / "tests" / "stored" / "map-1.nc", copy)
    xr.Dataset().to_netcdf("p.nc")
    size = ["--hours", "1", "--members", "1"]
    assert main(["drift", "m.nc", *PLACE, *size, "--out", f"{name}.csv"]) == 0
    assert [path.name for path in tmp_path.glob("*.png")] == [picture]
    printed = capsys.readouterr().out
    assert picture in printed
    assert "no path strands" in printed


@pytest.mark.filterwarnings("ignore:.*outside the map")
def test_land_beyond_the_map_and_across_the_date_line_is_kept_and_drawn():
    flat = by_hand(lambda x, y: 0 * x, lambda x, y: 0.5 + 0 * x, std=1e-9, prior=1e-3)
    axes = {"lon": np.linspace(179.9, 180.1, 21), "lat": np.linspace(-17.25, -17.05, 21)}
    currents = flat.drop_attrs().rename(x="lon", y="lat").assign_coords(axes)
    currents = currents.assign_attrs(time_step_seconds=3600).assign(speed_share=0.0)
    paths = lda.drift(currents, -179.98, -17.15, START, 9, members=1)
    taveuni_then_sea = np.array([(179.95, -16.95), (-179.99, -16.92), (-179.95, -17.1)])
    assert shapely.contains_xy(land_of(paths), taveuni_then_sea).tolist() == [True, True, False]
    (land,) = plot_drift(currents, paths).axes[0].findobj(PathPatch)
    on_axes = [(lon % 360, lat) for lon, lat in taveuni_then_sea]
    assert land.get_path().contains_points(on_axes).tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--out", "drift.kml"], "plain x and y"),
        (["--out", "drift.gpx"], "not .gpx"),
        (["--out", "drift.nc", "--stretch", "0"], "--stretch must be a length"),
    ],
)
def test_mistakes_are_refused_before_the_drift(tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr("torchlda.products.drift.paths.drift")
    plain = by_hand(np.minimum, np.minimum, 0.1).isel(time=[0, 1])
    plain.assign_attrs(torchlda_format_version=1).to_netcdf("map.nc")
    assert main(["drift", "map.nc", "--from", "5e5,0", "--at", START, "--hours", "1", *flags]) == 2
    assert message in capsys.readouterr().err
