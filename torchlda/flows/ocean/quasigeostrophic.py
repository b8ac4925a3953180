"""A two-layer quasi-geostrophic ocean."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from tqdm import trange

from torchlda.bases.basis import Basis
from torchlda.bases.families import IncompressibleBasis
from torchlda.bases.physical import PhysicalSpace
from torchlda.core.cache import cached
from torchlda.core.draws import complex_noise
from torchlda.core.errors import InputError
from torchlda.core.layout import register, squared, to_real
from torchlda.flows.base import Sites
from torchlda.flows.equation import runge_kutta
from torchlda.flows.process import Moments
from torchlda.flows.running import require_finite
from torchlda.flows.spectral import SpectralFlow

# The filter damps waves with k Δx over CUT-OFF, at this rate per day times the excess to the fourth power.
CUT_OFF, FILTER_RATE = 0.65 * math.pi, 23.6 * 64
COURANT = 2 * math.sqrt(2) / CUT_OFF  # Runge-Kutta's limit, for the shortest waves that the filter spares
FIRST_SPEED = 4.0  # km/day, of the noise that the spin-up starts from; weaker noise takes thousands of days
SNAPSHOTS, JITTER = 32, 0.01


class QuasiGeostrophicFlow(SpectralFlow):
    """The ocean of Chen, Fu and Manucharyan (2021), equations (8) to (12), with their Table 1 as defaults.

    Units are km and days. The state is `|k| ψ̂` of the upper layer's modes, which are `layer`, and then of the
    lower layer's. Velocity is the upper layer's anomaly from its mean current. A first state is one of 32 snapshots
    of the spun-up ocean, shifted at random and changed by 1 %. The spin-up runs when first needed, and is cached.

    Args:
        points: The grid's points a side.
        size: The side of the periodic domain.
        currents: The mean eastward velocity of the upper and the lower layer.
        radius: The deformation radius.
        depth_ratio: `δ`, the upper layer's depth over the lower's.
        surface_drag: `R₁`, quadratic, per km.
        bottom_drag: `R₂`, linear, per day.
        dissipation: Multiplies the damping of the shortest waves.
        spin_up: The days from noise to the first snapshot. The rest span two thirds as long again.
        seed: Of that noise.

    >>> ocean = QuasiGeostrophicFlow(points=32, spin_up=0)
    >>> state = ocean.sample(torch.randn(3, ocean.width), torch.tensor(0.0))
    >>> ocean.layers(state).shape, ocean.velocity(state, ocean.basis.grid(8)).shape
    (torch.Size([3, 2, 480]), torch.Size([3, 8, 8, 2]))
    """

    index: Tensor
    stretching: Tensor
    to_stream: Tensor
    linear: Tensor
    gradient: Tensor
    smoothing: Tensor

    def __init__(
        self,
        points: int = 128,
        size: float = 200.0,
        *,
        currents: tuple[float, float] = (2.58, 1.032),
        radius: float = 5.7,
        depth_ratio: float = 0.8,
        surface_drag: float = 6.9e-5,
        bottom_drag: float = 1.0,
        dissipation: float = 1.0,
        dt: float = 1 / 16,
        spin_up: int = 1200,
        seed: int = 0,
    ) -> None:
        if not (isinstance(points, int) and points >= 8 and points % 2 == 0):
            raise InputError(f"points must be an even number, 8 or more, not {points}.")
        if not (
            radius > 0 and depth_ratio > 0 and all(x >= 0 for x in (surface_drag, bottom_drag, dissipation, spin_up))
        ):
            raise InputError(
                "radius and depth_ratio must be positive; the drags, dissipation and spin_up not negative."
            )
        layer = IncompressibleBasis(points // 2 - 1, size)
        super().__init__(layer + Basis(layer.wavenumbers, torch.zeros(layer.modes, 2), size), dt=dt)
        self.layer, self.physical, self.noises = layer, PhysicalSpace(layer), 0
        self.points, self.spacing, self.currents = points, size / points, currents
        self.surface_drag, self.spin_up, self.seed = surface_drag, spin_up, seed
        physics = [size, *currents, radius, depth_ratio, surface_drag, bottom_drag, dissipation, dt]
        if type(self) is QuasiGeostrophicFlow:  # a subclass may behave otherwise
            self.key = {"ocean": [points, *map(float, physics)], "spin_up": [spin_up, seed]}

        waves = math.tau / size * torch.fft.fftfreq(points, 1 / points, dtype=torch.float64)
        kx, ky = torch.meshgrid(waves[: points // 2 + 1].abs(), waves, indexing="xy")
        k2, eye = kx**2 + ky**2, torch.eye(2, dtype=torch.float64)[..., None, None]
        kept = (k2 > 0) & (torch.maximum(kx, ky.abs()) < waves.abs().max())
        coupling = eye.new_tensor([[-1, 1], [depth_ratio, -depth_ratio]]) / ((1 + depth_ratio) * radius**2)
        stretching = coupling[..., None, None] - k2 * eye  # equation (10)
        inverse = stretching.where(kept, eye).permute(2, 3, 0, 1).inverse().permute(2, 3, 0, 1) * kept
        mean = eye.new_tensor(currents)
        slope, drag = -(coupling @ mean)[:, None, None], eye.new_tensor([0, bottom_drag])[:, None, None]  # (12)
        tables = {
            "stretching": stretching,
            "to_stream": inverse,
            "linear": torch.stack([-1j * kx * mean[:, None, None], drag * k2 - 1j * kx * slope]),
            "gradient": 1j * torch.stack([kx, ky]) * kept,
            "smoothing": dissipation * FILTER_RATE * (k2.sqrt() * self.spacing - CUT_OFF).clamp(min=0) ** 4,
        }
        for name, table in tables.items():
            register(self, name, table)
        self.to(layer.size)
        columns, rows = layer.wavenumbers.unbind(-1)
        self.register_buffer("index", rows % points * (points // 2 + 1) + columns, persistent=False)

    def layers(self, state: Tensor) -> Tensor:
        """The upper and the lower layer's coefficients of `layer`, `[..., 2, M]`."""
        return state.unflatten(-1, (2, -1))

    def prior(self, time: Tensor) -> Moments:
        variance = squared(self._snapshots).mean(0).to(self.domain).expand(*time.shape, -1)
        return Moments(torch.zeros_like(variance, dtype=variance.dtype.to_complex()), variance)

    def sample(self, noise: Tensor, time: Tensor) -> Tensor:
        snapshots, uniform = self._snapshots.to(noise.device, noise.dtype.to_complex()), torch.special.ndtr(noise)
        index = (uniform[..., 0] * len(snapshots)).long().clamp(max=len(snapshots) - 1)
        chosen = snapshots.index_select(0, index.flatten()).view(*index.shape, -1)
        shift = torch.exp(1j * math.tau * (uniform[..., 1:3] @ self.basis.wavenumbers.mT.to(noise)))
        return chosen * shift * (1 + JITTER * complex_noise(noise))

    def forward(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        linear, gradient = torch.view_as_complex(self.linear), torch.view_as_complex(self.gradient)
        to_stream = self.to_stream.to(gradient.dtype)

        def tendency(vorticity: Tensor, _: int) -> Tensor:
            stream = _product(to_stream, vorticity)
            q, (u, v) = torch.fft.irfft2(vorticity, norm="forward"), self._velocities(stream)
            east, north = u * q, v * q
            # The quadratic drag is the divergence of a flux as well: R₁ |∇ψ| ∇ψ, with ∇ψ = (v, -u).
            u, v = u[..., 0, :, :], v[..., 0, :, :]
            drag = self.surface_drag * (u * u + v * v + torch.finfo(u.dtype).tiny).sqrt()
            east[..., 0, :, :] += drag * v
            north[..., 0, :, :] -= drag * u
            change = (linear[0] * vorticity).addcmul_(linear[1], stream)
            for slope, flux in zip(gradient, (east, north), strict=True):
                change.addcmul_(slope, torch.fft.rfft2(flux, norm="forward"), value=-1)
            return change

        vorticity = runge_kutta(tendency, _product(self.stretching, self._stream(state)), dt)
        stream = _product(to_stream, vorticity * torch.exp(-self.smoothing * dt))
        return (stream.flatten(-2).index_select(-1, self.index) * self.layer.wavevectors.norm(dim=-1)).flatten(-2)

    def check_run(self, state: Tensor, time: Tensor, dt: Tensor) -> None:
        """Refuse steps in which the current would cross too many cells."""
        u, v = self._velocities(self._stream(state.detach()))
        speed = torch.hypot(u + u.new_tensor(self.currents)[:, None, None], v).max()
        if not speed.is_meta and speed.isfinite() and speed * dt.max() > COURANT * self.spacing:
            steps = 2 ** math.ceil(math.log2(1.5 * speed / (COURANT * self.spacing)))
            raise InputError(
                f"A step of {dt.max():g} days is unstable for currents of {speed:.3g} km/day on this grid "
                f"(the CFL condition). Use dt={1 / steps}."
            )

    def to_sites(self, state: Tensor) -> list[Sites]:
        return [Sites(torch.cat(self.physical.fields(self.layer, self.layers(state)).unbind(-3), -1))]

    def from_sites(self, values: Sequence[Tensor]) -> Tensor:
        return to_real(self.physical.coefficients(self.layer, torch.stack(values[0].split(2, -1), -3)).flatten(-2))

    def _stream(self, state: Tensor) -> Tensor:
        """`ψ̂` of both layers as a real FFT lays it out, `[..., 2, ny, nx / 2 + 1]`."""
        modes, n = self.layers(state) / self.layer.wavevectors.norm(dim=-1), self.points
        half = modes.new_zeros(*modes.shape[:-1], n * (n // 2 + 1)).index_copy(-1, self.index, modes)
        half = half.unflatten(-1, (n, -1))
        half[..., n // 2 + 1 :, 0] = half[..., 1 : n // 2, 0].flip(-1).conj()
        return half

    def _velocities(self, stream: Tensor) -> tuple[Tensor, Tensor]:
        x, y = torch.view_as_complex(self.gradient)
        return torch.fft.irfft2(-y * stream, norm="forward"), torch.fft.irfft2(x * stream, norm="forward")

    @cached_property
    def _snapshots(self) -> Tensor:
        if not self.spin_up:
            return self._first_noise()[None]
        key = {"flow": self.key, "precision": str(self.domain.dtype)}
        return self._spun_up() if self.key is None else cached("spin-up", key, self._spun_up)

    def _first_noise(self) -> Tensor:
        """Noise that is strongest at the deformation scale and larger, in float32 on the CPU."""
        k = IncompressibleBasis(self.points // 2 - 1).wavenumbers.float().norm(dim=-1).repeat(2)
        noise = torch.randn(self.width, generator=torch.Generator().manual_seed(self.seed), dtype=torch.float32)
        state = complex_noise(noise) * torch.exp(-((k / 8) ** 2) / 2)
        return state * FIRST_SPEED / squared(state).sum().sqrt()

    def _spun_up(self) -> Tensor:
        like, steps, gap = self.domain, self.steps(1.0), math.ceil(self.spin_up / 48)
        state, kept = self._first_noise().to(like.device, like.dtype.to_complex()), []
        dt, days = like.new_full((steps,), 1 / steps), range(self.spin_up, self.spin_up + SNAPSHOTS * gap, gap)
        for day in trange(1, days[-1] + 1, desc="Spinning up", unit="day", leave=False, disable=None):
            self.check_run(state, dt, dt)
            state = self.forecast(state, dt, dt, like.new_empty(steps, 0))
            kept += [state] * (day in days)
        require_finite(self, torch.stack(kept), days)
        return torch.stack(kept)


def _product(matrices: Tensor, layers: Tensor) -> Tensor:
    """Each wavenumber's 2 × 2 matrix, `[2, 2, ny, nx]`, times its two `layers`, `[..., 2, ny, nx]`."""
    return (matrices[:, 0] * layers[..., :1, :, :]).addcmul_(matrices[:, 1], layers[..., 1:, :, :])
