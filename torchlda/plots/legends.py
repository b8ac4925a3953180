"""The legend that figures with several panels share."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend


def legend_above(figure: Figure, axes: Axes) -> Legend:
    """Put the legend of one panel's `axes` in a row above the whole figure, and return it."""
    handles, labels = axes.get_legend_handles_labels()
    return figure.legend(handles, labels, loc="outside upper center", ncols=3, frameon=False)
