"""Pictures that compare a model in training with its baseline, on the validation data."""

import math
import warnings
from typing import cast

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchlda.core.errors import DivergenceError, FilterWarning
from torchlda.filters.base import Diagnostics, Filter
from torchlda.filters.driver import run
from torchlda.flows.spectral import SpectralFlow
from torchlda.plots.channels import plot_panels
from torchlda.plots.innovations import plot_diagnostics
from torchlda.training.baseline import Baseline
from torchlda.training.fields import FieldTraining
from torchlda.training.tracks import TrackTraining

PIXELS = 64  # along each side of the field of a spectral flow
PICTURED_SEGMENTS = 10  # at most this many segments of the validation's record are filtered
PICTURED_TIMES = 40  # the diagnostics are averaged over at most this many intervals


@torch.no_grad()
def pictures_of(baseline: Baseline) -> dict[str, Figure]:
    """Return figures of the training that has this `baseline`, by their TensorBoard tags."""
    training = baseline.training
    if isinstance(training, FieldTraining):
        return {"validation/forecast": _plot_forecasts(training, baseline)}
    if isinstance(training, TrackTraining):
        try:
            return {"validation/innovations": _plot_innovations(training, baseline)}
        except DivergenceError as error:
            warnings.warn(f"No picture was drawn: {error}", FilterWarning, stacklevel=1)
    return {}


def _plot_forecasts(training: FieldTraining, baseline: Baseline) -> Figure:
    """Return a figure of the truth a horizon ahead, and of both forecasts of it."""
    start, truth, forecast = training.example()
    simple_forecast = start
    if not baseline.is_persistence:
        with baseline.in_place_of_model():
            _, _, simple_forecast = training.example()
    lead = training.horizon * training.interval
    states = {
        f"truth after a time of {lead:.4g}": truth,
        "model's forecast": forecast,
        f"baseline: {baseline.name}": simple_forecast,
    }

    model = training.model
    if not isinstance(model, SpectralFlow):
        fields = {title: model.to_fields(state) for title, state in states.items()}
        return plot_panels(model.channels, model.size, fields)
    grid = model.basis.grid(PIXELS)
    fields = {title: model.velocity(state, grid).movedim(-1, 0) for title, state in states.items()}
    width, height = model.domain.tolist()
    return plot_panels(["u", "v"], (width, height), fields)


def _plot_innovations(training: TrackTraining, baseline: Baseline) -> Figure:
    """Return a figure of how well the model and the baseline predict each next observation."""
    record = training.stretches["validation"][: PICTURED_SEGMENTS * training.segment]
    record = record.to(training.device)
    every = math.ceil(len(record) / PICTURED_TIMES)

    def filtered() -> tuple[Tensor, Diagnostics]:
        generator = torch.Generator().manual_seed(training.seed)
        # An untrained model may well lose track, which is no reason to warn.
        with warnings.catch_warnings(action="ignore", category=FilterWarning):
            method = cast(Filter, training.learner)
            posterior = run(method, record, every=every, generator=generator)
        series = posterior.diagnostics_series[1:]
        return posterior.time[1:], series.map(lambda values: values.reshape(len(values), -1).sum(1))

    time, of_model = filtered()
    with baseline.in_place_of_model():
        _, of_baseline = filtered()
    return plot_diagnostics(time, {"model": of_model, f"baseline: {baseline.name}": of_baseline})
