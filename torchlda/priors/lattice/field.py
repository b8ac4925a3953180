"""A field that is a sum of bumps, evaluated at probes or on a grid.

Each part of the field has a bump, which is nearly a Gaussian, at every node of a lattice (see
`bumps.py`). A node's amplitude through time is a Markov chain, or the sum of two if the part has
an onset. It is stored only at knots, which are the times when an observation lay under that node's
bump. A loading is what a unit amplitude adds at a point.

Values are complex: the velocity is `u + iv`, and its slope is `divergence + i vorticity`. A probe
is a place, a time and the quantities that are wanted there.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce

import torch
from scipy.interpolate import make_interp_spline
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torchlda.core.devices import fixed_index
from torchlda.core.layout import exp_i
from torchlda.data.points import Probes
from torchlda.flows.fields import Field
from torchlda.geo.grid import Grid
from torchlda.priors.lattice.bumps import Bumps

PROBES_AT_ONCE = 4096
TIMES_AT_ONCE = 32
GRID_VALUES_AT_ONCE = 2**21

# A part is computed on a coarser grid, and interpolated by a spline, if its length still spans this
# many steps of that grid. That changes its velocity by about 0.1 %.
SMOOTH_STEPS = 2.5
COARSENINGS = (2, 4, 12)  # A coarser grid has one point in so many, along each axis.
# The cost of interpolating grows with the coarse grid's side. Above this, it saves nothing.
LONGEST_COARSE_SIDE = 500
SPLINE_DEGREE = 5
# A spline is least accurate at its ends, so it runs this many coarse steps beyond the grid.
MARGIN = 1


class PartField:
    """One part of a field, given by its `amplitudes` at the knots of a `PartProduct`.

    Args:
        bumps: The part's lattice.
        nodes: The numbers of the nodes that have any knot, ascending.
        times: The distinct times of the knots, ascending.
        keys: For each knot, `node index × len(times) + time index`, ascending.
        amplitudes: The complex amplitude at each knot, for each of the bumps' `memories`, `[M, K]`.
    """

    def __init__(
        self, bumps: Bumps, nodes: Tensor, times: Tensor, keys: Tensor, amplitudes: Tensor
    ) -> None:
        self.bumps = bumps
        self.nodes = nodes
        self.times = times
        self.keys = keys
        # Before, between and after the nodes' chains stands an empty knot that is infinitely far
        # away in time. Every time then has a knot on each side.
        node_index = keys // len(times)
        time_index = keys % len(times)
        empty_knots_before = node_index + 1
        place = torch.arange(len(keys), device=keys.device) + empty_knots_before
        size = len(keys) + len(nodes) + 1
        self.knot_time = times.new_full((size,), math.inf).index_copy_(0, place, times[time_index])
        self.amplitudes = amplitudes.new_zeros(len(amplitudes), size).index_copy_(
            1, place, amplitudes
        )

    def __call__(self, probes: Probes) -> Tensor:
        """Return the velocity, and its slope if the probes ask for that, as complex `[N, G]`."""
        node, has_knots = self.around(self.bumps.nodes(probes.position))
        time = probes.time[:, None].contiguous()
        amplitudes = self.summed_at(node, time) * has_knots
        return (self.bumps.loadings_at(probes) * amplitudes[:, None]).sum(-1)

    def around(self, centres: Tensor) -> tuple[Tensor, Tensor]:
        """Return the index of each node around the `centres`, and whether it has any knot."""
        numbers = centres[:, None] + self.bumps.neighbours
        index = torch.searchsorted(self.nodes, numbers).clamp_(max=len(self.nodes) - 1)
        return index, self.nodes[index] == numbers

    def knot_before(self, node: Tensor, time: Tensor) -> Tensor:
        """Return the last knot of each node that is not after `time`. The two broadcast."""
        times_passed = torch.searchsorted(self.times, time, right=True)
        # The search counts the real knots up to there. With the `node + 1` empty ones, and less 1
        # to turn a count into an index, that is the place of the last.
        return torch.searchsorted(self.keys, node * len(self.times) + times_passed) + node

    def summed_at(self, node: Tensor, time: Tensor) -> Tensor:
        """Return the amplitude of each node at a time. The two broadcast."""
        first, *others = self.between_knots(self.knot_before(node, time), time)
        return sum(others, first)

    def between_knots(self, before: Tensor, time: Tensor) -> list[Tensor]:
        """Return each chain's values at times between the knots `before` and the next ones.

        A chain is Markov, so its mean there depends on those two knots alone.
        """
        flat = before.flatten()

        def at_knots(values: Tensor) -> list[Tensor]:
            return [values[offset:].index_select(0, flat).view_as(before) for offset in (0, 1)]

        lags = [(knot_time - time).float().abs_() for knot_time in at_knots(self.knot_time)]
        found = []
        for memory, amplitudes in zip(self.bumps.memories, self.amplitudes, strict=True):
            early, late = at_knots(amplitudes)
            weight_early, weight_late = bridge(lags[0] / memory, lags[1] / memory)
            found.append(early.mul_(weight_early).add_(late.mul_(weight_late)))  # a weighted sum
        return found


def bridge(early: Tensor, late: Tensor) -> tuple[Tensor, Tensor]:
    """Return the weights of two values of a chain, in its mean at a time between them.

    `early` and `late` are how many memories away they are. With the correlations `a = exp(-early)`
    and `b = exp(-late)`, the weights are `a (1 - b²) / (1 - a²b²)` and `b (1 - a²) / (1 - a²b²)`.
    """
    # These forms stay precise for short lags, at which a and b are near 1.
    a_less_one = torch.expm1(-early)
    b_less_one = torch.expm1(-late)
    # These are the shares of variance that are renewed between the time and each value.
    renewed_early = (-2 - a_less_one).mul_(a_less_one)  # 1 - a²
    renewed_late = (-2 - b_less_one).mul_(b_less_one)  # 1 - b²
    # 1 - a²b² is their sum minus their product.
    renewed = (renewed_early + renewed_late).addcmul_(renewed_early, renewed_late, value=-1)
    weight_early = a_less_one.add_(1).mul_(renewed_late).div_(renewed)
    weight_late = b_less_one.add_(1).mul_(renewed_early).div_(renewed)
    return weight_early, weight_late


class PartAtPoints:
    """A `PartField` at fixed points, prepared for many times.

    Over a short stretch of time most nodes have no knot, because no drifter is near. Their
    amplitudes are then a `bridge` between the ends of the stretch, with the same weights for all.
    So the part is summed at those two times only, and corrected near the nodes that have a knot:

        part(t) = Σ loading × bridge(t) + Σ loading × (amplitude(t) - bridge(t)).

    The first sum is over all the nodes, and the second over the visited ones, which have a knot in
    the stretch. A point's centre is its nearest node, and S nodes lie around each centre.

    Attributes:
        reached: The indices of the R points that have a node with knots around them.
        centre: The index of each such point's centre, `[R]`.
        nodes: The nodes that are needed, as indices into the field's nodes.
        around_centres: The nodes around each centre, as indices into `nodes`, `[centres, S]`.
        around_points: The same for each reached point, `[R, S]`.
        loadings: `[2, 2, R, S]`: the velocity or its slope, then the real or the imaginary part.
    """

    def __init__(self, field: PartField, points: Tensor) -> None:
        self.field = field
        centres, centre = field.bumps.nodes(points).unique(return_inverse=True)
        node, has_knots = field.around(centres)
        self.reached = has_knots.any(-1)[centre].nonzero()[:, 0]
        self.centre = centre[self.reached]
        self.nodes, self.around_centres = node.unique(return_inverse=True)
        self.around_points = self.around_centres.int()[self.centre]
        loadings = field.bumps.loadings(points[self.reached], slopes=True)
        loadings *= has_knots[self.centre][:, None]
        self.loadings = torch.view_as_real(loadings).permute(1, 3, 0, 2).contiguous()

    def add_to(self, total: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """Add the corrections at ascending `times` to `total`, which is complex `[2, points, T]`.

        Returns:
            The two factors of the bridge: each chain's part at the two ends, `[2, points, 2 M]`,
            and their weights at each time, `[2 M, T]`.
        """
        field = self.field
        ends = torch.stack([times[0], times[-1]])
        start, end = ends
        knots = field.knot_before(self.nodes[:, None], ends)
        at_ends = torch.cat(field.between_knots(knots, ends), -1)
        lags = torch.stack([times - start, end - times]).float()
        weights = torch.stack([w for m in field.bumps.memories for w in bridge(*(lags / m))])
        # If both ends are the same time, the weights are 0 / 0. Each end then counts for half.
        weights = weights.nan_to_num_(0.5).to(at_ends)
        phase = exp_i(field.bumps.frequency * times).to(at_ends)

        knot_at_start, knot_at_end = knots.unbind(-1)
        is_visited = knot_at_start != knot_at_end
        visited = is_visited.nonzero()[:, 0]
        exact = field.summed_at(self.nodes[visited, None], times)
        bridged = at_ends[visited] @ weights
        self._add_corrections(total, is_visited, (exact - bridged) * phase)

        part_at_ends = total.new_zeros(*total.shape[:2], len(weights))
        _add_sums(part_at_ends, self.reached, self.loadings, self.around_points, at_ends)
        return part_at_ends, weights * phase

    def _add_corrections(self, total: Tensor, is_visited: Tensor, corrections: Tensor) -> None:
        """Add the `corrections` `[visited nodes, T]` to the `total` at the points near those."""
        # A row of zeros is put first, and stands for every node that is not visited.
        table = pad(corrections, (0, 0, 1, 0))
        row_of_node = (is_visited.cumsum(0) * is_visited).int()
        near = is_visited[self.around_centres].any(-1)[self.centre].nonzero()[:, 0]
        is_everywhere = len(near) == len(self.reached)
        loadings = self.loadings if is_everywhere else self.loadings.index_select(2, near)
        rows = row_of_node[self.around_centres].index_select(0, self.centre[near])
        _add_sums(total, self.reached[near], loadings, rows, table)


def _add_sums(
    total: Tensor, points: Tensor, loadings: Tensor, around: Tensor, amplitudes: Tensor
) -> None:
    """Add to the `total` at some `points` the `loadings` times the nodes' `amplitudes`.

    For the velocity and for its slope, that is

        total[points[p], t] += Σₛ loading[p, s] × amplitudes[around[p, s], t].
    """
    if not len(points):
        return
    # The sums are made in real numbers: loading × z = Re(loading) × z + Im(loading) × iz.
    tables = [torch.view_as_real(z).flatten(1) for z in (amplitudes, 1j * amplitudes)]
    for sums, real_and_imaginary in zip(
        torch.view_as_real(total).flatten(2), loadings, strict=True
    ):
        # A bag of embeddings is PyTorch's fastest product of a sparse matrix and a dense one.
        from_real, from_imaginary = (
            embedding_bag(around, table, per_sample_weights=weights, mode="sum")
            for table, weights in zip(tables, real_and_imaginary, strict=True)
        )
        if len(points) == len(sums):
            sums.add_(from_real).add_(from_imaginary)
        else:
            sums.index_add_(0, points, from_real.add_(from_imaginary))


class LatticeField(Field):
    """The sum of the `parts` of a field."""

    def __init__(self, parts: Sequence[PartField]) -> None:
        self.parts = parts

    def __call__(self, probes: Probes) -> Tensor:
        pieces = probes.pieces(PROBES_AT_ONCE)
        sums = [torch.stack([part(piece) for part in self.parts]).sum(0) for piece in pieces]
        columns = fixed_index(probes.columns, probes.time.device)
        return torch.view_as_real(torch.cat(sums)).flatten(1)[:, columns]

    def on_grid(self, grid: Grid, times: Tensor) -> Iterator[Tensor]:
        """Yield `u`, `v`, the divergence and the vorticity at each time, as `[4, ny, nx]`."""
        step = max(torch.cat([grid.x.diff(), grid.y.diff()]).tolist(), default=math.inf)
        side = max(len(grid.x), len(grid.y))
        useful = [each for each in COARSENINGS if side / each <= LONGEST_COARSE_SIDE]
        by_coarsening: dict[int, list[PartField]] = {}
        for part in self.parts:
            allowed = [each for each in useful if part.bumps.length >= SMOOTH_STEPS * each * step]
            by_coarsening.setdefault(max(allowed, default=1), []).append(part)
        levels = [PartsOnGrid(parts, grid, each) for each, parts in by_coarsening.items()]

        affordable = GRID_VALUES_AT_ONCE // (len(grid.x) * len(grid.y))
        for some in times.split(max(1, min(TIMES_AT_ONCE, affordable))):
            yield from reduce(Tensor.add_, (level.at(some) for level in levels))


class PartsOnGrid:
    """The sum of some `parts` on a `grid`, computed at one point in `coarsening` on each axis."""

    def __init__(self, parts: list[PartField], grid: Grid, coarsening: int) -> None:
        self.coarsening = coarsening
        self.coarse = grid
        if coarsening > 1:
            coarse_x, self.to_x = _coarsened(grid.x, coarsening)
            coarse_y, self.to_y = _coarsened(grid.y, coarsening)
            self.coarse = Grid(coarse_x, coarse_y)
        self.parts = [PartAtPoints(part, self.coarse.points) for part in parts]

    def at(self, times: Tensor) -> Tensor:
        """Return the sum at ascending times, as `[T, 4, ny, nx]`."""
        total = _summed(self.parts, self.coarse, times)
        return total if self.coarsening == 1 else self.to_y @ (total @ self.to_x.mT)


def _summed(parts: list[PartAtPoints], grid: Grid, times: Tensor) -> Tensor:
    """Return the sum of parts on their grid, as `[T, 4, ny, nx]`."""
    total = times.new_zeros(2, len(grid.y) * len(grid.x), len(times), dtype=torch.complex64)
    at_ends, weights = zip(*(part.add_to(total, times) for part in parts), strict=True)
    # One matrix product adds the bridges of all the parts: total += at_ends @ weights.
    total.flatten(0, 1).addmm_(torch.cat(at_ends, -1).flatten(0, 1), torch.cat(weights))
    by_time = torch.view_as_real(total).permute(2, 0, 3, 1)
    return by_time.reshape(len(times), 4, len(grid.y), len(grid.x)).contiguous()


def _coarsened(axis: Tensor, coarsening: int) -> tuple[Tensor, Tensor]:
    """Return fewer points along an axis, and the matrix that interpolates from them to all."""
    count = max(SPLINE_DEGREE + 1, math.ceil((len(axis) - 1) / coarsening) + 1)
    if count + 2 * MARGIN >= len(axis):
        return axis, torch.eye(len(axis), dtype=torch.float32, device=axis.device)
    step = float(axis[-1] - axis[0]) / (count - 1)
    coarse = float(axis[0]) + step * torch.arange(-MARGIN, count + MARGIN, dtype=axis.dtype)
    # Interpolation is linear in the values, so the spline of the identity matrix is its matrix.
    spline = make_interp_spline(coarse.numpy(), torch.eye(len(coarse)).numpy(), SPLINE_DEGREE)
    matrix = torch.tensor(spline(axis.numpy(force=True)), dtype=torch.float32, device=axis.device)
    negligible = matrix.abs() < torch.finfo(matrix.dtype).eps
    return coarse.to(axis), matrix.masked_fill(negligible, 0)
