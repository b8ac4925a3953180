import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import torchlda as lda
from torchlda.data.tracks import expand_folders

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
HOURS = np.array([0.0, 1, 2, 0, 1])
UNITS = {"units": "hours since 2020-01-01"}
FLAT = {"time": ("obs", HOURS, UNITS), "lon": ("obs", EXPECTED.lon), "lat": ("obs", EXPECTED.lat)}


def padded(values, fill=np.nan):
    return np.append(values, fill).reshape(2, 3)


FILL = netCDF4.default_fillvals["f8"]
LAYOUTS = {
    "ids on each fix": FLAT | {"drifter": ("obs", [11, 11, 11, 22, 22])},
    "contiguous": FLAT
    | {
        "n": ("a", [3, 2], {"sample_dimension": "obs"}),
        "b": ("a", [11, 22], {"cf_role": "trajectory_id"}),
    },
    "indexed": FLAT
    | {"i": ("obs", [1, 1, 1, 0, 0], {"instance_dimension": "a"}), "id": ("a", [b"22", b"11"])},
    "shared times": {
        "time": ("time", HOURS[:3], UNITS),
        "id": ("a", [11.0, 22.0]),
        "p": (("time", "a"), padded(EXPECTED.lon).T, {"standard_name": "longitude"}),
        "q": (("a", "time"), padded(EXPECTED.lat), {"standard_name": "latitude"}),
    },
    "row sizes by name": FLAT | {"rowsize": ("traj", [3, 0, 2]), "ID": ("traj", [11, 99, 22])},
    "spare room": {name: ("obs", np.append(x[1], FILL), *x[2:]) for name, x in FLAT.items()}
    | {"n": ("a", [3, 2], {"sample_dimension": "obs"}), "id": ("a", [11, 22])},
    "launch beside the fixes": FLAT
    | {
        "id": ("obs", [11, 11, 11, 22, 22]),
        "deploy_lon": ("a", [1.0, 2.0], {"standard_name": "longitude"}),
    },
    "observations first": {
        "id": (("o", "a"), padded([11, 11, 11, 22, 22]).T),
        "when": (("o", "a"), padded(HOURS, -999).T, UNITS),
        "p": (("o", "a"), padded(EXPECTED.lon, -999).T, {"units": "degrees_east"}),
        "q": (("o", "a"), padded(EXPECTED.lat, -999).T, {"units": "degrees_north"}),
    },
    "packed": FLAT
    | {
        "id": ("obs", [11, 11, 11, 22, 22]),
        "lat": ("obs", [0, 1, 2, 100, 101], {"scale_factor": 0.01, "add_offset": 60}),
    },
    "a dimension each": {name.upper(): (name.upper(), *x[1:]) for name, x in FLAT.items()}
    | {"id": ("TIME", [11, 11, 11, 22, 22])},
    "times as text": FLAT
    | {
        "id": ("obs", [11, 11, 11, 22, 22]),
        "time": ("obs", EXPECTED.time.to_numpy("M8[s]").astype("S")),
    },
    "origin in a zone": FLAT
    | {
        "id": ("obs", [11, 11, 11, 22, 22]),
        "time": ("obs", HOURS, {"units": "hours since 2019-12-31 18:00:00 -6:00"}),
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
    attributes = {"obs_buoyid": "C1D20200101H00", "id": "a data set"}
    first = xr.Dataset(FLAT, attrs=attributes).isel(obs=[0, 1])
    later = first.time.copy(data=[5.0, 6.0])
    second = first.assign(time=later).assign_attrs(obs_buoyid="C1D20200101H05")
    assert lda.read_tracks([first, second]).fixes.id.tolist() == ["C1"] * 4


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        (
            {"time": FLAT["time"], "lon": ("lon", [1, 2]), "lat": ("lat", [1, 2])},
            "a grid, not tracks",
        ),
        ({"time": FLAT["time"], "lon": FLAT["lon"]}, "no variable is named lat"),
        (FLAT | {"time": ("obs", HOURS)}, "no known origin"),
        (
            FLAT | {"time": ("obs", HOURS, UNITS | {"units": "hours since 0001-01-01"})},
            "not real dates",
        ),
        (FLAT | {"n": ("a", [3, 3], {"sample_dimension": "obs"})}, "add up to 6"),
    ],
)
def test_other_datasets_are_refused(variables, message):
    with pytest.raises(lda.InputError, match=message):
        lda.read_tracks(xr.Dataset(variables))


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_truncated_file_is_refused(tmp_path, kind):
    path = tmp_path / "tracks.nc"
    xr.Dataset(FLAT).to_netcdf(path, format=kind)
    path.write_bytes(path.read_bytes()[:-12])
    with pytest.raises(lda.InputError, match="cut short"):
        lda.read_tracks(path)


