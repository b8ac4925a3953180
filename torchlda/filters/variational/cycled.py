"""4D-Var as a filter, which solves a sliding window again at each step."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchlda.core import draws
from torchlda.core.axes import Axes
from torchlda.core.draws import Batch, Generators
from torchlda.core.errors import InputError, as_count
from torchlda.core.layout import (
    Values,
    as_real_values,
    complex_if_like,
    real_form_if_complex,
    register,
    require,
    require_fixed,
)
from torchlda.core.records import Record
from torchlda.core.transforms import refuse_vmap
from torchlda.data.measurements import Measurements
from torchlda.filters.base import Diagnostics, Filter, ObservationRecord, summed
from torchlda.filters.ensemble.kalman import EnKF
from torchlda.filters.ensemble.posterior import Ensemble
from torchlda.filters.variational.cost import (
    Constraint,
    Controls,
    Cost,
    centred_normal,
    checked_sensor,
)
from torchlda.filters.variational.lbfgs import minimise
from torchlda.flows.base import Flow
from torchlda.sensors.base import Sensor

# A window's solve stops this many standard deviations from its minimum. The next one goes on
# from there, so more precision gains nothing.
TOLERANCE = 0.05
SERIES = ["values", "places", "restarts", "errors"]  # the tensors of `Measurements`


@dataclass(frozen=True)
class SlidingWindow(Record):
    """The state of `FourDVar`: its latest T steps, and what it has found over them.

    Attributes:
        edges: The start of the window, and the time of each measurement, `[T + 1]`.
        values: What was measured, `[T, ..., P]`.
        places: The measurements' places. Like the next two, this is empty if they have none.
        restarts: Which of their fixes restart a track.
        errors: The errors that they state.
        analyses: The members that the filter gave at each edge, `[T + 1, N, ..., n]`.
        has_slid: Whether the window has left the filter's first time.
        centre: Each member's perturbation of the prior of the controls.
        perturbations: Each member's perturbation of the measurements, `[N, ..., T, P]`.
        controls: The latest solution.
    """

    edges: Tensor
    values: Tensor
    places: Tensor
    restarts: Tensor
    errors: Tensor
    analyses: Tensor
    has_slid: Tensor
    centre: Controls
    perturbations: Tensor
    controls: Controls

    _axes = Axes(
        edges="edge",
        values="T ... P",
        places="T ... Q d",
        restarts="T ... L",
        errors="T ... P",
        analyses="edge N ... n",
        has_slid="1",
        perturbations="N ... T P",
    )

    @staticmethod
    def empty(time: Tensor, members: Tensor, start: Tensor, has_slid: bool) -> "SlidingWindow":
        """Return a window with no steps. The controls `start` give its `members` at `time`."""
        no_series = start.new_zeros(0, *members.shape[1:-1], 0)
        no_noise = start[..., :0, :0]
        controls = Controls(start, no_noise, no_noise)
        return SlidingWindow(
            edges=time[None],
            values=no_series,
            places=no_series[..., None],
            restarts=no_series.bool(),
            errors=no_series,
            analyses=members[None],
            has_slid=torch.tensor([has_slid], device=start.device),
            centre=controls,
            perturbations=no_noise,
            controls=controls,
        )

    @property
    def measurements(self) -> Measurements:
        """The measurements in the window."""
        given = {name: getattr(self, name) for name in SERIES if len(getattr(self, name))}
        return Measurements(self.edges[1:], start=float(self.edges[0]), **given)


class FourDVar(Filter):
    """Cycled 4D-Var: at each step, the most probable history over the last `window` steps.

    The filter's estimate is the end of that history. The background is its own earlier estimate for
    the start of the window, which used none of the window's measurements, with a fixed error. Until
    the first window is full, the background is the flow's prior.

    4D-Var has no error bars of its own. So this filter is an ensemble of 4D-Vars (Isaksen et al.
    2010), each with randomly perturbed measurements. The perturbations sum to zero, and on a linear
    problem the members' mean is therefore the unperturbed estimate. Its diagnostics take the
    innovations to be independent of each other. It waits for the device, and has no gradient.

    Args:
        flow: Any differentiable flow.
        sensor: What is measured of it. For drifters, use `Carried` and `Fixes`.
        background_error: The standard deviation that is assumed for each real value of the
            background, in the state's units. It broadcasts to `[..., width]`.
        window: How many times of measurement are fitted together. With 1, this is close to 3D-Var.
        constraint: `"strong"` or `"weak"`, as for `four_d_var`.
        members: How many perturbed 4D-Vars there are.
        iterations: The most steps of L-BFGS at each time.

    Raises:
        InputError: If a number is out of range, or the weak constraint is asked of a flow without
            noise.

    Examples:
        >>> import torch, torchlda as lda
        >>> flow = lda.Lorenz63(dt=0.05)
        >>> sensor = lda.Sensor(1.0)
        >>> generator = torch.Generator()
        >>> twin = lda.measure(flow, sensor, [0.05, 0.1, 0.15], generator=generator)
        >>> method = lda.FourDVar(flow, sensor, background_error=0.5, window=2)
        >>> lda.run(method, twin.measurements, generator=generator).mean.shape
        torch.Size([4, 3])
    """

    background_error: Tensor

    def __init__(
        self,
        flow: Flow,
        sensor: Sensor,
        background_error: Values,
        *,
        window: int = 10,
        constraint: Constraint = "strong",
        members: int = 8,
        iterations: int = 20,
    ) -> None:
        super().__init__()
        if not isinstance(sensor, Sensor):
            raise InputError("FourDVar needs a Sensor. For tracks, use Carried and Fixes.")
        self.flow = flow
        self.sensor = checked_sensor(flow, sensor, constraint)
        require_fixed(background_error=background_error)
        error = as_real_values("background_error", background_error, flow.domain)
        require(error > 0, "background_error must be positive.")
        if error.shape[-1:] not in ((), (1,), (flow.width,)):
            raise InputError(f"background_error must be one number, or {flow.width} of them.")
        register(self, "background_error", error)
        self.window = as_count("window", window)
        self.constraint = constraint
        self.members = as_count("members", members, least=2)
        self.iterations = as_count("iterations", iterations)

    @property
    def batch_shape(self) -> torch.Size:
        """The batch over which the flow, the sensor or the background's error differs."""
        own = self.background_error.shape[:-1]
        return draws.batch_shape(self.flow.batch_shape, self.sensor.batch_shape, own)

    def init(
        self, batch: Batch = (), time: float | Tensor = 0.0, generator: Generators | None = None
    ) -> SlidingWindow:
        """Return an empty window, with members that the flow draws for `time`."""
        like = self.flow.domain
        shape = [self.members, *draws.batch_shape(batch, self.batch_shape)]
        time = time + like.new_zeros((), dtype=torch.float64)
        start = centred_normal(like.new_zeros(*shape, 1, self.flow.width), _required(generator))
        members = self.flow.sample(start[..., 0, :], time).expand(*shape, -1)
        return SlidingWindow.empty(time, members, start, has_slid=False)

    def belief(self, state: SlidingWindow) -> Ensemble:
        """Return the members at the end of the window."""
        return Ensemble(self.flow.aligned(state.analyses[-1]))

    @torch.inference_mode(False)
    @torch.no_grad()
    def forward(
        self,
        state: SlidingWindow,
        observations: ObservationRecord,
        generator: Generators | None = None,
    ) -> tuple[SlidingWindow, Diagnostics]:
        """Take each step of `observations`, and return the last window and the diagnostics."""
        if torch.compiler.is_compiling():
            # The data decide how long L-BFGS iterates, so there is no graph that would serve twice.
            return torch.compiler.disable(FourDVar.forward)(self, state, observations, generator)
        self.check(observations)
        refuse_vmap("4D-Var", "the data decide how long it iterates", state, observations, self)
        if not isinstance(observations, Measurements):
            raise InputError("FourDVar reads Measurements. For tracks, use Carried and Fixes.")
        state = state.map(Tensor.clone)  # autograd refuses tensors that were made in inference mode
        reports = []
        for measured in observations:
            if len(state.edges) > self.window:
                state = self._without_first_step(state)
            state, diagnostics = self._solved(
                self._with_step(state, measured, _required(generator))
            )
            reports.append(diagnostics)
        return state, summed(reports)

    def predict(
        self, state: SlidingWindow, start: float, end: float, generator: Generators | None = None
    ) -> SlidingWindow:
        """Return an empty window at time `end`, whose background is the members' forecast."""
        forecaster = EnKF(self.flow, self.sensor, self.members)  # any ensemble filter would do
        members = forecaster.predict(self.belief(state), start, end, generator).members
        no_change = torch.zeros_like(state.controls.start)
        return SlidingWindow.empty(state.edges.new_tensor(end), members, no_change, has_slid=True)

    def _cost(self, state: SlidingWindow) -> Cost:
        """Return the cost over the window of `state`."""
        if state.has_slid:
            first_state = partial(self._near_background, state.analyses[0])
        else:
            first_state = partial(self.flow.sample, time=state.edges[0])
        shape = state.analyses.shape[1:-1]
        return Cost(self.flow, self.sensor, state.measurements, self.constraint, first_state, shape)

    def _near_background(self, background: Tensor, noise: Tensor) -> Tensor:
        """Return the first state `background + background_error × noise`."""
        values = real_form_if_complex(background) + self.background_error * noise
        return complex_if_like(values, background)

    def _with_step(
        self, state: SlidingWindow, measured: Measurements, generator: Generators
    ) -> SlidingWindow:
        """Return the window with one more step at its end, and new perturbations for that step."""
        shape = state.analyses.shape[1:-1]
        series: dict = {}
        for name in SERIES:
            latest = getattr(measured, name)
            if latest is not None:
                own_axes = latest.shape[1 + len(measured.batch_shape) :]
                latest = latest[0].expand(1, *shape[1:], *own_axes)
                series[name] = _appended(getattr(state, name), latest, 0)
        state = replace(state, edges=torch.cat([state.edges, measured.time]), **series)

        step = Cost(self.flow, self.sensor, measured, self.constraint, lambda noise: noise, shape)
        zeros = step.zero_controls()
        forcing = centred_normal(zeros.forcing, generator)
        restarts = centred_normal(zeros.restarts, generator)
        errors = centred_normal(step.zero_errors(), generator)

        def extended(controls: Controls) -> Controls:
            return Controls(
                controls.start,
                _appended(controls.forcing, forcing, -2),
                _appended(controls.restarts, restarts, -2),
            )

        return replace(
            state,
            centre=extended(state.centre),
            perturbations=_appended(state.perturbations, errors, -2),
            controls=extended(state.controls),
        )

    def _without_first_step(self, state: SlidingWindow) -> SlidingWindow:
        """Return the window that starts one step later. Its first guess is the same history."""
        cost = self._cost(state)
        smoothed = cost.states(state.controls)[1]
        start = real_form_if_complex(smoothed - state.analyses[1]) / self.background_error

        def shortened(controls: Controls, start: Tensor) -> Controls:
            forcing = controls.forcing[..., cost.step_counts[0] :, :]
            return Controls(start[..., None, :], forcing, controls.restarts[..., 1:, :])

        # The members' backgrounds differ already, so they need no perturbation.
        return SlidingWindow(
            edges=state.edges[1:],
            **{name: getattr(state, name)[1:] for name in SERIES},
            analyses=state.analyses[1:],
            has_slid=torch.ones_like(state.has_slid),
            centre=shortened(state.centre, torch.zeros_like(start)),
            perturbations=state.perturbations[..., 1:, :],
            controls=shortened(state.controls, start),
        )

    def _solved(self, state: SlidingWindow) -> tuple[SlidingWindow, Diagnostics]:
        """Return the window with its new solution, and the diagnostics of its last step."""
        cost = self._cost(state)
        # The first guess has not seen the last step, so it is a forecast of that.
        residuals = cost.residuals(cost.states(state.controls))[..., -1, :]
        variance = 1 + residuals.var(0)
        misfit = (residuals.mean(0).square() / variance).sum(-1)
        latest = cost.readings[-1]
        volume = variance.log().sum(-1)
        diagnostics = Diagnostics.gaussian(misfit, volume, latest.count[0], latest.log_scale[0])

        function = cost.around(state.centre, state.perturbations)
        lowest = minimise(function, state.controls.flat(), self.iterations, TOLERANCE)
        controls = state.controls.unflatten(lowest.position)
        analyses = torch.cat([state.analyses, cost.states(controls)[-1:]])
        return replace(state, analyses=analyses, controls=controls), diagnostics


def _appended(earlier: Tensor, latest: Tensor, axis: int) -> Tensor:
    """Return the two joined along `axis`. An `earlier` with no steps may have any other sizes."""
    return torch.cat([earlier, latest], axis) if earlier.shape[axis] else latest


def _required(generator: Generators | None) -> Generators:
    """Return `generator`, and refuse None."""
    if generator is None:
        raise InputError("FourDVar perturbs its members at random: pass a generator.")
    return generator
