"""A meandering jet between two gyres."""

import math
from functools import partial
from typing import Self

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import Values, as_reals, join, register
from torchlda.flows.base import Flow, at_points
from torchlda.geo.grid import Grid


class MeanderingJet(Flow):
    """A travelling wave and its disturbance: equations (7.1) and (7.2) of Maclean et al. (2017), made divergence-free.

    The stream function is `A sin(K x) sin y - c y + ε sin(k1 (x - c1 t)) sin(l1 y)`, in a channel from `y = 0` to `π`.
    The state is the disturbance's parameters and a clock, `(epsilon, k1, l1, c1, t)`, so that they can be estimated
    like any state. `x` is not wrapped, because most values of `k1` do not fit the period.

    Args:
        amplitude: `A`.
        wavenumber: `K`.
        speed: `c`.

    >>> jet = MeanderingJet(epsilon=0.0)
    >>> jet.velocity(jet.sample(torch.zeros(5), torch.tensor(0.0)), torch.tensor([[0.0, 0.0]]))
    tensor([[0.5000, 0.0000]])
    """

    disturbance: Tensor

    def __init__(
        self,
        epsilon: Values = 0.3,
        k1: Values = 1.0,
        l1: Values = 2.0,
        c1: Values = math.pi,
        *,
        amplitude: float = 1.0,
        wavenumber: float = 1.0,
        speed: float = 0.5,
    ) -> None:
        given = {"epsilon": epsilon, "k1": k1, "l1": l1, "c1": c1}
        super().__init__(5, names=[*given, "t"])
        values = [torch.atleast_1d(as_reals(name, value, self.domain)) for name, value in given.items()]
        if any(value.shape[-1] != 1 or value.is_complex() for value in values):
            raise InputError("epsilon, k1, l1 and c1 must be real numbers, or one for each experiment as [batch, 1].")
        register(self, "disturbance", join(values))
        self.batch_shape = self.disturbance.shape[:-1]
        self.amplitude, self.wavenumber, self.speed = amplitude, wavenumber, speed

    def of(self, experiment: int) -> Self:
        """The jet of one experiment of a batch."""
        if not self.batch_shape:
            return self
        wave = {"amplitude": self.amplitude, "wavenumber": self.wavenumber, "speed": self.speed}
        return type(self)(*self.disturbance[experiment].unbind(), **wave).to(self.domain)

    def sample(self, noise: Tensor, time: Tensor) -> Tensor:
        return join([self.disturbance, time.to(noise).expand_as(noise[..., :1])])

    def forward(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        return join([state[..., :4], (time + dt).to(state)[None]])

    def velocity(self, state: Tensor, where: Tensor | Grid) -> Tensor:
        return at_points(partial(self._velocity, state), where)

    def _velocity(self, state: Tensor, points: Tensor) -> Tensor:
        (epsilon, k1, l1, c1, t), (x, y) = state[..., None, :].unbind(-1), points.unbind(-1)
        along, y = self.wavenumber * x, y.contiguous()
        phase, across = k1 * (x - c1 * t), l1 * y
        u = self.speed - self.amplitude * along.sin() * y.cos() - epsilon * l1 * phase.sin() * across.cos()
        v = self.amplitude * self.wavenumber * along.cos() * y.sin() + epsilon * k1 * phase.cos() * across.sin()
        return torch.view_as_real(torch.complex(u, v))
