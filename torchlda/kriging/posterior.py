"""The posterior of a field prior, given scattered observations.

With `K` the prior's covariance, `R` that of the errors, and `y` the values, the posterior has

    mean(x) = K(x, y) (K + R)⁻¹ y,    covariance(x) = K(x, x) - K(x, y) (K + R)⁻¹ K(y, x).

The mean needs one solve, so it uses every observation. A variance needs a solve for each place, so
it uses the few hundred observations that matter most there. Leaving out the others can only make
it larger. A draw is the mean plus the error that kriging makes of a current drawn from the prior
(pathwise conditioning; Wilson et al. 2021), so it has that same variance.

Space and time are cut into boxes, called *cells*. Each cell has a *patch*, which is the posterior
given the observations that matter most to that cell. A *probe* is a place, a time and the
quantities wanted there.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchlda.core.layout import diagonal
from torchlda.data.points import PointObservations, Probes
from torchlda.filters.posterior import FieldPosterior
from torchlda.flows.fields import Field, RandomErrors, RandomFields
from torchlda.geo.grid import Grid
from torchlda.kriging.neighbours import Neighbourhoods
from torchlda.kriging.partition import Partition, with_overlap
from torchlda.kriging.patch import Patch
from torchlda.kriging.recent import RecentCells
from torchlda.kriging.solver import Vecchia, conjugate_gradients
from torchlda.priors.base import CovarianceProduct, FieldPrior
from torchlda.priors.slip import ErrorProduct, Slip

OWN_SHARE = 0.8  # of a patch's observations may lie in its box. The rest are from around it.
# The preconditioner's blocks have this share of the `least_neighbours`. Larger ones cost more than
# the iterations that they save.
BLOCK_SHARE = 0.7
TRIALS = 8  # the places at which a number of neighbours is tried
CHECKS = 12  # the places at which patches are compared with larger ones
CHECK_SIZE = 3  # those have this many times the observations
LEAST_VARIANCE = 1e-30  # keeps a logarithm finite
GROUP_SIZE = 5000  # Covariances at so many probes take a second or two, which is worth a job.
BULKY = ("mean_field", "_patches")  # the largest of what a `Kriging` keeps, which a pickle omits
CACHE_BYTES = 3e8  # for the factors of patches, and again for the weights of draws


class KrigingSettings(Protocol):
    """The part of `MapSettings` that kriging reads."""

    @property
    def tolerance(self) -> float: ...
    @property
    def least_neighbours(self) -> int: ...
    @property
    def most_neighbours(self) -> int: ...
    @property
    def spread_tolerance(self) -> float: ...
    @property
    def tile_size(self) -> int: ...


class KrigedPosterior(FieldPosterior):
    """A posterior whose draws are its mean plus the errors of kriging made-up currents."""

    @abstractmethod
    def draw_errors(self, count: int, generator: torch.Generator) -> RandomErrors:
        """Draw `count` currents from the prior, each with what is left of it after kriging."""

    @abstractmethod
    def tiles(self) -> "list[Kriging]":
        """Return the posteriors that are each one solve, and that together make this one."""

    @abstractmethod
    def groups_of(self, probes: Probes) -> "Iterator[tuple[Kriging, Tensor]]":
        """Yield groups of rows of the `probes`, each with the tile that gives their covariance.

        No two groups need the same patch, so they can be computed apart at no extra cost.
        """

    def draw(self, count: int, generator: torch.Generator) -> RandomFields:
        errors = self.draw_errors(count, generator)

        def values(probes: Probes, member: Tensor | None = None) -> Tensor:
            _, after = errors(probes, member)
            return self.mean_at(probes) + after

        return values


class Kriging(KrigedPosterior):
    """The posterior of `prior`, given `observations` whose errors are those of `slip`.

    Nothing is solved until it is asked for.

    Attributes:
        weights: The result of `solve`, once it is known. Another process may supply it.
    """

    def __init__(
        self,
        prior: FieldPrior,
        slip: Slip,
        observations: PointObservations,
        settings: KrigingSettings,
    ) -> None:
        self.prior = prior
        self.slip = slip
        self.observations = observations
        self.settings = settings
        self.frame = observations.frame
        self.device = observations.values.device
        self.index = Neighbourhoods(self.prior, observations.probes)
        self.errors = ErrorProduct(slip, observations)
        self.weights: Tensor | None = None

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in BULKY}

    def forget(self) -> None:
        """Free the memory of all that is `BULKY`. It is made again if it is needed."""
        for name in BULKY:
            vars(self).pop(name, None)

    def tiles(self) -> "list[Kriging]":
        return [self]

    @cached_property
    def mean_field(self) -> Field:
        """The posterior mean `K(x, y) w`."""
        product = self.prior.product(self.observations.probes)
        if self.weights is None:
            self.weights = self.solve(product)
        return product.field(self.weights)

    def solve(self, product: CovarianceProduct | None = None) -> Tensor:
        """Return the weights `w` that solve `(K + R) w = y`. The `product` multiplies by `K`."""
        times_prior = product or self.prior.product(self.observations.probes)
        neighbours = self.settings.least_neighbours
        # A short record is one block, so that the preconditioner is its exact inverse.
        block_size = 2 * neighbours
        if len(self.observations) > block_size:
            block_size = neighbours = math.ceil(BLOCK_SHARE * neighbours)
        vecchia = Vecchia(
            self.prior, self.slip, self.observations, self.index, block_size, neighbours
        )
        return conjugate_gradients(
            lambda weights: times_prior(weights) + self.errors(weights),
            vecchia,
            self.observations.values.float(),
            self.settings.tolerance,
        )

    def mean_at(self, probes: Probes) -> Tensor:
        return self.mean_field(probes.to(self.device))

    def mean_on_grid(self, grid: Grid, times: Tensor) -> Iterator[Tensor]:
        return self.mean_field.on_grid(grid.to(self.device), times.to(self.device))

    @cached_property
    def neighbours(self) -> int:
        """How many observations a patch has: the fewest that twice as many would hardly improve on.

        Noisy drifters in a fast-changing current need few. Precise ones in a steady current need
        many.
        """
        count = self.settings.least_neighbours
        total = len(self.observations)
        if total <= 2 * count:
            return total
        if count >= self.settings.most_neighbours:
            return count
        # Each trial is midway between two observations of the same time or nearly, so near the
        # drifters but not at one.
        by_time = self.observations.probes.time.argsort(stable=True)
        picks = _evenly_inside(total - 2, TRIALS)
        events = self.observations.probes.events
        trials = (events[by_time[picks]] + events[by_time[picks + 1]]) / 2
        points_as_boxes = np.tile(trials.numpy(force=True)[:, None], (1, 2, 1))

        def log_std(count: int) -> float:
            """Return the trials' mean log standard deviation, with `count` neighbours each."""
            variances = []
            for event, box in zip(trials[:, None], points_as_boxes, strict=True):
                _, patch = self._patch_around(box, count)
                variances.append(diagonal(patch.covariance_at(Probes(event[:, :2], event[:, 2]))))
            totals = torch.cat(variances).sum(-1).clamp(min=LEAST_VARIANCE)
            return float(totals.log().mean()) / 2

        before = log_std(count)
        while count < min(total, self.settings.most_neighbours):
            doubled = min(2 * count, self.settings.most_neighbours)
            after = log_std(doubled)
            if before - after < self.settings.spread_tolerance:
                break
            count = doubled
            before = after
        return min(count, total)

    @cached_property
    def cells(self) -> Partition:
        """The boxes that each have a patch."""
        is_one_patch = self.neighbours == len(self.observations)
        most = self.neighbours if is_one_patch else int(OWN_SHARE * self.neighbours)
        return Partition(self.index, most)

    @cached_property
    def _patches(self) -> RecentCells[tuple[Tensor, Patch]]:
        values = self.neighbours * self.observations.values.shape[-1]
        patch_bytes = torch.float32.itemsize * values**2
        return RecentCells(int(CACHE_BYTES / patch_bytes))

    def patch(self, cell: int) -> tuple[Tensor, Patch]:
        """Return the rows of a cell's observations, and their patch. The latest are kept."""
        return self._patches.value_of(cell, self._patch_of_cell)

    def _patch_of_cell(self, cell: int, among: np.ndarray | None = None) -> tuple[Tensor, Patch]:
        """Return the result of `_patch_around` for a cell with its overlap."""
        return self._patch_around(with_overlap(self.cells.boxes[cell]), self.neighbours, among)

    def _patch_around(
        self, box: np.ndarray, count: int, among: np.ndarray | None = None
    ) -> tuple[Tensor, Patch]:
        """Return the rows of the `count` observations that matter most to a box, and a patch."""
        rows = torch.from_numpy(self.index.nearest(box, count, among)).to(self.device)
        return rows, Patch(self.prior, self.slip, self.observations[rows])

    def covariance_at(self, probes: Probes) -> Tensor:
        """Return the covariance at each probe, `[N, Q, Q]`, from the patch of its cell."""
        probes = probes.to(self.device)
        components = len(probes.components)
        covariance = probes.time.new_empty(len(probes), components, components, dtype=torch.float32)
        for cell, rows in self.cells.assign(probes.events):
            _, patch = self.patch(cell)
            covariance[rows] = patch.covariance_at(probes[rows])
        return covariance

    def groups_of(self, probes: Probes) -> "Iterator[tuple[Kriging, Tensor]]":
        if len(probes) <= GROUP_SIZE:
            yield self, torch.arange(len(probes))
            return
        waiting = []
        for _, rows in self.cells.assign(probes.events.cpu()):
            waiting.append(rows)
            if sum(map(len, waiting)) >= GROUP_SIZE:
                yield self, torch.cat(waiting)
                waiting.clear()
        if waiting:
            yield self, torch.cat(waiting)

    def overstatement(self, own_variance: float) -> float:
        """Return the factor by which patches overstate the variance at an unseen drifter.

        At a few observations, that drifter is left out, and its cell's patch is compared with a far
        larger one. `own_variance` is that of the drifter's errors, which no patch changes.
        """
        if self.neighbours == len(self.observations):
            return 1.0
        platform = self.observations.platform.numpy(force=True)
        log_ratios = []
        for row in _evenly_inside(len(platform) - 1, CHECKS).tolist():
            others = np.flatnonzero(platform != platform[row])
            if len(others) <= self.neighbours:  # a patch holds them all, so it is exact
                log_ratios.append(0.0)
                continue
            probe = self.observations.probes[row : row + 1]
            cell, _ = next(self.cells.assign(probe.events))
            _, usual = self._patch_of_cell(cell, others)
            point_as_box = self.index.box_of(np.array([row]))
            _, large = self._patch_around(point_as_box, CHECK_SIZE * self.neighbours, others)
            stated = _velocity_variance(usual, probe) + own_variance
            true = _velocity_variance(large, probe) + own_variance
            log_ratios.append(float((stated / true).log()))
        return math.exp(sum(log_ratios) / len(log_ratios))

    def draw_errors(self, count: int, generator: torch.Generator) -> RandomErrors:
        return KrigingErrors(self, count, generator)


