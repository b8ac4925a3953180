"""How values are laid out: complex numbers as real pairs, time before batch, parameters on modules."""

from collections.abc import Sequence
from typing import Annotated

import torch
from torch import Tensor, nn

from torchlda.core.errors import InputError

# A parameter that may differ across a batch, as a tensor `[batch, 1]`. A sweep over one runs as a single batch.
Values = Annotated[complex | Sequence[complex] | Tensor, "batched"]


def to_real(values: Tensor) -> Tensor:
    """Complex `[..., M]` as real `[..., 2M]`, with real and imaginary parts interleaved."""
    return torch.view_as_real(values.resolve_conj()).flatten(-2)


def to_complex(values: Tensor) -> Tensor:
    """The inverse of `to_real`."""
    pairs = values.contiguous().unflatten(-1, (-1, 2))
    return torch.view_as_complex(pairs.clone() if pairs.storage_offset() % 2 else pairs)


def as_real(values: Tensor) -> Tensor:
    """`to_real` of complex values; real ones as they are."""
    return to_real(values) if values.is_complex() else values


def as_kind(values: Tensor, like: Tensor) -> Tensor:
    """The inverse of `as_real`: real `values` as complex ones, if `like` is complex."""
    return to_complex(values) if like.is_complex() else values


def twice(values: Tensor) -> Tensor:
    """Repeat a real value per mode, `[..., M]`, for both parts of the mode, `[..., 2M]`."""
    return torch.stack([values, values], -1).flatten(-2)


def cis(angle: Tensor) -> Tensor:
    """`exp(i angle)`. On a CPU this is several times faster than `torch.polar`."""
    return torch.complex(angle.cos(), angle.sin())


def squared(values: Tensor) -> Tensor:
    """`|values|²`, with a gradient that is finite at zero."""
    return (values * values.conj()).real


def widen(series: Tensor, rank: int) -> Tensor:
    """Insert axes after the first, which is time, until `rank` follow it, so that batch axes line up."""
    return series.reshape(len(series), *[1] * (rank + 1 - series.ndim), *series.shape[1:])


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """The product of a batch of matrices and a batch of vectors."""
    return (vector.unsqueeze(-2) @ matrix.mT).squeeze(-2)


def diagonal(matrix: Tensor) -> Tensor:
    """A view of the diagonals of a batch of matrices."""
    return matrix.diagonal(0, -2, -1)


def join(parts: Sequence[Tensor]) -> Tensor:
    """Concatenate along the last axis, broadcasting the others."""
    batch = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*batch, -1) for part in parts], -1)


def as_values(name: str, values: Values, like: Tensor | None = None) -> Tensor:
    """`values` as a finite floating-point tensor.

    A floating-point tensor is returned as it is, so a parameter stays one and gradients flow through a
    computed value. Anything else takes the precision and device of `like`, or PyTorch's defaults.
    """
    if not (isinstance(values, Tensor) and (values.is_floating_point() or values.is_complex())):
        dtype = torch.get_default_dtype() if like is None else like.dtype.to_real()
        dtype = dtype.to_complex() if torch.as_tensor(values).is_complex() else dtype
        values = torch.as_tensor(values, dtype=dtype, device=None if like is None else like.device)
    require(values.isfinite(), f"{name} must be finite.")
    return values


def as_reals(name: str, values: Values, like: Tensor | None = None) -> Tensor:
    """`as_values`, for what cannot be complex."""
    if (values := as_values(name, values, like)).is_complex():
        raise InputError(f"{name} must be real.")
    return values


def as_floats(values: Tensor) -> Tensor:
    """A tensor, array or list as a tensor that is not of whole numbers. It may hold NaN."""
    values = torch.as_tensor(values)
    return values if values.is_floating_point() or values.is_complex() else values.to(torch.get_default_dtype())


def require(condition: Tensor, message: str) -> None:
    """Raise `InputError` unless `condition` holds throughout. This waits for the device: not for steps."""
    if not condition.is_meta and not condition.all():
        raise InputError(message)


def register(module: nn.Module, name: str, values: Tensor) -> None:
    """Store `values` on `module`: as a parameter if it is one, else as a buffer.

    Complex values are stored as real pairs `[..., 2]`, because `Module.float` and `Module.double` skip
    complex tensors and `Module.to` drops their imaginary parts.
    """
    stored = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
    if not isinstance(values, nn.Parameter):
        module.register_buffer(name, stored.clone())
    elif values.is_complex():
        module.register_parameter(name, nn.Parameter(stored.detach(), values.requires_grad))
    else:
        module.register_parameter(name, values)
