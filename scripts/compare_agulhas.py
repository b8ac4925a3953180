"""Set a map's eddies and Lyapunov exponents beside those of the current that carried its drifters.

    torchlda assimilate agulhas_simulated.csv --out agulhas.nc
    python scripts/compare_agulhas.py agulhas.nc GLOBCURRENT_FOLDER RESULTS_FOLDER

The drifters were simulated in GlobCurrent's daily fields, interpolated linearly. The true eddies
come from torchlda's own finder, at the same scale. The true exponents share no code with torchlda.

It prints the scores and draws `agulhas-diagnostics.png`. The map's diagnostics take some minutes.
They are kept in the results' folder, and are used again if they are there.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import torch
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from PIL import Image
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import linear_sum_assignment

import torchlda as lda
from torchlda.core.units import DAY, HOUR, METRES_PER_KM
from torchlda.flows.fields import Field
from torchlda.plots.printing import PAGE_WIDTH, new_figure
from torchlda.products.diagnostics.eddies import eddies
from torchlda.products.diagnostics.paths.lyapunov import lyapunov
from torchlda.products.diagnostics.samples import CurrentSamples

# These were fixed before any result was seen. The dates divide the 60 days of the tracks evenly.
DATES = pd.to_datetime(["2002-01-13", "2002-01-25", "2002-02-06", "2002-02-18"])
DRAWN = DATES[1]
REGION = 15.5, 34.25, -39.6, -30.6  # a little inside the true field
HOURS = 120
SAMPLES = 64
USUAL_PROBABILITY = 0.5  # the default of `eddies`
PROBABILITIES = [0.25, USUAL_PROBABILITY, 0.75, 0.9, 1.01]  # the edges of the classes of eddies
EXPLAINED = [0, 0.25, 0.5, 0.75, 1.01]  # those of the classes of places

EARTH = pyproj.Geod(ellps="WGS84")
STEP = HOUR  # of the true paths
NUDGE = 50.0  # metres from a true path to each of its four neighbours
DIRECTIONS = {"forward": 1, "backward": -1}
LARGEST_DRAWN = 0.6  # per day
COLOURS = {1: "#d55e00", -1: "#0072b2"}  # by an eddy's sense


class TrueCurrent(Field):
    """GlobCurrent's fields in a `folder`, at the times of a `frame`."""

    def __init__(self, folder: Path, frame: lda.Frame) -> None:
        files = [xr.load_dataset(path) for path in sorted(folder.glob("*.nc"))]
        fields = xr.concat(files, "time", data_vars="minimal")
        dates = pd.Timestamp("1900-01-01") + pd.to_timedelta(fields.time.values, "D")
        u, v = (fields[f"{x}ward_eulerian_current_velocity"].values for x in ("east", "north"))
        self.frame = frame
        self.axes = frame.time_of(dates).numpy(), fields.lat.values, fields.lon.values
        self.velocity = RegularGridInterpolator(self.axes, u + 1j * v, bounds_error=False)
        self.filled = RegularGridInterpolator(self.axes, np.nan_to_num(u + 1j * v))

    def __call__(self, probes: lda.Probes) -> torch.Tensor:
        """Return the velocity, which is zero on land and goes on unchanged beyond the edges."""
        lon, lat = self.frame.locate(probes.position)
        events = zip((probes.time.numpy(), lat, lon), self.axes, strict=True)
        velocity = self.filled(tuple(values.clip(axis[0], axis[-1]) for values, axis in events))
        return torch.view_as_real(torch.tensor(velocity))

    def rates(self, time: float, place: np.ndarray) -> np.ndarray:
        """Return the degrees a second at places `[2, ...]`. They are NaN off the field."""
        lon, lat = place
        velocity = self.velocity((time, lat, lon))
        w = 1 - EARTH.es * np.sin(np.radians(lat)) ** 2
        eastward = velocity.real * np.sqrt(w) / np.cos(np.radians(lat))
        return np.degrees([eastward, velocity.imag * w**1.5 / (1 - EARTH.es)]) / EARTH.a

    def exponents(self, lon: np.ndarray, lat: np.ndarray, time: float, sign: int) -> np.ndarray:
        """Return the exponents, from the final distances between four neighbours of each place."""
        bearings = np.reshape([90, 270, 0, 180], (4, 1, 1))
        place = np.stack(EARTH.fwd(*np.broadcast_arrays(lon, lat, bearings, NUDGE))[:2])
        dt = sign * STEP
        for now in time + dt * np.arange(HOURS * HOUR // STEP):
            k1 = self.rates(now, place)
            k2 = self.rates(now + dt / 2, place + dt / 2 * k1)
            k3 = self.rates(now + dt / 2, place + dt / 2 * k2)
            k4 = self.rates(now + dt, place + dt * k3)
            place = place + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        bearing, _, metres = EARTH.inv(*place[:, 1::2], *place[:, ::2])
        first, second = metres * np.exp(1j * np.radians(bearing)) / (2 * NUDGE)
        largest = (abs(first + 1j * second) + abs(first - 1j * second)) / 2
        return np.log(largest) / (HOURS * HOUR)


def mapped(
    analysis: lda.Analysis, dates: pd.DatetimeIndex, spacing: float | None, folder: Path
) -> list[xr.Dataset]:
    """Return the map's eddies, its kinematics at the same scale, and its exponents."""
    diagnostics = lda.CurrentDiagnostics(analysis, samples=SAMPLES)
    choices = {
        "eddies": {"least_probability": PROBABILITIES[0]},
        "kinematics": {},
        "lyapunov": {"hours": HOURS, "spacing": spacing},
    }
    for name, options in choices.items():
        if not (folder / f"{name}.nc").exists():
            result = getattr(diagnostics, name)(dates, region=REGION, **options)
            result.to_netcdf(folder / f"{name}.nc")
    return [xr.load_dataset(folder / f"{name}.nc") for name in choices]


def exact_samples(analysis: lda.Analysis, truth: TrueCurrent) -> CurrentSamples:
    """Return samples that all equal the truth."""

    def no_errors(probes: lda.Probes, member: None = None) -> torch.Tensor:
        return torch.zeros(2, 1, len(probes), 2)

    return replace(CurrentSamples.of(analysis, 2, seed=0), mean=truth, errors=no_errors)


def as_table(result: xr.Dataset) -> pd.DataFrame:
    """Return a row for each eddy at each time when it was found."""
    along = [name for name, values in result.items() if "eddy" in values.dims]
    return result[along].to_dataframe().dropna(subset="radius").reset_index()


def paired(found: pd.DataFrame, true: pd.DataFrame) -> pd.DataFrame:
    """Return the `found` eddies, with the `miss` and the radius of the true one that each is.

    It is a true one if the two turn the same way, and its centre is within the true radius.
    """
    a, b = (
        {name: table[name].to_numpy()[index] for name in table}
        for table, index in ((found, np.s_[:, None]), (true, np.s_[None]))
    )
    *_, miss = EARTH.inv(*np.broadcast_arrays(a["lon"], a["lat"], b["lon"], b["lat"]))
    may_match = (a["time"] == b["time"]) & (a["sense"] == b["sense"]) & (miss < b["radius"])
    closeness = np.where(may_match, 2 - miss / b["radius"], 0)
    rows, columns = linear_sum_assignment(closeness, maximize=True)
    rows, columns = (each[may_match[rows, columns]] for each in (rows, columns))
    matches = {"miss": miss[rows, columns], "true_radius": true.radius.to_numpy()[columns]}
    return found.join(pd.DataFrame(matches | {"match": columns}, found.index[rows]))


def score_eddies(found: pd.DataFrame, true: pd.DataFrame, explained: xr.DataArray) -> None:
    """Print how many eddies are found, missed and false, and how well they are placed."""
    usual = paired(found[found.probability >= USUAL_PROBABILITY], true)
    true = true.assign(is_found=true.index.isin(usual.match))
    counts = {
        "true": true.groupby("time").size(),
        "found": true.groupby("time").is_found.sum(),
        "false": usual.match.isna().groupby(usual.time).sum(),
    }
    print(pd.DataFrame(counts).to_string(), end="\n\n")

    places = {name: xr.DataArray(true[name].to_numpy()) for name in ("time", "lat", "lon")}
    classes = pd.cut(explained.sel(places, method="nearest").values, EXPLAINED, right=False)
    print("True eddies, by the explained share of the vorticity at their centres:")
    print(true.groupby(classes, observed=False).is_found.agg(["size", "sum"]), end="\n\n")

    every = paired(found, true)
    classes = pd.cut(every.probability, PROBABILITIES, right=False)
    print("Mapped eddies and those that are true, by their probability:")
    print(every.groupby(classes, observed=False).match.agg(["size", "count"]), end="\n\n")

    hits = usual.dropna(subset="match")
    miss, stated = (np.sqrt(np.mean(hits[x] ** 2)) / METRES_PER_KM for x in ("miss", "centre_std"))
    held = hits.true_radius.between(hits.radius_low, hits.radius_high).mean()
    print(f"The centres miss by {miss:.1f} km (RMS), and their stated error is {stated:.1f} km.")
    print(f"The median true radius is {hits.true_radius.median() / METRES_PER_KM:.0f} km.")
    print(f"The radii's intervals hold {held:.2f} of the true ones.\n")


def with_true_exponents(result: xr.Dataset, truth: TrueCurrent) -> xr.Dataset:
    """Return the exponents with `forward_true` and `backward_true`."""
    lon, lat = np.meshgrid(result.lon, result.lat)
    for name, sign in DIRECTIONS.items():
        times = truth.frame.time_of(result.time.values).tolist()
        fields = [truth.exponents(lon, lat, time, sign) for time in times]
        result[f"{name}_true"] = result[name].dims, np.stack(fields)
    return result


def score_exponents(result: xr.Dataset) -> None:
    """Print the exponents' skill, by how much is explained, by date and by direction."""
    tables = []
    for name in DIRECTIONS:
        columns = {"mean": result[name]}
        columns |= {x: result[f"{name}_{x}"] for x in ("true", "std", "low", "high", "explained")}
        tables.append(xr.Dataset(columns).to_dataframe().assign(direction=name).reset_index())
    table = pd.concat(tables, ignore_index=True)
    has_truth = table.true.notna()
    table = table.dropna(subset=["mean", "true"])
    print(f"The map has an exponent at {len(table) / has_truth.sum():.3f} of the true ones.")

    def scores(rows: pd.DataFrame) -> pd.Series:
        error = rows["mean"] - rows.true
        values = {
            "places": len(rows),
            "correlation": rows["mean"].corr(rows.true),
            "true mean": DAY * rows.true.mean(),
            "bias": DAY * error.mean(),
            "error": DAY * np.sqrt(np.mean(error**2)),
            "stated": DAY * np.sqrt(np.mean(rows["std"] ** 2)),
            "coverage": rows.true.between(rows.low, rows.high).mean(),
        }
        return pd.Series(values)

    classes = pd.cut(table.explained, EXPLAINED, right=False)
    for groups in classes, table.time, table.direction, np.full(len(table), "all"):
        print(table.groupby(groups, observed=True).apply(scores).round(3).to_string(), end="\n\n")


def score_grid(exact: CurrentSamples, result: xr.Dataset, spacing: float | None) -> None:
    """Print the error that the samples' grid would make even of the true current."""
    gridded = lyapunov(exact, result.time, HOURS, REGION, spacing)
    errors = DAY * np.stack([gridded[x].values - result[f"{x}_true"].values for x in DIRECTIONS])
    bias, error = np.nanmean(errors), np.sqrt(np.nanmean(errors**2))
    print(f"The grid alone gives a bias of {bias:.3f} and an error of {error:.3f} per day.")


def draw_eddies(axes: Axes, table: pd.DataFrame, style: str) -> None:
    """Draw each eddy as a circle of its radius."""
    bearings = np.linspace(0, 360, 49)
    for eddy in table[table.time == DRAWN].itertuples():
        lon, lat, _ = EARTH.fwd(*np.broadcast_arrays(eddy.lon, eddy.lat, bearings, eddy.radius))
        if style == "filled":
            axes.fill(lon, lat, color=COLOURS[eddy.sense], alpha=0.3, linewidth=0)
        else:
            axes.plot(lon, lat, color=COLOURS[eddy.sense])


def draw(
    result: xr.Dataset, found: pd.DataFrame, true: pd.DataFrame, fixes: pd.DataFrame, path: Path
) -> None:
    """Draw the truth beside the map, on one date."""
    now = result.sel(time=DRAWN)
    with new_figure(PAGE_WIDTH, 6.1) as figure:
        panels = figure.subplots(3, 2, sharex=True, sharey=True)
        for row, name in zip(panels[1:], DIRECTIONS, strict=True):
            for axes, whose, key in zip(
                row, ("True", "Mapped"), (f"{name}_true", name), strict=True
            ):
                colours = axes.pcolormesh(
                    now.lon, now.lat, DAY * now[key], cmap="magma_r", vmin=0, vmax=LARGEST_DRAWN
                )
                axes.set_title(f"{whose} {name} exponent, over {HOURS // 24} days", loc="left")
            figure.colorbar(colours, ax=row, label="per day", extend="both", pad=0.02)

        of_eddies, of_data = panels[0]
        draw_eddies(of_eddies, true, "filled")
        draw_eddies(of_eddies, found[found.probability >= USUAL_PROBABILITY], "outline")
        of_eddies.set_title(f"Eddies on {DRAWN:%Y-%m-%d}: true (filled) and mapped", loc="left")
        keys = [Line2D([], [], color=colour) for colour in COLOURS.values()]
        of_eddies.legend(keys, ["anticlockwise", "clockwise"], loc="upper center", frameon=False)
        explained = now.forward_explained
        colours = of_data.pcolormesh(now.lon, now.lat, explained, cmap="summer_r", vmin=0, vmax=1)
        figure.colorbar(colours, ax=panels[0], label="explained share", pad=0.02)
        of_data.plot(*fixes[fixes.time == DRAWN][["lon", "lat"]].to_numpy().T, "k.", markersize=3)
        of_data.set_title("Drifters, and the forward exponent's explained share", loc="left")

        for axes in panels.flat:
            axes.contourf(now.lon, now.lat, now.land_binary_mask, [0.5, 1.5], colors="0.85")
            axes.set(xlim=REGION[:2], ylim=REGION[2:])
            axes.set_aspect(1 / np.cos(np.radians(np.mean(REGION[2:]))))
            axes.set_xticks(range(16, 35, 4))
            axes.xaxis.set_major_formatter("{x:g}°E")
            axes.yaxis.set_major_formatter(lambda lat, _: f"{-lat:g}°S")
    figure.savefig(path, dpi=130)
    Image.open(path).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name in "map", "truth", "results":
        parser.add_argument(name, type=Path)
    parser.add_argument("--spacing", type=float, help="that of the exponents' samples, in km")
    parser.add_argument("--one-date", action="store_true", help="use only the date that is drawn")
    options = parser.parse_args()
    dates = DATES[DATES == DRAWN] if options.one_date else DATES
    options.results.mkdir(parents=True, exist_ok=True)

    analysis = lda.load_analysis(options.map)
    truth = TrueCurrent(options.truth, analysis.frame)
    mapped_eddies, kinematics, exponents = mapped(analysis, dates, options.spacing, options.results)
    scale = float(mapped_eddies.scale_km)
    print(f"The scale is {scale:g} km, and the exponents' grid {exponents.spacing_km:.0f} km.\n")
    found = as_table(mapped_eddies)
    exact = exact_samples(analysis, truth)
    true = as_table(eddies(exact, analysis.frame.time_of(dates), REGION, scale, USUAL_PROBABILITY))
    exponents = with_true_exponents(exponents, truth)
    score_eddies(found, true, kinematics.vorticity_explained)
    score_exponents(exponents)
    score_grid(exact, exponents.sel(time=[DRAWN]), options.spacing)
    fixes = analysis.survey.tracks[0].fixes
    draw(exponents, found, true, fixes, options.results / "agulhas-diagnostics.png")


if __name__ == "__main__":
    main()
