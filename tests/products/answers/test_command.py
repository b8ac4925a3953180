"""The command's text, picture and file describe one region."""

import json
import re

import numpy as np
import pytest
import shapely
from shapely.geometry import shape

from tests.products.test_gridded_drift import START, by_hand
from torchlda.cli import main
from torchlda.plots import saving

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
