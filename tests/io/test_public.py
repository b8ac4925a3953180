"""Public track files, against counts made with the csv, netCDF4 and zarr modules alone."""

import pytest

from torchlda.data.tracks import inspect_tracks
from torchlda.io.tracks.hints import Hints

# Rows, drifters, the first time and the highest latitude.
COUNTS = {
    "formats/baltic_raw.csv": (19513, 8, "2023-04-20T10:04:49", 54.9363),
    "formats/pacific_gyre.csv": (7368, 21, "2023-03-07T10:10:14", 48.3607),
    "formats/erddap_argos.csv": (10047, 1, "2022-02-15T13:09:00", 58.218),
    "formats/SPOT-1386_download.csv": (356, 1, "2021-09-15T04:21:25", 82.1231),
    "formats/iabp_300434066157890.csv": (1456, 1, "2024-01-01T00:00:26", 88.2708),
    "formats/iabp_300534062590770.csv": (1085, 1, "2024-07-17T18:00:00", 84.4072),
    "formats/barents.nc": (3314, 2, "2022-10-07T00:00:38", 77.4775),
    "formats/cr-oot-A.nc": (6610, 507, "2019-04-10T13:00:25", 33.3434),
    "formats/data_drift_waves_Greenland_2022_seals_cruise.nc": (
        4895,
        2,
        "2022-03-27T14:30:27",
        70.8766,
    ),
    "formats/openoil.nc": (28623, 999, "2015-11-16T00:00:00", 61.4161),
    "formats/parcels.zarr": (6100, 100, "2022-10-12T18:00:00", 17.7266),
    "formats/xr_spotter_bulk_test_data.nc": (65, 2, "2022-03-14T03:04:25", -12.2688),
    "drifters/egc_drift": (11160, 14, "2019-08-14T09:00:00", 65.6558),
    "floes/floe_tracker_interp_2019.csv": (3269, 1028, "2019-04-01T12:00:00", 83.2041),
    "floes/ift_interp_floe_trajectories_2019.csv": (4342, 1097, "2019-04-01T12:00:00", 83.2063),
}


@pytest.mark.parametrize("name", COUNTS)
def test_every_row_is_read(shared_data, name):
    found = inspect_tracks(shared_data / name, Hints(), "all").summary()
    rows = found["fixes"] + sum(found["dropped"].values())
    assert (rows, found["drifters"], found["start"][:-1]) == COUNTS[name][:3]
    assert found["lat_max"] == pytest.approx(COUNTS[name][3], abs=1e-4)


@pytest.mark.parametrize("name", ["trex2020", "egc_drift", "mosaic_winter", "agulhas_simulated"])
def test_cleaning_leaves_good_tables_alone(shared_data, name):
    tracks = inspect_tracks(shared_data / "drifters" / f"{name}.csv", Hints(), ())
    assert sum(tracks.dropped.values()) <= 2
    assert not tracks.fixes.segment.any()
