"""Scoring a map on drifters that it never saw."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

from torchlda.core.errors import InputError
from torchlda.data.legs import Clock, legs_of, with_wind
from torchlda.data.tracks import Tracks
from torchlda.geo.plane import Plane
from torchlda.metrics.points import interval_coverage, vector_error
from torchlda.products.currents import map_currents
from torchlda.stored.maps import sample

FOLDS = 5


@dataclass(frozen=True)
class Validation:
    """How well withheld drifters' velocities were predicted.

    Attributes:
        mapped: How many drifters the map was made from.
        withheld: How many were kept from it.
        scored: How many of their velocities lay within the map, and were scored.
        error: The root-mean-square vector error in m/s, of the map (`torchlda`) and of each baseline.
        cover90: The share of components within the map's 90 % interval for a drifter.
    """

    mapped: int
    withheld: int
    scored: int
    error: dict[str, float]
    cover90: float


def validate(tracks: Tracks, mapper: Callable[[Tracks], xr.Dataset] = map_currents, *, fold: int = 0) -> Validation:
    """Withhold every fifth drifter, map the rest, and compare.

    The baselines are no current, the mean of the other drifters at that time, and their inverse-square-
    distance weighting. If the map uses the wind, one more is `wind_drift`: a constant plus a turned share of it.
    The map then gets its own wind drift added back.

    Args:
        mapper: Makes the map. Pass `functools.partial(map_currents, ...)` to try other settings.
        fold: Which fifth to withhold, 0 to 4, of the drifters in order of id.

    >>> import torchlda as lda
    >>> hours = pd.MultiIndex.from_product([range(3), range(8)], names=["id", "hour"]).to_frame(index=False)
    >>> time = pd.Timestamp("2024-05-01") + pd.to_timedelta(hours.hour, "h")
    >>> abreast = hours.assign(time=time, lon=0.01 * hours.hour, lat=0.5 + 0.01 * hours.id)
    >>> result = lda.validate(lda.read_tracks(abreast), fold=1)
    >>> {name: round(error, 2) for name, error in result.error.items()}
    {'torchlda': 0.0, 'inverse_distance': 0.0, 'mean': 0.0, 'zero': 0.31}
    """
    fixes, names = tracks.fixes, sorted(tracks.fixes.id.unique())
    if len(names) < 2:
        raise InputError("Validation withholds whole drifters, so it needs at least two.")
    if fold not in range(min(FOLDS, len(names))):
        raise InputError(f"The fold must be from 0 to {min(FOLDS, len(names)) - 1}, not {fold}.")
    withheld = names[fold::FOLDS]
    currents = mapper(replace(tracks, fixes=fixes[~fixes.id.isin(withheld)]))

    legs = legs_of(fixes, Clock.of(fixes, currents.attrs["time_step_seconds"]))
    legs = with_wind(legs) if "windage" in currents else legs
    known, wanted = legs[~legs.id.isin(withheld)], legs[legs.id.isin(withheld)]
    mapped = sample(currents, wanted).dropna()
    if mapped.empty:
        raise InputError("No withheld drifter is within the others' area and period: try another `fold`.")
    wanted = wanted.loc[mapped.index]
    truth, estimate = wanted[["u", "v"]].to_numpy(), mapped[["u", "v"]].to_numpy()
    slip = float(currents.slip_std) ** 2
    if "windage" in currents and "wind" in legs:
        windage = float(currents.windage) * np.exp(-1j * np.radians(float(currents.windage_angle)))
        estimate, slip = estimate + _pairs(windage * wanted.wind.to_numpy()), slip - float(currents.wind_drift_std) ** 2
    estimates = {
        "torchlda": estimate,
        "inverse_distance": _weighted(known, wanted, power=2),
        "mean": _weighted(known, wanted, power=0),
        "zero": np.zeros_like(truth),
    }
    if "wind" in legs:
        rule = np.polyfit(known.wind, known.u + 1j * known.v, 1)
        estimates["wind_drift"] = _pairs(np.polyval(rule, wanted.wind.to_numpy()))
    std = np.sqrt(mapped[["u_std", "v_std"]].to_numpy() ** 2 + slip)
    error = {name: vector_error(values, truth) for name, values in estimates.items()}
    return Validation(
        len(names) - len(withheld), len(withheld), len(truth), error, interval_coverage(estimate, std, truth)
    )


def _weighted(known: pd.DataFrame, wanted: pd.DataFrame, power: float) -> np.ndarray:
    """The mean of the `known` velocities at the same step, weighted by distance to the minus `power`."""
    plane, result = Plane.around(known.lon.to_numpy(), known.lat.to_numpy()), np.zeros(len(wanted), complex)
    simultaneous = known.groupby("step").indices
    for step, rows in wanted.groupby("step").indices.items():
        if step in simultaneous:
            source, target = known.iloc[simultaneous[step]], wanted.iloc[rows]
            places = (plane.project(legs.lon.to_numpy(), legs.lat.to_numpy()) for legs in (target, source))
            weight = (cdist(*places) + 50.0) ** -power  # no fix is better than some tens of metres
            velocity = (source.u + 1j * source.v).to_numpy() * plane.east(source.lon.to_numpy())
            result[rows] = weight @ velocity / weight.sum(1) / plane.east(target.lon.to_numpy())
    return _pairs(result)


def _pairs(vectors: np.ndarray) -> np.ndarray:
    return np.stack([vectors.real, vectors.imag], -1)
