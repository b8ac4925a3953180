"""What the flows with a network share."""

import math

import torch
from torch import Tensor, nn

from torchlda.errors import InputError
from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import Moments
from torchlda.flows.spectral import SpectralFlow
from torchlda.tensors.layout import require, squared

TRUSTED_SPEED = 4.0  # in units of the usual RMS speed: where a network's say has fallen to a half


class NeuralFlow(SpectralFlow):
    """A `linear` flow that a `network` changes.

    The network's output is multiplied by `gate`, which starts at zero, so the untrained flow is the linear one. It
    also fades out where the flow is far faster than usual, which leaves the linear model to bring it back.
    """

    speed: Tensor

    def __init__(self, linear: LinearFlow, network: nn.Module, dt: float) -> None:
        super().__init__(linear.basis, dt=dt)
        if not isinstance(network, nn.Module) or math.isinf(dt):
            raise InputError(f"Expected an nn.Module and a finite dt, not a {type(network).__name__} and {dt}.")
        self.linear, self.network = linear, network.to(self.domain)
        rest = linear.prior(self.domain.new_zeros(()))
        self.register_buffer("speed", (self.basis.gain @ (rest.variance + squared(rest.mean))).sqrt().detach())
        require(self.speed > 0, "The linear flow is at rest: give it noise or forcing.")
        self.gate = nn.Parameter(self.domain.new_zeros(()))

    def prior(self, time: Tensor) -> Moments:
        """The linear flow's equilibrium."""
        return self.linear.prior(time)

    def learned(self, inputs: Tensor, outputs: int, state: Tensor) -> Tensor:
        """What the network makes of `inputs` `[..., F]`, gated and faded at `state`: `[..., outputs]`."""
        rows = inputs.reshape(-1, inputs.shape[-1])
        found, expected = self.network(rows), [len(rows), outputs]
        if not isinstance(found, Tensor) or list(found.shape) != expected or found.is_complex():
            given = list(found.shape) if isinstance(found, Tensor) else f"a {type(found).__name__}"
            raise InputError(
                f"For inputs {list(rows.shape)} the network must give real values {expected}, not {given}."
            )
        energy = (squared(state) @ self.basis.gain).unsqueeze(-1) / (TRUSTED_SPEED * self.speed) ** 2
        fade = torch.sigmoid(-8 * energy.clamp(min=1e-3).log())  # 1 / (1 + energy⁸), without overflow
        return found.reshape(*inputs.shape[:-1], outputs) * (self.gate * fade)


def require_linear(linear: object) -> None:
    """Refuse what a network cannot be put on."""
    if not isinstance(linear, LinearFlow):
        raise InputError(f"Expected a LinearFlow, such as calibrate makes, not a {type(linear).__name__}.")
    linear.require_steady("A network's linear flow")
