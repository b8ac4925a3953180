"""Drawing fields and tracks on the axes of a current map."""

import math

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.image import AxesImage
from scipy.ndimage import distance_transform_edt

from torchlda.core.errors import InputError
from torchlda.plots.graticule import draw_graticule, label_axes
from torchlda.plots.land import LAND_COLOUR, LAND_ORDER, draw_land, land_of_map
from torchlda.plots.printing import COLUMN_WIDTH, WIDE, colour_bar, inches_of, set_title
from torchlda.plots.quantities import SPEED_COLOURS, top_of
from torchlda.stored.lookup import dimensions, eastward, land_mask, locate

ARROW_GAP = 0.12  # inches
MOST_ARROWS = 42  # along the longer side
ARROW_LENGTH = 1.7  # of an arrow at the top of the colour scale, in gaps between arrows
ARROW_WIDTH = 0.012  # inches
ARROW_OPACITY = 0.85
# Arrows fade in as the explained share, relative to the largest, rises between these two. They fade
# sooner than colours, which must stay true to their colour bar.
ARROW_FADE = 0.45, 0.75
TAIL_STEPS = 12  # a drifter's tail shows this many time steps of its track
LONG_GAP = 12  # a leg is not drawn if it lasts more than this many times the median leg
MOST_LEGS = 100_000  # tracks with more fixes than this are thinned
PIXELS = 260  # a field is thinned to about the points of a square with this side

# A panel is this high, in inches, unless that would take its width outside these limits.
PANEL_HEIGHT = 4.5
NARROWEST_PANEL = 2.8
WIDEST_PANEL = 7.0
LOWEST_PANEL = 1.5

# In print, a panel's labels and colour bar take these inches across and down.
MARGINS = 1.1, 0.6
MARGINS_IF_WIDE = 0.5, 1.15  # The colour bar is then below.
AXIS_LABEL = 0.15  # more inches each way, for the names of x and y
TALLEST_IN_PRINT = 2.8  # inches, for the map itself

# Water is hatched where the data explain less than this share of the prior's variance.
WELL_KNOWN = 0.5
FADED = 0.4  # A field is faintest where they explain this much of that share, or less.
THICKEST_VEIL = 0.75  # the opacity of the white that lies over it there
HATCH = "////"
HATCH_COLOUR = "0.72"
HATCH_ORDER = 0.5  # over the field, and under the arrows
TINY = 1e-6  # this stands in for zero where a scale must be positive


def coarsened(currents: xr.Dataset) -> xr.Dataset:
    """Return a map at no more points than a picture can show. Nothing is read from its file yet."""
    _, rows, columns = dimensions(currents)
    height = currents.sizes[rows]
    width = currents.sizes[columns]
    stride_for_area = round((height * width) ** 0.5 / PIXELS)
    stride_for_longer_side = math.ceil(max(height, width) / (2 * PIXELS))
    stride = max(stride_for_area, stride_for_longer_side, 1)
    return currents.thin({rows: min(stride, height - 1), columns: min(stride, width - 1)})


def thinned(currents: xr.Dataset, times: int) -> xr.Dataset:
    """Return at most this many `times` of a `coarsened` map."""
    return coarsened(currents).thin(time=math.ceil(currents.sizes["time"] / times))


def explained_variance(currents: xr.Dataset) -> np.ndarray:
    """Return the share of the current's prior variance that the drifters remove, at each point.

    Where the map is missing, as on land, they remove none.
    """
    variance = (currents.u_std.values**2 + currents.v_std.values**2) / 2
    energy = (currents.u.values**2 + currents.v.values**2) / 2 + variance
    # In a map of format 1, a share of the variance grows with the speed. Masking a map with `where`
    # repeats each statistic over the grid, from which `max` recovers it.
    share = float(currents.speed_share.max()) if "speed_share" in currents else 0.0
    prior_variance = (1 - share) * float(currents.prior_std.max()) ** 2 + share * energy
    return np.nan_to_num(1 - variance / prior_variance).clip(TINY, 1)


