"""Saying what a map will cover, and how long it will take, before the work begins."""

from typing import TYPE_CHECKING

from torchlda.geo.grid import Grid

if TYPE_CHECKING:
    from torchlda.analysis.analysis import Analysis

# The seconds that one core of a server takes for each piece of a map, in round figures.
SECONDS_PER_OBSERVATION = 6e-4  # in the solve for the mean
SECONDS_PER_VARIANCE = 8e-5
SECONDS_PER_GRID_POINT = 6e-7  # at one time, for all the fields
FILTER_SECONDS_PER_STEP = 0.08  # in place of the solve
SHAPED_FACTOR = 2.5  # for a prior that follows the coast or the local energy

# A duration is given in the longest of these units of which it has at least two.
UNITS = {"hours": 3600, "minutes": 60, "seconds": 1}


def announcement(analysis: "Analysis", grid: Grid) -> str:
    """Return two sentences on the map's drifters, period, grid and expected time."""
    survey = analysis.survey
    first, last = survey.period
    how_long = "The filter may take some minutes."  # its cost depends on the model
    if analysis.method is None:
        how_long = f"Expect roughly {_in_words(expected_seconds(analysis, grid))}."
    return (
        f"Mapping {survey.platforms_in_words()} "
        f"from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} UTC, "
        f"at {len(survey.times)} times on {len(grid.y)} × {len(grid.x)} points. "
        f"{how_long}"
    )


def expected_seconds(analysis: "Analysis", grid: Grid) -> float:
    """Return a rough estimate of the time that the map takes on one core."""
    settings = analysis.settings
    observations = len(analysis.observations)
    times = len(analysis.survey.times)
    grid_points = times * len(grid.y) * len(grid.x)
    variances = min(grid_points, settings.variance_budget(observations))
    if settings.method == "filter":
        solve = FILTER_SECONDS_PER_STEP * times
    else:
        solve = SECONDS_PER_OBSERVATION * observations
    seconds = solve + SECONDS_PER_VARIANCE * variances + SECONDS_PER_GRID_POINT * grid_points
    is_shaped = analysis.model.kernel is not analysis.prior.current
    return seconds * SHAPED_FACTOR if is_shaped else seconds


def _in_words(seconds: float) -> str:
    """Return a duration to one significant digit.

    >>> _in_words(47), _in_words(200), _in_words(0.3)
    ('50 seconds', '3 minutes', 'a second')
    """
    for name, length in UNITS.items():
        if seconds >= 2 * length:
            rounded = float(f"{seconds / length:.1g}")
            return f"{rounded:.0f} {name}"
    return "a second"
