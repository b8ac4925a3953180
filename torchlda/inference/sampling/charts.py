"""Coordinates in which a posterior is easier to move through."""

import torch
from torch import Tensor

from torchlda.flows.equation import runge_kutta
from torchlda.flows.running import subdivided
from torchlda.inference.sampling.trajectories import Trajectories
from torchlda.particles.carried import Carried


class Chart:
    """The values themselves."""

    def points(self, values: Tensor) -> Tensor:
        """Where `values` `[..., d]` are in the chart."""
        return values

    def values(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `points`, and the log determinant of its Jacobian."""
        return points, torch.zeros_like(points[..., 0])


class AtFirstFix(Chart):
    """The flow's first state, with the tracers where they are at the first fix.

    The starts that lead to a fix lie along thin, bent filaments, which change with the flow. Here they are a disc.
    """

    def __init__(self, paths: Trajectories, system: Carried, places: list[int]) -> None:
        self.paths, self.system, self.places = paths, system, paths.index.new_tensor(places)
        start, end = paths.times[:2].tolist()
        self.steps = subdivided(start, end, system.steps(end - start), system.domain)

    def points(self, values: Tensor) -> Tensor:
        positions = self.system.positions_of(self.paths(values, count=1)[0])
        return values.index_copy(-1, self.places, positions.flatten(-2))

    def values(self, points: Tensor) -> tuple[Tensor, Tensor]:
        starts, growth = self.system.traced_back(self.paths.state(points), *self.steps)
        return points.index_copy(-1, self.places, starts.flatten(-2)), -growth.sum(-1)


def chart_for(paths: Trajectories) -> Chart:
    """`AtFirstFix`, if all the tracers' starts are unknown and their steps can be retraced."""
    flow = paths.flow
    if type(flow) is not Carried or flow.scheme is not runge_kutta or flow.tracers.slip is not None:
        return Chart()
    if paths.times[1] == paths.times[0]:
        return Chart()
    names = flow.names[flow.flow.width :]
    return AtFirstFix(paths, flow, [*map(paths.names.index, names)]) if {*names} <= {*paths.names} else Chart()
