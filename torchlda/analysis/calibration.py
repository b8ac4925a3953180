"""The one calibration of a map: a factor on the covariance of its posterior.

It is measured on patches. A patch is the posterior given a few hundred nearby observations.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from torchlda.core.layout import diagonal
from torchlda.data.points import PointObservations
from torchlda.kriging.neighbours import Neighbourhoods
from torchlda.kriging.patch import Patch
from torchlda.priors.base import FieldPrior
from torchlda.priors.fitting.likelihood import leave_platform_out
from torchlda.priors.slip import Slip

COVERAGE = 0.9
# A made-up flawless record has no errors at all, and must still be left some variance.
LEAST_FACTOR = 0.1
MOST_PATCHES = 120
# Errors are taken only from the middle of a patch, which is this share of it.
MIDDLE = 0.3
# With `n` drifters the measured factor is raised to `n / (n + DOUBT)`, which draws it toward 1.
DOUBT = 10.0
EXTRA_DEGREES_OF_FREEDOM = 2.0  # what is known of currents in general is worth this many drifters


def sample_patches(
    prior: FieldPrior,
    slip: Slip,
    observations: PointObservations,
    size: int,
    most: int,
    centres: Tensor | None = None,
) -> Iterator[tuple[Patch, int]]:
    """Yield patches around observations that are spread evenly through the record.

    The observations of a patch are in order of their distance from its centre. With it comes how
    many of the first are in its middle. `centres` `[N]` tells which may be a centre.
    """
    index = Neighbourhoods(prior, observations.probes)
    is_whole = len(observations) <= size
    middle = len(observations) if is_whole else math.ceil(MIDDLE * size)
    count = min(most, math.ceil(len(observations) / middle))
    candidates = np.arange(len(observations))
    if centres is not None:
        candidates = candidates[centres.numpy(force=True)]
    for centre in candidates[((np.arange(count) + 0.5) * len(candidates) / count).astype(int)]:
        box = index.box_of(centre[None])
        rows = index.nearest(box, size)
        spanning_boxes = (index.box_of(np.array([centre, row])) for row in rows)
        distances = [np.linalg.norm(index.sides(span)) for span in spanning_boxes]
        nearest_first = torch.from_numpy(rows[np.argsort(distances)]).to(observations.values.device)
        yield Patch(prior, slip, observations[nearest_first]), middle


def calibration_factor(
    prior: FieldPrior,
    slip: Slip,
    observations: PointObservations,
    neighbours: int,
    scored: Tensor | None = None,
) -> float:
    """Return the factor on the variances that makes 90 % intervals hold for an unseen drifter.

    Each drifter is predicted from the others. Real errors have heavier tails than normal ones, so
    the factor is set by their 90 % quantile and not by their variance. With few drifters that
    quantile is itself uncertain: the factor is then drawn toward 1, and widened as Student's
    intervals are. `scored` `[N]` tells which observations are predicted, and by default all are.
    """
    if scored is None:
        scored = torch.ones_like(observations.platform, dtype=torch.bool)
    errors = _standardised_errors(prior, slip, observations, neighbours, scored)
    measured = max(float(errors.abs().nanquantile(COVERAGE) / half_width()) ** 2, LEAST_FACTOR)

    drifters = effective_drifters(observations[scored.nonzero()[:, 0]])
    return measured ** (drifters / (drifters + DOUBT)) * student_factor(drifters)


def effective_drifters(observations: PointObservations) -> float:
    """Return how many equally long tracks the observations are worth (Kish's sample size)."""
    counts = observations.platform.unique(return_counts=True)[1].double()
    return float(counts.sum() ** 2 / counts.square().sum())


def student_factor(drifters: float) -> float:
    """Return the factor by which a variance must grow when few drifters estimated it."""
    return (half_width(drifters + EXTRA_DEGREES_OF_FREEDOM) / half_width()) ** 2


def half_width(degrees_of_freedom: float = math.inf) -> float:
    """Return the half width of the 90 % interval of Student's law, or of the normal law."""
    return float(stdtrit(degrees_of_freedom, (1 + COVERAGE) / 2))


def _standardised_errors(
    prior: FieldPrior, slip: Slip, observations: PointObservations, neighbours: int, scored: Tensor
) -> Tensor:
    """Predict velocities from other drifters, and return the errors in standard deviations.

    An error is NaN if its value is missing, or is not to be scored.
    """
    errors = []
    scored_platforms = observations.platform[scored].unique()
    patches = sample_patches(prior, slip, observations, neighbours, MOST_PATCHES, scored)
    for patch, middle in patches:
        own = patch.observations
        components = own.values.shape[-1]
        same_drifter = (own.platform[:, None] == own.platform).repeat(components, components)
        values = own.values.mT.reshape(-1, 1).nan_to_num()
        error, covariance, _ = leave_platform_out(patch.precision.double(), values, same_drifter)
        standardised = (error[:, 0] / diagonal(covariance).sqrt()).where(patch.seen, torch.nan)
        velocity_errors = standardised.view(components, -1)[:2]  # `u` and `v` come first
        is_scored = torch.isin(own.platform[:middle], scored_platforms)
        errors.append(velocity_errors[:, :middle].where(is_scored, torch.nan).flatten())
    return torch.cat(errors)
