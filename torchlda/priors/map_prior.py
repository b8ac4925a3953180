"""All that is believed before the observations: about the current, and about what measures it."""

import math
from dataclasses import dataclass, replace

import torch

from torchlda.core.errors import InputError
from torchlda.core.layout import require
from torchlda.data.points import PointObservations
from torchlda.priors.base import FieldPrior
from torchlda.priors.slip import Slip


@dataclass(frozen=True)
class MapPrior:
    """The statistics behind a map, in metres and seconds.

    `assimilate` fits one unless it is given one. `save_prior` writes it as text that a person can
    read and edit, and `load_prior` reads that back.

    Attributes:
        current: The prior on the current.
        slip: How a drifter's velocity departs from the current.
        calibration: The factor on the posterior's covariance. The fit chooses it so that 90 %
            intervals hold for drifters that are left out.
        rotation_gain: A floe's rate of turning over the vorticity under it. If it is zero, floes'
            rotation is not used.
        rotation_error: The standard deviation of a floe's rate of turning about that.

    Raises:
        InputError: If the first two are of other classes, or a variance is out of range.

    Examples:
        This keeps a fitted current, and assumes that drifters follow it to 1 cm/s.

        >>> import numpy as np, pandas as pd, torchlda as lda
        >>> time = pd.date_range("2024-05-01", periods=12, freq="h")
        >>> eastward = pd.DataFrame({"time": time, "lon": 0.01 * np.arange(12), "lat": 0.5})
        >>> fitted = lda.assimilate(lda.read_tracks(eastward)).prior
        >>> slip = lda.Slip(variance=0.0, memory=3600.0, noise=0.01**2, fix=0.0)
        >>> lda.MapPrior(fitted.current, slip).calibration
        1.0
    """

    current: FieldPrior
    slip: Slip
    calibration: float = 1.0
    rotation_gain: float = 0.0
    rotation_error: float = 0.0

    def __post_init__(self) -> None:
        if not (isinstance(self.current, FieldPrior) and isinstance(self.slip, Slip)):
            given = f"{type(self.current).__name__} and {type(self.slip).__name__}"
            raise InputError(f"A MapPrior needs a FieldPrior and a Slip, not {given}.")
        slip = self.slip
        is_valid = (slip.noise > 0) & (slip.memory > 0) & (slip.variance >= 0) & (slip.fix >= 0)
        require(
            is_valid,
            "The slip's noise and memory must be positive, and its variances not negative.",
        )
        if not 0 < self.calibration < math.inf:
            raise InputError(f"The calibration must be positive, not {self.calibration}.")
        if self.rotation_gain and not self.rotation_error > 0:
            raise InputError("With a rotation_gain, the rotation_error must be positive.")

    def observations_of_current(self, observations: PointObservations) -> PointObservations:
        """Return what the observations say of the current itself.

        The wind drift is taken out, and floes' rotation becomes a measurement of the vorticity.
        """
        values = self.slip.to(observations.values.device).without_wind(observations)
        current = replace(observations, values=values, wind=None, rotation=None)
        if observations.rotation is None or not self.rotation_gain:
            return current
        vorticity = observations.rotation[:, None] / self.rotation_gain
        error = torch.full_like(vorticity, self.rotation_error / abs(self.rotation_gain))
        return replace(
            current,
            probes=replace(current.probes, quantities=(*current.probes.quantities, "vorticity")),
            values=torch.cat([values, vorticity], -1),
            error=torch.cat([current.error, error], -1),
        )
