"""Samples whose mean is a flow in closed form, so that a diagnostic has a known answer."""

from dataclasses import dataclass, replace

import numpy as np
import torch

import torchlda as lda
from tests.oceans import FRAME, HOUR, KM
from torchlda.flows.fields import Field
from torchlda.geo.land import Land
from torchlda.geo.plane import Plane
from torchlda.products.diagnostics.samples import CurrentSamples

HALF_SIDE = 20 * KM


@dataclass
class Formula(Field):
    """The flow whose `u + iv` on the plane is `formula(x + iy, time)`, counted from a `centre`."""

    formula: object
    centre: torch.Tensor

    def __call__(self, probes):
        place = torch.view_as_complex(probes.position - self.centre).numpy()
        velocity = self.formula(place, probes.time.numpy()) + 0 * place
        values = torch.view_as_real(torch.tensor(velocity))
        return torch.nn.functional.pad(values, (0, len(probes.components) - 2))


def known(formula, errors=(), place=None, hours=24, land=None, half_side=HALF_SIDE, step=HOUR):
    """Return samples of a `formula`. Each of the `errors` is a formula too, halved by the data.

    The map is centred on a `place` in degrees, or else has no place on the Earth.
    """
    frame = FRAME if place is None else lda.Frame(Plane.around(*np.c_[place].T), FRAME.epoch)
    centre = frame.project(*place or (0, 0))
    fields = [Formula(each, centre) for each in errors or [lambda place, time: 0j]]

    def draws(probes, member=None):
        after = torch.stack([field(probes) for field in fields])
        return torch.stack([2 * after, after]).float()

    times = torch.arange(0, hours * HOUR + 1, step, dtype=torch.float64)
    box = centre + half_side * torch.tensor([[-1.0, -1.0], [1.0, 1.0]], dtype=torch.float64)
    observed = lda.Probes(centre.repeat(len(times), 1), times)
    land = None if land is None else Land(land, "made up")
    return CurrentSamples(
        Formula(formula, centre), draws, lda.Domain(frame, box), times, step, observed, 2 * KM, land
    )


def with_silence(samples, first_hour, last_hour):
    """Return samples whose map and observations skip the times between these hours."""
    is_kept = (samples.times <= first_hour * HOUR) | (samples.times >= last_hour * HOUR)
    return replace(samples, times=samples.times[is_kept], observed=samples.observed[is_kept])


def gaussian_eddy(centre, length, vorticity):
    """Return the flow of the stream function `exp(-r² / 2ℓ²)`, whose centre may move with time."""

    def formula(place, time):
        offset = place - (centre(time) if callable(centre) else centre)
        return 0.5j * vorticity * offset * np.exp(-(np.abs(offset) ** 2) / (2 * length**2))

    return formula
