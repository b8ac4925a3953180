"""Catch, without a GPU, what would fail or stall on one."""

import torch

# PyTorch documents this class under this path, and exports it nowhere else.
from torch.utils._python_dispatch import TorchDispatchMode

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


class OneDevice(TorchDispatchMode):
    """Fails on an operation that mixes devices, copies between them, or reads a value back."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        assert name not in WAITING, f"{name} waits for the device"
        result = func(*args, **(kwargs or {}))
        tensors = tensors_in((args, kwargs, result))
        on_host = [x for x in tensors if not x.is_meta and x.ndim > 0]  # CUDA accepts host scalars
        assert not on_host, f"{name} involves a tensor on the host"
        return result
