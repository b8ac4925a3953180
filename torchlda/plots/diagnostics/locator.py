"""The map under a diagnostic that has no grid of its own, such as a section or some sites."""

import json
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchlda.core.errors import InputError
from torchlda.data.selection import Region
from torchlda.geo.frame import Frame
from torchlda.plots.canvas import Canvas
from torchlda.plots.land import plane_to_axes
from torchlda.plots.printing import PAGE_WIDTH, TALL, Panels, figure_of, given_axes, new_figure
from torchlda.plots.selection import in_region
from torchlda.stored.coasts import OUTLINE
from torchlda.stored.maps import describe

GRID_POINTS = 60  # along each side of an empty grid, from which a polar map's graticule is drawn
MARGIN = 0.03  # of the span of what lies beyond the map, around it
SERIES_HEIGHT = 1.55  # inches, of a panel of curves with its labels
MOST_BESIDE = 3  # More panels than this go under a map, unless it is tall.
TOP_MAP_HEIGHT = 2.6  # inches, at the most

NAME_STYLE: dict = {
    "fontsize": "small",
    "parse_math": False,
    "bbox": {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5},
    "zorder": 6,
}

Painter = Callable[[Axes], object]


class LocatorMap:
    """An empty map of a diagnostic's area, with its land.

    Attributes:
        canvas: That of the map.
        plane: The projection of the analysis.
        to_axes: A function from metres on that plane to the panel's axes, `[N, 2]`.
    """

    def __init__(self, result: xr.Dataset, region: Region | None) -> None:
        survey = json.loads(result.attrs["survey"])
        self.plane = Frame.from_dict(survey["frame"]).plane
        box = np.array(survey["box"])
        if {"lon", "x"} & result.variables.keys():
            # A section may reach beyond the map.
            places = np.concatenate([box, self.on_plane(result).reshape(-1, 2)])
            low, high = np.nanmin(places, 0), np.nanmax(places, 0)
            box = np.stack([low, high]) + MARGIN * (high - low) * np.sign([low, high] - box)
        axes = self.plane.axes(box, [GRID_POINTS, GRID_POINTS])
        land = {OUTLINE: result[OUTLINE].variable} if OUTLINE in result else {}
        grid = describe(xr.Dataset(land, self.plane.coordinates(*axes)), self.plane.crs)
        grid, corners = in_region(grid.assign_attrs(result.attrs), region)
        self.canvas = Canvas(grid, corners)
        self.to_axes = plane_to_axes(grid, self.canvas.unit)

    def on_plane(self, result: xr.Dataset) -> np.ndarray:
        """Return the places of a result in metres on the plane, `[..., 2]`. They may be NaN."""
        x, y = (result[name].values for name in (("lon", "lat") if "lon" in result else ("x", "y")))
        is_known = np.isfinite(x)[..., None]
        return np.where(is_known, self.plane.project(x, y), np.nan)

    def places(self, result: xr.Dataset) -> np.ndarray:
        """Return where the places of a result are on the panel's axes, `[N, 2]`."""
        return self.to_axes(self.on_plane(result))

    def shows(self, places: np.ndarray) -> np.ndarray:
        """Return which `places` `[N, 2]` on the axes are within the panel."""
        low, high = self.canvas.corners
        return ((low <= places) & (places <= high)).all(-1)

    def around(self, centre: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return the axes' places at `offsets` from a `centre`, in true metres `east + i north`."""
        lon, _ = self.plane.locate(*centre)
        moved = complex(*centre) + offsets * self.plane.east(lon) * self.plane.stretch(*centre)
        return self.to_axes(np.stack([moved.real, moved.imag], -1))

    def sites_within(self, result: xr.Dataset) -> xr.Dataset:
        """Return a result at those of its sites that the panel shows, with their numbers."""
        if "site" not in result.dims:
            names = [name for name in ("lon", "lat", "x", "y") if name in result.coords]
            result = with_axis(result.reset_coords(names), "site").set_coords(names)
        result = result.assign_coords(site=result.site.values)
        is_shown = self.shows(self.places(result))
        if not is_shown.any():
            raise InputError("None of the result's sites lies in the `region`.")
        return result.isel(site=is_shown)

    def number(self, axes: Axes, places: np.ndarray, names: Sequence[object]) -> None:
        """Write names beside some `places` `[N, 2]` on the axes."""
        for name, place in zip(names, places, strict=True):
            axes.annotate(str(name), place, (3, 3), textcoords="offset points", **NAME_STYLE)

    def figure(
        self,
        ax: Panels | None,
        painters: Sequence[Painter],
        map_index: int,
        heading: str,
        height: float = SERIES_HEIGHT,
    ) -> Figure:
        """Return a figure with a panel for each of the `painters`, of which one draws this map.

        Each of the others has at least this `height`, in inches.
        """
        if ax is not None:
            panels = given_axes(ax, len(painters))
            for axes, paint in zip(panels, painters, strict=False):
                paint(axes)
            return figure_of(panels[0])

        others = [index for index in range(len(painters)) if index != map_index % len(painters)]
        layout, heights = self._layout(map_index % len(painters), others, height)
        with new_figure(PAGE_WIDTH, sum(heights), "constrained", heading) as figure:
            mosaic = figure.subplot_mosaic(layout, height_ratios=heights)
            for index, paint in enumerate(painters):
                paint(mosaic[index])
        return figure

    def _layout(
        self, of_map: int, others: list[int], height: float
    ) -> tuple[list[list], list[float]]:
        """Return the panels of each row, and its height. The map is at the left or at the top."""
        if len(others) <= MOST_BESIDE or self.canvas.width_over_height < TALL:
            height = max(height, self.canvas.printed_height / len(others))
            return [[of_map, index] for index in others], [height] * len(others)
        # An odd panel goes beside the map.
        top = [of_map, others.pop(0) if len(others) % 2 else of_map]
        rows = [others[index : index + 2] for index in range(0, len(others), 2)]
        return [top, *rows], [TOP_MAP_HEIGHT] + [height] * len(rows)


def with_axis(result: xr.Dataset, axis: str) -> xr.Dataset:
    """Return a result with an `axis`, of which the user may have chosen a single value."""
    if axis in result.dims:
        return result
    return result.drop_vars(OUTLINE, errors="ignore").expand_dims(axis)
