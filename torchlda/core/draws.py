"""Random draws for a batch of experiments.

Every function takes either one generator for the whole batch, or a list with one for each
experiment. With a list, an experiment's noise does not depend on the batch around it.
"""

import math
from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import to_complex

Generators = torch.Generator | Sequence[torch.Generator]
Batch = int | Sequence[int]

SEED_LIMIT = 2**62  # seeds are drawn below this, which fits a signed 64-bit integer


def batch_shape(*batches: Batch) -> torch.Size:
    """Return the shape that all of `batches` broadcast to."""
    shapes = [(batch,) if isinstance(batch, int) else tuple(batch) for batch in batches]
    try:
        return torch.Size(torch.broadcast_shapes(*shapes))
    except (RuntimeError, ValueError):
        raise InputError(f"These batch shapes do not broadcast together: {shapes}.") from None


def batch_for(generator: Generators, batch: Batch, *others: Batch) -> torch.Size:
    """Return the shape of the batch that was asked for, broadcast with `others`.

    If none was asked for and there is a list of generators, each generator gets one experiment.
    """
    _check_generators(generator)
    if batch == () and not isinstance(generator, torch.Generator):
        batch = len(generator)
    return batch_shape(batch, *others)


def normal(generator: Generators, batch: torch.Size, shape: Sequence[int], like: Tensor) -> Tensor:
    """Return unit normal noise `[*batch, *shape]` with the dtype and device of `like`."""
    return _draw(torch.randn, generator, batch, shape, like)


def normal_batch_inside(
    generator: Generators, batch: torch.Size, leading: Sequence[int], width: int, like: Tensor
) -> Tensor:
    """Return unit normal noise with the batch in the middle, `[*leading, *batch, width]`."""
    noise = normal(generator, batch, [*leading, width], like)
    leading_axes = list(range(len(batch), len(batch) + len(leading)))
    return noise.movedim(leading_axes, list(range(len(leading))))


def uniform(generator: Generators, batch: torch.Size, shape: Sequence[int], like: Tensor) -> Tensor:
    """Return noise `[*batch, *shape]` that is uniform on [0, 1), in the manner of `normal`."""
    return _draw(torch.rand, generator, batch, shape, like)


def complex_noise(noise: Tensor) -> Tensor:
    """Return unit normal `noise` `[..., 2M]` as complex noise `[..., M]` with `E|noise|² = 1`."""
    return to_complex(noise * math.sqrt(0.5))


def fork(generator: Generators) -> Generators:
    """Return new generators that are seeded from these.

    The given generators then go on in the same way, however much the new ones are used.
    """
    if not isinstance(generator, torch.Generator):
        return [cast(torch.Generator, fork(one)) for one in generator]
    seed = torch.randint(SEED_LIMIT, (), generator=generator, device=generator.device)
    return torch.Generator(generator.device).manual_seed(int(seed))


def _check_generators(generator: object) -> None:
    """Refuse anything but a generator or a sequence of generators."""
    candidates = generator if isinstance(generator, Sequence) else [generator]
    if not all(isinstance(candidate, torch.Generator) for candidate in candidates):
        raise InputError(
            "generator must be a torch.Generator().manual_seed(seed), or a list of those."
        )


def _draw(
    distribution: Callable[..., Tensor],
    generator: Generators,
    batch: torch.Size,
    shape: Sequence[int],
    like: Tensor,
) -> Tensor:
    """Return draws `[*batch, *shape]` from `distribution`, a function like `torch.rand`."""
    if 0 in shape:
        return like.new_empty(*batch, *shape)
    if isinstance(generator, torch.Generator):
        draws = distribution(
            (*batch, *shape), generator=generator, dtype=like.dtype, device=generator.device
        )
        return draws.to(like.device)
    _check_generators(generator)
    if len(generator) != batch.numel():
        raise InputError(
            f"A batch of {batch.numel()} needs as many generators, not {len(generator)}."
        )
    draws = torch.stack([_draw(distribution, one, torch.Size(), shape, like) for one in generator])
    return draws.reshape(*batch, *shape)
