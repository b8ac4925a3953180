"""The results of `CurrentDiagnostics` on a page: as layers, eddies, curves or figures."""

import base64
import io
import json
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr

from torchlda.core.errors import InputError, InputWarning
from torchlda.core.files import reading
from torchlda.core.units import DAY
from torchlda.data.selection import Period, Region
from torchlda.io.netcdf import is_netcdf
from torchlda.plots.diagnostics.figure import plot_diagnostic
from torchlda.plots.quantities import short_name
from torchlda.products.diagnostics.text import with_interval
from torchlda.products.view.axes import PageAxes, milliseconds
from torchlda.products.view.layers import PageLayer, units_text
from torchlda.products.view.sheets import Sheet
from torchlda.products.view.window import cut, in_period
from torchlda.stored.diagnostics import DIAGNOSTIC, open_diagnostic
from torchlda.stored.lookup import dimensions

Diagnostic = xr.Dataset | str | PathLike[str]
DOTS_PER_INCH = 200  # A figure is shown at about half this, so it is sharp on a fine screen.
TRANSPORT_SIGN = "It is positive to the right, looking along the section from its label."
NOT_AFLOAT = ", blank where the water strands or leaves the map"
# What a result's attribute adds to its title.
SETTINGS = {"scale_km": "at a scale of {:g} km", "hours": "over {:g} h"}


