"""The fixes and the readings behind an analysis as NetCDF variables, so that it can be updated.

Each table has a dimension of its own, and a variable for each column. A column of text is stored as
numbers, which count through the texts in its attribute `labels`.
"""

import json
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from torchlda.data.readings import Readings
from torchlda.data.tracks import Tracks

LAYOUT = "source_tables"  # the attribute that lists the tables


def source_contents(sources: Sequence[Tracks | Readings], epoch: pd.Timestamp) -> xr.Dataset:
    """Return the variables from which `stored_sources` makes the same tables again."""
    variables = {}
    layout = []
    for number, source in enumerate(sources):
        if isinstance(source, Tracks):
            table = source.fixes
            entry: dict[str, object] = {"ice": bool(source.ice), "origin": source.origin}
        else:
            table = source.table
            entry = {"instrument": source.instrument, "anomalies": bool(source.anomalies)}
        layout.append(entry | {"columns": list(table.columns)})
        for name, column in table.items():
            values, attributes = _encoded(column, epoch)
            attributes["long_name"] = f"column {name} of table {number} of the inputs"
            variables[f"source{number}_{name}"] = f"source{number}_row", values, attributes
    return xr.Dataset(variables, attrs={LAYOUT: json.dumps(layout)})


def _encoded(column: pd.Series, epoch: pd.Timestamp) -> tuple[np.ndarray, dict[str, str]]:
    """Return a column as numbers that CF allows, with the attributes that explain them."""
    if column.name == "time":
        return ((column - epoch) / pd.Timedelta(seconds=1)).to_numpy(float), {"units": "s"}
    if pd.api.types.is_integer_dtype(column):
        return column.to_numpy(np.int32), {}
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float), {}
    codes, labels = pd.factorize(column)
    return codes.astype(np.int32), {"labels": json.dumps([str(label) for label in labels])}


def stored_sources(dataset: xr.Dataset, epoch: pd.Timestamp) -> tuple[Tracks | Readings, ...]:
    """Return the tables that `source_contents` put in a dataset."""
    sources: list[Tracks | Readings] = []
    for number, entry in enumerate(json.loads(dataset.attrs.get(LAYOUT, "[]"))):
        variables = {name: dataset[f"source{number}_{name}"] for name in entry["columns"]}
        table = pd.DataFrame({name: _decoded(each) for name, each in variables.items()})
        # The seconds are rounded to microseconds, which undoes the rounding of their floats.
        microseconds = (1e6 * table.time).round().astype(np.int64)
        table["time"] = (epoch + pd.to_timedelta(microseconds, "us")).astype("datetime64[ns]")
        if "instrument" in entry:
            sources.append(Readings(entry["instrument"], table, {}, anomalies=entry["anomalies"]))
        else:
            origin = entry["origin"] and tuple(entry["origin"])
            sources.append(Tracks(table, {}, entry["ice"], origin))
    return tuple(sources)


def _decoded(variable: xr.DataArray) -> np.ndarray | pd.api.extensions.ExtensionArray:
    values = variable.values
    if "labels" in variable.attrs:
        labels = pd.array(json.loads(variable.attrs["labels"]), dtype="string")
        return labels.take(values, allow_fill=True)
    return values.astype(np.int64) if values.dtype.kind == "i" else values
