"""Langevin and Metropolis-Hastings steppers: section 5 of Apte, Jones and Stuart (2008)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchlda.core import draws
from torchlda.core.draws import Generators
from torchlda.core.errors import InputError
from torchlda.core.layout import Values, as_floats, as_reals, register, require
from torchlda.core.linalg import cholesky, root
from torchlda.core.records import Record

LogDensity = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Point(Record):
    """The `position` `[N, ..., d]` of N chains, the `log_density` there `[N, ...]`, and perhaps its `gradient`."""

    position: Tensor
    log_density: Tensor
    gradient: Tensor | None


@dataclass(frozen=True)
class Chains(Record):
    """The state of a sampler.

    Attributes:
        step: `δ`, `[..., 1]`.
        root: `U` with `Uᵀ U = Λ`, the preconditioner, `[..., d, d]`.
        mean: What an adaptive sampler has learnt of the density's, `[..., d]`.
        count: The steps taken.
    """

    point: Point
    step: Tensor
    root: Tensor
    mean: Tensor
    count: Tensor


def evaluated(log_density: LogDensity, points: Tensor) -> Tensor:
    """`log_density(points)`, which must be one number for each."""
    if (value := torch.as_tensor(log_density(points), device=points.device)).shape != points.shape[:-1]:
        raise InputError(
            f"log_density must give one number for each of {list(points.shape[:-1])} points, but gave "
            f"{list(value.shape)}. Sum over the last axis only, and give the points any batch axes that it has."
        )
    return value.to(points)


def metropolis(log_ratio: Tensor, noise: Tensor) -> Tensor:
    """Which proposals to accept, given unit normal `noise`. One whose ratio is NaN is rejected."""
    return torch.special.log_ndtr(noise) < log_ratio


def chosen(accepted: Tensor, proposed: Tensor, current: Tensor) -> Tensor:
    """`proposed` where it is `accepted`, which has its leading axes, and `current` elsewhere."""
    return proposed.where(accepted.view(*accepted.shape, *[1] * (proposed.ndim - accepted.ndim)), current)


def rows_times(rows: Tensor, matrix: Tensor) -> Tensor:
    """Each of `rows` `[N, ..., d]` times its experiment's `matrix` `[..., d, d]`."""
    return (rows.movedim(0, -2) @ matrix).movedim(-2, 0)


class Sampler(nn.Module):
    """Moves N chains `[N, ..., d]` by `z + δ Λ ∇log π(z) + sqrt(2 δ Λ) ω`. `MALA` describes the arguments."""

    drifts: ClassVar[bool]  # whether the gradient's term is there
    corrects: ClassVar[bool]
    best_acceptance: ClassVar[float]
    step: Tensor
    root: Tensor | None

    def __init__(self, log_density: LogDensity, step: Values = 0.01, preconditioner: Tensor | None = None) -> None:
        super().__init__()
        if not callable(log_density):
            raise InputError(f"log_density must be a function, not {type(log_density).__name__}.")
        self.log_density = log_density
        register(self, "step", torch.atleast_1d(as_reals("step", step)))
        if self.step.shape[-1] != 1:
            raise InputError("step must be a number, or [batch, 1]. For one for each value, give a preconditioner.")
        require(self.step > 0, "step must be positive.")
        self.register_buffer("root", None if preconditioner is None else _root_of(preconditioner))

    def init(self, position: Tensor) -> Chains:
        """Chains that start at `position`, `[N, ..., d]`."""
        position, own = as_floats(position), getattr(self.log_density, "batch_shape", ())
        if position.ndim < 2 or position.is_complex():
            raise InputError(f"Chains start from real numbers [chains, ..., values], not {list(position.shape)}.")
        batch, width = position.shape[1:-1], position.shape[-1]
        if draws.batch_shape(batch, own) != batch:
            raise InputError(f"The density is a batch of {list(own)}, so chains start from {['chains', *own, width]}.")
        upper = torch.eye(width, device=position.device) if self.root is None else self.root
        if upper.shape[-1] != width:
            raise InputError(f"The preconditioner is for {upper.shape[-1]} values, but the chains have {width}.")
        point = self.evaluate(position.detach())
        require(_usable(point), "The log density or its gradient is not finite where a chain starts.")
        step, upper = self.step.to(position).expand(*batch, 1), upper.to(position).expand(*batch, width, width)
        return Chains(point, step, upper, point.position.mean(0), position.new_zeros((), dtype=torch.long))

    def evaluate(self, position: Tensor) -> Point:
        """The log density at `position`, and its gradient if the proposal needs one."""
        with torch.inference_mode(False), torch.set_grad_enabled(self.drifts):
            inputs = position.clone().requires_grad_(self.drifts)
            value = evaluated(self.log_density, inputs)
            if self.drifts and not value.requires_grad:
                raise InputError("log_density has no gradient: write it in PyTorch, or use RandomWalk.")
            gradient = torch.autograd.grad(value.sum(), inputs)[0] if self.drifts else None
        return Point(position, value.detach(), gradient)

    def forward(self, chains: Chains, generator: Generators) -> tuple[Chains, Tensor]:
        """Take a step, and tell which chains accepted their proposal, `[N, ...]`."""
        here, upper = chains.point, chains.root
        count, *batch, width = here.position.shape
        noise = draws.normal_around(generator, torch.Size(batch), [count], width + 1, upper)
        kick, scale = noise[..., :width], (2 * chains.step).sqrt()

        def pull(point: Point) -> Tensor | float:
            """The drift, in units of the kick."""
            return 0.0 if point.gradient is None else rows_times(point.gradient, upper.mT) * scale / 2

        jump = kick + pull(here)
        there = self.evaluate(here.position + rows_times(jump, upper) * scale)
        accepted = _usable(there)
        if self.corrects:
            back = jump + pull(there)  # minus the kick that would return
            log_ratio = there.log_density - here.log_density + (kick.square() - back.square()).sum(-1) / 2
            accepted = accepted & metropolis(log_ratio, noise[..., -1])
        point = Point.combine(lambda pair: chosen(accepted, *pair), [there, here])
        return replace(chains, point=point, count=chains.count + 1), accepted


