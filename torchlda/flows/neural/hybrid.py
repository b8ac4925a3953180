"""A linear stochastic flow with a learned correction."""

from torch import Tensor, nn

from torchlda.core.draws import complex_noise
from torchlda.core.layout import to_complex, to_real
from torchlda.flows.linear import LinearFlow
from torchlda.flows.neural.base import NeuralFlow, require_linear
from torchlda.flows.neural.networks import AdvectionNetwork
from torchlda.flows.process import standard_deviation


class HybridFlow(NeuralFlow):
    """`dû = ((-d + iω) û + f + network(û)) dt + level σ dW`, for the ensemble filters.

    The `linear` flow's part of a step is exact, and the network's is the midpoint rule. Untrained, it is the linear
    flow. The noise's `level` is learned for each mode.

    Args:
        network: Any module from modes in real form, `[B, 2M]`, to their tendency, of that shape. Both are scaled to
            order one. By default, an `AdvectionNetwork`; `OnGrid` adapts one that works on images.
        dt: The longest step. Train with the step that the filter will take.

    >>> import torch, torchlda as lda
    >>> linear = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=2))
    >>> step = torch.ones(12) * 1j, torch.tensor(0.0), torch.tensor(0.1), torch.randn(24)
    >>> torch.allclose(HybridFlow(linear, dt=0.1)(*step), linear(*step))
    True
    """

    visible: Tensor

    def __init__(self, linear: LinearFlow, network: nn.Module | None = None, *, dt: float) -> None:
        require_linear(linear)
        network = AdvectionNetwork(linear.basis) if network is None else network
        super().__init__(linear, network, dt, linear.width, linear.width)
        # The imaginary part of a real mode makes no velocity, so no data can train what the network does with it.
        self.register_buffer("visible", self.basis.visible.to(self.domain), persistent=False)
        self.log_level = nn.Parameter(self.domain.new_zeros(()))
        self.log_levels = nn.Parameter(self.domain.new_zeros(self.basis.modes))

    @property
    def level(self) -> Tensor:
        """Each mode's noise over the linear flow's, `[M]`."""
        return (self.log_level + self.log_levels).exp()

    def correction(self, state: Tensor) -> Tensor:
        """What the network adds to the tendency of `state`."""
        change = self.learned(to_real(state) * (self.visible / self.speed), state)
        return to_complex(change * (self.visible * self.speed / self.dt))

    def forward(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        half, whole = (self.linear.process.transition(time, span) for span in (dt / 2, dt))
        middle = half.factor * (state + dt / 2 * self.correction(state)) + half.offset
        kick = self.level * standard_deviation(whole.variance) * complex_noise(noise)
        return whole.factor * state + whole.offset + half.factor * dt * self.correction(middle) + kick
