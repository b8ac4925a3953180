"""Pictures of samples, after Apte, Jones and Stuart (2008)."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from torch import Tensor

from torchlda.flows.base import Flow
from torchlda.flows.toy.two_mode import TwoModeFlow
from torchlda.geo.grid import Grid
from torchlda.plots.saving import array

BINS, MOST_PANELS, TAIL = 40, 12, 0.001
COLOURS = "C0", "C1"


def plot_marginals(names: Sequence[str], groups: Mapping[str, Tensor], truth: Tensor, when: str) -> Figure:
    """The density of each value, with a line for each set of samples in the two `groups`, `[sets, N, n]`."""
    shown = range(min(len(names), MOST_PANELS))
    rows, columns = math.ceil(len(shown) / 3), min(len(shown), 3)
    figure = Figure((3.4 * columns, 2.4 * rows + 0.6), layout="constrained")
    for index in shown:
        axes, sets = figure.add_subplot(rows, columns, index + 1), [array(x[..., index]) for x in groups.values()]
        for label, colour, lines in zip(groups, COLOURS, sets, strict=True):
            for number, line in enumerate(lines.astype(float)):
                counts, edges = np.histogram(
                    line, min(BINS, math.ceil(2 * len(line) ** (1 / 3))), tuple(np.quantile(line, [TAIL, 1 - TAIL]))
                )
                density = counts / (len(line) * np.diff(edges))
                axes.plot((edges[1:] + edges[:-1]) / 2, density, colour, lw=1, label=None if number else label)
        axes.axvline(float(truth[index]), color="k", linestyle=":", label="truth")
        axes.set(xlabel=names[index], ylabel=None if index % 3 else f"density at {when}", ylim=(0, None))
        axes.locator_params("x", nbins=5)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def plot_pairs(
    names: Sequence[str], pairs: Sequence[tuple[str, str]], clouds: Mapping[str, Tensor], truth: Tensor, when: str
) -> Figure:
    """The two `clouds` `[N, n]` in the plane of each of `pairs`. The first is on top."""
    figure = Figure((4.2 * len(pairs) + 0.4, 4.2), layout="constrained")
    for axes, pair in zip(figure.subplots(1, len(pairs), squeeze=False)[0], pairs, strict=True):
        index = [names.index(name) for name in pair]
        for order, (label, cloud) in enumerate(clouds.items()):
            axes.scatter(*array(cloud[:, index]).T, 3, COLOURS[order], alpha=0.5, lw=0, label=label, zorder=2 - order)
        axes.plot(*array(truth[index]), "k*", markersize=10, label=f"truth at {when}")
        axes.set(xlabel=pair[0], ylabel=pair[1])
    legend = figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    for handle in legend.legend_handles[:-1]:
        handle.set(sizes=[30], alpha=1)  # type: ignore[union-attr]
    return figure


def plot_analyses(positions: Tensor, fixes: Tensor) -> Figure:
    """A particle's members before and after each of its first fixes, `[K, 2, N, 2]`."""
    figure = Figure((3.8 * len(positions), 7), layout="constrained")
    panels = figure.subplots(2, len(positions), squeeze=False)
    for (row, column), axes in np.ndenumerate(panels):
        axes.scatter(*array(positions[column, row]).T, 3, "C1", alpha=0.5, lw=0)
        axes.plot(*array(fixes[column]), "k+", markersize=12, label="the fix")
        axes.set(title=f"members {('before', 'after')[row]} fix {column + 1}", xlabel="x", ylabel="y")
        axes.set_aspect("equal", "datalim")
        axes.locator_params(nbins=5)
    figure.axes[0].legend()
    return figure


def plot_track(flow: Flow, states: Tensor, run: int, track: Tensor, fixes: Tensor) -> Figure:
    """The particles' `track` `[T, L, 2]` and `fixes` over the first state of the flow's `run`."""
    low, high = track.flatten(0, 1).aminmax(dim=0)
    reach = 0.8 * float((high - low).max()) or 1.0
    grid = Grid(*(torch.linspace(-reach, reach, 100).to(track) + middle for middle in (low + high) / 2))
    x, y, velocity = array(grid.x), array(grid.y), array(flow.velocity_on(states, grid)[run])
    figure = Figure((6, 5), layout="constrained")
    axes = figure.subplots()
    if isinstance(flow, TwoModeFlow):
        height = array(flow.height(states, grid.points)[run]).reshape(len(y), len(x))
        figure.colorbar(axes.pcolormesh(x, y, height, cmap="RdBu_r", norm=CenteredNorm(), alpha=0.7), label="height")
    axes.quiver(x[2::5], y[2::5], *velocity[2::5, 2::5].transpose(2, 0, 1), color="0.4", pivot="mid")
    axes.plot(*array(track).transpose(2, 0, 1), "k", lw=1)
    axes.plot(*array(track[0]).T, "ks", label="start")
    axes.plot(*array(fixes.flatten(0, 1)).T, "o", color="gold", markeredgecolor="k", markersize=5, label="fixes")
    axes.set(title="the true track over the flow at t = 0", xlabel="x", ylabel="y", aspect="equal")
    axes.legend()
    return figure
