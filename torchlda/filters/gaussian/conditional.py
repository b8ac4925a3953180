"""The conditional-Gaussian filter: the Kalman filter of a linear flow, given tracks."""

from collections.abc import Sequence
from typing import Literal, cast, get_args

import torch
from torch import Tensor

from torchlda.core.draws import Batch, Generators, batch_shape
from torchlda.core.errors import InputError
from torchlda.core.limits import COVARIANCE_COPIES, require_memory
from torchlda.core.overrides import is_built_in
from torchlda.core.stacks import Stack
from torchlda.data.observations import Observations
from torchlda.filters.base import Diagnostics, ObservationRecord
from torchlda.filters.gaussian.condensed import Condensed
from torchlda.filters.gaussian.evidence import Evidence, Window, sensor_rows
from torchlda.filters.gaussian.legs import Legs
from torchlda.filters.gaussian.linear import LinearFilter, tracers_seen
from torchlda.filters.gaussian.mean_field import safe_terms, safe_window
from torchlda.filters.gaussian.series.windows import take_series
from torchlda.filters.gaussian.state import Gaussian, predict
from torchlda.flows.linear import LinearFlow
from torchlda.particles.tracers import Tracers
from torchlda.sensors.linear import LinearSensor

Form = Literal["auto", "observation", "information"]

# Information is summed from each leg's waves along the two axes. That takes about this many real
# numbers for each leg and wavenumber.
NUMBERS_PER_AXIS_WAVE = 8
# The information form is the faster once the values outnumber those of the state. With many modes
# only the arithmetic counts, and it is the faster from this share of them on.
MANY_MODES = 128
LARGE_INFORMATION_SHARE = 0.65


