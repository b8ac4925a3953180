"""The times at which a map gives the current."""

import math

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.units import HOUR

MOST_STEPS = 500_000
ROUNDING = 1e-9  # of a step. A moment this little before a time of the map counts as at that time.


def map_times(moments: Tensor, phase: float, step: float, forecast: float | None) -> Tensor:
    """Return the times `phase + n step` that are just before or just after any of the `moments`.

    They go on until `forecast` hours after the last of the moments. All other times are in seconds.
    """
    before = ((moments - phase) / step + ROUNDING).floor().unique()
    steps = torch.cat([before, before + 1]).unique()
    if len(steps) > MOST_STEPS:
        raise InputError(
            f"That is {len(steps)} time steps, and the limit is {MOST_STEPS}: "
            "choose a longer `step`."
        )
    times = phase + step * steps
    if forecast is None:
        return times
    count = math.ceil((float(moments.max() - times[-1]) + HOUR * forecast) / step - ROUNDING)
    if count > MOST_STEPS:
        raise InputError(f"The `forecast` has more than {MOST_STEPS} steps. Choose fewer hours.")
    return torch.cat([times, times[-1] + step * torch.arange(1, max(count, 0) + 1).to(times)])
