"""Independent complex Ornstein-Uhlenbeck processes, stepped exactly."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar, cast

import torch
from torch import Tensor, nn

from torchlda.core.axes import Axes
from torchlda.core.compiled import AcceptsCompiled
from torchlda.core.derived import Deriving, Formula, value_of
from torchlda.core.draws import batch_shape
from torchlda.core.errors import InputError
from torchlda.core.layout import (
    Values,
    abs_squared,
    align_batch_axes,
    as_real_values,
    broadcast_cat,
    broadcast_shapes,
    complex_type,
    require,
    require_fixed,
)
from torchlda.core.overrides import must_defer
from torchlda.core.records import Record
from torchlda.flows.forcing import Forcing, FunctionForcing, HarmonicForcing

AnyRecord = TypeVar("AnyRecord", bound=Record)
ForcingTerm = Values | Forcing | Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Tendency(Record):
    """The coefficients of `dû = (rate û + forcing) dt + sqrt(diffusion) dW`, each `[..., M]`."""

    rate: Tensor
    forcing: Tensor
    diffusion: Tensor

    def held(self, dt: Tensor) -> Transition:
        """Return the exact law of a step of `dt` in which the coefficients do not change."""
        growth = torch.expm1(self.rate * dt)
        damping = -self.rate.real
        variance = self.diffusion * -torch.expm1(-2 * damping * dt) / (2 * damping)
        return Transition(1 + growth, self.forcing * growth / self.rate, variance)


@dataclass(frozen=True)
class Transition(Record):
    """The law of one step, `û ← factor û + offset + noise`, with `E|noise|² = variance`.

    Every field is `[..., M]`. `factor` is real when no mode oscillates, which makes the forecast
    of a covariance one multiplication.
    """

    factor: Tensor
    offset: Tensor
    variance: Tensor

    def identity(self) -> Transition:
        """Return a transition of the same shapes that changes nothing."""
        zero = self.map(torch.zeros_like)
        return Transition(zero.factor + 1, zero.offset, zero.variance)

    def then(self, later: Transition) -> Transition:
        """Return the law of this step followed by a `later` one."""
        return Transition(
            factor=later.factor * self.factor,
            offset=later.factor * self.offset + later.offset,
            variance=abs_squared(later.factor) * self.variance + later.variance,
        )


@dataclass(frozen=True)
class Moments(Record):
    """The mean and the variance of independent complex modes.

    Args:
        mean: The complex mean of each mode, `[..., M]`.
        variance: `E|û - mean|²` for each mode, `[..., M]`. Half of it is in the real part, and half
            in the imaginary part.

    Examples:
        >>> Moments(torch.tensor([1j]), torch.tensor([4.0])).sample(torch.tensor([1 + 0j]))
        tensor([2.+1.j])
    """

    mean: Tensor
    variance: Tensor

    _axes = Axes(mean="... M", variance="... M")

    def sample(self, noise: Tensor) -> Tensor:
        """Return Gaussian modes with these moments, given unit complex `noise` `[..., M]`."""
        return self.mean + standard_deviation(self.variance) * noise


def standard_deviation(variance: Tensor) -> Tensor:
    """Return the square root, with a gradient of zero and not NaN for modes that have no noise."""
    is_positive = variance > 0
    safe_root = variance.where(is_positive, 1).sqrt()
    return safe_root * is_positive  # the mask puts the zeros back


class LinearProcess(AcceptsCompiled, ABC):
    """`modes` independent complex Gaussian processes. Times broadcast against `batch_shape`."""

    modes: int
    batch_shape: torch.Size

    @abstractmethod
    def tendency(self, time: Tensor) -> Tendency:
        """Return the coefficients of the differential equation at `time`."""

    @abstractmethod
    def transition(self, time: Tensor, dt: Tensor) -> Transition:
        """Return the law of the step from `time` to `time + dt`."""

    @abstractmethod
    def equilibrium(self, time: Tensor) -> Moments:
        """Return the mean and the variance at `time` of a process that has run for ever."""

    def transitions(self, time: Tensor, dt: Tensor) -> Transition:
        """Return the laws of a series of steps `[T]`, with fields `[T, *batch_shape, M]`."""
        batch_rank = len(self.batch_shape)
        return self.transition(align_batch_axes(time, batch_rank), align_batch_axes(dt, batch_rank))

    def path(self, start: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        """Return `start` and the states after each of `T` steps, `[T + 1, ..., M]`.

        The steps are driven by unit complex `noise` `[T, ..., M]`.
        """
        steps = self.transitions(time, dt).map(lambda series: align_batch_axes(series, start.ndim))
        increments = steps.offset + standard_deviation(steps.variance) * noise
        states = [start]
        for factor, increment in zip(steps.factor.to(increments.dtype), increments, strict=True):
            states.append(torch.addcmul(increment, factor, states[-1]))
        return torch.stack(states)


class OrnsteinUhlenbeck(LinearProcess, Deriving):
    """The processes `dû = ((-damping + i frequency) û + forcing) dt + noise dW`, one for each mode.

    This is equation (4b) of Chen and Fu (2023). `W` is a complex Wiener process with
    `E|dW|² = dt`. Each parameter is a number, or a tensor that broadcasts to `[..., modes]` and
    whose leading axes are a batch of experiments. One that is an `nn.Parameter` is learnable.

    Args:
        modes: How many processes there are.
        damping: `d`, per unit time. It must be positive.
        noise: `σ`, in the modes' unit per square root of time. The stationary variance is
            `σ² / 2d`.
        frequency: `ω`, in radians per unit time. By default the modes do not oscillate.
        forcing: `f`, in the modes' unit per unit time. It is a constant, a `HarmonicForcing`, a
            function of time, or a list of such terms to add. A function gets times of shape
            `[..., 1]`, and returns values that broadcast to `[..., modes]`.

    Raises:
        InputError: If the damping is not positive, the noise is negative, a value is not finite,
            or the shapes do not broadcast.

    Examples:
        >>> process = OrnsteinUhlenbeck(2, damping=0.5, noise=torch.tensor([1.0, 2.0]))
        >>> process.equilibrium(torch.tensor(0.0)).variance
        tensor([1., 4.])
    """

    damping: Tensor
    noise: Tensor
    frequency: Tensor | None

    def __init__(
        self,
        modes: int,
        damping: Values,
        noise: Values,
        frequency: Values | None = None,
        forcing: ForcingTerm | list[ForcingTerm] | None = None,
    ) -> None:
        super().__init__()
        require_fixed(modes=modes)
        given = {"damping": damping, "noise": noise, "frequency": frequency}
        # Plain numbers take the precision and the device of the first tensor that is given.
        present = [value_of(values) for values in given.values()]
        tensors = [values for values in present if isinstance(values, Tensor)]
        like = tensors[0] if tensors and tensors[0].is_floating_point() else None
        shapes = {}
        for name, values in given.items():
            if values is None:
                self.register_buffer(name, None)
            else:
                checked = as_real_values(name, value_of(values), like)
                self.register_source(name, values if isinstance(values, Formula) else checked)
                shapes[name] = getattr(self, name).shape
        require(self.damping > 0, "damping must be positive, or the process has no equilibrium.")
        require(self.noise >= 0, "noise must not be negative.")

        # The plain list keeps the terms' type, and the `ModuleList` makes them submodules.
        self._terms = _as_forcing_terms(forcing, self.damping)
        self.forcing = nn.ModuleList(self._terms)
        for number, term in enumerate(self._terms):
            shapes[f"forcing {number}"] = term(self.damping.new_zeros(1)).shape

        for name, shape in shapes.items():
            if shape[-1:] not in ((), (1,), (modes,)):
                raise InputError(
                    f"{name} has shape {list(shape)}, but its last axis must be 1 or the {modes} "
                    "modes. A value for each experiment of a batch has shape [batch, 1]."
                )
        self.modes = modes
        self.batch_shape = batch_shape(*(shape[:-1] for shape in shapes.values()))

    def tendency(self, time: Tensor) -> Tendency:
        """Return the coefficients of the differential equation at `time`."""
        forcing = self._complex_sum([term(time[..., None]) for term in self._terms])
        return self._expand(Tendency(self._rate, forcing, self.noise**2), time)

    def transition(self, time: Tensor, dt: Tensor) -> Transition:
        """Return the law of the step from `time` to `time + dt`."""
        damping = self.damping
        start = time[..., None]
        length = dt[..., None].to(damping.dtype)
        if must_defer(self, "transition", "tendency"):
            return self.tendency(time + dt / 2).held(length)
        rate = self._rate
        responses = [term.response(rate, start, length) for term in self._terms]
        offset = self._complex_sum(responses)
        variance = self._stationary_variance * -torch.expm1(-2 * damping * length)
        factor = torch.exp(rate * length)
        return self._expand(Transition(factor, offset, variance), time)

    def equilibrium(self, time: Tensor) -> Moments:
        """Return the mean and the variance at `time` of a process that has run for ever."""
        if must_defer(self, "equilibrium", "tendency"):
            now = self.tendency(time)
            return Moments(-now.forcing / now.rate, now.diffusion / (-2 * now.rate.real))
        means = [term.equilibrium(self._rate, time[..., None]) for term in self._terms]
        return self._expand(Moments(self._complex_sum(means), self._stationary_variance), time)

    @property
    def _rate(self) -> Tensor:
        """The rate `-d + iω`, which is real if no frequency was given."""
        if self.frequency is None:
            return -self.damping
        return 1j * self.frequency - self.damping

    @property
    def _stationary_variance(self) -> Tensor:
        """The variance in equilibrium, `σ² / 2d`."""
        return self.noise**2 / (2 * self.damping)

    def _complex_sum(self, terms: Sequence[Tensor]) -> Tensor:
        """Return the sum of `terms`, if any, as a complex tensor of the process's precision."""
        zero = self.damping.new_zeros((), dtype=complex_type(self.damping))
        return sum(terms, zero).to(zero.dtype)

    def _expand(self, record: AnyRecord, time: Tensor) -> AnyRecord:
        """Broadcast every field of `record` over the times, the batch and the modes."""
        shape = (*broadcast_shapes(time.shape, self.batch_shape), self.modes)
        return record.map(lambda tensor: tensor.expand(shape))


