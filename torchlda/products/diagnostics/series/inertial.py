"""The inertial part of a time series, and what it can be told apart from.

An inertial oscillation comes and goes, so it has no fixed amplitude to fit. It is what the slow
curve and the tides leave in a band around the frequency `-f`.
"""

import math

import torch
from torch import Tensor

from torchlda.core.layout import exp_i
from torchlda.products.diagnostics.series import constituents
from torchlda.products.diagnostics.series.harmonics import FASTEST_SLOW, HarmonicFit, slow_curves

BAND = 0.25  # The band reaches about this share of `f` to each side.


def is_distinct(coriolis: Tensor, duration: float, step: float) -> Tensor:
    """Return whether a record shows an inertial oscillation apart from the slow current."""
    period = math.tau / coriolis.abs()
    is_sampled = period >= constituents.FEWEST_STEPS_PER_CYCLE * step
    return is_sampled & (period <= duration) & (coriolis.abs() > FASTEST_SLOW)


def inertial_part(series: Tensor, times: Tensor, coriolis: Tensor) -> Tensor:
    """Return what lies in the inertial band of `u + iv` `[..., T, P]`, at sites with `coriolis`."""
    parts = []
    for at_site, f in zip(series.unbind(-1), coriolis.tolist(), strict=True):
        turning = exp_i(-f * times)
        envelopes = slow_curves(times, BAND * abs(f)).to(turning)
        fitted = (at_site / turning) @ torch.linalg.pinv(envelopes).mT @ envelopes.mT
        parts.append(fitted * turning)
    return torch.stack(parts, -1)


def notes_on_band(coriolis: Tensor, duration: float, step: float) -> list[str]:
    """Return why the sites with this `coriolis`, if there are any, have no inertial part."""
    slowest, fastest = (float(each) for each in coriolis.abs().aminmax())
    notes = []
    if not fastest:
        return ["These tracks have no latitude, and so no inertial part."]
    if slowest <= FASTEST_SLOW:
        notes.append(
            "Within 17° of the equator, the inertial oscillation is part of the slow current."
        )
    elif duration * slowest < math.tau:
        notes.append(
            constituents.too_short(
                duration, "the inertial oscillation", "the slow current", slowest
            )
        )
    if math.tau / fastest < constituents.FEWEST_STEPS_PER_CYCLE * step:
        length = constituents.in_words(step)
        notes.append(f"A time step of {length} is too long to show the inertial oscillation.")
    return notes


def notes_on_tides(fit: HarmonicFit, coriolis: Tensor) -> list[str]:
    """Return a sentence for each tide that some site cannot tell from its inertial oscillation."""
    notes = []
    for tide in fit.tides:
        gap = float((coriolis.abs() - tide.frequency).abs().min())
        if coriolis.any() and gap * fit.duration < math.tau:
            sentence = constituents.too_short(
                fit.duration, "the inertial oscillation", tide.name, gap
            )
            notes.append(f"{sentence} So {tide.name} holds some of it.")
    return notes
