"""An imitation of a GPU, for computers that have none.

PyTorch's `meta` device has no values, so it cannot run code that reads one. Here all tensors stay
on the CPU. Some are marked as being on a second device, and the rules of CUDA are applied to those.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchlda.conformance.trial import BrokenRuleError
from torchlda.core.devices import forget_constants

SECOND_DEVICE = torch.device("cpu", 1)  # PyTorch accepts this name, and makes a CPU tensor for it

# The result of each of these is on the device of its first tensor, wherever the others are.
FOLLOW_THE_FIRST = {"copy_", "expand_as", "view_as", "reshape_as", "new_tensor", "__setitem__"}
MOVES = {"to", "type_as", "cpu"}


class SecondDevice(TorchFunctionMode):
    """Takes some tensors to be on another device, and refuses to mix them with the CPU's."""

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        super().__init__()
        forget_constants()  # Those of an earlier imitation are not marked in this one.
        # The tensors are kept, so that no other one can get the same id.
        self._marked: dict[int, Tensor] = {}
        for tensor in tensors:
            self._mark(tensor)

    def holds(self, tensor: Tensor) -> bool:
        """Return whether `tensor` is on the second device."""
        return id(torch.func.debug_unwrap(tensor)) in self._marked

    def _mark(self, tensor: Tensor) -> None:
        plain = torch.func.debug_unwrap(tensor)  # `vmap` and `grad` wrap their arguments
        self._marked[id(plain)] = plain

    def __torch_function__(
        self, func: Callable, types: object, args: Sequence = (), kwargs: dict | None = None
    ) -> object:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        if func == Tensor.device.__get__ and self.holds(args[0]):
            return SECOND_DEVICE
        if name in ("numpy", "__array__") and self.holds(args[0]) and not kwargs.get("force"):
            raise BrokenRuleError("NumPy cannot read a tensor on a GPU: call .cpu() first.")

        result = func(*args, **kwargs)
        if next(_tensors_in(result), None) is None:
            return result
        goes_to_device = self._goes_to_device(name, args, kwargs)
        is_unmoved = bool(args) and result is args[0]
        if is_unmoved and self.holds(result) != goes_to_device:
            if name.endswith("_"):
                raise BrokenRuleError(f"`{name}` writes a GPU's values into a tensor on the CPU.")
            result = result.clone()
        if goes_to_device:
            for tensor in _tensors_in(result):
                self._mark(tensor)
        return result

    def _goes_to_device(self, name: str, args: Sequence, kwargs: dict) -> bool:
        """Return whether the result of an operation is on the second device."""
        named = [kwargs["device"]] if kwargs.get("device") is not None else []
        if name == "to":
            named += [each for each in args if isinstance(each, torch.device | str)]
        if named:
            return torch.device(named[0]) == SECOND_DEVICE

        tensors = list(_tensors_in([args, list(kwargs.values())]))
        if name in MOVES:
            return name != "cpu" and self.holds(tensors[-1])
        # A tensor on a GPU may be indexed by one on the CPU, but not the other way round.
        if name in FOLLOW_THE_FIRST or (name == "__getitem__" and self.holds(tensors[0])):
            return self.holds(tensors[0])
        if not any(self.holds(each) for each in tensors):
            return False
        for tensor in tensors:
            if tensor.ndim and not self.holds(tensor):  # CUDA accepts single numbers from the CPU
                raise BrokenRuleError(
                    f"On a GPU, `{name}` would get a tensor {list(tensor.shape)} "
                    "that is still on the CPU."
                )
        return True


def _tensors_in(value: object) -> Iterator[Tensor]:
    """Yield the tensors in any nest of tuples and lists."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _tensors_in(item)