def _as_forcing_terms(
    forcing: ForcingTerm | list[ForcingTerm] | None, like: Tensor
) -> list[Forcing]:
    """Return any accepted form of a forcing as a flat list of terms to add."""
    if forcing is None:
        return []
    # A list of plain numbers is not a list of terms: it is one constant, with a value a mode.
    if isinstance(forcing, list) and not all(isinstance(x, int | float | complex) for x in forcing):
        terms = []
        for entry in forcing:
            terms += _as_forcing_terms(entry, like)
        return terms
    if isinstance(forcing, Forcing):
        return [forcing.to(like)]
    if callable(forcing) and not isinstance(forcing, Formula):
        return [FunctionForcing(forcing)]
    return [HarmonicForcing(cast(Values, forcing), like=like)]


class JointProcess(LinearProcess):
    """Several independent processes as one, whose modes are those of each part in turn."""

    def __init__(self, *parts: LinearProcess) -> None:
        super().__init__()
        # The tuple keeps the parts' type, and the `ModuleList` makes them submodules.
        self._parts = parts
        self.parts = nn.ModuleList(parts)
        self.modes = sum(part.modes for part in parts)
        self.batch_shape = batch_shape(*(part.batch_shape for part in parts))

    def tendency(self, time: Tensor) -> Tendency:
        """Return the parts' coefficients, joined along the modes."""
        return Tendency.combine(broadcast_cat, [part.tendency(time) for part in self._parts])

    def transition(self, time: Tensor, dt: Tensor) -> Transition:
        """Return the parts' laws of a step, joined along the modes."""
        return Transition.combine(
            broadcast_cat, [part.transition(time, dt) for part in self._parts]
        )

    def equilibrium(self, time: Tensor) -> Moments:
        """Return the parts' equilibria, joined along the modes."""
        return Moments.combine(broadcast_cat, [part.equilibrium(time) for part in self._parts])


class PartialProcess(LinearProcess):
    """The process that those modes of `whole` follow which are at `index`."""

    index: Tensor

    def __init__(self, whole: LinearProcess, index: Tensor) -> None:
        super().__init__()
        self.whole = whole
        self.modes = len(index)
        self.batch_shape = whole.batch_shape
        self.register_buffer("index", index, persistent=False)

    def tendency(self, time: Tensor) -> Tendency:
        """Return the coefficients of the chosen modes."""
        return self.whole.tendency(time).map(self._take)

    def transition(self, time: Tensor, dt: Tensor) -> Transition:
        """Return the law of a step of the chosen modes."""
        return self.whole.transition(time, dt).map(self._take)

    def equilibrium(self, time: Tensor) -> Moments:
        """Return the equilibrium of the chosen modes."""
        return self.whole.equilibrium(time).map(self._take)

    def _take(self, values: Tensor) -> Tensor:
        return values.index_select(-1, self.index)
