"""Checking the arguments that every function that makes a map has."""

from collections.abc import Mapping
from os import PathLike

import numpy as np

from torchlda.analysis.settings import MapSettings
from torchlda.core.errors import InputError
from torchlda.flows.ocean.sampled_files import GridSources
from torchlda.priors.map_prior import MapPrior
from torchlda.stored.priors import load_prior


def settings_and_wind(
    settings: MapSettings | None, changes: Mapping[str, object], wind: bool | GridSources | None
) -> tuple[MapSettings, GridSources | None]:
    """Return the `settings` with their `changes`, and any gridded wind.

    A `wind` that is true or false is one of the settings.
    """
    if not isinstance(settings, MapSettings | None):
        raise InputError(f"settings must be MapSettings, not {type(settings).__name__}.")
    if isinstance(wind, bool | int | np.bool_):
        changes = {**changes, "wind": wind}
        wind = None
    settings = (settings or MapSettings()).changed(**changes)
    if wind is not None and not settings.wind:
        raise InputError("A gridded `wind` is given, but `wind=False` says to use none.")
    return settings, wind


def given_prior(prior: MapPrior | str | PathLike[str] | None) -> MapPrior | None:
    """Return the `prior`, which is read first if it is a file."""
    if isinstance(prior, str | PathLike):
        return load_prior(prior)
    if not isinstance(prior, MapPrior | None):
        raise InputError(
            f"prior must be a MapPrior(current, slip), or a file, not {type(prior).__name__}."
        )
    return prior
