"""Small operations on the layout of tensors, which every package uses.

Three conventions are kept here. Complex coefficients `[..., M]` have a *real form* `[..., 2M]`, in
which the real and the imaginary part of each follow one another; covariances are over that form.
A series has time as its first axis, and the batch after it. A module stores complex values as
real pairs.
"""

from collections.abc import Callable, Sequence
from typing import Annotated

import torch
from torch import Tensor, nn

from torchlda.core.arrays import as_tensor, refuse_mask
from torchlda.core.errors import InputError

Values = Annotated[complex | Sequence[complex] | Tensor, "batched"]
"""The type of a parameter that may differ across a batch: a number, a sequence or a tensor.

A tensor `[batch, 1]` gives each experiment its own value. A sweep over such a parameter therefore
runs as a single batch.

Examples:
    >>> import torch
    >>> import torchlda as lda
    >>> damping = torch.tensor([[0.5], [1.0]])  # two experiments
    >>> process = lda.OrnsteinUhlenbeck(3, damping=damping, noise=1.0)
"""


def to_real(values: Tensor) -> Tensor:
    """Return the real form `[..., 2M]` of complex values `[..., M]`.

    >>> to_real(torch.tensor([1 + 2j, 3 + 4j]))
    tensor([1., 2., 3., 4.])
    """
    return torch.view_as_real(values.resolve_conj()).flatten(-2)


def to_complex(values: Tensor) -> Tensor:
    """Return the complex values `[..., M]` of a real form `[..., 2M]`. This undoes `to_real`."""
    pairs = values.contiguous().unflatten(-1, (-1, 2))
    if torch.compiler.is_dynamo_compiling():  # the compiler fails on a view between two graphs
        return torch.complex(pairs[..., 0], pairs[..., 1])
    if pairs.storage_offset() % 2:  # a complex view must start at an even place in memory
        pairs = pairs.clone()
    return torch.view_as_complex(pairs)


def complex_type(like: Tensor) -> torch.dtype:
    """Return the complex type of a tensor's precision. The compiler cannot follow `to_complex`."""
    return torch.promote_types(like.dtype, torch.complex64)


def real_form_if_complex(values: Tensor) -> Tensor:
    """Return the real form of `values` if they are complex, and otherwise `values` themselves."""
    return to_real(values) if values.is_complex() else values


def complex_if_like(values: Tensor, like: Tensor) -> Tensor:
    """Undo `real_form_if_complex`: return real `values` as complex if `like` is complex."""
    return to_complex(values) if like.is_complex() else values


def repeat_for_parts(values: Tensor) -> Tensor:
    """Repeat each mode's value `[..., M]` for its real and its imaginary part, giving `[..., 2M]`.

    >>> repeat_for_parts(torch.tensor([1.0, 2.0]))
    tensor([1., 1., 2., 2.])
    """
    return torch.stack([values, values], -1).flatten(-2)


def exp_i(angle: Tensor) -> Tensor:
    """Return `exp(i angle)`. On a CPU this is several times faster than `torch.polar`."""
    return torch.complex(angle.cos(), angle.sin())


def abs_squared(values: Tensor) -> Tensor:
    """Return the squared magnitude `|values|²`, with a gradient that is finite at zero."""
    return (values * values.conj()).real


def align_batch_axes(series: Tensor, rank: int) -> Tensor:
    """Return `series` with axes of length one inserted after time, until `rank` axes follow time.

    Broadcasting lines axes up from the right. Without the new axes, the time of a series that has
    no batch would be matched with a batch axis of another tensor.

    >>> align_batch_axes(torch.zeros(10, 3), rank=3).shape
    torch.Size([10, 1, 1, 3])
    """
    new_axes = [1] * (rank + 1 - series.ndim)
    return series.reshape(len(series), *new_axes, *series.shape[1:])


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """Return the product of matrices `[..., A, B]` and vectors `[..., B]`, as `[..., A]`."""
    return (vector.unsqueeze(-2) @ matrix.mT).squeeze(-2)


def diagonal(matrix: Tensor) -> Tensor:
    """Return the diagonals of a batch of matrices as a view, so writing to it changes them."""
    return matrix.diagonal(0, -2, -1)


def broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    """Return what `torch.broadcast_shapes` does, but faster if each shape ends the longest.

    >>> broadcast_shapes((4, 3), (3,), ()), broadcast_shapes((4, 1), (3,))
    (torch.Size([4, 3]), torch.Size([4, 3]))
    """
    longest: tuple[int, ...] = ()
    for shape in shapes:
        shorter = tuple(shape)
        if len(shorter) > len(longest):
            shorter, longest = longest, shorter
        if shorter != longest[len(longest) - len(shorter) :]:
            return torch.broadcast_shapes(*shapes)
    return torch.Size(longest)


def broadcast_cat(parts: Sequence[Tensor]) -> Tensor:
    """Concatenate `parts` along their last axis, after broadcasting their other axes.

    >>> broadcast_cat([torch.zeros(5, 2), torch.ones(3)]).shape
    torch.Size([5, 5])
    """
    batch = broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*batch, -1) for part in parts], -1)


def as_values(name: str, values: Values, like: Tensor | None = None) -> Tensor:
    """Return the argument called `name` as a real or complex tensor, which must be finite.

    A floating-point tensor is returned as it is, so a parameter stays one and gradients flow
    through a computed value. Anything else takes the precision and device of `like`, or else
    PyTorch's defaults.
    """
    if not (isinstance(values, Tensor) and _is_floating(values)):
        refuse_mask(name, values)
        if _holds_learned(values):
            raise InputError(
                f"{name} is a list with a parameter in it, which could not be learned. "
                "Give one nn.Parameter that has all the values."
            )
        dtype = torch.get_default_dtype() if like is None else like.dtype.to_real()
        if torch.as_tensor(values).is_complex():
            dtype = dtype.to_complex()
        device = None if like is None else like.device
        values = torch.as_tensor(values, dtype=dtype, device=device)
    require(values.isfinite(), f"{name} must be finite.")
    return values


def as_real_values(name: str, values: Values, like: Tensor | None = None) -> Tensor:
    """Return what `as_values` does, but refuse complex values."""
    values = as_values(name, values, like)
    if values.is_complex():
        raise InputError(f"{name} must be real.")
    return values


def as_floats(values: Tensor) -> Tensor:
    """Return a tensor, array or list as a real or complex floating-point tensor. NaN is allowed."""
    values = as_tensor("values", values)
    return values if _is_floating(values) else values.to(torch.get_default_dtype())


def _is_floating(values: Tensor) -> bool:
    """Return whether a tensor holds real or complex floating-point numbers."""
    return values.is_floating_point() or values.is_complex()


def require(condition: Tensor, message: str) -> None:
    """Raise `InputError` unless every element of `condition` is true.

    This waits for the device, so it must not be used inside a step.
    """
    if not condition.is_meta and not condition.all():
        raise InputError(message)


def is_learned(value: object) -> bool:
    """Return whether an optimiser may change `value`: a parameter, or a leaf with a gradient."""
    if isinstance(value, nn.Parameter):
        return True
    return isinstance(value, Tensor) and value.requires_grad and value.is_leaf


def _holds_learned(value: object) -> bool:
    """Return whether `value` is being learned, or is a list or a tuple with such a value in it."""
    if isinstance(value, list | tuple):
        return any(_holds_learned(item) for item in value)
    return is_learned(value)


def require_fixed(**arguments: object) -> None:
    """Raise `InputError` if any of the named `arguments`, which cannot be learned, is a parameter.

    >>> require_fixed(size=2.0, count=3)
    """
    for name, value in arguments.items():
        if _holds_learned(value):
            raise InputError(
                f"{name} cannot be learned, because no gradient reaches it. "
                "Give plain numbers in place of the parameter, and tune them with a sweep."
            )


def convert_as_pairs(convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Return a conversion for `Module._apply` that treats a complex tensor as real pairs."""

    def convert_any(values: Tensor) -> Tensor:
        if values.is_complex():
            return torch.view_as_complex(convert(torch.view_as_real(values.resolve_conj())))
        return convert(values)

    return convert_any


def register(module: nn.Module, name: str, values: Tensor) -> None:
    """Store `values` on `module`: as a parameter if it is one, and otherwise as a buffer.

    Complex values are stored as real pairs `[..., 2]`, because `Module.float` and `Module.double`
    skip complex tensors and `Module.to` drops their imaginary parts. What is being learned is kept
    as the very object that was given, so a module that takes a complex one needs
    `convert_as_pairs`.
    """
    if isinstance(values, nn.Parameter):
        module.register_parameter(name, values)
    elif is_learned(values):
        module.register_buffer(name, values)
    else:
        stored = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
        module.register_buffer(name, stored.clone())
