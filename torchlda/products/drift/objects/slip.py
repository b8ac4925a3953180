"""An object's slip, which is its own random velocity through the water.

Vectors are complex numbers `u + iv`.
"""

import numpy as np
import xarray as xr

from torchlda.products.drift.noise import normal_pairs, relaxed
from torchlda.products.drift.timeline import Timeline


class ObjectSlip:
    """The slips of objects that behave as the drifters did.

    Each has a slip that lasts, and a slip that is new at every step of the map.

    Args:
        statistics: The variables of a map that describe the drifters.
        timeline: The map's times.
        shape: How many members and starts there are.
        random: The source of randomness.
        lasting: The lasting slip in each step of the paths, if it has been drawn already.
    """

    def __init__(
        self,
        statistics: xr.Dataset,
        timeline: Timeline,
        shape: tuple[int, int],
        random: np.random.Generator,
        lasting: np.ndarray | None = None,
    ) -> None:
        self.random = random
        self.lasting = lasting
        self.step = 0
        self.stds = np.array([statistics.slip_lasting_std, statistics.slip_noise_std])
        # Each object has two random processes of unit variance. One with a memory of half a step
        # spreads objects as fast as noise that is new at every step.
        self.rates = 1 / np.array([statistics.slip_memory, timeline.interval / 2])
        self.values = normal_pairs(random, (*shape, len(self.rates)))

    def __call__(self) -> np.ndarray:
        """Return each object's `u + iv`."""
        lasting, noise = np.moveaxis(self.stds * self.values, -1, 0)
        return noise + (lasting if self.lasting is None else self.lasting[self.step])

    def advance(self, dt: float) -> None:
        """Let the step `dt` pass, forward or back."""
        self.step += 1
        self.values = relaxed(self.values, np.exp(-self.rates * abs(dt)), self.random)
