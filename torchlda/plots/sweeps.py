"""Lines in panels, for the results of a sweep."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullLocator

STYLES = ["-", "--", ":", "-."]
MOST_TICKS = 10


def plot_panels(points: pd.DataFrame, x_label: str, log: str) -> Figure:
    """Draw `points`, whose columns are x, y, error, and the texts row, column, colour, style and quantity."""
    rows, columns, colours, styles = (list(points[key].unique()) for key in ("row", "column", "colour", "style"))
    figure = Figure((3.3 * len(columns) + 2, 2.9 * len(rows) + 0.3), layout="constrained")
    panels = figure.subplots(len(rows), len(columns), squeeze=False, sharex=True, sharey=points.quantity.nunique() == 1)
    ordered = pd.api.types.is_numeric_dtype(points.x)
    if not ordered:
        points, log = points.assign(x=[str(x) for x in points.x]), log.replace("x", "")
    for axis in log:
        points = points[points[axis] > 0]

    def look(colour: int | None, style: int) -> dict:
        return {"color": "black" if colour is None else f"C{colour % 10}", "linestyle": STYLES[style % len(STYLES)]}

    for (row, column, colour, style), line in points.groupby(["row", "column", "colour", "style"], sort=False):
        axes = panels[rows.index(row), columns.index(column)]
        mean = line.groupby("x", sort=ordered)[["y", "error"]].mean()
        few = points.x.nunique() <= MOST_TICKS
        marks = {"marker": "o", "markersize": 3} if few else {}
        drawn = look(colours.index(colour), styles.index(style)) | marks
        if not ordered and len(styles) == 1:  # a line would suggest something between the names
            drawn |= {"linestyle": "none", "marker": "o", "markersize": 5}
        axes.errorbar(mean.index, mean.y, mean.error if few else None, **drawn)
        quantity = line.quantity.iloc[0]
        title = ", ".join(filter(None, (text.removesuffix(quantity).strip() for text in (row, column))))
        axes.set(title=title, ylabel=quantity.replace("_", " "), **{f"{axis}scale": "log" for axis in log})
        if few and "x" in log:
            axes.set_xticks(
                ticks := sorted(points.x.unique()), [f"{tick:g}" for tick in ticks], fontsize=8, rotation=60
            )
            axes.xaxis.set_minor_locator(NullLocator())
    for axes in panels[-1]:
        axes.set_xlabel(x_label)
        if pd.api.types.is_integer_dtype(points.x) and "x" not in log:
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        if not ordered:
            axes.tick_params("x", labelrotation=30)
    paired = colours == styles  # one key sets both, so that lines which coincide stay visible
    entries = [Line2D([], [], label=name, **look(i, i * paired)) for i, name in enumerate(colours) if name]
    entries += [Line2D([], [], label=name, **look(None, i)) for i, name in enumerate(styles) if name and not paired]
    if entries:
        figure.legend(handles=entries, loc="outside right center", frameon=False)
    return figure
