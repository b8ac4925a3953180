"""One part of the multiscale kernel, written as bumps on a lattice.

A field with a Gaussian correlation of length `ℓ` is white noise blurred by the bump
`exp(-r² / ℓ²)`. So a part can be written as one such bump at each node of a lattice, with
amplitudes that are independent series with the part's correlation in time. That matches the part's
covariance to about 1 %.

A bump must end somewhere. Let `s = r² / ℓ²`, and let `c` be the `CUTOFF`. The Gaussian's tangent at
`s = c` is subtracted from it, so that both the bump `b` and its gradient end at zero there:

    b(s) = exp(-s) - exp(-c) (1 + c - s)   for s < c, and 0 beyond.

Vectors are complex here. The velocity is `u + iv`, and its slope is `divergence + i vorticity`. An
oscillation's velocity is its amplitude times `b`. An eddy's amplitude is `(φ + iψ) / ℓ`, for the
velocity potential `φ` and the stream function `ψ`, and multiplies `ℓ (∂/∂x + i ∂/∂y) b`.
"""

import math

import torch
from torch import Tensor

from torchlda.core.chains import decay
from torchlda.core.layout import exp_i
from torchlda.data.points import Probes
from torchlda.priors.parts import Eddies, Oscillations, Parts
from torchlda.priors.terms import disc_gain

# The nodes are this many lengths apart. A wider lattice shows as a ripple in the variance, and a
# finer one cuts off more of each bump.
SPACING = 0.76
REACH = 3  # nodes on each side of the nearest one
CUTOFF = (SPACING * (REACH + 0.5)) ** 2  # the squared distance, in lengths, at which a bump ends
AT_CUTOFF = math.exp(-CUTOFF)  # the height of the Gaussian there
ROW = 2**26  # a node's number is its row times this, plus its column