def velocity_of(currents: xr.Dataset) -> np.ndarray:
    """Return a map's `u + iv`, with zero where it is missing."""
    return np.nan_to_num(currents.u.values + 1j * currents.v.values)


def opacity_for(explained: np.ndarray) -> np.ndarray:
    """Return the opacity, from 0 to 1, of a field of which the data explain these shares.

    The best known water is opaque, even if all of it is poorly known.
    """
    explained = np.nan_to_num(explained).clip(TINY, 1)
    relative = explained / min(WELL_KNOWN, explained.max())
    return np.clip((relative - FADED) / (1 - FADED), 0, 1)


def clearly_shown(opacity: np.ndarray) -> np.ndarray:
    """Return which points are at least half as opaque as any. Those set the colour scales."""
    return opacity >= 0.5 * opacity.max()


def speed_scale(speed: np.ndarray, opacity: np.ndarray) -> ScalarMappable:
    """Return a colour scale for these speeds that is light enough for black arrows to show."""
    return ScalarMappable(Normalize(0, top_of(speed[clearly_shown(opacity)])), SPEED_COLOURS)


def label_panel(axes: Axes, title: str, scale: ScalarMappable, quantity: str) -> None:
    """Give a panel its title, and a colour bar that is labelled with the `quantity`."""
    set_title(axes, title)
    colour_bar(axes, scale, quantity)


