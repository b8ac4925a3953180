"""Legends that stand outside a figure's panels."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend


def legend_above(figure: Figure, axes: Axes) -> Legend:
    """Put the legend of one panel's `axes` in a row above the whole figure, and return it."""
    handles, labels = axes.get_legend_handles_labels()
    return figure.legend(handles, labels, loc="outside upper center", ncols=3, frameon=False)


def add_legend(axes: Axes, is_own_figure: bool) -> None:
    """Put a map's legend under a figure of our own, where it hides nothing, or else on the map."""
    handles, labels = axes.get_legend_handles_labels()
    if not handles:
        return
    if is_own_figure:
        axes.figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
    else:
        axes.legend(loc="best", fontsize="small")
