"""Which measurements reach which sites, and how strongly."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import embedding

from torchlda.core.errors import InputError
from torchlda.core.layout import times
from torchlda.core.periodic import inside, wrapped
from torchlda.core.records import Record

Shape = Literal["gaspari-cohn", "cut-off"]


@dataclass(frozen=True)
class Neighbours(Record):
    """The measured places that reach each of G sites.

    Attributes:
        scale: The root of their taper, `[..., G, K]`.
        index: Which of the Q places they are, counting on through the batch. Without it, they are all.
        observed: The sum of the tapers of those that were seen, up to 1: `[..., G]`.
        places: Q.
    """

    scale: Tensor
    index: Tensor | None
    observed: Tensor
    places: int

    @staticmethod
    def of(weight: Tensor, index: Tensor | None, seen: Tensor, rank: int) -> "Neighbours":
        """From the taper at the places `index`, and which are `seen`, `[..., Q]`. A step has `rank` batch axes."""
        *lead, count = seen.shape
        shape = (*lead, *weight.shape[-2:])
        if index is None:
            return Neighbours(
                weight.sqrt().expand(shape), None, times(weight, seen.to(weight.dtype)).clamp(max=1), count
            )
        near = seen.gather(-1, index.expand(shape).flatten(-2)).view(shape)
        batch = torch.Size(lead[len(lead) - rank :])
        first = count * torch.arange(batch.numel(), device=index.device).view(*batch, 1, 1)
        return Neighbours(
            weight.sqrt().expand(shape), (first + index).expand(shape), (weight * near).sum(-1).clamp(max=1), count
        )

    def look_up(self, table: Tensor) -> Tensor:
        """The rows of `table` `[..., Q, C]` that reach each site, times their `scale`: `[..., G, K, C]`."""
        if self.index is None:
            return table.unsqueeze(-3) * self.scale.unsqueeze(-1)
        return embedding(self.index, table.flatten(0, -2)) * self.scale.unsqueeze(-1)

    def sites(self, part: slice) -> "Neighbours":
        """Those of some of the sites."""
        index = None if self.index is None else self.index[..., part, :]
        return Neighbours(self.scale[..., part, :], index, self.observed[..., part], self.places)


@dataclass(frozen=True)
class Taper:
    """A weight that falls from 1 with distance: to 0 at twice `radius` for Gaspari-Cohn, or at once beyond it."""

    radius: float
    shape: Shape

    def __post_init__(self) -> None:
        if not self.radius > 0 or self.shape not in get_args(Shape):
            given = f"{self.radius} and {self.shape!r}"
            raise InputError(f"radius must be positive, and taper one of {get_args(Shape)}, not {given}.")

    def __call__(self, distance: Tensor) -> Tensor:
        """Equation (4.10) of Gaspari and Cohn (1999), or the cut-off."""
        z = distance / self.radius
        if self.shape == "cut-off":
            return (z <= 1 + 1e-6).to(z.dtype)  # a place at just the radius is in, whatever the rounding
        near, far = z.clamp(max=1), z.clamp(1, 2)
        inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
        return inner.where(z <= 1, (2 - far) ** 4 * (far**2 + 2 * far - 0.5) / (12 * far))

    def between(self, sites: Tensor, places: Tensor, domain: Tensor) -> Tensor:
        """The taper `[..., G, Q]` of each of `places` `[..., Q, d]` at each of `sites` `[..., G, d]`."""
        gaps = wrapped(sites[..., :, None, :] - places[..., None, :, :], domain)
        return self(torch.linalg.vector_norm(gaps.detach(), dim=-1))

    def search(self, sites: Tensor, places: Tensor, seen: Tensor, domain: Tensor) -> tuple[Tensor, Tensor]:
        """The taper and the index, `[..., G, K]`, of those `places` that are `seen` and reach each of `sites` `[G, d]`.

        The search runs on the host, and costs in proportion to what it finds.
        """
        *batch, count, dimensions = places.shape
        periods, owners = domain.detach().cpu().double().expand(dimensions), np.flatnonzero(seen.cpu().numpy())

        def tree(points: Tensor) -> KDTree:
            within = inside(inside(points.detach().cpu().double(), periods), periods)  # once can round up to a period
            return KDTree(within.numpy(), boxsize=periods.nan_to_num(posinf=0).numpy())

        reach = self.radius * (2 if self.shape == "gaspari-cohn" else 1 + 1e-6)
        found = tree(places.detach().cpu().reshape(-1, dimensions)[owners])
        pairs = tree(sites).sparse_distance_matrix(found, reach, output_type="ndarray")
        experiment, place = np.divmod(owners[pairs["j"]], count)
        row = experiment * len(sites) + pairs["i"]
        order = np.argsort(row * count + place)
        row, place, distance = row[order], place[order], pairs["v"][order]
        column = np.arange(len(row)) - np.searchsorted(row, row)
        shape = (torch.Size(batch).numel() * len(sites), column.max(initial=0) + 1)
        weight, index = torch.zeros(shape, dtype=torch.float64), torch.zeros(shape, dtype=torch.long)
        weight[row, column], index[row, column] = self(torch.from_numpy(distance)), torch.from_numpy(place)
        return weight.view(*batch, len(sites), -1).to(sites), index.view(*batch, len(sites), -1).to(sites.device)
