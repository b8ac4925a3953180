"""The built-in prior: a current that is a sum of independent parts of many sizes and memories.

`parts.py` has the formulas. A family is a group of parts that are computed together. A probe is a
place, a time and the quantities that are wanted there. The slopes are the divergence and vorticity.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.data.points import Probes, Quantity
from torchlda.flows.linear import LinearFlow
from torchlda.priors.base import FieldPrior
from torchlda.priors.lattice.product import LatticeProduct
from torchlda.priors.modes import reduce_to_modes
from torchlda.priors.parts import SLOPES, Oscillations, Pairs, Parts
from torchlda.priors.random_waves import RandomWaves
from torchlda.priors.strain import STRAINS, Blocks


class MultiscaleKernel(FieldPrior):
    """A current that is the sum of eddies of several sizes, oscillations and a uniform flow.

    `assimilate` fits one, and `load_prior` reads one from a file that a person can write.
    Iterating over it gives each part on its own.

    Args:
        families: Groups of `Eddies` that share their elongation, and of `Oscillations`.
    """

    def __init__(self, families: Sequence[Parts]) -> None:
        self.families = [family for family in families if len(family)]
        if not self.families:
            raise InputError("A kernel needs at least one part.")
        self._variances: dict[tuple[Quantity, ...], Tensor] = {}

    def __iter__(self) -> Iterator[Parts]:
        return (part for family in self.families for part in family)

    @cached_property
    def _length_unit(self) -> float:
        """A typical length of the parts. In this unit, their powers stay in float32's range."""
        lengths = torch.cat([family.length.detach() for family in self.families]).cpu()
        finite = lengths[lengths.isfinite()]
        return float(finite.log().mean().exp()) if len(finite) else 1.0

    @cached_property
    def _in_units(self) -> list[Parts]:
        """The families in float32, with their lengths in `_length_unit`."""
        return [
            family.rescaled(length=1 / self._length_unit).to_float32() for family in self.families
        ]

    def covariance(self, a: Probes, b: Probes) -> Tensor:
        """Return the covariance of `a` with `b` in float32. Both may have leading batch axes."""
        wanted = [(row, column) for row in a.components for column in b.components]
        pairs = self._pairs(a, b, strain=tuple(key for key in wanted if STRAINS & set(key)))
        sums: Blocks = {}
        for family in self._in_units:
            blocks = family.covariance(pairs)
            for key in filter(blocks.__contains__, wanted):
                sums[key] = sums[key] + blocks[key] if key in sums else blocks[key]

        def block(row: str, column: str) -> Tensor:
            if (row, column) not in sums:
                return torch.zeros_like(pairs.dx)
            # Each slope is a derivative in space, so it has one length unit to undo.
            derivatives = sum(name in SLOPES | STRAINS for name in (row, column))
            if not derivatives:
                return sums[row, column]
            return sums[row, column] / self._length_unit**derivatives

        rows = [
            torch.stack([block(row, column) for column in b.components], -2) for row in a.components
        ]
        return torch.stack(rows, -4)

    def _pairs(self, a: Probes, b: Probes, strain: tuple[tuple[str, str], ...]) -> Pairs:
        """Return every pair of a probe of `a` with one of `b`, in `_length_unit`."""
        # Coordinates are counted from one of the probes before their precision is lowered.
        origin = b.events[..., :1, :]

        def with_new_axis(
            probes: Probes, axis: int
        ) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
            """Return `x`, `y`, the time and the radius, each with a new `axis` of size 1."""
            x, y, time = (probes.events - origin).float().unsqueeze(axis - 1).unbind(-1)
            unit = self._length_unit
            radius = None if probes.radius is None else probes.radius.float().unsqueeze(axis) / unit
            return x / unit, y / unit, time.contiguous(), radius

        xa, ya, ta, radius_a = with_new_axis(a, -1)
        xb, yb, tb, radius_b = with_new_axis(b, -2)
        slopes = a.has_slopes, b.has_slopes
        balanced = (
            None if a.balanced is None else a.balanced.unsqueeze(-1),
            None if b.balanced is None else b.balanced.unsqueeze(-2),
        )
        radii = radius_a, radius_b
        return Pairs(xa - xb, ya - yb, ta - tb, (ta, tb), radii, slopes, strain, balanced)

    def variance(self, probes: Probes) -> Tensor:
        if probes.radius is not None or probes.balanced is not None:
            return super().variance(probes)
        if probes.quantities not in self._variances:  # it is the same everywhere
            self._variances[probes.quantities] = super().variance(probes[:1])
        return self._variances[probes.quantities].expand(len(probes), -1, -1)

    def sample(self, count: int, generator: torch.Generator) -> RandomWaves:
        return RandomWaves(self, count, generator)

    def product(self, probes: Probes) -> LatticeProduct:
        return LatticeProduct(self, probes)

    def to(self, device: torch.device) -> "MultiscaleKernel":
        return type(self)([family.to(device) for family in self.families])

    def at_coriolis(self, coriolis: float | Tensor) -> "MultiscaleKernel":
        return self._with_oscillations(lambda family: family.at_coriolis(coriolis))

    def without_turning(self) -> "MultiscaleKernel":
        return self._with_oscillations(
            lambda family: replace(family, frequency=0 * family.frequency)
        )

    def _with_oscillations(self, change: Callable[[Oscillations], Parts]) -> "MultiscaleKernel":
        return type(self)([change(x) if isinstance(x, Oscillations) else x for x in self.families])

    def reduce(
        self, box: Tensor, modes: int, shortest: float = 0.0
    ) -> tuple[LinearFlow, FieldPrior]:
        flow, left_out = reduce_to_modes(list(self), box[1] - box[0], modes, shortest)
        return flow, MultiscaleKernel(left_out)
