"""Ocean, wind and floes as one flow."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchlda.bases.interpolation import Interpolator
from torchlda.bases.patches import Patches
from torchlda.core.draws import batch_shape
from torchlda.core.errors import InputError
from torchlda.core.layout import cis, join, register, to_complex, to_real
from torchlda.flows.base import Sites
from torchlda.flows.spectral import SpectralFlow
from torchlda.particles.carrier import Carrier
from torchlda.particles.ice.collisions import Collisions
from torchlda.particles.ice.cubature import Clusters, Cubature
from torchlda.particles.ice.floes import Bodies, Floes


class SeaIce(Carrier):
    """`floes` that drift and spin on an `ocean`, under a `wind` or none. Units are km and days.

    In each step the ocean moves once, and is held at its mean while the wind and the floes take `substeps`.
    Floes start at rest, anywhere and at any angle. The defaults suit a forecast. Chen, Fu and Manucharyan (2021)
    forecast with `Boxes(15)` and floe steps of 1/384 day.

    Args:
        dt: The longest step. The limits of the ocean and the wind also apply.
        draws: The wind's noise in a step comes in this many parts, by default one for each substep. Systems with the
            same `draws` get the same wind from a seed, so that their numerics can be compared.
        cubature: The points at which forces are summed over each floe: `Clusters` or `Boxes`.
        collisions: Let floes bounce off each other, in floe steps of a few minutes at most. It is for a truth:
            `Fixes` then start a new track after each touch, and a filter's model needs none.

    >>> import torchlda as lda
    >>> eddies = lda.LinearFlow.turbulent(lda.IncompressibleBasis(3, size=200))
    >>> ice = SeaIce(eddies, lda.StochasticWind(), lda.Floes.random(5))
    >>> twin = lda.measure(ice, lda.Fixes(0.3, angle_error=0.35), [0, 1, 2], generator=torch.Generator())
    >>> twin.measurements.values.shape, ice.motions_of(twin.states).shape
    (torch.Size([3, 15]), torch.Size([4, 5, 3]))
    """

    flow: SpectralFlow
    arms: Tensor
    weights: Tensor

    def __init__(
        self,
        ocean: SpectralFlow,
        wind: SpectralFlow | None,
        floes: Floes,
        *,
        dt: float = 0.25,
        substeps: int = 3,
        draws: int | None = None,
        cubature: Cubature = Clusters(),
        collisions: bool = False,
    ) -> None:
        if not (isinstance(ocean, SpectralFlow) and isinstance(wind, SpectralFlow | None) and isinstance(floes, Floes)):
            raise InputError(
                "Expected an ocean that is a SpectralFlow, a wind that is one or None, and Floes. "
                "Floes feel Fourier modes, which `record` makes from a GriddedFlow."
            )
        if not (isinstance(substeps, int) and substeps >= 1 and 0 < dt < math.inf):
            raise InputError(f"substeps must be a positive whole number, and dt positive: not {substeps} and {dt}.")
        if (draws := substeps if draws is None else draws) < 1 or draws % substeps:
            raise InputError(f"draws must be a multiple of substeps ({substeps}), not {draws}.")
        if wind is not None and not torch.allclose(wind.domain.double(), ocean.domain.double()):
            raise InputError(f"The wind's domain is {wind.domain.tolist()}, but the ocean's {ocean.domain.tolist()}.")
        collisions, count = collisions and floes.count > 1, floes.count
        self._rest = [3 * count, 0 if wind is None else wind.width, count * collisions]  # motions, wind, touches
        dt = min(dt, ocean.dt, math.inf if wind is None else substeps * wind.dt)
        noises = ocean.noises + (0 if wind is None else draws * wind.noises)
        super().__init__(ocean, count, pose=3, rest=sum(self._rest), dt=dt, noises=noises)
        self.wind, self.floes, self.substeps, self.parts = wind, floes, substeps, draws // substeps
        self.batch_shape = batch_shape(ocean.batch_shape, floes.batch_shape, () if wind is None else wind.batch_shape)
        self.currents, self.winds = Interpolator(ocean.basis), None if wind is None else Interpolator(wind.basis)
        self.patches, self.collisions = Patches(ocean.physical.counts), Collisions(floes) if collisions else None
        points, weights = zip(*map(cubature, floes.polygons), strict=True)
        register(self, "arms", pad_sequence([torch.from_numpy(x @ np.array([1, 1j])) for x in points]))
        register(self, "weights", pad_sequence([torch.from_numpy(x) for x in weights]))
        self.to(ocean.domain)

    @property
    def places(self) -> Tensor:
        assert self.flow.places is not None
        return self.patches.centres(self.flow.places)

    def motions_of(self, state: Tensor) -> Tensor:
        """Each floe's `u`, `v` and spin, `[..., L, 3]`."""
        return self._parts(state)[2].unflatten(-1, (-1, 3))

    def wind_of(self, state: Tensor) -> Tensor:
        """The wind's part of `state`."""
        if self.wind is None:
            raise InputError("There is no wind.")
        return to_complex(self._parts(state)[3])

    def disturbed(self, before: Tensor, after: Tensor) -> Tensor:
        if self.collisions is None:
            return super().disturbed(before, after)
        return self._parts(after)[4] > self._parts(before)[4]

    def sample(self, noise: Tensor, time: Tensor) -> Tensor:
        ocean, poses, motions, wind, touches = self._parts(noise)
        poses = torch.special.ndtr(poses) * self.pose_periods.repeat(self.count)
        bodies = _bodies(poses, torch.zeros_like(motions))
        bodies = bodies if self.collisions is None else self.collisions.separated(bodies, self.domain)
        wind = wind if self.wind is None else to_real(self.wind.sample(wind, time))
        return join([to_real(self.flow.sample(ocean, time)), *_values(bodies), wind, torch.zeros_like(touches)])

    def forward(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        (_, poses, motions, wind, touches), split = self._parts(state), self.flow.noises
        before, bodies, step = self.flow_of(state), _bodies(poses, motions), dt / self.substeps
        ocean = self.flow(before, time, dt, noise[..., :split])
        currents, winds = self.currents.field((before + ocean) / 2), None
        if self.wind is not None and self.winds is not None:
            times = time + step * torch.arange(self.substeps, device=time.device)
            shocks = torch.stack(noise[..., split:].tensor_split(self.substeps, -1))
            if self.parts > 1:
                shocks = shocks.unflatten(-1, (self.parts, -1)).sum(-2) / math.sqrt(self.parts)
            path = self.wind.path(to_complex(wind), times, step.expand_as(times), shocks)
            wind, winds = to_real(path[-1]), self.winds.field((path[:-1] + path[1:]) / 2)

        for i in range(self.substeps):
            moving = self._forced(bodies, currents, None if winds is None else winds[i], step)
            if self.collisions is not None:
                moving, touching = self.collisions(self.floes, moving, self.domain)
                touches = touches + touching
            bodies = replace(
                moving, position=bodies.position + step * moving.velocity, angle=bodies.angle + step * moving.spin
            )
        return torch.cat([to_real(ocean), *_values(bodies), wind, touches], -1)

    def check_run(self, state: Tensor, time: Tensor, dt: Tensor) -> None:
        self.flow.check_run(self.flow_of(state), time, dt)
        if self.wind is not None:
            self.wind.check_run(self.wind_of(state), time, dt)

    def to_sites(self, state: Tensor) -> list[Sites]:
        """The ocean in patches, the floes, and the wind, which is so smooth that every fix tells of all of it."""
        (ocean,), wind = self.flow.to_sites(self.flow_of(state)), self._parts(state)[3]
        floes = Sites(torch.cat([self.poses_of(state), self.motions_of(state)], -1), self.positions_of(state))
        winds = [] if self.wind is None else [Sites(wind.unsqueeze(-2), everywhere=True)]
        return [Sites(self.patches.cut(ocean.values)), floes, *winds]

    def from_sites(self, values: Sequence[Tensor]) -> Tensor:
        ocean, floes, *wind = values
        parts = [x.flatten(-2) for x in (*floes.split(3, -1), *wind)]
        touches = floes.new_zeros(*floes.shape[:-2], self._rest[2])
        return torch.cat([self.flow.from_sites([self.patches.blend(ocean)]), *parts, touches], -1)

    def _forced(self, bodies: Bodies, currents: Tensor, winds: Tensor | None, dt: Tensor) -> Bodies:
        """The floes with their new motions, from the forces where they will be half way through the step."""
        arms = torch.view_as_complex(self.arms) * cis(bodies.angle + dt / 2 * bodies.spin).unsqueeze(-2)
        places = Interpolator.places((bodies.position + dt / 2 * bodies.velocity).unsqueeze(-2) + arms, self.domain)
        current, wind = Interpolator.at(currents, places), None if winds is None else Interpolator.at(winds, places)
        return Bodies(
            bodies.position, bodies.angle, *self.floes.accelerated(bodies, arms, self.weights, current, wind, dt)
        )

    def _parts(self, state: Tensor) -> Sequence[Tensor]:
        return state.split([*self.widths[:2], *self._rest], -1)


def _bodies(poses: Tensor, motions: Tensor) -> Bodies:
    (x, y, angle), (u, v, spin) = (values.unflatten(-1, (-1, 3)).unbind(-1) for values in (poses, motions))
    return Bodies(torch.complex(x, y), angle, torch.complex(u, v), spin)


def _values(bodies: Bodies) -> list[Tensor]:
    pairs = (bodies.position, bodies.angle), (bodies.velocity, bodies.spin)
    return [torch.stack([vector.real, vector.imag, turn], -1).flatten(-2) for vector, turn in pairs]
