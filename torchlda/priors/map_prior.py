"""All that is believed before the observations: about the current, and about what measures it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch

from torchlda.core.errors import InputError
from torchlda.core.layout import require
from torchlda.data.kinds import DRIFTERS, Kind
from torchlda.data.points import PointObservations
from torchlda.priors.base import FieldPrior
from torchlda.priors.forecast import ForecastError
from torchlda.priors.local.energy import Variation
from torchlda.priors.slip import Slip
from torchlda.priors.wind import WindDrift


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
        instruments: The errors of each other instrument, by a name such as `"radar BEGU"`,
            `"radar totals"`, `"altimeter"` or `"current meter"`.
        background_gain: The factor on a background current, if the map is given one.
        background_gain_std: Its standard error.
        wind_drifts: The whole drift with the wind of each type of drifter and of each instrument.
            A type that is not listed has the windage of `slip`.
        wind_driven: The part of those drifts that is a motion of the water.
        variation: How the current's energy varies from place to place, if it does.
        steering: How far a shore steers the current. At 1, the large eddies follow it as a
            potential flow does. At 0, the flow through the shore is stopped only at the shore
            itself.
        forecast: What is added to the uncertainty outside the record, if anything.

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
    instruments: Mapping[str, Slip] = field(default_factory=dict)
    background_gain: float = 1.0
    background_gain_std: float = 0.0
    wind_drifts: Mapping[str, WindDrift] = field(default_factory=dict)
    wind_driven: WindDrift = field(default_factory=WindDrift)
    variation: Variation | None = None
    steering: float = 1.0
    forecast: ForecastError | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.current, FieldPrior) and isinstance(self.slip, Slip)):
            given = f"{type(self.current).__name__} and {type(self.slip).__name__}"
            raise InputError(f"A MapPrior needs a FieldPrior and a Slip, not {given}.")
        for slip in self.slip, *self.instruments.values():
            if not isinstance(slip, Slip):
                raise InputError(
                    f"An instrument's errors must be a Slip, not {type(slip).__name__}."
                )
            is_valid = (slip.noise > 0) & (slip.memory > 0) & (slip.variance >= 0) & (slip.fix >= 0)
            require(
                is_valid,
                "The slip's noise and memory must be positive, and its variances not negative.",
            )
        if not 0 <= self.steering <= 1:
            raise InputError(f"The steering must be from 0 to 1, not {self.steering}.")
        if not math.isfinite(self.background_gain):
            raise InputError(f"The background_gain must be finite, not {self.background_gain}.")
        if not 0 < self.calibration < math.inf:
            raise InputError(f"The calibration must be positive, not {self.calibration}.")
        if self.rotation_gain and not self.rotation_error > 0:
            raise InputError("With a rotation_gain, the rotation_error must be positive.")

    def slip_of(self, kinds: Sequence[Kind], observations: PointObservations) -> Slip:
        """Return the errors of `observations`, with an entry for each of their `kinds` if any."""
        slips = [self._slip_of_kind(kind) for kind in kinds]
        return slips[0] if observations.kind is None else Slip.combine(torch.stack, slips)

    def _slip_of_kind(self, kind: Kind) -> Slip:
        if not kind.is_drifter and kind.name not in self.instruments:
            raise InputError(
                f"The `prior` has no errors for the {kind.name}. Add them to its instruments, "
                "or leave the prior out so that one is fitted."
            )
        slip = self.slip if kind.is_drifter else self.instruments[kind.name]
        factor = complex(*slip.windage.tolist()) if kind.is_drifter else self.wind_driven.factor
        if kind.name in self.wind_drifts and kind != DRIFTERS:
            factor = self.wind_drifts[kind.name].factor
        factor *= kind.instrument != "altimeter"  # which does not see what the wind drives
        return replace(slip, windage=slip.windage.new_tensor([factor.real, factor.imag]))

    def observations_of_current(
        self, observations: PointObservations, errors: Slip | None = None
    ) -> PointObservations:
        """Return what the observations say of the current itself.

        The wind drift is taken out, by the `errors` from `slip_of` or else by `slip`. Floes'
        rotation becomes a measurement of the vorticity.
        """
        slip = self.slip if errors is None else errors
        values = slip.to(observations.values.device).without_wind(observations)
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
