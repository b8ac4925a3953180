"""Ways to multiply a current by a matrix that depends on the place.

A probe is a place, a time and the quantities that are wanted there. In the shapes, N counts probes,
Q their components, and B the independent copies of the current that are added up.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from torchlda.core.devices import fixed_index
from torchlda.data.points import COLUMNS, EVERY_QUANTITY, WITH_STRAIN, Probes


class Mixing(ABC):
    """A rule that makes each probe's components from those of B copies of an inner current."""

    @property
    def copies(self) -> int:
        """How many copies there are."""
        return 1

    @abstractmethod
    def inner(self, probes: Probes) -> Probes:
        """Return the probes at which the inner current must be known."""

    @abstractmethod
    def matrices(self, probes: Probes) -> Tensor:
        """Return what multiplies each copy's components at the inner probes: `[B, N, Q, Q']`."""

    def to(self, device: torch.device) -> "Mixing":
        """Return the mixing with any tensors of its own on `device`."""
        return self


class Turning(Mixing):
    """Turns the velocity to the `angle` of each probe that has one."""

    def inner(self, probes: Probes) -> Probes:
        return replace(probes, angle=None)

    def matrices(self, probes: Probes) -> Tensor:
        identity = torch.eye(len(probes.components), dtype=torch.float32, device=probes.time.device)
        matrices = identity.repeat(1, *probes.time.shape, 1, 1)
        if probes.angle is not None and probes.components[0] == "u":
            cos = probes.angle.cos()
            sin = probes.angle.sin()
            matrices[..., :2, :2] = torch.stack([cos, sin, -sin, cos], -1).unflatten(-1, (2, 2))
        return matrices


@dataclass(frozen=True)
class MatrixFields(Mixing):
    """Multiplies the velocity of each copy by a 2 × 2 matrix `A` that is given on an even grid.

    The divergence and the vorticity are those of the product, so they take in the slopes of `A`.

    Attributes:
        box: The first and the last point of the grid, `[2, 2]`. Beyond it, `A` stays as it ends.
        values: The entries of `A`, then of `∂A/∂x` and of `∂A/∂y`, `[B, 12, ny, nx]`.
        are_scalars: Whether every `A` is a multiple of the identity, so that no strain is needed.
        rule: The `PRODUCT_RULE`, on the device of the `values`.
    """

    box: Tensor
    values: Tensor
    are_scalars: bool
    rule: Tensor = field(default_factory=lambda: PRODUCT_RULE)

    @staticmethod
    def of_matrices(box: Tensor, matrices: Tensor, are_scalars: bool = False) -> "MatrixFields":
        """Return the fields of `matrices` `[B, 2, 2, ny, nx]`."""
        entries = matrices.flatten(1, 2).float()
        rows, columns = entries.shape[-2:]
        width, height = (box[1] - box[0]).tolist()
        spacing = width / (columns - 1), height / (rows - 1)
        slopes = torch.gradient(entries, spacing=spacing, dim=(-1, -2))
        return MatrixFields(box, torch.cat([entries, *slopes], 1), are_scalars)

    @staticmethod
    def of_scalars(box: Tensor, scalars: Tensor) -> "MatrixFields":
        """Return the fields that multiply both components by `scalars` `[B, ny, nx]`."""
        identity = torch.eye(2).to(scalars)[..., None, None]
        return MatrixFields.of_matrices(box, identity * scalars[:, None, None], are_scalars=True)

    @property
    def copies(self) -> int:
        return len(self.values)

    def inner(self, probes: Probes) -> Probes:
        if not probes.has_slopes:
            return probes
        return replace(probes, quantities=EVERY_QUANTITY if self.are_scalars else WITH_STRAIN)

    def matrices(self, probes: Probes) -> Tensor:
        if not probes.has_slopes:
            return interpolated(self.box, self.values[:, :4], probes.position).unflatten(-1, (2, 2))
        values = interpolated(self.box, self.values, probes.position)
        columns = fixed_index(probes.columns, values.device)
        rule = self.rule[:, columns, : len(self.inner(probes).columns)].to(values)
        return (values @ rule.flatten(1)).unflatten(-1, rule.shape[1:])

    def to(self, device: torch.device) -> "MatrixFields":
        box, values, rule = (each.to(device) for each in (self.box, self.values, self.rule))
        return replace(self, box=box, values=values, rule=rule)


def interpolated(box: Tensor, fields: Tensor, position: Tensor) -> Tensor:
    """Return `fields` `[B, C, ny, nx]` over a `box` at positions `[..., 2]`, as `[B, ..., C]`."""
    low, high = box
    places = (2 * (position - low) / (high - low) - 1).to(fields).view(1, 1, -1, 2)
    places = places.expand(len(fields), -1, -1, -1)
    values = grid_sample(fields, places, padding_mode="border", align_corners=True)
    return values[:, :, 0].mT.unflatten(1, position.shape[:-1])


def _product_rule() -> Tensor:
    """Return how each of the 12 values of `MatrixFields` enters its matrices: `[12, 4, 6]`.

    The velocity is `wᵢ = Σₖ Aᵢₖ uₖ`, so `∂wᵢ/∂xⱼ = Σₖ (∂Aᵢₖ/∂xⱼ) uₖ + Aᵢₖ ∂uₖ/∂xⱼ`.
    """
    u, v, divergence, vorticity, normal, shear = torch.eye(len(COLUMNS), dtype=torch.float32)
    velocity = torch.stack([u, v])
    gradient = [divergence + normal, shear - vorticity, shear + vorticity, divergence - normal]
    inner_gradient = torch.stack(gradient).view(2, 2, -1) / 2  # ∂uₖ/∂xⱼ
    each_value = torch.eye(12, dtype=torch.float32).view(12, 3, 2, 2)
    matrix, slopes = each_value[:, 0], each_value[:, 1:]
    outer_gradient = torch.einsum("njik,kc->ijnc", slopes, velocity)
    outer_gradient += torch.einsum("nik,kjc->ijnc", matrix, inner_gradient)
    (ux, uy), (vx, vy) = outer_gradient
    return torch.cat([matrix @ velocity, torch.stack([ux + vy, vx - uy], 1)], 1)


PRODUCT_RULE: Tensor = _product_rule()