def _evenly_inside(last: int, count: int) -> Tensor:
    """Return `count` evenly spaced indices between zero and `last`, away from both ends."""
    return torch.linspace(0, last, count + 2)[1:-1].long()


def _velocity_variance(patch: Patch, probe: Probes) -> Tensor:
    """Return the mean of the posterior variances of `u` and `v` at a single probe."""
    return diagonal(patch.covariance_at(probe))[0, :2].mean()


class KrigingErrors:
    """`count` draws of the error in the mean of a `posterior`. They are `RandomErrors`.

    With `ũ` a current drawn from the prior, and `ỹ` its observations with drawn errors,

        before(x) = ũ(x),    after(x) = ũ(x) - K(x, y) (K + R)⁻¹ ỹ.

    The last term is computed in each cell's patch, and blended where the cells overlap.
    """

    def __init__(self, posterior: Kriging, count: int, generator: torch.Generator) -> None:
        self.posterior = posterior
        self.currents = posterior.prior.sample(count, generator)
        # This starts as the errors. An observation's current is added when it is first needed.
        self.observed = posterior.errors.draw(count, generator)
        self.has_current = torch.zeros_like(self.observed[0, :, 0], dtype=torch.bool)
        values = count * posterior.neighbours * self.observed.shape[-1]
        weight_bytes = torch.float32.itemsize * values
        self.weights = RecentCells[tuple[Probes, Tensor]](int(CACHE_BYTES / weight_bytes))

    def _weights(self, cell: int) -> tuple[Probes, Tensor]:
        """Return where a cell's patch observes, and the weights `(K + R)⁻¹ ỹ` of each draw."""
        rows, patch = self.posterior.patch(cell)
        new = rows[~self.has_current[rows]]
        if len(new):
            currents = self.currents(self.posterior.observations.probes[new])
            self.observed[:, new] += currents.to(self.observed)
            self.has_current.index_fill_(0, new, True)
        return patch.observations.probes, patch.weights(self.observed[:, rows])

    def __call__(self, probes: Probes, member: Tensor | None = None) -> Tensor:
        posterior = self.posterior
        probes = probes.to(posterior.device)
        member = None if member is None else member.to(posterior.device)
        before = self.currents(probes, member)
        after = before.clone()
        for cell, rows, share in posterior.cells.blend(probes.events):
            sources, weights = self.weights.value_of(cell, self._weights)
            cross = posterior.prior.matrix(probes[rows], sources).float()
            cross = cross.unflatten(0, (-1, len(rows)))  # `[components, probes, patch's values]`
            if member is None:
                kriged = (cross @ weights.mT).permute(2, 1, 0)  # `[draws, probes, components]`
            else:
                kriged = (cross * weights[member[rows]]).sum(-1).mT  # `[probes, components]`
            # after[..., rows, :] -= share × kriged
            after.index_add_(-2, rows, (kriged * share[:, None]).to(after), alpha=-1)
        return torch.stack([before, after])
