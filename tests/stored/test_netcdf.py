"""Files as each released format version wrote them. They are never made again: a new version adds its own."""

from pathlib import Path

import pytest
import torch
import xarray as xr

import torchlda as lda
from torchlda.geo.earth import EARTH
from torchlda.mapping.drift import destination

HERE = Path(__file__).parent


@pytest.mark.parametrize(("name", "lat", "variables"), [("map-1.nc", 0.5, 33), ("polar-map-1.nc", 85.0, 28)])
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
        assert (paths.featureType, paths.torchlda_format_version, float(paths.hours[-1])) == ("trajectory", 1, 3)
        assert destination(paths)[0] == pytest.approx(0.05058, abs=1e-5)


def test_samples_open_whole():
    samples, values = lda.open_samples(HERE / "samples-1.nc"), torch.arange(24.0).view(2, 6, 2)
    assert samples.values.equal(values)
    assert samples.log_density.equal(-values.sum(-1))
    assert (samples.names, samples.evaluations) == (["u0", "y1"], 99)
    assert (samples.acceptance.tolist(), samples.log_evidence.tolist()) == ([0.25, 0.5], [-1, -2])
