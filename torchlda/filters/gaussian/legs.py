"""Observations regrouped into windows of steps, with masked values made harmless."""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from torchlda.bases.basis import Basis
from torchlda.bases.pairs import normal_equations
from torchlda.core.layout import widen
from torchlda.core.records import Record
from torchlda.data.observations import Observations
from torchlda.filters.gaussian.evidence import Information, Rows
from torchlda.particles.tracers import Tracers


@dataclass(frozen=True)
class Legs(Record):
    """The legs, one step of one tracer each, in W windows. A masked leg is zero throughout.

    Attributes:
        start: When each window starts, `[W]`; `middle` and `end` likewise.
        position: `[W, ..., N, 2]`.
        velocity: Displacement over duration, `[W, ..., N, 2]`.
        precision: `dt / σx²`, the inverse variance of that velocity, `[W, ..., N]`.
        tracer: Whose leg each is, `[N]`.
        steps: The number of steps in the longest window.
    """

    start: Tensor
    middle: Tensor
    end: Tensor
    position: Tensor
    velocity: Tensor
    precision: Tensor
    tracer: Tensor
    steps: int

    @staticmethod
    def gather(observations: Observations, tracers: Tracers, edges: list[int], chosen: Tensor | None) -> "Legs":
        """Group the steps between consecutive `edges`, for all the tracers or only the `chosen` indices."""
        seen, noise = observations.widened(len(tracers.batch_shape)), tracers.noise
        steps = max(end - start for start, end in pairwise(edges))
        if edges[-1] - edges[0] == steps * (len(edges) - 1):  # a step must not copy from the host
            index = torch.arange(edges[0], edges[-1], device=noise.device).view(-1, steps)
            inside = torch.ones_like(index, dtype=torch.bool)
        else:
            bounds = torch.tensor(edges, device=noise.device)[:, None]
            index = bounds[:-1] + torch.arange(steps, device=noise.device)
            inside, index = index < bounds[1:], index.minimum(bounds[1:] - 1)
        seen = seen[index.flatten()]
        time, dt = seen.time.view_as(index), seen.dt.view_as(index)
        middle = time[:, 0] + ((time - time[:, :1]) * dt * inside).sum(1) / (dt * inside).sum(1)

        rank = seen.mask.ndim - 1
        mask, duration = seen.mask & widen(inside.flatten(), rank), widen(seen.dt.to(noise.dtype), rank)
        position = seen.position.where(mask[..., None], 0)
        velocity = seen.displacement.where(mask[..., None], 0).to(noise.dtype) / duration[..., None]
        precision = (mask * duration / noise**2)[..., None]
        tracer = torch.arange(tracers.count, device=noise.device) if chosen is None else chosen

        def grouped(series: Tensor) -> Tensor:
            series = series if chosen is None else series.index_select(-2, chosen)
            return series.unflatten(0, index.shape).movedim(1, -3).flatten(-3, -2)

        values = grouped(position), grouped(velocity), grouped(precision)[..., 0]
        return Legs(time[:, 0], middle, time[:, -1] + dt[:, -1], *values, tracer.repeat(steps), steps)

    def rows(self, basis: Basis, tracers: Tracers) -> Rows:
        """Each window's evidence as rows."""
        matrix = basis.matrix(self.position)
        return self.weighted(matrix if tracers.slip is None else self.with_own(matrix, tracers.count))

    def with_own(self, matrix: Tensor, tracers: int, parts: int = 1) -> Tensor:
        """`matrix` `[W, ..., N, 2, K]`, and columns for each of the `parts` of the `tracers`' own velocities."""
        column = 2 * self.tracer[:, None] + torch.arange(2, device=matrix.device)
        own = column[..., None] == torch.arange(2 * tracers, device=matrix.device)
        return torch.cat([matrix, *[own.to(matrix.dtype).expand(*matrix.shape[:-1], -1)] * parts], -1)

    def weighted(self, matrix: Tensor) -> Rows:
        """The evidence, if the velocities are `matrix` `[W, ..., N, 2, K]` times the state."""
        scale = self.scale[..., None]
        return Rows((matrix * scale[..., None]).flatten(-3, -2), (self.velocity * scale).flatten(-2), *self.size)

    def information(self, basis: Basis, tracers: Tracers) -> Information:
        """Each window's evidence, summed."""
        if tracers.slip is not None:
            return self.rows(basis, tracers).summed()
        velocity = self.velocity.expand(*self.precision.shape, 2)
        energy = (self.precision * velocity.square().sum(-1)).sum(-1)
        return Information(*normal_equations(basis, self.position, self.precision, velocity), energy, *self.size)

    @property
    def scale(self) -> Tensor:
        """The square root of `precision`."""
        return self._positive.sqrt() * (self.precision > 0)

    @property
    def _positive(self) -> Tensor:
        return self.precision.where(self.precision > 0, 1)

    @property
    def size(self) -> tuple[Tensor, Tensor]:
        """How many values were seen, and the log of the product of their noises."""
        return 2 * (self.precision > 0).sum(-1).to(self.precision.dtype), -self._positive.log().sum(-1)
