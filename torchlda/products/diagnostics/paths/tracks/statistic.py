"""One statistic of some stretches of track, with its errors, real and simulated."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from torchlda.geo.frame import Frame
from torchlda.products.diagnostics import results
from torchlda.products.diagnostics.paths.tracks import jackknife
from torchlda.products.diagnostics.paths.tracks.estimators import Estimator
from torchlda.products.diagnostics.paths.tracks.fixes import true_vector

ENDINGS = "", "_std", "_low", "_high"


@dataclass(frozen=True)
class Statistic:
    """An `estimator`, with what a dataset says of it.

    Attributes:
        is_positive: Whether it cannot be negative. Its interval is then even in the logarithm.
    """

    name: str
    estimator: Estimator
    dims: tuple[str, ...]
    long_name: str
    units: str
    is_positive: bool

    def of(self, series: np.ndarray) -> np.ndarray:
        """Return its value for the stretches whose `series` are `[..., N, T]`."""
        return self.estimator.estimate(self.estimator.sums(series).sum(-3))

    def observed(self, sums: np.ndarray, groupings: list[np.ndarray]) -> xr.Dataset:
        """Return its value for the real stretches, with the jackknife's errors."""
        value = self.estimator.estimate(sums.sum(0))
        std, half_width = jackknife.errors_of(self.estimator, sums, groupings)
        low, high = value - half_width, value + half_width
        if self.is_positive:
            with np.errstate(invalid="ignore", over="ignore"):
                factor = np.exp(np.where(half_width == 0, 0, half_width / value))
            low, high = value / factor, value * factor
        # The data alone give it, so all of it is explained.
        result = results.with_errors(
            self.name, value[None], 1, self.dims, self.long_name, self.units
        )
        for ending, values in zip(ENDINGS, (value, std, low, high), strict=True):
            result[self.name + ending].values = values
        return result

    def simulated(self, series: np.ndarray, real: np.ndarray, explained: np.ndarray) -> xr.Dataset:
        """Return its values for simulated `series` `[S, N, T]`, and for `real` ones `[N, T]`."""
        name = f"{self.name}_simulated"
        about = f"{self.long_name} of simulated drifters"
        result = results.with_errors(name, self.of(series), explained, self.dims, about, self.units)
        about = f"{self.long_name} of the real tracks that were simulated"
        matched = self.dims, self.of(real), {"long_name": about, "units": self.units}
        return result.assign({f"{self.name}_matched": matched})


def velocities(frame: Frame, position: np.ndarray, step: float) -> np.ndarray:
    """Return the true velocity in each step of stretches `[..., n + 1]`, as `[..., n]`."""
    return true_vector(frame, position[..., :-1], position[..., 1:]) / step


def separations(frame: Frame, position: np.ndarray) -> np.ndarray:
    """Return the true vectors within pairs of stretches `[..., 2, n + 1]`, as `[..., n + 1]`."""
    return true_vector(frame, position[..., 0, :], position[..., 1, :])
