"""Lines in panels, for the results of a sweep."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullLocator

LINE_STYLES = ["-", "--", ":", "-."]
COLOUR_COUNT = 10  # matplotlib's cycle has the colours C0 to C9
FEW_VALUES = 10  # with no more values of x than this, each gets a marker and an error bar


def plot_panels(points: pd.DataFrame, x_label: str, log: str) -> Figure:
    """Return a figure of lines with error bars, in a grid of panels.

    Args:
        points: A table with a row for each point. `x`, `y` and `error` place the point. The texts
            `row` and `column` choose its panel, `colour` and `style` choose its line, and
            `quantity` says what `y` is.
        x_label: The label of the x axis.
        log: The axes that are logarithmic: `""`, `"x"`, `"y"` or `"xy"`.
    """
    rows = list(points["row"].unique())
    columns = list(points["column"].unique())
    colours = list(points["colour"].unique())
    styles = list(points["style"].unique())
    figure = Figure((3.3 * len(columns) + 2, 2.9 * len(rows) + 0.3), layout="constrained")
    one_quantity = points.quantity.nunique() == 1
    panels = figure.subplots(
        len(rows), len(columns), squeeze=False, sharex=True, sharey=one_quantity
    )

    x_is_numeric = pd.api.types.is_numeric_dtype(points.x)
    if not x_is_numeric:
        points = points.assign(x=[str(x) for x in points.x])
        log = log.replace("x", "")
    for axis in log:
        points = points[points[axis] > 0]

    has_few_values = points.x.nunique() <= FEW_VALUES
    marks: dict = {}
    if not x_is_numeric and len(styles) == 1:  # a line would suggest something between the names
        marks = {"linestyle": "none", "marker": "o", "markersize": 5}
    elif has_few_values:
        marks = {"marker": "o", "markersize": 3}

    lines = points.groupby(["row", "column", "colour", "style"], sort=False)
    for (row, column, colour, style), line in lines:
        axes = panels[rows.index(row), columns.index(column)]
        mean = line.groupby("x", sort=x_is_numeric)[["y", "error"]].mean()
        look = _look(colours.index(colour), styles.index(style)) | marks
        axes.errorbar(mean.index, mean.y, mean.error if has_few_values else None, **look)
        _label_panel(axes, row, column, line.quantity.iloc[0])
        axes.set(**{f"{axis}scale": "log" for axis in log})
        if has_few_values and "x" in log:
            _tick_each(axes, sorted(points.x.unique()))

    for axes in panels[-1]:
        axes.set_xlabel(x_label)
        if pd.api.types.is_integer_dtype(points.x) and "x" not in log:
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        if not x_is_numeric:
            axes.tick_params("x", labelrotation=30)
    entries = _legend_entries(colours, styles)
    if entries:
        figure.legend(handles=entries, loc="outside right center", frameon=False)
    return figure


def _look(colour: int | None, style: int) -> dict:
    """Return matplotlib's options for the colour and style with these numbers. None is black."""
    return {
        "color": "black" if colour is None else f"C{colour % COLOUR_COUNT}",
        "linestyle": LINE_STYLES[style % len(LINE_STYLES)],
    }


def _label_panel(axes: Axes, row: str, column: str, quantity: str) -> None:
    """Name the `quantity` on the y axis, and the rest of the `row` and `column` in the title."""
    parts = [text.removesuffix(quantity).strip() for text in (row, column)]
    title = ", ".join(part for part in parts if part)
    axes.set(title=title, ylabel=quantity.replace("_", " "))


def _tick_each(axes: Axes, values: list[float]) -> None:
    """Put a tick on the x axis at each of the `values`, and nowhere else."""
    axes.set_xticks(values, [f"{value:g}" for value in values], fontsize=8, rotation=60)
    axes.xaxis.set_minor_locator(NullLocator())


def _legend_entries(colours: list[str], styles: list[str]) -> list[Line2D]:
    """Return a sample line for each colour and each style that has a name."""
    # One key may set both the colour and the style, so that lines which coincide stay visible.
    paired = colours == styles
    entries = []
    for index, name in enumerate(colours):
        if name:
            entries.append(Line2D([], [], label=name, **_look(index, index if paired else 0)))
    for index, name in enumerate(styles):
        if name and not paired:
            entries.append(Line2D([], [], label=name, **_look(colour=None, style=index)))
    return entries
