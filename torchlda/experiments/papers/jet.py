"""What the experiments of Maclean et al. (2017) share: tracers in the meandering jet, and their coherent pattern."""

import math
from typing import Literal, cast

import numpy as np
import torch
from torch import Tensor

from torchlda.core import draws
from torchlda.core.draws import Generators
from torchlda.core.errors import InputError
from torchlda.experiments.base import Experiment, State, Streams
from torchlda.flows.toy.jet import MeanderingJet
from torchlda.inference.sampling.trajectories import Trajectories
from torchlda.metrics.patterns import coherent_pattern
from torchlda.particles.carried import Carried
from torchlda.particles.tracers import Tracers

TRUE_DT, MODEL_DT, INTERVAL = 0.01, 0.1, 0.1
CHANNEL, GYRES, RING = (math.tau, math.pi), ((math.pi / 2, 1.0), (1.5 * math.pi, math.pi - 1)), 0.1
Deployment = Literal["rings", "uniform"]


class JetTwin(Experiment[State]):
    """Deploys tracers, and follows them by Euler-Maruyama steps with noise along the channel."""

    chunks = 1

    def __init__(self, jet: MeanderingJet, deployment: Deployment, tracers: int, noise: float, duration: float) -> None:
        super().__init__()
        if not (tracers >= 2 and noise >= 0 and duration >= 2 * INTERVAL):
            raise InputError(f"Need 2 or more tracers, noise of 0 or more, and a duration from {2 * INTERVAL}.")
        self.jet, self.deployment, self.count, self.noise = jet, deployment, tracers, noise
        self.times = INTERVAL * np.arange(1, round(duration / INTERVAL) + 1)

    def _deploy(self, streams: Streams) -> Tensor:
        like, runs = self.jet.domain, torch.Size([len(streams.seeds)])
        if self.deployment == "uniform":
            return draws.uniform(streams["truth"], runs, [self.count, 2], like) * like.new_tensor(CHANNEL)
        angle = math.tau * torch.linspace(0, 2, self.count + 1).to(like)[:-1, None]
        centres = like.new_tensor(GYRES)[(2 * torch.arange(self.count) >= self.count).long()]
        return (centres + RING * torch.cat([angle.cos(), angle.sin()], -1)).expand(*runs, -1, -1)

    def _paths(
        self, jet: MeanderingJet, positions: Tensor, dt: float, noise: float, unknown: list[str]
    ) -> Trajectories:
        tracers = Tracers(positions.shape[-2], noise).to(positions)
        system = Carried(jet, tracers, dt=dt, positions=positions, scheme="euler", noise_along="x")
        return Trajectories(system, self.times, unknown)

    def _true_tracks(self, positions: Tensor, streams: Streams) -> Tensor:
        paths = self._paths(self.jet, positions, TRUE_DT, self.noise, ["epsilon"])
        return tracks_of(paths, paths.base[None, :, paths.index], streams["truth"])[:, 0]


def tracks_of(paths: Trajectories, values: Tensor, generator: Generators | None) -> Tensor:
    """The tracers' positions for each of `values` `[N, ..., unknown]`, as `[T, N, ..., L, 2]`."""
    return cast(Carried, paths.flow).positions_of(paths(values, generator))


def pattern_of(tracks: Tensor) -> Tensor:
    """That of the positions along the channel, `[..., L]`."""
    return coherent_pattern(tracks[..., 0], period=math.tau)
