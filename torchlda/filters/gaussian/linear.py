"""What the filters of linear flows share."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from torchlda.core.draws import Batch, Generators, batch_shape
from torchlda.core.errors import InputError
from torchlda.core.layout import squared
from torchlda.data.observations import Observations
from torchlda.filters.base import Collector, Diagnostics, Filter, Prepared, Seen, State
from torchlda.filters.gaussian.posterior import History, Posterior
from torchlda.filters.gaussian.state import Gaussian, predict
from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import JointProcess, LinearProcess, Moments
from torchlda.particles.tracers import Tracers
from torchlda.sensors.linear import Displacements, LinearSensor


def tracers_seen(observations: Seen, edges: list[int]) -> Tensor | None:
    """The indices of those seen between the first and last of `edges`, and at least one; or None for all."""
    seen = observations.mask[edges[0] : edges[-1]].flatten(0, -2).any(0)
    return None if seen.all() else seen.nonzero()[:, 0] if seen.any() else seen.new_zeros(1).long()


def require_tracks(method: Filter, flow: object, tracers: object) -> None:
    """Refuse all but the tracks of `Tracers` in a linear flow of Fourier modes."""
    if not isinstance(flow, LinearFlow) or not isinstance(tracers, Tracers):
        raise InputError(
            f"{type(method).__name__} needs a LinearFlow and Tracers, not {type(flow).__name__} and "
            f"{type(tracers).__name__}. Give it a linear model of the flow, or use an ensemble filter; "
            "an AdaptiveFlow takes an AdaptiveFilter. ConditionalGaussianFilter also takes a LinearSensor."
        )
    if not flow.is_fourier:
        raise InputError(f"{type(method).__name__} needs Fourier modes. ConditionalGaussianFilter takes any basis.")


class LinearFilter(Filter[State, Prepared, Posterior]):
    """Follows a linear `flow` through the tracks of `tracers`, in closed form.

    A subclass that `takes_sensors` may be given a `LinearSensor` in their place, and a flow of any
    basis. It then reads through `sensor`, which is otherwise None.
    """

    flow: LinearFlow
    takes_sensors = False

    def __init__(self, flow: LinearFlow, tracers: Tracers | LinearSensor) -> None:
        super().__init__()
        self.sensor: LinearSensor | None = None
        is_general = self.takes_sensors and isinstance(flow, LinearFlow)
        if is_general and isinstance(tracers, LinearSensor):
            self.flow = flow
            self.sensor = tracers.to(flow.domain)
        elif is_general and isinstance(tracers, Tracers) and not flow.is_fourier:
            self.flow = flow
            self.sensor = Displacements(tracers).to(flow.domain)
        else:
            require_tracks(self, flow, tracers)
            self.flow = flow
            self.tracers = cast(Tracers, tracers)
            self.tracers.require_noise()

    @property
    def process(self) -> LinearProcess:
        """What is estimated: the flow's modes, then the tracers' slip or the sensor's nuisance."""
        own = self.tracers.slip if self.sensor is None else self.sensor.nuisance()
        return self.flow.process if own is None else JointProcess(self.flow.process, own)

    @property
    def batch_shape(self) -> torch.Size:
        return batch_shape(self.flow.batch_shape, (self.sensor or self.tracers).batch_shape)

    @abstractmethod
    def prepare(self, observations: Observations, edges: list[int], chosen: Tensor | None) -> Sequence[Prepared]:
        """The input to `step` for each window between `edges`. Tracers not `chosen` are masked throughout."""

    def plan(
        self, observations: Seen, edges: list[int], batch: torch.Size, generator: Generators | None
    ) -> Sequence[Prepared]:
        return self.prepare(cast(Observations, observations), edges, tracers_seen(observations, edges))

    def footprint(self, observations: Seen, steps: int) -> int:
        return 4 * self.process.modes * self.tracers.count * steps

    def collector(self, keep: str) -> Collector[State, Posterior]:
        return cast(Collector[State, Posterior], History(self.flow, keep))

    def forward(self, state: State, observations: Observations) -> tuple[State, Diagnostics]:
        """Assimilate `observations` as one window, and return the belief at their end."""
        self.check(observations)
        return self.step(state, self.prepare(observations, [0, len(observations)], None)[0])

    def predict(self, state: State, start: float, end: float, generator: Generators | None) -> State:
        law = self.process.transition(*self.flow.domain.new_tensor([start, end - start], dtype=torch.float64))
        if isinstance(state, Moments):
            variance = squared(law.factor) * state.variance + law.variance
            return cast(State, Moments(law.factor * state.mean + law.offset, variance))
        return cast(State, predict(cast(Gaussian, state), law))

    def check(self, observations: Seen) -> None:
        if self.sensor is not None:
            super().check(observations)
            return
        if not isinstance(observations, Observations):
            raise InputError(f"{type(self).__name__} reads Observations of tracks, not {type(observations).__name__}.")
        super().check(observations)
        if (count := observations.mask.shape[-1]) != self.tracers.count:
            raise InputError(f"The filter is for {self.tracers.count} tracers, but {count} were observed.")
        if self.tracers.noise.dtype != self.flow.domain.dtype:
            raise InputError("The flow and the tracers differ in precision: call .float() or .double().")

    def _start(self, batch: Batch, time: float | Tensor) -> Tensor:
        """`time`, once for each experiment."""
        shape = batch_shape(batch, self.batch_shape)
        return time + torch.zeros(shape, dtype=torch.float64, device=self.flow.domain.device)
