"""Stores that earlier releases wrote."""

import shutil
from pathlib import Path

import pytest
import xarray as xr

import torchlda as lda
from torchlda.stored.stores import open_store


def test_a_store_of_format_1_opens(tmp_path):
    """Its two drifters go east along the equator, at 0.31 m/s."""
    path = tmp_path / "map.zarr"
    shutil.unpack_archive(Path(__file__).with_name("store-1.zip"), path)
    with open_store(path) as store:
        xr.testing.assert_equal(store, xr.open_zarr(path))
        assert store.u.sel(lon=15, lat=0)[1] == pytest.approx(0.31, abs=0.01)
    lda.view(path).save(tmp_path / "page.html")