class Bumps:
    """The lattice of one part.

    Attributes:
        is_potential: Whether the velocity is the gradient of the bumps, as it is for eddies.
        axes: The lower triangular `L` for which `L Lᵀ` is the part's `metric`, `[2, 2]`.
        stencil: The steps from a position's nearest node to the S nodes that may reach it.
        memories: An amplitude's correlation in time is a sum of exponentials with these memories.
        shares: The factor on each of those exponentials.
        variances: The variances of the real and of the imaginary part of an amplitude.
    """

    def __init__(self, part: Parts) -> None:
        self.length = float(part.length)
        self.memories, self.shares = zip(*part.markov_shares(), strict=True)
        self.is_potential = isinstance(part, Eddies)
        self.frequency = float(part.frequency) if isinstance(part, Oscillations) else 0.0
        if isinstance(part, Eddies):
            # On this lattice's skewed axes, the eddies are round.
            self.axes = torch.linalg.cholesky(part.metric.double())
            variances = part.potential_variances[:, 0]
        else:
            self.axes = torch.eye(2, dtype=torch.float64, device=part.length.device)
            variances = part.variance.expand(2)

        self._axes_on_host = self.axes.tolist()
        self.stencil = self._stencil()
        self.variances = (variances * self._normalisation()).float()

    def _stencil(self) -> Tensor:
        """Return the steps `[S, 2]` from a node to those whose bumps reach the positions by it."""
        side = torch.arange(-REACH, REACH + 1, device=self.axes.device)
        steps = torch.cartesian_prod(side, side)
        if math.isinf(self.length):  # A uniform flow has one node, which reaches everywhere.
            return steps[~steps.any(-1)]
        # A position is up to half a step from its nearest node, along each axis.
        least_distance = (steps.abs() - 0.5).clamp(min=0).norm(dim=-1)
        return steps[least_distance < REACH + 0.5]

    def _normalisation(self) -> float:
        """Return the variance of the amplitudes for which the sum of the bumps has variance 1.

        Amplitudes of variance 1 give the variance `Σ b²`, summed over the nodes. In units of `ℓ`,
        each node has the area `SPACING²`, so that sum is about `∫ b² dA / SPACING²`. For eddies,
        one component of the gradient takes the place of `b`. With `dA = π ds`,

            ∫ b² dA       ≈ π/2 (1 - 4 c exp(-c)),
            ∫ (∂b/∂x)² dA ≈ π/2 (1 - 8 exp(-c)).

        Two things are approximate. The integral misses the sum's ripple from node to node, and
        terms in `exp(-2c)` are dropped.
        """
        if math.isinf(self.length):
            return 1.0
        share_left = 1 - 8 * AT_CUTOFF if self.is_potential else 1 - 4 * AT_CUTOFF * CUTOFF
        return 2 * SPACING**2 / math.pi / share_left

    def nodes(self, position: Tensor) -> Tensor:
        """Return the number of the node that is nearest to each position."""
        return _numbers(self._coordinates(position).round().long())

    @property
    def neighbours(self) -> Tensor:
        """What to add to the number of a node to get those of the S nodes around it."""
        return _numbers(self.stencil)

    def _coordinates(self, position: Tensor) -> Tensor:
        """Return positions along the lattice's axes, in steps from node to node."""
        return position @ self.axes / (SPACING * self.length)

    def loadings(self, position: Tensor, slopes: bool, strain: bool = False) -> Tensor:
        """Return what a unit amplitude at each of the S nodes around a position adds there.

        The result is complex `[N, G, S]`. The first of the G rows is the velocity. If they are
        asked for, the second is its slope, and the third is its strain `(∂/∂x + i ∂/∂y)(u + iv)`.
        """
        coordinates = self._coordinates(position)
        from_nearest = (coordinates - coordinates.round()).float()
        # The offset from each node, along the lattice's two axes and in units of ℓ, is `[N, S]`.
        first, second = (SPACING * (from_nearest.mT[..., None] - self.stencil.mT[:, None])).unbind()
        s = torch.addcmul(first * first, second, second)  # first² + second²
        inside = s < CUTOFF
        gaussian = decay(s).mul_(inside)  # exp(-s), which is also d²b/ds²
        descent = (gaussian - AT_CUTOFF).mul_(inside)  # -db/ds

        # On the plane's own axes, ℓ ∇s = 2 (x, y), where (x, y) is L times the offset.
        (lxx, _), (lyx, lyy) = self._axes_on_host
        x = lxx * first
        y = lyx * first + lyy * second
        twice_derivative = -2 * descent
        gradient = torch.complex(twice_derivative * x, twice_derivative * y)  # ℓ ∇b
        if self.is_potential:
            rows = [gradient]
            if slopes:
                # ℓ² ∇²b = 4 (x² + y²) d²b/ds² + 2 tr(L Lᵀ) db/ds
                trace = lxx**2 + lyx**2 + lyy**2
                laplacian = 4 * gaussian * (x * x + y * y) + trace * twice_derivative
                rows.append((laplacian / self.length).to(gradient))
            if strain:
                # ℓ² (∂/∂x + i ∂/∂y)² b = 4 (x + iy)² d²b/ds² + 2 (Mxx - Myy + 2i Mxy) db/ds
                unevenness = complex(lxx**2 - lyx**2 - lyy**2, 2 * lxx * lyx)
                second = 4 * gaussian * torch.complex(x, y) ** 2 + unevenness * twice_derivative
                rows.append(second / self.length)
        elif math.isinf(self.length):
            rows = [torch.ones_like(gradient)] + [torch.zeros_like(gradient)] * (slopes + strain)
        else:
            bump = descent - AT_CUTOFF * (CUTOFF - s) * inside
            rows = [bump.to(gradient)]
            if slopes:
                rows.append(gradient.conj() / self.length)  # (∂/∂x - i ∂/∂y) b
            if strain:
                rows.append(gradient / self.length)
        return torch.stack(rows, 1)

    def loadings_at(self, probes: Probes) -> Tensor:
        """Return the `loadings` of probes, turned to their times and averaged over their discs."""
        loadings = self.loadings(probes.position, probes.has_slopes, probes.has_strain)
        if self.frequency:
            loadings *= exp_i(self.frequency * probes.time).to(loadings)[:, None, None]
            if probes.balanced is not None:
                loadings *= ~probes.balanced[:, None, None]
        if probes.radius is not None:
            loadings *= disc_gain(probes.radius, self.length).float()[:, None, None]
        return loadings


def _numbers(nodes: Tensor) -> Tensor:
    """Return one number for each node, given its row and column `[..., 2]`."""
    row, column = nodes.unbind(-1)
    return row * ROW + column
