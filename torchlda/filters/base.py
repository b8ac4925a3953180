"""The interface that every filter shares, and the diagnostics that its steps report."""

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

State = TypeVar("State", bound=Record)  # a filter's belief at one time
Prepared = TypeVar("Prepared", bound=Record)  # what `plan` gives to `step` for one window
Kept = TypeVar("Kept", covariant=True)  # the result of a whole run
Collected = TypeVar("Collected", bound=Record, contravariant=True)  # a state that is collected
ObservationRecord = Observations | Measurements  # either kind of record that a filter can read

LOG_TWO_PI = math.log(math.tau)


@dataclass(frozen=True)
class Diagnostics(Record):
    """How well a filter predicted what it saw, in each experiment of the batch.

    Each step reports its own diagnostics, and `+` adds them up. The innovation is the difference
    between the values that were seen and those that the filter predicted.

    Args:
        log_likelihood: The log density of the values seen, given all earlier ones, `[...]`. For
            tracks, the values are velocities: displacement over `dt`.
        misfit: The squared innovation, in units of its expected covariance, `[...]`.
        count: How many values were seen, `[...]`. `misfit / count` averages 1 when the model is
            right.
        sample_size: A particle filter's effective sample size before it resamples, `[...]`.

    Examples:
        >>> step = Diagnostics(torch.tensor(-3.0), torch.tensor(2.5), torch.tensor(2.0))
        >>> total = step + step
        >>> total.misfit / total.count
        tensor(1.2500)
    """

    log_likelihood: Tensor
    misfit: Tensor
    count: Tensor
    sample_size: Tensor | None = None

    @staticmethod
    def gaussian(
        misfit: Tensor, volume: Tensor | float, count: Tensor, log_scale: Tensor
    ) -> "Diagnostics":
        """Return the diagnostics of Gaussian innovations that were divided by their noises.

        Args:
            misfit: The squared innovation, in units of its covariance, `[...]`.
            volume: The log determinant of the covariance of the divided innovations, `[...]`.
            count: How many values were seen, `[...]`.
            log_scale: The log of the product of the noises, which undoes the division, `[...]`.
        """
        deviance = (misfit + volume).add(count, alpha=LOG_TWO_PI)
        log_likelihood = deviance.mul_(-0.5) - log_scale
        return Diagnostics(log_likelihood, misfit, count.expand_as(misfit))

    def __add__(self, other: Self) -> Self:
        return self.combine(lambda pair: pair[0] + pair[1], [self, other])


def summed(reports: Sequence[Diagnostics]) -> Diagnostics:
    """Return the sum of the diagnostics of one or more steps."""
    return sum(reports[1:], start=reports[0])


class Collector(Protocol[Collected, Kept]):
    """Gathers the beliefs of a run into its result."""

    def add(self, step: int, state: Collected) -> None:
        """Keep `state` as the belief after `step` steps."""

    def posterior(self, edges: Tensor, diagnostics: Diagnostics) -> Kept:
        """Return all that was kept. `edges` are the times between which the steps run."""


class Filter(nn.Module, ABC, Generic[State, Prepared, Kept]):
    """The base class of filters, which follow a flow through a record of observations.

    A filter holds only parameters. Its belief about the flow is a separate, immutable state.
    `init` returns the first state, and `forward(state, observations)` returns the next state and
    its `Diagnostics`, without ever waiting for the device. `run` does this for a whole record.

    A window is one or more consecutive steps that the filter takes in one call. The work on it has
    two halves. `plan` does what does not depend on the state, so `run` can call it for many windows
    at once. `step` does the rest. `forward` does both.

    Attributes:
        flow: The model that the filter forecasts with.

    Examples:
        >>> import torchlda as lda
        >>> isinstance(lda.ETKF(lda.Lorenz63(), lda.Sensor(1.0), members=10), lda.Filter)
        True
    """

    flow: Flow

    @property
    @abstractmethod
    def batch_shape(self) -> torch.Size:
        """The shape of the batch over which the parameters differ."""

    @abstractmethod
    def init(
        self, batch: Batch = (), time: float | Tensor = 0.0, generator: Generators | None = None
    ) -> State:
        """Return the belief before any observation.

        Args:
            batch: The number of experiments, or the shape of their batch.
            time: The time of the belief, in the flow's units.
            generator: The source of randomness, for a filter that needs one.
        """

    @abstractmethod
    def plan(
        self,
        observations: ObservationRecord,
        edges: list[int],
        batch: torch.Size,
        generator: Generators | None,
    ) -> Sequence[Prepared]:
        """Return the input to `step` for each window between the step numbers `edges`.

        This may wait for the device.
        """

    @abstractmethod
    def step(self, state: State, prepared: Prepared) -> tuple[State, Diagnostics]:
        """Take in one window, and return the belief at its end with its diagnostics."""

    @abstractmethod
    def footprint(self, observations: ObservationRecord, steps: int) -> int:
        """Return about how many numbers `plan` handles for one window of one experiment."""

    @abstractmethod
    def collector(self, keep: str) -> Collector[State, Kept]:
        """Return the object that gathers the result of a run."""

    @property
    def model(self) -> Flow:
        """The flow that this filter was given."""
        return self.flow

    def predict(
        self, state: State, start: float, end: float, generator: Generators | None
    ) -> State:
        """Return the belief at time `end`, from `state` at time `start`, with nothing observed."""
        raise InputError(f"{type(self).__name__} cannot forecast.")

    def select(
        self, observations: ObservationRecord, generator: Generators | None
    ) -> ObservationRecord:
        """Return the part of `observations` that this filter looks at, which by default is all."""
        return observations

    def longest_window(self, edges: Tensor) -> int:
        """Return how many of the steps between the times `edges` one call of `step` may take."""
        return 1

    def terms(self, edges: Tensor) -> int | None:
        """Return to how many sums `plan` condenses a track in a window, or None if it does not."""
        return None

    def adopt(self, state: State, fresh: State) -> State:
        """Return a user's `state`, expanded to the batch and the fields of a `fresh` one."""
        return fresh.combine(lambda pair: pair[0].expand_as(pair[1]), [state, fresh])

    def check_start(self, state: State) -> None:
        """Refuse a first belief that no observation could change. This may wait for the device."""

    def beliefs(self, step: int, state: State, last: bool) -> Iterator[tuple[int, State]]:
        """Yield the beliefs that are final once `step` steps have led to `state`.

        Each comes with the number of its own step, because a smoother finishes beliefs about
        earlier times. `last` says whether the record ends here.
        """
        yield step, state

    def lost_track(self, steps: Diagnostics) -> tuple[Tensor, str] | None:
        """Look for signs that the filter has lost track, in the diagnostics of a series of steps.

        Return a mask of the steps that show it and a sentence of advice, or None if none does.
        """
        return None

    def check(self, observations: ObservationRecord) -> None:
        """Refuse observations whose shape, frame or device does not fit. No value is read."""
        if not isinstance(observations, ObservationRecord):
            raise InputError(
                f"Expected Observations or Measurements, not {type(observations).__name__}."
            )
        if not len(observations):
            raise InputError("The observations have no steps.")
        require_same_frame(self.flow.frame, observations.frame)

        own_device = self.flow.domain.device
        if isinstance(observations, Measurements):
            data_device = observations.values.device
        else:
            data_device = observations.mask.device
        if own_device != data_device:
            raise InputError(
                f"The filter is on {own_device} and the observations on {data_device}: "
                "move them with .to(device)."
            )
