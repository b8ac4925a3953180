"""Independent complex Ornstein-Uhlenbeck processes, stepped exactly."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar, cast

import torch
from torch import Tensor, nn

from torchlda.core.draws import batch_shape
from torchlda.core.errors import InputError
from torchlda.core.layout import Values, as_reals, join, register, require, squared, widen
from torchlda.core.records import Record
from torchlda.flows.forcing import Forcing, FunctionForcing, HarmonicForcing

R = TypeVar("R", bound=Record)
ForcingTerm = Values | Forcing | Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Tendency(Record):
    """`dû = (rate û + forcing) dt + sqrt(diffusion) dW`. Every field is `[..., M]`."""

    rate: Tensor
    forcing: Tensor
    diffusion: Tensor

    def held(self, dt: Tensor) -> "Transition":
        """The exact law of a step of `dt` in which these do not change."""
        change, damping = torch.expm1(self.rate * dt), -self.rate.real
        variance = self.diffusion * -torch.expm1(-2 * damping * dt) / (2 * damping)
        return Transition(1 + change, self.forcing * change / self.rate, variance)


@dataclass(frozen=True)
class Transition(Record):
    """`û ← factor û + offset + noise`, with `E|noise|² = variance`. Every field is `[..., M]`.

    `factor` is real when no mode oscillates, which makes the forecast of a covariance one multiplication.
    """

    factor: Tensor
    offset: Tensor
    variance: Tensor

    def then(self, later: "Transition") -> "Transition":
        """This step and a `later` one, as one."""
        offset, variance = later.factor * self.offset, squared(later.factor) * self.variance
        return Transition(later.factor * self.factor, offset + later.offset, variance + later.variance)


@dataclass(frozen=True)
class Moments(Record):
    """The complex `mean` of each mode and its `variance`, `E|û - mean|²`. Both are `[..., M]`.

    >>> Moments(torch.tensor([1j]), torch.tensor([4.0])).sample(torch.tensor([1 + 0j]))
    tensor([2.+1.j])
    """

    mean: Tensor
    variance: Tensor

    def sample(self, noise: Tensor) -> Tensor:
        """Gaussian modes with these moments, given unit complex `noise`."""
        return self.mean + standard_deviation(self.variance) * noise


class LinearProcess(nn.Module, ABC):
    """`modes` independent complex Gaussian processes. Times broadcast against `batch_shape`."""

    modes: int
    batch_shape: torch.Size

    @abstractmethod
    def tendency(self, time: Tensor) -> Tendency:
        """The coefficients of the differential equation at `time`."""

    @abstractmethod
    def transition(self, time: Tensor, dt: Tensor) -> Transition:
        """The law of the step from `time` to `time + dt`."""

    @abstractmethod
    def equilibrium(self, time: Tensor) -> Moments:
        """The statistics at `time` of a process that has run for ever."""

    def transitions(self, time: Tensor, dt: Tensor) -> Transition:
        """`transition` for a series of steps `[T]`, with fields `[T, *batch_shape, M]`."""
        return self.transition(widen(time, len(self.batch_shape)), widen(dt, len(self.batch_shape)))

    def path(self, start: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        """`start` and the states after T steps, `[T + 1, ..., M]`, driven by unit complex `noise`."""
        steps = self.transitions(time, dt).map(lambda series: widen(series, start.ndim))
        kicks = steps.offset + standard_deviation(steps.variance) * noise
        states = [start]
        for factor, kick in zip(steps.factor.to(kicks.dtype), kicks, strict=True):
            states.append(torch.addcmul(kick, factor, states[-1]))
        return torch.stack(states)


def standard_deviation(variance: Tensor) -> Tensor:
    """The square root, with a gradient of zero instead of NaN for modes that have no noise."""
    return variance.where(variance > 0, 1).sqrt() * (variance > 0)


class OrnsteinUhlenbeck(LinearProcess):
    """`dû = ((-damping + i frequency) û + forcing) dt + noise dW`: equation (4b) of Chen and Fu (2023).

    `W` is a complex Wiener process with `E|dW|² = dt`. Each argument is a number or a tensor that broadcasts
    to `[..., modes]`; leading axes are a batch of experiments. An `nn.Parameter` is learnable.

    Args:
        modes: How many processes there are.
        damping: `d`, positive, per unit time.
        noise: `σ`. The stationary variance is `σ² / 2d`.
        frequency: `ω`, in radians per unit time.
        forcing: `f`: a constant, a `HarmonicForcing`, a function of time, or a list of terms to add. A
            function gets times of shape `[..., 1]` and returns values that broadcast to `[..., modes]`.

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
        given = {"damping": damping, "noise": noise, "frequency": frequency}
        like = next((values for values in given.values() if isinstance(values, Tensor)), None)
        like = like if like is not None and like.is_floating_point() else None
        for name, values in given.items():
            if values is None:
                self.register_buffer(name, None)
            else:
                register(self, name, as_reals(name, values, like))
        require(self.damping > 0, "damping must be positive, or the process has no equilibrium.")
        require(self.noise >= 0, "noise must not be negative.")
        self._terms = _terms(forcing, self.damping)
        self.forcing = nn.ModuleList(self._terms)
        self.modes = modes
        shapes = {name: getattr(self, name).shape for name in given if given[name] is not None}
        shapes |= {f"forcing {i}": f(self.damping.new_zeros(1)).shape for i, f in enumerate(self.forcing)}
        for name, shape in shapes.items():
            if shape[-1:] not in ((), (1,), (modes,)):
                raise InputError(
                    f"{name} has shape {list(shape)}, but its last axis must be 1 or the {modes} modes. "
                    "A value for each experiment of a batch has shape [batch, 1]."
                )
        self.batch_shape = batch_shape(*(shape[:-1] for shape in shapes.values()))

    def tendency(self, time: Tensor) -> Tendency:
        forcing = [term(time[..., None]) for term in self._terms]
        return self._expand(Tendency(self._rate, self._total(forcing), self.noise**2), time)

    def transition(self, time: Tensor, dt: Tensor) -> Transition:
        start, step = time[..., None], dt[..., None].to(self.damping.dtype)
        offset = self._total([term.response(self._rate, start, step) for term in self._terms])
        variance = self._variance * -torch.expm1(-2 * self.damping * step)
        return self._expand(Transition(torch.exp(self._rate * step), offset, variance), time)

    def equilibrium(self, time: Tensor) -> Moments:
        mean = self._total([term.equilibrium(self._rate, time[..., None]) for term in self._terms])
        return self._expand(Moments(mean, self._variance), time)

    @property
    def _rate(self) -> Tensor:
        return -self.damping if self.frequency is None else 1j * self.frequency - self.damping

    @property
    def _variance(self) -> Tensor:
        return self.noise**2 / (2 * self.damping)

    def _total(self, terms: Sequence[Tensor]) -> Tensor:
        zero = self.damping.new_zeros((), dtype=self.damping.dtype.to_complex())
        return sum(terms, zero).to(zero.dtype)

    def _expand(self, record: R, time: Tensor) -> R:
        shape = (*torch.broadcast_shapes(time.shape, self.batch_shape), self.modes)
        return record.map(lambda tensor: tensor.expand(shape))


