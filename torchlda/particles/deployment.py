"""A fleet of drifters that is kept at one size."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchlda.core import draws
from torchlda.core.errors import InputError
from torchlda.core.layout import as_real
from torchlda.core.records import Record
from torchlda.data.observations import Observations
from torchlda.flows.base import Flow
from torchlda.flows.running import first_state, trajectory
from torchlda.geo.grid import Grid
from torchlda.particles.carried import Carried
from torchlda.particles.tracers import Tracers

CANDIDATES = 4096  # random places, of which those in water are where drifters are released


@dataclass(frozen=True)
class Deployment(Record):
    """Where each drifter's T legs start and end, `[T, ..., L, 2]`, and the flow's `velocity` `[T, ..., ny, nx, 2]`.

    The velocity is that at the middle of each leg's time. The end is NaN if the drifter was lost on that leg.
    """

    starts: Tensor
    ends: Tensor
    velocity: Tensor

    def observations(self, times: np.ndarray) -> Observations:
        """Each leg as a velocity at its middle, in place and in time. The fixes were at the even `times`."""
        edges, moves = (
            torch.tensor(times + (times[1] - times[0]) / 2, device=self.starts.device),
            self.ends - self.starts,
        )
        return Observations(edges[:-1], edges.diff(), self.starts + moves / 2, moves, moves.isfinite().all(-1))


def deploy(
    flow: Flow, count: int, times: np.ndarray, dt: float, error: float, grid: Grid, generator: torch.Generator
) -> Deployment:
    """Release `count` drifters at random in the water, and fix them at `times` with this `error`.

    One that runs aground is released again elsewhere. They take steps of `dt` at most, and the flow's velocity is
    kept on `grid`.
    """
    like, alone, releases, errors = flow.domain, torch.Size(), draws.fork(generator), draws.fork(generator)
    places = like * draws.uniform(releases, alone, [CANDIDATES, 2], like)
    if not len(places := places[flow.afloat(places)]):
        raise InputError("Drifters cannot be released: almost all of the domain is land.")

    def released() -> Tensor:
        return places[(draws.uniform(releases, alone, [count], like) * len(places)).long()]

    def fixed(positions: Tensor) -> Tensor:
        return positions + error * draws.normal(errors, alone, [count, 2], like)

    system = Carried(flow, Tracers(count, 0.0).to(like), dt=dt, positions=released())
    state = torch.cat([as_real(first_state(flow, times[0], alone, generator)), system.start.flatten()])
    start, starts, ends, velocity = fixed(system.positions_of(state)), [], [], []
    for span in pairwise(times):
        _, middle, state = trajectory(system, state, np.linspace(*span, 3), generator)
        positions, fresh = system.positions_of(state), released()
        afloat, end = flow.afloat(positions)[:, None], fixed(positions)
        starts.append(start)
        ends.append(end.where(afloat, torch.nan))
        velocity.append(system.velocity_on(middle, grid))
        state, start = system.with_poses(state, positions.where(afloat, fresh)), end.where(afloat, fixed(fresh))
    return Deployment(*map(torch.stack, (starts, ends, velocity)))
