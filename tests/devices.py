"""Catch, without a GPU, what would fail or stall on one."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# On CUDA each of these waits for the device: to return a value, to learn a shape, or to check for errors.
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


class OneDevice(TorchDispatchMode):
    """Fails on an operation that mixes devices, copies between them, or reads a value on the host."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        assert name not in WAITING, f"{name} waits for the device"
        result = func(*args, **(kwargs or {}))
        tensors = [x for x in tree_leaves((args, kwargs, result)) if isinstance(x, torch.Tensor)]
        on_host = [x for x in tensors if not x.is_meta and x.ndim > 0]  # CUDA accepts host scalars
        assert not on_host, f"{name} involves a tensor on the host"
        return result
