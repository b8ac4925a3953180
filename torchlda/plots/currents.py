"""The picture of a current map."""

import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from torchlda.io.maps import locate
from torchlda.io.tracks import Tracks

ARROWS = 42  # along the longer side
TAIL = 12  # time steps of track drawn behind each drifter
# The current fades in as the share of its variance that the drifters remove goes from one to the other.
FADE = (0.5, 0.78)


def plot_currents(currents: xr.Dataset, tracks: Tracks) -> Figure:
    """Four panels: the current at the best observed time, its uncertainty, the mean current, and the tracks.

    The current fades out where the drifters say little. The mean weights each time by what is known then.
    """
    canvas = _Canvas(currents)
    std = np.sqrt((currents.u_std.values**2 + currents.v_std.values**2) / 2)
    known = np.clip(1 - (std / float(currents.prior_std)) ** 2, 0, 1)
    solid = np.clip((known / known.max() - FADE[0]) / (FADE[1] - FADE[0]), 0, 1)
    velocity, best = currents.u.values + 1j * currents.v.values, int((solid * known).sum((1, 2)).argmax())
    weight = (solid * known) ** 2 + 1e-9
    mean = (weight * velocity).sum(0) / weight.sum(0)

    time = pd.DatetimeIndex(currents.time.values)
    fixes = tracks.fixes[tracks.fixes.time.between(time[0], time[-1])]
    recent = fixes[fixes.time.between(time[max(0, best - TAIL)], time[min(best + 1, len(time) - 1)])]

    width = min(7.0, max(2.8, 5.5 * canvas.shape))
    figure = Figure((2 * width + 3, 2 * max(1.5, min(5.5, width / canvas.shape)) + 1.6), layout="compressed")
    now, spread, average, paths = figure.subplots(2, 2, sharex=True, sharey=True).ravel()
    figure.suptitle(
        f"Current from {fixes.id.nunique()} drifters, {fixes.time.min():%Y-%m-%d} to {fixes.time.max():%Y-%m-%d}"
        "\nfaded where the drifters say little"
    )
    canvas.current(now, velocity[best], solid[best], f"Current at {time[best]:%Y-%m-%d %H:%M} UTC")
    canvas.tails(now, recent, "crimson")
    scale = ScalarMappable(Normalize(0, float(currents.prior_std)), "viridis")
    canvas.image(spread, std[best], scale, np.ones_like(std[best]))
    _label(spread, "Its uncertainty", scale, "standard deviation (m/s)")
    canvas.tails(spread, recent, "white")
    observed = np.clip(solid.sum(0) / max(1, 0.05 * len(time)), 0, 1) * solid.max(0)
    canvas.current(average, mean, observed, "Mean current while observed")
    canvas.tracks(paths, fixes)
    for axes in figure.axes[:4]:
        canvas.frame(axes)
    return figure


def _label(axes: Axes, title: str, scale: ScalarMappable, quantity: str) -> None:
    axes.set_title(title, loc="left")
    axes.figure.colorbar(scale, ax=axes, label=quantity, pad=0.02)


class _Canvas:
    """Draws on a map's own axes: degrees, or kilometres near a pole."""

    def __init__(self, currents: xr.Dataset) -> None:
        self.currents, self.polar = currents, "lon" not in currents.dims
        self.unit = 1e3 if self.polar else 1.0
        self.y, self.x = (currents[name].values / self.unit for name in currents.u.dims[1:])
        self.aspect = 1.0 if self.polar else 1 / np.cos(np.radians(self.y.mean()))
        self.shape = np.ptp(self.x) / np.ptp(self.y) / self.aspect
        self.east: complex | np.ndarray = 1.0
        if self.polar:
            lon, lat = currents.lon.values, currents.lat.values
            x, y = pyproj.Proj(pyproj.CRS.from_cf(currents.crs.attrs))(lon + 1e-3, lat)
            self.east = np.exp(1j * np.arctan2(y - currents.y.values[:, None], x - currents.x.values))

    def image(self, axes: Axes, values: np.ndarray, scale: ScalarMappable, solid: np.ndarray) -> None:
        faded = 1 - (1 - scale.to_rgba(values)[..., :3]) * solid[..., None]
        axes.pcolormesh(self.x, self.y, faded, shading="gouraud")

    def current(self, axes: Axes, velocity: np.ndarray, solid: np.ndarray, title: str) -> None:
        speed = np.abs(velocity)
        top = max(float(np.quantile(speed[solid >= 0.5 * solid.max()], 0.99)), 1e-6)
        light_enough_for_arrows = ListedColormap(colormaps["YlGnBu"](np.linspace(0.02, 0.7, 256)))
        scale = ScalarMappable(Normalize(0, top), light_enough_for_arrows)
        self.image(axes, speed, scale, solid)
        _label(axes, title, scale, "speed (m/s)")
        stride = max(1, round(max(speed.shape) / ARROWS))
        some = (slice(stride // 2, None, stride),) * 2
        arrows, colours = (velocity * self.east)[some], np.zeros((solid[some].size, 4))
        colours[:, 3] = 0.85 * solid[some].ravel()
        across = len(self.x) / stride
        sizes: dict = {"scale": top * across / 1.7, "width": 0.09 / across, "headwidth": 3.5, "minlength": 0.5}
        axes.quiver(self.x[some[1]], self.y[some[0]], arrows.real, arrows.imag, color=colours, pivot="mid", **sizes)

    def tails(self, axes: Axes, fixes: pd.DataFrame, colour: str) -> None:
        axes.add_collection(LineCollection(list(self._legs(fixes)[0]), colors=colour, linewidths=0.7))
        x, y = self._places(fixes.groupby("id").tail(1)).T
        axes.scatter(x, y, s=6, color=colour, linewidths=0)

    def tracks(self, axes: Axes, fixes: pd.DataFrame) -> None:
        legs, days = self._legs(fixes)
        lines = LineCollection(list(legs), array=days, cmap="plasma", linewidths=0.6)
        axes.add_collection(lines)
        _label(axes, "Tracks", lines, "days since the first fix")

    def _places(self, fixes: pd.DataFrame) -> np.ndarray:
        where = locate(self.currents, fixes.lon.to_numpy(), fixes.lat.to_numpy())
        return np.stack(list(where.values()), -1) / self.unit

    def _legs(self, fixes: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The ends of each leg that is not a long gap, `[N, 2, 2]`, and its time in days."""
        places, gaps = self._places(fixes), fixes.groupby("id").time.diff()
        ends = np.flatnonzero(gaps <= TAIL * gaps.median())
        days = ((fixes.time - fixes.time.min()) / pd.Timedelta(days=1)).to_numpy()
        return np.stack([places[ends - 1], places[ends]], 1), days[ends]

    def frame(self, axes: Axes) -> None:
        labels = ("x (km)", "y (km)") if self.polar else ("longitude (°E)", "latitude (°N)")
        if self.polar:
            parallels = axes.contour(self.x, self.y, self.currents.lat, 4, colors="grey", linewidths=0.4)
            axes.clabel(parallels, fmt="%g°", fontsize=7)
        axes.set(xlim=self.x[[0, -1]], ylim=self.y[[0, -1]], aspect=self.aspect, xlabel=labels[0], ylabel=labels[1])
        axes.ticklabel_format(useOffset=False)
        axes.label_outer()
