"""Laying out the pairs of probes at which the multiscale kernel is evaluated.

A probe is a place, a time and the quantities that are wanted there. A *site* is a probe as the
kernel's terms take it. The pairs form a table, whose row `i` belongs to site `i` of the first set.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlda.core.devices import kept_constants
from torchlda.core.records import Record
from torchlda.priors.derivatives import Powers

KEPT_LAYOUTS = 8  # Patches come in a few sizes, and the index of each size is used many times.


@dataclass(frozen=True)
class KernelSites(Record):
    """N probes in float32, and in the kernel's unit of length. Each field is `[..., N]`.

    Attributes:
        radius: Of the disc over which each averages the current, as an ice floe does.
        turn: The cosine and the sine of the phase of T oscillations, `[2, T, ..., N]`. Both are
            zero where a probe is blind to the oscillation.
    """

    x: Tensor
    y: Tensor
    time: Tensor
    radius: Tensor | None
    turn: Tensor | None


class Pairs:
    """A table `[..., A, B]` of pairs, given two sets of sites that broadcast to that shape.

    A pair's vector `d = (dx, dy)` and its lag `τ` point from its site of `b` to its site of `a`.

    Attributes:
        separations: `dx²`, `dx dy`, `dy²` and `|τ|`, as `[4, pairs]`.
    """

    def __init__(self, a: KernelSites, b: KernelSites) -> None:
        self.a = a
        self.b = b
        dx = a.x - b.x
        dy = a.y - b.y
        self.shape = dx.shape
        squares = {(2, 0): dx * dx, (1, 1): dx * dy, (0, 2): dy * dy}
        self.separations = torch.stack([*squares.values(), (a.time - b.time).abs()]).flatten(1)
        self._monomials = {(1, 0): dx, (0, 1): dy, **squares}

    def monomial(self, powers: Powers) -> Tensor:
        """Return `dxⁱ dyʲ`, of degree 1 or more."""
        if powers not in self._monomials:
            i, j = powers
            factors = ((i - 1, j), (1, 0)) if i else ((i, j - 1), (0, 1))
            self._monomials[powers] = torch.mul(*map(self.monomial, factors))
        return self._monomials[powers]


def all_pairs(a: KernelSites, b: KernelSites, most: int) -> Iterator[Pairs]:
    """Pair each site of `a` with each of `b`. Yield the rows, about `most` pairs at a time."""
    partners = b.map(lambda column: column.unsqueeze(-2))
    for own in _in_bands(a.map(lambda column: column.unsqueeze(-1)), b.x.shape[-1], most):
        yield Pairs(own, partners)


def half_of_pairs(sites: KernelSites, most: int) -> Iterator[Pairs]:
    """Pair the sites with each other, but each two only once. Yield the rows as `all_pairs` does.

    The sites stand in a ring, and each is paired with itself and with the half that follows it.
    """
    count = sites.x.shape[-1]
    width = count // 2 + 1

    def following(column: Tensor) -> Tensor:
        return torch.cat([column, column[..., : width - 1]], -1).unfold(-1, width, 1)

    own = _in_bands(sites.map(lambda column: column.unsqueeze(-1)), width, most)
    return map(Pairs, own, _in_bands(sites.map(following), width, most))


def mirrored(half: Tensor) -> Tensor:
    """Complete a covariance at `half_of_pairs`, from `[..., Q, N, Q, W]` to `[..., Q, N, Q, N]`."""
    components, count = half.shape[-4:-2]
    index = _mirroring_index(components, count, half.device)
    whole = half.flatten(-4).gather(-1, index.expand(*half.shape[:-4], -1))
    return whole.unflatten(-1, (components, count, components, count))


@kept_constants(KEPT_LAYOUTS)
def _mirroring_index(components: int, count: int, device: torch.device) -> Tensor:
    """Return where each entry of a whole covariance is in the flattened half of it."""
    width = count // 2 + 1
    values = torch.arange(components * count, dtype=torch.int32, device=device)
    component = values // count
    site = values % count
    steps_ahead = (site - site[:, None]) % count
    direct = (values[:, None] * components + component) * width + steps_ahead
    return direct.where(steps_ahead < width, direct.mT).flatten().long()


def _in_bands(table: KernelSites, width: int, most: int) -> list[KernelSites]:
    """Cut sites `[..., rows, columns]` into equal bands of rows, for a table of this `width`."""
    rows = table.x.shape[-2]
    count = min(rows, round(table.x.shape[:-1].numel() * width / most))
    if count <= 1:
        return [table]
    size = math.ceil(rows / count)
    return [
        table.map(lambda column, first=first: column[..., first : first + size, :])  # type: ignore[misc]
        for first in range(0, rows, size)
    ]
