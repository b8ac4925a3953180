"""Smoothing a problem onto a grid."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlda.filters.adjoint import AdjointSmoother
from torchlda.filters.gaussian import Gaussian
from torchlda.filters.tape import Tape
from torchlda.flows.process import Moments
from torchlda.mapping.problem import BUDGET, Problem
from torchlda.mapping.residual import krige
from torchlda.spectral.lattice import Grid
from torchlda.spectral.pairs import velocity_covariance

MEMORY = 0.8e9
LONGEST_STRIDE = 12
# The cost of a step's passes, relative to each other: filter, smoother with the filter's second run, and grid.
WORK = (2, 5, 1)


@dataclass(frozen=True)
class Fields:
    """The eastward and northward current, `[T, ny, nx, 2]`, and the modes at the times of exact variance."""

    mean: Tensor
    std: Tensor
    modes: Moments


def map_fields(problem: Problem, grid: Grid, east: Tensor, advance: Callable[[int], object]) -> Fields:
    """Smooth `problem` onto `grid`. The result, and afterwards the flow, are on the host.

    `east` `[ny, nx]` is the direction of east as a complex number. `advance` is told of each piece of `WORK`.
    """
    turn = torch.view_as_real(torch.stack([east, 1j * east], -1)).float()
    coefficients, variance, modes = _smooth(problem, grid, turn, advance)
    basis, data, points = problem.kalman.flow.cpu().basis, problem.data, grid.points

    counts = torch.bincount(torch.searchsorted(problem.steps, data.step), minlength=len(problem.steps)).tolist()
    resolved = map(basis.velocity, coefficients, data.position.split(counts))
    residuals = replace(data, velocity=data.velocity - torch.cat(list(resolved)))
    mean, unresolved = torch.empty_like(variance), float(problem.unresolved.variance.sum())
    for row, step in enumerate(problem.steps.tolist()):
        correction, left = krige(residuals, problem.unresolved, problem.dt, step, points)
        velocity = basis.velocity(coefficients[row], grid) + correction.view_as(mean[row])
        mean[row] = (turn * velocity[..., None, :]).sum(-1)
        # A residual holds the error of the resolved current too, so kriging it removes both alike.
        variance[row].add_(unresolved).mul_(left.view(*east.shape, 1))
        advance(WORK[2])
    return Fields(mean, variance.sqrt_(), modes)


def _smooth(
    problem: Problem, grid: Grid, turn: Tensor, advance: Callable[[int], object]
) -> tuple[Tensor, Tensor, Moments]:
    """The modes' means `[T, M]`, the variance of their velocity on the grid, and `Fields.modes`."""
    basis, smoother, steps = problem.kalman.flow.basis, AdjointSmoother(), len(problem.steps)
    variance, means, moments = torch.empty(steps, *turn.shape[:-1], dtype=turn.dtype), [], []
    turn, grid, exact = turn.to(basis.size), grid.to(basis.size.device), _exact_steps(problem)

    state, later = None, steps - 1
    links = Tape(problem.kalman, problem.observations, None, MEMORY, lambda: advance(WORK[0]))
    for step, (_, link) in zip(reversed(range(steps)), links, strict=True):
        state = state or smoother.init(link)
        means.append(smoother.mean(state, link)[: basis.modes])
        if step in exact:
            belief = Gaussian(means[-1], smoother.covariance(state, link, basis.modes))
            moments.append(Moments(belief.mean, belief.variance))
            covariance = velocity_covariance(basis, belief.covariance, grid)
            variance[step] = ((turn @ covariance) * turn).sum(-1).clamp(min=0)
            for between in range(step + 1, later):
                variance[between] = variance[step].lerp(variance[later], (between - step) / (later - step))
            later = step
        state, _ = smoother(state, link)
        advance(WORK[1])
    return torch.stack(means[::-1]).cpu(), variance, Moments.combine(torch.stack, moments).to("cpu")


def _exact_steps(problem: Problem) -> set[int]:
    """Where the variance is computed; it is interpolated between. It costs O(K³), so a third of the budget
    sets how often, and it is also computed around the times when all drifters start or stop reporting."""
    steps, unknowns = len(problem.observations), 2 * problem.kalman.process.modes
    cost = 3 * unknowns**3 + 4000 * unknowns**2 + 1e9
    stride = min(LONGEST_STRIDE, math.ceil(3 * steps * cost / BUDGET))
    changes = problem.observations.mask.any(-1).diff().nonzero()[:, 0][: steps // stride].tolist()
    return {*range(0, steps, stride), steps - 1, *changes, *(step + 1 for step in changes)}
