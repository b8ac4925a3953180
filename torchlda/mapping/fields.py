"""Smoothing a problem, and its fields on a grid."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from torchlda.bases.basis import Basis
from torchlda.bases.pairs import velocity_covariance
from torchlda.core.layout import diagonal, times, to_real
from torchlda.filters.gaussian.adjoint import AdjointSmoother
from torchlda.filters.gaussian.state import Gaussian, sandwich
from torchlda.filters.gaussian.tape import Tape
from torchlda.flows.process import Moments
from torchlda.geo.grid import Grid
from torchlda.inference.blocks import TrackVelocities
from torchlda.inference.scales import Scales, Slip
from torchlda.mapping.certainty import variance_left
from torchlda.mapping.floaters import vorticity_rows
from torchlda.mapping.problem import Problem
from torchlda.mapping.residual import Kriging

MEMORY = 1.2e9
STRIDE = 10  # the variance costs O(K³), so it is computed once in this many steps, and interpolated between
POINTS_PER_WAVE, FEWEST_POINTS = 5, 24  # of the grid on which it is kept
SURE = 4.0  # standard errors by which floes' rotation must follow the vorticity to be used


@dataclass(frozen=True)
class Solution:
    """A smoothed problem, on the host.

    Attributes:
        steps: The clock's steps, at each of which the modes of `basis` have the `means` `[T, M]`.
        exact: The steps at which the `spread` was computed: the variances of `u`, `v`, the vorticity and the
            divergence, and the covariance of `u` and `v`, as `[E, 5, ny, nx]` over the `box` of two corners.
        power: Each mode's squared mean and its variance, averaged over those steps.
        residuals: What the modes leave of the velocities.
        unresolved: The statistics of the current in them.
        gain: Of floes' rotation on the vorticity, or 0 if it was not used.
    """

    basis: Basis
    steps: Tensor
    means: Tensor
    exact: Tensor
    spread: Tensor
    box: Tensor
    power: Moments
    residuals: TrackVelocities
    unresolved: Scales
    slip: Slip
    dt: float
    gain: float

    def spread_at(self, step: int, points: Tensor) -> Tensor:
        """`spread` at `points` `[A, B, 2]`, as `[5, A, B]`."""
        after = int(torch.searchsorted(self.exact, step).clamp(1, len(self.exact) - 1))
        early, late = self.exact[after - 1 : after + 1].tolist()
        spread = self.spread[after - 1].lerp(self.spread[after], (step - early) / (late - early))
        places = (2 * (points - self.box[0]) / (self.box[1] - self.box[0]) - 1).float()
        return grid_sample(spread[None].float(), places[None], padding_mode="border", align_corners=True)[0]


class Fields:
    """A `solution` on a `grid`, a step at a time."""

    def __init__(self, solution: Solution, grid: Grid) -> None:
        self.solution, self.grid, self.points = solution, grid, grid.points.view(len(grid.y), -1, 2)
        self.kriging = Kriging(solution.residuals, solution.unresolved, solution.slip, solution.dt, grid)

    def __call__(self, step: int) -> tuple[Tensor, Tensor]:
        """The current `[2, ny, nx]` at `step`, and its `spread` `[5, ny, nx]` with the unresolved velocity's."""
        solution = self.solution
        velocity = solution.basis.velocity(solution.means[torch.searchsorted(solution.steps, step)], self.grid)
        left = variance_left(solution.residuals, solution.unresolved, solution.slip, solution.dt, step, self.grid)
        spread = solution.spread_at(step, self.points)
        # A residual holds the error of the resolved current too, so kriging it removes both alike.
        spread[:2] = (spread[:2] + float(solution.unresolved.variance.sum())) * left
        spread[4] *= left
        return (velocity + torch.view_as_real(self.kriging(step))).movedim(-1, 0), spread


