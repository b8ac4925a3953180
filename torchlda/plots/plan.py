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
from torchlda.geo.plane import Flat, Mercator, Plane, Polar
from torchlda.plots.graticule import draw_graticule, label_axes
from torchlda.plots.land import draw_land, land_path
from torchlda.plots.legends import add_legend
from torchlda.plots.printing import (
    PAGE_WIDTH,
    colour_bar,
    figure_of,
    inches_of,
    new_figure,
    set_title,
)

LARGEST_MAP = np.array([PAGE_WIDTH - 1.3, 4.0])  # its width and its height, in inches
LEAST_MAP = np.array([3.0, 1.9])  # This leaves room for the title and for the scale's label.
SURROUND = np.array([1.3, 1.1])  # inches for the labels, the scale, the title and the legend
GRATICULE_POINTS = 60  # along each side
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
    if ax is not None:
        _draw(ax, scene, corners)
        add_legend(ax, is_own_figure=False)
        return figure_of(ax)
    sides = np.ptp(corners, axis=0)
    inches = np.maximum(sides * (LARGEST_MAP / sides).min(), LEAST_MAP)
    with new_figure(*inches + SURROUND) as figure:
        ax = figure.add_subplot()
        _draw(ax, scene, corners)
        add_legend(ax, is_own_figure=True)
    return figure


def _draw(ax: Axes, scene: PlanScene, corners: np.ndarray) -> None:
    """Draw all but the legend, between two `corners` on the plane."""
    if scene.land is not None and not scene.land.shape.is_empty:
        draw_land(ax, land_path(scene.land, scene.to_axes))
    _draw_target(ax, scene)
    x, y = scene.to_axes(scene.candidates).T
    gains = ax.scatter(
        x,
        y,
        c=100 * scene.lone_gains,
        s=20,
        cmap=GAIN_COLOURS,
        vmin=0,
        edgecolors="grey",
        linewidths=0.3,
        zorder=2,
    )
    if len(scene.fleet):
        x, y = scene.to_axes(scene.fleet).T
        ax.scatter(x, y, s=14, c="black", marker="x", lw=1, zorder=3, label="drifters already out")
    _draw_sites(ax, scene)
    _frame(ax, scene, corners)
    colour_bar(ax, gains, "gain of a lone launch (%)")
    last = scene.table.iloc[-1]
    aim = "transport" if _is_section(scene) else "current"
    title = (
        f"Launched at {last.time:%Y-%m-%d %H:%M} UTC, these are expected to remove "
        f"{100 * last.cumulative_gain:.0f} % of the {aim}'s mean squared error"
    )
    set_title(ax, title)


def _is_section(scene: PlanScene) -> bool:
    return shapely.get_dimensions(scene.target) == 1


def _draw_target(ax: Axes, scene: PlanScene) -> None:
    is_section = _is_section(scene)
    outline = scene.target if is_section else scene.target.boundary
    lines = [scene.to_axes(shapely.get_coordinates(line)) for line in shapely.get_parts(outline)]
    label, width = ("section", 2.0) if is_section else ("region", 0.7)
    ax.add_collection(LineCollection(lines, colors=TARGET_COLOUR, linewidths=width, label=label))


def _draw_sites(ax: Axes, scene: PlanScene) -> None:
    paths = list(scene.to_axes(scene.paths).reshape(-1, *scene.paths.shape[-2:]))
    label = "paths in sampled flows"
    ax.add_collection(LineCollection(paths, colors=SITE_COLOUR, lw=0.5, alpha=0.3, label=label))
    sites = scene.to_axes(scene.sites)
    x, y = sites.T
    ax.scatter(x, y, s=95, c=SITE_COLOUR, edgecolors="white", zorder=4, label="launch sites")
    for number, (x, y) in zip(scene.table.index, sites, strict=True):
        centred = {"ha": "center", "va": "center_baseline"}
        ax.text(x, y, number, c="white", size=6, weight="bold", zorder=5, **centred)  # type: ignore[arg-type]


def _frame(ax: Axes, scene: PlanScene, corners: np.ndarray) -> None:
    """Set the limits and the ticks, and on a polar map draw some parallels and meridians."""
    if isinstance(scene.plane, Polar):
        x, y = np.linspace(corners[0], corners[1], GRATICULE_POINTS).T
        lon, lat = scene.plane.locate(*np.meshgrid(x, y))
        draw_graticule(ax, x / METRES_PER_KM, y / METRES_PER_KM, lon, lat)
    in_degrees = isinstance(scene.plane, Mercator)
    x_limits, y_limits = scene.to_axes(corners).T
    aspect = 1 / np.cos(np.radians(y_limits.mean())) if in_degrees else 1
    ax.set(xlim=x_limits, ylim=y_limits, aspect=aspect)
    sides = np.ptp(corners, axis=0)
    label_axes(ax, not in_degrees, *sides * (inches_of(ax) / sides).min())
