"""Drawing on a map's own axes."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize

from torchlda.stored.maps import dimensions, eastward, locate

ARROWS = 42  # along the longer side
TICK_WIDTH = 0.9  # inches for each longitude's label
TAIL = 12  # time steps of track drawn behind each drifter
MOST_POINTS, MOST_LEGS = 260, 100_000  # a side, and of tracks
# A field fades in as the share of the current's variance that the drifters remove goes from one to the other.
FADE = (0.45, 0.75)


def thinned(currents: xr.Dataset, times: int) -> xr.Dataset:
    """At most this many `times` of a map, at no more points than a picture shows. Nothing is read yet."""
    _, rows, columns = dimensions(currents)
    stride = -(-max(currents.sizes[rows], currents.sizes[columns]) // (2 * MOST_POINTS))
    stride = max(stride, round((currents.sizes[rows] * currents.sizes[columns]) ** 0.5 / MOST_POINTS), 1)
    return currents.thin({"time": -(-currents.sizes["time"] // times), rows: stride, columns: stride})


def known(currents: xr.Dataset) -> np.ndarray:
    """The share of the current's variance that the drifters remove."""
    variance = (currents.u_std.values**2 + currents.v_std.values**2) / 2
    prior, share = float(currents.prior_std) ** 2, float(currents.speed_share)
    energy = (currents.u.values**2 + currents.v.values**2) / 2 + variance
    # In a map of format 1, a share of the variance grows with the speed.
    return np.clip(1 - variance / ((1 - share) * prior + share * energy), 1e-6, 1)


def opacity(share: np.ndarray) -> np.ndarray:
    """Of a field where this share is `known`."""
    return np.clip((share / share.max() - FADE[0]) / (FADE[1] - FADE[0]), 0, 1)


def speed_scale(speed: np.ndarray, solid: np.ndarray) -> ScalarMappable:
    """Colours that are light enough for arrows."""
    top = max(float(np.quantile(speed[solid >= 0.5 * solid.max()], 0.99)), 1e-6)
    return ScalarMappable(Normalize(0, top), ListedColormap(colormaps["YlGnBu"](np.linspace(0.02, 0.7, 256))))


def label(axes: Axes, title: str, scale: ScalarMappable, quantity: str) -> None:
    """A title and a colour bar."""
    axes.set_title(title, loc="left")
    axes.figure.colorbar(scale, ax=axes, label=quantity, pad=0.02)


class Canvas:
    """Its axes are degrees, or kilometres for a map on x and y."""

    def __init__(self, currents: xr.Dataset) -> None:
        self.currents, self.planar = currents, "lon" not in currents.dims
        self.unit = 1e3 if self.planar else 1.0
        self.y, self.x = (currents[name].values / self.unit for name in dimensions(currents)[1:])
        self.aspect = 1.0 if self.planar else 1 / np.cos(np.radians(self.y.mean()))
        self.shape = np.ptp(self.x) / np.ptp(self.y) / self.aspect
        self.east = eastward(currents, currents.lon.values, currents.lat.values) if "crs" in currents else 1.0

    @property
    def size(self) -> tuple[float, float]:
        """Of one panel, in inches."""
        width = min(7.0, max(2.8, 4.5 * self.shape))
        return width, max(1.5, min(4.5, width / self.shape))

    def image(self, axes: Axes, values: np.ndarray, scale: ScalarMappable, solid: np.ndarray | float = 1.0) -> None:
        """`values`, which fade to white where they are not `solid`."""
        faded = 1 - (1 - scale.to_rgba(values)[..., :3]) * np.expand_dims(solid, -1)
        extent = self.x[0], self.x[-1], self.y[0], self.y[-1]
        axes.imshow(faded, origin="lower", extent=extent, interpolation="bilinear", aspect=self.aspect)

    def current(self, axes: Axes, velocity: np.ndarray, solid: np.ndarray, scale: ScalarMappable) -> None:
        """The speed in colour, with arrows."""
        self.image(axes, np.abs(velocity), scale, solid)
        stride = max(1, round(max(velocity.shape) / ARROWS))
        some = (slice(stride // 2, None, stride),) * 2
        arrows, colours = (velocity * self.east)[some], np.zeros((solid[some].size, 4))
        colours[:, 3] = 0.85 * solid[some].ravel()
        across = len(self.x) / stride
        sizes: dict = {"scale": scale.get_clim()[1] * across / 1.7, "width": 0.09 / across, "headwidth": 3.5}
        axes.quiver(self.x[some[1]], self.y[some[0]], arrows.real, arrows.imag, color=colours, pivot="mid", **sizes)

    def tails(self, axes: Axes, fixes: pd.DataFrame, time: pd.Timestamp, colour: str) -> None:
        """The drifters at `time`, and the way that they came."""
        step = pd.Timedelta(seconds=self.currents.attrs["time_step_seconds"])
        recent = fixes[fixes.time.between(time - TAIL * step, time + step)]
        if len(recent := recent[recent.groupby("id").time.transform("max") >= time - step]):
            axes.add_collection(LineCollection(list(self._legs(recent)[0]), colors=colour, linewidths=0.7))
            x, y = self.places(recent.groupby("id").tail(1)).T
            axes.scatter(x, y, s=6, color=colour, linewidths=0)

    def tracks(self, axes: Axes, fixes: pd.DataFrame) -> None:
        """Coloured by time."""
        legs, days = self._legs(fixes.groupby("id").nth(slice(None, None, -(-len(fixes) // MOST_LEGS))))
        lines = LineCollection(list(legs), array=days, cmap="plasma", linewidths=0.6)
        axes.add_collection(lines)
        label(axes, "Tracks", lines, "days since the first fix")

    def places(self, fixes: pd.DataFrame) -> np.ndarray:
        """On the axes, `[N, 2]`."""
        where = locate(self.currents, fixes.lon.to_numpy(), fixes.lat.to_numpy())
        return np.stack(list(where.values()), -1) / self.unit

    def frame(self, axes: Axes) -> None:
        """The limits and labels, and near a pole some parallels."""
        labels = ("x (km)", "y (km)") if self.planar else ("longitude (°E)", "latitude (°N)")
        if "crs" in self.currents:
            parallels = axes.contour(self.x, self.y, self.currents.lat, 4, colors="grey", linewidths=0.4)
            axes.clabel(parallels, fmt="%g°", fontsize=7)
        axes.set(xlim=self.x[[0, -1]], ylim=self.y[[0, -1]], aspect=self.aspect, xlabel=labels[0], ylabel=labels[1])
        axes.ticklabel_format(useOffset=False)
        axes.locator_params(axis="x", nbins=max(2, int(self.size[0] / TICK_WIDTH)))
        axes.label_outer()

    def _legs(self, fixes: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The ends of each leg that is not a long gap, `[N, 2, 2]`, and its time in days."""
        places, gaps = self.places(fixes), fixes.groupby(["id", "segment"]).time.diff()
        ends = np.flatnonzero(gaps <= TAIL * gaps.median())
        ends = ends[
            np.abs(places[ends, 0] - places[ends - 1, 0]) < np.ptp(self.x) / 2
        ]  # not round the back of the world
        days = ((fixes.time - fixes.time.min()) / pd.Timedelta(days=1)).to_numpy()
        return np.stack([places[ends - 1], places[ends]], 1), days[ends]
