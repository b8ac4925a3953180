"""Compare `drift` with OpenDrift's Leeway model, in the same mapped current and the same wind.

    python scripts/compare_opendrift.py MAP.nc PYTHON FOLDER

MAP.nc is the map of the St Lawrence drifters (TReX 2020), made with the wind in their files. PYTHON
is that of another environment, in which `pip install opendrift` has been run. This file is run
again with it, for OpenDrift's part. FOLDER gets OpenDrift's files, and a picture.

OpenDrift takes the map's mean current as exact. So `drift` is given the map without its errors and
without the drifters' slip, and then once more as it is. The wind is the mean of the drifters' own.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

LON, LAT = -68.5, 48.7
START = pd.Timestamp("2020-09-12 06:00")
HOURS = 24
MEMBERS = 1000
MEMBERS_WITH_ERRORS = 200
AREA = {"lon": slice(-69.2, -67.0), "lat": slice(48.3, 49.4)}
STEP = 120  # seconds. OpenDrift's Leeway takes Euler steps, which must be short.
# OpenDrift's number for each class. Both are the same on the two sides of the wind, since OpenDrift
# 1.14 applies its table's right side on the left.
CLASSES = {"person": 1, "skiff": 44}
OPENDRIFT_PART = "--opendrift-part"
METRES_PER_KM = 1e3
PLANE = pyproj.Proj(proj="aeqd", lon_0=LON, lat_0=LAT, ellps="WGS84")


def run_opendrift(folder: Path) -> None:
    """Write OpenDrift's paths for each class: two with no errors, and then an ensemble."""
    from opendrift.models.leeway import Leeway
    from opendrift.readers.reader_netCDF_CF_generic import Reader

    np.random.seed(0)  # noqa: NPY002  (OpenDrift uses the global generator.)
    for name, number in CLASSES.items():
        for members in 2, MEMBERS:
            model = Leeway(loglevel=50)
            model.add_reader(Reader(str(folder / "forcing.nc")))
            settings = {}
            if members == 2:
                model.leewayprop[number].update(DWSTD=0, CWRSTD=0, CWLSTD=0)
                settings["jibe_probability"] = 0
            start = START.to_pydatetime()
            model.seed_elements(LON, LAT, number, time=start, number=members, **settings)
            model.run(steps=HOURS * 3600 // STEP, time_step=STEP, time_step_output=3600)
            paths = model.result[["lon", "lat"]].astype(float).drop_attrs().drop_encoding()
            paths.to_netcdf(folder / f"{name}-{members}.nc")


def write_forcing(currents: xr.Dataset, path: Path) -> pd.DataFrame:
    """Write the map's mean current and the drifters' mean wind for OpenDrift. Return that wind."""
    windage = float(currents.windage) * np.exp(-1j * np.radians(float(currents.windage_angle)))
    wind = (currents.x_wind_drift + 1j * currents.y_wind_drift) / windage
    everywhere = xr.ones_like(currents.u)
    fields = {
        "x_sea_water_velocity": currents.u,
        "y_sea_water_velocity": currents.v,
        "x_wind": wind.real * everywhere,
        "y_wind": wind.imag * everywhere,
    }
    variables = {
        name: (("time", "lat", "lon"), values.values, {"standard_name": name, "units": "m s-1"})
        for name, values in fields.items()
    }
    xr.Dataset(variables, currents.u.coords).to_netcdf(path)
    return pd.DataFrame({"time": wind.time, "u": wind.real, "v": wind.imag})


def kilometres(paths: xr.Dataset) -> np.ndarray:
    """Return the paths at each whole hour as `east + i north` of the start, `[paths, hours]`."""
    hourly = paths.reindex(time=pd.date_range(START, periods=HOURS + 1, freq="h"))
    # OpenDrift drops a path that strands, so its last place is carried on.
    lon, lat = (
        pd.DataFrame(hourly[axis].values).ffill(axis=1).to_numpy() for axis in ("lon", "lat")
    )
    x, y = PLANE(lon, lat)
    return (x + 1j * y) / METRES_PER_KM


def describe(name: str, paths: np.ndarray, reference: np.ndarray, stranded: float) -> None:
    """Print where an ensemble ends, beside the `reference`."""
    ends = paths[:, -1]
    offset = abs(ends.mean() - reference[:, -1].mean())
    print(
        f"  {name:26} centre {abs(ends.mean()):5.1f} km from the start and {offset:.2f} km from "
        f"OpenDrift's, RMS spread {ends.std():.2f} km, {100 * stranded:.1f} % stranded"
    )


def main() -> None:
    from dataclasses import replace

    from matplotlib.figure import Figure

    import torchlda as lda

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("map", type=Path)
    parser.add_argument("python")
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()

    margin = pd.Timedelta(hours=2)
    period = slice(START - margin, START + pd.Timedelta(hours=HOURS) + margin)
    currents = lda.open_map(options.map).sel(time=period, **AREA).load()
    errors = "u_std", "v_std", "slip_lasting_std", "slip_noise_std"
    mean = currents.assign({name: 0 * currents[name] for name in errors})
    mean = mean.drop_dims("observation")  # Without its analysis, a map is followed on its grid.
    analysis = lda.load_analysis(options.map)
    figure = Figure((11, 5), layout="constrained")

    folder = options.folder
    folder.mkdir(exist_ok=True)
    table = write_forcing(currents, folder / "forcing.nc")
    print(f"The wind's mean speed is {np.hypot(table.u, table.v).mean():.1f} m/s.")
    subprocess.run([options.python, __file__, OPENDRIFT_PART, folder], check=True)
    theirs = {path.stem: xr.load_dataset(path) for path in folder.glob("*-*.nc")}
    wind = lda.ForecastWind(table, error=0, growth=0)

    for name, axes in zip(CLASSES, figure.subplots(1, len(CLASSES)), strict=True):
        print(name)
        leeway = lda.Leeway.named(name)
        parts = {
            part: (*getattr(leeway, part)[:2], 0) for part in ("downwind", "crosswind", "left")
        }
        exact = replace(leeway, **parts, jibing=0)
        ours = kilometres(
            lda.drift(mean, LON, LAT, START, HOURS, members=2, leeway=exact, wind=wind)
        )
        reference = kilometres(theirs[f"{name}-2"])
        gap = min(abs(ours - reference).max(), abs(ours[::-1] - reference).max())
        length = abs(np.diff(reference)).sum(-1).mean()
        print(f"  without errors, paths of {length:.1f} km are at most {gap:.3f} km apart")
        axes.plot(reference.real.T, reference.imag.T, color="tab:orange")
        axes.plot(ours.real.T, ours.imag.T, "--", color="tab:blue")

        ensemble = theirs[f"{name}-{MEMBERS}"]
        reference = kilometres(ensemble)
        describe("OpenDrift", reference, reference, 1 - ensemble.lon[:, HOURS:].count() / MEMBERS)
        axes.scatter(
            reference[:, -1].real, reference[:, -1].imag, 3, "tab:orange", label="OpenDrift"
        )
        runs = {
            "torchlda": (mean, MEMBERS),
            "with the map's errors": (analysis, MEMBERS_WITH_ERRORS),
        }
        for label, (source, members) in runs.items():
            paths = lda.drift(
                source, LON, LAT, START, HOURS, members=members, leeway=leeway, wind=wind
            )
            ours = kilometres(paths)
            describe(label, ours, reference, float(paths.stranded[:, -1].mean()))
            colour = "tab:blue" if source is mean else "black"
            axes.scatter(ours[:, -1].real, ours[:, -1].imag, 3, colour, label=label)
        axes.set(title=name, xlabel="km east", ylabel="km north", aspect="equal")
        axes.legend()
    figure.savefig(folder / "comparison.png")


if __name__ == "__main__":
    if sys.argv[1:2] == [OPENDRIFT_PART]:
        run_opendrift(Path(sys.argv[2]))
    else:
        main()
