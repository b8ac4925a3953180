"""Currents as functions of place and time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Protocol

import torch
from torch import Tensor

from torchlda.data.points import Probes
from torchlda.geo.grid import Grid


class Field(ABC):
    """One current, which can be looked at anywhere and at any time."""

    @abstractmethod
    def __call__(self, probes: Probes) -> Tensor:
        """Return the probes' components, `[N, Q]`."""

    def on_grid(self, grid: Grid, times: Tensor) -> Iterator[Tensor]:
        """Yield `u`, `v`, the divergence and the vorticity at each time, as `[4, ny, nx]`."""
        for time in times:
            components = self(Probes.on(grid, time))
            yield components.mT.unflatten(-1, (len(grid.y), -1))


class FieldSum(Field):
    """The sum of some `fields`."""

    def __init__(self, fields: Sequence[Field]) -> None:
        self.fields = fields

    def __call__(self, probes: Probes) -> Tensor:
        first, *others = (field(probes) for field in self.fields)
        return sum(others, first)

    def on_grid(self, grid: Grid, times: Tensor) -> Iterator[Tensor]:
        each_field = (field.on_grid(grid, times) for field in self.fields)
        for first, *others in zip(*each_field, strict=True):
            yield sum(others, first)


class RandomFields(Protocol):
    """`S` currents that were drawn at random. They are the same at every call."""

    def __call__(self, probes: Probes, member: Tensor | None = None) -> Tensor:
        """Return the probes' components in every draw, `[S, N, Q]`.

        With `member` `[N]`, each probe looks at that one draw, and the result is `[N, Q]`.
        """


class RandomErrors(Protocol):
    """`S` draws of the error in an estimate of a current, before and after the observations."""

    def __call__(self, probes: Probes, member: Tensor | None = None) -> Tensor:
        """Return the two as `RandomFields` would, stacked: `[2, S, N, Q]`, or `[2, N, Q]`."""


def select_members(values: Tensor, member: Tensor | None) -> Tensor:
    """Pick from `values` `[S, N, Q]` the draw that `member` `[N]` names for each probe.

    The result is `[N, Q]`. Without `member`, all the values are returned.
    """
    if member is None:
        return values
    probe_index = torch.arange(len(member), device=member.device)
    return values[member, probe_index]
