"""The closed-form filter of a flow that a network steers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from torchlda.core.draws import Batch, Generators
from torchlda.core.errors import InputError
from torchlda.core.layout import broadcast_cat
from torchlda.core.overrides import is_built_in
from torchlda.core.records import Record
from torchlda.core.stacks import Stack
from torchlda.data.observations import Observations
from torchlda.filters.base import Diagnostics, ObservationRecord
from torchlda.filters.gaussian.evidence import Evidence
from torchlda.filters.gaussian.legs import Legs
from torchlda.filters.gaussian.linear import LinearFilter
from torchlda.filters.gaussian.state import Gaussian, predict
from torchlda.flows.neural.adaptive import AdaptiveFlow
from torchlda.flows.process import Moments, Transition
from torchlda.flows.running import equal_steps
from torchlda.particles.tracers import Tracers


@dataclass(frozen=True)
class Informed(Gaussian):
    """A Gaussian belief, together with what else the network reads.

    Attributes:
        recent: What recent updates have added to the mean of the flow's modes, complex `[..., M]`.
            It fades over the flow's `memory`.
        inputs: The latest outside inputs, such as a wind, `[..., I]`.
    """

    recent: Tensor
    inputs: Tensor


@dataclass(frozen=True)
class AdaptiveStep(Record):
    """One step's start and duration, its evidence, and the outside inputs that come with it."""

    time: Tensor
    dt: Tensor
    evidence: Evidence
    inputs: Tensor | None


