"""What every filter is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

import torch
from torch import Tensor, nn

from torchlda.core.draws import Batch, Generators
from torchlda.core.errors import InputError
from torchlda.core.records import Record
from torchlda.data.measurements import Measurements
from torchlda.data.observations import Observations
from torchlda.flows.base import Flow
from torchlda.geo.frame import require_same_frame

State = TypeVar("State", bound=Record)
Prepared = TypeVar("Prepared", bound=Record)
Kept = TypeVar("Kept", covariant=True)
Belief = TypeVar("Belief", bound=Record, contravariant=True)
Seen = Observations | Measurements


@dataclass(frozen=True)
class Diagnostics(Record):
    """What a step reports, for each experiment of the batch. Steps add up.

    Attributes:
        log_likelihood: The log density of the values seen, given all before. For tracks, the values are
            velocities: displacement over `dt`.
        misfit: The squared innovation, in units of its expected covariance.
        count: How many values were seen. `misfit / count` averages 1 when the model is right.
        sample_size: A particle filter's effective sample size, before it resamples.
    """

    log_likelihood: Tensor
    misfit: Tensor
    count: Tensor
    sample_size: Tensor | None = None

    @staticmethod
    def gaussian(misfit: Tensor, volume: Tensor | float, count: Tensor, log_scale: Tensor) -> "Diagnostics":
        """For innovations that were divided by their noises, and whose covariance then has log determinant
        `volume`. `log_scale` is the log of the product of those noises."""
        log_likelihood = (misfit + volume).add(count, alpha=math.log(math.tau)).mul_(-0.5) - log_scale
        return Diagnostics(log_likelihood, misfit, count.expand_as(misfit))

    def __add__(self, other: Self) -> Self:
        return self.combine(lambda pair: pair[0] + pair[1], [self, other])


class Collector(Protocol[Belief, Kept]):
    """Gathers a run's beliefs into its result."""

    def add(self, step: int, state: Belief) -> None:
        """Keep `state` as the belief after `step` steps."""

    def posterior(self, edges: Tensor, diagnostics: Diagnostics) -> Kept:
        """All that was kept. `edges` are the times of the steps."""


class Filter(nn.Module, ABC, Generic[State, Prepared, Kept]):
    """A stepper that follows `flow` through a record of observations: `init`, then `forward` again and again.

    A step has two halves. The first does what does not depend on the state, and the driver has `plan` do it for
    many steps at once. `step` does the rest. `forward` does both, and never waits for the device.

    >>> import torchlda as lda
    >>> isinstance(lda.ETKF(lda.Lorenz63(), lda.Sensor(1.0), members=10), Filter)
    True
    """

    flow: Flow

    @property
    @abstractmethod
    def batch_shape(self) -> torch.Size:
        """The batch over which the parameters differ."""

    @abstractmethod
    def init(self, batch: Batch = (), time: float | Tensor = 0.0, generator: Generators | None = None) -> State:
        """The belief at `time`, before any observation."""

    @abstractmethod
    def plan(
        self, observations: Seen, edges: list[int], batch: torch.Size, generator: Generators | None
    ) -> Sequence[Prepared]:
        """The input to `step` for each window between `edges`. This may wait for the device."""

    @abstractmethod
    def step(self, state: State, prepared: Prepared) -> tuple[State, Diagnostics]:
        """Take one window."""

    @abstractmethod
    def footprint(self, observations: Seen, steps: int) -> int:
        """About how many numbers `plan` handles for one window of one experiment."""

    @abstractmethod
    def collector(self, keep: str) -> Collector[State, Kept]:
        """What gathers the result of a run."""

    @property
    def model(self) -> Flow:
        """The flow that this filter was given."""
        return self.flow

    def predict(self, state: State, start: float, end: float, generator: Generators | None) -> State:
        """The belief at time `end`, from `state` at `start`, with nothing observed."""
        raise InputError(f"{type(self).__name__} cannot forecast.")

    def select(self, observations: Seen, generator: Generators | None) -> Seen:
        """The part of `observations` that this filter looks at: by default, all."""
        return observations

    def longest_window(self, edges: Tensor) -> int:
        """How many of the steps between the times `edges` the driver may give to one call of `step`."""
        return 1

    def terms(self, edges: Tensor) -> int | None:
        """To how many sums `plan` condenses a track's steps in a window, if it does."""
        return None

    def adopt(self, state: State, fresh: State) -> State:
        """A user's `state`, with the batch and the fields of a `fresh` one."""
        return fresh.combine(lambda pair: pair[0].expand_as(pair[1]), [state, fresh])

    def check_start(self, state: State) -> None:
        """Refuse to run from a belief that no observation could change. This may wait for the device."""

    def beliefs(self, step: int, state: State, last: bool) -> Iterator[tuple[int, State]]:
        """The beliefs that are final once `step` steps have led to `state`, each with its own step."""
        yield step, state

    def trouble(self, steps: Diagnostics) -> tuple[Tensor, str] | None:
        """Which of a series of `steps` show that the filter has lost track, and what to say about it."""
        return None

    def check(self, observations: Seen) -> None:
        """Refuse observations whose shape or device does not fit. No value is read."""
        if not isinstance(observations, Seen):
            raise InputError(f"Expected Observations or Measurements, not {type(observations).__name__}.")
        here = self.flow.domain.device
        there = (observations.values if isinstance(observations, Measurements) else observations.mask).device
        if not len(observations):
            raise InputError("The observations have no steps.")
        require_same_frame(self.flow.frame, observations.frame)
        if here != there:
            raise InputError(f"The filter is on {here} and the observations on {there}: move them with .to(device).")
