"""Pictures of one run of a twin experiment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from torch import Tensor

from torchlda.bases.basis import Basis
from torchlda.bases.pairs import velocity_covariance
from torchlda.core.layout import diagonal
from torchlda.plots.saving import array

ARROWS, PIXELS = 16, 96


@dataclass(frozen=True)
class Fields:
    """The true modes, and the belief about the model's. `covariance` is in real form, or its diagonal `[2M, 1]`."""

    basis: Basis
    truth: Tensor
    model: Basis
    mean: Tensor
    covariance: Tensor


def plot_fields(fields: Fields, particles: Tensor | None, time: float) -> Figure:
    """`plot_velocities` of modes."""
    grid = fields.basis.grid(PIXELS)
    true, found = fields.basis.velocity(fields.truth, grid), fields.model.velocity(fields.mean, grid)
    if fields.covariance.shape[-1] == 1:  # independent modes give the same spread everywhere
        variance = (2 * fields.covariance.view(-1, 2).sum(-1) @ fields.model.gain).expand(PIXELS, PIXELS)
    else:
        variance = diagonal(velocity_covariance(fields.model, fields.covariance, grid)).sum(-1)
    return plot_velocities(fields.basis.size, true, found, variance.clamp(min=0).sqrt(), particles, time)


def plot_velocities(
    size: Tensor, true: Tensor, found: Tensor, std: Tensor, particles: Tensor | None, time: float
) -> Figure:
    """The true and estimated velocity `[n, n, 2]` over a domain of `size`, the error, and its expected length `std`.

    NaN is land.
    """
    (width, height), error, count = size.tolist(), (found - true).norm(dim=-1), len(true)
    fastest, worst = (float(x.nan_to_num().max()) for x in (true.norm(dim=-1), torch.maximum(error, std)))
    xs, ys = (side * (np.arange(count) + 0.5) / count for side in (width, height))

    figure = Figure((13, 0.7 + min(6.0, 2.75 * height / width)), layout="compressed")
    panels, some = figure.subplots(1, 4, sharey=True), slice(count // ARROWS // 2, None, count // ARROWS)
    titles = f"truth at t = {time:.4g}", "estimate", "error", "standard deviation"
    for i, values in enumerate([true.norm(dim=-1), found.norm(dim=-1), error, std]):
        colours, top = ("YlGnBu", 1.25 * fastest) if i < 2 else ("OrRd", worst)
        image = panels[i].imshow(array(values), colours, vmin=0, vmax=top, origin="lower", extent=(0, width, 0, height))
        if i < 2:
            u, v = array((true, found)[i][some, some]).transpose(2, 0, 1)
            panels[i].quiver(xs[some], ys[some], u, v, scale=ARROWS * fastest / 1.4, pivot="mid")
        if particles is not None:
            (x, y), colour = array(particles).T, "magenta" if i < 2 else "blue"
            panels[i].scatter(x, y, s=min(14, 1500 / len(x)), color=colour, edgecolors="white", linewidths=0.3)
        panels[i].set(title=titles[i], xlim=(0, width), ylim=(0, height), facecolor="0.8")
        if i % 2:
            figure.colorbar(image, ax=panels[i], label="speed" if i < 2 else "length of the vector")
    return figure


def plot_floes(fields: Fields, outlines: Sequence[np.ndarray], hidden: Sequence[bool], day: float) -> Figure:
    """`plot_fields` in km and days, under the floes' `outlines`. Those that are `hidden` are dashed."""
    figure, size = plot_fields(fields, None, day), array(fields.basis.size)
    shifts = size * np.array(list(product([-1, 0, 1], repeat=2)))  # a floe on an edge shows on both sides
    shapes = [outline - outline[0] // size * size + shift for outline in outlines for shift in shifts]
    styles = ["--" if unseen else "-" for unseen in hidden for _ in shifts]
    for axes in figure.axes[:4]:
        axes.add_collection(PolyCollection(shapes, facecolors="none", edgecolors="m", linestyles=styles, lw=0.8))
        axes.set_xlabel("km")
    figure.axes[0].set(title=f"truth on day {day:g}", ylabel="km")
    for bar in figure.axes[4:]:
        bar.set_ylabel(f"{bar.get_ylabel()} (km/day)")
    return figure


def plot_series(names: Sequence[str], time: Tensor, truth: Tensor, mean: Tensor, variance: Tensor) -> Figure:
    """Some real values over time, `[T, n]`, with two standard deviations around the estimate."""
    figure = Figure((10, 0.8 + 1.6 * len(names)), layout="constrained")
    panels, t = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0], array(time)
    for i, axes in enumerate(panels):
        centre, band = array(mean[:, i]), array(2 * variance[:, i].sqrt())
        axes.fill_between(t, centre - band, centre + band, alpha=0.25, linewidth=0, label="± 2 standard deviations")
        axes.plot(t, centre, linewidth=1, label="estimate")
        axes.plot(t, array(truth[:, i]), "k", linewidth=0.8, label="truth")
        axes.set_ylabel(names[i])
    panels[-1].set_xlabel("time")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def plot_spectra(wavenumber: Tensor, true: Tensor, mean: Tensor, total: Tensor) -> Figure:
    """The energy in each shell: of the truth, of the posterior mean, and of mean plus variance."""
    figure = Figure((5, 3.8), layout="constrained")
    axes = figure.subplots()
    for values, style, label in (true, "k-o", "truth"), (mean, "C0--.", "mean"), (total, "C1-.", "mean plus variance"):
        shown = (values > 0) & (wavenumber > 0)
        axes.plot(array(wavenumber[shown]), array(values[shown]), style, markersize=3, label=label)
    axes.set(xlabel="wavenumber", ylabel="energy in the shell", yscale="log" if true[1:].any() else "linear")
    axes.legend(frameon=False)
    return figure


def plot_parameters(wavenumber: Tensor, pairs: Mapping[str, tuple[Tensor, Tensor]]) -> Figure:
    """Each mode's true and estimated parameters against `|k|`."""
    figure = Figure((3.1 * len(pairs), 3.1), layout="constrained")
    for axes, (name, (true, found)) in zip(figure.subplots(1, len(pairs)), pairs.items(), strict=True):
        axes.plot(array(wavenumber), array(found), "C0.", label="estimate")
        axes.plot(array(wavenumber), array(true), "k_", label="truth")
        axes.set(xlabel="|k|", title=name)
    figure.axes[0].legend(frameon=False)
    return figure


def plot_lattice(wavenumbers: Tensor, energies: Mapping[str, Tensor]) -> Figure:
    """Each mode's energy over the plane of wavenumbers, in a panel for each of `energies`."""
    figure, reach = Figure((3.6 * len(energies) + 1, 3.6), layout="compressed"), int(wavenumbers.abs().max())
    (kx, ky), top = array(wavenumbers).T, max(float(energy.max()) for energy in energies.values())
    least, extent = 1e-5 * top, (-reach - 0.5, reach + 0.5) * 2
    for axes, (name, energy) in zip(figure.subplots(1, len(energies), sharey=True), energies.items(), strict=True):
        lattice = np.full((2 * reach + 1,) * 2, least)
        lattice[reach + ky, reach + kx] = lattice[reach - ky, reach - kx] = array(energy).clip(least)
        image = axes.imshow(lattice, "YlGnBu", LogNorm(least, top), origin="lower", extent=extent)
        axes.set(title=name, xlabel="kx")
    figure.axes[0].set_ylabel("ky")
    figure.colorbar(image, label="energy of the mode")
    return figure
