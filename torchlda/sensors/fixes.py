"""Measuring where particles are."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlda.core.draws import batch_shape
from torchlda.core.errors import InputError
from torchlda.core.layout import Values, as_reals, register, require, widen
from torchlda.core.periodic import inside
from torchlda.data.measurements import Measurements
from torchlda.data.observations import Observations
from torchlda.flows.base import Flow
from torchlda.particles.carrier import Carrier
from torchlda.sensors.base import Reading, Sensor


class Fixes(Sensor):
    """Measures where the particles of a `Carried` flow or of `SeaIce` are: `x` and `y` of each in turn.

    Args:
        error: Of each coordinate.
        angle_error: If given, each floe's angle follows its `y`, with this error in radians.

    >>> Fixes(0.3, angle_error=0.1).errors(6)
    tensor([0.3000, 0.3000, 0.1000, 0.3000, 0.3000, 0.1000])
    """

    angle_error: Tensor | None

    def __init__(self, error: Values, angle_error: Values | None = None) -> None:
        super().__init__(error)
        self.each = 2 if angle_error is None else 3
        if angle_error is None:
            self.register_buffer("angle_error", None)
            return
        register(self, "angle_error", angles := as_reals("angle_error", angle_error))
        require((angles > 0) & (angles < torch.pi), "angle_error must be positive, and in radians.")
        if {angles.shape[-1:], self.error.shape[-1:]} - {(), (1,)}:
            raise InputError("With angles, each error must be one number, or one for each experiment as [batch, 1].")

    @property
    def batch_shape(self) -> torch.Size:
        return batch_shape(super().batch_shape, () if self.angle_error is None else self.angle_error.shape[:-1])

    def forward(self, flow: Flow, state: Tensor, places: Tensor | None = None) -> Tensor:
        return inside(self._carrier(flow).poses_of(state)[..., : self.each].flatten(-2), self.periods_in(flow))

    def check(self, flow: Flow) -> None:
        if self._carrier(flow).pose < self.each:
            raise InputError("Only floes have an angle: give Fixes no angle_error.")

    def errors(self, values: int) -> Tensor:
        if values % self.each:
            raise InputError(f"These fixes have {self.each} values each, but there are {values}.")
        if self.angle_error is None:
            return super().errors(values)
        return self.angle_error.where(torch.arange(values, device=self.error.device) % 3 == 2, self.error)

    def read(self, record: Measurements | Observations, rank: int) -> Reading:
        if not isinstance(record, Measurements):
            return super().read(record, rank)
        errors, values = self.total_errors(record, rank), widen(record.values, rank + 1)
        poses = values.unflatten(-1, (-1, self.each))
        seen = ~(poses.isnan() | poses[..., :2].isnan().any(-1, keepdim=True))  # half a fix has no place
        reading = Reading.of(values, seen.flatten(-2), errors, poses[..., :2].detach())
        if record.restarts is None:
            return reading
        if record.restarts.shape[-1] != poses.shape[-2]:
            raise InputError(f"restarts are for {record.restarts.shape[-1]} particles, not {poses.shape[-2]}.")
        fresh = widen(record.restarts, rank + 1).unsqueeze(-1)
        weighed = Reading.of(values, (seen & ~fresh).flatten(-2), errors, reading.places)
        return replace(weighed, values=reading.values, restarts=(seen & fresh).flatten(-2))

    def restarts(self, flow: Flow, states: Tensor, times: np.ndarray) -> Tensor:
        """After a collision; and at a fix made at the very start, before which nothing is known of a position."""
        disturbed = self._carrier(flow).disturbed(states[:-1], states[1:])
        return torch.cat([disturbed[:1] | bool(times[1] == times[0]), disturbed[1:]])

    def restarted(self, flow: Flow, members: Tensor, reading: Reading, noise: Tensor) -> Tensor:
        carrier, drawn = self._carrier(flow), reading.values + self.errors(noise.shape[-1]) * noise
        assert reading.restarts is not None
        drawn, chosen = (
            pad(x.unflatten(-1, (carrier.count, -1)), (0, carrier.pose - self.each)) for x in (drawn, reading.restarts)
        )
        return carrier.with_poses(members, drawn.where(chosen, carrier.poses_of(members)))

    def periods_in(self, flow: Flow) -> Tensor:
        return self._carrier(flow).pose_periods[: self.each].repeat(self._carrier(flow).count)

    @staticmethod
    def _carrier(flow: Flow) -> Carrier:
        if not isinstance(flow, Carrier):
            raise InputError("Fixes need particles in the state: use Carried(flow, tracers, dt=...), or SeaIce.")
        return flow
