"""What the experiments of Apte, Jones and Stuart (2008) share.

They measure one true run, and sample the exact posterior of its first state by tempering.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import real_form_if_complex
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
class SampleTensors(Record):
    """The content of `Samples` as tensors alone, which is what a checkpoint can hold."""

    values: Tensor
    log_density: Tensor
    acceptance: Tensor
    evaluations: Tensor
    log_evidence: Tensor

    @staticmethod
    def empty() -> "SampleTensors":
        """Return a placeholder for samples that are yet to be drawn."""
        nothing = torch.empty(0)
        return SampleTensors(nothing, nothing, nothing, nothing, nothing)

    @staticmethod
    def of(samples: Samples) -> "SampleTensors":
        """Return the tensors of `samples`. If they have no evidence, that tensor is empty."""
        return SampleTensors(
            samples.values,
            samples.log_density,
            samples.acceptance,
            torch.tensor(samples.evaluations),
            torch.empty(0) if samples.log_evidence is None else samples.log_evidence,
        )

    def samples(self, names: Sequence[str], run: int | slice = slice(None)) -> Samples:
        """Return the samples of one `run`, or by default of all, with `names` for their values."""
        return Samples(
            self.values[:, :, run],
            self.log_density[:, :, run],
            self.acceptance[:, run],
            names,
            int(self.evaluations),
            self.log_evidence[:, run] if self.log_evidence.numel() else None,
        )


@dataclass(frozen=True)
class SampledState(Record):
    """A state whose field `drawn` has the samples that the experiment saves to a file."""

    drawn: SampleTensors


@dataclass(frozen=True)
class Tempering:
    """Those arguments of `tempered_smc` that a config sets."""

    particles: int = 2000
    runs: int = 4
    moves: int = 10
    share: float = 0.5


DEFAULT_TEMPERING = Tempering()
State = TypeVar("State", bound=SampledState)


class ExactTwin(Experiment[State]):
    """An experiment of two chunks on the measurements of one true run.

    The first chunk samples the exact posterior, and the second runs the method that is compared
    with it. The arguments are described under `PosteriorExperiment`.
    """

    chunks = 2

    def __init__(
        self,
        flow: Flow,
        sensor: Sensor,
        interval: float,
        steps: int,
        truth: Tensor | None,
        exact: Tempering,
    ) -> None:
        super().__init__()
        if not (interval > 0 and steps >= 1):
            raise InputError("interval and steps must be positive.")
        sensor.check(flow)
        self.flow = flow
        self.sensor = sensor
        self.tempering = exact
        self.times = interval * np.arange(steps + 1)

        paths = Trajectories(flow, self.times[1:])
        check_tempering(paths.gaussian_prior().width, **vars(exact))
        if truth is not None:
            if truth.shape != (len(paths.names),):
                raise InputError(f"truth must list the first values of {', '.join(paths.names)}.")
            truth = real_form_if_complex(paths.state(truth.to(flow.domain)))
        self.register_buffer("truth", truth)

    def save(self, state: State, run: int, stem: Path) -> None:
        """Write the samples of one run as a NetCDF file."""
        save_samples(state.drawn.samples(self.names, run), stem.with_suffix(".nc"))

    def _measure_truth(self, streams: Streams) -> None:
        """Run the truth, measure it, and set up the posterior of its first state."""
        runs = len(streams.seeds)
        first = first_state(self.flow, 0.0, torch.Size([runs]), streams["truth"])
        if isinstance(self.truth, Tensor):
            # The buffer holds real pairs, which the view makes complex again if the state is so.
            first = self.truth.expand(runs, -1).contiguous().view(first.dtype)
        self.states = trajectory(self.flow, first, self.times, streams["truth"])
        self.measurements = observe(
            self.flow, self.sensor, self.states, self.times, streams["errors"]
        )
        self.posterior = InitialPosterior(self.flow, self.sensor, self.measurements)
        self.names = self.posterior.names

    def _sample_exactly(self, streams: Streams) -> Samples:
        """Return samples of the posterior of the first state, drawn by tempering."""
        return tempered_smc(self.posterior, generator=streams["exact"], **vars(self.tempering))


def mixing_scalars(samples: Samples) -> dict[str, Tensor]:
    """Return the scalars to log of how well `samples` have mixed, judged by their worst value."""
    return {
        "sampler/r_hat": samples.r_hat.amax(-1),
        "sampler/effective_size": samples.effective_size.amin(-1),
        "sampler/acceptance": samples.acceptance.mean(0),
    }
