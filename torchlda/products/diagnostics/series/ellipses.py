"""Tidal ellipses, in each sample.

A tide `W₊ exp(iV) + W₋ exp(-iV)` traces an ellipse (Foreman 1978), with

    semi-major axis = |W₊| + |W₋|,    inclination = (arg W₊ + arg W₋) / 2,
    semi-minor axis = |W₊| - |W₋|,    phase lag = (arg W₋ - arg W₊) / 2.

Adding 180° to both angles gives the same tide.
"""

import math

import torch
import xarray as xr
from numpy.typing import ArrayLike
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.products.diagnostics import results
from torchlda.products.diagnostics.samples import CurrentSamples
from torchlda.products.diagnostics.series.constituents import notes_on_companions
from torchlda.products.diagnostics.series.harmonics import HarmonicFit
from torchlda.products.diagnostics.series.inertial import notes_on_tides
from torchlda.products.diagnostics.series.sites import series_on_earth, sites_of
from torchlda.products.diagnostics.times import notes_on_period, period_attributes

DIMS = "constituent", "site"
NO_NODAL_CORRECTION = "The ellipses are those of this period, with no nodal correction."


def tidal_ellipses(samples: CurrentSamples, sites: ArrayLike | None, times: Tensor) -> xr.Dataset:
    """Return the ellipse of each tide that the record can separate, at each site."""
    fit = HarmonicFit(samples, times)
    if not fit.tides:
        raise InputError(f"No tide can be fitted. {' '.join(fit.notes[:2])}")
    position = sites_of(samples, sites, times)
    amplitudes = series_on_earth(samples, position, times).map(fit.amplitudes)
    forward, backward = amplitudes.members.unbind(1)
    inclination, phase = _angles(forward, backward)
    quantities = {
        "semi_major": (forward.abs() + backward.abs(), "semi-major axis", "m s-1"),
        "semi_minor": (
            forward.abs() - backward.abs(),
            "semi-minor axis, positive if the tide turns anticlockwise",
            "m s-1",
        ),
        "inclination": (
            inclination,
            "direction of the major axis, anticlockwise from east",
            "degree",
        ),
        "phase": (phase, "Greenwich phase lag of the flow in that direction", "degree"),
    }
    explained = amplitudes.explained(-3)
    result = xr.merge(
        results.with_errors(name, members, explained, DIMS, about, units)
        for name, (members, about, units) in quantities.items()
    )
    periods = [math.tau / tide.frequency for tide in fit.tides]
    result = result.assign_coords(
        results.place_coordinates(samples, position, "site")
    ).assign_coords(
        constituent=[tide.name for tide in fit.tides],
        period=("constituent", periods, {"long_name": "period of the tide", "units": "s"}),
    )
    notes = [
        *notes_on_period(samples, times),
        *fit.notes,
        *notes_on_tides(fit, samples.frame.coriolis(position)),
        *notes_on_companions(fit.tides, fit.duration),
        NO_NODAL_CORRECTION,
    ]
    return results.labelled(
        result, samples, "tidal_ellipses", notes, period_attributes(samples, times)
    )


def _angles(forward: Tensor, backward: Tensor) -> tuple[Tensor, Tensor]:
    """Return the inclination and the phase lag in degrees, from `W₊` and `W₋` `[S, ...]`.

    The samples stay on the branch of their mean tide, so that an interval does not wrap around.
    """
    usual_inclination = (forward.mean(0) * backward.mean(0)).angle() / 2 % math.pi
    inclination = _near(usual_inclination, (forward * backward).angle() / 2, math.pi)
    # Along the major axis, the flow is the real part of this times exp(iV).
    turn = torch.exp(-1j * inclination)
    along_axis = forward * turn + (backward * turn).conj()
    usual_phase = -along_axis.mean(0).angle() % math.tau
    return inclination.rad2deg(), _near(usual_phase, -along_axis.angle(), math.tau).rad2deg()


def _near(centre: Tensor, angles: Tensor, period: float) -> Tensor:
    """Return the `angles`, moved by whole periods to within half a period of a `centre`."""
    return centre + (angles - centre + period / 2) % period - period / 2
