"""The energy spectrum of a mapped current: Algorithm 3 of Mohamad and Majda (2018)."""

import math

import torch
from torch import Tensor

from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import Moments
from torchlda.inference.scales import Scales

BANDS_PER_OCTAVE = 2


def energy_spectrum(flow: LinearFlow, power: Moments, scales: Scales) -> dict[str, Tensor]:
    """Kinetic energy per unit wavenumber, in bands: of the posterior mean, and of mean plus variance.

    `power` has each mode's squared mean and its variance. In each band the fitted spectrum is scaled by what the
    modes found over what they were expected to hold, so energy that they do not resolve keeps its fitted value.
    """
    lengths = scales.length[scales.eddies].unique()
    lowest, count = 0.5 / float(lengths[-1]), BANDS_PER_OCTAVE * (len(lengths) + 2)
    edges = lowest * 2 ** (torch.arange(count + 1, dtype=torch.float64) / BANDS_PER_OCTAVE)
    band = torch.bucketize(flow.basis.wavevectors.norm(dim=-1).double(), edges)

    def banded(each: Tensor) -> Tensor:
        return edges.new_zeros(count + 2).index_add(0, band, (flow.basis.gain * each).double())[1:-1]

    expected, mean = banded(flow.process.equilibrium(edges[0]).variance), banded(power.mean)
    fitted = -scales.energy_above(edges).diff()
    share = fitted / fitted.maximum(expected).clamp(min=math.ulp(0))
    total = fitted + share * (mean + banded(power.variance) - expected)
    width = edges.diff()
    return {
        "wavenumber": (edges[1:] * edges[:-1]).sqrt(),
        "spectrum": total / width,
        "spectrum_of_mean": share * mean / width,
    }