class Canvas:
    """Draws on panels whose axes are those of a map: degrees, or kilometres for a map on x and y.

    Attributes:
        unit: How many of the map's own units make one unit of the axes.
        aspect: How much longer a unit of y is on the ground than a unit of x.
        east: The direction of east on the axes, as a unit complex number.
        is_land: Whether each point of the grid is land, `[ny, nx]`.
        shore: The outline of the land, if the map carries one.
        corners: The lowest and the highest corner of a panel, on the axes, `[2, 2]`. They are
            given in the map's own units, and by default they are those of the grid.
    """

    def __init__(self, currents: xr.Dataset, corners: np.ndarray | None = None) -> None:
        self.currents = currents
        self.planar = "lon" not in currents.dims
        self.unit = 1e3 if self.planar else 1.0
        _, rows, columns = dimensions(currents)
        self.x = currents[columns].values / self.unit
        self.y = currents[rows].values / self.unit
        whole_grid = np.stack([self.x[[0, -1]], self.y[[0, -1]]], -1)
        self.corners = whole_grid if corners is None else corners / self.unit
        self.aspect = 1.0 if self.planar else 1 / np.cos(np.radians(self.y.mean()))
        self.east: np.ndarray | complex = 1.0
        if "crs" in currents:
            self.east = eastward(currents, currents.lon.values, currents.lat.values)
        self.is_land = land_mask(currents)
        self.shore = land_of_map(currents, self.unit)

    @property
    def width_over_height(self) -> float:
        """The shape of a panel."""
        width, height = np.ptp(self.corners, axis=0)
        return width / height / self.aspect

    @property
    def printed_height(self) -> float:
        """The height in inches, with its labels, of a panel that is a journal's column wide."""
        across, down = MARGINS_IF_WIDE if self.width_over_height > WIDE else MARGINS
        labels = AXIS_LABEL * self.planar
        height = (COLUMN_WIDTH - across - labels) / self.width_over_height
        return min(height, TALLEST_IN_PRINT) + down + labels

    @property
    def size(self) -> tuple[float, float]:
        """The width and the height of one panel on a screen, in inches."""
        width_over_height = self.width_over_height
        width = min(WIDEST_PANEL, max(NARROWEST_PANEL, PANEL_HEIGHT * width_over_height))
        height = max(LOWEST_PANEL, min(PANEL_HEIGHT, width / width_over_height))
        return width, height

    def on_grid(self, variable: xr.DataArray) -> np.ndarray:
        """Return the values of a variable that has no other axes than the grid's, `[ny, nx]`."""
        grid = dimensions(self.currents)[1:]
        others = [axis for axis in variable.dims if axis not in grid]
        for axis in others:
            if variable.sizes[axis] > 1:
                example = variable[axis].values.tolist()[0]
                raise InputError(
                    f"{variable.name} also depends on its {axis}. "
                    f"Choose one, as in dataset.sel({axis}={example!r})."
                )
        return variable.squeeze(others).transpose(*grid).values.astype(float)

    def draw_field(
        self,
        axes: Axes,
        values: np.ndarray,
        scale: ScalarMappable,
        opacity: np.ndarray | float = 1.0,
    ) -> AxesImage:
        """Draw `values` in colours, which fade toward white as the `opacity` falls to zero."""
        veil = np.ones((*values.shape, 4))  # white, with its own opacity last
        veil[..., 3] = THICKEST_VEIL * (1 - opacity)
        if self.is_land.any() and not self.is_land.all():
            # The land takes the colour of the nearest water, which then reaches up to the shore.
            _, nearest_water = distance_transform_edt(self.is_land, return_indices=True)
            values, veil = values[*nearest_water], veil[*nearest_water]
        # A point of the grid is the middle of its pixel.
        (left, right), (bottom, top) = (
            axis[[0, -1]] + np.array([-0.5, 0.5]) * (axis[1] - axis[0]) for axis in (self.x, self.y)
        )
        style: dict = {"extent": (left, right, bottom, top), "origin": "lower"}
        # Colours are blended, and not values, since 180° does not lie between 359° and 1°.
        style |= {"interpolation": "bilinear", "interpolation_stage": "rgba"}
        colours: dict = {"cmap": scale.cmap, "norm": scale.norm}
        image = axes.imshow(values, aspect=self.aspect, **colours, **style)
        if veil[..., 3].any():
            axes.imshow(veil, aspect=self.aspect, **style)
        return image

    def hatch(self, axes: Axes, explained: np.ndarray) -> None:
        """Hatch the water that is poorly known, so that it is not taken for water at rest."""
        explained = np.nan_to_num(explained)
        if self.is_land.all() or explained[~self.is_land].min() >= WELL_KNOWN:
            return
        if self.is_land.any():
            _, nearest_water = distance_transform_edt(self.is_land, return_indices=True)
            explained = explained[*nearest_water]
        area = axes.contourf(
            self.x, self.y, explained.clip(0), [-1, WELL_KNOWN], colors="none", hatches=[HATCH]
        )
        area.set(edgecolor=HATCH_COLOUR, linewidth=0, zorder=HATCH_ORDER, label="_poorly known")
        if hasattr(area, "set_hatch_linewidth"):  # from Matplotlib 3.10
            area.set_hatch_linewidth(0.4)

    def draw_current(
        self, axes: Axes, velocity: np.ndarray, explained: np.ndarray, scale: ScalarMappable
    ) -> None:
        """Draw a `velocity` `u + iv` as its speed in colour, with arrows and hatching on top."""
        self.draw_field(axes, np.abs(velocity), scale, opacity_for(explained))
        self.draw_arrows(axes, velocity, explained, scale.get_clim()[1])
        self.hatch(axes, explained)

    def draw_arrows(
        self, axes: Axes, velocity: np.ndarray, explained: np.ndarray, top_speed: float
    ) -> None:
        """Draw a `velocity` `u + iv` as arrows, as many as the panel has room for."""
        explained = np.nan_to_num(explained).clip(TINY)
        opacity = np.interp(explained / explained.max(), ARROW_FADE, [0, 1])
        for_room = ARROW_GAP * len(self.x) / self._inches_across(axes)
        stride = max(1, round(for_room), round(max(velocity.shape) / MOST_ARROWS))
        some = slice(min(stride, *velocity.shape) // 2, None, stride)
        arrows = (velocity * self.east)[some, some]
        colours = np.zeros((arrows.size, 4))  # black, with the opacity last
        colours[:, 3] = ARROW_OPACITY * (opacity * ~self.is_land)[some, some].ravel()
        gap = stride * (self.x[1] - self.x[0])
        axes.quiver(
            self.x[some],
            self.y[some],
            arrows.real,
            arrows.imag,
            color=colours,
            pivot="mid",
            units="inches",
            scale_units="x",
            scale=top_speed / (ARROW_LENGTH * gap),
            width=ARROW_WIDTH,
            headwidth=3.5,
        )

    def draw_tails(self, axes: Axes, fixes: pd.DataFrame, time: pd.Timestamp, colour: str) -> None:
        """Draw the drifters that report at `time`, each with a tail along the way that it came."""
        step = pd.Timedelta(seconds=self.currents.attrs["time_step_seconds"])
        recent = fixes[fixes.time.between(time - TAIL_STEPS * step, time + step)]
        last_report = recent.groupby("id").time.transform("max")
        recent = recent[last_report >= time - step]
        if recent.empty:
            return
        legs, _ = self._legs(recent)
        axes.add_collection(LineCollection(list(legs), colors=colour, linewidths=0.6))
        x, y = self.places(recent.groupby("id").tail(1)).T
        axes.scatter(x, y, s=4, color=colour, linewidths=0, zorder=2)

    def draw_tracks(self, axes: Axes, fixes: pd.DataFrame) -> None:
        """Draw whole tracks, coloured by time, and label the panel."""
        stride = math.ceil(len(fixes) / MOST_LEGS)
        legs, days = self._legs(fixes.groupby("id").nth(slice(None, None, stride)))
        lines = LineCollection(list(legs), array=days, cmap="plasma", linewidths=0.4)
        lines.set_rasterized(True)  # As vectors, so many legs would take megabytes.
        axes.add_collection(lines)
        self.set_limits(axes)
        label_panel(axes, "Tracks", lines, "days since the start")

    def places(self, fixes: pd.DataFrame) -> np.ndarray:
        """Return where the fixes are on the axes, `[N, 2]`."""
        where = locate(self.currents, fixes.lon.to_numpy(), fixes.lat.to_numpy())
        return np.stack(list(where.values()), -1) / self.unit

    def set_limits(self, axes: Axes) -> None:
        """Give a panel the limits and the shape of the map."""
        (left, bottom), (right, top) = self.corners
        axes.set(xlim=(left, right), ylim=(bottom, top), aspect=self.aspect)

    def finish(self, axes: Axes) -> None:
        """Draw a panel's land, limits, labels and ticks, and on a polar map its graticule."""
        if self.shore is not None:
            draw_land(axes, self.shore)
        elif self.is_land.any():
            axes.contourf(
                self.x, self.y, self.is_land, [0.5, 1], colors=LAND_COLOUR, zorder=LAND_ORDER
            )
        self.set_limits(axes)
        if "crs" in self.currents:
            draw_graticule(axes, self.x, self.y, self.currents.lon.values, self.currents.lat.values)
        width = self._inches_across(axes)
        label_axes(axes, self.planar, width, width / self.width_over_height)

    def _inches_across(self, axes: Axes) -> float:
        """Return about how wide the map will be, once the axes have taken its shape."""
        width, height = inches_of(axes)
        return min(width, height * self.width_over_height)

    def _legs(self, fixes: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Return the two ends of each leg to be drawn, `[N, 2, 2]`, and its time in days."""
        places = self.places(fixes)
        gaps = fixes.groupby(["id", "segment"]).time.diff()
        ends = np.flatnonzero(gaps <= LONG_GAP * gaps.median())
        # A leg that seems to cross half the map goes round the back of the world.
        widths = np.abs(places[ends, 0] - places[ends - 1, 0])
        ends = ends[widths < np.ptp(self.x) / 2]
        days = ((fixes.time - fixes.time.min()) / pd.Timedelta(days=1)).to_numpy()
        return np.stack([places[ends - 1], places[ends]], 1), days[ends]
