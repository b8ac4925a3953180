"""Observations of a current at scattered places and times."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchlda.core.arrays import as_tensor, as_time, as_times, refuse_mask
from torchlda.core.axes import Axes, Index, as_rows
from torchlda.core.bundles import join
from torchlda.core.errors import InputError, unknown_name_error
from torchlda.core.layout import require
from torchlda.core.records import Record
from torchlda.data.measurements import Measurements
from torchlda.data.observations import Observations
from torchlda.data.padding import PaddedObservations, pad_by_step
from torchlda.geo.frame import Frame
from torchlda.geo.grid import Grid

Quantity = Literal["velocity", "divergence", "vorticity"]
COMPONENTS: dict[Quantity, tuple[str, ...]] = {
    "velocity": ("u", "v"),
    "divergence": ("divergence",),
    "vorticity": ("vorticity",),
}
EVERY_QUANTITY = tuple(COMPONENTS)
# The built-in kernel also gives the strain, from which a coast makes divergence and vorticity. Its
# components are `∂u/∂x - ∂v/∂y` and `∂v/∂x + ∂u/∂y`.
WITH_STRAIN: tuple[Quantity, ...] = (*EVERY_QUANTITY, "strain")  # type: ignore[arg-type]
COLUMNS = ["u", "v", "divergence", "vorticity", "normal_strain", "shear_strain"]


def components_of(quantities: Sequence[Quantity]) -> list[str]:
    """Return the names of the quantities' components, in order."""
    for quantity in quantities:
        if quantity not in COMPONENTS:
            raise unknown_name_error("There is no quantity", quantity, COMPONENTS)
    return [name for quantity in quantities for name in COMPONENTS[quantity]]


@dataclass(frozen=True)
class Scattered(Record):
    """A record whose tensors have a row for each of N points. It has no batch of experiments."""

    def __getitem__(self, index: Index | tuple[Index, ...]) -> Self:
        if isinstance(index, tuple):
            return self.map(lambda column: column[index])
        return self.map(lambda column: column[as_rows(index, len(column))])

    @classmethod
    def _collated(cls, items: Sequence[Self]) -> Self:
        """Return the rows of all the `items`, one after another."""
        columns = {name: [getattr(item, name) for item in items] for name in items[0]._contents()}
        return cls._of({name: join(name, columns[name], torch.cat, 0) for name in columns})


@dataclass(frozen=True)
class Probes(Scattered):
    """N places and times at which a current is looked at, and what is looked at there.

    Indexing selects probes.

    Args:
        position: The place of each probe on the plane, `[N, 2]`, in float64.
        time: The time of each probe, `[N]`, in float64.
        quantities: Any of `"velocity"`, `"divergence"` and `"vorticity"`. Velocity has two
            components, along the plane's `x` and `y`, and the others have one.
        radius: For ice floes, the radius of the disc over which each averages the current, `[N]`,
            in the units of `position`.
        angle: For instruments that see one component, such as a radar, the direction of that
            component, `[N]`, in radians anticlockwise from `x`. It takes the place of `u`, and the
            component to its left takes the place of `v`.
        balanced: Whether each probe is blind to tides and inertial oscillations, as an altimeter
            is, `[N]`.

    Examples:
        >>> probes = Probes(torch.zeros(5, 2), torch.arange(5.0), ("velocity", "vorticity"))
        >>> len(probes[:2]), probes.components
        (2, ['u', 'v', 'vorticity'])
    """

    position: Tensor
    time: Tensor
    quantities: tuple[Quantity, ...] = ("velocity",)
    radius: Tensor | None = None
    angle: Tensor | None = None
    balanced: Tensor | None = None

    _axes = Axes(position="N 2", time="N", radius="N", angle="N", balanced="N")

    def __post_init__(self) -> None:
        fields = vars(self)  # the record is frozen, but is still being made
        if not isinstance(self.time, Tensor):
            fields["time"] = as_times("time", self.time)
        for name in "position", "radius", "angle", "balanced":
            if not isinstance(fields[name], Tensor | None):
                refuse_mask(name, fields[name])
                dtype = torch.bool if name == "balanced" else torch.float64
                fields[name] = as_tensor(name, fields[name], dtype)

    @staticmethod
    def at(points: ArrayLike, time: ArrayLike, quantity: Quantity) -> "Probes":
        """Return the probes of one quantity at `points` `[N, 2]`, at one time or at N."""
        components_of([quantity])  # this refuses an unknown quantity
        refuse_mask("points", points)
        position = as_tensor("points", points, torch.float64)
        times = as_times("time", time).to(position.device)
        are_points = position.shape[1:] == (2,) and len(position) > 0
        if not are_points or times.shape not in ((), (1,), position.shape[:1]):
            raise InputError(
                "Expected points [N, 2] and one time or N, "
                f"not {list(position.shape)} and {list(times.shape)}."
            )
        are_finite = position.isfinite().all() & times.isfinite().all()
        require(are_finite, "Points and times must be finite.")
        return Probes(position, times.expand(len(position)).contiguous(), (quantity,))

    @staticmethod
    def on(grid: Grid, time: Tensor) -> "Probes":
        """Return the probes of every quantity at the points of a grid, at one time."""
        points = grid.points
        return Probes(points, time.expand(len(points)).contiguous(), EVERY_QUANTITY)

    @staticmethod
    def of_series(position: Tensor, times: Tensor) -> "Probes":
        """Return the probes of the velocity at every position `[P, 2]`, one time after another."""
        return Probes(position.repeat(len(times), 1), times.repeat_interleave(len(position)))

    def __len__(self) -> int:
        return self.time.shape[-1]

    def pieces(self, size: int) -> Iterator[Self]:
        """Yield the probes in order, in pieces of `size` probes, or of one if `size` is less."""
        size = max(1, size)
        return (self[first : first + size] for first in range(0, len(self), size))

    @property
    def components(self) -> list[str]:
        """The names of the Q components that are looked at."""
        return COLUMNS if self.has_strain else components_of(self.quantities)

    @property
    def columns(self) -> list[int]:
        """The index of each of those components among `u`, `v`, divergence and vorticity."""
        return [COLUMNS.index(name) for name in self.components]

    @property
    def has_slopes(self) -> bool:
        """Whether the divergence or the vorticity is looked at."""
        return set(self.quantities) != {"velocity"}

    @property
    def has_strain(self) -> bool:
        """Whether the strain is looked at. It comes only with every other quantity."""
        return self.quantities == WITH_STRAIN

    @property
    def events(self) -> Tensor:
        """Each probe's `x`, `y` and time, `[N, 3]`."""
        return torch.cat([self.position, self.time[..., None]], -1)


