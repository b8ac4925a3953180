"""Simple predictions of withheld drifters' velocities, for a map to be compared with.

Each takes two tables of legs, the `known` and the `wanted`, and returns `u + iv` for the wanted.
"""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from torchlda.geo.plane import Plane

FIX_ERROR = 50.0  # metres. No two drifters count as closer than this.


def velocity_of(legs: pd.DataFrame) -> np.ndarray:
    """Return the legs' eastward and northward velocity as `u + iv`."""
    return (legs.u + 1j * legs.v).to_numpy()


def distance_weighted(known: pd.DataFrame, wanted: pd.DataFrame, power: float) -> np.ndarray:
    """Average the known velocities of the same time step, weighted by `1 / distance ** power`."""
    plane = Plane.around(known.lon.to_numpy(), known.lat.to_numpy())

    def places(legs: pd.DataFrame) -> np.ndarray:
        return plane.project(legs.lon.to_numpy(), legs.lat.to_numpy())

    estimate = np.zeros(len(wanted), complex)
    known_by_step = known.groupby("step").indices
    for step, rows in wanted.groupby("step").indices.items():
        if step not in known_by_step:
            continue
        sources = known.iloc[known_by_step[step]]
        targets = wanted.iloc[rows]
        weight = (cdist(places(targets), places(sources)) + FIX_ERROR) ** -power
        # Near a pole, east differs from place to place. So the average is taken on the plane.
        on_plane = velocity_of(sources) * plane.east(sources.lon.to_numpy())
        estimate[rows] = weight @ on_plane / weight.sum(1) / plane.east(targets.lon.to_numpy())
    return estimate


def wind_drift_rule(known: pd.DataFrame, wanted: pd.DataFrame) -> np.ndarray:
    """Fit a constant current plus a turned share of the wind, and apply that."""
    rule = np.polyfit(known.wind, velocity_of(known), 1)
    return np.polyval(rule, wanted.wind.to_numpy())