def solve(problem: Problem, box: Tensor, advance: Callable[[float], object]) -> Solution:
    """Smooth `problem`, with its spread over `box`. `advance` is told of each share of a step's work."""
    if problem.data.rotation.isfinite().any():
        problem.kalman.gain, problem.kalman.scatter = _rotation(problem)
    basis, exact = problem.kalman.flow.basis, _exact_steps(problem)
    sizes = ((box[1] - box[0]) * POINTS_PER_WAVE / problem.resolution).long().clamp(min=FEWEST_POINTS).tolist()
    axes = [torch.linspace(box[0, i], box[1, i], count, dtype=box.dtype) for i, count in enumerate(sizes)]
    grid = Grid(*axes).to(basis.size.device)
    slopes = torch.cat([basis.curl, basis.outflow], -1)

    means, spreads, powers = [], [], []
    for _, mean, covariance in _backward(problem, exact, advance):
        means.append(mean)
        if covariance is not None:
            belief = Gaussian(mean, covariance)
            powers.append(Moments(belief.mean.abs() ** 2, belief.variance))
            flow, slope = (velocity_covariance(basis, belief.covariance, grid, x) for x in (None, slopes))
            variances = torch.cat([diagonal(flow), diagonal(slope)], -1).clamp(min=0)
            spreads.append(torch.cat([variances, flow[..., 0, 1:]], -1).movedim(-1, 0).cpu())

    basis, series, data = basis.cpu(), torch.stack(means[::-1]).cpu(), problem.data
    resolved = map(basis.velocity, series, data.position.split(_counts(problem)))
    return Solution(
        *(basis, problem.steps, series, problem.steps[sorted(exact)], torch.stack(spreads[::-1]), box),
        power=Moments.combine(lambda each: torch.stack(each).mean(0).cpu(), powers),
        residuals=replace(data, velocity=data.velocity - torch.cat(list(resolved))),
        unresolved=problem.unresolved,
        slip=problem.slip,
        dt=problem.dt,
        gain=problem.kalman.gain,
    )


def _backward(
    problem: Problem, exact: Collection[int] = (), advance: Callable[[float], object] = lambda share: None
) -> Iterator[tuple[int, Tensor, Tensor | None]]:
    """Each step's row, last to first, with the modes' smoothed mean, and their covariance if the row is `exact`."""
    kalman, smoother, state = problem.kalman, AdjointSmoother(), None
    modes = kalman.flow.basis.modes
    phases = kalman.phase(problem.observations.time)[:, :modes]
    links = Tape(kalman, problem.observations, None, MEMORY, lambda: advance(0.25))
    for row, (_, link) in zip(reversed(range(len(problem.steps))), links, strict=True):
        state = state or smoother.init(link, curvature=bool(exact))
        covariance = sandwich(smoother.covariance(state, link, modes), phases[row]) if row in exact else None
        yield row, phases[row] * smoother.mean(state, link)[:modes], covariance
        state, _ = smoother(state, link)
        advance(0.75)


def _counts(problem: Problem) -> list[int]:
    """Of the velocities at each step."""
    return torch.bincount(torch.searchsorted(problem.steps, problem.data.step), minlength=len(problem.steps)).tolist()


def _rotation(problem: Problem) -> tuple[float, float]:
    """The gain and scatter of floes' rotation, regressed on the vorticity that their tracks alone give.

    The gain finds the file's sign too. It is 0 if the two are not clearly related.
    """
    basis, floes, found = problem.kalman.flow.basis, problem.data.split(_counts(problem)), []
    for row, mean, _ in _backward(problem):
        rows = vorticity_rows(basis, floes[row].position.to(basis.size.device), floes[row].radius.to(basis.size))
        found.append(times(rows, to_real(mean)).cpu())
    known = problem.data.rotation.isfinite()
    vorticity, rotation = torch.cat(found[::-1]).double()[known], problem.data.rotation[known]
    gain = vorticity @ rotation / (vorticity @ vorticity)
    scatter = (rotation - gain * vorticity).square().mean().sqrt()
    clear = len(rotation) > SURE**2 and abs(gain) * vorticity.norm() > SURE * scatter > 0
    return (float(gain), float(scatter)) if clear else (0.0, 1.0)


def _exact_steps(problem: Problem) -> set[int]:
    """Every `STRIDE` steps, and around the times when all drifters start or stop reporting."""
    steps = len(problem.observations)
    changes = problem.observations.mask.any(-1).diff().nonzero()[:, 0][: max(2, steps // STRIDE)].tolist()
    return {*range(0, steps, max(1, min(STRIDE, steps // 12))), steps - 1, *changes, *(step + 1 for step in changes)}