@dataclass(eq=False)
class ShownDiagnostics:
    """What a page shows of the diagnostics, with `notes` on them for its reader."""

    sheets: list[Sheet] = field(default_factory=list)
    eddies: dict[str, object] | None = None
    curves: list[dict[str, object]] = field(default_factory=list)
    figures: list[dict[str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def shown_diagnostics(
    given: Diagnostic | Sequence[Diagnostic],
    currents: xr.Dataset,
    region: Region | None,
    period: Period | None,
) -> ShownDiagnostics:
    """Return what a page shows of some results, their files, or folders of those."""
    shown = ShownDiagnostics()
    axes = PageAxes(currents)
    for source, result in _results(given):
        with reading(source):
            _require_same_plane(result, currents)
        title = _title(result)
        reason = _add(shown, result, title, axes, region, period)
        if reason:
            warnings.warn(f"The page leaves out {source}: {reason}.", InputWarning, stacklevel=4)
        elif result.attrs.get("notes"):
            words = " ".join(result.attrs["notes"].replace("`", "").splitlines())
            shown.notes.append(f"{title}: {words}")
    return shown


def _add(
    shown: ShownDiagnostics,
    result: xr.Dataset,
    title: str,
    axes: PageAxes,
    region: Region | None,
    period: Period | None,
) -> str | None:
    """Add one result to those that are `shown`, or else return the reason why not."""
    kind = result.attrs["diagnostic"]
    is_gridded = set(dimensions(result)[1:]) <= set(result.dims)
    if not is_gridded and kind not in ("eddies", "transport"):
        shown.figures.append({"title": title, "picture": _picture(result)})
        return None
    if "time" in result.dims:
        result = result.isel(time=in_period(result.time.values, period)).sortby("time")
        if not result.sizes["time"]:
            return "it has no time in that `period`"
    if is_gridded:
        gridded = cut(result, region, None)
        if gridded is None:
            return "it lies outside that `region`"
        shown.sheets.append(_sheet(gridded, title))
    elif kind == "eddies":
        if shown.eddies is not None:
            return "it shows only one set of eddies"
        shown.eddies = _eddies(result, axes)
    else:
        shown.curves.append(_transport(result, axes, len(shown.curves) + 1))
    return None


def _results(given: object) -> Iterator[tuple[Path | str, xr.Dataset]]:
    """Yield each result that is `given`, after the name that a message has for it."""
    opened = set()  # A file may be named both by itself and by its folder.
    for each in given if isinstance(given, list | tuple) else [given]:
        if isinstance(each, xr.Dataset):
            with reading("one of the `diagnostics`"):
                DIAGNOSTIC.check(each.attrs, fits="diagnostic" in each.attrs)
            yield f"the {each.attrs['diagnostic']}", each
        elif isinstance(each, str | PathLike):
            for path in diagnostic_files(Path(each)):
                if path.resolve() not in opened:
                    opened.add(path.resolve())
                    yield path, open_diagnostic(path)
        else:
            raise InputError(
                "`diagnostics` takes results of CurrentDiagnostics, their files or their folder, "
                f"not {type(each).__name__}."
            )


def diagnostic_files(path: Path) -> list[Path]:
    """Return a file, or the diagnostics in a folder. That may also hold a map or a drift."""
    if not path.is_dir():
        return [path]
    found = [each for each in sorted(path.glob("[!.]*.nc")) if _may_be_diagnostic(each)]
    if not found:
        raise InputError(f"The folder {path} has no diagnostics. torchlda diagnose writes them.")
    return found


def _may_be_diagnostic(path: Path) -> bool:
    with reading(path):
        if not is_netcdf(path):
            return True  # It is damaged, which opening it will say.
        with xr.open_dataset(path, engine="netcdf4", decode_cf=False) as dataset:
            return DIAGNOSTIC.key in dataset.attrs


def _require_same_plane(result: xr.Dataset, currents: xr.Dataset) -> None:
    """Refuse a result of another map. Each map has its own centre, and so its own plane."""
    frames = [json.loads(x.attrs.get("survey", "{}")).get("frame", {}) for x in (result, currents)]
    own, of_map = ([frame.get("projection"), frame.get("centre")] for frame in frames)
    if own != of_map:
        raise InputError("it was computed from another map. Compute it again from this one.")


def _title(result: xr.Dataset) -> str:
    """Return a result's name, with the settings that its reader must know."""
    words = [result.attrs["diagnostic"].replace("_", " ").capitalize()]
    words += [text.format(result.attrs[x]) for x, text in SETTINGS.items() if x in result.attrs]
    if "time" not in result.dims and "time_coverage_start" in result.attrs:
        first, last = (result.attrs[f"time_coverage_{end}"] for end in ("start", "end"))
        words += [f"from {first[:16]} to {last[:16]}".replace("T", " ")]
    return " ".join(words)


def _sheet(result: xr.Dataset, title: str) -> Sheet:
    """Return a layer for each quantity on the grid that has errors."""
    axes = tuple(axis for axis in dimensions(result) if axis in result.dims)
    if result.attrs["diagnostic"] == "lyapunov":
        result = _per_day(result)
    layers = []
    for name, values in result.data_vars.items():
        if values.dims == axes and f"{name}_explained" in result:
            words = values.attrs.get("long_name", str(name))
            label = words[0].upper() + words[1:]
            quantities = {str(name): short_name(str(name))}
            about = f"{title}: {words}" + NOT_AFLOAT * (f"{name}_afloat" in result)
            layers.append(PageLayer(label, about, quantities, f"{name}_explained"))
    if not layers:
        raise InputError(f"{title} has no quantity with errors on ({', '.join(axes)}).")
    return Sheet(title, result, layers)


def _per_day(result: xr.Dataset) -> xr.Dataset:
    """Return a result with its rates per day, which is how its figure gives them."""
    rates = {name: x for name, x in result.data_vars.items() if x.attrs.get("units") == "s-1"}
    return result.assign(
        {name: (DAY * x).assign_attrs(x.attrs, units="day-1") for name, x in rates.items()}
    )


def _picture(result: xr.Dataset) -> str:
    """Return the usual figure of a result, as an address that holds the whole PNG."""
    picture = io.BytesIO()
    plot_diagnostic(result).savefig(picture, format="png", dpi=DOTS_PER_INCH)
    return f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"


def _eddies(result: xr.Dataset, axes: PageAxes) -> dict[str, object]:
    """Return the eddies that were found at each time."""
    centres = axes.places(*(result[name].values for name in axes.names))
    radii = result.radius.values
    found: list[list[dict[str, object]]] = [[] for _ in result.time]
    for track, time in np.argwhere(np.isfinite(radii)).tolist():
        x, y = axes.listed(centres[track, time])
        eddy = {"x": x, "y": y, "track": track, "radius": round(float(radii[track, time]), 1)}
        eddy["isClockwise"] = bool(result.sense.values[track] < 0)
        eddy["chance"] = round(float(result.probability.values[track, time]), 2)
        found[time].append(dict(eddy))
    return {"times": milliseconds(result.time.values).tolist(), "found": found}


def _transport(result: xr.Dataset, axes: PageAxes, number: int) -> dict[str, object]:
    """Return the curve of a transport, and the line of its section."""
    units = units_text(result.transport.attrs["units"])
    ends = {"mean": "", "low": "_low", "high": "_high"}
    curve = {key: result[f"transport{end}"].values.tolist() for key, end in ends.items()}
    mean = with_interval(result, "mean_transport", units)
    return {
        "label": f"section {number}",
        "about": f"Transport across section {number}",
        "caption": f"{TRANSPORT_SIGN} Its mean is {mean}.",
        "units": units,
        "times": milliseconds(result.time.values).tolist(),
        "curve": curve,
        "section": axes.listed(axes.places(*(result[name].values for name in axes.names))),
    }
