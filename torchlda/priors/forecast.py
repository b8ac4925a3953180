"""What a record cannot tell of the time after it.

The fitted statistics have errors of their own. And a few days of tracks may hold no storm, so
statistics that are fitted to them know of none.
"""

import math
from dataclasses import dataclass

import torch

from torchlda.core.errors import InputError
from torchlda.core.units import DAY
from torchlda.data.points import PointObservations
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.priors.parts import Oscillations

# The wind moves surface water and sea ice at 1 to 2 % of its speed, and over the sea each of its
# components varies by about 5 m/s. A weather system is some 500 km wide, and passes in a day.
WEATHER_STD = 0.07  # m/s
WEATHER_LENGTH = 500e3  # metres
WEATHER_MEMORY = DAY
HALF_SEEN = 10 * DAY  # A record of this length is taken to have seen half of the weather.


@dataclass(frozen=True)
class ForecastError:
    """The allowance that a forecast makes for what the record could not show.

    Attributes:
        factor: The factor on the posterior's covariance, in the place of the calibration.
        weather_std: The standard deviation of one component of the drift that unseen weather adds.
    """

    factor: float
    weather_std: float

    def __post_init__(self) -> None:
        if not (0 < self.factor < math.inf and 0 <= self.weather_std < math.inf):
            raise InputError("A forecast needs a positive factor, and a weather_std from zero up.")

    @staticmethod
    def after(observations: PointObservations, factor: float) -> "ForecastError":
        """Return the allowance after a record, from which any known drift has been taken out."""
        time = observations.probes.time
        unseen_share = HALF_SEEN / (HALF_SEEN + float(time.max() - time.min()))
        # Platforms that hardly move are deep or sheltered, and the weather moves them no faster.
        return ForecastError(factor, min(WEATHER_STD, observations.speed) * math.sqrt(unseen_share))

    @property
    def weather(self) -> MultiscaleKernel:
        """The prior of the drift that the unseen weather adds, once it has set in."""
        values = [WEATHER_LENGTH, self.weather_std**2, WEATHER_MEMORY, 0.0]
        length, variance, memory, frequency = torch.tensor(values, dtype=torch.float64)[:, None]
        is_inertial = torch.tensor([False])
        return MultiscaleKernel([Oscillations(length, variance, memory, frequency, is_inertial)])