def _terms(forcing: ForcingTerm | list[ForcingTerm] | None, like: Tensor) -> list[Forcing]:
    if forcing is None:
        return []
    if isinstance(forcing, list) and not all(isinstance(term, int | float | complex) for term in forcing):
        return [part for term in forcing for part in _terms(term, like)]
    if isinstance(forcing, Forcing):
        return [forcing.to(like)]
    return [FunctionForcing(forcing) if callable(forcing) else HarmonicForcing(cast(Values, forcing), like=like)]


class JointProcess(LinearProcess):
    """Several processes side by side, as one."""

    def __init__(self, *parts: LinearProcess) -> None:
        super().__init__()
        self._parts = parts
        self.parts = nn.ModuleList(parts)
        self.modes = sum(part.modes for part in parts)
        self.batch_shape = batch_shape(*(part.batch_shape for part in parts))

    def tendency(self, time: Tensor) -> Tendency:
        return Tendency.combine(join, [part.tendency(time) for part in self._parts])

    def transition(self, time: Tensor, dt: Tensor) -> Transition:
        return Transition.combine(join, [part.transition(time, dt) for part in self._parts])

    def equilibrium(self, time: Tensor) -> Moments:
        return Moments.combine(join, [part.equilibrium(time) for part in self._parts])


class PartialProcess(LinearProcess):
    """The modes of `whole` at `index`."""

    index: Tensor

    def __init__(self, whole: LinearProcess, index: Tensor) -> None:
        super().__init__()
        self.whole, self.modes, self.batch_shape = whole, len(index), whole.batch_shape
        self.register_buffer("index", index, persistent=False)

    def tendency(self, time: Tensor) -> Tendency:
        return self.whole.tendency(time).map(self._take)

    def transition(self, time: Tensor, dt: Tensor) -> Transition:
        return self.whole.transition(time, dt).map(self._take)

    def equilibrium(self, time: Tensor) -> Moments:
        return self.whole.equilibrium(time).map(self._take)

    def _take(self, values: Tensor) -> Tensor:
        return values.index_select(-1, self.index)
