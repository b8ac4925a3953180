"""What a page holds and refuses, without a browser."""

import base64
import json
import re
import tomllib
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import torchlda as lda
from tests.products.view import seas
from torchlda.cli import main
from torchlda.products.view.axes import PageAxes
from torchlda.products.view.plan import plan_content
from torchlda.stored.diagnostics import save_diagnostic

ROOT = Path(__file__).parents[3]


@pytest.fixture
def currents():
    return seas.map_of(seas.date_line())


def saved(page, folder):
    """Return a page's text, and the content that its scripts read."""
    page.save(folder / "page.html")
    text = (folder / "page.html").read_text("utf-8")
    return text, json.loads(re.search(r'application/json">(.*?)</script>', text)[1])


def unpacked(text, dtype):
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), dtype)


def field_of(sheet, name):
    """Return a field `[times, rows, columns]`, by the description in packing.py."""
    is_wet = unpacked(sheet["wet"], bool).reshape(len(sheet["y"]), -1)
    shape = len(sheet["times"]), int(is_wet.sum())
    small, large = np.split(unpacked(sheet["fields"][name]["codes"], np.uint8), [np.prod(shape)])
    zigzag = small.astype(int)
    zigzag[small == 255] = np.frombuffer(large.tobytes(), "<u2")
    residuals = np.where(zigzag % 2, -(zigzag + 1) // 2, zigzag // 2).reshape(shape)
    codes = residuals.cumsum(0).cumsum(1).astype(np.int16)
    values = np.full((shape[0], *is_wet.shape), np.nan)
    values[:, is_wet] = np.where(codes == -(2**15), np.nan, codes * sheet["fields"][name]["step"])
    return values


def test_a_thinned_page_fits_says_so_and_keeps_every_value_that_it_shows(
    currents, tmp_path, monkeypatch
):
    limit = 230_000
    monkeypatch.setattr("torchlda.products.view.content.MOST_BYTES", limit)
    # Noise hardly packs. One wild value and one hole must survive it.
    u = currents.u.copy(data=currents.u + np.random.default_rng(0).normal(0, 1, currents.u.shape))
    u[0, 0, 0] = 900
    u[-1, -1, -1] = np.nan
    text, content = saved(lda.view(currents.assign(u=u)), tmp_path)
    assert len(text.encode()) <= limit
    assert re.search(r"To stay small, this page holds one (time|point) in \d", text)

    (sheet,) = content["sheets"]
    times = pd.to_datetime(sheet["times"], unit="ms")
    kept = u.sel(time=times, lat=sheet["y"], lon=sheet["x"])
    assert kept.size < u.size / 2
    assert (kept[0, 0, 0], kept[-1, -1, -1].isnull()) == (900, True)
    tolerance = float(re.search(r"thinned and rounded, the current to within (\S+)", text)[1])
    np.testing.assert_allclose(field_of(sheet, "u"), kept, atol=1.001 * tolerance, rtol=0)


def test_a_region_across_the_date_line_and_a_period(currents, tmp_path):
    period = "2024-05-01 02:00", "2024-05-01 05:00"
    page = lda.view(currents, region=(179.97, -179.97, -17.05, -17), period=period)
    _, content = saved(page, tmp_path)
    (sheet,) = content["sheets"]
    for axis, (low, high) in (sheet["x"], (179.97, 180.03)), (sheet["y"], (-17.05, -17)):
        assert axis[0] < low <= axis[1]
        assert axis[-2] <= high < axis[-1]
    assert pd.to_datetime(sheet["times"], unit="ms").hour.tolist() == [2, 3, 4]
    assert content["tracks"]["names"] == [seas.HOSTILE]  # The other stays 8 km from the centre.


def test_a_silence_breaks_the_series(currents, tmp_path):
    _, content = saved(lda.view(currents.isel(time=[0, 1, 5, 6])), tmp_path)
    assert content["sheets"][0]["stretches"] == [0, 0, 1, 1]


def test_the_command_takes_the_files_of_the_others_and_solves_nothing(
    currents, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    analysis = seas.date_line()
    diagnostics = lda.CurrentDiagnostics(analysis, samples=20)
    transport = diagnostics.transport([(180, -17), (-179.95, -17)])
    save_diagnostic(transport, Path("transport.nc"))
    save_diagnostic(seas.strain_on(currents), Path("kinematics.nc"))
    save_diagnostic(seas.as_diagnostic(transport[["width"]], currents, "components"), Path("c.nc"))
    lda.save_map(currents, "map.nc")  # It lies in the folder of the diagnostics.
    lda.DriftAnswers(seas.paths_across("2024-05-01 06:00", hours=-2)).save("paths.nc")
    Path("sites.csv").write_text("lon,lat,gain,site,format_version\n-179.5,-17,0.2,7,1\n", "utf-8")

    monkeypatch.setattr("torchlda.analysis.analysis.krige", None)
    monkeypatch.setattr(
        "torchlda.products.view.diagnostics.plot_diagnostic", lambda result: Figure((1, 1))
    )
    flags = "--diagnostics . --drift paths.nc --plan sites.csv --out page.html"
    flags += " --diagnostics kinematics.nc"  # It is in that folder, and is shown once.
    assert main(["view", "map.nc", *flags.split()]) == 0
    assert "page.html" in capsys.readouterr().out
    text = Path("page.html").read_text("utf-8")
    content = json.loads(re.search(r'application/json">(.*?)</script>', text)[1])
    assert [sheet["title"] for sheet in content["sheets"]] == ["The map", "Kinematics"]
    assert content["curves"][0]["curve"]["high"] == transport.transport_high.values.tolist()
    assert re.search(r"Its mean is \S+ \(\S+ to \S+\) m", content["curves"][0]["caption"])
    assert content["figures"][0]["title"].startswith("Components")
    assert content["drift"]["isBackward"]
    for region in content["drift"]["regions"]:  # Each lies across 180°, in one piece.
        (ring,) = region["rings"]
        assert 179.95 < min(ring[::2]) < 180 < max(ring[::2]) < 180.05
    assert len(content["drift"]["regions"]) == 4
    assert content["plan"]["names"] == ["7"]
    assert content["plan"]["places"] == [180.5, -17]
    assert content["extent"][2] > 180.5


SITES = "site,lon,lat,expected_gain,note\n07,-179.95,-17.05,0.1449,près de 1234.5\n"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (SITES.replace(",", ";").replace(".", ",", 3), "cp1252"),
        (SITES.replace(",", "\t"), "utf-16"),
        ("Launches, leg 2\n\n" + SITES.replace("\n", ",,\r\n") + ",,,,,,\r\n", "utf-8-sig"),
        (SITES[:-1] + ",\n", "utf-8"),
        (SITES.replace("lon,lat", "Longitude (°),Latitude (°)"), "utf-8"),
        (SITES.replace("-179.95,-17.05", "179°57.0'W,17°03.0'S"), "utf-8"),
    ],
    ids=["semicolons", "unicode text", "title and blanks", "last comma", "long names", "minutes"],
)
def test_a_plan_is_read_as_a_spreadsheet_saves_it(currents, tmp_path, text, encoding):
    (tmp_path / "sites.csv").write_bytes(text.encode(encoding))
    plan = plan_content(tmp_path / "sites.csv", PageAxes(currents))
    assert plan["places"] == [180.05, -17.05]
    assert plan["names"] == ["07"]
    assert plan["rows"][0][2:] == ["14.5 %", "près de 1234.5"]


