"""A picture of filters' diagnostics over time."""

from collections.abc import Mapping

from matplotlib.figure import Figure
from torch import Tensor

from torchlda.filters.base import Diagnostics
from torchlda.plots.legends import legend_above
from torchlda.plots.saving import array


def plot_diagnostics(time: Tensor, series: Mapping[str, Diagnostics]) -> Figure:
    """Return a figure of the likelihood and the misfit for each observed value.

    `series` has the diagnostics of each named filter at the times `time`, all `[T]`.
    """
    figure = Figure((8, 4.8), layout="constrained")
    likelihood_panel, misfit_panel = figure.subplots(2, sharex=True)
    for index, (name, diagnostics) in enumerate(series.items()):
        style = ".--" if index else ".-"  # a later line must not hide the first
        seen = diagnostics.count > 0
        times = array(time[seen])
        log_likelihood = (diagnostics.log_likelihood / diagnostics.count)[seen]
        misfit = (diagnostics.misfit / diagnostics.count)[seen]
        likelihood_panel.plot(times, array(log_likelihood), style, label=name)
        misfit_panel.plot(times, array(misfit), style)
    misfit_panel.axhline(1, color="k", linewidth=0.8)
    likelihood_panel.set_title("Log-likelihood of an observed value (higher is better)", loc="left")
    misfit_panel.set_title("Squared innovation over its expected size (1 is right)", loc="left")
    misfit_panel.set_xlabel("time")
    legend_above(figure, likelihood_panel)
    return figure
