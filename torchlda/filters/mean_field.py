"""What a filter settles to when the tracers are spread evenly, and the window that follows from it."""

import torch
from torch import Tensor

from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import Moments, Tendency
from torchlda.particles.simulator import hidden_process
from torchlda.particles.tracers import Tracers
from torchlda.tensors.layout import join, squared, widen

# The bound on the predicted share that a window adds to the RMSE. The prediction is 2 to 3 times too high.
WINDOW_TOLERANCE = 0.02
LONGEST_WINDOW = 50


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
