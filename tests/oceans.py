"""A small ocean in metres and seconds, and its posterior by one dense solve.

The dense solution shares no code with the package. It starts from the scalar correlation of each
part, and takes every derivative by finite differences.
"""

import math
from collections import defaultdict
from dataclasses import replace
from itertools import product

import numpy as np
import torch
from scipy.linalg import expm, solve_continuous_lyapunov

import torchlda as lda
from torchlda.data.points import EVERY_QUANTITY
from torchlda.geo.plane import Flat
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.priors.parts import Eddies, Oscillations

KM = 1e3
HOUR = 3600.0
SIDE = 40 * KM
FRAME = lda.Frame(Flat(0.0, 0.0), lda.Frame.around(0.0, 0.0, "2024-05-01").epoch)
SLIP = lda.Slip(variance=0.03**2, memory=5 * HOUR, noise=0.02**2, fix=40.0**2)


def column(*values):
    return torch.tensor(values, dtype=torch.float64)


PASSING = Eddies(
    column(4 * KM, 9 * KM), column(0.01, 0.02), column(6, 12) * HOUR, column(0.4, 0.1), column(0, 0)
)
LASTING = Eddies(
    column(8 * KM), column(0.01), column(300 * HOUR), column(0.05), column(0.3, -0.4), lasting=True
)
WAVES = Oscillations(
    column(15 * KM, math.inf),
    column(0.006, 0.004),
    column(30, 15) * HOUR,
    column(-1.4e-4, 0),
    column(0, 0).bool(),
)
KERNEL = MultiscaleKernel([PASSING, LASTING, WAVES])
PRIOR = lda.MapPrior(KERNEL, SLIP)
SMOOTH = MultiscaleKernel(
    [replace(PASSING, onset=column(4, 0) * HOUR), replace(WAVES, onset=column(2, 10) * HOUR)]
)

# Each derivative is a list of (weight, shift in x, shift in y).
NUDGE = 40.0
SAME = [(1.0, 0, 0)]
BY_X = [(0.5 / NUDGE, NUDGE, 0), (-0.5 / NUDGE, -NUDGE, 0)]
BY_Y = [(weight, y, x) for weight, x, y in BY_X]
MINUS_BY_Y = [(-weight, x, y) for weight, x, y in BY_Y]
LAPLACIAN = [(-4 / NUDGE**2, 0, 0)] + [(1 / NUDGE**2, x, y) for _, x, y in BY_X + BY_Y]
# How u, v, the divergence and the vorticity follow from each scalar field.
OF_POTENTIAL = BY_X, BY_Y, LAPLACIAN, []
OF_STREAM_FUNCTION = MINUS_BY_Y, BY_X, [], LAPLACIAN
OF_U = SAME, [], BY_X, MINUS_BY_Y
OF_V = [], SAME, BY_Y, BY_X


def correlation_in_time(part, lag):
    """That of a value which relaxes over the memory, under a forcing which lasts for the onset."""
    if part.onset is None or not part.onset:
        return np.exp(-lag / float(part.memory))
    dynamics = np.array([[-1, 1], [0, -float(part.memory / part.onset)]])
    steady = solve_continuous_lyapunov(dynamics, -np.diag([0.0, 1.0]))
    lags, which = np.unique(lag, return_inverse=True)
    transitions = expm(lags[:, None, None] / float(part.memory) * dynamics)
    return (transitions @ steady)[which, 0, 0] / steady[0, 0]


def dense_covariance(a, b, kernel=KERNEL):
    """The covariance of the probes `a` with the probes `b`, as `[Qa Na, Qb Nb]`."""
    dx, dy, lag = np.moveaxis(a.events.numpy()[:, None] - b.events.numpy(), -1, 0)
    total = np.zeros((len(a.columns), len(a), len(b.columns), len(b)))
    for part in kernel:
        length, variance = float(part.length), float(part.variance)
        fading = correlation_in_time(part, abs(lag))
        if isinstance(part, Eddies):
            along, oblique = part.elongation.tolist()
            root, share = math.hypot(1, along, oblique), float(part.divergent)
            xx, xy, yy = root - along, -oblique, root + along
            both = variance * length**2 / root
            terms = [(OF_POTENTIAL, OF_POTENTIAL, share * both)]
            terms += [(OF_STREAM_FUNCTION, OF_STREAM_FUNCTION, (1 - share) * both)]
        else:
            xx, xy, yy = 1, 0, 1
            phase = float(part.frequency) * lag
            cosine, sine = variance * np.cos(phase), variance * np.sin(phase)
            terms = [
                (OF_U, OF_U, cosine),
                (OF_V, OF_V, cosine),
                (OF_V, OF_U, sine),
                (OF_U, OF_V, -sine),
            ]
        stencils = defaultdict(lambda: defaultdict(float))  # for each shift, each block's weight
        for (left, right, scale), (i, row), (j, col) in product(
            terms, enumerate(a.columns), enumerate(b.columns)
        ):
            for (first, x1, y1), (second, x2, y2) in product(left[row], right[col]):
                stencils[x1 - x2, y1 - y2][i, j] += first * second * scale
        for (shift_x, shift_y), weights in stencils.items():
            x, y = dx + shift_x, dy + shift_y
            envelope = np.exp(-(xx * x * x + 2 * xy * x * y + yy * y * y) / (2 * length**2))
            correlation = fading * envelope
            for (i, j), weight in weights.items():
                total[i, :, j] += weight * correlation
    return total.reshape(len(a.columns) * len(a), -1)


