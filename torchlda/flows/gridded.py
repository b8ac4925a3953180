"""Currents that are known on a grid."""

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from torchlda.core.errors import InputError
from torchlda.core.layout import as_floats, register, require
from torchlda.flows.base import Flow, at_points
from torchlda.geo.frame import Frame
from torchlda.geo.grid import Grid

MARGIN = 0.125  # of the grid's shorter side, added to each side of the domain so that opposite edges do not touch


class GriddedFlow(Flow):
    """Replays velocities on a regular grid, interpolated linearly in space and time. Its state is the time.

    It is the same in every experiment, so it serves as a truth, or through `record` as data to calibrate and train
    on. The domain is the grid with a margin of land, and starts at `(0, 0)`. `read_currents` makes one from NetCDF.

    Args:
        velocities: `(u, v)` as `[T, ny, nx, 2]`. A place that is NaN at any time is land.
        time: Increasing, `[T]`. The first becomes time 0.
        spacing: The distance between neighbouring points.
        frame: What the grid's positions and times mean, with its first point and first time at zero.
            The flow's own `frame` is that, moved by the margin.

    >>> east = GriddedFlow(torch.tensor([[1.0, 0], [3, 0]])[:, None, None].expand(2, 8, 8, 2), [0, 10], spacing=1.0)
    >>> east.velocity(torch.tensor([5.0]), torch.tensor([[4.0, 4.0], [0.0, 0.0]]))
    tensor([[2., 0.],
            [0., 0.]])
    """

    values: Tensor
    times: Tensor
    water: Tensor

    def __init__(self, velocities: Tensor, time: Tensor, spacing: float, frame: Frame | None = None) -> None:
        velocities, times = as_floats(velocities), torch.as_tensor(time, dtype=torch.float64)
        if velocities.ndim != 4 or velocities.shape[-1] != 2 or times.shape != velocities.shape[:1] or len(times) < 2:
            shapes = f"{list(velocities.shape)} and {list(times.shape)}"
            raise InputError(f"Expected velocities [T, ny, nx, 2] and two or more times [T], not {shapes}.")
        require(
            (times.diff() > 0).all() & times.isfinite().all() & (spacing > 0),
            "time must increase, and spacing be positive.",
        )
        water, margin = velocities.isfinite().all(-1).all(0), max(1, round(MARGIN * min(velocities.shape[1:3])))
        require(water.any(), "No place has a velocity at every time.")
        size = [(count + 2 * margin) * spacing for count in reversed(water.shape)]
        if frame is not None:
            frame = frame.moved(-margin * spacing, -margin * spacing)
        super().__init__(1, domain=size, frame=frame)
        register(self, "values", pad(velocities.movedim(-1, 0).where(water, 0), [margin] * 4).to(self.domain))
        register(self, "times", (times - times[0]).to(self.domain))
        self.register_buffer("water", pad(water, [margin] * 4))
        self.size, self.spacing, self.duration = size, spacing, float(times[-1] - times[0])

    @property
    def wet_points(self) -> Tensor:
        """The grid's points that are in water, `[P, 2]`."""
        return self.water.nonzero().flip(-1).to(self.domain) * self.spacing

    def sample(self, noise: Tensor, time: Tensor) -> Tensor:
        return torch.zeros_like(noise) + time.to(noise.dtype)

    def forward(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        return self.sample(state, time + dt)

    def velocity(self, state: Tensor, where: Tensor | Grid) -> Tensor:
        """On land it is zero."""
        after = torch.searchsorted(self.times, state.contiguous()).clamp(1, len(self.times) - 1)
        early, late = self.times.take(after - 1), self.times.take(after)
        moment = (after - (late - state) / (late - early)) / (len(self.times) - 1)

        def at(points: Tensor) -> Tensor:
            x, y = (points % self.domain / (self.domain - self.spacing)).unbind(-1)
            places = 2 * torch.stack(torch.broadcast_tensors(x, y, moment), -1) - 1
            found = grid_sample(
                self.values[None], places.view(1, 1, 1, -1, 3), padding_mode="border", align_corners=True
            )
            return found.view(2, *places.shape[:-1]).movedim(0, -1)

        return at_points(at, where)

    def afloat(self, points: Tensor) -> Tensor:
        rows, columns = self.water.shape
        x, y = (points / self.spacing).round().long().unbind(-1)
        return self.water.take(y % rows * columns + x % columns)

    def check_run(self, state: Tensor, time: Tensor, dt: Tensor) -> None:
        """Refuse times outside the record."""
        inside = (time >= 0) & (time + dt <= self.duration * (1 + 1e-6))
        require(inside, f"The currents run from time 0 to {self.duration:g} only: shorten the run.")
