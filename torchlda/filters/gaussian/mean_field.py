"""What a filter settles to when the tracers are spread evenly, and the shortcuts that this allows.

The symbols are those of Chen and Fu (2023). A mode has the damping `d`, the frequency `ω`, the
noise `σ` and the velocity eigenvector `r`. There are L tracers, whose noise is `σx`.
"""

import torch
from torch import Tensor

from torchlda.core.layout import abs_squared, align_batch_axes, broadcast_cat
from torchlda.filters.gaussian.condensed import orthonormal_polynomials
from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import Moments, Tendency
from torchlda.particles.simulator import hidden_process
from torchlda.particles.tracers import Tracers

# A window may be predicted to add this share to the RMSE. The prediction is 2 to 3 times too high.
WINDOW_TOLERANCE = 0.02
LONGEST_WINDOW = 50  # in steps, however slowly the flow changes
# Within a window, the flow's predictable change may have this share of the variance of its noise.
PREDICTABLE_SHARE = 0.25

# Condensing a window may be predicted to add this share to the RMSE. The prediction is about right.
CONDENSING_TOLERANCE = 0.002
FEWEST_MODES_TO_CONDENSE = 100  # with fewer, an update costs little more than its overhead
FEWEST_STEPS_TO_CONDENSE = 4
# A mode is incompressible if its squared divergence is under this share of its |k|².
NEGLIGIBLE_DIVERGENCE = 1e-8

# A forcing may change with time, so the flow's law is looked at about this many times in a record.
TIMES_FOR_WINDOW = 97
TIMES_FOR_CONDENSING = 7


def information_rate(flow: LinearFlow, tracers: Tracers) -> Tensor:
    """Return the information that the tracers give about each mode in unit time, `[..., M]`.

    It is the diagonal of `A* A / σx²`, which for a mode of the flow is `L |r|² / σx²`. The modes of
    any slip follow those of the flow.
    """
    precision = tracers.noise**-2 * tracers.noise.new_ones(tracers.count)
    of_flow = precision.sum(-1, keepdim=True) * flow.basis.gain
    if tracers.slip is None:
        return of_flow
    return broadcast_cat([of_flow, precision / 2])


def settled_variance(tendency: Tendency, information: Tensor) -> Tensor:
    """Return the variance that a filter settles to, given the `information_rate`.

    It is `σ² / (d + sqrt(d² + information σ²))`: equation (21) of Chen and Fu (2023), corrected.
    """
    damping = -tendency.rate.real
    return tendency.diffusion / (damping + (damping**2 + information * tendency.diffusion).sqrt())


def settled_belief(flow: LinearFlow, tracers: Tracers, time: Tensor) -> Moments:
    """Return the equilibrium mean at `time`, with the settled variance."""
    process = hidden_process(flow, tracers)
    variance = settled_variance(process.tendency(time), information_rate(flow, tracers))
    return Moments(process.equilibrium(time).mean, variance)


@torch.no_grad()
def safe_window(flow: LinearFlow, tracers: Tracers, edges: Tensor) -> int:
    """Return the most steps that can be taken as one update, for under 1 % more RMSE.

    A window treats the flow as constant, which sets two limits. Both must hold in every experiment
    of the batch.
    """
    process = hidden_process(flow, tracers)
    information = information_rate(flow, tracers)
    rank = max(len(process.batch_shape), len(tracers.batch_shape))
    time = align_batch_axes(_thinned(edges, TIMES_FOR_WINDOW), rank)
    tendency = process.tendency(time)
    dt = edges.diff().max()

    by_error = _window_limit_by_error(tendency, information, dt)
    by_change = _window_limit_by_change(tendency, process.equilibrium(time), information, dt)
    steps = by_error.minimum(by_change).nan_to_num(1).min()
    return int(steps.clamp(1, LONGEST_WINDOW))


def _window_limit_by_error(tendency: Tendency, information: Tensor, dt: Tensor) -> Tensor:
    """Return the number of steps at which a window adds `WINDOW_TOLERANCE` to the RMSE.

    A mode's error renews itself at the rate `λ = sqrt(d² + ω² + information σ²)`, so a window of
    `n` steps adds about the share `(λ dt)² (n² - 1) / 24` to its RMSE. This solves that for `n`,
    with each mode counted by its share of the error.
    """
    error = information * settled_variance(tendency, information)
    squared_renewal = abs_squared(tendency.rate) + information * tendency.diffusion
    total_error = error.sum(-1)
    total_renewal = (error * squared_renewal).sum(-1)
    return (1 + 24 * WINDOW_TOLERANCE * total_error / total_renewal / dt**2).sqrt()


