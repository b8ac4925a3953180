"""The one class through which the diagnostics are asked for."""

from functools import cached_property
from os import PathLike

import xarray as xr

from torchlda.analysis.analysis import Analysis, load_analysis
from torchlda.core.errors import InputError, as_count
from torchlda.data.selection import Region
from torchlda.products.diagnostics.kinematics import kinematics
from torchlda.products.diagnostics.samples import CurrentSamples
from torchlda.products.diagnostics.times import Times, times_of

FEWEST_SAMPLES = 20  # With fewer, the most extreme two hold less than a 90 % interval.
MOST_SAMPLES = 10_000
LARGEST_SEED = 2**63


class CurrentDiagnostics:
    """Quantities for a paper, with error bars that come from samples of the posterior.

    Each method computes its quantities in every sample, and returns a dataset in SI units. A
    quantity `X` is the mean over the samples. It comes with `X_std`, with its 90 % interval from
    `X_low` to `X_high`, and with `X_explained`. The last is 0 where only the prior speaks, and 1
    where the data decide. The dataset's attribute `notes` says what the record cannot tell.

    Places are in degrees, or in metres for tracks that have no place on the Earth. Times are dates
    in UTC, or ISO 8601 text.

    Args:
        currents: An analysis, a map, or the file of either.
        samples: How many samples to use, which is an even number. All the methods use the same.
        seed: The seed of the samples.

    Raises:
        InputError: If the map does not carry its analysis, as those of format 1 do not. A method
            raises it for a place, a time or a scale that does not suit the map.

    Examples:
        >>> import numpy as np, pandas as pd, torchlda as lda
        >>> time = pd.date_range("2024-05-01", periods=12, freq="h")
        >>> eastward = pd.DataFrame({"time": time, "lon": 0.01 * np.arange(12), "lat": 45.0})
        >>> diagnostics = lda.CurrentDiagnostics(lda.assimilate(lda.read_tracks(eastward)))
        >>> diagnostics.kinematics(time[6], scale=2).vorticity_std.units
        's-1'
    """

    def __init__(
        self,
        currents: Analysis | xr.Dataset | str | PathLike[str],
        *,
        samples: int = 128,
        seed: int = 0,
    ) -> None:
        self._count = as_count("samples", samples, least=FEWEST_SAMPLES)
        if self._count % 2 or self._count > MOST_SAMPLES:
            raise InputError(f"samples must be even, and at most {MOST_SAMPLES}, not {samples}.")
        self._seed = as_count("seed", seed, least=0) % LARGEST_SEED
        if not isinstance(currents, Analysis | xr.Dataset | str | PathLike):
            given = type(currents).__name__
            raise InputError(f"Diagnostics need an analysis, a map or its file, not {given}.")
        self._analysis = currents if isinstance(currents, Analysis) else load_analysis(currents)

    @cached_property
    def _samples(self) -> CurrentSamples:
        return CurrentSamples.of(self._analysis, self._count, self._seed)

    def kinematics(
        self, time: Times | None = None, *, region: Region | None = None, scale: float | None = None
    ) -> xr.Dataset:
        """Return the vorticity, the divergence, the strain and the Okubo-Weiss parameter.

        Args:
            time: One time or several. By default, the one with the most observations.
            region: West, east, south and north. By default, the whole map.
            scale: The current is smoothed over this many km, which is the full width at half the
                height of a Gaussian. By default, the size of the map's eddies.

        Returns:
            `vorticity`, `divergence`, `strain` and `okubo_weiss` on a grid, at each time. On the
            Earth there are also `vorticity_over_f`, `divergence_over_f` and `strain_over_f`.
        """
        return kinematics(self._samples, times_of(self._samples, time), region, scale)
