"""`torchlda diagnose`, its files, and the coverage of its intervals."""

import numpy as np
import pytest
import xarray as xr

import diagnostic_coverage
import torchlda as lda
from tests.oceans import PRIOR, drifters
from torchlda.cli import main, values
from torchlda.products.diagnostics.text import describe, with_interval
from torchlda.stored.diagnostics import open_diagnostic

SECTION = "20000,5000,20000,35000"


@pytest.fixture(scope="module")
def analysis_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("analysis") / "analysis.nc"
    lda.assimilate(drifters(6, 4), prior=PRIOR).save(path)
    return path


@pytest.fixture(scope="module")
def whole_map():
    return lda.assimilate(drifters(2, 3), prior=PRIOR, resolution=40).to_dataset()


def diagnose(analysis_file, out, *arguments):
    return main(["diagnose", str(analysis_file), *arguments, "--samples", "20", "--out", str(out)])


def test_a_refused_diagnostic_does_not_cost_the_others(analysis_file, tmp_path, capsys):
    flags = "--section", SECTION, "--picture", "svg"
    assert diagnose(analysis_file, tmp_path, "tidal-ellipses", "transport", *flags) == 2
    printed = capsys.readouterr()
    assert "Cannot compute tidal_ellipses. No tide can be fitted." in printed.err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["transport.nc", "transport.svg"]

    diagnostics = lda.CurrentDiagnostics(analysis_file, samples=20)
    expected = diagnostics.transport([(20e3, 5e3), (20e3, 35e3)])
    xr.testing.assert_allclose(open_diagnostic(tmp_path / "transport.nc"), expected, rtol=1e-4)
    assert with_interval(expected, "mean_transport", "m2/s") in printed.out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["transport"], "transport needs --section"),
        (["energy", "--scale", "5"], "--scale is only for kinematics, eddies"),
        (["connectivity", "--area", "a=0,1,0,1", "--area", "a=2,3,0,1"], "a name of its own"),
        (["kinematics", "--scale", "0.001"], "--scale of 0.001 km is too fine"),
    ],
)
def test_a_mistaken_flag_is_named(analysis_file, tmp_path, capsys, arguments, message):
    assert diagnose(analysis_file, tmp_path, *arguments) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("values", "text"),
    [
        ((51234.5, 31111.1, 71234.5), "51000 (31000 to 71000) m"),
        ((-0.00004, -0.01234, 0.01234), "0.000 (-0.012 to 0.012) m"),
        ((1.0, np.nan, np.nan), "unknown"),
    ],
)
def test_a_value_is_printed_to_the_digits_that_its_error_leaves(values, text):
    result = xr.Dataset(dict(zip(["x", "x_low", "x_high"], values, strict=True)))
    assert with_interval(result, "x", "m") == text


def test_the_samples_of_a_filter_serve_too(rough_maps):
    analysis = lda.assimilate(drifters(8, 4), prior=PRIOR, method="filter")
    x, y = analysis.frame.locate(analysis.observations.probes.position[10])
    count = 400
    metre = lda.CurrentDiagnostics(analysis, samples=count).transport([(x, y), (x, y + 1)])
    expected = analysis.at(x, y, metre.time)
    assert metre.transport.values == pytest.approx(expected.u, abs=1e-4)
    assert metre.transport_std.values == pytest.approx(expected.u_std, rel=4 / np.sqrt(count))


def test_the_twins_truths_match_closed_forms():
    class Known(diagnostic_coverage.Twin):
        def velocity(self, place, hours):
            angle = 2 * np.pi * hours / diagnostic_coverage.TIDAL_HOURS[0]
            return 1e-5 * np.conj(place) + 0.3 * np.cos(angle) - 0.1j * np.sin(angle)

    twin = Known(None)
    hours = np.arange(48.0)
    assert twin.transport(0, 1000j, hours[:1]) == pytest.approx(300)
    assert twin.strain(np.array([500j]), 3.0) == pytest.approx(2e-5)
    assert np.ravel(twin.semi_axes(np.array([0j]), hours)) == pytest.approx([0.3, -0.1])


@pytest.mark.parametrize("cut", [{}, {"time": slice(1, None)}, {"time": 0}, {"x": slice(1, None)}])
def test_a_map_that_was_cut_is_not_taken_for_its_part(whole_map, cut, tmp_path, recwarn):
    currents = whole_map.isel(cut)
    currents.to_netcdf(tmp_path / "cut.nc")
    for source in currents, tmp_path / "cut.nc":
        lda.CurrentDiagnostics(source)
    assert sum("This map was cut" in str(each.message) for each in recwarn) == 2 * bool(cut)


def test_water_without_an_exponent_is_not_counted_as_decided():
    land = xr.DataArray([0, 0, 0, 0, 1], dims="x")
    values = xr.DataArray([[0.9, 0.1, np.nan, np.nan, np.nan]], dims=["time", "x"])
    variables = {"forward": values, "forward_explained": values, "land_binary_mask": land}
    result = xr.Dataset(variables, attrs={"diagnostic": "lyapunov", "hours": 6, "notes": ""})
    decided, blank = describe(result)
    assert "in 25 % of the water" in decided
    assert "has no exponent" in blank


def test_a_line_may_be_longer_than_the_name_of_a_file():
    assert len(values.line(",".join(["-68.123456"] * 100))) == 50
