"""Samples of how the true current, and a drifter in it, depart from a map."""

import math

import numpy as np
import xarray as xr

WAVES = 6  # of each part, in each member
LASTING_EDDIES = 1  # the last kind of part that is eddies
WIND_MEMORY = 1.5 * 86400  # seconds


class Errors:
    """For each of `members`, a random field with the fitted parts' lengths and memories, as a sum of waves.

    Wherever it is evaluated it takes the map's own variance. Drifters pin down the large and lasting parts first, so
    where that variance is low, what is left is mostly small and brief. Each of `starts` also has its own slip.
    """

    def __init__(self, currents: xr.Dataset, members: int, starts: int, random: np.random.Generator) -> None:
        names = "kind", "length", "std", "memory", "divergent_share", "frequency"
        kind, length, std, memory, divergent, frequency = (currents[f"part_{name}"].values for name in names)
        self.random, shape = random, (members, len(kind), WAVES)
        self.eddies = (kind <= LASTING_EDDIES) & np.isfinite(length)
        heading = np.exp(2j * np.pi * random.random(shape))
        self.wavevectors = heading * np.sqrt(2 * random.gamma(1 + self.eddies[:, None], size=shape)) / length[:, None]
        self.polarisation = heading * np.where(random.random(shape) < divergent[:, None], 1, 1j)
        self.rates, self.amplitudes = (1j * frequency[:, None], 1 / memory[:, None]), self._noise(shape)

        # A part that has been seen `λ` times over keeps `1 / (1 + λ ease)` of its variance.
        ease = std**2 * np.minimum(length, length[self.eddies].max(initial=1)) ** 2 * memory
        seen = np.append(np.geomspace(1e3 / ease.min(), 1e-3 / ease.max(), 200), 0)
        self.left = std**2 / (1 + seen[:, None] * ease)

        # Slip that lasts; slip that is new at each step; and the drift by a wind that is no longer known.
        windy, brief = "windage" in currents, currents.attrs["time_step_seconds"] / 2
        self.slip_std = np.array(
            [currents.slip_lasting_std, currents.slip_noise_std, currents.wind_drift_std if windy else 0]
        )
        self.slip_rates, self.slips = (
            1 / np.array([currents.slip_memory, brief, WIND_MEMORY]),
            self._noise((members, starts, 3)),
        )
        self.unknown_wind = self.least_wind = (
            float(currents.wind_drift_scatter / currents.wind_drift_std) ** 2 if windy else 0.0
        )

    def __call__(self, places: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The departure `u + iv` at complex `places` `[members, starts]`, where the map has this `variance`."""
        phase = (places[:, :, None, None] * self.wavevectors[:, None].conj()).real.astype(np.float32)
        waves = self.amplitudes[:, None] * (np.cos(phase) + 1j * np.sin(phase))
        parts = np.where(self.eddies[:, None], math.sqrt(2) * waves.real * self.polarisation[:, None], waves).sum(-1)
        totals = self.left.sum(-1)
        shares = (self.left / totals[:, None])[np.searchsorted(totals, variance).clip(max=len(totals) - 1)]
        current = (parts * np.sqrt(shares * variance[..., None] / WAVES)).sum(-1)
        return current + self.slips @ (self.slip_std * [1, 1, math.sqrt(self.unknown_wind)])

    def advance(self, dt: float, unknown_wind: float) -> None:
        """Let `dt` pass, forward or back. `unknown_wind` is the share of the wind's variance that the map lacks."""
        self.amplitudes = self._relaxed(self.amplitudes, np.exp(self.rates[0] * dt - self.rates[1] * abs(dt)))
        self.slips = self._relaxed(self.slips, np.exp(-self.slip_rates * abs(dt)))
        self.unknown_wind = max(unknown_wind, self.least_wind)

    def _relaxed(self, values: np.ndarray, factor: np.ndarray) -> np.ndarray:
        return factor * values + np.sqrt(1 - np.abs(factor) ** 2) * self._noise(values.shape)

    def _noise(self, shape: tuple[int, ...]) -> np.ndarray:
        """With unit variance in each component."""
        return self.random.standard_normal((*shape, 2)).view(complex)[..., 0]
