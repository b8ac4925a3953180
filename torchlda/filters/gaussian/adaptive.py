"""The closed-form filter of a flow that a network steers."""

from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from torchlda.core.draws import Batch, Generators
from torchlda.core.errors import InputError
from torchlda.core.layout import join
from torchlda.core.records import Record
from torchlda.data.observations import Observations
from torchlda.filters.base import Diagnostics, Seen
from torchlda.filters.gaussian.evidence import Information, Rows
from torchlda.filters.gaussian.legs import Legs
from torchlda.filters.gaussian.linear import LinearFilter
from torchlda.filters.gaussian.state import Gaussian, predict
from torchlda.flows.neural.adaptive import AdaptiveFlow
from torchlda.flows.process import Moments, Transition
from torchlda.flows.running import subdivided
from torchlda.particles.tracers import Tracers


@dataclass(frozen=True)
class Informed(Gaussian):
    """A Gaussian belief, what `recent` observations added to the modes' mean, and the latest `inputs`."""

    recent: Tensor
    inputs: Tensor


@dataclass(frozen=True)
class Step(Record):
    """One step's evidence, and the inputs that come with it."""

    time: Tensor
    dt: Tensor
    evidence: Rows | Information
    inputs: Tensor | None


class AdaptiveFilter(LinearFilter[Informed, Step]):
    """The exact posterior of an `AdaptiveFlow`: a Kalman filter that asks the network for the law of each step.

    >>> import torchlda as lda
    >>> linear, tracers = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=1)), lda.Tracers(4)
    >>> twin = lda.simulate(linear, tracers, steps=5, dt=0.01, generator=torch.Generator())
    >>> lda.run(AdaptiveFilter(lda.AdaptiveFlow(linear, dt=0.01), tracers), twin.observations).mean.shape
    torch.Size([6, 4])
    """

    def __init__(self, flow: AdaptiveFlow, tracers: Tracers) -> None:
        if not isinstance(flow, AdaptiveFlow):
            raise InputError(
                f"AdaptiveFilter needs an AdaptiveFlow, not {type(flow).__name__}. "
                "Use ConditionalGaussianFilter for the tracks of a LinearFlow, and otherwise an ensemble filter."
            )
        super().__init__(flow.linear, tracers)
        self.adaptive = flow

    @property
    def model(self) -> AdaptiveFlow:
        return self.adaptive

    def init(self, batch: Batch = (), time: float | Tensor = 0.0, generator: Generators | None = None) -> Informed:
        """The linear flow's equilibrium."""
        rest = Gaussian.independent(self.process.equilibrium(self._start(batch, time)))
        recent = torch.zeros_like(rest.mean[..., : self.flow.basis.modes])
        inputs = rest.covariance.new_zeros(*recent.shape[:-1], self.adaptive.inputs)
        return Informed(rest.mean, rest.covariance, recent, inputs)

    def check(self, observations: Seen) -> None:
        super().check(observations)
        assert isinstance(observations, Observations)
        given, needed = 0 if observations.inputs is None else observations.inputs.shape[-1], self.adaptive.inputs
        if needed and given != needed:
            raise InputError(f"The flow reads {needed} inputs at each step, but the observations have {given}.")

    def plan(self, observations: Seen, edges: list[int], batch: torch.Size, generator: Generators | None) -> list[Step]:
        assert isinstance(observations, Observations)
        self.adaptive.check_steps(observations.dt[edges[0] : edges[-1]])
        return list(super().plan(observations, edges, batch, generator))

    def prepare(self, observations: Observations, edges: list[int], chosen: Tensor | None) -> list[Step]:
        if any(end - start > 1 for start, end in pairwise(edges)):
            raise InputError("AdaptiveFilter takes one step at a time: use run for more.")
        legs = Legs.gather(observations, self.tracers, edges, chosen)
        build = legs.information if len(legs.tracer) > self.process.modes else legs.rows
        inputs = observations[edges[0] : edges[-1]].inputs if self.adaptive.inputs else None
        steps = Step(legs.start, legs.end - legs.start, build(self.flow.basis, self.tracers), inputs)
        return steps.unbind(len(edges) - 1)

    def step(self, state: Informed, prepared: Step) -> tuple[Informed, Diagnostics]:
        analysis, diagnostics = prepared.evidence.condition(state)
        recent = state.recent + (analysis.mean - state.mean)[..., : self.flow.basis.modes]
        inputs = state.inputs if prepared.inputs is None else prepared.inputs.to(state.inputs).expand_as(state.inputs)
        known = Informed(analysis.mean, analysis.covariance, recent, inputs)
        return self._advanced(known, prepared.time, prepared.dt), diagnostics

    def predict(self, state: Informed, start: float, end: float, generator: Generators | None) -> Informed:
        """The inputs stay as they last were."""
        for step in zip(*subdivided(start, end, self.adaptive.steps(end - start), self.flow.domain), strict=True):
            state = self._advanced(state, *step)
        return state

    def _advanced(self, state: Informed, time: Tensor, dt: Tensor) -> Informed:
        flow, modes, dt = self.adaptive, self.flow.basis.modes, dt.to(state.covariance.dtype)
        belief = Moments(state.mean[..., :modes], state.variance[..., :modes])
        law = flow.tendency(belief, state.recent, state.inputs).held(dt)
        if self.tracers.slip is not None:
            law = Transition.combine(join, [law, self.tracers.slip.transition(time, dt)])
        later = predict(state, law)
        return replace(state, **vars(later), recent=state.recent * torch.exp(-dt / flow.memory))