def test_a_site_whose_formula_failed_is_not_taken_for_a_comment(currents, tmp_path):
    (tmp_path / "sites.csv").write_text("lon,lat\n# leg 1\n180,-17\n#N/A,-17\n", "utf-8")
    with pytest.raises(lda.InputError, match="site 2 has no valid lon"):
        plan_content(tmp_path / "sites.csv", PageAxes(currents))


def test_the_file_of_an_analysis_is_made_into_a_map(currents, tmp_path, monkeypatch):
    seas.date_line().save(tmp_path / "analysis.nc")
    monkeypatch.setattr(lda.Analysis, "to_dataset", lambda self, progress: currents)
    _, content = saved(lda.view(tmp_path / "analysis.nc"), tmp_path)
    assert len(content["sheets"][0]["times"]) == currents.sizes["time"]


PLACE = pd.DataFrame({"lon": [180], "lat": [-17]})


def moved(paths):
    return paths.assign(lat=paths.lat + 40)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda m: {"currents": m.isel(time=0)}, r"must be on \(time, lat, lon\)"),
        (lambda m: {"currents": m.isel(lat=slice(None, None, -1))}, "lat must ascend"),
        (lambda m: {"currents": m.u}, "not DataArray"),
        (lambda m: {"currents": m.drop_vars("u_std")}, "not a map"),
        (lambda m: {"region": (0, 1, 0, 1)}, "no grid point in that `region`.*lon 179.9"),
        (lambda m: {"region": (180.01, 179.99, -18, -16)}, "its west before its east"),
        (lambda m: {"region": (180.01, 179.5, -18, -16)}, "its west before its east"),
        (lambda m: {"period": ("2030-01-01", None)}, "no time in that `period`"),
        (lambda m: {"drift": m}, "not a file of paths"),
        (lambda m: {"drift": ROOT / "tests/stored/paths-2.nc"}, "plain x and y, but the map is on"),
        (lambda m: {"drift": ROOT / "tests/stored/answers-1.kml"}, "ends in .nc"),
        (lambda m: {"plan": pd.DataFrame({"x": [1], "y": [2]})}, "needs the columns lon and lat"),
        (lambda m: {"plan": pd.DataFrame({"lon": [1, 2], "lat": [3, 95]})}, "site 2 has no valid"),
        (lambda m: {"plan": ROOT / "tests/stored/map-1.nc"}, "not a CSV table"),
        (lambda m: {"plan": "sites.xlsx"}, "Save the sheet of sites as CSV"),
        (lambda m: {"plan": pd.DataFrame({"lon": [180, 18], "lat": -17})}, "site 2 lies far from"),
        (lambda m: {"plan": PLACE.assign(format_version="2")}, "from a newer torchlda"),
        (lambda m: {"drift": moved(seas.paths_across("2024-05-01", 2))}, "start lies far from"),
        (lambda m: {"plan": "absent.csv"}, "absent.csv: No such file"),
        (lambda m: {"diagnostics": m}, "not a diagnostic"),
        (lambda m: {"diagnostics": ROOT / "docs"}, "has no diagnostics"),
        (lambda m: {"diagnostics": seas.strain_on(seas.map_of(seas.pole()))}, "another map"),
    ],
)
def test_a_mistake_is_named(currents, arguments, message):
    with pytest.raises(lda.InputError, match=message):
        lda.view(**{"currents": currents} | arguments(currents))


