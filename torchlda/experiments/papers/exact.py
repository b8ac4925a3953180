"""What the experiments of Apte, Jones and Stuart (2008) share: a true run, and the exact posterior of its start."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import as_real
from torchlda.core.records import Record
from torchlda.experiments.base import Experiment, Streams
from torchlda.flows.base import Flow
from torchlda.flows.running import first_state, trajectory
from torchlda.inference.sampling.initial import InitialPosterior
from torchlda.inference.sampling.samples import Samples
from torchlda.inference.sampling.tempering import check_tempering, tempered_smc
from torchlda.inference.sampling.trajectories import Trajectories
from torchlda.sensors.base import Sensor
from torchlda.sensors.observing import observe
from torchlda.stored.samples import save_samples


@dataclass(frozen=True)
class Drawn(Record):
    """The tensors of `Samples`, for a checkpoint."""

    values: Tensor
    log_density: Tensor
    acceptance: Tensor
    evaluations: Tensor
    log_evidence: Tensor

    @staticmethod
    def of(samples: Samples) -> "Drawn":
        """Without evidence, that tensor is empty."""
        evidence = torch.empty(0) if samples.log_evidence is None else samples.log_evidence
        counted = torch.tensor(samples.evaluations)
        return Drawn(samples.values, samples.log_density, samples.acceptance, counted, evidence)

    def samples(self, names: Sequence[str], run: int | slice = slice(None)) -> Samples:
        """Those of one `run`, or of all."""
        values, densities, acceptance = self.values[:, :, run], self.log_density[:, :, run], self.acceptance[:, run]
        evidence = self.log_evidence[:, run] if self.log_evidence.numel() else None
        return Samples(values, densities, acceptance, names, int(self.evaluations), evidence)


@dataclass(frozen=True)
class Sampled(Record):
    """A state with the samples that an experiment saves."""

    drawn: Drawn


@dataclass(frozen=True)
class Tempering:
    """Those arguments of `tempered_smc` that a config sets."""

    particles: int = 2000
    runs: int = 4
    moves: int = 10
    share: float = 0.5


State = TypeVar("State", bound=Sampled)
NOTHING, TEMPERING = Drawn(*[torch.empty(0)] * 5), Tempering()


class ExactTwin(Experiment[State]):
    """Measures a true run, and in its first chunk samples the posterior by tempering."""

    chunks = 2

    def __init__(
        self, flow: Flow, sensor: Sensor, interval: float, steps: int, truth: Tensor | None, exact: Tempering
    ) -> None:
        super().__init__()
        if not (interval > 0 and steps >= 1):
            raise InputError("interval and steps must be positive.")
        sensor.check(flow)
        self.flow, self.sensor, self.exact, self.times = flow, sensor, exact, interval * np.arange(steps + 1)
        paths = Trajectories(flow, self.times[1:])
        check_tempering(paths.gaussian_prior().width, **vars(exact))
        if truth is not None and truth.shape != (len(paths.names),):
            raise InputError(f"truth must list the first values of {', '.join(paths.names)}.")
        self.register_buffer("truth", None if truth is None else as_real(paths.state(truth.to(flow.domain))))

    def save(self, state: State, run: int, stem: Path) -> None:
        save_samples(state.drawn.samples(self.names, run), stem.with_suffix(".nc"))

    def _measure(self, streams: Streams) -> None:
        first = first_state(self.flow, 0.0, torch.Size([len(streams.seeds)]), streams["truth"])
        if isinstance(self.truth, Tensor):
            first = self.truth.expand(len(first), -1).contiguous().view(first.dtype)
        self.states = trajectory(self.flow, first, self.times, streams["truth"])
        self.seen = observe(self.flow, self.sensor, self.states, self.times, streams["errors"])
        self.posterior = InitialPosterior(self.flow, self.sensor, self.seen)
        self.names = self.posterior.names

    def _tempered(self, streams: Streams) -> Samples:
        return tempered_smc(self.posterior, generator=streams["exact"], **vars(self.exact))


def mixing(samples: Samples) -> dict[str, Tensor]:
    """The scalars to log of `samples`."""
    found = samples.r_hat.amax(-1), samples.effective_size.amin(-1), samples.acceptance.mean(0)
    return dict(zip(("sampler/r_hat", "sampler/effective_size", "sampler/acceptance"), found, strict=True))
