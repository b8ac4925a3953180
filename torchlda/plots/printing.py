"""Figures at the size of a journal's page, and panels on a user's own axes."""

import io
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib import rc_context, rcParams
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure

from torchlda.core.errors import InputError

# The usual widths of one column of a journal and of its whole page, in inches.
COLUMN_WIDTH = 3.5
PAGE_WIDTH = 7.2
WIDE = 1.7  # A map is wide if its width is more than this many times its height.
TALL = 0.8  # It is tall if its width is less than this share of its height.
FONT_SIZE = 8  # points
PRINT_DOTS_PER_INCH = 300
SCREEN_DOTS_PER_INCH = 150
LETTER_WIDTH = 0.53  # of an average letter, as a share of the font's size
LINE_SPACING = 1.4  # in sizes of the font
POINTS_PER_INCH = 72

PRINT_STYLE: dict[Any, Any] = {
    "font.size": FONT_SIZE,
    "axes.titlesize": FONT_SIZE,
    "figure.titlesize": FONT_SIZE,
    "legend.fontsize": FONT_SIZE - 1,
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.0,
}
# By default, Matplotlib turns an SVG's letters into outlines, and gives a PDF Type 3 fonts, which
# journals refuse.
TEXT_AS_TEXT: dict[Any, Any] = {"svg.fonttype": "none", "pdf.fonttype": 42, "ps.fonttype": 42}

Panels = Axes | Sequence[Axes] | np.ndarray


class PrintFigure(Figure):
    """A figure whose files keep their text as text, and have the resolution of print."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        options.setdefault("dpi", PRINT_DOTS_PER_INCH)
        with rc_context(TEXT_AS_TEXT):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        """Return the picture that a notebook shows, which it otherwise does only with pyplot."""
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=SCREEN_DOTS_PER_INCH)
        return picture.getvalue()


@contextmanager
def new_figure(
    width: float, height: float, layout: str = "compressed", heading: str = ""
) -> Iterator[Figure]:
    """Yield a figure of this size in inches, with more room above for any `heading`.

    What the block draws has the lettering of print.
    """
    heading = wrapped(heading, width, FONT_SIZE)
    height += LINE_SPACING * len(heading.splitlines()) * FONT_SIZE / POINTS_PER_INCH
    with rc_context(PRINT_STYLE):
        figure = PrintFigure((width, height), layout=layout)  # type: ignore[arg-type]
        if heading:
            figure.suptitle(heading, parse_math=False)
        yield figure
        # Ticks are made only when the figure is drawn, by which time the style has ended.
        for axes in figure.axes:
            axes.tick_params(which="both", labelsize=FONT_SIZE - 1, width=0.6)
            axes.tick_params(length=2.5)


@contextmanager
def panels_on(
    ax: Panels | None, count: int, height: float, columns: int = 2, heading: str = ""
) -> Iterator[list[Axes]]:
    """Yield the axes of a figure's first panels: the user's own, or else `count` new ones.

    Args:
        ax: The user's axes, of which there may be fewer than `count`.
        count: How many panels the whole figure has.
        height: That of a new panel with its labels, in inches. It is a column wide.
        columns: The most panels in a row of a new figure.
        heading: The title of a new figure.
    """
    if ax is not None:
        yield given_axes(ax, count)
        return
    columns = min(columns, count)
    rows = -(-count // columns)
    width = COLUMN_WIDTH if columns == 1 else PAGE_WIDTH
    with new_figure(width, rows * height, heading=heading) as figure:
        yield [figure.add_subplot(rows, columns, 1 + index) for index in range(count)]


def given_axes(ax: Panels, most: int) -> list[Axes]:
    """Return a user's axes as a list, once it is known that each will get a panel."""
    panels = list(np.ravel(np.asarray(ax, object)))
    if not panels or not all(isinstance(each, Axes) for each in panels):
        raise InputError(f"`ax` must be Matplotlib axes, as from plt.subplots, not {ax!r}.")
    if len(panels) > most:
        raise InputError(f"`ax` has {len(panels)} axes, but this figure has only {most}.")
    return panels


def figure_of(axes: Axes) -> Figure:
    """Return the whole figure that holds the `axes`, even if they lie in a subfigure."""
    return axes.figure.figure


def inches_of(axes: Axes) -> np.ndarray:
    """Return the width and the height of the room that a panel has."""
    return np.array(axes.get_position(original=True).size) * axes.figure.bbox.size / axes.figure.dpi


def set_title(axes: Axes, title: str) -> None:
    """Give a panel a title, which is broken into lines that are no wider than the panel."""
    size = rcParams["axes.titlesize"]
    points = axes.set_title("", loc="left", fontsize=size).get_fontproperties().get_size()
    width, _ = inches_of(axes)
    axes.set_title(wrapped(title, width, points), loc="left", parse_math=False)


def colour_bar(
    axes: Axes, scale: ScalarMappable, label: str, extend: str = "neither", length: float = 1
) -> Colorbar:
    """Put a colour bar beside a map, or below one that is too low for the bar's label."""
    aspect = axes.get_aspect()
    is_wide = aspect != "auto" and axes.get_data_ratio() * float(aspect) < 1 / WIDE
    place: dict = {"pad": 0.02}
    if is_wide and inches_of(axes)[0] < PAGE_WIDTH / 2:
        place = {"location": "bottom", "aspect": 35}
        if figure_of(axes).get_layout_engine() is not None:
            place["pad"] = 0.03
    return axes.figure.colorbar(scale, ax=axes, label=label, extend=extend, shrink=length, **place)


def wrapped(text: str, width: float, font_size: float) -> str:
    """Return `text` in lines that fit in a `width` in inches, at a `font_size` in points."""
    letters = max(1, round(width * POINTS_PER_INCH / (LETTER_WIDTH * font_size)))
    return "\n".join(
        textwrap.fill(line, letters, break_long_words=False, break_on_hyphens=False)
        for line in text.splitlines()
    )
