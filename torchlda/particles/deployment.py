"""A simulated fleet of drifters that is kept at one size."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchlda.core import draws
from torchlda.core.errors import InputError
from torchlda.core.layout import real_form_if_complex
from torchlda.core.records import Record
from torchlda.data.observations import Observations
from torchlda.flows.base import Flow
from torchlda.flows.running import first_state, trajectory
from torchlda.geo.grid import Grid
from torchlda.particles.carried import Carried
from torchlda.particles.tracers import Tracers

# This many random places are drawn, and drifters are released at those that are in water.
CANDIDATE_PLACES = 4096


@dataclass(frozen=True)
class Deployment(Record):
    """The `T` legs of each of `L` drifters. A leg is the way from one fix to the next.

    Attributes:
        starts: The fix at the start of each leg, `[T, ..., L, 2]`.
        ends: The fix at its end, `[T, ..., L, 2]`. It is NaN if the drifter was lost on that leg.
        velocity: The flow's velocity at the middle of each leg's time, `[T, ..., ny, nx, 2]`.
    """

    starts: Tensor
    ends: Tensor
    velocity: Tensor

    def observations(self, times: np.ndarray) -> Observations:
        """Return each leg as a velocity at its middle, in place and in time.

        The fixes were at the `times`, which are evenly spaced.
        """
        half_interval = (times[1] - times[0]) / 2
        edges = torch.tensor(times + half_interval, device=self.starts.device)
        displacement = self.ends - self.starts
        midpoints = self.starts + displacement / 2
        is_complete = displacement.isfinite().all(-1)
        return Observations(edges[:-1], edges.diff(), midpoints, displacement, is_complete)


def deploy(
    flow: Flow,
    count: int,
    times: np.ndarray,
    dt: float,
    error: float,
    grid: Grid,
    generator: torch.Generator,
) -> Deployment:
    """Release `count` drifters at random in the water, and take their fixes at `times`.

    Each coordinate of a fix has a normal error with the standard deviation `error`. A drifter that
    runs aground is released again elsewhere. The drifters take steps of `dt` at most, and the
    flow's velocity is kept on `grid`.
    """
    like = flow.domain
    no_batch = torch.Size()
    release_generator = draws.fork(generator)
    error_generator = draws.fork(generator)

    places = flow.domain * draws.uniform(release_generator, no_batch, [CANDIDATE_PLACES, 2], like)
    places = places[flow.afloat(places)]
    if not len(places):
        raise InputError("Drifters cannot be released: almost all of the domain is land.")

    def draw_release_places() -> Tensor:
        uniform = draws.uniform(release_generator, no_batch, [count], like)
        return places[(uniform * len(places)).long()]

    def take_fixes(positions: Tensor) -> Tensor:
        return positions + error * draws.normal(error_generator, no_batch, [count, 2], like)

    system = Carried(flow, Tracers(count, 0.0).to(like), dt=dt, positions=draw_release_places())
    flow_state = real_form_if_complex(first_state(flow, times[0], no_batch, generator))
    state = torch.cat([flow_state, system.start.flatten()])
    start_fixes = take_fixes(system.positions_of(state))

    starts = []
    ends = []
    velocities = []
    for start_time, end_time in pairwise(times):
        start_middle_end = np.linspace(start_time, end_time, 3)
        _, middle_state, state = trajectory(system, state, start_middle_end, generator)
        positions = system.positions_of(state)
        afloat = flow.afloat(positions)[:, None]
        end_fixes = take_fixes(positions)
        starts.append(start_fixes)
        ends.append(end_fixes.where(afloat, torch.nan))
        velocities.append(system.velocity_on(middle_state, grid))

        # Every drifter gets a new place, but only one that has run aground moves to it.
        new_places = draw_release_places()
        state = system.with_poses(state, positions.where(afloat, new_places))
        start_fixes = end_fixes.where(afloat, take_fixes(new_places))
    return Deployment(torch.stack(starts), torch.stack(ends), torch.stack(velocities))
