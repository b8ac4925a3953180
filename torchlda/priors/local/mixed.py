"""The prior of a current that is mixed from independent copies of another one.

With the matrices `Tₘ` of a `Mixing`, and copies `uₘ` of the inner current,

    u(p) = Σₘ Tₘ(p) uₘ(p),    so    K(a, b) = Σₘ Tₘ(a) K_inner(a, b) Tₘ(b)ᵀ.

Any matrices give a valid covariance, and the inner prior's fast products and draws still serve.
A probe is a place, a time and the quantities that are wanted there.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlda.core.devices import is_surely_all
from torchlda.core.layout import matvec
from torchlda.data.points import Probes
from torchlda.flows.fields import Field, FieldSum, RandomFields
from torchlda.geo.grid import Grid
from torchlda.priors.base import FieldPrior
from torchlda.priors.local.mixing import Mixing

ROUNDING = 3e-7  # a few steps of float32, near 1


@dataclass(frozen=True)
class MixedPrior(FieldPrior):
    """The prior of the current that a `mixing` makes from copies of the `inner` one."""

    inner: FieldPrior
    mixing: Mixing

    def covariance(self, a: Probes, b: Probes) -> Tensor:
        inner_a = self.mixing.inner(a)
        inner = self.inner.covariance(inner_a, inner_a if b is a else self.mixing.inner(b))
        left = self.mixing.matrices(a)
        right = left if b is a else self.mixing.matrices(b)
        if len(left) > 1:  # most copies are zero at one of the two sets, but one must stay
            reaches_both = left.flatten(1).any(-1) & right.flatten(1).any(-1)
            reaches_both[0] |= ~reaches_both.any()
            copies = reaches_both.nonzero()[:, 0]
            left, right = left[copies], right[copies]
        if len(left) == 1 and _is_surely_identity(left) and _is_surely_identity(right):
            return inner  # as it is within one basin
        first, *others = map(mixed_covariance, left, [inner] * len(left), right)
        return sum(others, first)

    def variance(self, probes: Probes) -> Tensor:
        matrices = self.mixing.matrices(probes)
        inner = self.inner.variance(self.mixing.inner(probes)).to(matrices)
        return (matrices @ inner @ matrices.mT).sum(0)

    def sample(self, count: int, generator: torch.Generator) -> RandomFields:
        copies = [self.inner.sample(count, generator) for _ in range(self.mixing.copies)]

        def values(probes: Probes, member: Tensor | None = None) -> Tensor:
            shape = (len(probes),) if member is not None else (count, len(probes))
            total = probes.time.new_zeros(*shape, len(probes.components), dtype=torch.float32)
            for copy, rows, matrices in _reached(self.mixing, probes):
                inner_probes = self.mixing.inner(probes[rows])
                inner = copies[copy](inner_probes, None if member is None else member[rows])
                total.index_add_(-2, rows, (matrices * inner[..., None, :]).sum(-1).to(total))
            return total

        return values

    def product(self, probes: Probes) -> "MixedProduct":
        return MixedProduct(self, probes)

    def to(self, device: torch.device) -> "MixedPrior":
        return MixedPrior(self.inner.to(device), self.mixing.to(device))

    def at_coriolis(self, coriolis: float | Tensor) -> "MixedPrior":
        return replace(self, inner=self.inner.at_coriolis(coriolis))

    def without_turning(self) -> FieldPrior:
        """Return the inner prior without turning, which shows how fast this one forgets."""
        return self.inner.without_turning()


def mixed_covariance(left: Tensor, covariance: Tensor, right: Tensor) -> Tensor:
    """Return `left K rightᵀ` for each pair of probes.

    Args:
        left: The matrices at the first probes, `[..., A, Qa, Qa']`.
        covariance: `K`, as `[..., Qa', A, Qb', B]`.
        right: The matrices at the second probes, `[..., B, Qb, Qb']`.
    """
    by_probe = covariance.to(left).flatten(-2).transpose(-3, -2)  # `[..., A, Qa', Qb' B]`
    mixed_rows = (
        (left.contiguous() @ by_probe).transpose(-3, -2).unflatten(-1, covariance.shape[-2:])
    )
    # Each column of `right` is made `[..., 1, 1, Qb, B]`, to meet one component of the rows.
    columns = right.movedim(-3, -1)[..., None, None, :, :, :].contiguous().unbind(-2)
    first, *others = mixed_rows.unsqueeze(-3).unbind(-2)
    total = first * columns[0]
    for component, column in zip(others, columns[1:], strict=True):
        total.addcmul_(component, column)
    return total


def _is_surely_identity(matrices: Tensor) -> bool:
    """Return whether all the `matrices` are known to be the identity, to within rounding."""
    rows, columns = matrices.shape[-2:]
    identity = torch.eye(rows, columns, dtype=matrices.dtype, device=matrices.device)
    return rows == columns and is_surely_all((matrices - identity).abs() < ROUNDING)


def _reached(mixing: Mixing, probes: Probes) -> Iterator[tuple[int, Tensor, Tensor]]:
    """Yield each copy that reaches any probe, with those probes' rows and their matrices."""
    for copy, matrices in enumerate(mixing.matrices(probes)):
        rows = matrices.flatten(1).any(-1).nonzero()[:, 0]
        if len(rows):
            yield copy, rows, matrices[rows]


