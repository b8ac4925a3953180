"""A linear stochastic flow whose parameters a network sets."""

import torch
from torch import Tensor, nn

from torchlda.core.errors import InputError
from torchlda.core.layout import join, register, require, to_real
from torchlda.flows.linear import LinearFlow
from torchlda.flows.neural.base import NeuralFlow, require_linear
from torchlda.flows.neural.networks import ResidualPerceptron
from torchlda.flows.process import Moments, Tendency

WIDEST = 10.0  # the log of the largest factor by which damping or noise may change


class AdaptiveFlow(NeuralFlow):
    """A `linear` flow whose damping, frequency, forcing and noise a network sets anew for each step.

    The network reads only what is known when the step starts. Given the tracks the flow is then still linear and
    Gaussian, so its `AdaptiveFilter` is in closed form. Untrained, it is the linear flow.

    Args:
        network: Any module from `[B, 5M + inputs]` to `[B, 5M]`; by default, a perceptron. It reads the posterior
            mean (2M), the log of its variance (M), what the latest observations added to the mean (2M), all in the
            equilibrium's units, and the inputs. It gives M changes each of log damping, frequency, the real and the
            imaginary forcing, and log noise.
        dt: The longest step.
        inputs: How many `inputs`, such as the wind, come with each step of the `Observations`. Scale them to order one.
        memory: The time over which the network forgets an observation. By default, ten steps.

    >>> import torchlda as lda
    >>> flow = AdaptiveFlow(lda.LinearFlow.uniform(damping=0.5, noise=1.0), dt=0.1)
    >>> flow.tendency(flow.prior(torch.tensor(0.0)), torch.zeros(1) * 1j, torch.zeros(0)).rate.detach()
    tensor([-0.5000+0.j])
    """

    start: Tensor
    usual: Tensor

    def __init__(
        self,
        linear: LinearFlow,
        network: nn.Module | None = None,
        *,
        dt: float,
        inputs: int = 0,
        memory: float | None = None,
    ) -> None:
        require_linear(linear)
        if inputs < 0 or not (memory is None or memory > 0):
            raise InputError(f"inputs cannot be negative, and memory must be positive: not {inputs} and {memory}.")
        count, zero = 5 * linear.basis.modes, linear.domain.new_zeros(())
        network = ResidualPerceptron(count + inputs, count) if network is None else network
        super().__init__(linear, network, dt, count + inputs, count)
        self.inputs, self.memory = inputs, 10 * dt if memory is None else memory
        law, rest = linear.process.tendency(zero), linear.prior(zero)
        require(rest.variance > 0, "Every mode of an AdaptiveFlow needs noise.")
        frequency = law.rate.to(law.forcing.dtype).imag
        start = [(-law.rate.real).log(), frequency, law.forcing.real, law.forcing.imag, law.diffusion.log() / 2]
        register(self, "start", torch.stack(start).detach())
        register(self, "usual", torch.stack([rest.mean.real, rest.mean.imag, rest.variance.sqrt()]).detach())
        self.shifts = nn.Parameter(torch.zeros_like(self.start))

    def tendency(self, belief: Moments, recent: Tensor, inputs: Tensor) -> Tendency:
        """The law of the next step, given the modes' `belief` and what `recent` observations added to its mean."""
        mean, size = torch.complex(self.usual[0], self.usual[1]), self.usual[2]
        known = [to_real((belief.mean - mean) / size), (belief.variance / size**2).log() / 4, to_real(recent / size)]
        changes = self.shifts + self.learned(join([*known, inputs]), belief.mean).unflatten(-1, (5, -1))
        (damping, frequency, east, north, noise), start = changes.unbind(-2), self.start
        pace = torch.hypot(start[0].exp(), start[1])
        return Tendency(
            rate=torch.complex(-(start[0] + damping.clamp(-WIDEST, WIDEST)).exp(), start[1] + pace * frequency),
            forcing=torch.complex(start[2], start[3]) + pace * size * torch.complex(east, north),
            diffusion=(2 * (start[4] + noise.clamp(-WIDEST, WIDEST))).exp(),
        )

    def forward(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        raise InputError(
            "An AdaptiveFlow is steered by its filter's belief, so it cannot run alone or in an ensemble. "
            "Use an AdaptiveFilter, or train a HybridFlow."
        )
