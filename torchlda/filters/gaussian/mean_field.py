"""What a filter settles to when the tracers are spread evenly, and the window that follows from it."""

import torch
from torch import Tensor

from torchlda.core.layout import join, squared, widen
from torchlda.filters.gaussian.condensed import polynomials
from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import Moments, Tendency
from torchlda.particles.simulator import hidden_process
from torchlda.particles.tracers import Tracers

# The bound on the predicted share that a window adds to the RMSE. The prediction is 2 to 3 times too high.
WINDOW_TOLERANCE = 0.02
LONGEST_WINDOW = 50
SUM_TOLERANCE = 0.002  # the same for condensing a window, where the prediction is about right
FEWEST_MODES = 100  # with fewer, an update costs little more than its overhead


def information_rate(flow: LinearFlow, tracers: Tracers) -> Tensor:
    """The diagonal of `A* A / σx²` for each hidden mode, `[..., M]`: for the flow's, `L |r|² / σx²`."""
    precision = tracers.noise**-2 * tracers.noise.new_ones(tracers.count)
    rate = precision.sum(-1, keepdim=True) * flow.basis.gain
    return rate if tracers.slip is None else join([rate, precision / 2])


def settled_variance(tendency: Tendency, information: Tensor) -> Tensor:
    """`σ² / (d + sqrt(d² + information σ²))`: equation (21) of Chen and Fu (2023), corrected."""
    damping = -tendency.rate.real
    return tendency.diffusion / (damping + (damping**2 + information * tendency.diffusion).sqrt())


def settled(flow: LinearFlow, tracers: Tracers, time: Tensor) -> Moments:
    """The equilibrium mean at `time`, with the settled variance."""
    process = hidden_process(flow, tracers)
    variance = settled_variance(process.tendency(time), information_rate(flow, tracers))
    return Moments(process.equilibrium(time).mean, variance)


@torch.no_grad()
def safe_window(flow: LinearFlow, tracers: Tracers, edges: Tensor) -> int:
    """The most steps that can be taken as one for under 1 % of RMSE, in every experiment of the batch.

    A window treats the flow as constant. A mode's error renews itself at the rate
    `λ = sqrt(d² + ω² + information σ²)`, so `n` steps add about `(λ dt)² (n² - 1) / 24` to its RMSE; modes
    count by their share of the error. And what is predictable, oscillation and a forced mean, must not
    move the flow further within a window than noise does.
    """
    process, information = hidden_process(flow, tracers), information_rate(flow, tracers)
    rank = max(len(process.batch_shape), len(tracers.batch_shape))
    time = widen(edges[:: max(1, len(edges) // 97)], rank)
    tendency, law, dt = process.tendency(time), process.equilibrium(time), edges.diff().max()

    error = information * settled_variance(tendency, information)
    renewal = squared(tendency.rate) + information * tendency.diffusion
    by_error = (1 + 24 * WINDOW_TOLERANCE * error.sum(-1) / (error * renewal).sum(-1) / dt**2).sqrt()

    turning = squared(tendency.rate - tendency.rate.real) * law.variance
    change = squared(tendency.rate * law.mean + tendency.forcing) + turning
    by_change = (information * tendency.diffusion).sum(-1) / (information * change).sum(-1) / (4 * dt)
    return int(by_error.minimum(by_change).nan_to_num(1).min().clamp(1, LONGEST_WINDOW))


@torch.no_grad()
def safe_terms(flow: LinearFlow, tracers: Tracers, edges: Tensor) -> int | None:
    """How many sums of a `safe_window`'s legs to keep for each tracer, or None if condensing them does not pay.

    Along a track at speed `U`, a wave keeps the correlation `exp(-k² (U² t² + σx² t) / 2)`. That gives the share of
    its information which the sums hold, and so the variance that the filter settles to. In a divergent flow the sums
    would be biased, because a leg's noise moves the legs after it.
    """
    basis, squares = flow.basis, flow.basis.wavevectors.square().sum(-1)
    most = basis.modes // (2 * tracers.count)
    if basis.modes < FEWEST_MODES or not most or tracers.slip is not None:
        return None
    if (squared(basis.outflow[:, 0]) > 1e-8 * squares).any() or (steps := safe_window(flow, tracers, edges)) < 4:
        return None
    time = widen(edges[:: max(1, len(edges) // 7)], max(len(flow.batch_shape), len(tracers.batch_shape)))
    tendency, law = flow.process.tendency(time[0]), flow.process.equilibrium(time)
    speed = (basis.gain * (squared(law.mean) + law.variance)).sum(-1).max()
    step = torch.arange(steps, device=squares.device)
    lag = (edges.diff().max() * step).to(squares)
    correlation = (-squares[:, None] * (speed * lag + tracers.noise.max() ** 2) * lag / 2).exp()

    sums = polynomials(squares.new_ones(steps, 1), min(most, steps // 2))
    products, apart = (sums[:, None] * sums).flatten(0, 1), (step[:, None] - step).abs().flatten()
    shares = (correlation @ torch.zeros_like(sums).index_add_(0, apart, products)).cumsum(-1) / steps

    def error(share: Tensor | float) -> Tensor:
        return (basis.gain * settled_variance(tendency, share * information_rate(flow, tracers))).sum(-1).sqrt()

    bound = (1 + SUM_TOLERANCE) * error(1.0)
    return next((terms for terms, share in enumerate(shares.T, 1) if (error(share) < bound).all()), None)
