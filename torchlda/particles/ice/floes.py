"""Rigid floes, and the forces on them. Units are km and days; vectors are complex numbers `x + iy`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchlda.core.draws import batch_shape
from torchlda.core.errors import InputError
from torchlda.core.layout import Values, as_values, cis, register, require, squared
from torchlda.core.records import Record
from torchlda.particles.ice.outlines import centred, random_outline, second_moments, vertices_of

WATER, ICE, AIR = 1027.0, 920.0, 1.2  # densities in kg/m³
STIFFNESS = 1.5  # quadratic drag changes by 2 |slip| along the slip and by |slip| across it


@dataclass(frozen=True)
class Bodies(Record):
    """Each floe's complex `position` and `velocity`, and its `angle` and `spin`, anticlockwise. All are `[..., L]`."""

    position: Tensor
    angle: Tensor
    velocity: Tensor
    spin: Tensor


class Floes(nn.Module):
    """Rigid polygons of ice: equations (1) to (7) and (27) to (33) of Chen, Fu and Manucharyan (2021).

    Their Table 1 gives the defaults. Each parameter broadcasts to `[..., L]`.

    Args:
        outlines: Each floe's vertices in order, `[vertices, 2]`, in km. They may be anywhere, and need not be convex.
        thickness: In metres.
        water_drag: The drag coefficient; `air_drag` likewise.
        turning: The angle by which the water's stress is turned, in radians anticlockwise. The default is the
            paper's, under which ice drifts to the left of a fresh wind. For real ice, give it the sign of `coriolis`.
        coriolis: `f`, per day. In the southern hemisphere it is negative.

    >>> Floes([[(0, 0), (4, 0), (4, 1), (1, 1), (1, 3), (0, 3)]]).area
    tensor([6.])
    """

    area: Tensor
    gyration: Tensor
    thickness: Tensor
    water_drag: Tensor
    air_drag: Tensor
    turning: Tensor
    coriolis: Tensor

    def __init__(
        self,
        outlines: Sequence[ArrayLike],
        *,
        thickness: Values = 1.0,
        water_drag: Values = 5.5e-3,
        air_drag: Values = 1.6e-3,
        turning: Values = -math.pi / 9,
        coriolis: Values = 12.0,
    ) -> None:
        super().__init__()
        self.polygons = centred(outlines)
        self.count = len(self.polygons)
        register(self, "area", torch.tensor([polygon.area for polygon in self.polygons]))
        register(self, "gyration", torch.tensor([float(second_moments(x).trace()) for x in self.polygons]))
        given = {"thickness": thickness, "water_drag": water_drag, "air_drag": air_drag}
        for name, values in (given := given | {"turning": turning, "coriolis": coriolis}).items():
            if (tensor := as_values(name, values)).is_complex() or tensor.shape[-1:] not in ((), (1,), (self.count,)):
                raise InputError(f"{name} must be real: a number, [batch, 1], or one for each of {self.count} floes.")
            register(self, name, tensor)
        require((self.thickness > 0).all() & (self.water_drag > 0).all(), "thickness and water_drag must be positive.")
        require(self.air_drag >= 0, "air_drag must not be negative.")
        require(self.turning.abs() < math.pi / 2, "turning is in radians, and must be under a right angle.")
        self.batch_shape = batch_shape(*(getattr(self, name).shape[:-1] for name in given))

    @staticmethod
    def random(
        count: int,
        radii: tuple[float, float] = (8.0, 18.0),
        *,
        shapes: Sequence[ArrayLike] | None = None,
        seed: int = 0,
        **parameters: Values,
    ) -> "Floes":
        """Floes with the areas of discs whose radii are spread evenly over `radii`.

        Args:
            shapes: Outlines of any size to draw from, such as those of `read_outlines`. By default they are made up.
            parameters: As for `Floes`.

        >>> (Floes.random(2, radii=(1.0, 3.0)).area / math.pi).sqrt()
        tensor([1.5000, 2.5000])
        """
        if not (isinstance(count, int) and count >= 1 and 0 < radii[0] <= radii[1]):
            raise InputError(f"count must be a positive whole number and radii rise from over 0: not {count}, {radii}.")
        generator = np.random.default_rng(seed)
        library = centred([random_outline(generator) for _ in range(count)] if shapes is None else shapes)
        chosen = [library[i] for i in generator.choice(len(library), count, replace=len(library) < count)]
        sizes = np.interp((np.arange(count) + 0.5) / count, [0, 1], radii)
        outlines = [vertices_of(x) * size * math.sqrt(math.pi / x.area) for x, size in zip(chosen, sizes, strict=True)]
        return Floes(outlines, **parameters)

    def extra_repr(self) -> str:
        return f"count={self.count}"

    def outlines(self, poses: Tensor) -> list[np.ndarray]:
        """The vertices of each floe at `poses` `[L, 3]`: x, y and angle."""
        turned = [
            (vertices_of(polygon) @ [1, 1j]) * np.exp(1j * angle) + complex(x, y)
            for polygon, (x, y, angle) in zip(self.polygons, poses.tolist(), strict=True)
        ]
        return [np.stack([z.real, z.imag], -1) for z in turned]

    def accelerated(
        self, bodies: Bodies, arms: Tensor, weights: Tensor, current: Tensor, wind: Tensor | None, dt: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The velocity and spin after `dt`, given the `current` and `wind` at cubature points `[..., Q, L]`.

        The points are at `arms` from each centre. Water drag brings a floe to balance within half an hour, so it is
        taken implicitly: any step is stable, and a steady drift is exact.
        """

        def mean(values: Tensor) -> Tensor:
            return (weights * values).sum(-2)

        def pointwise(parameter: Tensor) -> Tensor:
            return torch.atleast_1d(parameter).unsqueeze(-2)

        per_mass = 1e3 / (ICE * self.thickness)  # per km, from a thickness in metres
        drag, turn = WATER * self.water_drag * per_mass * cis(self.turning), 1j * self.coriolis
        slip = torch.addcmul(current - bodies.velocity.unsqueeze(-2), bodies.spin.unsqueeze(-2) * -1j, arms)
        speed = _length(slip)
        stress = pointwise(drag) * speed * slip + pointwise(turn) * current  # the second is the surface's tilt
        if wind is not None:
            stress = stress + pointwise(AIR * self.air_drag * per_mass) * _length(wind) * wind
        force, torque = mean(stress) - turn * bodies.velocity, mean((arms.conj() * stress).imag)

        # How the force changes with the mean slip D is modelled as (i f + drag (|D| + unevenness)) D.
        drift = mean(slip)
        linear = 1 / dt + turn + drag * STIFFNESS * (mean(speed) - _length(drift))
        after = _balance(linear, drag, (linear + drag * _length(drift)) * drift - force)
        resistance = self.gyration / dt + STIFFNESS * drag.real * mean(squared(arms) * speed)
        return bodies.velocity + drift - after, bodies.spin + torque / resistance


def _length(vectors: Tensor) -> Tensor:
    """`abs`, several times faster on a CPU."""
    x, y = vectors.real, vectors.imag
    return (x * x).addcmul_(y, y).add_(torch.finfo(x.dtype).tiny).sqrt()


def _balance(linear: Tensor, quadratic: Tensor, push: Tensor) -> Tensor:
    """The `D` for which `(linear + quadratic |D|) D = push`, by Newton's method on `|D|`."""
    size, rate = _length(push), _length(linear)
    speed = 2 * size / (rate + (rate**2 + 4 * quadratic.abs() * size).sqrt())  # exact if the two are parallel
    for _ in range(3):
        total = linear + quadratic * speed
        rate = _length(total)
        speed = speed - (speed * rate - size) / (rate + speed * (total.conj() * quadratic).real / rate)
    return push / (linear + quadratic * speed)