def test_exponents_are_per_day_and_their_blanks_are_explained(currents, tmp_path):
    rates = seas.strain_on(currents.isel(time=[0]))
    rates = rates.rename({name: name.replace("strain", "forward") for name in rates.data_vars})
    rates = rates.assign(forward_afloat=rates.forward_explained)
    rates.attrs |= {"diagnostic": "lyapunov", "notes": "A finer `spacing` takes longer."}
    _, content = saved(lda.view(currents, diagnostics=rates), tmp_path)
    (layer,) = content["sheets"][1]["layers"]
    assert layer["units"] == "day⁻¹"
    assert 0.5 < layer["scale"]["high"] / (86_400 * float(rates.forward.max())) < 1.001
    assert "strands" in layer["about"]
    assert "Lyapunov: A finer spacing takes longer." in content["notes"]


def test_a_diagnostic_outside_the_period_is_not_dropped_in_silence(currents):
    early = seas.strain_on(currents.isel(time=[0]))
    with pytest.warns(lda.InputWarning, match="leaves out the kinematics"):
        lda.view(currents, diagnostics=early, period=("2024-05-01 06:00", None))


@pytest.mark.parametrize(("out", "message"), [("map.nc", "one of the inputs"), ("a.png", "HTML")])
def test_the_command_refuses_a_bad_name_first(tmp_path, monkeypatch, capsys, out, message):
    monkeypatch.chdir(tmp_path)
    Path("map.nc").touch()
    assert main(["view", "map.nc", "--out", out]) == 2
    assert message in capsys.readouterr().err


def test_an_analysis_displays_its_page_only_if_that_is_quick(monkeypatch):
    analysis = seas.plain()
    assert "<iframe" in analysis._repr_html_()
    monkeypatch.setattr("torchlda.analysis.gridding.announcement.SECONDS_PER_OBSERVATION", 10)
    monkeypatch.setattr("torchlda.analysis.analysis.make_map", None)
    shown = analysis._repr_html_()
    assert "<iframe" not in shown
    assert re.search(r"lda\.view.*minutes", shown)


def test_every_asset_goes_into_the_wheel():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]
    package = ROOT / "torchlda" / "products" / "view"
    patterns = settings["package-data"]["torchlda.products.view"]
    shipped = {path for pattern in patterns for path in package.glob(pattern)}
    assert shipped == {path for path in (package / "assets").rglob("*") if path.is_file()}
