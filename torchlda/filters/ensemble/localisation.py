"""Which measurements reach which sites, and how strongly.

The state is laid out at G *sites*, and measurements are made at Q *places*. At most K places reach
any one site.
"""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import embedding

from torchlda.core import linalg
from torchlda.core.errors import InputError
from torchlda.core.layout import matvec
from torchlda.core.periodic import wrap_difference, wrap_position
from torchlda.core.records import Record
from torchlda.sensors.correlation import diluted

TaperShape = Literal["gaspari-cohn", "cut-off"]

# How far each taper reaches, in radii.
GASPARI_COHN_REACH = 2
CUT_OFF_REACH = 1 + 1e-6  # a place at just the radius is in, whatever the rounding


@dataclass(frozen=True)
class Coverage(Record):
    """What is new at each time about the neighbours among places that never move.

    Its fields are those of `Neighbours`.
    """

    observed: Tensor
    place_count: int


@dataclass(frozen=True)
class Neighbours(Record):
    """The measured places that reach each of G sites.

    Attributes:
        taper: Their taper, `[..., G, K]`. It has no batch if the experiments share it.
        index: Which of the Q places they are, `[..., G, K]`, counting on through the batch. If it
            is `None`, they are all the places in order.
        observed: The sum of the tapers of those that were seen, up to 1, as `[..., G]`.
        place_count: The number of places, Q.
    """

    taper: Tensor
    index: Tensor | None
    observed: Tensor
    place_count: int

    @staticmethod
    def from_taper(
        weight: Tensor, index: Tensor | None, seen: Tensor, batch_rank: int = 0
    ) -> "Neighbours":
        """Return the neighbours that have the taper `weight` `[..., G, K]` at the places `index`.

        `seen` `[..., Q]` says which places have a value. With an `index`, the last `batch_rank` of
        its leading axes are the batch of one cycle.
        """
        *leading, place_count = seen.shape
        if index is None:
            observed = matvec(weight, seen.to(weight.dtype)).clamp(max=1)
            return Neighbours(weight, index=None, observed=observed, place_count=place_count)

        shape = (*leading, *weight.shape[-2:])
        neighbour_is_seen = seen.gather(-1, index.expand(shape).flatten(-2)).view(shape)
        observed = (weight * neighbour_is_seen).sum(-1).clamp(max=1)
        batch = torch.Size(leading[len(leading) - batch_rank :])
        return Neighbours(weight, _through_batch(index, batch, place_count), observed, place_count)

    @staticmethod
    def from_coverage(weight: Tensor, index: Tensor | None, coverage: Coverage) -> "Neighbours":
        """Return a cycle's neighbours among fixed places. `weight` and `index` are `[G, K]`."""
        if index is not None:
            index = _through_batch(index, coverage.observed.shape[:-1], coverage.place_count)
        return Neighbours(weight, index, coverage.observed, coverage.place_count)

    def values_per_site(self, value_count: int) -> int:
        """Return how many values a site is given, V, if there are `value_count` in all."""
        return self.taper.shape[-1] * value_count // self.place_count

    def taper_of_values(self, value_count: int) -> Tensor:
        """Return the taper of each value at the places, if there are `value_count` in all."""
        if value_count == self.place_count:
            return self.taper
        return self.taper.repeat_interleave(value_count // self.place_count, -1)

    def local_rows(self, rows: Tensor, correlation: Tensor | None) -> Tensor:
        """Return those of the values' `rows` `[..., P, C]` that reach each site, `[..., G, V, C]`.

        Each is multiplied by the square root of its taper. If the errors have a `correlation`, a
        site's rows are also made independent.
        """
        by_place = rows.reshape(*rows.shape[:-2], self.place_count, -1)
        if self.index is None:
            nearby = by_place.unsqueeze(-3)
        else:
            nearby = embedding(self.index, by_place.flatten(0, -2))
        tapered = nearby * self.taper.sqrt().unsqueeze(-1)
        local = tapered.reshape(*tapered.shape[:-2], -1, rows.shape[-1])
        return local if correlation is None else self._whitened(local, correlation)

    def _whitened(self, rows: Tensor, correlation: Tensor) -> Tensor:
        """Return each site's `rows` `[..., G, V, C]`, made independent within that site.

        There is a row for each of the V values that reach a site, and `correlation` `[..., P, P]`
        is that of all the errors. A taper `t` is taken to add an independent error, which
        multiplies a value's variance by `1 / t`. So a value whose taper is zero drops out exactly,
        and with no taper the site has its block of the covariance.
        """
        value_count = correlation.shape[-1]
        values_per_place = value_count // self.place_count
        if self.index is None:
            blocks = correlation.unsqueeze(-3)
        else:
            within_place = torch.arange(values_per_place, device=self.index.device)
            in_batch = (values_per_place * self.index[..., None] + within_place).flatten(-2)
            table = correlation.expand(*rows.shape[:-3], -1, -1).flatten(0, -2)
            blocks = table[in_batch[..., :, None], in_batch[..., None, :] % value_count]
        local = diluted(blocks, self.taper.sqrt().repeat_interleave(values_per_place, -1))
        return linalg.whiten(linalg.cholesky(local), rows)

    def of_sites(self, sites: slice) -> "Neighbours":
        """Return the neighbours of some of the sites."""
        taper = self.taper[..., sites, :]
        index = None if self.index is None else self.index[..., sites, :]
        return Neighbours(taper, index, self.observed[..., sites], self.place_count)


@dataclass(frozen=True)
class Taper:
    """A weight that falls from 1 with distance.

    The Gaspari-Cohn taper falls smoothly to 0 at twice the `radius`. The cut-off drops to 0 at once
    beyond the `radius`.
    """

    radius: float
    shape: TaperShape

    def __post_init__(self) -> None:
        shapes = get_args(TaperShape)
        if not self.radius > 0 or self.shape not in shapes:
            raise InputError(
                f"radius must be positive, and taper one of {shapes}, "
                f"not {self.radius} and {self.shape!r}."
            )

    def __call__(self, distance: Tensor) -> Tensor:
        """Return the weight at each `distance`."""
        z = distance / self.radius
        if self.shape == "cut-off":
            return (z <= CUT_OFF_REACH).to(z.dtype)
        return _gaspari_cohn(z)

    def between(self, sites: Tensor, places: Tensor, domain: Tensor) -> Tensor:
        """Return the taper `[..., G, Q]` of `places` `[..., Q, d]` at `sites` `[..., G, d]`."""
        separation = wrap_difference(sites[..., :, None, :] - places[..., None, :, :], domain)
        return self(torch.linalg.vector_norm(separation.detach(), dim=-1))

    def search(
        self, sites: Tensor, places: Tensor, seen: Tensor, domain: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the taper and the index, both `[..., G, K]`, of the places that reach each site.

        `sites` are `[G, d]`. Of the `places` `[..., Q, d]`, only those that are `seen` count. A
        site that has fewer than K neighbours is padded with tapers of zero. The search runs on the
        host, and costs in proportion to what it finds.
        """
        *batch, place_count, dimensions = places.shape
        site_count = len(sites)
        periods = domain.detach().cpu().double().expand(dimensions)
        seen_indices = np.flatnonzero(seen.cpu().numpy())  # counted on through the batch
        seen_places = places.detach().cpu().reshape(-1, dimensions)[seen_indices]

        reach = GASPARI_COHN_REACH if self.shape == "gaspari-cohn" else CUT_OFF_REACH
        pairs = _periodic_tree(sites, periods).sparse_distance_matrix(
            _periodic_tree(seen_places, periods), self.radius * reach, output_type="ndarray"
        )

        # The tables have a row for each site of each experiment, which lists its places in order.
        experiment, place = np.divmod(seen_indices[pairs["j"]], place_count)
        row = experiment * site_count + pairs["i"]
        order = np.argsort(row * place_count + place)
        row = row[order]
        column = np.arange(len(row)) - np.searchsorted(row, row)  # a pair's rank within its row

        table_shape = (math.prod(batch) * site_count, column.max(initial=0) + 1)
        weight = torch.zeros(table_shape, dtype=torch.float64)
        weight[row, column] = self(torch.from_numpy(pairs["v"][order]))
        index = torch.zeros(table_shape, dtype=torch.long)
        index[row, column] = torch.from_numpy(place[order])

        shape = (*batch, site_count, -1)
        return weight.view(shape).to(sites), index.view(shape).to(sites.device)


def _through_batch(index: Tensor, batch: torch.Size, place_count: int) -> Tensor:
    """Return each experiment's `index` of places `[..., G, K]`, counted on through the batch."""
    firsts = torch.arange(0, batch.numel() * place_count, place_count, device=index.device)
    return firsts.view(*batch, 1, 1) + index


def _gaspari_cohn(z: Tensor) -> Tensor:
    """Return equation (4.10) of Gaspari and Cohn (1999), at distances of `z` radii.

    The inner polynomial is in Horner's form. The outer one is factorised, so it ends at exactly 0.
    """
    near = z.clamp(max=1)
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    far = z.clamp(1, 2)
    outer = (2 - far) ** 4 * (far**2 + 2 * far - 0.5) / (12 * far)
    return inner.where(z <= 1, outer)


def _periodic_tree(points: Tensor, periods: Tensor) -> KDTree:
    """Return a k-d tree of `points`, in a box with these `periods`, which may be infinite."""
    wrapped_once = wrap_position(points.detach().cpu().double(), periods)
    in_box = wrap_position(wrapped_once, periods)  # wrapping once can round up to a whole period
    box_size = periods.nan_to_num(posinf=0)  # to SciPy, zero means that an axis does not wrap
    return KDTree(in_box.numpy(), boxsize=box_size.numpy())
