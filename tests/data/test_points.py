"""From real tracks to what each kind of filter takes."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose

import torchlda as lda
from tests.problems import seeded
from torchlda.data.padding import columns_of
from torchlda.geo.earth import EARTH

EAST, NORTH = 0.3, -0.4  # m/s


@pytest.fixture
def tracks():
    """Return two drifters in a uniform current. The second starts two hours late."""
    rows = []
    for name, hours, lat in ("a", np.arange(9), 45.0), ("b", np.arange(2, 9), 45.1):
        bearing = np.degrees(np.arctan2(EAST, NORTH))
        metres = np.hypot(EAST, NORTH) * 3600 * hours
        lon, lat, _ = EARTH.fwd(*np.broadcast_arrays(10.0, lat, bearing, metres))
        time = pd.Timestamp("2024-05-01 12:00") + pd.to_timedelta(hours, "h")
        rows.append(pd.DataFrame({"id": name, "time": time, "lon": lon, "lat": lat}))
    return lda.read_tracks(pd.concat(rows))


def uniform_flow(frame):
    flow = lda.LinearFlow.uniform(damping=1e-3, noise=0.2)
    flow.frame = frame
    return flow


@pytest.mark.parametrize(
    "name", ["closed form, tracks", "closed form, velocities", "ETKF, tracks", "ETKF, velocities"]
)
def test_real_tracks_reach_every_kind_of_filter_in_the_models_units(tracks, name):
    frame = lda.Frame.around(10.0, 45.0, "2024-05-01", length_unit=1e3, time_unit=3600)
    points = tracks.to_points(frame)
    flow = uniform_flow(frame)
    if name.endswith("tracks"):
        sensor = lda.Tracers(2, noise=0.05)
        seen = points.to_observations()
    else:
        sensor = lda.Velocities(0.05)
        seen = points.to_measurements()
    if "ETKF" in name:
        method = lda.ETKF(flow, sensor, 50)
        keep = "members"
    else:
        method = lda.ConditionalGaussianFilter(flow, sensor)
        keep = "covariance"
    posterior = lda.run(method, seen, keep=keep, generator=seeded())
    assert posterior.frame == frame
    km_per_hour = 3.6 * np.array([[EAST, NORTH]])
    assert_allclose(posterior.moments([[0.0, 0.0]], 18.5).mean, km_per_hour, atol=0.1)


def test_a_filter_refuses_tracks_in_another_frame(tracks):
    flow = uniform_flow(lda.Frame.around(10.0, 45.0, "2024-05-01", length_unit=1e3))
    with pytest.raises(lda.InputError, match="Convert the tracks with the model's `frame`"):
        lda.run(
            lda.ConditionalGaussianFilter(flow, lda.Velocities(0.05)),
            tracks.to_points().to_measurements(),
        )


def test_a_gridded_current_lines_up_with_tracks(tracks, tmp_path):
    """The current's `u` tells the longitude, and its `v` the latitude and the day."""
    axes = {
        "time": pd.date_range("2024-04-30", periods=4),
        "lat": np.linspace(44, 46, 21),
        "lon": np.linspace(9, 11, 21),
    }
    day, lat, lon = np.meshgrid(np.arange(4), axes["lat"], axes["lon"], indexing="ij")
    fields = {"u": lon - 9.5, "v": lat - 44.5 + day / 10}
    variables = {name: (list(axes), values, {"units": "m/s"}) for name, values in fields.items()}
    xr.Dataset(variables, axes).to_netcdf(tmp_path / "grid.nc")
    flow = lda.read_currents(tmp_path / "grid.nc")
    probes = tracks.to_points(flow.frame).probes[:1]
    found = flow.velocity(probes.time.float(), probes.position.float()) * flow.frame.speed_unit
    first = tracks.fixes[["lon", "lat"]][:2].mean()
    assert_allclose(found[0], [first.lon - 9.5, first.lat - 44.5 + (1 + 12.5 / 24) / 10], atol=1e-3)


def test_a_column_is_handed_on_only_after_a_rest():
    row, platform = torch.tensor([[0, 0, 3, 5, 6, 9, 9], [0, 1, 0, 2, 3, 4, 3]])
    assert columns_of(row, platform, rest=2).tolist() == [0, 1, 0, 1, 0, 1, 0]


def test_values_of_the_wrong_shape_are_refused():
    probes = lda.Probes(torch.zeros(3, 2), torch.zeros(3))
    with pytest.raises(lda.InputError, match=r"values must have the shape \[3, 2\], not \[3\]"):
        lda.PointObservations(
            probes, torch.zeros(3), torch.zeros(3, 2), torch.zeros(3), torch.zeros(3)
        )
