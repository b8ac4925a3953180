"""Tracks in a dataset: one track, a (trajectory, time) array, or a contiguous or indexed ragged array."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from torchlda.core.errors import InputError
from torchlda.io import netcdf
from torchlda.io.parsing import names, units
from torchlda.io.tracks.columns import Column, NotTracks, Table, assign, require
from torchlda.io.tracks.hints import Hints

# Drift-evaluation files name each segment after its drifter and its start, as in C001D20200911H12.
SEGMENT_SUFFIX = r"(?<=.)D\d{8}H\d\d$"
_ICE_TITLE = r"(?i)sea.ice (drift|motion)\b|\bice.(buoy|floe)"
_GRID = "it holds a grid, not tracks: its positions and times do not share dimensions."


@dataclass(frozen=True)
class Layout:
    """Where each row is along each dimension, and the dimension that counts drifters, if there is one."""

    index: dict[Hashable, np.ndarray]
    drifters: Hashable | None

    def covers(self, variable: xr.Variable) -> bool:
        """Whether `variable` has one value for each row."""
        return set(variable.squeeze().dims) <= set(self.index)

    def spread(self, variable: xr.Variable) -> np.ndarray:
        """`variable`'s value for each row."""
        variable = variable.squeeze()
        values = np.asarray(variable.values)[tuple(self.index[dimension] for dimension in variable.dims)]
        return np.broadcast_to(values, next(iter(self.index.values())).shape)


def from_dataset(dataset: xr.Dataset, label: str, hints: Hints) -> Table:
    """One row for each place in the arrays that is not padding."""
    dataset = dataset.rename_vars({name: str(name) for name in dataset.variables if not isinstance(name, str)})
    listed = [str(name) for name in dataset.variables]
    roles = _roles(dataset, listed, hints)
    pair = ("lon", "lat") if "lon" in roles and "lat" in roles else ("x", "y")
    variables = {role: _joined(dataset.variables[name], role) for role, name in roles.items()}
    layout = _layout(dataset, variables[pair[0]], variables[pair[1]], variables.get("time"))
    # OceanSITES gives the flags a dimension of their own.
    if (flags := variables.get("quality")) is not None and flags.ndim == 1 and flags.shape == variables[pair[0]].shape:
        variables["quality"] = xr.Variable(variables[pair[0]].dims, flags.values, flags.attrs)

    def pick(role: str) -> Column:
        variable, values = variables[role], layout.spread(variables[role])
        if role == "id":
            series = pd.Series(values, dtype="Int64" if values.dtype.kind == "i" else object)
            return Column(roles[role], series.mask(netcdf.filled(variable, values)))
        unit = hints.unit(role) or units.attribute(variable.attrs) or names.unit(roles[role])
        if role in pair and str(dataset.attrs.get("parcels_mesh")) == "flat":  # Parcels calls its metres degrees
            unit = hints.unit("x") or "m"
        calendar, description = (str(variable.attrs.get(key, "")) for key in ("calendar", "long_name"))
        values = netcdf.unpacked(variable, values)
        series = pd.Series(values, dtype=object if values.dtype.kind in "OSUTV" else None)
        return Column(roles[role], series, unit, calendar or "standard", description)

    columns = {role: pick(role) for role, variable in variables.items() if layout.covers(variable)}
    if absent := [roles[role] for role in hints.columns if role not in columns]:
        raise InputError(f"its variable {absent[0]} does not have one value for each fix or drifter.")
    require(columns, listed, hints, "variable")
    if layout.drifters is not None and not _tells_apart(variables.get("id"), layout):
        numbers = pd.Categorical(layout.index[layout.drifters]).rename_categories(lambda i: f"{label}:{i}")
        columns["id"] = Column(str(layout.drifters), pd.Series(numbers))
    ids = [columns["id"]] if "id" in columns else []
    ice = any(map(names.is_floe, listed)) or bool(re.search(_ICE_TITLE, str(dataset.attrs.get("title"))))
    crs = _crs(dataset, variables[pair[0]]) if pair[0] == "x" and not hints.crs else None
    return Table(columns, ids, _label(dataset, label), listed, crs, ice)


def _roles(dataset: xr.Dataset, listed: list[str], hints: Hints) -> dict[str, str]:
    roles = assign(listed, hints)
    planar = "x" in hints.columns or "y" in hints.columns
    for role in netcdf.STANDARD_NAMES.keys() - hints.columns.keys() - ({"lon", "lat"} if planar else set()):
        if name := netcdf.name_of(dataset, role):
            roles[role] = name
    require(roles, listed, hints, "variable")
    return roles


def _joined(variable: xr.Variable, role: str) -> xr.Variable:
    """With an array of characters as one of words."""
    if variable.dtype != "S1" or role not in ("id", "time") or not variable.ndim or not variable.size:
        return variable
    words = np.ascontiguousarray(variable.values).view(f"S{variable.shape[-1]}")[..., 0]
    return xr.Variable(variable.dims[:-1], words) if variable.ndim > 1 else variable


def _tells_apart(ids: xr.Variable | None, layout: Layout) -> bool:
    """Whether `ids` vary with the drifter, rather than name the whole set."""
    if ids is None or not layout.covers(ids):
        return False
    return ids.size > 1 or not layout.index[layout.drifters].any()


