"""The picture of a launch plan."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from torchlda.core.units import METRES_PER_KM
from torchlda.geo.land import Land
from torchlda.geo.plane import Flat, Mercator, Plane
from torchlda.plots.land import draw_land, land_path

WIDTH = 8.0  # inches, of a whole figure
HEIGHTS = 2.0, 7.0  # inches, the least and the most of its map
FRAME_SIZE = 1.6  # inches of the width and of the height go to the labels, the scale and the legend
MARGIN = 0.1  # The picture reaches this share of the plan's span beyond it.
SITE_COLOUR = "crimson"
TARGET_COLOUR = "black"
GAIN_COLOURS = "YlGnBu"


@dataclass(frozen=True)
class PlanScene:
    """What the picture of a plan shows. Positions and shapes are on the `plane`.

    Attributes:
        plane: The map's projection.
        table: The result of `plan_launches`, with N rows.
        sites: `[N, 2]`.
        paths: Their drifters' paths in S sampled flows, `[S, N, T, 2]`.
        candidates: All the sites that were tried, `[C, 2]`.
        lone_gains: The share of the error that each of those would remove on its own, `[C]`.
        fleet: Where the drifters that are already out last were, `[F, 2]`.
        target: The region's water, or the section.
        allowed: Where launches were allowed.
        land: The land, if there is any.
    """

    plane: Plane
    table: pd.DataFrame
    sites: np.ndarray
    paths: np.ndarray
    candidates: np.ndarray
    lone_gains: np.ndarray
    fleet: np.ndarray
    target: shapely.Geometry
    allowed: shapely.Geometry
    land: Land | None

    def to_axes(self, position: np.ndarray) -> np.ndarray:
        """Return positions `[..., 2]` in degrees or, near a pole or on a plain x and y, in km."""
        x, y = np.moveaxis(position, -1, 0)
        if isinstance(self.plane, Mercator):
            return np.stack([self.plane.longitude_at(x), self.plane.locate(x, y)[1]], -1)
        offset = self.plane.centre if isinstance(self.plane, Flat) else (0, 0)
        return (position + offset) / METRES_PER_KM


def plot_plan(scene: PlanScene, ax: Axes | None = None) -> Figure:
    """Draw the sites and their likely paths, over what one drifter would gain at each candidate.

    Args:
        scene: The plan.
        ax: The axes to draw in. By default, those of a new figure.
    """
    corners = np.reshape(shapely.total_bounds([scene.target, scene.allowed]), (2, 2))
    corners += MARGIN * np.ptp(corners, axis=0).max() * np.array([[-1], [1]])
    if ax is None:
        width, height = np.ptp(corners, axis=0)
        map_height = float(np.clip((WIDTH - FRAME_SIZE) * height / width, *HEIGHTS))
        ax = Figure((WIDTH, map_height + FRAME_SIZE), layout="compressed").subplots()

    if scene.land is not None and not scene.land.shape.is_empty:
        draw_land(ax, land_path(scene.land, scene.to_axes))
    _draw_target(ax, scene)
    gains = ax.scatter(
        *scene.to_axes(scene.candidates).T,
        c=100 * scene.lone_gains,
        s=36,
        cmap=GAIN_COLOURS,
        vmin=0,
        edgecolors="grey",
        linewidths=0.3,
        zorder=2,
    )
    ax.figure.colorbar(gains, ax=ax, label="gain of a single launch there (%)", pad=0.02)
    if len(scene.fleet):
        x, y = scene.to_axes(scene.fleet).T
        ax.scatter(x, y, s=22, c="black", marker="x", lw=1, zorder=3, label="drifters already out")
    _draw_sites(ax, scene)
    _finish(ax, scene, scene.to_axes(corners))
    return ax.figure.figure


def _draw_target(ax: Axes, scene: PlanScene) -> None:
    is_section = shapely.get_dimensions(scene.target) == 1
    outline = scene.target if is_section else scene.target.boundary
    lines = [scene.to_axes(shapely.get_coordinates(line)) for line in shapely.get_parts(outline)]
    label, width = ("section", 2.5) if is_section else ("region", 0.9)
    ax.add_collection(LineCollection(lines, colors=TARGET_COLOUR, linewidths=width, label=label))


def _draw_sites(ax: Axes, scene: PlanScene) -> None:
    paths = list(scene.to_axes(scene.paths).reshape(-1, *scene.paths.shape[-2:]))
    label = "paths in sampled flows"
    ax.add_collection(LineCollection(paths, colors=SITE_COLOUR, lw=0.5, alpha=0.3, label=label))
    sites = scene.to_axes(scene.sites)
    ax.scatter(*sites.T, s=150, c=SITE_COLOUR, edgecolors="white", zorder=4, label="launch sites")
    for number, (x, y) in zip(scene.table.index, sites, strict=True):
        centred = {"ha": "center", "va": "center_baseline"}
        ax.text(x, y, number, c="white", size=7, weight="bold", zorder=5, **centred)  # type: ignore[arg-type]


def _finish(ax: Axes, scene: PlanScene, corners: np.ndarray) -> None:
    """Set the limits, the labels, the title and the legend."""
    in_degrees = isinstance(scene.plane, Mercator)
    ax.set(
        xlim=corners[:, 0],
        ylim=corners[:, 1],
        aspect=1 / np.cos(np.radians(corners[:, 1].mean())) if in_degrees else 1,
        xlabel="longitude (°E)" if in_degrees else "x (km)",
        ylabel="latitude (°N)" if in_degrees else "y (km)",
    )
    ax.ticklabel_format(useOffset=False)
    last = scene.table.iloc[-1]
    title = (
        f"Launch at {last.time:%Y-%m-%d %H:%M} UTC\n"
        f"The mean squared error is expected to fall by {100 * last.cumulative_gain:.0f} %"
    )
    ax.set_title(title, loc="left", fontsize="medium")
    ax.legend(loc="best", fontsize="small", markerscale=0.7)