class ConditionalGaussianFilter(LinearFilter[Gaussian, Window]):
    """The exact filter of a linear flow, given tracks: Proposition 1 of Chen and Fu (2023).

    Given the tracks, displacements are linear in the modes, so this is a Kalman filter. It
    conditions on a step's displacements, and then forecasts exactly to the step's end. That is
    stable at any step size, and tends to the paper's equation (6) as `dt → 0`. `EulerFilter` is (6)
    as printed. The filter's state is a `Gaussian`.

    Args:
        flow: A `LinearFlow`, of any basis.
        tracers: Either `Tracers`, to read `Observations` of whole tracks, or a `LinearSensor`, to
            read `Measurements`, which are taken one time at a time.
        window: How many steps `run` takes as one update, at their middle. `1` is exact. `"auto"`
            takes as many as add under 1 % to the RMSE; in a batch, the most demanding experiment
            decides.
        form: Whether to update in `"observation"` space or by adding `"information"`. They agree to
            rounding, and `"auto"` takes the faster. If `window` and `form` are both `"auto"` and
            modes far outnumber tracers, each tracer's steps in a window are condensed to a few
            sums, within that 1 %.

    Raises:
        InputError: If the flow is not linear, if `window` or `form` is not valid, or if a window of
            several steps is asked of a sensor or of a basis that is not of Fourier modes.

    Examples:
        >>> import torch, torchlda as lda
        >>> flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=2))
        >>> tracers = lda.Tracers(12)
        >>> generator = torch.Generator()
        >>> twin = lda.simulate(flow, tracers, steps=5, dt=0.01, batch=3, generator=generator)
        >>> kalman = lda.ConditionalGaussianFilter(flow, tracers)
        >>> state, diagnostics = kalman(kalman.init(batch=3), twin.observations[0])
        >>> state.covariance.shape, diagnostics.log_likelihood.shape
        (torch.Size([3, 24, 24]), torch.Size([3]))
    """

    takes_sensors = True
    longest_chunk = 4096
    gain_factor = 1.0  # the factor on the mean's increments, which `SubsetFilter` may raise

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
            raise InputError(
                f"window must be 'auto' or a positive whole number of steps, not {window!r}."
            )
        if form not in get_args(Form):
            raise InputError(f"form must be one of {get_args(Form)}, not {form!r}.")
        if self.sensor is not None and window not in ("auto", 1):
            raise InputError(
                "Only the tracks of Tracers in Fourier modes can be taken in windows: "
                "window must be 1."
            )
        if self.sensor is not None:
            self.sensor.require_linear()
            self.sensor.check(flow)
        self.window = window if self.sensor is None else 1
        self.form = form

    def init(
        self, batch: Batch = (), time: float | Tensor = 0.0, generator: Generators | None = None
    ) -> Gaussian:
        """Return the flow's equilibrium at `time`, as the belief before any observation."""
        equilibrium = self.process.equilibrium(self._start_times(batch, time))
        mean = equilibrium.mean
        if mean.is_cpu:
            modes = mean.shape[-1]
            numbers = mean.shape[:-1].numel() * (2 * modes) ** 2
            require_memory(
                COVARIANCE_COPIES * numbers * equilibrium.variance.element_size(),
                f"The exact filter of {modes:,} modes",
                "Lower `kmax`, use a smaller batch, or use DiagonalFilter.",
            )
        return Gaussian.independent(equilibrium)

    def step(self, state: Gaussian, prepared: Window) -> tuple[Gaussian, Diagnostics]:
        """Predict to the time of the evidence, update, and predict to the window's end."""
        if prepared.lead is not None:
            state = predict(state, prepared.lead)
        state, diagnostics = self.condition(state, prepared.evidence)
        if prepared.trail is not None:
            state = predict(state, prepared.trail)
        return state, diagnostics

    def take_together(
        self, state: Gaussian, windows: Stack[Window]
    ) -> tuple[Stack[Gaussian], Stack[Diagnostics]] | None:
        """Take small windows as one series, unless a user has changed what a step does."""
        taken = None
        if type(state) is Gaussian and is_built_in(self, "step", "condition"):
            taken = take_series(self, state, windows, self.gain_factor)
        return taken or super().take_together(state, windows)

    def condition(self, state: Gaussian, evidence: Evidence) -> tuple[Gaussian, Diagnostics]:
        """Take in `evidence` by the Kalman update, with no time passing."""
        return evidence.condition(state)

    def take_evidence(self, state: Gaussian, prepared: Window) -> tuple[Gaussian, Diagnostics]:
        """Take in a window's evidence, and leave out its forecasts."""
        return self.condition(state, prepared.evidence)

    def windows(self, observations: ObservationRecord) -> Sequence[Window]:
        """Return one window for tracks in Fourier modes, and otherwise one for each step."""
        if self.sensor is None:
            return super().windows(observations)
        return self._sensor_windows(self.sensor, observations)

    def longest_window(self, edges: Tensor) -> int:
        """Return the window that was asked for, or else the longest that costs little accuracy."""
        if self.window == "auto":
            return safe_window(self.flow, self.tracers, edges)
        return self.window

    def terms(self, edges: Tensor) -> int | None:
        """Return to how many sums a track is condensed in a window, or None if it is not."""
        if self.window == "auto" and self.form == "auto":
            return safe_terms(self.flow, self.tracers, edges)
        return None

    def footprint(self, observations: ObservationRecord, steps: int) -> int:
        """Return about how many numbers one window's evidence takes, in the form that is used."""
        width = 2 * self.process.modes
        if self.sensor is not None:
            value_count = observations.mask.shape[-1]
            return 2 * width * value_count + self.sensor.correlation_footprint(value_count)
        leg_count = self.tracers.count * steps
        if self.terms(observations.edges):
            return width * leg_count  # the waves at each leg
        if self._uses_information(leg_count) and self.tracers.slip is None:
            wavenumbers_along_axes = 1 + sum(self.flow.basis.reach)
            return width**2 + NUMBERS_PER_AXIS_WAVE * leg_count * wavenumbers_along_axes
        return super().footprint(observations, steps)

    def plan(
        self,
        observations: ObservationRecord,
        edges: list[int],
        batch: torch.Size,
        generator: Generators | None,
    ) -> Sequence[Window]:
        """Return the windows between `edges`, with their tracks condensed if that pays."""
        if self.sensor is not None:
            return self._sensor_windows(self.sensor, observations[edges[0] : edges[-1]])
        terms = self.terms(observations.edges)
        if not terms:
            return super().plan(observations, edges, batch, generator)
        chosen = tracers_seen(observations, edges)
        legs = Legs.gather(cast(Observations, observations), self.tracers, edges, chosen)
        return self._track_windows(legs, Condensed.of(legs, self.flow.basis, terms))

    def prepare(
        self, observations: Observations, edges: list[int], chosen: Tensor | None
    ) -> Stack[Window]:
        """Return the windows of tracks between `edges`, with nothing condensed."""
        legs = Legs.gather(observations, self.tracers, edges, chosen)
        if self._uses_information(len(legs.tracer)):
            return self._track_windows(legs, legs.information(self.flow.basis, self.tracers))
        return self._track_windows(legs, legs.rows(self.flow.basis, self.tracers))

    def _track_windows(self, legs: Legs, evidence: Evidence) -> Stack[Window]:
        """Return the windows of `legs`, each of which takes its evidence at its middle."""
        process = self.process
        lead = None
        if legs.steps > 1:
            lead = process.transitions(legs.start, legs.middle - legs.start)
        trail = process.transitions(legs.middle, legs.end - legs.middle)
        return Stack(Window(lead, evidence, trail), len(legs.end))

    def _sensor_windows(
        self, sensor: LinearSensor, observations: ObservationRecord
    ) -> Stack[Window]:
        """Return a window for each step that a sensor reads."""
        rank = len(batch_shape(observations.batch_shape, self.batch_shape))
        rows = sensor_rows(sensor, self.flow, sensor.read(observations, rank))
        pair_count = rows.data.shape[-1] // 2
        evidence = rows.summed() if self._uses_information(pair_count) else rows
        edges = observations.edges
        transitions = self.process.transitions(edges[:-1], edges.diff())
        # A track's velocity is that at the start of its step, and a measurement is made at the end.
        if isinstance(observations, Observations):
            windows = Window(lead=None, evidence=evidence, trail=transitions)
        else:
            windows = Window(lead=transitions, evidence=evidence, trail=None)
        return Stack(windows, len(observations))

    def _uses_information(self, pair_count: int) -> bool:
        """Return whether an update by this many pairs of values is in information form."""
        if self.form == "auto":
            modes = self.process.modes
            share = LARGE_INFORMATION_SHARE if modes >= MANY_MODES else 1
            return pair_count > share * modes
        return self.form == "information"