def _layout(dataset: xr.Dataset, east: xr.Variable, north: xr.Variable, time: xr.Variable | None) -> Layout:
    time = east if time is None else time
    if east.ndim == north.ndim == time.ndim == 1 and east.size == north.size == time.size:
        # OceanSITES gives each of the three a dimension of its own.
        axes = {*east.dims, *north.dims, *time.dims}
        if east.dims != north.dims and any(
            {*east.dims, *north.dims} <= set(x.dims) for x in dataset.variables.values()
        ):
            raise NotTracks(_GRID)
        rows = np.flatnonzero(~_padding(east, *(xr.Variable(east.dims, x.values, x.attrs) for x in (north, time))))
        return _ragged(dataset, Layout(dict.fromkeys(axes, rows), None), east)
    east, north, time = east.squeeze(), north.squeeze(), time.squeeze()
    if not east.ndim and time.ndim:
        raise NotTracks("it holds a series at one place, not tracks.")
    if set(east.dims) != set(north.dims) or not set(time.dims) <= set(east.dims) or east.ndim > 2:
        raise NotTracks(_GRID)
    if not east.ndim:
        return Layout({None: np.zeros(1, int)}, None)
    index = dict(zip(east.dims, np.nonzero(~_padding(east, north, time)), strict=True))
    if east.ndim == 1:
        return Layout(index, None if time.ndim else east.dims[0])
    if not time.ndim:
        raise NotTracks(_GRID)
    return Layout(index, _across(dataset, east, time))


def _across(dataset: xr.Dataset, east: xr.Variable, time: xr.Variable) -> Hashable:
    """Which of two dimensions counts drifters: the one without times, with ids, or along which time advances less."""
    ids = netcdf.find(dataset, "id")
    if time.ndim == 1:
        return next(dimension for dimension in east.dims if dimension not in time.dims)
    if ids is not None and len(shared := set(ids.dims) & set(east.dims)) == 1:
        return shared.pop()
    if time.dtype.kind not in "iufmM":
        return east.dims[0]
    values = netcdf.unpacked(time, time.values)
    rising = [(lines[1:] > lines[:-1]).sum() / max((lines[1:] == lines[1:]).sum(), 1) for lines in (values, values.T)]
    return time.dims[int(rising[0] > rising[1] + 0.1)]


def _padding(east: xr.Variable, north: xr.Variable, time: xr.Variable) -> np.ndarray:
    """The places with no position, unless they have a time of their own."""

    def blank(variable: xr.Variable) -> np.ndarray:
        values = variable.set_dims(east.sizes).values
        undeclared = np.isin(values, [-999, -9999, -99999]) if values.dtype.kind in "if" else False
        return netcdf.filled(variable, values) | undeclared

    return blank(east) & blank(north) & (blank(time) if time.ndim == east.ndim else True)


def _ragged(dataset: xr.Dataset, layout: Layout, east: xr.Variable) -> Layout:
    """`layout` with the dimension of drifters, if a variable of indices or of row sizes leads to one."""
    rows = layout.index[east.dims[0]]
    lists = {str(name): x for name, x in dataset.variables.items() if x.ndim == 1 and x.dtype.kind in "iuf"}

    def owned(dimension: Hashable, owners: np.ndarray) -> Layout:
        if not ((owners >= 0) & (owners < dataset.sizes.get(dimension, np.inf))).all():
            raise InputError(f"some of its fixes belong to no {dimension}.")
        return replace(layout, index=layout.index | {dimension: owners.astype(int)}, drifters=dimension)

    for x in lists.values():
        if "instance_dimension" in x.attrs and x.dims == east.dims:
            return owned(str(x.attrs["instance_dimension"]), netcdf.unpacked(x, x.values[rows]))
    counts = [
        (x.dims[0], np.nan_to_num(netcdf.unpacked(x, x.values)).clip(0))
        for name, x in sorted(
            lists.items(), key=lambda item: str(item[1].attrs.get("sample_dimension")) != east.dims[0]
        )
        if x.dims != east.dims
        and ("sample_dimension" in x.attrs or re.fullmatch(r"(?i)row_?sizes?|n_?obs|count", name))
    ]
    for dimension, sizes in counts:
        if rows.max(initial=-1) < sizes.sum() <= east.size:
            return owned(dimension, np.searchsorted(sizes.cumsum(), rows, "right"))
    if counts:
        raise InputError(f"its row sizes add up to {counts[0][1].sum():.0f}, not its {east.size} fixes.")
    return layout


def _label(dataset: xr.Dataset, default: str) -> str:
    # A global "id" or "name" names the data set, which may be the same for every drifter.
    attributes = [name for name in dataset.attrs if str(name).lower() not in ("id", "name", "platform")]
    found = names.find("id", attributes)
    return (re.sub(SEGMENT_SUFFIX, "", str(dataset.attrs[found]).strip()) if found else "") or default


def _crs(dataset: xr.Dataset, x: xr.Variable) -> pyproj.CRS | None:
    """From the grid mapping that `x` names, or else the only one."""
    keys = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
    mappings = {name: variable.attrs for name, variable in dataset.variables.items() if keys & set(variable.attrs)}
    name = str(x.attrs.get("grid_mapping", x.encoding.get("grid_mapping")))
    if not mappings or (name not in mappings and len(mappings) > 1):
        return None
    try:
        return pyproj.CRS.from_cf(mappings.get(name) or next(iter(mappings.values())))
    except (pyproj.exceptions.CRSError, KeyError, ValueError, TypeError):
        raise InputError("its grid mapping is not complete. Give the projection with `crs`.") from None
