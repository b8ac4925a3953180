"""Approximate Bayesian computation: parameters from a simulator whose likelihood is not known."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchlda.core import draws
from torchlda.core.draws import Batch, Generators
from torchlda.core.errors import ConvergenceWarning, InputError
from torchlda.core.layout import Values, as_reals, require
from torchlda.core.linalg import root
from torchlda.filters.ensemble.posterior import Ensemble, Weighted
from torchlda.filters.ensemble.resampling import systematic
from torchlda.inference.sampling.mcmc import chosen, metropolis, rows_times
from torchlda.inference.sampling.priors import Prior, require_prior

FEWEST_DISTINCT = 20
Simulate = Callable[[Tensor, Generators], Tensor]


def _unchanged(data: Tensor) -> Tensor:
    return data


def _euclidean(first: Tensor, second: Tensor) -> Tensor:
    if first.shape[-1:] != second.shape[-1:]:
        raise InputError(f"The simulated summary is {list(first.shape)}, but the observed one {list(second.shape)}.")
    return (first - second).abs().square().sum(-1).sqrt()


@dataclass(frozen=True)
class Discrepancy:
    """How far from the `observed` data each guess at the parameters lands. NaN counts as infinitely far.

    The three functions are given tensors, and may return arrays.

    Args:
        simulate: Makes data from parameters `[N, ..., d]` and a generator.
        observed: Data as `simulate` makes them, without the axis N. They are summarised once, at the first call.
        summary: What of the data is compared. By default all, which must then be `[N, ..., values]`.
        distance: From the simulated and the observed summary to `[N, ...]`. By default Euclidean.

    >>> Discrepancy(lambda guess, generator: 2 * guess, torch.ones(1))(torch.tensor([[0.5], [2.0]]), torch.Generator())
    tensor([0., 3.])
    """

    simulate: Simulate
    observed: Tensor
    summary: Callable[[Tensor], Tensor] = _unchanged
    distance: Callable[[Tensor, Tensor], Tensor] = _euclidean
    _targets: dict[torch.device, Tensor] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __call__(self, parameters: Tensor, generator: Generators) -> Tensor:
        device = parameters.device
        simulated = self._summarised(self.simulate(parameters, generator), device)
        if device not in self._targets:
            self._targets[device] = self._summarised(self.observed, device)
        found = torch.as_tensor(self.distance(simulated, self._targets[device])).to(parameters)
        if found.shape != parameters.shape[:-1]:
            shapes = f"{list(parameters.shape[:-1])} simulations, but gave {list(found.shape)}"
            raise InputError(f"distance must give one number for each of {shapes}.")
        return found.nan_to_num(torch.inf, torch.inf)

    def _summarised(self, data: Tensor, device: torch.device) -> Tensor:
        return torch.as_tensor(self.summary(torch.as_tensor(data, device=device)), device=device)


@dataclass(frozen=True)
class Approximation(Weighted):
    """Parameters `members` `[N, ..., d]`, whose data lay `distances` `[N, ...]` from those observed.

    Those within the `tolerance` `[...]` are the posterior's draws, and the rest have no weight.

    >>> Approximation(torch.tensor([[1.0], [3.0], [9.0]]), torch.tensor([0.1, 0.2, 0.7]), torch.tensor(0.5)).mean
    tensor([2.])
    """

    distances: Tensor
    tolerance: Tensor

    @property
    def alive(self) -> Tensor:
        """Which members have weight."""
        return (self.distances <= self.tolerance) & self.distances.isfinite()

    @property
    def weights(self) -> Tensor:
        return (alive := self.alive.to(self.members)) / alive.sum(0)


@torch.no_grad()
def rejection_abc(
    discrepancy: Discrepancy,
    prior: Prior,
    *,
    generator: Generators,
    simulations: int = 10_000,
    keep: int = 100,
    at_once: int = 1000,
    batch: Batch = (),
) -> Approximation:
    """Of `simulations` draws from the `prior`, the `keep` whose data come nearest.

    This is Algorithm 0 of Maclean et al. (2017), at the tolerance that keeps so many.

    Args:
        generator: One, or one for each problem of the `batch`.
        at_once: The most simulations in one call. Lower it if memory is short.

    >>> import torchlda as lda
    >>> squaring, seed = Discrepancy(lambda x, _: x * x, torch.tensor([4.0])), torch.Generator().manual_seed(0)
    >>> rejection_abc(squaring, lda.UniformPrior(0.0, 5.0), generator=seed).mean.round(decimals=1)
    tensor([2.])
    """
    if not (1 <= keep <= simulations and at_once >= 1):
        raise InputError(f"keep must be from 1 to simulations ({simulations}), and at_once 1 or more.")
    members = _drawn(prior, simulations, generator, batch)
    distances = torch.cat([discrepancy(part, generator) for part in members.split(at_once)])
    distances, nearest = _some_finite(distances).topk(keep, 0, largest=False)
    return Approximation(members.take_along_dim(nearest[..., None], 0), distances, distances[-1])


@torch.no_grad()
def smc_abc(
    discrepancy: Discrepancy,
    prior: Prior,
    *,
    generator: Generators,
    particles: int = 200,
    steps: int = 10,
    share: float = 0.7,
    threshold: float = 1.0,
    jump: Values | None = None,
    tolerance: float = 0.0,
    batch: Batch = (),
) -> Approximation:
    """Adaptive SMC-ABC (Del Moral et al. 2012): Algorithm 1 of Maclean et al. (2017).

    Each step lowers the tolerance, resamples, and offers each particle a random jump. One that leaves the prior's
    support is rejected, and the simulator never sees it. The cost is at most `particles * steps` simulations.
    It warns if the tolerance has fallen faster than the jumps can follow, or has not reached that asked for.

    Args:
        share: `α`: each step keeps this share of the living particles.
        threshold: Resample when no more than this share of all the particles is alive.
        jump: The standard deviation of a jump, for all parameters or each. By default, jumps have twice the
            particles' covariance.
        tolerance: Stop at this one. `generator` and `batch` are as for `rejection_abc`.

    >>> import torchlda as lda
    >>> squaring, seed = Discrepancy(lambda x, _: x * x, torch.tensor([4.0])), torch.Generator().manual_seed(0)
    >>> smc_abc(squaring, lda.UniformPrior(0.0, 5.0), generator=seed).mean.round(decimals=1)
    tensor([2.])
    """
    if not (particles >= 2 and steps >= 1 and 0 < share < 1 and 0 <= threshold <= 1 and tolerance >= 0):
        raise InputError("Need 2 or more particles, a step, 0 < share < 1, 0 ≤ threshold ≤ 1 and tolerance ≥ 0.")
    members = _drawn(prior, particles, generator, batch)
    if jump is not None:
        jump = as_reals("jump", jump, members)
        require(jump > 0, "jump must be positive.")
        if jump.shape[-1:] not in ((), (1,), (prior.width,)):
            raise InputError(f"jump must be one number or {prior.width}, not {jump.shape[-1]}.")
    shape, distances = members.shape[1:-1], _some_finite(discrepancy(members, generator))
    found = _tightened(Approximation(members, distances, torch.full_like(distances[0], torch.inf)), share, tolerance)
    for _ in range(steps - 1):
        if (found.tolerance <= tolerance).all():
            break
        noise = draws.normal_around(generator, shape, [particles + 1], prior.width + 1, members)
        moved = _moved(_resampled(found, threshold, noise[0, ..., :1]), discrepancy, prior, jump, noise[1:], generator)
        found = _tightened(moved, share, tolerance)
    _warn_unless_converged(found, tolerance)
    return found


def _warn_unless_converged(found: Approximation, tolerance: float) -> None:
    ordered = found.members.sum(-1).where(found.alive, torch.nan).sort(0).values
    if (distinct := int((ordered.diff(dim=0) > 0).sum(0).min()) + 1) < min(FEWEST_DISTINCT, len(ordered) / 4):
        message = f"Only {distinct} of the particles differ, so the spread is too small. Use more, or fewer steps."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    elif 0 < tolerance < found.tolerance.max() * (1 - 1e-6):
        message = f"The tolerance is still {found.tolerance.max():.3g}, not {tolerance:g}. Use more steps."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


def _drawn(prior: Prior, count: int, generator: Generators, batch: Batch) -> Tensor:
    shape = draws.batch_for(generator, batch, require_prior("prior", prior).batch_shape)
    return prior.sample(draws.normal_around(generator, shape, [count], prior.width, prior.like))


def _some_finite(distances: Tensor) -> Tensor:
    require(distances.isfinite().any(0), "No simulation has a finite distance: check the data, summary and prior.")
    return distances


def _tightened(found: Approximation, share: float, least: float) -> Approximation:
    """Equation (5.10). Where ties would keep every particle alive, those at the greatest distance all go."""
    ordered, alive = found.distances.sort(0).values, found.alive.sum(0, keepdim=True)
    nearer = (ordered < ordered.gather(0, alive - 1)).sum(0, keepdim=True)
    kept = (share * alive.double()).ceil().long().minimum(nearer).clamp(min=1)
    return Approximation(found.members, found.distances, ordered.gather(0, kept - 1)[0].clamp(min=least))


def _resampled(found: Approximation, threshold: float, noise: Tensor) -> Approximation:
    count = len(found.members)
    picked, due = systematic(found.weights.movedim(0, -1), noise), found.alive.sum(0) <= threshold * count
    picked = picked.where(due[..., None], torch.arange(count, device=picked.device)).movedim(-1, 0)
    members = found.members.take_along_dim(picked[..., None], 0)
    return Approximation(members, found.distances.gather(0, picked), found.tolerance)


def _moved(
    found: Approximation, discrepancy: Discrepancy, prior: Prior, jump: Tensor | None, noise: Tensor, source: Generators
) -> Approximation:
    """Equation (5.11), for a symmetric jump."""
    members, kicks = found.members, noise[..., :-1]
    if jump is None:
        kicks = rows_times(kicks, root(2 * Ensemble(members, found.weights.log()).covariance.nan_to_num(0)))
    log_prior, proposal = prior.confined(members + kicks * (1 if jump is None else jump), members)
    distances = discrepancy(proposal, source)
    accepted = found.alive & metropolis(log_prior - prior(members), noise[..., -1]) & (distances <= found.tolerance)
    members, distances = chosen(accepted, proposal, members), chosen(accepted, distances, found.distances)
    return Approximation(members, distances, found.tolerance)
