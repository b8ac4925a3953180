"""Pictures of coherent patterns in a channel, after Maclean et al. (2017)."""

import math
from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from torch import Tensor

from torchlda.plots.saving import array

LABEL = "pattern, scaled, with the sign nearest to the first"


def plot_patterns(start: Tensor, ends: Tensor, patterns: Tensor, strengths: Sequence[float], time: float) -> Figure:
    """For each of `strengths`, the tracers at their `start` `[L, 2]` and their `ends`, coloured by their pattern."""
    figure = Figure((9.5, 2.2 * len(strengths) + 0.3), layout="compressed")
    panels = figure.subplots(len(strengths), 2, sharex=True, sharey=True, squeeze=False)
    for (left, right), end, pattern, strength in zip(panels, ends, _shades(patterns), strengths, strict=True):
        _tracers(left, start, pattern, 14, f"ε = {strength:g}, t = 0")
        dots = _tracers(right, end, pattern, 14, f"ε = {strength:g}, t = {time:g}")
    figure.colorbar(dots, ax=panels, label=LABEL, shrink=0.5)
    return figure


def plot_realisations(start: Tensor, ends: Tensor, patterns: Tensor, time: float) -> Figure:
    """Numbered tracers at their `start`, and at their `ends` `[3, L, 2]` under three realisations of the noise."""
    figure = Figure((11, 5.6), layout="compressed")
    panels, titles = figure.subplots(2, 2, sharex=True, sharey=True), [f"noise {i}, t = {time:g}" for i in (1, 2, 3)]
    shown = zip(panels.flat, [start, *ends], [None, *_shades(patterns)], ["t = 0", *titles], strict=True)
    for axes, positions, pattern, title in shown:
        dots = _tracers(axes, positions, pattern, 70, title)
        for number, (x, y) in enumerate(positions.tolist(), 1):
            axes.annotate(str(number), (x % math.tau, y), (5, 3), textcoords="offset points", fontsize=8)
    figure.colorbar(dots, ax=panels, label=LABEL)
    return figure


def plot_distances(trials: Tensor, distances: Mapping[str, Tensor], truth: float, time: float) -> Figure:
    """Each of `distances` from the observed tracks, against the `trials` of ε."""
    figure = Figure((4.4 * len(distances), 3.5), layout="constrained")
    for axes, (name, values) in zip(figure.subplots(1, len(distances)), distances.items(), strict=True):
        axes.scatter(array(trials), array(values), 4, alpha=0.6, lw=0)
        axes.axvline(truth, color="k", linestyle=":", label="true ε")
        axes.set(xlabel="ε", ylabel=name, title=f"t = {time:g}")
    figure.axes[0].legend()
    return figure


def _shades(patterns: Tensor) -> Tensor:
    shades = patterns / patterns.amax(-1, keepdim=True)
    return shades.where((shades @ (shades[0] - shades[0].mean()))[:, None] >= 0, 1 - shades)


def _tracers(axes: Axes, positions: Tensor, pattern: Tensor | None, size: float, title: str) -> PathCollection:
    x, y = array(positions).T
    axes.set(title=title, xlim=(0, math.tau), ylim=(0, math.pi), aspect="equal", xlabel="x", ylabel="y")
    axes.label_outer()
    if pattern is None:
        return axes.scatter(x % math.tau, y, size, "0.6")
    return axes.scatter(x % math.tau, y, size, array(pattern), vmin=0, vmax=1, lw=0)
