"""The lines that describe a finished map."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr


def summary_of(currents: "xr.Dataset") -> dict[str, str]:
    """Return each line under its label."""
    summary = {
        "shows": currents.attrs["title"],
        "grid": " × ".join(f"{size} {name}" for name, size in currents.u.sizes.items()),
        "resolution": f"{float(currents.resolution) / 1e3:.3g} km",
    }
    if "forecast" in currents:
        summary["forecast"] = _reach_of_forecast(currents)
    if currents.attrs["drifter_count"]:
        summary["slip"] = f"{float(currents.slip_std):.3g} m/s"
    if "instrument" in currents:
        errors = currents.instrument_error.to_series().items()
        summary["errors"] = "; ".join(f"{name} {error:.2g} m/s" for name, error in errors)
    if "rotation_gain" in currents:
        gain = float(currents.rotation_gain)
        unused = "not used: it does not follow the vorticity"
        summary["rotation"] = f"{gain:.2g} of the vorticity" if gain else unused
    return summary | _of_background(currents) | _of_wind(currents)


def _reach_of_forecast(currents: "xr.Dataset") -> str:
    end = currents.time.to_index()[-1]
    count = int(currents.forecast.sum())
    return f"to {end:%Y-%m-%d %H:%M} UTC, in the last {count} of the map's times"


def _of_background(currents: "xr.Dataset") -> dict[str, str]:
    if "background_gain" not in currents:
        return {}
    error, speed = float(currents.background_error), float(currents.measured_speed)
    gain, std = float(currents.background_gain), float(currents.background_gain_std)
    return {
        "background": f"alone it errs by {error:.3g} m/s, "
        f"where the measured speed is {speed:.3g} m/s; "
        f"its correlation is {float(currents.background_correlation):.2f}",
        "its gain": f"{gain:.2f} ± {std:.2f}" if gain else "0: it does not help, and is not used",
    }


def _of_wind(currents: "xr.Dataset") -> dict[str, str]:
    lines = {}
    if "windage" in currents and currents.attrs["drifter_count"]:
        lines["wind drift"] = _drift(float(currents.windage), float(currents.windage_angle))
    if "wind_driven_share" in currents and currents.wind_driven_share:
        drift = _drift(float(currents.wind_driven_share), float(currents.wind_driven_angle))
        lines["wind-driven"] = f"the water itself moves at {drift}"
    if "drifter_type" in currents:
        percent = 100 * currents[["type_windage", "type_windage_std"]].to_dataframe()
        types = (f"{name} {mean:z.1f} ± {std:.1f} %" for name, mean, std in percent.itertuples())
        lines["windage"] = "; ".join(types)
    return lines


def _drift(share: float, angle: float) -> str:
    side = "right" if angle > 0 else "left"
    return f"{100 * share:.2g} % of the wind, {abs(angle):.0f}° to its {side}"
