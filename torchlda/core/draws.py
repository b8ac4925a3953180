"""Random draws for a batch of experiments."""

import math
from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import to_complex

Generators = torch.Generator | Sequence[torch.Generator]
Batch = int | Sequence[int]


def batch_shape(*batches: Batch) -> torch.Size:
    """The shape that all of `batches` broadcast to."""
    shapes = [(batch,) if isinstance(batch, int) else tuple(batch) for batch in batches]
    try:
        return torch.Size(torch.broadcast_shapes(*shapes))
    except (RuntimeError, ValueError):
        raise InputError(f"These batch shapes do not broadcast together: {shapes}.") from None


def batch_for(generator: Generators, batch: Batch, *others: Batch) -> torch.Size:
    """The `batch` that was asked for, or else one for each of several generators, broadcast with `others`."""
    _check(generator)
    return batch_shape(len(generator) if batch == () and not isinstance(generator, torch.Generator) else batch, *others)


def normal(generator: Generators, batch: torch.Size, shape: Sequence[int], like: Tensor) -> Tensor:
    """Unit normal noise `[*batch, *shape]` with the dtype and device of `like`.

    With one generator for each experiment, an experiment's noise does not depend on the batch around it.
    """
    return _draw(torch.randn, generator, batch, shape, like)


def normal_around(generator: Generators, batch: torch.Size, leading: Sequence[int], width: int, like: Tensor) -> Tensor:
    """As `normal`, with the batch in the middle: `[*leading, *batch, width]`."""
    noise, count = normal(generator, batch, [*leading, width], like), len(leading)
    return noise.movedim([*range(len(batch), len(batch) + count)], [*range(count)])


def uniform(generator: Generators, batch: torch.Size, shape: Sequence[int], like: Tensor) -> Tensor:
    """As `normal`, uniform on [0, 1)."""
    return _draw(torch.rand, generator, batch, shape, like)


def complex_noise(noise: Tensor) -> Tensor:
    """Unit normal `noise` `[..., 2M]` as complex noise `[..., M]` with `E|noise|² = 1`."""
    return to_complex(noise * math.sqrt(0.5))


def fork(generator: Generators) -> Generators:
    """New generators seeded from these, which then go on the same however much the new ones are used."""
    if not isinstance(generator, torch.Generator):
        return [cast(torch.Generator, fork(one)) for one in generator]
    seed = torch.randint(2**62, (), generator=generator, device=generator.device)
    return torch.Generator(generator.device).manual_seed(int(seed))


def _check(generator: object) -> None:
    if not all(isinstance(x, torch.Generator) for x in (generator if isinstance(generator, Sequence) else [generator])):
        raise InputError("generator must be a torch.Generator().manual_seed(seed), or a list of those.")


def _draw(
    law: Callable[..., Tensor], generator: Generators, batch: torch.Size, shape: Sequence[int], like: Tensor
) -> Tensor:
    if not all(shape):
        return like.new_empty(*batch, *shape)
    if isinstance(generator, torch.Generator):
        draws = law((*batch, *shape), generator=generator, dtype=like.dtype, device=generator.device)
        return draws.to(like.device)
    _check(generator)
    if len(generator) != batch.numel():
        raise InputError(f"A batch of {batch.numel()} needs as many generators, not {len(generator)}.")
    draws = torch.stack([_draw(law, one, torch.Size(), shape, like) for one in generator])
    return draws.reshape(*batch, *shape)
