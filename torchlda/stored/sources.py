"""The fixes and the readings behind an analysis as NetCDF variables, so that it can be updated.

Each table has a dimension of its own, and a variable for each column. A column of text is stored as
numbers, which count through the texts in its attribute `labels`. Tracks have two tables: their
cleaned fixes, and their raw rows.
"""

import json
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import pandas as pd
import xarray as xr

from torchlda.data.raw import RawRows, fingerprint, raw_rows_of
from torchlda.data.readings import Readings
from torchlda.data.tracks import Tracks
from torchlda.io.tracks.hints import Hints

LAYOUT = "source_tables"  # the attribute that lists the tables
PREFIX = "source"  # of the names of their variables
SECOND = np.timedelta64(1, "s")


def source_contents(sources: Sequence[Tracks | Readings]) -> xr.Dataset:
    """Return the variables from which `stored_sources` makes the same tables again."""
    variables: dict[str, xr.Variable] = {}

    def store(table: pd.DataFrame, prefix: str, about: str) -> list[str]:
        for name in table:
            values, attributes = _encoded(table[name])
            attributes["long_name"] = f"{name} of {about}"
            variables[f"{prefix}_{name}"] = xr.Variable(f"{prefix}_index", values, attributes)
        return list(table)

    layout = []
    entry: dict[str, object]
    for number, source in enumerate(sources):
        prefix = f"{PREFIX}{number}"
        if isinstance(source, Readings):
            columns = store(source.table, prefix, f"each reading of the {source.instrument}")
            entry = {"instrument": source.instrument, "anomalies": bool(source.anomalies)}
        else:
            raw = raw_rows_of(source.fixes, source.raw)
            columns = store(source.fixes, prefix, "each cleaned fix")
            entry = {
                "ice": bool(source.ice),
                "origin": source.origin,
                "raw_columns": store(raw.rows, f"{prefix}_raw", "each fix before cleaning"),
                "rules_off": None if raw.rules_off is None else sorted(raw.rules_off),
                "hints": asdict(raw.hints),
            }
        layout.append(entry | {"columns": columns})
    return xr.Dataset(variables, attrs={LAYOUT: json.dumps(layout, default=str)})


def _encoded(column: pd.Series) -> tuple[np.ndarray, dict[str, str]]:
    """Return a column as numbers that CF allows, with the attributes that explain them."""
    if pd.api.types.is_datetime64_dtype(column):
        dates = column.dt.round("us").to_numpy("datetime64[us]")
        start = np.datetime64(column.median() if column.count() else 0, "s")
        return (dates - start) / SECOND, {"units": "s", "counted_from": str(start)}
    if pd.api.types.is_integer_dtype(column):
        return column.to_numpy(np.int32), {}
    if pd.api.types.infer_dtype(column) == "boolean":
        return column.eq(True).to_numpy(np.int8), {}
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float), {}
    codes, labels = pd.factorize(column)
    return codes.astype(np.int32), {"labels": json.dumps([str(label) for label in labels])}


def stored_sources(dataset: xr.Dataset) -> tuple[Tracks | Readings, ...]:
    """Return the tables that `source_contents` put in a dataset."""

    def table(prefix: str, columns: list[str]) -> pd.DataFrame:
        return pd.DataFrame({name: _decoded(dataset[f"{prefix}_{name}"]) for name in columns})

    sources: list[Tracks | Readings] = []
    for number, entry in enumerate(json.loads(dataset.attrs.get(LAYOUT, "[]"))):
        rows = table(f"{PREFIX}{number}", entry["columns"])
        if "instrument" in entry:
            sources.append(Readings(entry["instrument"], rows, {}, anomalies=entry["anomalies"]))
            continue
        raw_rows = table(f"{PREFIX}{number}_raw", entry["raw_columns"])
        rules_off = None if entry["rules_off"] is None else frozenset(entry["rules_off"])
        raw = RawRows(raw_rows, rules_off, fingerprint(rows), Hints(**entry["hints"]))
        origin = entry["origin"] and tuple(entry["origin"])
        sources.append(Tracks(rows, {}, entry["ice"], origin, raw=raw))
    return tuple(sources)


def _decoded(variable: xr.DataArray) -> np.ndarray | pd.api.extensions.ExtensionArray:
    values = variable.values
    if "counted_from" in variable.attrs:
        # Rounding to microseconds undoes the rounding of the floats.
        elapsed = np.round(1e6 * values).astype("timedelta64[us]")
        return (np.datetime64(variable.attrs["counted_from"]) + elapsed).astype("datetime64[ns]")
    if "labels" in variable.attrs:
        labels = pd.array(json.loads(variable.attrs["labels"]), dtype="string")
        return labels.take(values, allow_fill=True)
    if values.dtype == np.int8:
        return values.astype(bool)
    return values.astype(np.int64) if values.dtype.kind == "i" else values
