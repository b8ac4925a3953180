"""Random draws for a batch of experiments.

Every function takes either one generator for the whole batch, or a list with one for each
experiment. With a list, an experiment's noise does not depend on the batch around it.
"""

import math
from collections.abc import Callable, Sequence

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
        return _forked(generator)
    return _forked([generator])[0]


def _forked(generators: Sequence[torch.Generator]) -> list[torch.Generator]:
    """Return a new generator for each of these. All their seeds are read back at once."""
    if not generators:
        return []
    seeds = [torch.randint(SEED_LIMIT, (), generator=one, device=one.device) for one in generators]
    return [
        torch.Generator(one.device).manual_seed(seed)
        for one, seed in zip(generators, _stacked(seeds).tolist(), strict=True)
    ]


def _stacked(draws: Sequence[Tensor]) -> Tensor:
    """Return the draws of several generators as one tensor, on the device of the first."""
    return torch.stack([each.to(draws[0].device) for each in draws])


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

    def draw_from(one: torch.Generator, size: Sequence[int]) -> Tensor:
        return distribution(tuple(size), generator=one, dtype=like.dtype, device=one.device)

    if isinstance(generator, torch.Generator):
        return draw_from(generator, [*batch, *shape]).to(like.device)
    _check_generators(generator)
    if len(generator) != batch.numel():
        raise InputError(
            f"A batch of {batch.numel()} needs as many generators, not {len(generator)}."
        )
    # The draws are joined before they are moved, so the whole batch takes one copy.
    draws = _stacked([draw_from(one, shape) for one in generator])
    return draws.reshape(*batch, *shape).to(like.device)
