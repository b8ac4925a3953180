"""The interface that every filter shares."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Generic, Protocol, TypeVar, cast

import torch
from torch import Tensor, nn

from torchlda.core.draws import Batch, Generators, batch_shape
from torchlda.core.errors import InputError
from torchlda.core.identity import Identified
from torchlda.core.loops import compiled_steps
from torchlda.core.overrides import is_built_in
from torchlda.core.records import Record
from torchlda.core.stacks import Stack
from torchlda.data.measurements import Measurements
from torchlda.data.observations import Observations
from torchlda.filters.calls import call
from torchlda.filters.diagnostics import Diagnostics as Diagnostics
from torchlda.filters.diagnostics import step_result
from torchlda.filters.diagnostics import summed as summed
from torchlda.filters.states import tensors_of, with_leaves
from torchlda.flows.base import Flow
from torchlda.geo.frame import require_same_frame

if TYPE_CHECKING:
    from torchlda.filters.beliefs import Belief

State = TypeVar("State", bound=Record)  # all that a filter carries from step to step
Prepared = TypeVar("Prepared", bound=Record)  # what `plan` gives to `step` for one window
Kept = TypeVar("Kept", covariant=True)  # the result of a whole run
Collected = TypeVar("Collected", bound=Record)  # a state that is collected
ObservationRecord = Observations | Measurements  # either kind of record that a filter can read


class Collector(Protocol[Collected, Kept]):
    """Gathers the beliefs of a run into its result."""

    def add(self, step: int, state: Collected) -> None:
        """Keep `state` as the belief after `step` steps."""

    def add_many(self, steps: Sequence[int], states: Stack[Collected]) -> None:
        """Keep each of `states` as the belief after its number of `steps`."""
        for index, step in enumerate(steps):
            self.add(step, states.copy_of(index))

    def posterior(self, edges: Tensor, diagnostics: Diagnostics) -> Kept:
        """Return all that was kept. `edges` are the times between which the steps run."""


class Filter(Identified, ABC, Generic[State, Prepared, Kept]):
    """The base class of filters, which follow a flow through a record of observations.

    A filter holds only parameters. All that changes from step to step is in a separate state. A
    subclass sets `self.flow`, and defines `init` and then either `forward`, or `predict` and
    `update`. Each may leave out the argument `generator`. `run`, the experiments and the trainings
    call whichever of these methods a subclass overrides, and any forward hooks.

    The state may be an `Ensemble`, a `Gaussian`, `Moments`, or a dataclass, named tuple or dict of
    tensors and numbers. `belief` says what it means.

    Attributes:
        flow: The model that the filter forecasts with.

    Examples:
        This filter moves its estimate half way to each measurement of the whole state.

        >>> import torchlda as lda
        >>> class Nudging(lda.Filter):
        ...     def __init__(self, flow):
        ...         super().__init__()
        ...         self.flow = flow
        ...
        ...     def init(self, batch=(), time=0.0, generator=None):
        ...         mean = torch.zeros(*batch, self.flow.width)
        ...         return lda.Moments(mean, torch.ones_like(mean))
        ...
        ...     def forward(self, state, observations):
        ...         mean = (state.mean + observations.values[0]) / 2
        ...         return lda.Moments(mean, state.variance), None
        >>> measurements = lda.Measurements([1.0, 2.0], torch.full((2, 3), 4.0))
        >>> lda.run(Nudging(lda.Lorenz63()), measurements).mean[:, 0]
        tensor([0., 2., 3.])
    """

    flow: Flow
    _batch_shape: Batch = ()
    longest_chunk = 256  # `plan` is given at most this many windows at once, however small they are

    @abstractmethod
    def init(
        self, batch: Batch = (), time: float | Tensor = 0.0, generator: Generators | None = None
    ) -> State:
        """Return the state before any observation.

        Args:
            batch: The number of experiments, or the shape of their batch. `run` and the
                experiments always give a shape.
            time: The time of the state, in the flow's units.
            generator: The source of randomness, for a filter that needs one.
        """

    def predict(
        self, state: State, start: float, end: float, generator: Generators | None = None
    ) -> State:
        """Return the state at a later time, with nothing observed.

        Args:
            state: The state at the time `start`.
            start: The time of `state`, in the flow's units.
            end: The time of the result.
            generator: The source of randomness, for a filter that needs one.

        Raises:
            InputError: If the subclass does not define this.
        """
        raise InputError(
            f"{type(self).__name__} cannot forecast: "
            "give it a method `predict(state, start, end, generator)`."
        )

    def update(
        self, state: State, observations: ObservationRecord, generator: Generators | None = None
    ) -> tuple[State, Diagnostics]:
        """Take in one step of observations, with no time passing.

        Args:
            state: The state at the time of the observations. That is the end of a step of
                `Measurements`, and the start of a step of `Observations`.
            observations: One step, whose tensors keep their axis of time.
            generator: The source of randomness, for a filter that needs one.

        Returns:
            The corrected state and its `Diagnostics`. A subclass may return None for those, or a
            dict with some of their fields.

        Raises:
            InputError: If the subclass does not define this.
        """
        raise InputError(
            f"{type(self).__name__} has no `update`: a filter defines either `forward`, or "
            "`predict` and `update`."
        )

    def forward(
        self, state: State, observations: ObservationRecord, generator: Generators | None = None
    ) -> tuple[State, Diagnostics]:
        """Take each step of `observations`, by `predict` and `update` in the order of their times.

        Args:
            state: The state at the start of the observations.
            observations: One step or more. `run` gives one at a time.
            generator: The source of randomness, for a filter that needs one.

        Returns:
            The state at the end of the observations, and the diagnostics, as for `update`.
        """
        reports = []
        for step in observations:
            if self.defines("plan") and not self.defines("update"):
                batch = batch_shape(step.batch_shape, self.batch_shape)
                (prepared,) = self.plan(step, [0, 1], batch, generator)
                state, diagnostics = self.step(state, prepared)
            else:
                state, diagnostics = self._predict_and_update(state, step, generator)
            reports.append(diagnostics)
        return state, summed(reports)

    def belief(self, state: State) -> "Belief":
        """Return what `state` says of the flow, which is what results keep and experiments score.

        By default this is the state itself, if it is an `Ensemble`, a `Gaussian` or `Moments`.
        Otherwise it is made from the state's field `members`, or from its `mean` with its
        `covariance` or `variance`. Failing that, it is the one field that is itself a belief.

        Args:
            state: A state of this filter.

        Returns:
            An `Ensemble`, a `Gaussian` or `Moments`, about the flow's state `[..., n]`.

        Raises:
            InputError: If none is found, in which case a subclass must override this.
        """
        from torchlda.filters.beliefs import find_belief

        belief = find_belief(state)
        if belief is None:
            raise InputError(
                f"The state of {type(self).__name__} is a {type(state).__name__} with no "
                "`members`, and no `mean` with a `variance` or `covariance`. Give the filter a "
                "method `belief(state)` that returns an Ensemble, a Gaussian or Moments."
            )
        return belief

    @property
    def batch_shape(self) -> torch.Size:
        """The shape of the batch over which the parameters differ.

        It covers the batches of the flows, sensors and filters that this one holds. A subclass
        whose own parameters differ across a batch assigns their shape to it.
        """
        shapes = [getattr(child, "batch_shape", ()) for child in self.children()]
        return batch_shape(self._batch_shape, *shapes)

    def __setattr__(self, name: str, value: Tensor | nn.Module) -> None:
        super().__setattr__("_batch_shape" if name == "batch_shape" else name, value)

    @property
    def model(self) -> Flow:
        """The flow that this filter was given. A subclass's own module of this name comes first."""
        return cast(Flow, dict(self.named_children()).get("model", self.flow))

    def defines(self, name: str) -> bool:
        """Return whether this filter has a method of this `name` other than the base class's."""
        return name in vars(self) or getattr(type(self), name) is not getattr(Filter, name)

    @property
    def takes_batched_parameters(self) -> bool:
        """Whether a sweep may give this filter a flow or a sensor that differs across the batch.

        A filter that was written from scratch says so by setting `batch_shape`.
        """
        has_own_shape = "_batch_shape" in vars(self) or self.defines("batch_shape")
        return has_own_shape or is_built_in(self, "forward", "update")

    @property
    def has_own_parts(self) -> bool:
        """Whether a user has written the `predict` or the `update` that `forward` must call."""
        return self.defines("update") and not is_built_in(self, "predict", "update")

    @property
    def can_plan(self) -> bool:
        """Whether `plan` and `step` are sure to give what calling the filter would."""
        is_called_as_usual = type(self).__call__ is nn.Module.__call__
        is_unchanged = is_called_as_usual and is_built_in(self, "forward")
        return self.defines("plan") and is_unchanged and not self.has_own_parts

    def plan(
        self,
        observations: ObservationRecord,
        edges: list[int],
        batch: torch.Size,
        generator: Generators | None,
    ) -> Sequence[Prepared]:
        """Return the input to `step` for each window between the step numbers `edges`.

        `plan` and `step` are an optional fast path, which splits `forward` in two. A window is one
        or more steps that are taken in one call. `plan` does what does not depend on the state, for
        many windows at once. It may wait for the device. If it returns a `Stack` or `Stacks`, the
        windows are offered to `take_together`.
        """
        raise NotImplementedError

    def step(self, state: State, prepared: Prepared) -> tuple[State, Diagnostics]:
        """Take in one planned window, and return the state at its end with its diagnostics."""
        raise NotImplementedError

    def take_together(
        self, state: State, windows: Stack[Prepared]
    ) -> tuple[Stack[State], Stack[Diagnostics]] | None:
        """Return what `step` would for each of `windows` in turn, if there is a faster way to it.

        By default there is one only if the filter is compiled. With None, `step` is called instead.
        """
        return compiled_steps(self, self.step, state, windows)

    def footprint(self, observations: ObservationRecord, steps: int) -> int:
        """Return about how many numbers `plan` handles for one window of one experiment."""
        return 1

    def collector(self, keep: str) -> Collector[State, Kept]:
        """Return the object that gathers the beliefs of a run into its result."""
        from torchlda.filters.collecting import BeliefHistory

        return cast(Collector[State, Kept], BeliefHistory(self.flow, keep, type(self).__name__))

    def _predict_and_update(
        self, state: State, observations: ObservationRecord, generator: Generators | None
    ) -> tuple[State, Diagnostics]:
        """Predict to the time of one step's `observations`, update, and predict to its end."""
        start, end = observations.edges.tolist()
        time = end if isinstance(observations, Measurements) else start
        # A smoother counts its lag in calls of `predict`, so it needs one even if no time passes.
        counts_steps = getattr(state, "past", None) is not None and start == end
        if time > start or counts_steps:
            state = cast(State, call(self, "predict", state, start, time, generator=generator))
        result = call(self, "update", state, observations, generator=generator)
        state, diagnostics = step_result(self, state, result, observations)
        if end > time:
            state = cast(State, call(self, "predict", state, time, end, generator=generator))
        return state, diagnostics

    def select(
        self, observations: ObservationRecord, generator: Generators | None
    ) -> ObservationRecord:
        """Return the part of `observations` that this filter looks at, which by default is all."""
        return observations

    def longest_window(self, edges: Tensor) -> int:
        """Return how many of the steps between the times `edges` one call of `step` may take."""
        return 1

    def steps_per_call(self, edges: Tensor) -> int:
        """Return the length of the windows in which a run takes the steps between `edges`."""
        return self.longest_window(edges)

    def terms(self, edges: Tensor) -> int | None:
        """Return to how many sums `plan` condenses a track in a window, or None if it does not."""
        return None

    def adopt(self, state: State, fresh: State) -> State:
        """Return a user's `state`, expanded to the batch and the fields of a `fresh` one."""
        if self.can_plan:
            return fresh.combine(lambda pair: pair[0].expand_as(pair[1]), [state, fresh])
        if type(state) is not type(fresh):
            raise InputError(
                f"The state of {type(self).__name__} is a {type(fresh).__name__}, "
                f"not a {type(state).__name__}."
            )
        # Where a user's tensors have their batch is not known, so only a belief's are expanded.
        given = self.belief(state)
        needed = self.belief(fresh)
        if given.mean.shape == needed.mean.shape:
            return state
        if given is not state or given.mean.shape != needed.mean.shape[-1:]:
            raise InputError(
                f"state has a mean of shape {list(given.mean.shape)}, not "
                f"{list(needed.mean.shape)}: make it with init(batch)."
            )
        batch = needed.mean.shape[:-1]
        expanded = {}
        for path, tensor in tensors_of(state).items():
            axis = {"members": 1, "log_weights": 1, "past": 2}.get(path, 0)  # where the batch goes
            before = tensor.shape[:axis]
            after = tensor.shape[axis:]
            widened = tensor.reshape(*before, *[1] * len(batch), *after)
            expanded[path] = widened.expand(*before, *batch, *after)
        return with_leaves(state, expanded)

    def check_durations(self, observations: ObservationRecord) -> None:
        """Refuse steps that are too long for the flow. This may wait for the device."""

    def check_start(self, state: State) -> None:
        """Refuse a first belief that no observation could change. This may wait for the device."""

    def beliefs(self, step: int, state: State, last: bool) -> Iterator[tuple[int, State]]:
        """Yield the beliefs that are final once `step` steps have led to `state`.

        Each comes with the number of its own step, because a smoother finishes beliefs about
        earlier times. `last` says whether the record ends here.
        """
        yield step, cast(State, self.belief(state))

    def lost_track(self, steps: Diagnostics) -> tuple[Tensor, str] | None:
        """Look for signs that the filter has lost track, in the diagnostics of a series of steps.

        Return a mask of the steps that show it and a sentence of advice, or None if none does.
        By default, the answer is that of a filter which this one wraps.
        """
        wrapped = [child for child in self.children() if isinstance(child, Filter)]
        return wrapped[0].lost_track(steps) if len(wrapped) == 1 else None

    def check_definition(self) -> None:
        """Refuse a subclass that lacks a part of the interface."""
        name = type(self).__name__
        if not isinstance(getattr(self, "flow", None), Flow):
            raise InputError(f"{name} must keep the Flow that it is given as `self.flow`.")
        has_parts = self.defines("predict") and self.defines("update")
        if not (has_parts or self.defines("forward") or self.defines("plan")):
            raise InputError(f"{name} must define either `forward`, or `predict` and `update`.")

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
