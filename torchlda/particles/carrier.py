"""What the flows with particles in their state share."""

import math

import torch
from torch import Tensor

from torchlda.core.layout import as_kind, as_real
from torchlda.core.periodic import aligned
from torchlda.flows.base import Flow
from torchlda.geo.grid import Grid


class Carrier(Flow):
    """A real state that holds that of `flow`, then the pose of each of `count` particles, then `rest` other values.

    A pose is x and y, and with `pose=3` an angle.
    """

    state_is_at_places = False

    def __init__(self, flow: Flow, count: int, *, pose: int, rest: int, dt: float, noises: int) -> None:
        self.widths = [flow.width, count * pose, rest]
        super().__init__(sum(self.widths), dt=dt, noises=noises, frame=flow.frame)
        self.flow, self.count, self.pose = flow, count, pose
        self._kind = torch.empty(0, dtype=torch.complex64)

    @property
    def domain(self) -> Tensor:
        return self.flow.domain

    @property
    def names(self) -> list[str]:
        poses = [f"{name}{index + 1}" for index in range(self.count) for name in ("x", "y", "angle")[: self.pose]]
        return [*self.flow.names, *poses, *(f"rest{index}" for index in range(self.widths[2]))]

    @property
    def places(self) -> Tensor | None:
        return self.flow.places

    @property
    def pose_periods(self) -> Tensor:
        """The period of each value of a pose."""
        return torch.cat([self.domain.expand(2), self.domain.new_full((self.pose - 2,), math.tau)])

    @property
    def periods(self) -> Tensor:
        none, own = self.domain.new_full((self.width,), math.inf).split(self.widths), self.flow.periods
        return torch.cat(
            [none[0] if own is None else own.expand_as(none[0]), self.pose_periods.repeat(self.count), none[2]]
        )

    def flow_of(self, state: Tensor) -> Tensor:
        """The flow's part of `state`."""
        return as_kind(state[..., : self.flow.width], self._kind)

    def poses_of(self, state: Tensor) -> Tensor:
        """The particles' poses, `[..., L, pose]`."""
        return state.split(self.widths, -1)[1].unflatten(-1, (self.count, -1))

    def positions_of(self, state: Tensor) -> Tensor:
        """The particles' positions, `[..., L, 2]`."""
        return self.poses_of(state)[..., :2]

    def with_poses(self, state: Tensor, poses: Tensor) -> Tensor:
        """`state` with its particles moved to `poses`."""
        flow, _, rest = state.split(self.widths, -1)
        return torch.cat([flow, poses.flatten(-2), rest], -1)

    def disturbed(self, before: Tensor, after: Tensor) -> Tensor:
        """Which particles were moved between two states by something that no filter models, `[..., L]`."""
        return torch.zeros_like(self.poses_of(after)[..., 0], dtype=torch.bool)

    def velocity(self, state: Tensor, where: Tensor | Grid) -> Tensor:
        return self.flow.velocity(self.flow_of(state), where)

    def velocity_on(self, state: Tensor, where: Tensor | Grid) -> Tensor:
        return self.flow.velocity_on(self.flow_of(state), where)

    def aligned(self, members: Tensor, weights: Tensor | None = None) -> Tensor:
        flow = as_real(self.flow.aligned(self.flow_of(members), weights))
        poses = aligned(self.poses_of(members), self.pose_periods, None if weights is None else weights[..., None])
        return torch.cat([flow, poses.flatten(-2), members.split(self.widths, -1)[2]], -1)
