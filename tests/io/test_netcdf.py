import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torchlda as lda

EXPECTED = (
    pd.DataFrame(
        {
            "id": pd.array(["11", "11", "11", "22", "22"], "string"),
            "time": pd.Timestamp("2020-01-01") + pd.to_timedelta([0, 1, 2, 0, 1], "h"),
            "lon": [5.0, 5.01, 5.02, 6.0, 6.01],
            "lat": [60.0, 60.01, 60.02, 61.0, 61.01],
        }
    )
    .astype({"time": "datetime64[ns]"})
    .assign(segment=0)
)
HOURS, UNITS = np.array([0.0, 1, 2, 0, 1]), {"units": "hours since 2020-01-01"}
FLAT = {"time": ("obs", HOURS, UNITS), "lon": ("obs", EXPECTED.lon), "lat": ("obs", EXPECTED.lat)}


def padded(values, fill=np.nan):
    return np.append(values, fill).reshape(2, 3)


FILL = netCDF4.default_fillvals["f8"]
LAYOUTS = {
    "ids on each fix": FLAT | {"drifter": ("obs", [11, 11, 11, 22, 22])},
    "contiguous": FLAT
    | {"n": ("a", [3, 2], {"sample_dimension": "obs"}), "b": ("a", [11, 22], {"cf_role": "trajectory_id"})},
    "indexed": FLAT | {"i": ("obs", [1, 1, 1, 0, 0], {"instance_dimension": "a"}), "id": ("a", [b"22", b"11"])},
    "shared times": {
        "time": ("time", HOURS[:3], UNITS),
        "id": ("a", [11.0, 22.0]),
        "p": (("time", "a"), padded(EXPECTED.lon).T, {"standard_name": "longitude"}),
        "q": (("a", "time"), padded(EXPECTED.lat), {"standard_name": "latitude"}),
    },
    "undeclared fill": {
        "trajectory": ("trajectory", ["11", "22"]),
        "time": (("trajectory", "obs"), padded(HOURS, FILL), UNITS),
        "longitude": (("trajectory", "obs"), padded(EXPECTED.lon, FILL)),
        "latitude": (("trajectory", "obs"), padded(EXPECTED.lat, FILL)),
    },
}


@pytest.mark.parametrize("variables", LAYOUTS.values(), ids=LAYOUTS)
def test_layouts(tmp_path, variables):
    xr.Dataset(variables).to_netcdf(tmp_path / "tracks.nc")
    tracks = lda.read_tracks(tmp_path / "tracks.nc")
    pd.testing.assert_frame_equal(tracks.fixes, EXPECTED)
    assert tracks.dropped == {}


def test_segments_of_one_drifter_are_joined():
    first = xr.Dataset(FLAT, attrs={"obs_buoyid": "C1D20200101H00", "id": "a data set"}).isel(obs=[0, 1])
    second = first.assign(time=first.time.copy(data=[5.0, 6.0])).assign_attrs(obs_buoyid="C1D20200101H05")
    assert lda.read_tracks([first, second]).fixes.id.tolist() == ["C1"] * 4


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"time": FLAT["time"], "lon": ("lon", [1, 2]), "lat": ("lat", [1, 2])}, "a grid, not tracks"),
        ({"time": FLAT["time"], "lon": FLAT["lon"]}, "no variable is named lat"),
        (FLAT | {"time": ("obs", HOURS)}, "no known origin"),
        (FLAT | {"time": ("obs", HOURS, UNITS | {"units": "hours since 0001-01-01"})}, "not real dates"),
        (FLAT | {"n": ("a", [3, 3], {"sample_dimension": "obs"})}, "add up to 6"),
    ],
)
def test_other_datasets_are_refused(variables, message):
    with pytest.raises(lda.InputError, match=message):
        lda.read_tracks(xr.Dataset(variables))


def test_a_truncated_file_is_refused(tmp_path):
    xr.Dataset(FLAT).to_netcdf(path := tmp_path / "tracks.nc")
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(lda.InputError, match="cut short"):
        lda.read_tracks(path)


@pytest.mark.parametrize("name", ["trex2020", "mosaic_winter"])
def test_public_folders_match_their_tables(shared_data, name):
    fixes, table = (
        lda.read_tracks(shared_data / "drifters" / name).fixes,
        pd.read_csv(shared_data / f"drifters/{name}.csv"),
    )
    assert (len(fixes), fixes.id.nunique()) == (len(table), table.id.nunique())
    assert fixes.lat.mean() == pytest.approx(table.lat.mean(), abs=1e-6)
