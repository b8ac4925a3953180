"""One part of the multiscale kernel, written as bumps on a lattice.

A field with a Gaussian correlation of length `ℓ` is white noise blurred by the bump
`exp(-r² / ℓ²)`. So a part can be written as one such bump at each node of a lattice, with
amplitudes that are independent Ornstein-Uhlenbeck series. That matches the part's covariance to
about 1 %.

Vectors are complex here. The velocity is `u + iv`, its slope is `divergence + i vorticity`, and an
eddy's amplitude is `φ + iψ`.
"""

import math

import torch
from torch import Tensor

from torchlda.core.chains import decay
from torchlda.core.layout import exp_i
from torchlda.data.points import Probes
from torchlda.priors.parts import Eddies, Oscillations, Parts, disc_gain

# The nodes are this many lengths apart. A wider lattice shows as a ripple in the variance, and a
# finer one cuts off more of each bump.
SPACING = 0.76
REACH = 3  # nodes on each side of the nearest one
CUTOFF = (SPACING * (REACH + 0.5)) ** 2  # the squared distance, in lengths, at which a bump ends
ROW = 2**26  # a node's number is its row times this, plus its column


class Bumps:
    """The lattice of one part."""

    def __init__(self, part: Parts) -> None:
        self.length = float(part.length)
        self.memory = float(part.memory)
        self.is_potential = isinstance(part, Eddies)
        self.frequency = float(part.frequency) if isinstance(part, Oscillations) else 0.0
        if isinstance(part, Eddies):
            # On this lattice's skewed axes, the eddies are round.
            self.axes = torch.linalg.cholesky(part.metric.double())
            variances = part.potential_variances[:, 0]
        else:
            self.axes = torch.eye(2, dtype=torch.float64, device=part.length.device)
            variances = part.variance.expand(2)

        side = torch.arange(-REACH, REACH + 1, device=self.axes.device)
        square = torch.cartesian_prod(side, side)
        within_reach = (square.abs() - 0.5).clamp(min=0).norm(dim=-1) < REACH + 0.5
        self.stencil = square[within_reach if math.isfinite(self.length) else ~square.any(-1)]
        self.variances = (variances * self._normalisation()).float()

    def _normalisation(self) -> float:
        """Return the variance of the amplitudes for which the sum of the bumps has variance 1."""
        if math.isinf(self.length):
            return 1.0
        # A bump is lowered, so that it ends at zero. This share of its square is then left.
        level = math.exp(-CUTOFF)
        left = 1 - 8 * level if self.is_potential else 1 - 4 * level * CUTOFF
        return 2 * SPACING**2 / math.pi / left

    def nodes(self, position: Tensor) -> Tensor:
        """Return the number of the node that is nearest to each position."""
        return _numbers(self._coordinates(position).round().long())

    @property
    def neighbours(self) -> Tensor:
        """What to add to the number of a node to get those of the S nodes around it."""
        return _numbers(self.stencil)

    def _coordinates(self, position: Tensor) -> Tensor:
        return position @ self.axes / (SPACING * self.length)

    def loadings(self, position: Tensor, slopes: bool) -> Tensor:
        """Return what a unit amplitude at each of the S nodes around a position adds there.

        The result is complex `[N, G, S]`. The first of the G rows is the velocity, and the second
        is its slope if that is asked for.
        """
        coordinates = self._coordinates(position)
        from_nearest = (coordinates - coordinates.round()).float()
        first, second = (SPACING * (from_nearest.mT[..., None] - self.stencil.mT[:, None])).unbind()
        square = torch.addcmul(first * first, second, second)
        inside = square < CUTOFF
        height = decay(square).mul_(inside)
        # The bump is lowered and tilted, so that both it and its gradient end at zero.
        steepness = (height - math.exp(-CUTOFF)).mul_(inside)
        (xx, _), (yx, yy) = self.axes.tolist()
        x = xx * first
        y = yx * first + yy * second
        scale = -2 * steepness
        gradient = torch.complex(scale * x, scale * y)
        if self.is_potential:
            rows = [gradient]
            if slopes:
                laplacian = 4 * height * (x * x + y * y) + (xx**2 + yx**2 + yy**2) * scale
                rows.append((laplacian / self.length).to(gradient))
        elif math.isinf(self.length):
            rows = [torch.ones_like(gradient), torch.zeros_like(gradient)][: 1 + slopes]
        else:
            rows = [(steepness - math.exp(-CUTOFF) * (CUTOFF - square) * inside).to(gradient)]
            if slopes:
                rows.append(gradient.conj() / self.length)
        return torch.stack(rows, 1)

    def loadings_at(self, probes: Probes) -> Tensor:
        """Return the `loadings` of probes, with the phase at their time and their discs."""
        loadings = self.loadings(probes.position, probes.has_slopes)
        if self.frequency:
            loadings *= exp_i(self.frequency * probes.time).to(loadings)[:, None, None]
        if probes.radius is not None:
            loadings *= disc_gain(probes.radius, self.length).float()[:, None, None]
        return loadings


def _numbers(nodes: Tensor) -> Tensor:
    return nodes[..., 0] * ROW + nodes[..., 1]
