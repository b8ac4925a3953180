"""Elastic, frictionless collisions between floes."""

from dataclasses import dataclass, replace

import numpy as np
import shapely
import torch
from shapely import Polygon
from torch import Tensor, nn

from torchlda.core.layout import cis, register, to_complex
from torchlda.core.periodic import wrapped
from torchlda.core.records import Record
from torchlda.particles.ice.floes import Bodies, Floes

EDGE_POINTS, CELLS, NEIGHBOURS, SEPARATIONS = 48, 48, 4, 300


@dataclass(frozen=True)
class Contacts(Record):
    """The point of each floe's edge that is deepest in each of K `other` floes. All are `[..., L, K]`.

    Attributes:
        depth: Positive where they overlap.
        normal: Out of the other floe.
        arm: To the point, from the floe's centre; `other_arm` is from the other's.
    """

    other: Tensor
    depth: Tensor
    normal: Tensor
    arm: Tensor
    other_arm: Tensor


class Collisions(nn.Module):
    """Finds where `floes` overlap, from a table of the distance to each one's edge, and bounces them apart."""

    edges: Tensor
    reach: Tensor
    depths: Tensor
    normals: Tensor

    def __init__(self, floes: Floes) -> None:
        super().__init__()
        along = np.arange(EDGE_POINTS) / EDGE_POINTS
        points = [shapely.line_interpolate_point(x.exterior, along, normalized=True) for x in floes.polygons]
        reach = np.array([1.1 * np.linalg.norm(shapely.get_coordinates(x), axis=-1).max() for x in floes.polygons])
        depths = np.stack([_depths(*floe) for floe in zip(floes.polygons, reach, strict=True)])
        inward = np.gradient(depths, axis=2) + 1j * np.gradient(depths, axis=1)
        tables = {"edges": shapely.get_coordinates(points).reshape(floes.count, -1, 2) @ [1, 1j], "reach": reach}
        for name, table in (tables | {"depths": depths, "normals": -np.exp(1j * np.angle(inward))}).items():
            register(self, name, torch.from_numpy(table))
        self.to(floes.area)

    def contacts(self, bodies: Bodies, domain: Tensor) -> Contacts:
        """Those with the nearest floes."""
        count, centres = len(self.reach), torch.view_as_real(bodies.position)
        apart = to_complex(wrapped(centres[..., :, None, :] - centres[..., None, :, :], domain).flatten(-2))
        gaps = apart.abs() - self.reach + torch.diag(self.reach.new_full((count,), torch.inf))
        other = gaps.topk(min(NEIGHBOURS, count - 1), largest=False).indices
        turn = cis(bodies.angle)
        arms, other_turn = (torch.view_as_complex(self.edges) * turn[..., None]).unsqueeze(-2), _of(turn, other)
        other_arms = apart.gather(-1, other)[..., None] + arms

        # The depth is that at the nearest entry of the other's table, carried on along its normal.
        cell = (2 * self.reach / (CELLS - 1)).take(other)[..., None]
        place = torch.view_as_real(other_arms * (other_turn.conj()[..., None] / cell)) + (CELLS - 1) / 2
        nearest = place.round().nan_to_num().clamp(0, CELLS - 1)
        index = (other[..., None] * CELLS + nearest[..., 1].long()) * CELLS + nearest[..., 0].long()
        normal = torch.view_as_complex(self.normals).take(index)
        depth = self.depths.take(index) - cell * (torch.view_as_complex(place - nearest) * normal.conj()).real
        depth, deepest = depth.where(((place - nearest).abs() <= 0.5).all(-1), -torch.inf).max(-1, keepdim=True)
        normal, arm, other_arm = (x.take_along_dim(deepest, -1)[..., 0] for x in (normal, arms, other_arms))
        return Contacts(other, depth[..., 0], normal * other_turn, arm, other_arm)

    def forward(self, floes: Floes, bodies: Bodies, domain: Tensor) -> tuple[Bodies, Tensor]:
        """The floes after their bounces, and which of them touch another, `[..., L]`.

        A floe bounces off one other at a time, the fastest to close in first, so energy is conserved exactly.
        """
        found = self.contacts(bodies, domain)
        mine = bodies.velocity[..., None] + 1j * bodies.spin[..., None] * found.arm
        theirs = _of(bodies.velocity, found.other) + 1j * _of(bodies.spin, found.other) * found.other_arm
        overlaps = found.depth > 0
        closing, fastest = ((theirs - mine) * found.normal.conj()).real.where(overlaps, 0).max(-1, keepdim=True)
        touching = torch.zeros_like(bodies.spin).scatter_add(
            -1, found.other.flatten(-2), overlaps.flatten(-2).to(closing)
        ) + overlaps.sum(-1)

        hit, closing = found.map(lambda x: x.gather(-1, fastest)[..., 0]), closing[..., 0]
        rank = closing.argsort(-1).argsort(-1)
        first = rank.scatter_reduce(-1, hit.other, rank, "amax")
        acts = (closing > 0) & (rank == first) & (rank == first.gather(-1, hit.other))
        mass = (floes.area * floes.thickness).expand_as(closing)
        inertia = mass * floes.gyration
        lever, other_lever = ((arm.conj() * hit.normal).imag for arm in (hit.arm, hit.other_arm))
        give = 1 / mass + lever**2 / inertia
        give = give + 1 / mass.gather(-1, hit.other) + other_lever**2 / inertia.gather(-1, hit.other)
        impulse = (2 * closing / give).where(acts, 0)
        push, twist = impulse * hit.normal, impulse * lever
        velocity = bodies.velocity + push.scatter_add(-1, hit.other, -push) / mass
        spin = bodies.spin + twist.scatter_add(-1, hit.other, -impulse * other_lever) / inertia
        return replace(bodies, velocity=velocity, spin=spin), touching > 0

    def separated(self, bodies: Bodies, domain: Tensor) -> Bodies:
        """The floes pushed apart until they do not overlap, if there is room."""
        for _ in range(SEPARATIONS):
            found = self.contacts(bodies, domain)
            push = (found.other_arm - found.arm).sgn() * (found.depth + 0.01 * self.reach[:, None]).clamp(min=0) / 2
            moves = push.sum(-1).scatter_add(-1, found.other.flatten(-2), -push.flatten(-2))
            bodies = replace(bodies, position=bodies.position + moves)
        return bodies


def _of(values: Tensor, other: Tensor) -> Tensor:
    """The `values` `[..., L]` of the floes `other` `[..., L, K]`."""
    return values.gather(-1, other.flatten(-2)).view_as(other)


def _depths(polygon: Polygon, reach: float) -> np.ndarray:
    """The distance inside the edge, negative outside, over a square grid `[y, x]` around the floe."""
    x, y = np.meshgrid(*[np.linspace(-reach, reach, CELLS)] * 2)
    return shapely.distance(polygon.exterior, shapely.points(x, y)) * np.where(
        shapely.contains_xy(polygon, x, y), 1, -1
    )
