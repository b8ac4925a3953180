"""The product of the multiscale kernel with weights at many probes.

As bumps on a lattice, a part has the covariance `H T Hᵀ`. The sparse matrix `H` holds the bumps at
the probes, and `T` is the covariance of their amplitudes in time. Only the knots are stored, which
are the nodes at the times when a probe touches them. So a product costs the same for each probe,
however wide the area or small the eddies.

A probe is a place, a time and the quantities that are wanted there. `bumps.py` defines the bumps,
whose values at the probes are called loadings. Values are complex, so `Hᵀ` is also conjugated. They
have G columns: `u + iv`, and then the slope `divergence + i vorticity` if the probes ask for it.
"""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torchlda.core.chains import RUN, MarkovChains, correlations, from_runs, place_in_runs
from torchlda.core.devices import fixed_index
from torchlda.data.points import Probes
from torchlda.priors.lattice.bumps import Bumps
from torchlda.priors.lattice.field import PROBES_AT_ONCE, LatticeField, PartField
from torchlda.priors.lattice.sparse import sparse_matrix
from torchlda.priors.parts import Parts


class PartProduct:
    """Multiplies by `H` and by `Hᵀ`, for one part.

    Attributes:
        nodes: The numbers of the nodes that have any knot, ascending.
        keys: For each knot, the index of its node times the count of `times`, plus the index of
            its time. They ascend, so the knots of a node are consecutive.
        loadings: The matrix `H`. It has G rows for each probe, and its columns are the knots as
            `in_runs` lays them out.
    """

    def __init__(self, bumps: Bumps, probes: Probes, times: Tensor, time_index: Tensor) -> None:
        self.bumps = bumps
        self.times = times

        # Probes with the same nearest node and the same time have the same knots, so each such
        # visit is worked out once. The nearest node is called the centre.
        centres, centre = bumps.nodes(probes.position).unique(return_inverse=True)
        self.nodes, around = (centres[:, None] + bumps.neighbours).unique(return_inverse=True)
        visits, visit = (centre * len(times) + time_index).unique(return_inverse=True)
        visit_centre = visits // len(times)
        visit_time = visits % len(times)
        keys = around[visit_centre] * len(times) + visit_time[:, None]
        self.keys, knots = keys.unique(return_inverse=True)

        loadings = torch.cat([bumps.loadings_at(x) for x in probes.pieces(PROBES_AT_ONCE)])
        columns = place_in_runs(knots.int(), len(self.keys)).index_select(0, visit)
        columns = columns[:, None].expand(loadings.shape)
        width = RUN * math.ceil(len(self.keys) / RUN)
        self.loadings = sparse_matrix(loadings.flatten(0, 1), columns.flatten(0, 1), width)

    def correlations(self) -> list[Tensor]:
        """Return the `correlations` of the knots, for each of the bumps' `memories`."""
        node = self.keys // len(self.times)
        time = self.times[self.keys % len(self.times)]
        return [correlations(node, time, memory) for memory in self.bumps.memories]

    def to_knots(self, weights: Tensor) -> list[Tensor]:
        """Return `Hᵀ weights` times the variance of each memory's chain, `in_runs`."""
        # Conjugating the weights, and then the result, is cheaper than conjugating the loadings.
        sums = self.loadings.transposed_times(weights.conj_physical().flatten()).view(RUN, -1)
        real_variance, imaginary_variance = self.bumps.variances
        sums.real.mul_(real_variance)
        sums.imag.mul_(-imaginary_variance)  # The minus sign conjugates the result.
        return [sums if share == 1 else share * sums for share in self.bumps.shares]

    def from_knots(self, amplitudes: Tensor) -> Tensor:
        """Return `H` times the sum of the chains' `amplitudes` `[M, RUN, runs]`, as `[N G]`."""
        first, *others = amplitudes
        return self.loadings.times(sum(others, first).flatten())

    def field(self, amplitudes: Tensor) -> PartField:
        """Return the part of the field that has these `amplitudes` `[M, RUN, runs]`."""
        at_knots = from_runs(amplitudes, len(self.keys))
        return PartField(self.bumps, self.nodes, self.times, self.keys, at_knots)


class LatticeProduct:
    """The `CovarianceProduct` of a sum of `parts`."""

    def __init__(self, parts: Iterable[Parts], probes: Probes) -> None:
        self.probes = probes
        self.columns = fixed_index(probes.columns, probes.time.device)
        times, time_index = probes.time.unique(return_inverse=True)
        self.parts = [PartProduct(Bumps(part), probes, times, time_index) for part in parts]
        # The chains of all the parts advance side by side, since each step has a fixed cost.
        by_part = [torch.cat(part.correlations(), -1) for part in self.parts]
        self.run_counts = [each.shape[-1] for each in by_part]
        self.chains = MarkovChains(torch.cat(by_part, -1).to(torch.complex64))

    def __call__(self, weights: Tensor) -> Tensor:
        terms = [part.from_knots(amplitudes) for part, amplitudes in self._amplitudes(weights)]
        total = torch.view_as_real(torch.stack(terms).sum(0)).view(len(weights), -1)
        return total[:, self.columns].to(weights)

    def field(self, weights: Tensor) -> LatticeField:
        return LatticeField([part.field(each) for part, each in self._amplitudes(weights)])

    def _amplitudes(self, weights: Tensor) -> Iterator[tuple[PartProduct, Tensor]]:
        """Yield each part with its `T Hᵀ weights`, as `[memories, RUN, runs]`."""
        paired = self._as_complex(weights)
        sums = torch.cat([each for part in self.parts for each in part.to_knots(paired)], -1)
        by_part = self.chains.covariance_times(sums).split(self.run_counts, -1)
        for part, amplitudes in zip(self.parts, by_part, strict=True):
            yield part, amplitudes.unflatten(-1, (len(part.bumps.memories), -1)).movedim(1, 0)

    def _as_complex(self, weights: Tensor) -> Tensor:
        """Return the weights of the velocity, and of any slope and strain: `[N, G]`."""
        columns = 1 + self.probes.has_slopes + self.probes.has_strain
        pairs = weights.new_zeros(len(weights), columns, 2, dtype=torch.float32)
        pairs.flatten(1)[:, self.columns] = weights.float()
        return torch.view_as_complex(pairs)
