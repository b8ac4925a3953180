"""Fitting a slow curve and the tides to time series of the velocity.

Write the velocity east and north as `w = u + iv`. Each tide turns both ways. With its argument `V`,

    w = W₊ exp(iV) + W₋ exp(-iV).

One least-squares fit finds the slow curve and all the tides, so that neither leaks into the other.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import exp_i
from torchlda.core.units import HOUR
from torchlda.products.diagnostics.samples import CurrentSamples
from torchlda.products.diagnostics.series import constituents
from torchlda.products.diagnostics.times import is_near

# This angular frequency has a period of 40 hours, the usual cut-off of a filter that removes tides.
FASTEST_SLOW = math.tau / (40 * HOUR)
MOST_TIMES = 10_000  # The fit's cost grows as the cube of this.


class HarmonicFit:
    """The fit of the slow curve and the tides, to series at these `times`.

    Attributes:
        duration: The time from the first of the period's observations to the last.
        tides: The tides that are fitted.
        notes: A sentence about each of the others.
    """

    def __init__(self, samples: CurrentSamples, times: Tensor) -> None:
        if len(times) > MOST_TIMES:
            raise InputError(f"The `period` has {len(times)} steps, and the limit is {MOST_TIMES}.")
        recorded = times[is_near(times, samples.observed.time, samples.step)]
        if len(recorded) < 2:
            raise InputError("The `period` holds no observations.")
        self.duration = float(recorded[-1] - recorded[0])
        self.tides, self.notes = constituents.separable(self.duration, samples.step)

        dates = samples.frame.date_of(times)
        arguments = np.reshape([tide.argument(dates) for tide in self.tides], (-1, len(times)))
        turning = exp_i(torch.tensor(arguments).mT)
        self._slow = slow_curves(times, FASTEST_SLOW).to(turning)
        self._tidal = torch.cat([turning, turning.conj()], -1)
        solution = torch.linalg.pinv(torch.cat([self._slow, self._tidal], -1))
        self._to_slow, self._to_tidal = solution.tensor_split([self._slow.shape[-1]])

    def amplitudes(self, series: Tensor) -> Tensor:
        """Return `W₊` and `W₋` of the series `[..., T, P]`, as `[..., 2, tides, P]`."""
        return (self._to_tidal @ series).unflatten(-2, (2, -1))

    def slow(self, series: Tensor) -> Tensor:
        """Return the slow part of the series."""
        return self._slow @ (self._to_slow @ series)

    def tidal(self, series: Tensor) -> Tensor:
        """Return the tidal part of the series."""
        return self._tidal @ (self._to_tidal @ series)


def slow_curves(times: Tensor, highest: float) -> Tensor:
    """Return smooth curves up to about the `highest` angular frequency, as columns `[T, C]`.

    There is one for each half cycle of that frequency. Most are cosines. Those are flat at both
    ends, so the first three are the powers of a parabola.
    """
    duration = float(times[-1] - times[0])
    share = (times - times[0])[:, None] / duration
    count = np.clip(int(highest * duration / math.pi) + 1, 2, len(times))
    powers = share ** torch.arange(min(count, 3))
    half_cycles = 1 + torch.arange(count - powers.shape[-1])
    return torch.cat([powers, torch.cos(math.pi * share * half_cycles)], -1)