class MALA(Sampler):
    """The Metropolis-adjusted Langevin algorithm, equation (12). A proposal where the density is NaN is rejected.

    Args:
        log_density: From points `[N, ..., d]` to `[N, ...]`, up to a constant. `...` is a batch of densities.
        step: `δ`.
        preconditioner: `Λ`, `[d, d]`, or its diagonal `[d]`. The density's covariance is best.

    >>> sampler = MALA(lambda z: -z.square().sum(-1) / 2, step=0.5)
    >>> chains, accepted = sampler(sampler.init(torch.zeros(1000, 2)), torch.Generator().manual_seed(0))
    >>> bool(accepted.float().mean() > 0.5)
    True
    """

    drifts, corrects, best_acceptance = True, True, 0.574


class RandomWalk(Sampler):
    """Random-walk Metropolis, equation (13), which needs no gradient. The arguments are those of `MALA`.

    >>> RandomWalk(lambda z: -z.abs().sum(-1)).init(torch.ones(3, 2)).point.log_density
    tensor([-2., -2., -2.])
    """

    drifts, corrects, best_acceptance = False, True, 0.234


class Langevin(Sampler):
    """Equation (11): `MALA` without its correction, so the samples have a bias of the order of the step.

    >>> Langevin(lambda z: -z.square().sum(-1) / 2).init(torch.ones(1, 2)).point.gradient
    tensor([[-1., -1.]])
    """

    drifts, corrects = True, False


class AdaptiveSampler(nn.Module):
    """Lets `MALA` or `RandomWalk` learn its preconditioner and step from all its chains (Atchadé 2006).

    Args:
        acceptance: The rate to steer to. By default the best in theory: 0.574 and 0.234.
        gain: The mean and covariance move by `gain / (n + 2 gain)` of their gap at step `n`.

    >>> sampler, seed = AdaptiveSampler(MALA(lambda z: -z.square().sum(-1) / 200)), torch.Generator().manual_seed(0)
    >>> chains = sampler.init(torch.zeros(500, 1))
    >>> for _ in range(100):
    ...     chains, _ = sampler(chains, seed)
    >>> round(float(chains.root))
    10
    """

    def __init__(self, sampler: Sampler, acceptance: float | None = None, gain: float = 5.0) -> None:
        super().__init__()
        if not isinstance(sampler, Sampler) or not sampler.corrects:
            raise InputError(f"Only MALA and RandomWalk can adapt, not {type(sampler).__name__}.")
        self.sampler, self.gain = sampler, gain
        self.acceptance = sampler.best_acceptance if acceptance is None else acceptance
        if not (0 < self.acceptance < 1 and 0 < gain < math.inf):
            raise InputError("acceptance must be between 0 and 1, and gain positive.")

    def init(self, position: Tensor) -> Chains:
        """As for the sampler."""
        return self.sampler.init(position)

    def forward(self, chains: Chains, generator: Generators) -> tuple[Chains, Tensor]:
        """Take the sampler's step, and learn from it."""
        chains, accepted = self.sampler(chains, generator)
        count, gaps = chains.count.to(chains.step), (chains.point.position - chains.mean).movedim(0, -2)
        rate = self.gain / (count + 2 * self.gain)
        covariance = torch.lerp(chains.root.mT @ chains.root, gaps.mT @ gaps / gaps.shape[-2], rate)
        # In the logarithm, and with a gain that fades more slowly than the paper's, any first step will do.
        step = chains.step * ((accepted.to(gaps).mean(0)[..., None] - self.acceptance) * 2 / count.sqrt()).exp()
        return replace(chains, step=step, root=root(covariance), mean=chains.mean + rate * gaps.mean(-2)), accepted


def _usable(point: Point) -> Tensor:
    finite = point.log_density.isfinite()
    return finite if point.gradient is None else finite & point.gradient.isfinite().all(-1)


def _root_of(preconditioner: Tensor) -> Tensor:
    matrix = as_reals("preconditioner", preconditioner)
    matrix = matrix.diag() if matrix.ndim == 1 else matrix
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise InputError(f"preconditioner must be a square matrix or its diagonal, not {list(matrix.shape)}.")
    upper, scale = cholesky(matrix), matrix.diagonal(0, -2, -1).abs().sqrt()
    symmetric = (matrix - matrix.mT).abs() <= 1e-4 * scale[..., None] * scale[..., None, :]
    require(upper.isfinite() & symmetric, "preconditioner must be symmetric and positive definite.")
    return upper
