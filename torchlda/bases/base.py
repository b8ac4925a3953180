"""What a basis must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchlda.core.identity import Identified, as_identity
from torchlda.core.layout import require_fixed, to_real
from torchlda.core.periodic import Size, side_lengths
from torchlda.data.points import Probes, Quantity
from torchlda.geo.fingerprint import frame_numbers
from torchlda.geo.frame import Frame
from torchlda.geo.grid import Grid


class FieldBasis(Identified, ABC):
    """A current as a weighted sum of fixed patterns, with complex weights.

    `Basis` is the built-in one, of Fourier modes. For patterns of your own, such as the modes of a
    lake, write `evaluate`. A `LinearFlow` of them then runs under `ConditionalGaussianFilter`, its
    smoother, and the ensemble filters that are not local.

    Args:
        modes: How many complex weights there are, M.
        size: The domain's side, or its width and height. A simulated tracer that leaves the domain
            comes back on the other side.
        frame: What its positions and times mean, if it is a real place.

    Raises:
        InputError: If `size` is not positive and finite, or is a parameter.

    Examples:
        >>> class SolidBody(FieldBasis):
        ...     def evaluate(self, points, quantity="velocity"):
        ...         x, y = points.unbind(-1)
        ...         spin = {"velocity": [-y, x], "vorticity": [2 + 0 * x], "divergence": [0 * x]}
        ...         of_real_part = torch.stack(spin[quantity], -1)
        ...         return torch.stack([of_real_part, 0 * of_real_part], -1)
        >>> basis = SolidBody(1, size=10.0)
        >>> basis.velocity(torch.tensor([0.5 + 0j]), torch.tensor([[2.0, 4.0]]))
        tensor([[-2.,  1.]])
    """

    size: Tensor

    def __init__(self, modes: int, size: Size, frame: Frame | None = None) -> None:
        super().__init__()
        require_fixed(modes=modes, size=size)
        self.modes = modes
        self.frame = frame
        sides = side_lengths(size).to(torch.get_default_dtype())
        self.register_buffer("size", sides, persistent=False)

    def _identity(self) -> dict[str, Tensor | None]:
        return {"domain": as_identity(self.size), "frame": frame_numbers(self.frame)}

    @abstractmethod
    def evaluate(self, points: Tensor, quantity: Quantity = "velocity") -> Tensor:
        """Return the matrix that gives a quantity at `points` `[..., N, 2]`, as `[..., N, Q, 2M]`.

        It multiplies the weights in real form: the real and the imaginary part of each in turn.
        The velocity has Q = 2 components, and the `"divergence"` and `"vorticity"` have one.
        """

    def probe_matrix(self, probes: Probes) -> Tensor:
        """Return the matrix that gives all the components of probes, `[N, Q, 2M]`."""
        matrices = [self.evaluate(probes.position, quantity) for quantity in probes.quantities]
        return torch.cat(matrices, -2).to(self.size)

    def velocity(self, coefficients: Tensor, where: Tensor | Grid) -> Tensor:
        """Return `(u, v)` at points, as `[..., N, 2]`, or on a grid, as `[..., ny, nx, 2]`."""
        if isinstance(where, Grid):
            return self.velocity(coefficients, where.points).unflatten(-2, (len(where.y), -1))
        return (self.evaluate(where) * to_real(coefficients)[..., None, None, :]).sum(-1)

    def on_grid(self, coefficients: Tensor, grid: Grid) -> Tensor:
        """Return `u`, `v`, the divergence and the vorticity on a grid, as `[..., 4, ny, nx]`."""
        probes = Probes.on(grid, grid.x.new_zeros(()))
        rows = self.probe_matrix(probes).transpose(0, 1).flatten(0, 1)
        return (to_real(coefficients) @ rows.mT).unflatten(-1, (4, len(grid.y), -1))

    def velocity_series(self, coefficients: Tensor) -> Sequence[Callable[[Tensor], Tensor]]:
        """Return a velocity function for each time of a series of coefficients `[T, ..., M]`.

        Each takes points `[..., N, 2]`, which may lie outside the periodic domain.
        """

        def velocity(weights: Tensor, points: Tensor) -> Tensor:
            return self.velocity(weights, points % self.size)

        return [partial(velocity, each) for each in coefficients]
