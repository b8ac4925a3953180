"""What every filter is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor, nn

from torchlda.errors import InputError
from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import LinearProcess
from torchlda.particles.observations import Observations
from torchlda.particles.simulator import hidden_process
from torchlda.particles.tracers import Tracers
from torchlda.tensors.draws import Batch, Generators, batch_shape
from torchlda.tensors.records import Record

State = TypeVar("State", bound=Record)
Prepared = TypeVar("Prepared", bound=Record)


@dataclass(frozen=True)
class Diagnostics(Record):
    """What a step reports, for each experiment of the batch. Steps add up.

    Attributes:
        log_likelihood: The log density of the velocities seen (displacement over `dt`), given all before.
        misfit: The squared innovation, in units of its expected covariance.
        count: How many values were seen. `misfit / count` averages 1 when the model is right.
    """

    log_likelihood: Tensor
    misfit: Tensor
    count: Tensor

    @staticmethod
    def gaussian(misfit: Tensor, volume: Tensor | float, count: Tensor, log_scale: Tensor) -> "Diagnostics":
        """For innovations that were divided by their noises, and whose covariance then has log determinant
        `volume`. `log_scale` is the log of the product of those noises."""
        log_likelihood = (misfit + volume).add(count, alpha=math.log(math.tau)).mul_(-0.5) - log_scale
        return Diagnostics(log_likelihood, misfit, count.expand_as(misfit))

    def __add__(self, other: "Diagnostics") -> "Diagnostics":
        return Diagnostics(
            self.log_likelihood + other.log_likelihood, self.misfit + other.misfit, self.count + other.count
        )


class Filter(nn.Module, ABC, Generic[State, Prepared]):
    """A stepper that follows `flow` through the tracks of `tracers`.

    A step has two halves. `prepare` does what does not depend on the state, and the driver calls it for many
    steps at once. `step` does the rest.
    """

    def __init__(self, flow: LinearFlow, tracers: Tracers) -> None:
        super().__init__()
        self.flow, self.tracers = flow, tracers

    @property
    def process(self) -> LinearProcess:
        """What is estimated: the flow's modes, then the tracers' slip if they have any."""
        return hidden_process(self.flow, self.tracers)

    @abstractmethod
    def init(self, batch: Batch = (), time: float | Tensor = 0.0) -> State:
        """The belief at `time`, before any observation."""

    @abstractmethod
    def prepare(self, observations: Observations, edges: list[int], chosen: Tensor | None) -> Sequence[Prepared]:
        """The input to `step` for each window between `edges`. Tracers not `chosen` are masked throughout."""

    @abstractmethod
    def step(self, state: State, prepared: Prepared) -> tuple[State, Diagnostics]:
        """Take one window."""

    def select(self, observations: Observations, generator: Generators | None) -> Observations:
        """The part of `observations` that this filter looks at: by default, all."""
        return observations

    def longest_window(self, edges: Tensor) -> int:
        """How many of the steps between the times `edges` the driver may give to one call of `step`."""
        return 1

    def footprint(self, steps: int) -> int:
        """About how many numbers `prepare` handles for one window of one experiment."""
        return 4 * self.process.modes * self.tracers.count * steps

    def forward(self, state: State, observations: Observations) -> tuple[State, Diagnostics]:
        """Assimilate `observations` as one window, and return the belief at their end."""
        self.check(observations)
        return self.step(state, self.prepare(observations, [0, len(observations)], None)[0])

    def check(self, observations: Observations) -> None:
        """Refuse observations whose shape or device does not fit. No value is read."""
        count, device = observations.mask.shape[-1], self.flow.basis.size.device
        if not len(observations):
            raise InputError("The observations have no steps.")
        if count != self.tracers.count:
            raise InputError(f"The filter is for {self.tracers.count} tracers, but {count} were observed.")
        if observations.mask.device != device:
            raise InputError(
                f"The filter is on {device} and the observations on {observations.mask.device}: "
                "move them with .to(device)."
            )
        if self.tracers.noise.dtype != self.flow.basis.size.dtype:
            raise InputError("The flow and the tracers differ in precision: call .float() or .double().")

    def _start(self, batch: Batch, time: float | Tensor) -> Tensor:
        """`time`, once for each experiment."""
        shape = batch_shape(batch, self.process.batch_shape, self.tracers.batch_shape)
        return time + torch.zeros(shape, dtype=torch.float64, device=self.flow.basis.size.device)
