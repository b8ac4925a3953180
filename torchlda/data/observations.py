"""What is seen of tracers: where each was, and how far it then moved."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import require, widen
from torchlda.core.periodic import Size, side_lengths, wrapped
from torchlda.core.records import Record
from torchlda.geo.frame import Frame


@dataclass(frozen=True)
class Observations(Record):
    """T consecutive steps of L tracers, for a batch of experiments that share their times.

    Indexing selects steps, and keeps the time axis: `observations[0]` has length 1.

    Attributes:
        time: When each step starts, `[T]`. Keep it in float64 on long runs.
        dt: How long each step is, `[T]`.
        position: Where each tracer is at the start of the step, `[T, ..., L, 2]`.
        displacement: How far it moves during the step, `[T, ..., L, 2]`.
        mask: True where the tracer was seen, `[T, ..., L]`. Values elsewhere are ignored, NaN included.
        inputs: Anything else that is known at each step, such as the wind, `[T, ..., K]`. An `AdaptiveFlow` reads it.
        frame: What the positions, times and units mean, for real tracks.
    """

    time: Tensor
    dt: Tensor
    position: Tensor
    displacement: Tensor
    mask: Tensor
    inputs: Tensor | None = None
    frame: Frame | None = None

    @classmethod
    def from_positions(cls, time: Tensor, positions: Tensor, period: Size | None = None) -> Self:
        """Difference a series of fixes, in float64.

        Args:
            time: Increasing times, `[T + 1]`, evenly spaced or not.
            positions: `[T + 1, ..., L, 2]`, NaN where a fix is missing. A step needs both of its fixes.
            period: The domain's size if the positions are wrapped; a tracer then takes the shortest way.

        >>> fixes = torch.tensor([[[0.0, 0.0]], [[0.1, 0.0]], [[torch.nan, torch.nan]]])
        >>> Observations.from_positions(torch.tensor([0.0, 0.5, 2.0]), fixes).mask.tolist()
        [[True], [False]]
        """
        time, positions = torch.as_tensor(time).double(), torch.as_tensor(positions)
        if time.ndim != 1 or positions.ndim < 3 or len(positions) != len(time) or positions.shape[-1] != 2:
            shapes = f"{list(time.shape)} and {list(positions.shape)}"
            raise InputError(f"Expected times [T] and positions [T, ..., tracers, 2], not {shapes}.")
        time = time.to(positions.device)
        require(time.diff() > 0, "Times must increase from each fix to the next.")
        displacement = positions.double().diff(dim=0)
        if period is not None:
            displacement = wrapped(displacement, side_lengths(period).to(positions.device))
        positions = positions if positions.is_floating_point() else positions.double()
        mask = displacement.isfinite().all(-1)
        return cls(time[:-1], time.diff(), positions[:-1], displacement.to(positions.dtype), mask)

    def __post_init__(self) -> None:
        shape = self.position.shape
        if self.displacement.shape != shape or self.mask.shape != shape[:-1] or self.mask.dtype != torch.bool:
            raise InputError(
                f"With position {list(shape)}, displacement must have that shape, and mask must be "
                f"boolean and {list(shape[:-1])}."
            )
        if self.inputs is not None and self.inputs.shape[:-1] not in (shape[:1], shape[:-2]):
            raise InputError(f"inputs must be {[*shape[:-2]]} and a last axis of values, not {[*self.inputs.shape]}.")

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, steps: int | slice | Tensor) -> Self:
        if isinstance(steps, int):
            steps = slice(range(len(self))[steps], range(len(self))[steps] + 1)
        return self.map(lambda series: series[steps])

    def __iter__(self) -> Iterator[Self]:
        return (self[step] for step in range(len(self)))

    @property
    def batch_shape(self) -> torch.Size:
        """The axes between time and tracers."""
        return self.mask.shape[1:-1]

    @property
    def edges(self) -> Tensor:
        """The times at which steps start or end, `[T + 1]`."""
        return torch.cat([self.time, self.time[-1:] + self.dt[-1:]])

    def masked(self, seen: Tensor) -> Self:
        """Hide the fixes where `seen`, which broadcasts against `mask`, is false."""
        return replace(self, mask=self.mask & seen)

    def widened(self, rank: int) -> Self:
        """With at least `rank` batch axes."""
        position, displacement = widen(self.position, rank + 2), widen(self.displacement, rank + 2)
        mask = widen(self.mask, rank + 1)
        inputs = None if self.inputs is None else widen(self.inputs, mask.ndim - 1).expand(*mask.shape[:-1], -1)
        return replace(self, position=position, displacement=displacement, mask=mask, inputs=inputs)

    def check_values(self) -> None:
        """Refuse steps that do not join up, and fixes that are seen but not finite."""
        time, dt = self.time, self.dt
        if time.shape != self.mask.shape[:1] or dt.shape != time.shape:
            raise InputError(f"time and dt need one value for each of the {len(self.mask)} steps.")
        require((dt > 0) & (time + dt).isfinite(), "Every step needs a finite time and a positive dt.")
        slack = 0.01 * dt[:-1] + 4 * torch.finfo(time.dtype).eps * time[1:].abs()
        require(
            (time.diff() - dt[:-1]).abs() <= slack,
            "Each step must start where the one before ends. Give a gap as a step whose tracers are all masked.",
        )
        if self.inputs is not None:
            require(self.inputs.isfinite(), "inputs must be finite: fill their gaps.")
        # One sum finds NaN and infinity many times faster than a test of each value.
        if not (self.position.sum() + self.displacement.sum()).isfinite():
            bad = self.mask & ~(self.position + self.displacement).isfinite().all(-1)
            if bad.any():
                step, *_, tracer = bad.nonzero()[0].tolist()
                raise InputError(f"Tracer {tracer} is not finite at step {step}. Mask the fixes that are missing.")
