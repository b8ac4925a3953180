"""Counting as slip the fitted eddies that are too small for the drifters to map.

Such eddies hardly matter to the velocity. But vorticity grows as eddies shrink, so they would rule
its error bars everywhere. To a drifter with no near neighbour they also look just like its own
slip, so they may not be there at all.
"""

import math
from dataclasses import replace

import torch

from torchlda.analysis.calibration import sample_patches
from torchlda.analysis.settings import MapSettings
from torchlda.core.layout import diagonal
from torchlda.data.points import PointObservations, Probes
from torchlda.kriging.patch import Patch
from torchlda.priors.base import FieldPrior
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.priors.parts import Eddies, Parts
from torchlda.priors.slip import Slip

PATCHES = 12
FAINT_SHARE = (
    0.02  # of the current's variance. Eddies are weak if they have less, or less than the slip.
)
DECISIVE = 5.0  # a gain in log-likelihood, which is odds of 150 to 1 (Kass and Raftery 1995)


def without_unresolved(
    kernel: MultiscaleKernel,
    slip: Slip,
    observations: PointObservations,
    step: float,
    settings: MapSettings,
) -> tuple[MultiscaleKernel, Slip]:
    """Move the variance of unresolved eddies from the kernel to the slip, and return both.

    Eddies are taken from the smallest up, for as long as they are unresolved and weak. Those that
    are shorter than the distance between two fixes then always count as slip. Longer ones stay if
    they explain the velocities decisively better than slip does.
    """
    patches = list(sample_patches(kernel, slip, observations, settings.least_neighbours, PATCHES))
    fitted = sum(patch.log_likelihood for patch, _ in patches)
    # In a short record the patches overlap, and their evidence must not be counted twice.
    share = min(1.0, len(observations) / sum(len(patch.observations) for patch, _ in patches))

    def loss(current: FieldPrior, errors: Slip) -> float:
        return share * (
            fitted - sum(Patch(current, errors, x.observations).log_likelihood for x, _ in patches)
        )

    own_variance = float(slip.variance + slip.white_variance(step))
    faint = FAINT_SHARE * sum(float(part.variance) for part in kernel)
    moved = 0.0
    by_size = sorted(
        (part for part in kernel if part.length.isfinite()), key=lambda part: float(part.length)
    )
    for part in by_size[:-1]:
        if (
            not isinstance(part, Eddies)
            or _resolved_share(part, patches) >= settings.least_resolved
        ):
            break
        moved += float(part.variance)
        larger = MultiscaleKernel(
            [family.take(family.length > part.length) for family in kernel.families]
        )
        wider = _with_eddies(slip, part, observations, step)
        if part.length <= observations.speed * step:
            counts_as_slip = moved <= max(own_variance, faint)
        else:
            counts_as_slip = moved <= own_variance and loss(larger, wider) <= DECISIVE
        if not counts_as_slip:
            break
        kernel = larger
        slip = wider
    return kernel, slip


def _resolved_share(part: Parts, patches: list[tuple[Patch, int]]) -> float:
    """Return the share of the variance of a part's slopes that is explained at the drifters."""
    alone = MultiscaleKernel([part])
    shares = []
    for patch, middle in patches:
        slopes = replace(patch.observations.probes[:middle], quantities=("divergence", "vorticity"))
        left = diagonal(patch.covariance_at(slopes, alone)).sum()
        shares.append(1 - float(left / diagonal(alone.variance(slopes)).sum()))
    return sum(shares) / len(shares)


def _with_eddies(slip: Slip, eddies: Eddies, observations: PointObservations, step: float) -> Slip:
    """Return the slip that a lone drifter could not tell from `slip` plus `eddies`."""
    variance, a_step_later = felt_by_a_drifter(MultiscaleKernel([eddies]), observations, step)
    slip_correlation = math.exp(-step / slip.memory) + 1e-30
    lasting = (
        variance
        if a_step_later >= variance * slip_correlation
        else max(0.0, a_step_later / slip_correlation)
    )
    return replace(slip, variance=slip.variance + lasting, noise=slip.noise + variance - lasting)


def felt_by_a_drifter(
    current: FieldPrior, observations: PointObservations, step: float
) -> tuple[float, float]:
    """Return the variance of a current's component, and its covariance a `step` along a track."""
    start = Probes(observations.probes.position[:1], observations.probes.time[:1])
    heading = torch.tensor([0.6, 0.8]).to(
        start.position
    )  # any will do, but this one favours neither axis much
    moved = Probes(start.position + heading * observations.speed * step, start.time + step)
    return float(current.matrix(start, start).trace()) / 2, float(
        current.matrix(start, moved).trace()
    ) / 2