def dense_errors(observations, slip=SLIP):
    """The covariance of the errors of hourly velocities, as `[2 N, 2 N]`."""
    time, platform = observations.probes.time.numpy(), observations.platform.numpy()
    lag, same = abs(time[:, None] - time), platform[:, None] == platform
    of_fixes = float(slip.fix) / HOUR**2 * (2 * (lag == 0) - 1 * (lag == HOUR))
    own = (
        float(slip.variance) * np.exp(-lag / float(slip.memory))
        + float(slip.noise) * (lag == 0)
        + of_fixes
    )
    return np.kron(np.eye(2), own * same) + np.diag(observations.error.numpy().T.ravel() ** 2)


def drifters(count, hours, kernel=KERNEL, slip=SLIP, seed=0):
    """Velocities with the prior's own statistics, along random walks that do not depend on them."""
    random = np.random.default_rng(seed)
    walks = random.uniform(0, SIDE, (count, 2)) + random.normal(0, KM, (hours, count, 2)).cumsum(0)
    hour, platform = torch.cartesian_prod(torch.arange(hours), torch.arange(count)).T.contiguous()
    probes = lda.Probes(torch.tensor(walks).flatten(0, 1), HOUR * hour.double())
    error = 0.03 * (platform % 2).double()[:, None].repeat(1, 2)
    observations = lda.PointObservations(
        probes, 0 * error, error, platform, HOUR + 0 * probes.time, frame=FRAME
    )
    root = np.linalg.cholesky(dense_observed(observations, kernel, slip))
    observations.values[:] = torch.tensor(root @ random.normal(size=len(root))).view(2, -1).T
    return observations


def scattered(count, first_hour, last_hour, seed=1):
    """Probes of every quantity at random places and times."""
    events = np.random.default_rng(seed).uniform(
        [0, 0, first_hour * HOUR], [SIDE, SIDE, last_hour * HOUR], (count, 3)
    )
    return lda.Probes(torch.tensor(events[:, :2]), torch.tensor(events[:, 2]), EVERY_QUANTITY)


def dense_observed(observations, kernel=KERNEL, slip=SLIP):
    """The covariance of the observations' values, errors included."""
    probes = observations.probes
    return dense_covariance(probes, probes, kernel) + dense_errors(observations, slip)


def dense_posterior(observations, probes, kernel=KERNEL, slip=SLIP, observed=None):
    """The mean and the standard deviation, `[N, Q]`, and the covariance `[Q N, Q N]`.

    `observed` is the result of `dense_observed`, if that is already known.
    """
    values = observations.values.numpy().T.ravel()
    seen = np.isfinite(values)
    if observed is None:
        observed = dense_observed(observations, kernel, slip)
    cross = dense_covariance(probes, observations.probes, kernel)[:, seen]
    gain = np.linalg.solve(observed[seen][:, seen], cross.T).T
    covariance = dense_covariance(probes, probes, kernel) - gain @ cross.T
    by_probe = (
        values.reshape(-1, len(probes)).T
        for values in (gain @ values[seen], np.sqrt(covariance.diagonal()))
    )
    return *by_probe, covariance


def assert_drawn_from(draws, mean, covariance, slack=0.0):
    """Check `draws` `[S, N, Q]` against a Gaussian, to 4.5 standard errors and a `slack`."""
    std = np.sqrt(covariance.diagonal())
    standardised = (
        np.asarray(draws - torch.as_tensor(mean)).swapaxes(1, 2).reshape(len(draws), -1)
    ) / std
    np.testing.assert_allclose(standardised.mean(0), 0, atol=4.5 / len(draws) ** 0.5 + slack)
    found = standardised.T @ standardised / len(draws)
    np.testing.assert_allclose(
        found, covariance / np.outer(std, std), atol=4.5 * (2 / len(draws)) ** 0.5 + slack
    )
