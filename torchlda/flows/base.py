"""The base class of every flow model."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchlda.core.arrays import refuse_dates
from torchlda.core.errors import InputError
from torchlda.core.identity import Identified, as_identity
from torchlda.core.layout import as_real_values, real_form_if_complex, require, require_fixed
from torchlda.core.limits import require_steps
from torchlda.core.overrides import is_built_in
from torchlda.core.periodic import unwrap_members
from torchlda.core.records import Record
from torchlda.data.points import Probes
from torchlda.geo.fingerprint import frame_numbers
from torchlda.geo.frame import Frame
from torchlda.geo.grid import Grid

Lengths = float | Sequence[float] | Tensor

STEP_TOLERANCE = 0.01  # the share of a step by which rounded times may overrun it
DOMAIN_TOLERANCE = 1e-5  # sides this close, relatively, are equal but for single-precision rounding


@dataclass(frozen=True)
class Sites(Record):
    """Part of a state, laid out in space for a local analysis such as the `LETKF`'s.

    Attributes:
        values: `C` values at each of `G` sites, `[..., G, C]`.
        particles: Where the sites are, `[..., G, d]`, if they are particles. Otherwise the sites
            are the flow's `places`.
        everywhere: Whether this is one site that every measurement reaches in full.
    """

    values: Tensor
    particles: Tensor | None = None
    everywhere: bool = False


class Flow(Identified, ABC):
    """A dynamical system whose state is a vector `[..., n]`, real or complex.

    A subclass defines `sample` and `forward`, and also `velocity` if it is to carry particles. A
    subclass of `DifferentialEquation` needs only a tendency.

    The leading axes of a state are the ensemble's members and then the batch of experiments. A
    subclass whose parameters differ across the batch must set `batch_shape`. Lengths and times are
    in units of the subclass's own choosing.

    A flow's `state_dict` names its domain, places, modes and frame. Loading it into a flow that
    differs in one of those raises an `InputError`, before anything is overwritten.

    Args:
        width: How many real numbers a state has. A complex value counts as two.
        dt: The longest step that `forward` may be given. It is given shorter ones where the times
            call for them.
        noises: How many unit normal numbers a step takes.
        places: Where the state's values are, `[G, d]` or `[G]`, for the `LETKF`. With
            `width = G C`, each place has `C` consecutive values.
        domain: The period of each of the `d` axes of space. The default, infinity, means that an
            axis is not periodic.
        periods: The period of each of the state's values, `[width]`, if some are angles. Those
            that are not have a period of infinity.
        names: The names of the state's real values, for pictures and saved samples.
        frame: What the flow's positions and times mean, if it models a real place.

    Raises:
        InputError: If `width`, `dt` or a period is not positive, if `noises` is negative, or if
            `names`, `places` or `periods` do not fit the width. None of these can be a parameter.

    Examples:
        A random walk in three dimensions takes one step of length 4:

        >>> class Walk(Flow):
        ...     def sample(self, noise, time):
        ...         return noise
        ...
        ...     def forward(self, state, time, dt, noise):
        ...         return state + dt.sqrt() * noise
        >>> Walk(3, noises=3)(torch.zeros(3), torch.tensor(0.0), torch.tensor(4.0), torch.ones(3))
        tensor([2., 2., 2.])
    """

    batch_shape = torch.Size()
    # This is false if `to_sites` is more than a change of shape.
    state_is_at_places = True
    # A flow whose runs are worth caching sets this to plain values that fix all that it does.
    key: Mapping[str, object] | None = None

    _periods: Tensor | None
    _places: Tensor | None
    _domain: Tensor

    def __init__(
        self,
        width: int,
        *,
        dt: float = math.inf,
        noises: int = 0,
        places: Tensor | None = None,
        domain: Lengths = math.inf,
        periods: Lengths | None = None,
        names: Sequence[str] | None = None,
        frame: Frame | None = None,
    ) -> None:
        super().__init__()
        refuse_dates("dt", dt)
        require_fixed(width=width, dt=dt, noises=noises)
        require_fixed(places=places, domain=domain, periods=periods)
        if names is not None and not len(names) == len(set(names)) == width:
            raise InputError(
                f"names must be {width} different ones, one for each of the state's values."
            )
        if not (width > 0 and dt > 0 and noises >= 0):
            raise InputError(
                "width and dt must be positive, and noises not negative, "
                f"but they are {width}, {dt} and {noises}."
            )
        self.width = width
        self.dt = dt
        self.noises = noises
        self._names = names
        self.frame = frame

        if places is None:
            sides = as_periods("domain", domain, count=None)
        else:
            places = as_places(places)
            if width % len(places):
                raise InputError(
                    f"The state's {width} values cannot be shared equally by {len(places)} places."
                )
            sides = as_periods("domain", domain, places.shape[-1])
            places = places.to(sides)
        value_periods = None if periods is None else as_periods("periods", periods, width)
        self.register_buffer("_places", places, persistent=False)
        self.register_buffer("_domain", sides, persistent=False)
        self.register_buffer("_periods", value_periods, persistent=False)

    def _identity(self) -> dict[str, Tensor | None]:
        return {
            "domain": as_identity(self.domain),
            "places": None if self._places is None else as_identity(self._places),
            "frame": frame_numbers(self.frame),
        }

    @abstractmethod
    def sample(self, noise: Tensor, time: Tensor) -> Tensor:
        """Draw states from the prior, which is what is known before anything is observed.

        Args:
            noise: Unit normal numbers, `[..., width]`. They are the only source of randomness.
            time: The time of the states, a scalar.

        Returns:
            The states, `[..., n]`.
        """

    @abstractmethod
    def forward(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        """Take one step.

        Args:
            state: The states at the start of the step, `[..., n]`.
            time: The time at which the step starts, a scalar.
            dt: The length of the step, a scalar.
            noise: The unit normal numbers that drive the step, `[..., noises]`.

        Returns:
            The states at `time + dt`, `[..., n]`.
        """

    def velocity(self, state: Tensor, where: Tensor | Grid) -> Tensor:
        """Return the velocity `(u, v)` of a state.

        Args:
            state: The states, `[..., n]`.
            where: Points, `[..., N, 2]`. The flows that ship with torchlda also take a `Grid`.

        Returns:
            The velocity, `[..., N, 2]` at points or `[..., ny, nx, 2]` on a grid.

        Raises:
            InputError: If the subclass does not define a velocity.
        """
        raise InputError(
            f"{type(self).__name__} has no velocity to carry particles: "
            "give it a method `velocity`, or use a Sensor."
        )

    def velocity_on(self, state: Tensor, where: Tensor | Grid) -> Tensor:
        """Return the velocity at points or on a grid, even if `velocity` takes only points."""
        return evaluate_at(partial(self.velocity, state), where)

    def probe(self, state: Tensor, probes: Probes) -> Tensor:
        """Return the probes' components in states `[..., n]`, as `[..., N, Q]`.

        The probes' times are not read.
        """
        points = probes.position.to(self.domain)
        if not probes.has_slopes:
            return self.velocity(state, points)
        # Each velocity depends on its own point alone, so the gradient of their sum has them all.
        with torch.enable_grad():
            points = points.expand(*state.shape[:-1], -1, -1).clone().requires_grad_()
            u, v = self.velocity(state, points).unbind(-1)
            (u_gradient,) = torch.autograd.grad(u.sum(), points, retain_graph=True)
            (v_gradient,) = torch.autograd.grad(v.sum(), points, retain_graph=True)
        divergence = u_gradient[..., 0] + v_gradient[..., 1]
        vorticity = v_gradient[..., 0] - u_gradient[..., 1]
        components = torch.stack([u, v, divergence, vorticity], -1).detach()
        return components[..., probes.columns]

    def afloat(self, points: Tensor) -> Tensor:
        """Return which of `points` `[..., 2]` are in water. All are, unless the flow has land."""
        return torch.ones_like(points[..., 0], dtype=torch.bool)

    @property
    def names(self) -> list[str]:
        """The names of the state's real values. By default they are `z0`, `z1` and so on."""
        if self._names is None:
            return [f"z{index}" for index in range(self.width)]
        return list(self._names)

    @property
    def domain(self) -> Tensor:
        """The period of each axis of space. The tensor has the flow's device and precision."""
        return self._domain

    @property
    def periods(self) -> Tensor | None:
        """The period of each of the state's values, if any has one."""
        return self._periods

    @property
    def places(self) -> Tensor | None:
        """The fixed sites of a local analysis, `[G, d]`."""
        return self._places

    def path(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        """Take `T` steps, and keep every state on the way.

        Args:
            state: The first states, `[..., n]`.
            time: The time at which each step starts, `[T]`.
            dt: The length of each step, `[T]`.
            noise: The unit normal numbers that drive the steps, `[T, ..., noises]`.

        Returns:
            The first states and those after each step, `[T + 1, ..., n]`.
        """
        states = [state]
        for start, length, step_noise in zip(time, dt.to(noise.dtype), noise, strict=True):
            states.append(self._checked_step(states[-1], start, length, step_noise))
        return torch.stack(states)

    def forecast(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        """Take the same steps as `path`, and return only the last state."""
        if not is_built_in(self, "path"):
            return self.path(state, time, dt, noise)[-1]
        steps = zip(time.unbind(), dt.to(noise.dtype).unbind(), noise.unbind(), strict=True)
        for start, length, step_noise in steps:
            state = self._checked_step(state, start, length, step_noise)
        return state

    def _checked_step(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        """Call `forward`, and explain the two commonest mistakes of a subclass if they occur."""
        try:
            after = self(state, time, dt, noise)
        except RuntimeError as error:
            if not self.noises:
                error.add_note(
                    f"{type(self).__name__} gets empty noise. "
                    "If it needs some, give Flow `noises=`."
                )
            raise
        if after.shape[-1:] != state.shape[-1:]:
            raise InputError(
                f"{type(self).__name__}.forward must keep the state's length, but turned "
                f"{list(state.shape)} and noise {list(noise.shape)} into {list(after.shape)}."
            )
        return after

    def velocity_series(self, states: Tensor) -> Sequence[Callable[[Tensor], Tensor]]:
        """Return the velocity of each of the states `[T, ..., n]`, as a function of points."""
        return [partial(self.velocity, state) for state in states]

    def aligned(self, members: Tensor, weights: Tensor | None = None) -> Tensor:
        """Return `members` `[N, ..., n]`, moved by whole periods so that they can be averaged."""
        if self.periods is None:
            return members
        return unwrap_members(members, self.periods, weights)

    def to_sites(self, state: Tensor) -> list[Sites]:
        """Return the state laid out in physical space. The values must be linear in the state."""
        site_count = 1 if self.places is None else len(self.places)
        return [Sites(real_form_if_complex(state).unflatten(-1, (site_count, -1)))]

    def from_sites(self, values: Sequence[Tensor]) -> Tensor:
        """Undo `to_sites`, and return the state as real numbers `[..., width]`."""
        return values[0].flatten(-2)

    def steps(self, duration: float) -> int:
        """Return the fewest equal steps in which `duration` may be taken."""
        require_steps(duration / self.dt)
        at_least = 1 if duration > 0 else 0
        return max(math.ceil(duration / self.dt - STEP_TOLERANCE), at_least)

    def check_run(self, state: Tensor, time: Tensor, dt: Tensor) -> None:
        """Raise `InputError` if the steps at `time` `[T]` cannot be simulated from `state`.

        By default any can. Unlike a step, this check may wait for the device.
        """

    def check_steps(self, dt: Tensor) -> None:
        """Raise `InputError` if any of the steps `dt` is too long to be taken whole."""
        require(
            dt <= self.dt * (1 + STEP_TOLERANCE),
            f"Steps must be no longer than {type(self).__name__}'s dt, {self.dt:g}: "
            "shorten them, or raise it.",
        )


def require_same_domain(truth: Flow, model: Flow) -> None:
    """Raise `InputError` unless the `model` has the same domain as the `truth`."""
    true_sides = truth.domain.tolist()
    model_sides = model.domain.tolist()
    same = len(true_sides) == len(model_sides) and all(
        math.isclose(true_side, model_side, rel_tol=DOMAIN_TOLERANCE)
        for true_side, model_side in zip(true_sides, model_sides, strict=True)
    )
    if not same:
        raise InputError(
            f"The true flow's domain is {true_sides}, but the model's is {model_sides}."
        )


def evaluate_at(velocity: Callable[[Tensor], Tensor], where: Tensor | Grid) -> Tensor:
    """Evaluate a `velocity` that takes only points, either at points or on a grid."""
    if isinstance(where, Grid):
        return velocity(where.points).unflatten(-2, (len(where.y), len(where.x)))
    return velocity(where)


def as_places(places: Tensor) -> Tensor:
    """Return `places` as a finite floating-point tensor `[G, d]`."""
    places = as_real_values("places", places)
    if places.ndim not in (1, 2) or not places.numel():
        raise InputError(
            f"places must have shape [places] or [places, dimensions], not {list(places.shape)}."
        )
    return places.reshape(len(places), -1)


def as_periods(name: str, periods: Lengths, count: int | None) -> Tensor:
    """Return `periods` as a vector of positive numbers, of which there must be one or `count`."""
    values = torch.as_tensor(periods).to(torch.get_default_dtype()).flatten()
    if count is not None and len(values) not in (1, count):
        raise InputError(f"{name} must be one number or {count}, not {len(values)}.")
    require(values > 0, f"{name} must be positive; infinity means not periodic.")
    return values
