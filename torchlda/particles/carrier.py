"""What the flows with particles in their state share."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchlda.core.layout import complex_if_like, real_form_if_complex
from torchlda.core.periodic import unwrap_members
from torchlda.flows.base import Flow
from torchlda.geo.grid import Grid

POSE_NAMES = ("x", "y", "angle")


class Carrier(Flow):
    """A flow and the particles that it carries, as one real state.

    The state has three parts, whose lengths are `widths`: the state of `flow`, the pose of each of
    the `count` particles, and `rest` other values. A pose is x and y, and with `pose=3` an angle.
    """

    state_is_at_places = False

    def __init__(
        self, flow: Flow, count: int, *, pose: int, rest: int, dt: float, noises: int
    ) -> None:
        self.widths = [flow.width, count * pose, rest]
        super().__init__(sum(self.widths), dt=dt, noises=noises, frame=flow.frame)
        self.flow = flow
        self.count = count
        self.pose = pose
        # This empty tensor is complex if the flow's own state is. A subclass may replace it.
        self._like_flow_state = torch.empty(0, dtype=torch.complex64)

    @property
    def domain(self) -> Tensor:
        """The domain of the flow."""
        return self.flow.domain

    @property
    def names(self) -> list[str]:
        """The names of the flow's values, then `x1`, `y1` and so on, and then `rest0` and so on."""
        names = list(self.flow.names)
        for number in range(1, self.count + 1):
            names += [f"{name}{number}" for name in POSE_NAMES[: self.pose]]
        return names + [f"rest{index}" for index in range(self.widths[2])]

    @property
    def places(self) -> Tensor | None:
        """The flow's fixed sites of a local analysis."""
        return self.flow.places

    @property
    def pose_periods(self) -> Tensor:
        """The period of each value of a pose: the domain's sides, and a whole turn for an angle."""
        angle_periods = self.domain.new_full((self.pose - 2,), math.tau)
        return torch.cat([self.domain.expand(2), angle_periods])

    @property
    def periods(self) -> Tensor:
        """The period of each of the state's values, or infinity where it has none."""
        not_periodic = self.domain.new_full((self.width,), math.inf)
        of_flow, _, of_rest = not_periodic.split(self.widths)
        flow_periods = self.flow.periods
        if flow_periods is not None:
            of_flow = flow_periods.expand_as(of_flow)
        return torch.cat([of_flow, self.pose_periods.repeat(self.count), of_rest])

    def flow_of(self, state: Tensor) -> Tensor:
        """Return the flow's part of `state` `[..., width]`, real or complex as the flow has it."""
        return complex_if_like(state[..., : self.flow.width], self._like_flow_state)

    def poses_of(self, state: Tensor) -> Tensor:
        """Return the particles' poses in `state`, `[..., L, pose]`: x, y and any angle."""
        _, poses, _ = state.split(self.widths, -1)
        return poses.unflatten(-1, (self.count, -1))

    def positions_of(self, state: Tensor) -> Tensor:
        """Return the particles' positions in `state`, `[..., L, 2]`."""
        return self.poses_of(state)[..., :2]

    def with_poses(self, state: Tensor, poses: Tensor) -> Tensor:
        """Return `state` with its particles moved to `poses` `[..., L, pose]`."""
        flow_part, _, rest = state.split(self.widths, -1)
        return torch.cat([flow_part, poses.flatten(-2), rest], -1)

    def disturbed(self, before: Tensor, after: Tensor) -> Tensor:
        """Return which particles something that no filter models moved between two states.

        The result is `[..., L]`. By default it is false for all.
        """
        return torch.zeros_like(self.poses_of(after)[..., 0], dtype=torch.bool)

    def velocity(self, state: Tensor, where: Tensor | Grid) -> Tensor:
        """Return the velocity of the flow in `state`."""
        return self.flow.velocity(self.flow_of(state), where)

    def velocity_on(self, state: Tensor, where: Tensor | Grid) -> Tensor:
        """Return the velocity of the flow in `state`, on a grid even if it takes only points."""
        return self.flow.velocity_on(self.flow_of(state), where)

    def aligned(self, members: Tensor, weights: Tensor | None = None) -> Tensor:
        """Return `members` `[N, ..., n]`, moved by whole periods so that they can be averaged."""
        flow_part = real_form_if_complex(self.flow.aligned(self.flow_of(members), weights))
        pose_weights = None if weights is None else weights[..., None]
        poses = unwrap_members(self.poses_of(members), self.pose_periods, pose_weights)
        _, _, rest = members.split(self.widths, -1)
        return torch.cat([flow_part, poses.flatten(-2), rest], -1)
