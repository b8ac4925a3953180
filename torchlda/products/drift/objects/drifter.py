"""Continuing a drifter that is in the data, with its own slip and its own type's windage.

A drifter's *residuals* `r` are its measured velocities, less one member's current and less its
windage. They are its lasting slip `s` plus errors `e` that do not last. So, given that member's
current, the slip at any times is drawn by conditioning a draw `s̃`, `ẽ` from their priors:

    s(t) = s̃(t) + K(t, T) (K(T, T) + R)⁻¹ (r - s̃(T) - ẽ).

Here `T` are the times of the velocities, `K` is the slip's covariance, and `R` that of the errors.
With a current from the posterior, this is a draw of the current and the slip together.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch

from torchlda.analysis.survey import SurveyedDrifter
from torchlda.core.errors import InputError
from torchlda.data.legs import LONGEST_LEG
from torchlda.data.points import PointObservations
from torchlda.priors.slip import Slip
from torchlda.products.drift.currents.water import MappedWind, SampledCurrents, SampledWater
from torchlda.products.drift.noise import normal_pairs, relaxed

# A velocity that is this many of the slip's memories away from a drift has under 1 % to say of it.
MEMORIES = 5
MOST_VELOCITIES = 200  # are used, which are those nearest to the start
ROUNDING = 1e-3  # seconds


@dataclass(frozen=True)
class ContinuedDrifter:
    """A drifter of an analysis, from some time on.

    Attributes:
        time: When it starts, in the map's seconds.
        position: Where it then was, `[2]`.
        observations: Its measured velocities.
        slip: The statistics of their errors.
        wind: The map's wind, with this drifter's own windage.
    """

    time: float
    position: np.ndarray
    observations: PointObservations
    slip: Slip
    wind: MappedWind

    @staticmethod
    def of(water: SampledWater, name: object, date: pd.Timestamp | None) -> "ContinuedDrifter":
        """Return the drifter with the id `name` at a `date`, or else at its last fix."""
        survey = water.analysis.survey
        drifter = survey.drifter(str(name))
        x, y, times = drifter.events.numpy().T
        time = times[-1] if date is None else (date - water.epoch).total_seconds()
        _require_fixes_around(drifter, time, survey.step)
        position = np.array([np.interp(time, times, x), np.interp(time, times, y)])

        own = survey.observations[survey.observations.platform == drifter.platform]
        slip = water.analysis.prior.slip_of([drifter.kind], replace(own, kind=None))
        wind = water.wind
        if wind.recorded is not None and own.wind is not None:
            nearest = (own.probes.time - time).abs().argmin()
            own_wind = complex(*own.wind[nearest].tolist())
            wind = replace(
                wind,
                recorded=wind.recorded.through(own_wind, float(own.probes.time[nearest])),
                windage=complex(*slip.windage.tolist()) - wind.wind_driven,
            )
        return ContinuedDrifter(float(time), position, own, slip, wind)

    def lasting_slip(
        self,
        currents: SampledCurrents,
        members: int,
        times: np.ndarray,
        random: np.random.Generator,
    ) -> np.ndarray:
        """Return each member's lasting slip `u + iv` at the `times`, as `[T, members, 1]`."""
        variance = float(self.slip.variance)
        memory = float(self.slip.memory)
        observations = self._observations_near(times)
        measured_at = observations.probes.time.numpy()
        free = _free_slip(np.concatenate([times, measured_at]), memory, members, random)
        at_times, at_measurements = np.split(np.sqrt(variance) * free, [len(times)])
        if not (len(observations) and variance):
            return at_times[..., None]

        def slip_covariance(rows: np.ndarray) -> np.ndarray:
            return variance * np.exp(-abs(rows[:, None] - measured_at) / memory)

        passing = replace(self.slip, variance=torch.zeros_like(self.slip.variance))
        error_covariance = passing.covariance(observations).double().numpy()
        error_covariance += np.diag(observations.error[:, 0].numpy() ** 2)
        errors = np.linalg.cholesky(error_covariance) @ normal_pairs(random, at_measurements.shape)

        surprise = self._residuals(observations, currents) - at_measurements - errors
        weights = np.linalg.solve(slip_covariance(measured_at) + error_covariance, surprise)
        return (at_times + slip_covariance(times) @ weights)[..., None]

    def _observations_near(self, times: np.ndarray) -> PointObservations:
        """Return the velocities that bear on the slip at some `times`."""
        measured_at = self.observations.probes.time.numpy()
        lag = abs(measured_at - measured_at.clip(times.min(), times.max()))
        is_measured = self.observations.velocity.isfinite().all(-1).numpy()
        rows = np.flatnonzero(is_measured & (lag < MEMORIES * float(self.slip.memory)))
        nearest = rows[abs(measured_at[rows] - self.time).argsort()[:MOST_VELOCITIES]]
        return self.observations[torch.tensor(np.sort(nearest))]

    def _residuals(self, observations: PointObservations, currents: SampledCurrents) -> np.ndarray:
        """Return the residuals `u + iv`, east and north, as `[N, members]`."""
        measured = _as_complex(observations.velocity)
        if observations.wind is not None:
            # The wind-driven current is part of the samples only if the map has a gridded wind.
            factor = self.wind.windage + (self.wind.wind_driven if self.wind.grid is None else 0)
            measured = measured - factor * _as_complex(observations.wind)
        probes = replace(observations.probes, quantities=("velocity",), angle=None, balanced=None)
        on_plane = measured - _as_complex(currents.draws(probes))
        lon, _ = currents.chart.degrees(probes.position.numpy())
        return (on_plane / currents.chart.plane.east(lon)).T


def _require_fixes_around(drifter: SurveyedDrifter, time: float, step: float) -> None:
    """Refuse a `time` at which a drifter's place is not known. `step` is that of the map."""
    times = drifter.events[:, 2].numpy()
    if abs(times - time).min() <= ROUNDING:
        return
    dates = drifter.fixes.time
    after = int(times.searchsorted(time))
    if after in (0, len(times)):
        reason = f"has fixes from {dates.iloc[0]} to {dates.iloc[-1]}"
    elif times[after] - times[after - 1] > LONGEST_LEG * max(step, np.median(np.diff(times))):
        reason = f"has no fix between {dates.iloc[after - 1]} and {dates.iloc[after]}"
    else:
        return
    date = dates.iloc[0] + pd.Timedelta(seconds=round(time - times[0], 3))
    raise InputError(
        f"The drifter {drifter.fixes.id.iloc[0]!r} {reason}, so its place at {date} is not known. "
        "Give the time of a fix, or leave the time out to start from its last one."
    )


def _free_slip(
    times: np.ndarray, memory: float, members: int, random: np.random.Generator
) -> np.ndarray:
    """Draw a slip of unit variance from its prior, at `times` in any order: `[T, members]`."""
    order = times.argsort()
    values = [normal_pairs(random, (members,))]
    for lag in np.diff(times[order]):
        values.append(relaxed(values[-1], np.exp(-lag / memory), random))
    return np.stack(values)[order.argsort()]


def _as_complex(vectors: torch.Tensor) -> np.ndarray:
    """Return vectors `[..., 2]` as complex numbers."""
    return torch.complex(*vectors.double().unbind(-1)).numpy(force=True)
