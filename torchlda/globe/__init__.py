"""Maps of any area and period, up to the whole ocean, made in pieces and written as Zarr."""
