"""Scoring a map on drifters that it never saw."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import torch
import xarray as xr

from torchlda.analysis.analysis import Analysis, load_analysis
from torchlda.analysis.assimilation import FEWEST_TO_FIT, assimilate
from torchlda.analysis.fitting import fit_prior
from torchlda.analysis.methods.choice import FilterChoice, ModelChoice
from torchlda.analysis.methods.solving import MOST_SCORED
from torchlda.core.errors import InputError
from torchlda.data.conversion import observations_of_legs
from torchlda.data.legs import Clock, legs_of, with_wind
from torchlda.data.points import Probes
from torchlda.data.readings import Readings
from torchlda.data.tracks import Tracks
from torchlda.metrics.points import interval_coverage, vector_rmse
from torchlda.products.baselines import distance_weighted, velocity_of, wind_drift_rule
from torchlda.products.contributions import (
    FOLDS,
    errors_without_each_source,
    in_withheld_boxes,
    prediction_errors,
    root_mean_square_vector,
)
from torchlda.products.currents import map_currents
from torchlda.products.gaussian_process import gaussian_process
from torchlda.stored.lookup import interpolate_map


@dataclass(frozen=True)
class Validation:
    """How well withheld drifters' velocities were predicted.

    Attributes:
        mapped: How many drifters the map was made from.
        withheld: How many were kept from it.
        scored: How many of their velocities lay within the map, and were scored.
        error: The root-mean-square vector error in m/s, of the map (`torchlda`) and of each
            baseline.
        cover90: The share of components within the map's 90 % interval for a drifter.
        without: If there are several sources, the map's error without each of them in turn.

    Examples:
        >>> result = Validation(8, 2, 46, {"torchlda": 0.05, "zero": 0.25}, cover90=0.9)
        >>> result.error["torchlda"] / result.error["zero"]
        0.2
    """

    mapped: int
    withheld: int
    scored: int
    error: dict[str, float]
    cover90: float
    without: dict[str, float] = field(default_factory=dict)


def validate(
    tracks: Tracks | Readings | Sequence[Tracks | Readings],
    mapper: Callable[..., xr.Dataset | Analysis] = map_currents,
    *,
    fold: int = 0,
    model: ModelChoice = None,
    filter: FilterChoice = None,
    **changes: object,
) -> Validation:
    """Withhold every fifth drifter, map the rest, and score the map on the withheld velocities.

    The same velocities are also predicted by these baselines:

    - `gaussian_process`, a conventional Gaussian process with three scales, fitted by likelihood;
    - `inverse_distance`, the other drifters at that time, weighted by inverse square distance;
    - `mean`, their plain mean, and `zero`, no current at all;
    - `wind_drift`, a constant plus a turned share of the wind, if the map uses the wind. The map
      and the Gaussian process then get a wind drift too.

    Other instruments, a `background` and a gridded `wind` go to the map, but not to the baselines.
    The map is then also made without each source in turn. If there are no drifters, a fifth of the
    readings is withheld in boxes of space and time, and the only baseline is `zero`.

    Args:
        tracks: From `read_tracks`, or the list from `read_observations`.
        mapper: Makes the map, or an analysis. Pass `functools.partial(map_currents, ...)` or
            `functools.partial(assimilate, ...)` to try other settings.
        fold: Which fifth to withhold, 0 to 4, of the drifters in order of id.
        model: A flow model to filter with, as for `assimilate`. The baselines do not change, so
            the Gaussian process then has the advantage of later fixes.
        filter: The filter, as for `assimilate`.
        **changes: Any other arguments of `assimilate`, such as `members=50`.

    Returns:
        The error of the map and of each baseline, and the coverage of the map's error bars.

    Raises:
        InputError: If there is only one drifter, or no withheld one lies within the map.

    Examples:
        >>> import torchlda as lda
        >>> hours = pd.DataFrame({"id": np.repeat([0, 1, 2], 8), "hour": np.tile(range(8), 3)})
        >>> time = pd.Timestamp("2024-05-01") + pd.to_timedelta(hours.hour, "h")
        >>> abreast = hours.assign(time=time, lon=0.01 * hours.hour, lat=0.5 + 0.01 * hours.id)
        >>> error = lda.validate(lda.read_tracks(abreast), fold=1).error
        >>> [round(error[name], 2) for name in ("torchlda", "gaussian_process", "zero")]
        [0.0, 0.0, 0.31]
    """
    sources = list(tracks) if isinstance(tracks, list | tuple) else [tracks]
    others = [each for each in sources if isinstance(each, Readings)]
    all_tracks = [each for each in sources if isinstance(each, Tracks)]
    if len(all_tracks) > 1 or not len(others) + len(all_tracks) == len(sources) > 0:
        raise InputError("validate takes the result of read_tracks or of read_observations.")
    if model is not None or filter is not None or changes or (others and mapper is map_currents):
        if mapper is not map_currents:
            raise InputError("With a `mapper`, give the model, the filter and any settings to it.")
        mapper = partial(assimilate, model=model, filter=filter, **changes)  # type: ignore[arg-type]
    refit = getattr(mapper, "keywords", {}).get("prior") is None
    if not all_tracks:
        return _validate_readings(mapper(others), fold, refit)

    (tracks,) = all_tracks
    fixes = tracks.fixes
    names = sorted(fixes.id.unique())
    if len(names) < 2:
        raise InputError("Validation withholds whole drifters, so it needs at least two.")
    folds = min(FOLDS, len(names))
    if fold not in range(folds):
        raise InputError(f"The fold must be from 0 to {folds - 1}, not {fold}.")
    withheld = names[fold::FOLDS]
    kept = replace(tracks, fixes=fixes[~fixes.id.isin(withheld)])
    made = mapper([kept, *others] if others else kept)
    if not isinstance(made, Analysis):
        return _score(made, None, tracks, withheld, refit)
    with TemporaryDirectory() as folder, made.to_dataset(Path(folder, "map.nc")) as currents:
        return _score(currents, made, tracks, withheld, refit)


def _validate_readings(whole: xr.Dataset | Analysis, fold: int, refit: bool) -> Validation:
    """Score the survey and the settings of a `whole` analysis on a withheld fifth of its boxes."""
    if fold not in range(FOLDS):
        raise InputError(f"The fold must be from 0 to {FOLDS - 1}, not {fold}.")
    whole = whole if isinstance(whole, Analysis) else load_analysis(whole)
    is_withheld = in_withheld_boxes(whole.survey, fold)
    withheld = whole.observations[is_withheld]
    survey = replace(whole.survey, observations=whole.observations[~is_withheld])
    if not len(withheld) or len(survey.observations) < FEWEST_TO_FIT:
        raise InputError("The readings are too few to withhold that fifth: try another `fold`.")
    withheld = withheld[:: math.ceil(len(withheld) / MOST_SCORED)]
    prior = fit_prior(survey, whole.settings, False, whole.device) if refit else whole.prior
    analysis = replace(whole, survey=survey, prior=prior)

    error = prediction_errors(analysis, withheld)
    # An instrument's own error is that of the first component, which is the only one of a radial.
    direction = withheld.along_probes(torch.eye(2)[:, None].double().expand(-1, len(withheld), -1))[
        ..., 0
    ].mT
    covariance = analysis.covariance_at(Probes(withheld.probes.position, withheld.probes.time))
    variance = torch.einsum("ni,nij,nj->n", direction, covariance.cpu().double(), direction)
    std = (variance + analysis.model.errors.own_variance(withheld)).sqrt()
    return Validation(
        mapped=0,
        withheld=0,
        scored=len(withheld),
        error={"torchlda": root_mean_square_vector(error), "zero": withheld.speed},
        cover90=interval_coverage(error[:, 0].numpy(), std.numpy(), np.zeros(len(withheld))),
        without=errors_without_each_source(analysis, withheld, refit),
    )


def _score(
    currents: xr.Dataset,
    analysis: Analysis | None,
    tracks: Tracks,
    withheld: list[str],
    refit: bool,
) -> Validation:
    """Score a map, which may be that of an `analysis`, on the drifters with the ids `withheld`."""
    fixes = tracks.fixes
    step = float(currents.attrs["time_step_seconds"])
    legs = legs_of(fixes, Clock.of(fixes, step))
    if analysis is not None and analysis.survey.wind is not None:
        probes = observations_of_legs(replace(tracks, fixes=legs), analysis.frame, False).probes
        on_plane = torch.complex(*analysis.survey.wind(probes).mT)
        legs = legs.assign(wind=(on_plane / analysis.frame.east(probes.position)).numpy())
    elif "windage" in currents:
        legs = with_wind(legs)
    is_withheld = legs.id.isin(withheld)
    mapped = interpolate_map(currents, legs[is_withheld]).dropna()
    if mapped.empty:
        raise InputError(
            "No withheld drifter is within the others' area and period: try another `fold`."
        )
    wanted = legs.loc[mapped.index]

    if analysis is not None and analysis.method is not None and analysis.method.is_sea_ice:
        estimate, std = _predicted_by_floes(analysis, replace(tracks, fixes=wanted))
    else:
        estimate, std = _predicted_by_map(currents, mapped, wanted)
    estimates = {"torchlda": estimate, **_baselines(legs[~is_withheld], wanted, step)}
    without = {}
    if analysis is not None:
        scored = observations_of_legs(replace(tracks, fixes=wanted), analysis.frame, rotation=False)
        without = errors_without_each_source(analysis, scored, refit)
    truth = wanted[["u", "v"]].to_numpy()
    return Validation(
        mapped=fixes.id.nunique() - len(withheld),
        withheld=len(withheld),
        scored=len(truth),
        error={name: vector_rmse(_components(each), truth) for name, each in estimates.items()},
        cover90=interval_coverage(_components(estimate), std, truth),
        without=without,
    )


def _predicted_by_map(
    currents: xr.Dataset, mapped: pd.DataFrame, wanted: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """Return a drifter's `u + iv` and its errors `[N, 2]`, given the `mapped` values there."""
    estimate = velocity_of(mapped)
    slip_variance = float(currents.slip_std) ** 2
    if "windage" in currents and "wind" in wanted:
        turn = np.exp(-1j * np.radians(float(currents.windage_angle)))
        estimate = estimate + float(currents.windage) * turn * wanted.wind.to_numpy()
        slip_variance -= float(currents.wind_drift_std) ** 2
    return estimate, np.sqrt(mapped[["u_std", "v_std"]].to_numpy() ** 2 + slip_variance)


