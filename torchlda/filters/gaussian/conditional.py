"""The conditional-Gaussian filter."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, cast, get_args

import torch
from torch import Tensor

from torchlda.core.draws import Batch, Generators, batch_shape
from torchlda.core.errors import InputError
from torchlda.core.records import Record
from torchlda.data.observations import Observations
from torchlda.filters.base import Diagnostics, Seen
from torchlda.filters.gaussian.condensed import Condensed
from torchlda.filters.gaussian.evidence import Information, Rows, sensor_rows
from torchlda.filters.gaussian.legs import Legs
from torchlda.filters.gaussian.linear import LinearFilter, tracers_seen
from torchlda.filters.gaussian.mean_field import safe_terms, safe_window
from torchlda.filters.gaussian.state import Gaussian, predict
from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import Transition
from torchlda.particles.tracers import Tracers
from torchlda.sensors.linear import LinearSensor

Form = Literal["auto", "observation", "information"]


@dataclass(frozen=True)
class Window(Record):
    """A forecast to the time of the evidence, the evidence, and a forecast to the window's end.

    A forecast is None where no time passes.
    """

    lead: Transition | None
    evidence: Rows | Information
    trail: Transition | None


class ConditionalGaussianFilter(LinearFilter[Gaussian, Window]):
    """The exact posterior of a linear flow given its tracers' tracks: Proposition 1 of Chen and Fu (2023).

    Given the tracks, displacements are linear in the modes, so this is a Kalman filter. It conditions on a
    step's displacements and forecasts exactly to the step's end, which is stable at any step size and
    tends to the paper's (6) as `dt → 0`. `EulerFilter` is (6) as printed.

    Args:
        flow: A `LinearFlow`, of any basis.
        tracers: `Tracers`, to read `Observations` of whole tracks. Or a `LinearSensor`, to read
            `Measurements`, which are taken one time at a time.
        window: How many steps the driver takes as one update, at their middle. `1` is exact. `"auto"`
            takes as many as cost under 1 % of RMSE; the most demanding experiment of a batch decides.
        form: Whether to update in `"observation"` space or by adding `"information"`. They agree to
            rounding, and `"auto"` takes the one with the smaller matrix to factorise. If both are `"auto"`
            and modes far outnumber tracers, each tracer's steps in a window are condensed, within that 1 %.

    >>> import torch, torchlda as lda
    >>> flow, tracers = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=2)), lda.Tracers(12)
    >>> twin = lda.simulate(flow, tracers, steps=5, dt=0.01, batch=3, generator=torch.Generator())
    >>> kalman = lda.ConditionalGaussianFilter(flow, tracers)
    >>> state, info = kalman(kalman.init(batch=3), twin.observations[0])
    >>> state.covariance.shape, info.log_likelihood.shape
    (torch.Size([3, 24, 24]), torch.Size([3]))
    """

    takes_sensors = True

    def __init__(
        self,
        flow: LinearFlow,
        tracers: Tracers | LinearSensor,
        *,
        window: int | Literal["auto"] = "auto",
        form: Form = "auto",
    ) -> None:
        super().__init__(flow, tracers)
        if window != "auto" and not (isinstance(window, int) and window >= 1):
            raise InputError(f"window must be 'auto' or a positive whole number of steps, not {window!r}.")
        if form not in get_args(Form):
            raise InputError(f"form must be one of {get_args(Form)}, not {form!r}.")
        if self.sensor is not None and window not in ("auto", 1):
            raise InputError("Only the tracks of Tracers in Fourier modes can be taken in windows: window must be 1.")
        self.window = window if self.sensor is None else 1
        self.form = form

    def init(self, batch: Batch = (), time: float | Tensor = 0.0, generator: Generators | None = None) -> Gaussian:
        """The flow's equilibrium at `time`."""
        return Gaussian.independent(self.process.equilibrium(self._start(batch, time)))

    def longest_window(self, edges: Tensor) -> int:
        return safe_window(self.flow, self.tracers, edges) if self.window == "auto" else self.window

    def terms(self, edges: Tensor) -> int | None:
        return safe_terms(self.flow, self.tracers, edges) if self.window == self.form == "auto" else None

    def footprint(self, observations: Seen, steps: int) -> int:
        if self.sensor is not None:
            return 4 * self.process.modes * observations.mask.shape[-1]
        legs = self.tracers.count * steps
        if self.terms(observations.edges):
            return 2 * self.process.modes * legs
        if self._sums(legs) and self.tracers.slip is None:
            return 4 * self.process.modes**2 + 8 * legs * (1 + sum(self.flow.basis.reach))
        return super().footprint(observations, steps)

    def plan(
        self, observations: Seen, edges: list[int], batch: torch.Size, generator: Generators | None
    ) -> Sequence[Window]:
        if self.sensor is not None:
            return self._sensed(self.sensor, observations[edges[0] : edges[-1]])
        if not (terms := self.terms(observations.edges)):
            return super().plan(observations, edges, batch, generator)
        legs = Legs.gather(cast(Observations, observations), self.tracers, edges, tracers_seen(observations, edges))
        return self._windows(legs, Condensed.of(legs, self.flow.basis, terms))

    def prepare(self, observations: Observations, edges: list[int], chosen: Tensor | None) -> list[Window]:
        legs = Legs.gather(observations, self.tracers, edges, chosen)
        build = legs.information if self._sums(len(legs.tracer)) else legs.rows
        return self._windows(legs, build(self.flow.basis, self.tracers))

    def step(self, state: Gaussian, prepared: Window) -> tuple[Gaussian, Diagnostics]:
        forecast = state if prepared.lead is None else predict(state, prepared.lead)
        analysis, diagnostics = self.condition(forecast, prepared.evidence)
        return analysis if prepared.trail is None else predict(analysis, prepared.trail), diagnostics

    def forward(self, state: Gaussian, observations: Seen) -> tuple[Gaussian, Diagnostics]:
        """Take in `observations`, and return the belief at their end. Tracks are taken as one window."""
        if self.sensor is None:
            return super().forward(state, cast(Observations, observations))
        self.check(observations)
        reports = []
        for window in self._sensed(self.sensor, observations):
            state, diagnostics = self.step(state, window)
            reports.append(diagnostics)
        return state, sum(reports[1:], reports[0])

    def _sensed(self, sensor: LinearSensor, observations: Seen) -> list[Window]:
        """Return a window for each step that a sensor reads."""
        rank = len(batch_shape(observations.batch_shape, self.batch_shape))
        rows = sensor_rows(sensor, self.flow.basis, sensor.read(observations, rank))
        evidence = rows.summed() if self._sums(rows.data.shape[-1] // 2) else rows
        edges = observations.edges
        forecasts = self.process.transitions(edges[:-1], edges.diff())
        # A measurement is made at the end of its step, and a track's velocity is that at the start.
        if isinstance(observations, Observations):
            return Window(None, evidence, forecasts).unbind(len(observations))
        return Window(forecasts, evidence, None).unbind(len(observations))

    def condition(self, state: Gaussian, evidence: Rows | Information) -> tuple[Gaussian, Diagnostics]:
        """Take in `evidence`, with no time passing."""
        return evidence.condition(state)

    def _windows(self, legs: Legs, evidence: Rows | Information) -> list[Window]:
        process = self.process
        lead = process.transitions(legs.start, legs.middle - legs.start) if legs.steps > 1 else None
        return Window(lead, evidence, process.transitions(legs.middle, legs.end - legs.middle)).unbind(len(legs.end))

    def _sums(self, legs: int) -> bool:
        return legs > self.process.modes if self.form == "auto" else self.form == "information"
