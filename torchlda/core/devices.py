"""Choosing a device, and sparing it waits.

A GPU works through a queue of operations. To read a value from it, or to copy one to it, the host
must wait until that queue is empty.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import TypeVar, cast

import torch
from torch import Tensor

from torchlda.core.errors import InputError

HOST = torch.device("cpu")
Maker = TypeVar("Maker", bound=Callable[..., object])
_FORGETTERS: list[Callable[[], None]] = []


def usable_device(name: str | torch.device) -> torch.device:
    """Return the device called `name`, after checking that it can hold a float64 number."""
    try:
        torch.zeros(1, dtype=torch.float64, device=name).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        # PyTorch's messages can fill a screen, so only the first sentence is kept.
        first_line = str(error).splitlines()[0]
        reason = first_line.split(". ")[0].rstrip(".")
        raise InputError(f"The device {str(name)!r} cannot be used here: {reason}.") from None
    return torch.device(name)


def is_surely_all(mask: Tensor) -> bool:
    """Return whether a `mask` is known to be true throughout, so that applying it can be skipped.

    On a GPU the answer is always no, because looking would take a wait.
    """
    return mask.is_cpu and bool(mask.all())


def fixed_index(numbers: Sequence[int], device: torch.device) -> Tensor:
    """Return a short index that is used again and again. It is copied to a device only once."""
    return _fixed_index(tuple(numbers), device)


def kept_constants(most: int | None = None) -> Callable[[Maker], Maker]:
    """Decorate a function that makes constant tensors on a device, to keep its latest results."""

    def decorate(make: Maker) -> Maker:
        # A later caller may want gradients, which a tensor from inference mode would refuse.
        kept = lru_cache(most)(torch.inference_mode(False)(make))
        _FORGETTERS.append(kept.cache_clear)
        return cast(Maker, kept)

    return decorate


def forget_constants() -> None:
    """Drop all that `kept_constants` has kept."""
    for forget in _FORGETTERS:
        forget()


@kept_constants()
def _fixed_index(numbers: tuple[int, ...], device: torch.device) -> Tensor:
    return torch.tensor(numbers, dtype=torch.long, device=device)