class MixedProduct:
    """The `CovarianceProduct` of a `MixedPrior`: `Σₘ Tₘ K_inner Tₘᵀ weights`."""

    def __init__(self, prior: MixedPrior, probes: Probes) -> None:
        self.mixing = prior.mixing
        # If nothing reaches the probes, as on land, one copy's zeros still give the field its
        # shape.
        all_rows = torch.arange(len(probes), device=probes.time.device)
        reached = list(_reached(prior.mixing, probes))
        reached = reached or [(0, all_rows, prior.mixing.matrices(probes)[0])]
        self.copies = [
            (copy, rows, matrices, prior.inner.product(prior.mixing.inner(probes[rows])))
            for copy, rows, matrices in reached
        ]

    def __call__(self, weights: Tensor) -> Tensor:
        total = torch.zeros_like(weights)
        for _, rows, matrices, product in self.copies:
            inner = product(matvec(matrices.mT, weights[rows].float()))
            total.index_add_(0, rows, matvec(matrices, inner.float()).to(total))
        return total

    def field(self, weights: Tensor) -> Field:
        fields = [
            MixedField(product.field(matvec(matrices.mT, weights[rows].float())), self.mixing, copy)
            for copy, rows, matrices, product in self.copies
        ]
        return FieldSum(fields)


@dataclass(frozen=True)
class MixedField(Field):
    """An `inner` field times the matrices that a `mixing` has for one `copy`."""

    inner: Field
    mixing: Mixing
    copy: int = 0

    def __call__(self, probes: Probes) -> Tensor:
        matrices = self.mixing.matrices(probes)[self.copy]
        return matvec(matrices, self.inner(self.mixing.inner(probes)).to(matrices))

    def on_grid(self, grid: Grid, times: Tensor) -> Iterator[Tensor]:
        """Yield the field at each time. Any strain of the inner one comes from differences."""
        matrices = self.mixing.matrices(Probes.on(grid, times[0]))[self.copy]
        matrices = matrices.permute(2, 1, 0).unflatten(-1, (len(grid.y), -1))  # `[Q', Q, ny, nx]`
        # The inner field is needed only within the rectangle where the matrices are not zero.
        is_reached = matrices.flatten(0, 1).any(0)
        rows = _span(is_reached.any(1))
        columns = _span(is_reached.any(0))
        own_grid = Grid(grid.x[columns], grid.y[rows])
        matrices = matrices[..., rows, columns].contiguous()
        spans = _spans(own_grid.x), _spans(own_grid.y)
        for inner in self.inner.on_grid(own_grid, times):
            components = list(inner.to(matrices))
            if len(matrices) > len(components):
                components += _strain(inner[:2].to(matrices), *spans)
            total = matrices.new_zeros(len(inner), len(grid.y), len(grid.x))
            reached = total[:, rows, columns]
            for column, component in zip(matrices, components, strict=True):
                reached.addcmul_(column, component)
            yield total


def _span(is_reached: Tensor) -> slice:
    """Return the stretch of an axis that holds every reached point, and one more at each end."""
    reached = is_reached.nonzero()[:, 0].tolist() or [0]
    return slice(max(reached[0] - 1, 0), reached[-1] + 2)


def _spans(axis: Tensor) -> Tensor:
    """Return the distance between the two neighbours of each point of an axis, in float32."""
    return _across(axis, 0).float() if len(axis) > 1 else torch.ones_like(axis, dtype=torch.float32)


def _across(values: Tensor, axis: int) -> Tensor:
    """Return each point's next value minus its previous one. An end takes its own for either."""
    count = values.shape[axis]
    padded = torch.cat([values.narrow(axis, 0, 1), values, values.narrow(axis, -1, 1)], axis)
    return padded.narrow(axis, 2, count) - padded.narrow(axis, 0, count)


def _strain(velocity: Tensor, x_spans: Tensor, y_spans: Tensor) -> list[Tensor]:
    """Return the normal and the shear strain of a velocity `[2, ny, nx]`, by differences."""
    ux, vx = _across(velocity, -1).div_(x_spans)
    uy, vy = _across(velocity, -2).div_(y_spans[:, None])
    return [ux - vy, vx + uy]


@dataclass(frozen=True)
class PriorSum(FieldPrior):
    """The prior of a sum of independent currents, which have the priors `terms`.

    Attributes:
        typical: A prior that is the same everywhere, and that forgets as fast as the sum does.
    """

    terms: Sequence[FieldPrior]
    typical: FieldPrior

    def covariance(self, a: Probes, b: Probes) -> Tensor:
        first, *others = (term.covariance(a, b) for term in self.terms)
        return sum(others, first)

    def variance(self, probes: Probes) -> Tensor:
        first, *others = (term.variance(probes) for term in self.terms)
        return sum(others, first)

    def sample(self, count: int, generator: torch.Generator) -> RandomFields:
        draws = [term.sample(count, generator) for term in self.terms]

        def values(probes: Probes, member: Tensor | None = None) -> Tensor:
            return torch.stack([draw(probes, member) for draw in draws]).sum(0)

        return values

    def product(self, probes: Probes) -> "ProductSum":
        return ProductSum(self.terms, probes)

    def to(self, device: torch.device) -> "PriorSum":
        return PriorSum([term.to(device) for term in self.terms], self.typical.to(device))

    def at_coriolis(self, coriolis: float | Tensor) -> "PriorSum":
        return replace(self, terms=[term.at_coriolis(coriolis) for term in self.terms])

    def without_turning(self) -> FieldPrior:
        return self.typical.without_turning()


class ProductSum:
    """The `CovarianceProduct` of a `PriorSum`."""

    def __init__(self, terms: Sequence[FieldPrior], probes: Probes) -> None:
        self.products = [term.product(probes) for term in terms]

    def __call__(self, weights: Tensor) -> Tensor:
        return torch.stack([product(weights) for product in self.products]).sum(0)

    def field(self, weights: Tensor) -> Field:
        return FieldSum([product.field(weights) for product in self.products])
