"""Fitting `Scales` to measured velocities, by the likelihood of small blocks of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchlda.filters import linalg
from torchlda.inference.scales import Scales
from torchlda.tensors.records import Record

BLOCK, BLOCKS_PER_ITERATION, ITERATIONS = 128, 6, 200
LONGEST_LAG = 200  # steps


@dataclass(frozen=True)
class Velocities(Record):
    """N measured velocities, in order of time.

    Attributes:
        step: The whole number of time steps at which each was measured, `[N]`.
        drifter: Who measured it, counted from 0, `[N]`.
        position: Where, `[N, 2]`.
        velocity: `[N, 2]`.
    """

    step: Tensor
    drifter: Tensor
    position: Tensor
    velocity: Tensor

    @property
    def speed(self) -> float:
        """The root-mean-square speed."""
        return float(self.velocity.square().sum(-1).mean().sqrt())


def draw_block(data: Velocities, stride: float, generator: torch.Generator) -> Tensor:
    """Indices of a block around a random velocity. `stride` is how far a drifter goes in a step.

    Drifters are ranked by how near they come, and steps by their lag. The chance of taking either falls as
    one over its rank, so each octave of distance and of lag is represented; and the same drifters are
    taken at the same steps, which is what tells variation in space from variation in time.
    """
    centre = int(torch.randint(len(data.step), (), generator=generator))
    reach = data.step[centre] + torch.tensor([-LONGEST_LAG, LONGEST_LAG + 1])
    first, last = torch.searchsorted(data.step, reach).tolist()
    if last - first < BLOCK:
        first = max(0, min(centre - BLOCK // 2, len(data.step) - BLOCK))
        return torch.arange(first, min(first + BLOCK, len(data.step)))
    lag, drifter = data.step[first:last] - data.step[centre], data.drifter[first:last]
    distance = (data.position[first:last] - data.position[centre]).norm(dim=-1) + stride * lag.abs()
    nearest = distance.new_full((int(drifter.max()) + 1,), math.inf).scatter_reduce(0, drifter, distance, "amin")

    def waits(rank: Tensor) -> Tensor:
        return (1 + rank) * (0.1 + torch.rand(len(rank), generator=generator))

    by_lag = waits(torch.arange(-LONGEST_LAG, LONGEST_LAG + 1).abs())[lag + LONGEST_LAG]
    return first + (waits(nearest.argsort().argsort())[drifter] * by_lag).topk(BLOCK, largest=False).indices


class _Guess(nn.Module):
    """`Scales` by logarithms, in units of the time step, a leg's length and the root-mean-square velocity."""

    def __init__(self, length: Tensor) -> None:
        super().__init__()
        count, self.length = len(length), length
        rising = (torch.arange(count + 1) - count // 2).clamp(max=0)
        self.usual_variance = rising.float().log_softmax(0)
        self.usual_memory = torch.cat([(2 * length).clamp(3, 50), torch.tensor([20.0])]).log()
        self.variance = nn.Parameter(self.usual_variance.clone())
        self.memory = nn.Parameter(self.usual_memory.clone())
        self.divergent = nn.Parameter(torch.full((count,), -1.5))
        self.drifter = nn.Parameter(torch.tensor([0.03, 4.0, 0.03]).log())

    def forward(self) -> Scales:
        slip, memory, noise = self.drifter.exp()
        flow = self.variance.exp(), self.memory.exp(), self.divergent.sigmoid()
        return Scales(self.length, *flow, slip, memory, noise + 1e-4)

    def penalty(self) -> Tensor:
        """Minus the log prior, which decides where drifters are few.

        Neighbouring scales are alike, and small ones have less energy. Without close pairs of drifters the
        smallest scales look just like slip and noise, and the second rule keeps them from claiming those.
        """
        variance, memory = self.variance - self.usual_variance, self.memory - self.usual_memory
        smooth = [self.variance[:-1].diff(n=2), self.memory[:-1].diff(n=2) / 0.5, self.divergent.diff()]
        rising = variance[: len(variance) // 2].diff().clamp(max=0) / 0.5
        broad = [variance / 4, memory / 2, (self.divergent + 1.5) / 3, (self.drifter[1:2] - 1.5) / 2]
        return torch.cat([*smooth, rising, *broad]).square().sum() / 2


def fit_scales(data: Velocities, dt: float, length: Tensor, progress: Callable[[], object] = lambda: None) -> Scales:
    """The most probable statistics at the scales `length`, for steps of `dt`. The same data give the same fit.

    The sum of the blocks' log-likelihoods stands in for the whole record's (a composite likelihood), so the
    cost does not grow with the record. `progress` is called at each of the `ITERATIONS`.
    """
    unit, generator = data.speed / math.sqrt(2), torch.Generator().manual_seed(0)
    stride, blocks = data.speed * dt, max(1.0, len(data.step) / BLOCK / 2)
    with torch.inference_mode(False), torch.enable_grad():
        guess = _Guess(length.float() / stride).float()
        optimiser = torch.optim.Adam(guess.parameters(), lr=0.15, betas=(0.8, 0.95))
        schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.02, ITERATIONS)
        for _ in range(ITERATIONS):
            index = torch.stack([draw_block(data, stride, generator) for _ in range(BLOCKS_PER_ITERATION)])
            position, step = (x[index] - x[index[:, :1]] for x in (data.position, data.step))
            root = linalg.root(guess().covariance((position / stride).float(), step.float(), data.drifter[index]))
            values = (data.velocity[index] / unit).float().mT.flatten(1)[..., None]
            surprise = linalg.whiten(root, values).square().sum((1, 2)) + linalg.log_determinant(root)
            optimiser.zero_grad()
            (surprise.mean() / 2 + guess.penalty() / blocks).backward()
            if surprise.isfinite().all():
                optimiser.step()
                schedule.step()
            progress()
    fit = guess().map(lambda values: values.detach().double())
    flow = fit.variance * unit**2, fit.memory * dt, fit.divergent
    return Scales(length, *flow, fit.slip_variance * unit**2, fit.slip_memory * dt, fit.noise_variance * unit**2)