@pytest.mark.parametrize("decode", [False, True], ids=["file", "dataset"])
def test_the_global_drifter_programs_file(tmp_path, decode):
    ids = [300434066157890123, 300434066157890124]
    since = {"units": "seconds since 1970-01-01"}
    seconds = pd.Timestamp("2020-01-01").timestamp() + 3600 * HOURS
    variables = FLAT | {"time": ("obs", seconds, since), "rowsize": ("traj", [3, 2])}
    variables |= {
        "ID": ("traj", ids, {} if decode else {"_FillValue": -1}),
        "err_lat": ("obs", [0.001] * 4 + [-1e34]),
    }
    variables["drogue_lost_date"] = ("traj", [seconds[2], np.nan if decode else -1e34], since)
    path = tmp_path / "gdp.nc"
    xr.Dataset(variables).to_netcdf(path)
    tracks = lda.read_tracks(xr.load_dataset(path) if decode else path)
    assert tracks.fixes.id.tolist() == [str(ids[0])] * 2 + [str(ids[1])] * 2
    assert tracks.dropped == {"drogue lost": 1}
    np.testing.assert_allclose(tracks.fixes.error, [111.2] * 3 + [np.nan])


def test_a_time_without_a_position_is_a_row_but_padding_is_not():
    variables = LAYOUTS["undeclared fill"] | {
        "time": (("trajectory", "obs"), padded(HOURS, 2.0), UNITS)
    }
    assert lda.read_tracks(xr.Dataset(variables)).dropped == {"no position": 1}


def test_parcels_on_a_flat_mesh_in_zarr(tmp_path):
    axes = ("trajectory", "obs")
    metres = padded([0, 400, 800, 100, 500])
    variables = {
        "time": (axes, padded(3600 * HOURS), {"units": "seconds"}),
        "trajectory": ("trajectory", [0, 1]),
        "lon": (axes, metres, {"units": "degrees_east"}),
        "lat": (axes, 2 * metres, {"units": "degrees_north"}),
    }
    dataset = xr.Dataset(variables, attrs={"parcels_mesh": "flat"})
    dataset.to_zarr(tmp_path / "run.zarr", consolidated=False)
    assert (
        expand_folders(tmp_path) == expand_folders(tmp_path / "run.zarr") == [tmp_path / "run.zarr"]
    )
    tracks = lda.read_tracks(tmp_path)
    assert tracks.origin == (400, 800)
    assert len(tracks.fixes) == 5
    assert tracks.fixes.time.max() == pd.Timestamp(1970, 1, 1, 2)


def test_a_grid_mapping_and_a_wind_are_found_by_their_attributes():
    x, y = pyproj.Proj("EPSG:3413")(EXPECTED.lon.values, EXPECTED.lat.values)
    variables = {
        "time": FLAT["time"],
        "id": ("obs", EXPECTED.id.tolist()),
        "crs": ((), 0, pyproj.CRS(3413).to_cf()),
    }
    for name, values, standard, unit in [
        ("a", x / 1e3, "projection_x_coordinate", "km"),
        ("b", y / 1e3, "projection_y_coordinate", "km"),
        ("c", [300.0] * 5, "eastward_wind", "cm s-1"),
        ("d", [400.0] * 5, "northward_wind", "cm s-1"),
    ]:
        variables[name] = ("obs", values, {"standard_name": standard, "units": unit})
    fixes = lda.read_tracks(xr.Dataset(variables)).fixes
    pd.testing.assert_frame_equal(fixes, EXPECTED.assign(u_wind=3.0, v_wind=4.0), atol=1e-9, rtol=0)


def test_a_models_calendar_keeps_the_time_between_fixes():
    time = ("obs", [0.0, 1, 2], {"units": "days since 2020-02-28", "calendar": "noleap"})
    with pytest.warns(lda.InputWarning, match="noleap"):
        fixes = lda.read_tracks(xr.Dataset(FLAT).isel(obs=[0, 1, 2]).assign(time=time)).fixes
    assert fixes.time.diff().dt.days.tolist()[1:] == [1, 1]


def test_flags_on_a_dimension_of_their_own_are_read():
    parts = {"LONGITUDE": 5 + 0.01 * np.arange(4), "LATITUDE": np.full(4, 60.0)}
    dataset = xr.Dataset({"POSITION_QC": ("POSITION", [1, 4, 1, 1])}, parts)
    tracks = lda.read_tracks(dataset.assign_coords(TIME=pd.date_range("2024", periods=4, freq="h")))
    assert tracks.dropped == {"flagged bad": 1}
    assert tracks.fixes.lon.tolist() == pytest.approx([5, 5.02, 5.03])