def _window_limit_by_change(
    tendency: Tendency, equilibrium: Moments, information: Tensor, dt: Tensor
) -> Tensor:
    """Return the most steps in which what is predictable moves the flow less than noise does.

    Oscillation and a forced mean are predictable. The square of the change that they make grows as
    the square of time, while the variance from noise grows only as time.
    """
    oscillation = tendency.rate - tendency.rate.real  # iω
    from_oscillation = abs_squared(oscillation) * equilibrium.variance
    from_mean = abs_squared(tendency.rate * equilibrium.mean + tendency.forcing)
    predictable = (information * (from_mean + from_oscillation)).sum(-1)
    random = (information * tendency.diffusion).sum(-1)
    return PREDICTABLE_SHARE * random / predictable / dt


@torch.no_grad()
def safe_terms(flow: LinearFlow, tracers: Tracers, edges: Tensor) -> int | None:
    """Return to how many sums each tracer's legs in a `safe_window` can be condensed.

    The sums hold only a share of each mode's information, so the filter settles to a larger error.
    The result is the fewest sums that keep it within `CONDENSING_TOLERANCE`, or None if condensing
    would be wrong or would not pay.
    """
    basis = flow.basis
    most_terms = basis.modes // (2 * tracers.count)
    if basis.modes < FEWEST_MODES_TO_CONDENSE or most_terms == 0 or tracers.slip is not None:
        return None
    # In a divergent flow the sums would be biased, because a leg's noise moves the legs after it.
    squared_wavenumber = basis.wavevectors.square().sum(-1)
    if (
        abs_squared(basis.mode_divergence[:, 0]) > NEGLIGIBLE_DIVERGENCE * squared_wavenumber
    ).any():
        return None
    steps = safe_window(flow, tracers, edges)
    if steps < FEWEST_STEPS_TO_CONDENSE:
        return None

    rank = max(len(flow.batch_shape), len(tracers.batch_shape))
    time = align_batch_axes(_thinned(edges, TIMES_FOR_CONDENSING), rank)
    tendency = flow.process.tendency(time[0])
    equilibrium = flow.process.equilibrium(time)
    information = information_rate(flow, tracers)

    # Along a track at the speed U, a wave keeps the correlation exp(-k² (U² t + σx²) t / 2).
    squared_speed = (
        (basis.gain * (abs_squared(equilibrium.mean) + equilibrium.variance)).sum(-1).max()
    )
    lag = (edges.diff().max() * torch.arange(steps, device=edges.device)).to(squared_wavenumber)
    spreading_rate = squared_speed * lag + tracers.noise.max() ** 2
    correlation = (-squared_wavenumber[:, None] * spreading_rate * lag / 2).exp()
    shares = _shares_held_by_sums(correlation, min(most_terms, steps // 2))

    def settled_rmse(share: Tensor | float) -> Tensor:
        variance = settled_variance(tendency, share * information)
        return (basis.gain * variance).sum(-1).sqrt()

    allowed_rmse = (1 + CONDENSING_TOLERANCE) * settled_rmse(1.0)
    for terms, share in enumerate(shares.T, 1):
        if (settled_rmse(share) < allowed_rmse).all():
            return terms
    return None


def _shares_held_by_sums(correlation: Tensor, most_terms: int) -> Tensor:
    """Return the share of each mode's information in the first 1, 2, ... sums, `[M, most_terms]`.

    `correlation` `[M, steps]` is that of each mode's wave along a track, at each lag in steps.
    """
    steps = correlation.shape[-1]
    polynomials = orthonormal_polynomials(correlation.new_ones(steps, 1), most_terms)
    # A sum's variance is the correlation of each pair of steps times their two coefficients. Pairs
    # at the same lag have the same correlation, so their products are added up first.
    step = torch.arange(steps, device=correlation.device)
    lag_of_pair = (step[:, None] - step).abs().flatten()
    product_of_pair = (polynomials[:, None] * polynomials).flatten(0, 1)
    product_at_lag = torch.zeros_like(polynomials).index_add_(0, lag_of_pair, product_of_pair)
    return (correlation @ product_at_lag).cumsum(-1) / steps


def _thinned(times: Tensor, count: int) -> Tensor:
    """Return about `count` of `times` at an even stride, or all of them if they are few."""
    return times[:: max(1, len(times) // count)]
