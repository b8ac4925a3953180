"""The main findings of a diagnostic, in a few lines of text."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from torchlda.core.units import METRES_PER_KM
from torchlda.plots.canvas import WELL_KNOWN
from torchlda.stored.conventions import LAND_MASK

ROUNDING = 1e-9  # A part is empty if its speed is under this share of the fastest part's.
MOST_LINES = 6  # about eddies or sites


def describe(result: xr.Dataset) -> list[str]:
    """Return the findings, and then the notes. A range in brackets is a 90 % interval."""
    findings = FINDINGS[result.attrs["diagnostic"]](result)
    return [*findings, *result.attrs["notes"].splitlines()]


def with_interval(result: xr.Dataset, name: str, units: str, unit: float = 1.0) -> str:
    """Return a single value and its interval, rounded as their error deserves."""
    values = [float(result[name + suffix]) / unit for suffix in ("", "_low", "_high")]
    size = (values[2] - values[1]) / 2 or abs(values[0]) or 1.0
    if not math.isfinite(size):
        return "unknown"
    decimals = 1 - math.floor(math.log10(size))  # The interval's half-width gets two digits.
    mean, low, high = (f"{round(value, decimals):z.{max(decimals, 0)}f}" for value in values)
    return f"{mean} ({low} to {high}) {units}".rstrip()


def _explained(result: xr.Dataset, name: str) -> str:
    percent = 100 * float(result[f"{name}_explained"])
    return "over 99 % explained" if percent > 99 else f"{percent:.0f} % explained"


def _decided_share(result: xr.Dataset, name: str, about: str) -> str:
    explained = result[f"{name}_explained"]
    # Water that has no value is not decided either.
    is_water = (result[LAND_MASK] == 0).broadcast_like(explained)
    share = float((explained >= WELL_KNOWN).sum() / is_water.sum().clip(min=1))
    return f"The data decide {about} in {100 * share:.0f} % of the water."


def _place(result: xr.Dataset) -> str:
    x, y = (result.lon, result.lat) if "lon" in result.variables else (result.x, result.y)
    return f"{float(x):.6g}, {float(y):.6g}"


def _kinematics(result: xr.Dataset) -> Iterator[str]:
    yield _decided_share(result, "vorticity", f"the vorticity at {result.scale_km:g} km")


def _eddies(result: xr.Dataset) -> Iterator[str]:
    yield f"Eddies found at {result.scale_km:g} km: {result.sizes['eddy']}."
    for number in np.argsort(-result.probability.sum("time").values)[:MOST_LINES]:
        track = result.isel(eddy=number)
        eddy = track.isel(track.probability.argmax(["time"]))
        sense = "anticlockwise" if eddy.sense > 0 else "clockwise"
        date = np.datetime_as_string(eddy.time.values, "m")
        radius = with_interval(eddy, "radius", "km", METRES_PER_KM)
        chance = f"{100 * float(eddy.probability):.0f} % of the samples"
        yield f"eddy {number}: {sense} at {_place(eddy)} on {date}, radius {radius}, in {chance}"


def _transport(result: xr.Dataset) -> Iterator[str]:
    value = with_interval(result, "mean_transport", "m2/s")
    yield f"mean transport {value}, {_explained(result, 'mean_transport')}"


def _energy(result: xr.Dataset) -> Iterator[str]:
    for kind in "mean", "eddy":
        name = f"area_{kind}_kinetic_energy"
        value = with_interval(result, name, "m2/s2")
        yield f"{kind} kinetic energy of the area {value}, {_explained(result, name)}"


def _components(result: xr.Dataset) -> Iterator[str]:
    site = result.isel(site=0)
    yield f"Root-mean-square speeds at {_place(site)}:"
    for name in site.part.values:
        part = site.sel(part=name)
        if part.speed_high <= ROUNDING * site.speed.max():
            yield f"{name} cannot be told from the other parts"
            continue
        yield f"{name} {with_interval(part, 'speed', 'm/s')}, {_explained(part, 'speed')}"


def _tidal_ellipses(result: xr.Dataset) -> Iterator[str]:
    site = result.isel(site=0)
    yield f"Semi-axes at {_place(site)}:"
    for name in site.constituent.values:
        tide = site.sel(constituent=name)
        major, minor = (with_interval(tide, axis, "m/s") for axis in ("semi_major", "semi_minor"))
        yield f"{name} {major} and {minor}, {_explained(tide, 'semi_major')}"


def _lyapunov(result: xr.Dataset) -> Iterator[str]:
    yield _decided_share(result, "forward", f"the forward exponent over {result.hours:.3g} hours")
    if (result.forward.isnull() & (result[LAND_MASK] == 0)).any():
        yield "Water that strands or leaves the map in most samples has no exponent."


def _connectivity(result: xr.Dataset) -> Iterator[str]:
    at_end = result.isel(time=0, lag=-1)
    yield f"Chances of arriving within {float(at_end.lag):.3g} hours:"
    for source in at_end.source.values:
        for target in at_end.target.values:
            pair = at_end.sel(source=source, target=target)
            # Water has reached its own region from the start, so what matters is whether it stays.
            name = "occupancy" if target == source else "probability"
            journey = "stays in" if target == source else f"{source} to"
            chance = with_interval(pair, name, "%", 0.01)
            yield f"{journey} {target} {chance}, {_explained(pair, name)}"


def _track_statistics(result: xr.Dataset) -> Iterator[str]:
    known = result.sel(axis="mean").dropna("lag", subset=["diffusivity"])
    if known.sizes["lag"]:
        last = known.isel(lag=-1)
        value = with_interval(last, "diffusivity", "m2/s")
        yield f"diffusivity at a lag of {float(last.lag):.3g} hours {value}"


FINDINGS = {
    "kinematics": _kinematics,
    "eddies": _eddies,
    "transport": _transport,
    "energy": _energy,
    "components": _components,
    "tidal_ellipses": _tidal_ellipses,
    "lyapunov": _lyapunov,
    "connectivity": _connectivity,
    "track_statistics": _track_statistics,
}