class AdaptiveFilter(LinearFilter[Informed, AdaptiveStep]):
    """The exact filter of an `AdaptiveFlow`.

    It is a Kalman filter that asks the flow's network for the linear law of each step. The network
    reads only what is known by then, so the posterior stays Gaussian. Steps are taken one at a
    time.

    Args:
        flow: The flow, which holds a linear model and the network that steers it.
        tracers: The tracers whose tracks are read.

    Raises:
        InputError: If the flow is not an `AdaptiveFlow`, or the tracers are not `Tracers`.

    Examples:
        >>> import torchlda as lda
        >>> linear = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=1))
        >>> tracers = lda.Tracers(4)
        >>> twin = lda.simulate(linear, tracers, steps=5, dt=0.01, generator=torch.Generator())
        >>> method = lda.AdaptiveFilter(lda.AdaptiveFlow(linear, dt=0.01), tracers)
        >>> lda.run(method, twin.observations).mean.shape
        torch.Size([6, 4])
    """

    def __init__(self, flow: AdaptiveFlow, tracers: Tracers) -> None:
        if not isinstance(flow, AdaptiveFlow):
            raise InputError(
                f"AdaptiveFilter needs an AdaptiveFlow, not {type(flow).__name__}. "
                "Use ConditionalGaussianFilter for the tracks of a LinearFlow, "
                "and otherwise an ensemble filter."
            )
        super().__init__(flow.linear, tracers)
        self.adaptive = flow
        self._require_unchanged_flow()

    @property
    def model(self) -> AdaptiveFlow:
        """The adaptive flow that this filter was given. `flow` is only its linear part."""
        return self.adaptive

    def init(
        self, batch: Batch = (), time: float | Tensor = 0.0, generator: Generators | None = None
    ) -> Informed:
        """Return the linear flow's equilibrium, with no recent updates and inputs of zero."""
        prior = Gaussian.independent(self.process.equilibrium(self._start_times(batch, time)))
        recent = torch.zeros_like(prior.mean[..., : self.flow.basis.modes])
        inputs = prior.covariance.new_zeros(*recent.shape[:-1], self.adaptive.inputs)
        return Informed(prior.mean, prior.covariance, recent, inputs)

    def step(self, state: Informed, prepared: AdaptiveStep) -> tuple[Informed, Diagnostics]:
        """Update by the step's evidence, and then predict to the step's end."""
        updated, diagnostics = self.take_evidence(state, prepared)
        return self._predict_step(updated, prepared.time, prepared.dt), diagnostics

    def take_evidence(
        self, state: Informed, prepared: AdaptiveStep
    ) -> tuple[Informed, Diagnostics]:
        """Update by the step's evidence, and note what that added to the mean."""
        analysis, diagnostics = prepared.evidence.condition(state)
        increment = analysis.mean - state.mean
        recent = state.recent + increment[..., : self.flow.basis.modes]
        inputs = state.inputs
        if prepared.inputs is not None:
            inputs = prepared.inputs.to(inputs).expand_as(inputs)
        return Informed(analysis.mean, analysis.covariance, recent, inputs), diagnostics

    def predict(
        self, state: Informed, start: float, end: float, generator: Generators | None = None
    ) -> Informed:
        """Return the belief at `end`, in the flow's own steps, with the latest inputs held."""
        step_count = self.adaptive.steps(end - start)
        starts, durations = equal_steps(start, end, step_count, self.flow.domain)
        for time, dt in zip(starts, durations, strict=True):
            state = self._predict_step(state, time, dt)
        return state

    def _predict_step(self, state: Informed, time: Tensor, dt: Tensor) -> Informed:
        """Return the belief one step later, under the law that the network gives for that step."""
        modes = self.flow.basis.modes
        dt = dt.to(state.covariance.dtype)
        belief = Moments(state.mean[..., :modes], state.variance[..., :modes])
        transition = self.adaptive.tendency(belief, state.recent, state.inputs).held(dt)
        if self.tracers.slip is not None:
            slip_transition = self.tracers.slip.transition(time, dt)
            transition = Transition.combine(broadcast_cat, [transition, slip_transition])
        forecast = predict(state, transition)
        recent = state.recent * torch.exp(-dt / self.adaptive.memory)
        return replace(state, mean=forecast.mean, covariance=forecast.covariance, recent=recent)

    def check(self, observations: ObservationRecord) -> None:
        """Refuse observations that do not fit, or that lack the inputs which the network reads."""
        super().check(observations)
        self._require_unchanged_flow()
        assert isinstance(observations, Observations)
        needed = self.adaptive.inputs
        given = 0 if observations.inputs is None else observations.inputs.shape[-1]
        if needed and given != needed:
            raise InputError(
                f"The flow reads {needed} inputs at each step, but the observations have {given}."
            )

    def _require_unchanged_flow(self) -> None:
        """Refuse a flow whose own methods this filter would pass over."""
        for name in "forward", "path", "forecast", "sample", "prior", "velocity":
            if not is_built_in(self.adaptive, name):
                raise InputError(
                    "AdaptiveFilter reads only a flow's network and its linear part, so it would "
                    f"ignore the `{name}` of this {type(self.adaptive).__name__}, which is "
                    "overridden or has a hook. Use an ensemble filter."
                )

    def plan(
        self,
        observations: ObservationRecord,
        edges: list[int],
        batch: torch.Size,
        generator: Generators | None,
    ) -> Sequence[AdaptiveStep]:
        """Prepare the steps between `edges`, once the flow has checked their durations."""
        self.check_durations(observations[edges[0] : edges[-1]])
        return super().plan(observations, edges, batch, generator)

    def check_durations(self, observations: ObservationRecord) -> None:
        """Refuse steps of tracks that are longer than the flow's own."""
        if isinstance(observations, Observations):
            self.adaptive.check_steps(observations.dt)

    def prepare(
        self, observations: Observations, edges: list[int], chosen: Tensor | None
    ) -> Stack[AdaptiveStep]:
        """Return each step's evidence, in the form that has the smaller matrix to factorise."""
        if any(end - start > 1 for start, end in pairwise(edges)):
            raise InputError("AdaptiveFilter takes one step at a time: use run for more.")
        legs = Legs.gather(observations, self.tracers, edges, chosen)
        evidence: Evidence
        # A leg is one tracer's move in one step. `rows` has two rows for each leg, and
        # `information` is a square matrix with two rows for each mode.
        if len(legs.tracer) > self.process.modes:
            evidence = legs.information(self.flow.basis, self.tracers)
        else:
            evidence = legs.rows(self.flow.basis, self.tracers)
        inputs = observations[edges[0] : edges[-1]].inputs if self.adaptive.inputs else None
        steps = AdaptiveStep(legs.start, legs.end - legs.start, evidence, inputs)
        return Stack(steps, len(edges) - 1)
