"""Catch, without a GPU, what would fail or stall on one."""

import torch

# PyTorch documents this class under this path, and exports it nowhere else.
from torch.utils._python_dispatch import TorchDispatchMode

from torchlda.conformance.second_device import SecondDevice

# On CUDA each of these waits for the device, to return a value, learn a shape or check for errors.
WAITING = {
    "_linalg_check_errors",
    "_local_scalar_dense",
    "cholesky",
    "cholesky_inverse",
    "cholesky_solve",
    "equal",
    "is_nonzero",
    "masked_select",
    "nonzero",
    "unique_dim",
    "_unique2",
}


def tensors_in(value):
    """Yield the tensors in any nest of tuples, lists and dicts."""
    if isinstance(value, torch.Tensor):
        yield value
    elif isinstance(value, dict):
        yield from tensors_in(list(value.values()))
    elif isinstance(value, tuple | list):
        for item in value:
            yield from tensors_in(item)


def layout_of(value):
    """Return all that an elementwise operation on the meta device can know of an argument."""
    if isinstance(value, torch.Tensor):
        return value.shape, value.stride(), value.dtype, value.device, value.is_conj()
    return repr(value)


KNOWN_RESULTS = {}


def call(func, args, kwargs):
    """Call an operation. An elementwise one is worked out only once for each layout of arguments.

    On the meta device PyTorch does that in Python, which would take most of these tests' time.
    """
    if torch.Tag.pointwise not in func.tags or kwargs:
        return func(*args, **kwargs)
    key = (func, torch.get_default_dtype(), *map(layout_of, args))
    if key in KNOWN_RESULTS:
        is_in_place, shape, stride, dtype = KNOWN_RESULTS[key]
        if is_in_place:
            return args[0]
        return torch.empty_strided(shape, stride, dtype=dtype, device="meta")

    result = func(*args)
    if isinstance(result, torch.Tensor) and result.is_meta:
        KNOWN_RESULTS[key] = result is args[0], result.shape, result.stride(), result.dtype
    return result


class OneDevice(TorchDispatchMode):
    """Fails on an operation that mixes devices, copies between them, or reads a value back."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        assert name not in WAITING, f"{name} waits for the device"
        result = call(func, args, kwargs or {})
        tensors = tensors_in((args, kwargs, result))
        on_host = [x for x in tensors if not x.is_meta and x.ndim > 0]  # CUDA accepts host scalars
        assert not on_host, f"{name} involves a tensor on the host"
        return result


# Each of these reads a tensor's values, or the shape that they decide, back to the host.
READING = {"__bool__", "__float__", "__int__", "__index__", "item", "tolist", "numpy"}
SHAPED_BY_VALUES = {"nonzero", "unique", "bincount", "masked_select"}


class CountedWaits(SecondDevice):
    """An imitated GPU that has real numbers. It counts the times that the host would wait for it.

    A tensor is known by its memory, so that a parameter is where its first value was.
    """

    def __init__(self):
        super().__init__([])
        self.waits = 0

    def holds(self, tensor):
        return id(tensor.untyped_storage()) in self._marked

    def _mark(self, tensor):
        self._marked[id(tensor.untyped_storage())] = tensor.untyped_storage()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func == torch.Tensor.is_cpu.__get__:
            return not self.holds(args[0])
        result = super().__torch_function__(func, types, args, kwargs)
        self.waits += self._would_wait(getattr(func, "__name__", ""), args, result)
        return result

    def _would_wait(self, name, args, result):
        if name in ("to", "cpu"):
            return self.holds(args[0]) != self.holds(result)
        if name in ("tensor", "new_tensor"):
            return self.holds(result)
        if name in ("__getitem__", "__setitem__") and self.holds(args[0]):
            indices = args[1] if isinstance(args[1], tuple) else [args[1]]
            return any(isinstance(index, list) for index in indices) or any(
                index.dtype == torch.bool or not self.holds(index) for index in tensors_in(indices)
            )
        return name in READING | SHAPED_BY_VALUES and self.holds(args[0])