def _predicted_by_floes(analysis: Analysis, legs: Tracks) -> tuple[np.ndarray, np.ndarray]:
    """Return the `u + iv` that the sea-ice model gives floes on some legs, and its errors."""
    observations = observations_of_legs(legs, analysis.frame, rotation=False)
    moments = analysis.posterior.platform_moments(observations)  # type: ignore[attr-defined]
    east = analysis.frame.east(observations.probes.position).numpy()
    u, v = moments.mean.mT.numpy(force=True)
    # Each eastward or northward variance is a mix of the two along the plane's axes.
    variance = moments.variance.numpy(force=True)
    turned = variance * east.real[:, None] ** 2 + variance[:, ::-1] * east.imag[:, None] ** 2
    return (u + 1j * v) / east, np.sqrt(turned)


def _baselines(known: pd.DataFrame, wanted: pd.DataFrame, step: float) -> dict[str, np.ndarray]:
    """Return each baseline's prediction of the `wanted` legs, as `u + iv`."""
    simple = {
        "inverse_distance": distance_weighted(known, wanted, power=2),
        "mean": distance_weighted(known, wanted, power=0),
        "zero": np.zeros(len(wanted), complex),
    }
    if "wind" not in known:
        return {"gaussian_process": gaussian_process(known, wanted, step), **simple}

    by_wind = wind_drift_rule(known, wanted)
    rest = velocity_of(known) - wind_drift_rule(known, known)
    of_rest = gaussian_process(known.assign(u=rest.real, v=rest.imag), wanted, step)
    return {"gaussian_process": by_wind + of_rest, **simple, "wind_drift": by_wind}


def _components(vectors: np.ndarray) -> np.ndarray:
    """Return vectors `u + iv` as real pairs, `[N, 2]`."""
    return np.stack([vectors.real, vectors.imag], -1)
