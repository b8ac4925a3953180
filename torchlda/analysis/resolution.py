"""Counting as slip the fitted eddies that are too small for the drifters to map.

Such eddies hardly matter to the velocity. But vorticity grows as eddies shrink, so they would rule
its error bars everywhere. To a drifter with no near neighbour they also look just like its own
slip, so they may not be there at all.

Slip is a drifter's velocity relative to the current. A part is one term of the kernel, such as the
short-lived eddies of one size. A patch is the posterior given a few hundred nearby observations.
"""

import math
from dataclasses import replace
from functools import partial

import torch

from torchlda.analysis.calibration import sample_patches
from torchlda.analysis.model import SurveyModel
from torchlda.core.layout import diagonal
from torchlda.data.points import PointObservations, Probes
from torchlda.kriging.patch import Patch
from torchlda.priors.base import FieldPrior
from torchlda.priors.map_prior import MapPrior
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.priors.parts import Eddies
from torchlda.priors.slip import Slip

PATCHES = 12  # on which the tests are made
# Eddies are weak if they have less variance than the slip. The very shortest are also weak if they
# have less than this share of the current's variance.
FAINT_SHARE = 0.02
HEADING = (0.6, 0.8)  # a unit vector along a made-up track, which favours neither axis much
TINY = 1e-30  # keeps a correlation that underflows from being a zero divisor
DECISIVE = 5.0  # a gain in log-likelihood, which is odds of 150 to 1 (Kass and Raftery 1995)


def without_unresolved(model: SurveyModel) -> MapPrior:
    """Move the variance of unresolved eddies from the kernel to the errors, and return the prior.

    Eddies are taken from the smallest up, for as long as they are unresolved and weak. Those that
    are shorter than the distance between two fixes then always count as slip. Longer ones stay if
    they explain the velocities decisively better than slip does.
    """
    prior = model.prior
    kernel = prior.current
    assert isinstance(kernel, MultiscaleKernel)
    observations = model.evidence
    step = model.survey.step
    settings = model.settings
    size = settings.least_neighbours
    patches = list(sample_patches(*model.on_device, size, PATCHES))
    fitted_log_likelihood = sum(patch.log_likelihood for patch, _ in patches)
    # In a short record the patches overlap, and their evidence must not be counted twice.
    share = min(1.0, len(observations) / sum(len(patch.observations) for patch, _ in patches))

    def log_likelihood_lost(other_prior: MapPrior) -> float:
        """Return by how much another prior explains the patches worse than the fitted one."""
        current = model.place(other_prior.current).to(model.device)
        errors = other_prior.slip_of(model.survey.kinds, observations).to(model.device)
        others = (Patch(current, errors, patch.observations) for patch, _ in patches)
        return share * (fitted_log_likelihood - sum(other.log_likelihood for other in others))

    slip_variance = float((model.errors.variance + model.errors.white_variance(step)).min())
    faint_variance = FAINT_SHARE * sum(float(part.variance) for part in kernel)
    moved_variance = 0.0
    by_size = [part for part in kernel if part.length.isfinite()]
    by_size.sort(key=lambda part: float(part.length))
    for part in by_size[:-1]:  # the largest part always stays
        if not isinstance(part, Eddies):
            break
        alone = model.place(MultiscaleKernel([part])).to(model.device)
        if _resolved_share(alone, patches) >= settings.least_resolved:
            break
        moved_variance += float(part.variance)
        larger_parts = [family.take(family.length > part.length) for family in kernel.families]
        with_part = partial(_with_eddies, eddies=part, observations=observations, step=step)
        new_prior = replace(
            prior,
            current=MultiscaleKernel(larger_parts),
            slip=with_part(prior.slip),
            instruments={name: with_part(slip) for name, slip in prior.instruments.items()},
        )
        if part.length <= observations.speed * step:
            counts_as_slip = moved_variance <= max(slip_variance, faint_variance)
        else:
            is_weak = moved_variance <= slip_variance
            counts_as_slip = is_weak and log_likelihood_lost(new_prior) <= DECISIVE
        if not counts_as_slip:
            break
        prior = new_prior
    return prior


def _resolved_share(alone: FieldPrior, patches: list[tuple[Patch, int]]) -> float:
    """Return the share of the variance of one part's slopes that is explained at the drifters.

    The slopes are the divergence and the vorticity. Each patch comes with the number of its first
    observations that lie in its middle, and only those are used.
    """
    shares = []
    for patch, middle in patches:
        slopes = replace(patch.observations.probes[:middle], quantities=("divergence", "vorticity"))
        posterior_variance = diagonal(patch.covariance_at(slopes, alone)).sum()
        prior_variance = diagonal(alone.variance(slopes)).sum()
        shares.append(1 - float(posterior_variance / prior_variance))
    return sum(shares) / len(shares)


def _with_eddies(slip: Slip, eddies: Eddies, observations: PointObservations, step: float) -> Slip:
    """Return the slip that a lone drifter could not tell from `slip` plus `eddies`.

    The eddies' variance is shared between the slip's slow motion and its white noise. The slow
    motion gets as much as reproduces the eddies' covariance over one step, or all if that is more.
    """
    variance, covariance = lag_covariance(MultiscaleKernel([eddies]), observations, step)
    slip_correlation = math.exp(-step / slip.memory) + TINY
    if covariance >= variance * slip_correlation:
        slow = variance
    else:
        slow = max(0.0, covariance / slip_correlation)
    return replace(slip, variance=slip.variance + slow, noise=slip.noise + variance - slow)


def lag_covariance(
    current: FieldPrior, observations: PointObservations, step: float
) -> tuple[float, float]:
    """Return the covariance of one component of a current along a track, at lags 0 and `step`.

    The track is straight, and is followed at the observations' typical speed.
    """
    start = Probes(observations.probes.position[:1], observations.probes.time[:1])
    heading = torch.tensor(HEADING).to(start.position)
    moved = Probes(start.position + heading * observations.speed * step, start.time + step)
    # Half the trace is the mean over `u` and `v`.
    variance = float(current.matrix(start, start).trace()) / 2
    covariance = float(current.matrix(start, moved).trace()) / 2
    return variance, covariance
