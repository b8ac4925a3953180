"""What the fit knows of each observation, beyond its place, its time and its value."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlda.data.points import PointObservations, Probes
from torchlda.priors.local.energy import amplitudes_of
from torchlda.priors.local.mixed import mixed_covariance
from torchlda.priors.local.mixing import Turning
from torchlda.priors.multiscale import MultiscaleKernel, SmallAndLarge


@dataclass(frozen=True)
class FitContext:
    """The surroundings and the background at N observations. What a map does not have is None.

    Attributes:
        groups: For each kind of platform, the number of its errors. The drifters' is 0.
        background: The background's velocity along the probes' axes, `[N, 2]`.
        largest_small: The length that parts the prior's two layers.
        steering: Each layer's matrix, `[N, 2 layers, 2, 2]`.
        basins: Each basin's weight, `[N, B]`.
        clues: The clues to the local energy, `[N, C]`.
    """

    groups: tuple[int, ...] = (0,)
    background: Tensor | None = None
    largest_small: float = 0.0
    steering: Tensor | None = None
    basins: Tensor | None = None
    clues: Tensor | None = None

    def __getitem__(self, rows: Tensor) -> "FitContext":
        return self._map(lambda column: column[rows])

    def to(self, device: torch.device) -> "FitContext":
        """Return the context with its tensors on `device`."""
        return self._map(lambda column: column.to(device))

    def _map(self, change: Callable[[Tensor], Tensor]) -> "FitContext":
        columns = {
            name: getattr(self, name) for name in ("background", "steering", "basins", "clues")
        }
        changed = {name: change(x) for name, x in columns.items() if x is not None}
        return replace(self, **changed)  # type: ignore[arg-type]

    def in_units(self, length: float, speed: float) -> "FitContext":
        """Return the context with its lengths and its velocities in these units."""
        return replace(
            self,
            largest_small=self.largest_small / length,
            background=None if self.background is None else (self.background / speed).float(),
        )

    def group_of(self, observations: PointObservations) -> Tensor:
        """Return the number of each observation's errors."""
        if observations.kind is None:
            return torch.full_like(observations.platform, self.groups[0])
        return torch.tensor(self.groups)[observations.kind]

    def covariance(
        self, kernel: MultiscaleKernel, steering: Tensor, exponents: Tensor, probes: Probes
    ) -> Tensor:
        """Return the covariance of the velocity in blocks of probes, `[blocks, 2, N, 2, N]`.

        It is that of `Surroundings.place`, from the matrices that are already known at the probes.
        """
        turning = Turning().matrices(probes)[0]
        if self.steering is None and self.clues is None:
            covariance = kernel.covariance(probes, probes)
            if probes.angle is None:
                return covariance
            return mixed_covariance(turning, covariance, turning)

        matrices = turning[..., None, :, :]  # with an axis for the layers
        if self.steering is not None:
            matrices = matrices @ self.steering[..., :1, :, :].lerp(self.steering, steering)
        if self.clues is not None:
            amplitudes = amplitudes_of(self.clues, exponents)
            matrices = matrices * amplitudes[..., None, None]

        by_layer = SmallAndLarge(kernel, self.largest_small).covariance(probes, probes)
        matrices = matrices.movedim(-3, 0)
        covariance = mixed_covariance(matrices, by_layer, matrices).sum(0)
        if self.basins is None:
            return covariance
        return covariance * (self.basins @ self.basins.mT)[:, None, :, None, :]
