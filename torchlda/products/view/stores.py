"""Showing a region of a Zarr store, whose statistics vary from place to place."""

import numpy as np
import xarray as xr

from torchlda.data.selection import Region
from torchlda.products.view.window import cut


def as_map_of(store: xr.Dataset, region: Region | None) -> xr.Dataset:
    """Return a store whose longitudes run on through a `region`, with that region's `prior_std`."""
    lon = store.lon.values
    goes_round = lon[-1] - lon[0] == 360
    if goes_round and region is not None and region[0] % 360 < 180 < region[1] % 360:
        # The last column repeats the first. The others are counted eastward from Greenwich.
        eastward = np.argsort(lon[:-1] % 360)
        store = store.isel(lon=eastward).assign_coords(lon=lon[eastward] % 360)
    window = cut(store, region, None)
    if window is None:
        return store
    return store.assign(prior_std=float(np.sqrt(np.square(window.local_prior_std).mean())))
