"""A two-layer quasi-geostrophic ocean, solved by the pseudo-spectral method.

Equation numbers are those of Chen, Fu and Manucharyan (2021). `ψ` is the stream function and `q`
the potential vorticity. A spectrum is laid out as a real FFT gives it, `[..., 2, ny, nx / 2 + 1]`,
with the upper layer first.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchlda.bases.basis import Basis
from torchlda.bases.families import IncompressibleBasis
from torchlda.bases.physical import PhysicalSpace
from torchlda.core.cache import cached
from torchlda.core.derived import Deriving, Formula, as_pair, derive
from torchlda.core.draws import complex_noise
from torchlda.core.errors import InputError
from torchlda.core.layout import abs_squared, require_fixed, to_real
from torchlda.core.limits import require_memory, require_time
from torchlda.core.overrides import is_built_in
from torchlda.core.progress import with_progress
from torchlda.core.transforms import add_product, is_transformed
from torchlda.flows.base import Sites
from torchlda.flows.equation import runge_kutta
from torchlda.flows.ocean import two_layers
from torchlda.flows.process import Moments
from torchlda.flows.running import require_finite
from torchlda.flows.spectral import SpectralFlow

BYTES_PER_POINT = 100  # the least that the two layers' modes and their operators take
SECONDS_PER_STEP = 1e-4  # the least that its four stages take
MIN_POINTS = 8

# This is Runge-Kutta's limit of stability, for the shortest waves that the filter spares.
MAX_COURANT_NUMBER = 2 * math.sqrt(2) / two_layers.FILTER_CUT_OFF
SPEED_MARGIN = 1.5  # a suggested step stays stable for currents this many times faster

# The spin-up starts from noise of this speed in km/day. Weaker noise takes thousands of days.
FIRST_SPEED = 4.0
FIRST_WAVENUMBER = 8  # in waves per domain: that noise falls off as a Gaussian of this width
SNAPSHOTS = 32
GAPS_PER_SPIN_UP = 48  # so the snapshots span two thirds as long again as the spin-up
JITTER = 0.01  # the share by which each mode of a drawn snapshot is changed at random
# A cached run stands in for these methods.
CACHED_METHODS = ("forward", "path", "forecast", "sample", "_fluxes")
OPERATORS = ("stretching", "to_stream", "linear", "gradient", "smoothing")


class QuasiGeostrophicFlow(SpectralFlow, Deriving):
    """The two-layer ocean of Chen, Fu and Manucharyan (2021), equations (8) to (12).

    Units are km and days, and the defaults are the paper's Table 1. The state is `|k| ψ̂` for the
    upper layer's modes, and then for the lower layer's. The attribute `layer` is the basis of one
    layer. The velocity is the upper layer's anomaly from its mean current.

    A first state is one of 32 snapshots of the spun-up ocean, shifted at random and changed by 1 %.
    The spin-up runs when it is first needed, and is cached on disk.

    The currents, the radius, the depth ratio, the drags and the dissipation are learnable if they
    are `nn.Parameter`s. The spin-up is then run once, with their values at that time, and has no
    gradient.

    Args:
        points: The number of grid points along a side. It must be even, and 8 or more.
        size: The side of the periodic domain, in km.
        currents: The mean eastward velocity of the upper and the lower layer, in km/day.
        radius: The deformation radius, in km.
        depth_ratio: `δ`, the upper layer's depth over the lower layer's.
        surface_drag: `R₁`, the quadratic drag on the upper layer, per km.
        bottom_drag: `R₂`, the linear drag on the lower layer, per day.
        dissipation: A factor on the damping of the shortest waves.
        dt: The longest step, in days.
        spin_up: The days from noise to the first snapshot. The other snapshots span two thirds as
            long again. With 0, a first state is made from the noise itself.
        seed: The seed of that noise.

    Raises:
        InputError: If `points` is odd or under 8, `radius` or `depth_ratio` is not positive, or a
            drag, `dissipation` or `spin_up` is negative.

    Examples:
        >>> ocean = QuasiGeostrophicFlow(points=32, spin_up=0)
        >>> state = ocean.sample(torch.randn(3, ocean.width), torch.tensor(0.0))
        >>> ocean.layers(state).shape
        torch.Size([3, 2, 480])
        >>> ocean.velocity(state, ocean.basis.grid(8)).shape
        torch.Size([3, 8, 8, 2])
    """

    currents: tuple[float, float]
    index: Tensor  # where each mode of `layer` is in a flattened spectrum
    # The rest are operators, with an entry for each wavenumber of a spectrum.
    stretching: Tensor  # the 2 × 2 matrix from `ψ` to `q`
    to_stream: Tensor  # its inverse
    linear: Tensor  # the factors of `q` and of `ψ` in the linear part of `dq/dt`
    gradient: Tensor  # `i kx` and `i ky`
    smoothing: Tensor  # the filter's rate of damping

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
        require_fixed(points=points, spin_up=spin_up, seed=seed)
        if not (isinstance(points, int) and points >= MIN_POINTS and points % 2 == 0):
            raise InputError(f"points must be an even number, {MIN_POINTS} or more, not {points}.")
        none_negative = all(x >= 0 for x in (surface_drag, bottom_drag, dissipation, spin_up))
        if not (radius > 0 and depth_ratio > 0 and none_negative):
            raise InputError(
                "radius and depth_ratio must be positive; "
                "the drags, dissipation and spin_up not negative."
            )
        require_memory(
            BYTES_PER_POINT * points**2, f"An ocean of {points}² points", "Lower `points`."
        )
        layer = IncompressibleBasis(points // 2 - 1, size)
        # The lower layer's modes have no polarisation, so they add nothing to the velocity.
        lower_layer = Basis(layer.wavenumbers, torch.zeros(layer.modes, 2), size)
        super().__init__(layer + lower_layer, dt=dt)
        self.layer = layer
        self.physical = PhysicalSpace(layer)
        self.noises = 0
        self.points = points
        self.spacing = size / points
        pair = as_pair(currents)
        if isinstance(pair, Formula):
            self.register_source("currents", pair)
        else:
            self.currents = currents
        self.surface_drag = surface_drag
        seconds = SECONDS_PER_STEP * spin_up / self.dt
        require_time(seconds, "The spin-up", "Choose a shorter `spin_up`, or a longer `dt`.")
        self.spin_up = spin_up
        self.seed = seed
        given = [*currents, radius, depth_ratio, surface_drag, bottom_drag, dissipation]
        # These are the values behind the operators. Those that are tensors may change.
        self._physics: list[float] | None = None
        if not any(isinstance(value, Tensor) for value in given):
            self._physics = [size, *currents, radius, depth_ratio, bottom_drag, dissipation]

        grid = {"points": points, "size": size, "like": layer.size[:0]}
        coupled = grid | {"radius": radius, "depth_ratio": depth_ratio}
        linear = derive(two_layers.linear_terms, currents=pair, bottom_drag=bottom_drag, **coupled)
        self.register_source("stretching", derive(two_layers.stretching, **coupled))
        self.register_source("to_stream", derive(two_layers.to_stream, **coupled))
        self.register_source("linear", linear)
        self.register_source("gradient", derive(two_layers.gradient, **grid))
        self.register_source(
            "smoothing", derive(two_layers.smoothing, dissipation=dissipation, **grid)
        )
        columns, rows = layer.wavenumbers.unbind(-1)
        row_length = points // 2 + 1
        self.register_buffer("index", (rows % points) * row_length + columns, persistent=False)

    @property
    def key(self) -> Mapping[str, object] | None:  # type: ignore[override]
        """The plain values that fix all that the ocean does, or None if no such values do."""
        is_stock = type(self) is QuasiGeostrophicFlow and is_built_in(self, *CACHED_METHODS)
        if not is_stock or self._physics is None or list(self.parameters()):
            return None
        *before_drag, bottom_drag, dissipation = self._physics
        physics = [*before_drag, self.surface_drag, bottom_drag, dissipation, self.dt]
        key = {"ocean": [self.points, *map(float, physics)], "spin_up": [self.spin_up, self.seed]}
        # Each kind of device rounds in its own way, and chaos makes another ocean of that.
        return key if self.domain.is_cpu else {**key, "device": self.domain.device.type}

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *others: object) -> None:
        """Forget the spin-up and the `key` if the operators that are loaded are another ocean's."""
        before = [getattr(self, name).detach().clone() for name in OPERATORS]
        super()._load_from_state_dict(state_dict, prefix, *others)
        after = [getattr(self, name) for name in OPERATORS]
        if before[0].is_meta or self._derived or not all(map(torch.equal, before, after)):
            self._physics = None
            vars(self).pop("_snapshots", None)

    def layers(self, state: Tensor) -> Tensor:
        """Return the upper and the lower layer's coefficients of `layer`, `[..., 2, M]`."""
        return state.unflatten(-1, (2, -1))

    def prior(self, time: Tensor) -> Moments:
        """Return a mean of zero, and each mode's mean square over the snapshots."""
        variance = abs_squared(self._snapshots).mean(0).to(self.domain).expand(*time.shape, -1)
        return Moments(torch.zeros_like(variance, dtype=variance.dtype.to_complex()), variance)

    def sample(self, noise: Tensor, time: Tensor) -> Tensor:
        """Draw snapshots, each shifted and slightly changed, given unit normal `noise`."""
        snapshots = self._snapshots.to(noise.device, noise.dtype.to_complex())
        # The first number chooses the snapshot, and the next two shift it along x and y.
        uniform = torch.special.ndtr(noise)
        index = (uniform[..., 0] * len(snapshots)).long().clamp(max=len(snapshots) - 1)
        chosen = snapshots.index_select(0, index.flatten()).view(*index.shape, -1)
        turns = uniform[..., 1:3] @ self.basis.wavenumbers.mT.to(noise)
        shift = torch.exp(1j * math.tau * turns)
        return chosen * shift * (1 + JITTER * complex_noise(noise))

    def forward(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        """Return the state after one Runge-Kutta step of equation (8), and the filter."""
        linear = torch.view_as_complex(self.linear)
        gradient = torch.view_as_complex(self.gradient)
        to_stream = self.to_stream.to(gradient.dtype)

        def tendency(q: Tensor, half_steps: int) -> Tensor:
            stream = _mix_layers(to_stream, q)
            fluxes = self._fluxes(q, stream)
            change = add_product(linear[0] * q, linear[1], stream)
            for derivative, flux in zip(gradient, fluxes, strict=True):
                spectrum = torch.fft.rfft2(flux, norm="forward")
                change = add_product(change, derivative, spectrum, value=-1)
            return change

        q = _mix_layers(self.stretching, self._stream_of(state))
        q = runge_kutta(tendency, q, dt)
        filtered = q * torch.exp(-self.smoothing * dt)
        return self._state_of(_mix_layers(to_stream, filtered))

    def _fluxes(self, q: Tensor, stream: Tensor) -> tuple[Tensor, Tensor]:
        """Return the eastward and the northward flux of `q` on the grid, given two spectra."""
        q_on_grid = torch.fft.irfft2(q, norm="forward")
        u, v = self._velocities(stream)
        eastward = u * q_on_grid
        northward = v * q_on_grid
        # The quadratic drag is the divergence of a flux as well: R₁ |∇ψ| ∇ψ, with ∇ψ = (v, -u).
        upper_u = u[..., 0, :, :]
        upper_v = v[..., 0, :, :]
        tiny = torch.finfo(u.dtype).tiny  # this keeps the root's gradient finite at rest
        drag = self.surface_drag * (upper_u * upper_u + upper_v * upper_v + tiny).sqrt()
        if is_transformed():  # the drag may differ between experiments that share their state
            eastward = eastward + torch.zeros_like(drag[..., None, :, :])
            northward = northward + torch.zeros_like(drag[..., None, :, :])
        eastward[..., 0, :, :] += drag * upper_v
        northward[..., 0, :, :] -= drag * upper_u
        return eastward, northward

    def check_run(self, state: Tensor, time: Tensor, dt: Tensor) -> None:
        """Raise `InputError` if the current would cross too many cells in a step."""
        u, v = self._velocities(self._stream_of(state.detach()))
        mean_currents = torch.as_tensor(self.currents, dtype=u.dtype, device=u.device).detach()[
            :, None, None
        ]
        speed = torch.hypot(u + mean_currents, v).max()
        if speed.is_meta or not speed.isfinite():
            return
        max_distance = MAX_COURANT_NUMBER * self.spacing
        if speed * dt.max() > max_distance:
            steps_per_day = 2 ** math.ceil(math.log2(SPEED_MARGIN * speed / max_distance))
            raise InputError(
                f"A step of {dt.max():g} days is unstable for currents of {speed:.3g} km/day on "
                f"this grid (the CFL condition). Use dt={1 / steps_per_day}."
            )

    def to_sites(self, state: Tensor) -> list[Sites]:
        """Return the upper and then the lower layer's `(u, v)` at the `places`, `[..., G, 4]`."""
        velocities = self.physical.fields(self.layer, self.layers(state))
        return [Sites(torch.cat(velocities.unbind(-3), -1))]

    def from_sites(self, values: Sequence[Tensor]) -> Tensor:
        """Project both layers' velocities back on their modes, in real form `[..., width]`."""
        velocities = torch.stack(values[0].split(2, -1), -3)
        return to_real(self.physical.coefficients(self.layer, velocities).flatten(-2))

    def _stream_of(self, state: Tensor) -> Tensor:
        """Return the spectrum of the stream function in `state`."""
        n = self.points
        modes = self.layers(state) / self.layer.wavevectors.norm(dim=-1)
        spectrum = modes.new_zeros(*modes.shape[:-1], n * (n // 2 + 1))
        spectrum = spectrum.index_copy(-1, self.index, modes).unflatten(-1, (n, -1))
        # At kx = 0 the basis stores only ky > 0, but the FFT needs their conjugates too.
        spectrum[..., n // 2 + 1 :, 0] = spectrum[..., 1 : n // 2, 0].flip(-1).conj()
        return spectrum

    def _state_of(self, stream: Tensor) -> Tensor:
        """Return the state that has this spectrum of the stream function."""
        modes = stream.flatten(-2).index_select(-1, self.index)
        return (modes * self.layer.wavevectors.norm(dim=-1)).flatten(-2)

    def _velocities(self, stream: Tensor) -> tuple[Tensor, Tensor]:
        """Return `u = -∂ψ/∂y` and `v = ∂ψ/∂x` on the grid, each `[..., 2, ny, nx]`."""
        d_dx, d_dy = torch.view_as_complex(self.gradient)
        u = torch.fft.irfft2(-d_dy * stream, norm="forward")
        v = torch.fft.irfft2(d_dx * stream, norm="forward")
        return u, v

    @cached_property
    def _snapshots(self) -> Tensor:
        """The states that first states are drawn from, `[S, 2M]`."""
        if not self.spin_up:
            return self._first_noise()[None]
        if self.key is None:
            return self._run_spin_up()
        key = {"flow": self.key, "precision": str(self.domain.dtype)}
        return cached("spin-up", key, self._run_spin_up)

    def _first_noise(self) -> Tensor:
        """Return a random state that is strongest at the deformation scale and larger.

        It is drawn in float32 on the CPU, so it is the same for every precision and device.
        """
        wavenumbers = IncompressibleBasis(self.points // 2 - 1).wavenumbers
        k = wavenumbers.float().norm(dim=-1).repeat(2)
        generator = torch.Generator().manual_seed(self.seed)
        noise = torch.randn(self.width, generator=generator, dtype=torch.float32)
        state = complex_noise(noise) * torch.exp(-((k / FIRST_WAVENUMBER) ** 2) / 2)
        return state * FIRST_SPEED / abs_squared(state).sum().sqrt()

    @torch.no_grad()
    def _run_spin_up(self) -> Tensor:
        """Run the ocean from noise, a day at a time, and return its snapshots."""
        like = self.domain
        steps_per_day = self.steps(1.0)
        dt = like.new_full((steps_per_day,), 1 / steps_per_day)
        time = dt  # the equations do not depend on time, so any values serve
        no_noise = like.new_empty(steps_per_day, 0)
        gap = math.ceil(self.spin_up / GAPS_PER_SPIN_UP)
        snapshot_days = range(self.spin_up, self.spin_up + SNAPSHOTS * gap, gap)
        last_day = snapshot_days[-1]

        state = self._first_noise().to(like.device, like.dtype.to_complex())
        kept = []
        for day in with_progress(range(1, last_day + 1), "Spinning up"):
            self.check_run(state, time, dt)
            state = self.forecast(state, time, dt, no_noise)
            if day in snapshot_days:
                kept.append(state)
        snapshots = torch.stack(kept)
        require_finite(self, snapshots, snapshot_days)
        return snapshots


def _mix_layers(matrices: Tensor, spectrum: Tensor) -> Tensor:
    """Multiply the two layers of a `spectrum` by each wavenumber's 2 × 2 matrix, `[2, 2, ...]`."""
    upper = spectrum[..., :1, :, :]
    lower = spectrum[..., 1:, :, :]
    return add_product(matrices[:, 0] * upper, matrices[:, 1], lower)
