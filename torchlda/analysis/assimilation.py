"""The main job: observations in, a posterior out."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike

import torch

from torchlda.analysis.analysis import Analysis
from torchlda.analysis.arguments import given_prior, settings_and_wind
from torchlda.analysis.environment import Environment
from torchlda.analysis.fitting import fit_prior, with_rotation
from torchlda.analysis.methods.choice import (
    FILTER_SETTINGS,
    FilterChoice,
    FilterMethod,
    ModelChoice,
)
from torchlda.analysis.methods.placing import frame_of_model, in_model_frame
from torchlda.analysis.methods.solving import withheld_calibration
from torchlda.analysis.settings import MapSettings
from torchlda.analysis.survey import Source, Survey
from torchlda.analysis.surveying import survey_of
from torchlda.core.devices import usable_device
from torchlda.core.errors import InputError, InputWarning
from torchlda.core.limits import require_memory
from torchlda.data.selection import Period, Region
from torchlda.flows.base import Flow
from torchlda.flows.ocean.sampled_files import GridSources
from torchlda.io.coasts.choice import Coast
from torchlda.priors.map_prior import MapPrior
from torchlda.stored.priors import prior_as_text, prior_from_text

FEWEST_TO_FIT = 10  # velocities
LEAST_WIDTH = 100  # real numbers in a member, if its model is still to be fitted


def assimilate(
    observations: Source | Sequence[Source],
    *,
    model: ModelChoice = None,
    filter: FilterChoice = None,
    prior: MapPrior | str | PathLike[str] | None = None,
    settings: MapSettings | None = None,
    region: Region | None = None,
    period: Period | None = None,
    coast: Coast | None = None,
    background: GridSources | None = None,
    wind: bool | GridSources | None = None,
    variables: Mapping[str, Sequence[str]] | None = None,
    device: str | torch.device = "cpu",
    progress: bool = False,
    **changes: object,
) -> Analysis:
    """Estimate a current, with its uncertainty, from drifters, floes and other instruments.

    By default the current is kriged, from all the fixes at once. With a `model` or a `filter` it is
    filtered instead, so the estimate at each time uses no fix from more than a step later.

    Args:
        observations: `Tracks` from `read_tracks`, `Readings` from `read_observations`,
            `PointObservations`, or a list of any of those.
        model: A flow that has a velocity and a frame, the file of a saved one, or `"sea-ice"`. By
            default a `filter` follows the strongest Fourier modes of the prior, in km and days.
        filter: `"closed-form"`, `"hybrid"`, `"letkf"`, `"etkf"`, `"enkf"` or `"particle"`; or any
            class or function that makes a filter from a flow and a sensor. The settings `members`,
            `radius` and `inflation` are passed to it. By default a linear `model` gets the
            closed-form filter, and any other the LETKF.
        prior: The statistics to use, or a file that holds them. By default they are fitted.
        settings: By default, `MapSettings()`.
        region: Use only what is within (west, east, south, north), in degrees. For tracks on a
            plain x and y, those are metres.
        period: Use only what is within (start, end), in UTC. Either may be None.
        coast: A shapefile, GeoJSON, Shapely polygons or a model's mask. By default it is the
            built-in shoreline, and `"none"` leaves out all land.
        background: A model's or altimetry's current, as NetCDF files, a folder or datasets. The
            estimate is that current times a fitted gain, plus a correction.
        wind: A gridded wind in the same forms, which replaces any that the tracks have. `False`
            leaves the wind drift in the map.
        variables: The names of the two components in a grid, where they are not recognised, like
            `{"background": ["uo", "vo"], "wind": ["U10M", "V10M"]}`.
        device: Where to fit the prior and compute the posterior, such as `"cuda"`.
        progress: Whether to show progress on standard error.
        **changes: Any of the settings, such as `step=3` or `method="filter"`.

    Returns:
        The posterior, which gives the current at any place and time, samples of it, and a map.

    Raises:
        InputError: If the observations are too few, if an argument cannot be used, or if the
            model has no frame. Also if the model, the coast or a grid misses the area or the
            period of the observations.

    Examples:
        >>> import numpy as np, pandas as pd, torchlda as lda
        >>> time = pd.date_range("2024-05-01", periods=12, freq="h")
        >>> eastward = pd.DataFrame({"time": time, "lon": 0.01 * np.arange(12), "lat": 0.5})
        >>> lda.assimilate(lda.read_tracks(eastward))
        <Analysis of 11 velocities of 1 drifter, from 2024-05-01 00:00 to 2024-05-01 11:00>
    """
    sources = _as_sources(observations)
    settings, wind = settings_and_wind(settings, changes, wind)
    environment = Environment(coast, background, wind, variables or {})
    prior = given_prior(prior)
    device = usable_device(device)

    method = FilterMethod.chosen(model, filter)
    if method is None:
        _require_no_filter_settings(settings)
    else:
        settings = settings.changed(method="filter")
    if method is not None and (method.is_sea_ice or method.model is not None):
        _require_no_background(background)
    flow = method.model if method is not None and isinstance(method.model, Flow) else None
    if settings.members is not None:
        width = LEAST_WIDTH if flow is None else flow.width
        size = torch.float32.itemsize * settings.members * width
        require_memory(size, f"An ensemble of {settings.members:,}", "Choose fewer `members`.")
    plane = None if flow is None else frame_of_model(flow).plane

    fewest = FEWEST_TO_FIT if prior is None else 1
    survey = survey_of(sources, settings, region, period, fewest, plane)
    survey = in_environment(survey, environment)
    if flow is not None:
        in_model_frame(survey.observations, flow)  # this refuses a mismatch before the long fit
    if prior is None:
        return fitted_analysis(survey, settings, device, method, progress)
    return Analysis(under_given_prior(survey, prior), prior, settings, device, method)


def in_environment(survey: Survey, environment: Environment) -> Survey:
    """Return the survey with its land, its background and its wind, and with their origin."""
    coast = "built-in" if environment.coast is None else "own"
    if isinstance(environment.coast, str) and environment.coast.lower() == "none":
        coast = "none"
    lineage = replace(survey.lineage, coast=coast)
    return replace(environment.around(survey), environment=environment, lineage=lineage)


def fitted_analysis(
    survey: Survey,
    settings: MapSettings,
    device: torch.device,
    method: FilterMethod | None,
    progress: bool,
) -> Analysis:
    """Return the analysis of a survey under a prior that is fitted to it."""
    count, last = len(survey.observations), survey.period[1].isoformat()
    lineage = replace(survey.lineage, fitted_count=count, fitted_until=last)
    survey = replace(survey, lineage=lineage)
    prior = fit_prior(survey, settings, progress, device)
    if method is not None and not method.is_sea_ice and settings.calibrate:
        factor = withheld_calibration(method, survey, prior, settings, device)
        prior = prior_from_text(prior_as_text(replace(prior, calibration=factor)))
    if method is not None and method.is_sea_ice and survey.observations.rotation is not None:
        by_kriging = Analysis(survey, prior, settings.changed(method="kriging"), device)
        prior = prior_from_text(prior_as_text(with_rotation(by_kriging)))
    return Analysis(survey, prior, settings, device, method)


def under_given_prior(survey: Survey, prior: MapPrior) -> Survey:
    """Return the survey without any wind that the prior cannot use, and warn of a mismatch."""
    errors = prior.slip_of(survey.kinds, survey.observations)  # this refuses a missing one
    was_fitted_to_background = prior.background_gain and prior.background_gain_std
    if was_fitted_to_background and survey.background is None:
        message = (
            "The `prior` describes only what a `background` leaves of the current. "
            "Without that background, the map's error bars are too small."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    if errors.windage.any():
        return survey
    if survey.wind is not None:
        message = "The `prior` has no wind drift for these platforms, so the `wind` is not used."
        warnings.warn(message, InputWarning, stacklevel=3)
    return replace(survey, observations=replace(survey.observations, wind=None), wind=None)


def _require_no_background(background: GridSources | None) -> None:
    """Refuse a background beside a model, which describes the whole current itself."""
    if background is not None:
        raise InputError("A `model` describes the whole current, so it takes no `background`.")


def _require_no_filter_settings(settings: MapSettings) -> None:
    """Refuse a setting that only a chosen filter would read."""
    for name in FILTER_SETTINGS:
        if getattr(settings, name) is not None:
            raise InputError(f"`{name}` is for an ensemble filter, such as `filter='letkf'`.")


def _as_sources(observations: object) -> list[Source]:
    """Return one source, or several, as a list."""
    sources: list = [observations]
    if isinstance(observations, list | tuple) and observations:
        sources = list(observations)
    for source in sources:
        if not isinstance(source, Source):
            raise InputError(
                "Expected the result of read_tracks or read_observations, or PointObservations, "
                f"not {type(source).__name__}."
            )
    return sources
