"""Files of each released format. They are never made again: a new version adds its own."""

from pathlib import Path

import pytest
import torch
import xarray as xr

import torchlda as lda
from torchlda.geo.earth import EARTH
from torchlda.products.drift.paths import destination
from torchlda.stored.diagnostics import open_diagnostic
from torchlda.stored.priors import prior_as_text
from torchlda.stored.trajectories import land_of, with_flags

HERE = Path(__file__).parent


@pytest.mark.parametrize(
    ("name", "lat", "variables"), [("map-1.nc", 0.5, 33), ("polar-map-1.nc", 85.0, 28)]
)
def test_a_map_opens_whole_and_can_be_drifted_through(name, lat, variables, tmp_path):
    """Both are of one drifter that goes east at 0.31 m/s, from longitude 0."""
    currents = lda.open_map(HERE / name)
    assert (len(currents.data_vars), currents.u.shape) == (variables, (5, 3, 5))
    assert float(currents.u.mean()) == pytest.approx(0.303, abs=1e-3)
    paths = lda.drift(currents, 0.0, lat, "2024-05-01 02:00", 3, members=20)
    assert EARTH.inv(0, lat, *destination(paths)[:2])[::2] == pytest.approx((90, 3340), rel=0.1)
    lda.save_map(currents, tmp_path / name)
    xr.testing.assert_equal(lda.open_map(tmp_path / name), currents)


def test_paths_open():
    with xr.open_dataset(HERE / "paths-1.nc", decode_timedelta=False) as paths:
        assert (paths.featureType, paths.torchlda_format_version, float(paths.hours[-1])) == (
            "trajectory",
            1,
            3,
        )
        assert destination(paths)[0] == pytest.approx(0.05058, abs=1e-5)


def test_paths_of_both_formats_have_flags_and_land():
    """Of the two paths in format 2, one strands on a wall, and the other starts 12 hours late."""
    first, second = (xr.load_dataset(HERE / f"paths-{version}.nc") for version in (1, 2))
    assert not with_flags(first).stranded.any()
    assert land_of(first).is_empty
    assert (int(second.stranded[:, -1].sum()), int(second.x.isnull().sum())) == (1, 24)
    assert land_of(second).bounds[0] == 505e3


def test_samples_open_whole():
    samples, values = lda.open_samples(HERE / "samples-1.nc"), torch.arange(24.0).view(2, 6, 2)
    assert samples.values.equal(values)
    assert samples.log_density.equal(-values.sum(-1))
    assert (samples.names, samples.evaluations) == (["u0", "y1"], 99)
    assert (samples.acceptance.tolist(), samples.log_evidence.tolist()) == ([0.25, 0.5], [-1, -2])


def test_a_map_of_format_2_has_every_variable_of_format_1_and_can_be_drifted_through():
    first, second = (lda.open_map(HERE / name) for name in ("map-1.nc", "map-2.nc"))
    wind = {
        "windage",
        "windage_angle",
        "wind_drift_std",
        "wind_drift_scatter",
        "x_wind_drift",
        "y_wind_drift",
    }
    assert first.variables.keys() - second.variables.keys() <= wind  # only the first had a wind
    assert first.attrs.keys() <= second.attrs.keys()
    paths = lda.drift(second, 0.0, 0.5, "2024-05-01 02:00", 3, members=20)
    assert EARTH.inv(0, 0.5, *destination(paths)[:2])[::2] == pytest.approx((90, 3340), rel=0.1)


@pytest.mark.parametrize("name", ["analysis-1.nc", "map-2.nc"])
def test_an_analysis_opens_whole(name):
    """It is of the same drifter, and its prior is also kept as a file of its own."""
    analysis = lda.load_analysis(HERE / name)
    assert (len(analysis.observations), analysis.settings.method) == (11, "kriging")
    assert prior_as_text(analysis.prior) == prior_as_text(lda.load_prior(HERE / "prior-1.yaml"))
    found = analysis.at(0.06, [0.5, 0.6], "2024-05-01 06:00")
    assert found.u.values == pytest.approx([0.3076, 0.2919], rel=0.01)
    assert found.u_std.values == pytest.approx([0.0243, 0.09214], rel=0.01)


def test_a_diagnostic_opens_whole_and_can_be_drawn():
    """It is the transport of that analysis across 221 m of a meridian, at about 0.31 m/s."""
    result = open_diagnostic(HERE / "diagnostic-1.nc")
    assert (result.diagnostic, len(result.data_vars), result.transport.size) == ("transport", 16, 3)
    assert float(result.mean_transport) == pytest.approx(0.31 * 221, rel=0.02)
    _, series, _ = lda.plot_diagnostic(result).axes
    assert series.lines[0].get_ydata().tolist() == result.transport.values.tolist()
