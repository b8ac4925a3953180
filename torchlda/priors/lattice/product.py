"""The product of the multiscale kernel with weights at many probes.

As bumps on a lattice, a part has the covariance `H T Hᵀ`. The sparse matrix `H` holds the bumps at
the probes, and `T` is the covariance of their amplitudes in time. Only the knots are stored, which
are the nodes at the times when a probe touches them. So a product costs the same for each probe,
however wide the area or small the eddies.

A probe is a place, a time and the quantities that are wanted there. `bumps.py` defines the bumps,
whose values at the probes are called loadings. Values are complex, so `Hᵀ` is also conjugated. They
have G columns: `u + iv`, and then the slope `divergence + i vorticity` if the probes ask for it.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchlda.core.chains import MarkovChains, from_runs, place_in_runs
from torchlda.core.devices import fixed_index
from torchlda.data.points import Probes
from torchlda.priors.lattice.bumps import Bumps
from torchlda.priors.lattice.field import PROBES_AT_ONCE, LatticeField, PartField
from torchlda.priors.parts import Parts


class PartProduct:
    """Multiplies by `H T Hᵀ` for one part.

    Attributes:
        nodes: The numbers of the nodes that have any knot, ascending.
        keys: For each knot, the index of its node times the count of `times`, plus the index of
            its time. They ascend, so the knots of a node are consecutive.
        knot: For each entry of `loadings`, flattened, the `place_in_runs` of its knot.
    """

    def __init__(self, bumps: Bumps, probes: Probes, times: Tensor, time_index: Tensor) -> None:
        self.bumps = bumps
        self.times = times
        self.loadings = torch.cat([bumps.loadings_at(x) for x in probes.pieces(PROBES_AT_ONCE)])

        # Probes with the same nearest node and the same time have the same knots, so each such
        # visit is worked out once. The nearest node is called the centre.
        centres, centre = bumps.nodes(probes.position).unique(return_inverse=True)
        self.nodes, around = (centres[:, None] + bumps.neighbours).unique(return_inverse=True)
        visits, visit = (centre * len(times) + time_index).unique(return_inverse=True)
        visit_centre = visits // len(times)
        visit_time = visits % len(times)
        keys = around[visit_centre] * len(times) + visit_time[:, None]
        self.keys, knots = keys.unique(return_inverse=True)
        self.knot = place_in_runs(knots, len(self.keys)).index_select(0, visit).flatten()
        knot_node = self.keys // len(times)
        knot_time = times[self.keys % len(times)]
        self.chains = MarkovChains(knot_node, knot_time, bumps.memory, torch.complex64)

    def amplitudes(self, weights: Tensor) -> Tensor:
        """Return `T Hᵀ weights` for complex `weights` `[N, G]`, laid out as `in_runs` does."""
        # Conjugating the weights, and then the result, is cheaper than conjugating the loadings.
        terms = self.loadings * weights.conj_physical()[..., None]
        terms = terms[:, 0] if terms.shape[1] == 1 else terms.sum(1)
        sums = torch.zeros_like(self.chains.with_previous)
        sums.view(-1).scatter_add_(0, self.knot, terms.flatten())  # Each knot sums its terms.
        amplitudes = self.chains.covariance_times(sums)
        real_variance, imaginary_variance = self.bumps.variances
        amplitudes.real.mul_(real_variance)
        amplitudes.imag.mul_(-imaginary_variance)  # The minus sign conjugates the result.
        return amplitudes

    def __call__(self, weights: Tensor) -> Tensor:
        """Return `H T Hᵀ weights`. Both are complex `[N, G]`."""
        touched = self.amplitudes(weights).flatten().index_select(0, self.knot)
        return (self.loadings * touched.view(len(weights), 1, -1)).sum(-1)

    def field(self, weights: Tensor) -> PartField:
        """Return the part of the field that these weights give."""
        amplitudes = from_runs(self.amplitudes(weights), len(self.keys))
        return PartField(self.bumps, self.nodes, self.times, self.keys, amplitudes)


class LatticeProduct:
    """The `CovarianceProduct` of a sum of `parts`."""

    def __init__(self, parts: Iterable[Parts], probes: Probes) -> None:
        self.probes = probes
        self.columns = fixed_index(probes.columns, probes.time.device)
        times, time_index = probes.time.unique(return_inverse=True)
        terms = [term for part in parts for term in part.as_markov()]
        self.parts = [PartProduct(Bumps(term), probes, times, time_index) for term in terms]

    def __call__(self, weights: Tensor) -> Tensor:
        paired = self._as_complex(weights)
        total = torch.stack([part(paired) for part in self.parts]).sum(0)
        return torch.view_as_real(total).flatten(1)[:, self.columns].to(weights)

    def field(self, weights: Tensor) -> LatticeField:
        paired = self._as_complex(weights)
        return LatticeField([part.field(paired) for part in self.parts])

    def _as_complex(self, weights: Tensor) -> Tensor:
        """Return the weights of the velocity, and of any slope and strain: `[N, G]`."""
        columns = 1 + self.probes.has_slopes + self.probes.has_strain
        pairs = weights.new_zeros(len(weights), columns, 2, dtype=torch.float32)
        pairs.flatten(1)[:, self.columns] = weights.float()
        return torch.view_as_complex(pairs)
