"""Running an ensemble filter through real floes, some of which defy the model.

Units are km and days. A floe may be stuck to the coast or jammed among others, and a tracker may
mistake one floe for another. So each step's fixes are first compared with a forecast, and the
error of a fix that is far from it is raised.
"""

import warnings
from collections.abc import Iterator
from copy import copy

import torch
from torch import Tensor

from torchlda.analysis.ice.tracked import TrackedIce
from torchlda.core import draws
from torchlda.core.errors import FilterWarning, InputError
from torchlda.core.stacks import joined
from torchlda.data.measurements import Measurements
from torchlda.filters.base import Diagnostics, Filter
from torchlda.filters.ensemble.posterior import Ensemble
from torchlda.filters.schedule import Schedule
from torchlda.filters.stepwise import belief_of
from torchlda.sensors.fixes import Fixes

# No value is let be more standard deviations than this from its forecast.
LARGEST_INNOVATION = 2.0
# Of a right model's values, 5 % are beyond that. Far more than this share shows a lost filter.
MOST_DOUBTED = 0.2
FEWEST_TO_JUDGE = 30  # values
CHECKING_MEMBERS = 64  # so many members give a forecast's spread to within a tenth


def ensembles_of(
    method: Filter,
    ice: TrackedIce,
    fixes: Fixes,
    measurements: Measurements,
    generator: torch.Generator,
) -> Iterator[tuple[Ensemble, Diagnostics]]:
    """Yield the belief at each time of the `measurements`, with the diagnostics up to then.

    Raises:
        InputError: If the filter's belief is not an ensemble.
        DivergenceError: If the filter breaks down.
    """
    whole = Schedule(method, measurements, every=1, generator=generator)
    state = whole.init()
    total = None
    doubted = 0
    for index, seen in enumerate(measurements):
        ensemble = _as_ensemble(method, belief_of(method, state))
        checked, is_doubted = _with_outliers_doubted(seen, ensemble, ice, fixes, generator)
        doubted += int(is_doubted.sum())
        selected = method.select(checked, generator)
        one_step = Schedule(method, selected, every=1, generator=generator)
        state, diagnostics = one_step.method.step(state, one_step[0])
        diagnostics = whole.total(index, joined([[diagnostics]]))  # this looks for signs of failure
        total = diagnostics if total is None else total + diagnostics

        steps = index + 1
        for step, belief in method.beliefs(steps, state, last=steps == len(measurements)):
            if step > 0:  # a smoother also finishes its belief about the time before the first
                yield _as_ensemble(method, belief), total

    count = int(measurements.mask.sum())
    if count >= FEWEST_TO_JUDGE and doubted > MOST_DOUBTED * count:
        warnings.warn(
            f"{type(method).__name__} lost track of the floes: {doubted / count:.0%} of their "
            "moves were far from its forecasts, so its error bars are too narrow. Use "
            "`filter='letkf'`, more `members`, or some `inflation`.",
            FilterWarning,
            stacklevel=2,
        )


def _as_ensemble(method: Filter, belief: object) -> Ensemble:
    """Return a filter's `belief`, or refuse one that is not a single ensemble."""
    if not (isinstance(belief, Ensemble) and belief.members.ndim == 2):
        raise InputError(
            "The sea-ice model needs an ensemble filter with no batch, such as `filter='letkf'`. "
            f"The belief of {type(method).__name__} is not one Ensemble."
        )
    return belief


def _with_outliers_doubted(
    seen: Measurements,
    ensemble: Ensemble,
    ice: TrackedIce,
    fixes: Fixes,
    generator: torch.Generator,
) -> tuple[Measurements, Tensor]:
    """Return one step's fixes with errors that explain every innovation, and which were raised."""
    assert seen.errors is not None
    members = ensemble.members[:CHECKING_MEMBERS]
    noise = draws.normal(generator, torch.Size(), [len(members), ice.noises], ice.domain)
    start, end = seen.edges.to(members.device)
    forecast = ice(members, start, (end - start).to(members), noise)
    predicted = ice.poses_of(forecast)[..., : fixes.each].flatten(-2)

    innovation = seen.values - predicted.mean(0)
    expected_variance = predicted.var(0) + fixes.total_errors(seen, rank=0) ** 2
    unexplained = (innovation / LARGEST_INNOVATION) ** 2 - expected_variance
    is_doubted = unexplained > 0  # an empty slot has NaN, and is not
    checked = copy(seen)
    checked.errors = (seen.errors**2 + unexplained.where(is_doubted, 0)).sqrt()
    return checked, is_doubted
