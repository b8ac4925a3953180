"""Choosing the grid of a map."""

import math
import warnings

import torch

from torchlda.analysis.settings import MapSettings
from torchlda.analysis.survey import Survey
from torchlda.core.errors import InputError, InputWarning
from torchlda.core.layout import diagonal
from torchlda.core.limits import require_memory
from torchlda.core.units import METRES_PER_KM
from torchlda.data.points import EVERY_QUANTITY, Probes
from torchlda.geo.grid import Grid
from torchlda.priors.base import FieldPrior
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.stored.maps import require_room_for_map

POINTS_PER_WAVE = 4  # of the shortest wave that a grid resolves
FEWEST_POINTS = 64  # along the longer side
FEWEST_ACROSS = 3  # along the shorter side
MOST_POINTS = 4e6  # at one time
MOST_VALUES = 5e10  # of one field, over all the times
BYTES_PER_POINT = 300  # that it takes to compute one time of a map, which is less than was measured
# Unless a resolution is asked for, a grid has more points only if it would lose the eddies.
USUAL_POINTS = 45_000
FEWEST_POINTS_PER_LENGTH = 2  # in the `gradient_length`. With fewer, the eddies are lost.
POINTS_PER_OBSERVATION = 2  # the most that a grid takes for the sake of its smallest eddies


def gradient_length(prior: FieldPrior, like: Probes) -> float:
    """Return the length of eddies that would have the prior's speed and its velocity gradients.

    This is Taylor's microscale. Eddies of length `ℓ` whose velocity components have the variance
    `σ²` have a mean squared divergence plus vorticity of `8 σ² / ℓ²`.
    """
    probe = Probes(like.position[:1], like.time[:1], EVERY_QUANTITY)
    variances = diagonal(prior.variance(probe))[0]  # of `u`, `v`, divergence and vorticity
    of_velocity, of_gradients = variances.view(2, 2).sum(-1)
    # The two sums are 2 σ² and 8 σ² / ℓ², so ℓ² is four times their ratio.
    return float((4 * of_velocity / of_gradients).sqrt())


def choose_grid(survey: Survey, prior: FieldPrior, settings: MapSettings) -> Grid:
    """Return a grid over the domain that is even in the map's axes, and resolves the eddies."""
    extent = survey.domain.extent
    area = float(extent.prod())
    # All of these are spacings, in metres. Above `enough`, the grid loses detail.
    coarsest = float(extent.max()) / FEWEST_POINTS
    finest = _finest_spacing(survey)
    if settings.resolution is None:
        length = gradient_length(prior, survey.observations.probes)
        for_small_eddies = _for_small_eddies(survey, prior)
        wanted = min(length / settings.points_per_length, coarsest, for_small_eddies)
        enough = max(wanted, length / FEWEST_POINTS_PER_LENGTH)
        usual = math.sqrt(area / USUAL_POINTS)
        spacing = max(wanted, min(usual, enough), finest)
    else:
        enough = _spacing_for(survey, settings.resolution)
        spacing = max(enough, finest)

    if spacing > enough:
        kilometres = spacing / METRES_PER_KM
        cause = "The tracks are so far apart"
        if settings.resolution is not None:
            cause = "The `resolution` is so fine, for tracks that are so far apart,"
        warnings.warn(
            f"{cause} that the grid has a spacing of {kilometres:.3g} km, "
            "which loses detail. Map each `region` on its own.",
            InputWarning,
            stacklevel=7,
        )
    _require_affordable(survey, area / spacing**2)
    counts = [max(FEWEST_ACROSS, math.ceil(side / spacing) + 1) for side in extent.tolist()]
    x, y = survey.domain.frame.plane.axes(survey.domain.box.numpy(), counts)
    return Grid(torch.tensor(x), torch.tensor(y))


def require_affordable_grid(survey: Survey, resolution: float | None, in_memory: bool) -> None:
    """Refuse a map that would be too large whatever its prior, so before that is fitted."""
    spacing = max(_spacing_for(survey, resolution or math.inf), _finest_spacing(survey))
    points = float(survey.domain.extent.prod()) / spacing**2
    _require_affordable(survey, points)
    if in_memory:
        require_room_for_map(points * len(survey.times))


def _spacing_for(survey: Survey, resolution: float) -> float:
    """Return the spacing in metres that resolves a wavelength in km, and gives enough points."""
    coarsest = float(survey.domain.extent.max()) / FEWEST_POINTS
    return min(METRES_PER_KM * resolution / POINTS_PER_WAVE, coarsest)


def _finest_spacing(survey: Survey) -> float:
    """Return the spacing in metres at which the grid has `MOST_POINTS`."""
    return math.sqrt(float(survey.domain.extent.prod()) / MOST_POINTS)


def _require_affordable(survey: Survey, points: float) -> None:
    """Refuse a grid of so many `points` if its map has too many values, or cannot be computed."""
    values = points * len(survey.times)
    if values > MOST_VALUES:
        raise InputError(
            f"The map would have {values:.2g} values of each field, "
            f"and the limit is {MOST_VALUES:.2g}. "
            "Choose a `period`, a `region`, a coarser `resolution` or a longer `step`."
        )
    advice = "Choose a coarser `resolution`, or a smaller `region`."
    require_memory(BYTES_PER_POINT * points, f"A grid of {points:.2g} points", advice)


def _for_small_eddies(survey: Survey, prior: FieldPrior) -> float:
    """Return the spacing for the smallest eddies, which show only among many drifters."""
    if not isinstance(prior, MultiscaleKernel):
        return math.inf
    smallest = min(float(part.length) for part in prior)
    most_points = POINTS_PER_OBSERVATION * len(survey.observations)
    return max(smallest, math.sqrt(float(survey.domain.extent.prod()) / most_points))
