"""How far the data decide a statistic of simulated drifters.

What is not known of a drifter's velocity is the current's error plus its slip. That is drawn along
the simulated paths, with the observations and without them. Each statistic is a mean square of
something linear in the velocity, so the two draws give the share of that square which the data
remove. The slip is in both, since it is never taken from the data.
"""

import numpy as np
import torch

from torchlda.data.points import Probes
from torchlda.products.diagnostics.paths.tracks.estimators import Estimator, PairDispersion
from torchlda.products.diagnostics.paths.tracks.fixes import as_complex, as_pairs
from torchlda.products.diagnostics.paths.tracks.simulation import Simulated
from torchlda.products.diagnostics.samples import CurrentSamples


def unknown_velocities(
    samples: CurrentSamples, simulated: Simulated, times: np.ndarray, member: np.ndarray
) -> np.ndarray:
    """Return draws without the data and with them, in each step: `[2, D, N, n]`.

    Args:
        times: Those of the stretches' ticks, `[N, n + 1]`.
        member: The sample whose path each stretch follows, `[N]`.
    """
    path = simulated.position[member, np.arange(len(member))]
    middle = (path[:, 1:] + path[:, :-1]) / 2
    is_known = np.isfinite(middle)
    count = min(len(simulated.slip), samples.count // 2)
    unknown = np.full((2, count, *middle.shape), np.nan, complex)
    if is_known.any():
        time = (times[:, 1:] + times[:, :-1]) / 2
        drawn = samples.at(Probes(as_pairs(middle[is_known]), torch.tensor(time[is_known])))
        unknown[..., is_known] = as_complex(
            torch.stack([drawn.prior_errors, drawn.errors])[:, :count]
        )
    return unknown + simulated.slip[:count]


def share_explained(estimator: Estimator, series: np.ndarray) -> np.ndarray:
    """Return the share of a mean square that the data remove, from `series` `[2, D, N, T]`."""
    at_first, left = estimator.estimate(estimator.sums(series).sum((1, 2)))
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.nan_to_num(1 - left / at_first).clip(0, 1)


def displacement_explained(velocity: np.ndarray) -> np.ndarray:
    """Return that share for the displacement by `velocity` `[2, D, N, n]` up to each lag.

    Nothing has moved at the first lag, which is given the share of the first step.
    """
    displacement = np.where(np.isfinite(velocity), np.nancumsum(velocity, -1), np.nan)
    share = share_explained(PairDispersion(), displacement)
    return np.append(share[0], share)
