"""What every flow is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from torchlda.core.errors import InputError
from torchlda.core.layout import as_real, as_reals, require
from torchlda.core.periodic import aligned
from torchlda.core.records import Record
from torchlda.data.points import Probes
from torchlda.geo.frame import Frame
from torchlda.geo.grid import Grid

Lengths = float | Sequence[float] | Tensor
ROUNDING = 0.01  # the share of a step by which rounded times may overrun it


@dataclass(frozen=True)
class Sites(Record):
    """Part of a state, laid out in space for a local analysis.

    Attributes:
        values: `C` values at each of `G` sites, `[..., G, C]`.
        particles: Where the sites are, `[..., G, d]`, if they are particles. Otherwise they are the flow's `places`.
        everywhere: Whether this is one site that every measurement reaches in full.
    """

    values: Tensor
    particles: Tensor | None = None
    everywhere: bool = False


class Flow(nn.Module, ABC):
    """A dynamical system whose state is a vector `[..., n]`, real or complex.

    A subclass gives `sample` and `forward`, and `velocity` if it is to carry particles. `DifferentialEquation`
    needs only a tendency. Leading axes are ensemble members and then the batch; set `batch_shape` if
    parameters differ across the batch.

    Args:
        width: How many real numbers a state has.
        dt: The longest step that `forward` may be given. It gets shorter ones where the times call for them.
        noises: How many unit normal numbers a step takes.
        places: Where the state's values are, `[G, d]` or `[G]`, for the `LETKF`. With `width = G C`, each
            place has `C` consecutive values.
        domain: The period of each of the `d` axes of space: infinity, the default, if it has none.
        periods: The same for each of the state's values, if some are angles.
        names: Of the state's real values, for pictures and saved samples.
        frame: What its positions and times mean, if it models a real place.

    >>> class Walk(Flow):
    ...     def sample(self, noise, time):
    ...         return noise
    ...     def forward(self, state, time, dt, noise):
    ...         return state + dt.sqrt() * noise
    >>> Walk(3, noises=3)(torch.zeros(3), torch.tensor(0.0), torch.tensor(4.0), torch.ones(3))
    tensor([2., 2., 2.])
    """

    batch_shape = torch.Size()
    state_is_at_places = True  # false if `to_sites` is more than a change of shape
    key: Mapping[str, object] | None = None  # plain values that fix all that it does, if its runs are worth caching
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
        if names is not None and not len(names) == len(set(names)) == width:
            raise InputError(f"names must be {width} different ones, one for each of the state's values.")
        if not (width > 0 and dt > 0 and noises >= 0):
            raise InputError(f"width and dt must be positive, and noises not negative: not {width}, {dt}, {noises}.")
        self.width, self.dt, self.noises, self._names = width, dt, noises, names
        self.frame = frame
        places = None if places is None else as_places(places)
        if places is not None and width % len(places):
            raise InputError(f"The state's {width} values cannot be shared equally by {len(places)} places.")
        sides = as_periods("domain", domain, None if places is None else places.shape[-1])
        self.register_buffer("_places", places if places is None else places.to(sides), persistent=False)
        self.register_buffer("_domain", sides, persistent=False)
        cycles = None if periods is None else as_periods("periods", periods, width)
        self.register_buffer("_periods", cycles, persistent=False)

    @abstractmethod
    def sample(self, noise: Tensor, time: Tensor) -> Tensor:
        """States at `time`, before anything is observed, made from unit normal `noise` `[..., width]`."""

    @abstractmethod
    def forward(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        """The state at `time + dt`, driven by unit normal `noise` `[..., noises]`. `time` and `dt` are scalars."""

    def velocity(self, state: Tensor, where: Tensor | Grid) -> Tensor:
        """`(u, v)` at points `[..., N, 2]`, as `[..., N, 2]`. Flows that ship with torchlda also take a `Grid`."""
        raise InputError(
            f"{type(self).__name__} has no velocity to carry particles: give it a method `velocity`, or use a Sensor."
        )

    def velocity_on(self, state: Tensor, where: Tensor | Grid) -> Tensor:
        """`velocity` at points or on a grid, even if it takes only points."""
        return at_points(partial(self.velocity, state), where)

    def probe(self, state: Tensor, probes: Probes) -> Tensor:
        """Return the probes' components in states `[..., n]`, as `[..., N, Q]`. Their times are not read."""
        points = probes.position.to(self.domain)
        if not probes.has_slopes:
            return self.velocity(state, points)
        # Each velocity depends on its own point alone, so the gradient of their sum has them all.
        with torch.enable_grad():
            points = points.expand(*state.shape[:-1], -1, -1).clone().requires_grad_()
            u, v = self.velocity(state, points).unbind(-1)
            of_u, of_v = (torch.autograd.grad(x.sum(), points, retain_graph=True)[0] for x in (u, v))
        slopes = of_u[..., 0] + of_v[..., 1], of_v[..., 0] - of_u[..., 1]
        return torch.stack([u, v, *slopes], -1).detach()[..., probes.columns]

    def afloat(self, points: Tensor) -> Tensor:
        """Which of `points` `[..., 2]` are in water: all, unless the flow has land."""
        return torch.ones_like(points[..., 0], dtype=torch.bool)

    @property
    def names(self) -> list[str]:
        """Of the state's real values."""
        return [f"z{index}" for index in range(self.width)] if self._names is None else list(self._names)

    @property
    def domain(self) -> Tensor:
        """The period of each axis of space. It has the flow's device and precision."""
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
        """`state` and the states after each of T steps, `[T + 1, ..., n]`. The other arguments have time first."""
        states = [state]
        for step in zip(time, dt.to(noise.dtype), noise, strict=True):
            states.append(self._checked_step(states[-1], *step))
        return torch.stack(states)

    def forecast(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        """The end of `path`."""
        for step in zip(time.unbind(), dt.to(noise.dtype).unbind(), noise.unbind(), strict=True):
            state = self._checked_step(state, *step)
        return state

    def _checked_step(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        """`forward`, with the two commonest mistakes of a subclass named."""
        try:
            after = self(state, time, dt, noise)
        except RuntimeError as error:
            if not self.noises:
                error.add_note(f"{type(self).__name__} gets empty noise. If it needs some, give Flow `noises=`.")
            raise
        if after.shape[-1:] != state.shape[-1:]:
            shapes = f"{list(state.shape)} and noise {list(noise.shape)} into {list(after.shape)}"
            raise InputError(f"{type(self).__name__}.forward must keep the state's length, but turned {shapes}.")
        return after

    def velocity_series(self, states: Tensor) -> list[Callable[[Tensor], Tensor]]:
        """For states `[T, ..., n]`, each time's velocity as a function of points."""
        return [partial(self.velocity, state) for state in states]

    def aligned(self, members: Tensor, weights: Tensor | None = None) -> Tensor:
        """`members` `[N, ..., n]`, with their periodic values brought together so that they can be averaged."""
        return members if self.periods is None else aligned(members, self.periods, weights)

    def to_sites(self, state: Tensor) -> list[Sites]:
        """The state in physical space. The values must be linear in the state."""
        return [Sites(as_real(state).unflatten(-1, (1 if self.places is None else len(self.places), -1)))]

    def from_sites(self, values: Sequence[Tensor]) -> Tensor:
        """The inverse of `to_sites`, as real numbers `[..., width]`."""
        return values[0].flatten(-2)

    def steps(self, duration: float) -> int:
        """The fewest equal steps in which `duration` may be taken."""
        return max(math.ceil(duration / self.dt - ROUNDING), int(duration > 0))

    def check_run(self, state: Tensor, time: Tensor, dt: Tensor) -> None:
        """Refuse to simulate the steps that start at `time` `[T]` from `state`. This may wait for the device."""

    def check_steps(self, dt: Tensor) -> None:
        """Refuse steps that are too long to be taken whole."""
        message = f"Steps must be no longer than {type(self).__name__}'s dt, {self.dt:g}: shorten them, or raise it."
        require(dt <= self.dt * (1 + ROUNDING), message)


def require_same_domain(truth: Flow, model: Flow) -> None:
    """Refuse a `model` of some other place than the `truth`."""
    sizes = truth.domain.tolist(), model.domain.tolist()
    if len(sizes[0]) != len(sizes[1]) or not all(
        math.isclose(*pair, rel_tol=1e-5) for pair in zip(*sizes, strict=True)
    ):
        raise InputError(f"The true flow's domain is {sizes[0]}, but the model's is {sizes[1]}.")


def at_points(velocity: Callable[[Tensor], Tensor], where: Tensor | Grid) -> Tensor:
    """A `velocity` that takes points, at points or on a grid."""
    if isinstance(where, Grid):
        return velocity(where.points).unflatten(-2, (len(where.y), len(where.x)))
    return velocity(where)


def as_places(places: Tensor) -> Tensor:
    """`places` as a finite floating-point tensor `[G, d]`."""
    places = as_reals("places", places)
    if places.ndim not in (1, 2) or not places.numel():
        raise InputError(f"places must have shape [places] or [places, dimensions], not {list(places.shape)}.")
    return places.reshape(len(places), -1)


def as_periods(name: str, periods: Lengths, count: int | None) -> Tensor:
    """`periods` as positive numbers: one, or `count`."""
    values = torch.as_tensor(periods).to(torch.get_default_dtype()).flatten()
    if count is not None and len(values) not in (1, count):
        raise InputError(f"{name} must be one number or {count}, not {len(values)}.")
    require(values > 0, f"{name} must be positive; infinity means not periodic.")
    return values
