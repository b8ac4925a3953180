"""The built-in prior: a current that is a sum of independent parts of many sizes and memories.

`parts.py` has the formulas. A family is a group of parts that are computed together. A probe is a
place, a time and the quantities that are wanted there.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.data.points import Probes, Quantity
from torchlda.flows.linear import LinearFlow
from torchlda.priors.base import FieldPrior, is_small_symmetric, pairs_at_once
from torchlda.priors.derivatives import order_of
from torchlda.priors.lattice.product import LatticeProduct
from torchlda.priors.modes import reduce_to_modes
from torchlda.priors.pairs import KernelSites, Pairs, all_pairs, half_of_pairs, mirrored
from torchlda.priors.parts import Oscillations, Parts
from torchlda.priors.random_waves import RandomWaves
from torchlda.priors.terms import Terms, TermSum

Components = tuple[str, ...]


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
    def _sums(self) -> list[TermSum]:
        """The terms of the eddies and of the oscillations, in float32 and in `_length_unit`."""
        by_kind: dict[type, list[Terms]] = {}
        for family in self.families:
            in_units = replace(family, length=family.length / self._length_unit).to_float32()
            by_kind.setdefault(type(family), []).extend(in_units.terms())
        return [self._sum_of(Terms.combine(torch.cat, terms)) for terms in by_kind.values()]

    def _sum_of(self, terms: Terms) -> TermSum:
        return TermSum(terms)

    def covariance(self, a: Probes, b: Probes) -> Tensor:
        """Return the covariance of `a` with `b` in float32. Both may have leading batch axes."""
        # Coordinates are counted from one of the probes before their precision is lowered.
        origin = b.events[..., :1, :]
        sites = self._sites(a, origin)
        # A band of rows is computed at a time, so that the work stays in the processor's cache.
        is_mirrored = b is a and is_small_symmetric(a)
        if is_mirrored:
            bands = half_of_pairs(sites, pairs_at_once(a))
        else:
            bands = all_pairs(sites, self._sites(b, origin), pairs_at_once(a))
        rows = _by_order(a.components)
        columns = _by_order(b.components)
        covariance = _joined([self._of_pairs(band, rows, columns) for band in bands], -3)
        return mirrored(covariance) if is_mirrored else covariance.contiguous()

    def _sites(self, probes: Probes, origin: Tensor) -> KernelSites:
        """Return the probes as the terms take them, counted from the event `origin`."""
        x, y, time = (probes.events - origin).float().unbind(-1)
        unit = self._length_unit
        radius = None if probes.radius is None else probes.radius.float() / unit
        turns = (terms.turn(time, probes.balanced) for terms in self._sums)
        turn = next((each for each in turns if each is not None), None)
        return KernelSites(x / unit, y / unit, time.contiguous(), radius, turn)

    def _of_pairs(self, pairs: Pairs, rows: list[Components], columns: list[Components]) -> Tensor:
        """Return the covariance of two lists of groups of components, `[..., Qa, A, Qb, B]`."""
        envelopes = [terms.envelopes(pairs) for terms in self._sums]

        def block(row: Components, column: Components) -> Tensor:
            first, *others = (
                terms.covariance(pairs, own, row, column)
                for terms, own in zip(self._sums, envelopes, strict=True)
            )
            total = sum(others, first)
            # Each derivative in space has one length unit to undo.
            derivatives = order_of(row[0]) + order_of(column[0])
            return total / self._length_unit**derivatives if derivatives else total

        rows_of_blocks = [_joined([block(row, column) for column in columns], 1) for row in rows]
        return _joined(rows_of_blocks, 0).movedim((0, 1), (-4, -2))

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


class SmallAndLarge(MultiscaleKernel):
    """A `kernel` that only gives `covariance`, with a first axis for its small and its large parts.

    The parts are parted at the length `largest_small`. One pass for both costs less than two.
    """

    def __init__(self, kernel: MultiscaleKernel, largest_small: float) -> None:
        super().__init__(kernel.families)
        self.largest_small = largest_small

    def _sum_of(self, terms: Terms) -> TermSum:
        is_large = terms.length > self.largest_small / self._length_unit
        return TermSum(terms, torch.stack([~is_large, is_large]))


def _by_order(components: list[str]) -> list[Components]:
    """Cut a list of components wherever a velocity and a derivative of it meet."""
    return [tuple(group) for _, group in groupby(components, order_of)]


def _joined(blocks: list[Tensor], axis: int) -> Tensor:
    """Return `torch.cat` of the blocks, but without copying a lone one."""
    return blocks[0] if len(blocks) == 1 else torch.cat(blocks, axis)
