"""What the flows with a network share."""

import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from torchlda.core.errors import InputError
from torchlda.core.layout import require, squared
from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import Moments
from torchlda.flows.spectral import SpectralFlow

TRUSTED_SPEED = 4.0  # in units of the usual RMS speed: where a network's say has fallen to a half


class NeuralFlow(SpectralFlow):
    """A `linear` flow that a `network` changes.

    The network's output is multiplied by `gate`, which starts at zero, so the untrained flow is the linear one. It
    also fades out where the flow is far faster than usual, which leaves the linear model to bring it back.
    """

    speed: Tensor

    def __init__(self, linear: LinearFlow, network: nn.Module, dt: float, inputs: int, outputs: int) -> None:
        super().__init__(linear.basis, dt=dt)
        if not isinstance(network, nn.Module):
            raise InputError(f"network must be an nn.Module, not {type(network).__name__}.")
        if math.isinf(dt):
            raise InputError("dt must be finite.")
        self.linear, self.network = linear, network
        self.to(self.domain)
        _probe(network, self.domain.new_zeros(2, inputs), outputs)
        rest = linear.prior(self.domain.new_zeros(()))
        self.register_buffer("speed", (self.basis.gain @ (rest.variance + squared(rest.mean))).sqrt().detach())
        require(self.speed > 0, "The linear flow is at rest: give it noise or forcing.")
        self.gate = nn.Parameter(self.domain.new_zeros(()))

    def prior(self, time: Tensor) -> Moments:
        """The linear flow's equilibrium."""
        return self.linear.prior(time)

    def learned(self, inputs: Tensor, state: Tensor) -> Tensor:
        """What the network makes of `inputs` `[..., F]`, gated and faded at `state`: `[..., outputs]`."""
        found = self.network(inputs.reshape(-1, inputs.shape[-1]))
        energy = (squared(state) @ self.basis.gain).unsqueeze(-1) / (TRUSTED_SPEED * self.speed) ** 2
        fade = torch.sigmoid(-8 * energy.clamp(min=1e-3).log())  # 1 / (1 + energy⁸), without overflow
        return found.reshape(*inputs.shape[:-1], -1) * (self.gate * fade)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Convert complex weights as real pairs: `double` would skip them, and `to` drop their imaginary parts."""

        def convert(values: Tensor) -> Tensor:
            return torch.view_as_complex(fn(torch.view_as_real(values))) if values.is_complex() else fn(values)

        return super()._apply(convert, recurse)


def _probe(network: nn.Module, inputs: Tensor, outputs: int) -> None:
    """Refuse a network of the wrong shape now, and not once a long run has started."""
    wanted = f"The network must map [B, {inputs.shape[-1]}] to real values [B, {outputs}]"
    modes = {module: module.training for module in network.modules()}
    try:
        with torch.no_grad():
            found = network.eval()(inputs)
    except (RuntimeError, TypeError, IndexError) as error:
        raise InputError(f"{wanted}; one of images needs OnGrid. It says: {error}") from None
    finally:
        for module, training in modes.items():
            module.training = training
    if not isinstance(found, Tensor) or found.shape != (len(inputs), outputs) or found.is_complex():
        raise InputError(f"{wanted}, but for B = 2 it gives {getattr(found, 'shape', type(found).__name__)}.")


def require_linear(linear: object) -> None:
    """Refuse what a network cannot be put on."""
    if not isinstance(linear, LinearFlow):
        raise InputError(f"Expected a LinearFlow, such as calibrate makes, not {type(linear).__name__}.")
    linear.require_steady("A network's linear flow")
