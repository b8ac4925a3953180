"""Every format holds the same answers, and other programs can read them."""

import json
import shutil
import subprocess
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

import netCDF4
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from shapely.geometry import shape

import torchlda as lda
from tests.products.answers.made_up import gaussian, straight

STORED = Path(__file__).parents[2] / "stored"
KML = {"": "http://www.opengis.net/kml/2.2"}
CASES = {
    "date line": {"centre": (179.97, -40), "shore": 2.5e3},
    "pole": {"centre": (10, 89.98), "hours": -1},
    "plain": {"shore": 2.5e3},
}
ON_EARTH = ["date line", "pole"]


@cache
def case(name):
    ends = gaussian(40, middle=(500, 2e3) if name == "pole" else (3e3, 2e3))
    paths = straight(ends, steps=2, **CASES[name])
    return paths, lda.DriftAnswers(paths)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Return a folder with each case in each format that can hold it."""
    folder = tmp_path_factory.mktemp("answers")
    for name in CASES:
        for suffix in ["nc", "csv", *(["geojson", "kml"] if name in ON_EARTH else [])]:
            case(name)[1].save(folder / f"{name}.{suffix}")
    return folder


def assert_same(found, expected):
    """The geometries must have the same vertices, far within their rounding."""
    assert len(found) == len(expected) > 0
    for one, other in zip(found, expected, strict=True):
        parts = shapely.get_parts(one), shapely.get_parts(other)
        assert len(parts[0]) == len(parts[1])
        assert shapely.equals_exact(*parts, 1e-10).all()


@pytest.mark.parametrize("name", ON_EARTH)
def test_geojson_keeps_to_rfc_7946(folder, name):
    paths, answers = case(name)
    content = json.loads((folder / f"{name}.geojson").read_text(encoding="utf-8"))
    assert (content["torchlda_answers_version"], "crs" in content) == (1, False)
    assert "not a certified search-and-rescue tool" in content["description"]
    rows = [each["properties"] | {"shape": shape(each["geometry"])} for each in content["features"]]
    table = pd.DataFrame(rows)
    assert_same(table.query("kind == 'region'")["shape"], answers.regions.geometry)
    assert shapely.is_valid(table["shape"]).all()
    assert (np.abs(shapely.get_coordinates(table["shape"])) <= [180, 90]).all()

    lines = table.query("kind == 'path'")
    for line in shapely.get_parts(lines["shape"]):
        assert np.abs(np.diff(line.xy[0])).max() <= 1, "An edge goes the long way round."
    ends = [shapely.get_coordinates(line)[-1] for line in lines["shape"]]
    assert np.allclose(ends, np.c_[paths.lon[:, -1], paths.lat[:, -1]], rtol=0, atol=1e-7)
    assert lines.stranded.tolist() == paths.stranded.max("time").values.tolist()


def test_kml_has_times_and_the_caution(tmp_path):
    _, answers = case("date line")
    answers.save(str(tmp_path / "drift.KML"))
    document = ElementTree.parse(tmp_path / "drift.KML").find("Document", KML)
    assert "not a certified search-and-rescue tool" in document.findtext("description", "", KML)
    assert document.findtext(".//Data[@name='torchlda_answers_version']/value", "", KML) == "1"
    stamps = [each.text for each in document.findall(".//TimeStamp/when", KML)]
    assert pd.to_datetime(stamps).tz_convert(None).tolist() == answers.regions.time.tolist()
    assert len(document.findall(".//TimeSpan", KML)) == 40 + len(answers.shore)


@pytest.mark.parametrize("name", CASES)
def test_netcdf_keeps_the_trajectories_and_adds_groups(folder, name):
    paths, answers = case(name)
    path = folder / f"{name}.nc"
    root, grid, regions, shore = (
        xr.load_dataset(path, group=group, decode_timedelta=False)
        for group in (None, "map", "regions", "shore")
    )
    xr.testing.assert_equal(root, paths)
    assert (root.featureType, root.torchlda_answers_version) == ("trajectory", 1)
    assert len(lda.read_tracks(path, keep=["all"]).fixes) == 3 * 40
    assert np.allclose(grid.probability, answers.probability, rtol=0, atol=1e-9)
    assert shore.median_time.to_index().tolist() == answers.shore.median_time.tolist()
    nodes = np.c_[*(regions[axis] for axis in regions.geometry.node_coordinates.split())]
    assert np.array_equal(nodes, shapely.get_coordinates(answers.regions.geometry))
    assert_same(lda.DriftAnswers(root).regions.geometry, answers.regions.geometry)


@pytest.mark.parametrize(("suffix", "separator"), [("csv", ","), ("tsv", "\t")])
def test_tables(tmp_path, suffix, separator):
    paths, answers = case("plain")
    answers.save(tmp_path / f"run.1.{suffix}")
    rows, regions, shore = (
        pd.read_csv(tmp_path / f"run.1.{name}{suffix}", sep=separator)
        for name in ("", "regions.", "shore.")
    )
    assert rows.columns[:5].tolist() == ["id", "time", "x", "y", "hours"]
    assert np.allclose(rows.pivot(index="id", columns="time", values="x"), paths.x)
    assert_same(shapely.from_wkt(regions.WKT), answers.regions.geometry)
    assert shore.chance.sum() == pytest.approx(float(paths.stranded[:, -1].mean()))
    assert {*regions.format_version, *shore.format_version} == {1}


@pytest.mark.parametrize("suffix", ["nc", "geojson", "kml", "csv"])
def test_one_path_that_does_not_move_is_written(tmp_path, suffix):
    with pytest.warns(lda.InputWarning):
        answers = lda.DriftAnswers(straight(np.zeros((1, 2)), (5, 5)))
    answers.save(tmp_path / f"drift.{suffix}")
    if suffix == "nc":
        assert xr.load_dataset(tmp_path / "drift.nc", group="regions").sizes["region"] == 0
    else:
        assert "5.0" in (tmp_path / f"drift.{suffix}").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("drift.geojson", "plain x and y. Name it drift.nc"),
        ("drift.kml", "plain x and y"),
        ("drift.kmz", r"not \.kmz"),
        ("drift.csv", "drift.shore.csv: it is a folder"),
    ],
)
def test_a_name_that_cannot_be_served_writes_nothing(tmp_path, name, message):
    (tmp_path / "drift.shore.csv").mkdir()
    with pytest.raises(lda.InputError, match=message):
        case("plain")[1].save(tmp_path / name)
    assert len(list(tmp_path.iterdir())) == 1


def fields_of(path):
    """Return the names of a file's variables, columns or properties."""
    if path.suffix == ".nc":
        with netCDF4.Dataset(path) as root:
            return {(name, each) for name, group in root.groups.items() for each in group.variables}
    if path.suffix == ".csv":
        return set(pd.read_csv(path).columns)
    if path.suffix == ".kml":
        return {each.get("name") for each in ElementTree.parse(path).findall(".//*[@name]")}
    features = json.loads(path.read_text(encoding="utf-8"))["features"]
    return {name for feature in features for name in feature["properties"]}


@pytest.mark.parametrize("ending", ["nc", "geojson", "kml", "regions.csv", "shore.csv"])
def test_every_field_of_format_1_is_still_written(folder, ending):
    stored = fields_of(STORED / f"answers-1.{ending}")
    assert len(stored) > 7
    assert stored <= fields_of(folder / f"date line.{ending}")


@pytest.mark.skipif(not shutil.which("ogr2ogr"), reason="GDAL's programs are not installed.")
@pytest.mark.parametrize("name", ON_EARTH)
@pytest.mark.parametrize(
    ("ending", "selection"),
    [("geojson", ["-where", "kind = 'region'"]), ("kml", ["regions"]), ("regions.csv", [])],
)
def test_gdal_reads_the_regions(folder, name, ending, selection):
    _, answers = case(name)
    command = ["ogr2ogr", "-f", "GeoJSON", "/vsistdout/", folder / f"{name}.{ending}", *selection]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert not result.stderr
    features = json.loads(result.stdout)["features"]
    assert_same([shape(each["geometry"]) for each in features], answers.regions.geometry)