@dataclass(frozen=True)
class PointObservations(Scattered):
    """N measurements of a current, each at its own place and time.

    `Tracks.to_points` makes them from real tracks, and `assimilate` takes them as they are. The
    filters step through time, so they take them padded to a table, by `to_measurements` or
    `to_observations`. Indexing selects observations.

    Args:
        probes: Where and when each was made, and of which quantities.
        values: What was measured, `[N, Q]`, with NaN where a component is missing.
        error: The standard deviation of each value's own, independent error, as far as it is
            known, `[N, Q]`.
        platform: The number of the drifter or mooring that made each, `[N]`. The velocities of one
            platform share its slip.
        duration: The time between the two fixes that gave each velocity, `[N]`. It is zero for an
            instrument that measures velocity directly.
        wind: The wind at each, `[N, 2]`, if it is known.
        rotation: How fast each floe turns, `[N]`, with NaN where that is not known.
        frame: What the positions and times mean, and the units of all the above.
        kind: The number of the kind of instrument, or the type of drifter, that made each, `[N]`.
            Only `assimilate` sets it.

    Raises:
        InputError: If the shapes do not agree, or the first quantity is not the velocity.

    Examples:
        >>> probes = Probes(torch.zeros(3, 2), time=torch.tensor([0.5, 1.5, 1.5]))
        >>> points = PointObservations(
        ...     probes,
        ...     values=torch.ones(3, 2),
        ...     error=torch.zeros(3, 2),
        ...     platform=torch.tensor([0, 0, 1]),
        ...     duration=torch.ones(3),
        ... )
        >>> points.to_observations().mask.tolist()
        [[True, False], [True, True]]
    """

    probes: Probes
    values: Tensor
    error: Tensor
    platform: Tensor
    duration: Tensor
    wind: Tensor | None = None
    rotation: Tensor | None = None
    frame: Frame | None = None
    kind: Tensor | None = None

    _axes = Axes(
        values="N Q", error="N Q", platform="N", duration="N", wind="N 2", rotation="N", kind="N"
    )
    _time_fields = ("duration",)

    def __post_init__(self) -> None:
        self._convert_arrays()
        rows = self.probes.time.shape
        each_value = (*rows, len(self.probes.components))
        if self.probes.quantities[:1] != ("velocity",):
            raise InputError(
                "The first of the probes' quantities must be the velocity. It may be NaN."
            )
        expected_shapes = {
            "values": each_value,
            "error": each_value,
            "platform": rows,
            "duration": rows,
            "wind": (*rows, 2),
            "rotation": rows,
            "kind": rows,
        }
        for name, shape in expected_shapes.items():
            given = getattr(self, name)
            if given is not None and given.shape != shape:
                raise InputError(
                    f"{name} must have the shape {list(shape)}, not {list(given.shape)}."
                )

    def _convert_arrays(self) -> None:
        """Turn the arguments into tensors. A masked value or rotation is missing."""
        fields = vars(self)  # the record is frozen, but is still being made
        if not isinstance(self.duration, Tensor):
            fields["duration"] = as_times("duration", self.duration)
        for name in "values", "error", "platform", "wind", "rotation":
            if not isinstance(fields[name], Tensor | None):
                if name not in ("values", "rotation"):
                    refuse_mask(name, fields[name])
                dtype = None if name == "platform" else torch.float64
                fields[name] = as_tensor(name, fields[name], dtype)

    def __len__(self) -> int:
        return len(self.probes)

    @property
    def velocity(self) -> Tensor:
        """The measured velocities, `[N, 2]`. They are the first two components."""
        return self.values[..., :2]

    def along_probes(self, vectors: Tensor) -> Tensor:
        """Return `vectors` `[N, 2]` of the plane as the components that the probes look at."""
        if self.probes.angle is None:
            return vectors
        cos, sin = self.probes.angle.cos().to(vectors), self.probes.angle.sin().to(vectors)
        u, v = vectors.unbind(-1)
        return torch.stack([cos * u + sin * v, cos * v - sin * u], -1)

    @property
    def speed(self) -> float:
        """The root-mean-square speed."""
        return float((2 * self.velocity.square().nanmean()).sqrt())

    @property
    def coriolis(self) -> Tensor:
        """The Coriolis parameter at each observation, `[N]`. It is zero if there is no frame."""
        if self.frame is None:
            return torch.zeros_like(self.probes.time)
        return self.frame.coriolis(self.probes.position)

    @property
    def interval(self) -> float:
        """The usual time from one measurement of a platform to its next."""
        if (self.duration > 0).any():
            return float(self.duration[self.duration > 0].median())
        by_time = self.probes.time.argsort()
        by_platform_and_time = by_time[self.platform[by_time].argsort(stable=True)]
        gaps = self.probes.time[by_platform_and_time].diff()
        same_platform = self.platform[by_platform_and_time].diff() == 0
        gaps = gaps[same_platform & (gaps > 0)]
        if len(gaps) == 0:
            raise InputError(
                "No platform measures twice, so there is no usual interval: give a `step`."
            )
        return float(gaps.median())

    def to_measurements(self, step: float | None = None) -> Measurements:
        """Return the velocities as a table for any filter that has a `Velocities` sensor.

        Args:
            step: The time between the table's rows. By default, the usual `interval`. A velocity
                goes to the nearest row, and several of one platform in a row are averaged.

        Returns:
            `Measurements` with `values` `[T, 2 L]` and `places` `[T, L, 2]`. A platform keeps one
            of the L columns, and hands it on to another when it has long been silent.

        Raises:
            InputError: If the step is not positive or cannot be found, or the table is too large.
        """
        table = self._padded(step)
        start = float(table.time[0]) - table.step
        return Measurements(
            table.time,
            values=table.velocity.flatten(1),
            places=table.position,
            start=start,
            errors=table.error.nan_to_num().flatten(1),
            frame=self.frame,
        )

    def to_observations(self, step: float | None = None) -> Observations:
        """Return the velocities as whole tracks, for any filter that has `Tracers`.

        Args:
            step: The duration of each step. By default, the usual `interval`.

        Returns:
            `Observations` with the rows and columns of `to_measurements`. Each tracer is put at
            the middle of its step, where its velocity is most accurate. Any wind becomes the
            `inputs`, as the mean over platforms.

        Raises:
            InputError: If the step is not positive or cannot be found, or the table is too large.
        """
        table = self._padded(step)
        return Observations(
            time=table.time - table.step / 2,
            dt=torch.full_like(table.time, table.step),
            position=table.position,
            displacement=table.velocity * table.step,
            mask=table.velocity.isfinite().all(-1),
            inputs=None if self.wind is None else table.wind.nanmean(1).nan_to_num(),
            frame=self.frame,
        )

    def _padded(self, step: float | None) -> PaddedObservations:
        """Return the table that has a row for each `step`, or else for each usual interval."""
        if self.probes.angle is not None:
            raise InputError("These observations are of single components, and not of velocities.")
        step = self.interval if step is None else as_time("step", step)
        wind = torch.zeros_like(self.velocity) if self.wind is None else self.wind
        vectors = [self.probes.position, self.velocity, self.error[:, :2], wind]
        return pad_by_step(self.probes.time, self.platform, vectors, step)
