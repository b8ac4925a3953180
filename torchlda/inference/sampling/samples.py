"""Samples of a density, and the loop that draws them with Markov chains."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchlda.core.draws import Generators
from torchlda.core.errors import ConvergenceWarning, InputError
from torchlda.inference.sampling.mcmc import AdaptiveSampler, Chains, Sampler
from torchlda.metrics import chains as mixing

MOST_R_HAT, FEWEST_EFFECTIVE, FEWEST_DRAWS = 1.01, 400, 4  # as Vehtari et al. (2021) advise


@dataclass(frozen=True)
class Samples:
    """Draws from Markov chains, or from independent runs of `tempered_smc`, which count as chains.

    Attributes:
        values: `[chains, draws, ..., d]`.
        log_density: At each draw, `[chains, draws, ...]`.
        acceptance: Each chain's share of accepted proposals, `[chains, ...]`.
        names: Of the `d` values.
        evaluations: At how many points each density was evaluated, the warm-up included.
        log_evidence: Each run's estimate of the log marginal likelihood, `[chains, ...]`, from tempering.

    >>> draws = torch.randn(4, 1000, 1, generator=torch.Generator().manual_seed(0))
    >>> bool(Samples(draws, -draws[..., 0] ** 2 / 2, torch.ones(4), ["z"], 4000).r_hat < 1.01)
    True
    """

    values: Tensor
    log_density: Tensor
    acceptance: Tensor
    names: Sequence[str]
    evaluations: int
    log_evidence: Tensor | None = None

    @property
    def pooled(self) -> Tensor:
        """All the draws, `[chains draws, ..., d]`."""
        return self.values.flatten(0, 1)

    @cached_property
    def r_hat(self) -> Tensor:
        """For each value, `[..., d]`: 1 if the chains and their halves agree, and more if not."""
        return mixing.r_hat(self.values)

    @cached_property
    def effective_size(self) -> Tensor:
        """For each value, how many independent draws these are worth. It is too high where `r_hat` is."""
        return mixing.effective_size(self.values)

    def warn_unless_converged(self, advice: str, stacklevel: int = 3) -> None:
        """Raise a `ConvergenceWarning` for a high R-hat or a small effective size."""
        r_hat, size = self.r_hat.nan_to_num(torch.inf, torch.inf), self.effective_size.nan_to_num(0)
        for failed, worst, words in (
            (r_hat.max() > MOST_R_HAT, r_hat.argmax(), f"R-hat is {r_hat.max():.3f}, over {MOST_R_HAT},"),
            (size.min() < FEWEST_EFFECTIVE, size.argmin(), f"they are worth only {size.min():.0f} independent draws"),
        ):
            if failed:
                name = self.names[int(worst) % len(self.names)]
                message = f"The samples have not converged: {words} for {name}. {advice}"
                return warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
        return None


def names_for(density: object, width: int, given: Sequence[str] | None) -> list[str]:
    """The `given` names, or else the density's own, or else numbered ones."""
    names = list(given or getattr(density, "names", None) or (f"z{index}" for index in range(width)))
    if not len(names) == len(set(names)) == width:
        raise InputError(f"names must be {width} different ones, one for each value, not {names}.")
    return names


def walk(
    sampler: Sampler | AdaptiveSampler, chains: Chains, draws: int, thin: int, generator: Generators
) -> tuple[Chains, Tensor, Tensor, Tensor]:
    """After `draws` times `thin` steps: the chains, the draws and their log density, and each chain's acceptance."""
    (count, *batch), like = chains.point.position.shape, chains.point.log_density
    values, densities = chains.step.new_empty(count, draws, *batch), like.new_empty(count, draws, *batch[:-1])
    total = torch.zeros_like(like, dtype=torch.long)
    for draw in range(draws):
        for _ in range(thin):
            chains, accepted = sampler(chains, generator)
            total = total + accepted
        values[:, draw], densities[:, draw] = chains.point.position, chains.point.log_density
    return chains, values, densities, (total / max(draws * thin, 1)).to(values)


def run_chains(
    sampler: Sampler | AdaptiveSampler,
    start: Tensor,
    *,
    generator: Generators,
    draws: int = 1000,
    warmup: int = 1000,
    thin: int = 1,
    names: Sequence[str] | None = None,
) -> Samples:
    """Run a chain from each point of `start`, `[chains, ..., d]`, and warn if they have not converged.

    Args:
        generator: One, or one for each density of the batch.
        draws: How many to keep from each chain, one every `thin` steps.
        warmup: The steps before that. An `AdaptiveSampler` learns during these only, so its draws are exact.
        names: Of the values. By default, the log density's `names`, if it has any.

    >>> import torchlda as lda
    >>> sampler = lda.AdaptiveSampler(lda.MALA(lambda z: -(z - 3).square().sum(-1)))
    >>> seed = torch.Generator().manual_seed(0)
    >>> run_chains(sampler, torch.zeros(64, 2), draws=500, warmup=200, generator=seed).pooled.mean(0).round()
    tensor([3., 3.])
    """
    check_chains(sampler, draws, warmup, thin)
    fixed, chains = sampler.sampler if isinstance(sampler, AdaptiveSampler) else sampler, sampler.init(start)
    labels = names_for(fixed.log_density, chains.point.position.shape[-1], names)
    chains, *_ = walk(sampler, chains, 1, warmup, generator)
    _, values, densities, acceptance = walk(fixed, chains, draws, thin, generator)
    samples = Samples(values, densities, acceptance, labels, len(start) * (1 + warmup + draws * thin))
    samples.warn_unless_converged("Run longer, use an AdaptiveSampler, or for several modes use tempered_smc.")
    return samples


def check_chains(sampler: Sampler | AdaptiveSampler, draws: int, warmup: int, thin: int) -> None:
    """Refuse settings that cannot work for this `sampler`."""
    if draws < FEWEST_DRAWS or warmup < 0 or thin < 1:
        raise InputError(f"Need {FEWEST_DRAWS} or more draws, a thin of 1 or more, and a warmup of 0 or more.")
    if isinstance(sampler, AdaptiveSampler) and not warmup:
        raise InputError("An AdaptiveSampler learns during the warmup, so that cannot be 0.")
