"""A set of Fourier modes, and the fields that their coefficients describe."""

import math
from collections.abc import Callable
from functools import partial
from typing import Self

import torch
from torch import Tensor

from torchlda.bases import lattice
from torchlda.bases.base import FieldBasis
from torchlda.core.errors import InputError, unknown
from torchlda.core.layout import cis, squared, to_complex, to_real
from torchlda.core.periodic import Size, side_lengths
from torchlda.data.points import Quantity
from torchlda.geo.frame import Frame
from torchlda.geo.grid import Grid


class Basis(FieldBasis):
    """Fourier modes on a rectangular periodic domain: `u(x) = Σ û r exp(i k·x) + conjugate`.

    This is equation (2) of Chen and Fu (2023). Only one mode of each conjugate pair is stored, so every
    field is real. `a + b` has the modes of both bases.

    Fields take complex `coefficients` `[..., M]`, and either points `[..., N, 2]` or a `Grid`. A scalar
    field is then `[..., N]` or `[..., ny, nx]`; velocity has a last axis for `(u, v)`.

    Args:
        wavenumbers: Whole waves across the domain in x and y, `[M, 2]`.
        polarisation: Each mode's velocity eigenvector `r`, complex `[M, 2]`.
        size: The domain's side, or its width and height.
        frequency: The angular frequency at which each mode oscillates when free, `[M]`.
        elevation: The surface height of each mode, complex `[M]`.
        frame: What its positions and times mean, if it is a real place.
    """

    wavenumbers: Tensor
    frequency: Tensor
    _polarisation: Tensor
    _elevation: Tensor

    def __init__(
        self,
        wavenumbers: Tensor,
        polarisation: Tensor,
        size: Size = math.tau,
        frequency: Tensor | None = None,
        elevation: Tensor | None = None,
        frame: Frame | None = None,
    ) -> None:
        if wavenumbers.is_floating_point() or wavenumbers.shape[1:] != (2,) or not len(wavenumbers):
            raise InputError("wavenumbers must be integers of shape [modes, 2], with at least one mode.")
        if polarisation.shape != wavenumbers.shape:
            raise InputError(f"polarisation must have the wavenumbers' shape, {list(wavenumbers.shape)}.")
        zero = torch.zeros(len(wavenumbers))
        super().__init__(len(wavenumbers), size, frame)
        self.reach: lattice.Reach = (int(wavenumbers[:, 0].abs().max()), int(wavenumbers[:, 1].abs().max()))
        self.lowest = (int(wavenumbers[:, 0].min()), int(wavenumbers[:, 1].min()))
        self.oscillates = frequency is not None and bool(frequency.any())
        self._exact = {
            "size": side_lengths(size),
            "frequency": (zero if frequency is None else frequency).double(),
            "_polarisation": to_real(polarisation.to(torch.complex128)),
            "_elevation": to_real((zero if elevation is None else elevation).to(torch.complex128)),
        }
        self.register_buffer("wavenumbers", wavenumbers.long(), persistent=False)
        for name, exact in self._exact.items():
            self.register_buffer(name, exact.to(torch.get_default_dtype()), persistent=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Convert from the float64 originals, so that `.double()` gives 2π in full and not a widened float32.
        super()._apply(fn, recurse)
        for name, exact in self._exact.items():
            setattr(self, name, exact.to(getattr(self, name)))
        return self

    def __add__(self, other: "Basis") -> "Basis":
        size = self._exact["size"]
        if not torch.allclose(size, other._exact["size"]):
            sizes = f"{size.tolist()} and {other._exact['size'].tolist()}"
            raise InputError(f"Bases must share one domain to be added; their sizes are {sizes}.")
        both = {name: torch.cat([self._exact[name], other._exact[name]]) for name in self._exact}
        return self._with(torch.cat([self.wavenumbers, other.wavenumbers]), both)

    def arguments(self) -> dict[str, object]:
        """What makes these modes again, exactly, as `Basis(**arguments)`."""
        exact = self._exact
        return {
            "wavenumbers": self.wavenumbers.cpu(),
            "polarisation": to_complex(exact["_polarisation"]),
            "size": exact["size"].tolist(),
            "frequency": exact["frequency"],
            "elevation": to_complex(exact["_elevation"]),
        }

    def take(self, index: Tensor) -> "Basis":
        """The basis of the modes at `index`."""
        tables = {
            name: exact.view(self.modes, -1)[index.cpu()] for name, exact in self._exact.items() if name != "size"
        }
        return self._with(self.wavenumbers[index], {name: table.squeeze(-1) for name, table in tables.items()})

    def _with(self, wavenumbers: Tensor, tables: dict[str, Tensor]) -> "Basis":
        polarisation, elevation = to_complex(tables["_polarisation"]), to_complex(tables["_elevation"].flatten())
        size = self._exact["size"].tolist()
        return Basis(wavenumbers.cpu(), polarisation, size, tables["frequency"], elevation, self.frame).to(self.size)

    def joined(self, other: "Basis") -> "Basis":
        """These modes, then those of `other` whose velocity is orthogonal to them all."""
        known: dict[tuple[int, ...], list[list[complex]]] = {}
        for k, r in zip(self.wavenumbers.tolist(), self.polarisation.tolist(), strict=True):
            known.setdefault(tuple(k), []).append([part.conjugate() for part in r])
            known.setdefault((-k[0], -k[1]), []).append(r)
        modes = enumerate(zip(other.wavenumbers.tolist(), other.polarisation.tolist(), strict=True))
        new = [i for i, (k, (u, v)) in modes if all(abs(a * u + b * v) < 1e-5 for a, b in known.get(tuple(k), []))]
        return self + other.take(torch.tensor(new)) if new else self

    def within(self, other: "Basis") -> Tensor:
        """Where each of these modes is among those of `other`, `[M]`."""

        def keys(basis: Basis) -> list[tuple[float, ...]]:
            rows = torch.cat([basis.wavenumbers.cpu(), basis._exact["_polarisation"].round(decimals=9)], -1)
            return list(map(tuple, rows.tolist()))

        places: dict[tuple[float, ...], list[int]] = {}
        for place, key in enumerate(keys(other)):
            places.setdefault(key, []).append(place)
        found = [places[key].pop(0) for key in keys(self) if places.get(key)]
        if len(found) < self.modes or not torch.allclose(self._exact["size"], other._exact["size"]):
            raise InputError("The model differs from the true flow in its domain, or in the modes at a wavenumber.")
        return torch.tensor(found, device=self.wavenumbers.device)

    def extra_repr(self) -> str:
        return f"modes={self.modes}, reach={self.reach}"

    @property
    def polarisation(self) -> Tensor:
        """The velocity eigenvectors `r`, complex `[M, 2]`."""
        return to_complex(self._polarisation)

    @property
    def wavevectors(self) -> Tensor:
        """`k` in radians per unit length, `[M, 2]`."""
        return self.wavenumbers * (math.tau / self.size)

    @property
    def gain(self) -> Tensor:
        """`|r|²`, or twice that for a `real` mode, `[M]`: a mode's mean kinetic energy is `gain |û|²`."""
        return squared(self.polarisation).sum(-1) * (1 + self.real)

    @property
    def real(self) -> Tensor:
        """Which modes show only the real part of their coefficient, `[M]`."""
        return ~(self.wavenumbers.any(-1) | self.polarisation.imag.any(-1))

    @property
    def visible(self) -> Tensor:
        """Which values of the real form make a field, `[2M]`."""
        return torch.stack([torch.ones_like(self.real), ~self.real], -1).flatten()

    def grid(self, count: int | tuple[int, int]) -> Grid:
        """A regular grid over the domain, with `count` points a side or `(nx, ny)`."""
        counts = (count, count) if isinstance(count, int) else count
        steps = [torch.arange(n, device=self.size.device, dtype=self.size.dtype) / n for n in counts]
        return Grid(steps[0] * self.size[0], steps[1] * self.size[1])

    def angles(self, points: Tensor) -> Tensor:
        """`2π x / size` for `points` `[..., 2]`, wrapped in their own precision before it is lowered."""
        if points.shape[-1:] != (2,):
            raise InputError(f"Points need a last axis of length 2, for x and y, not {list(points.shape)}.")
        turns = points / self.size
        return (math.tau * (turns - turns.round())).to(self.size.dtype)

    def grid_angles(self, grid: Grid) -> Grid:
        """As `angles`, for the axes of a grid."""
        x, y = (self.angles(axis[:, None].expand(-1, 2)) for axis in (grid.x, grid.y))
        return Grid(x[:, 0], y[:, 1])

    def matrix(self, points: Tensor, weights: Tensor | None = None) -> Tensor:
        """The paper's `A(x)` in real form, `[..., N, 2, 2M]`: velocity is this times `to_real(û)`.

        With `weights` `[M, C]`, such as `curl`, it gives those C fields instead.
        """
        weights = self.polarisation if weights is None else weights
        return to_real(cis(-self._phase(points))[..., None, :] * (2 * weights.mT.conj()))

    def evaluate(self, points: Tensor, quantity: Quantity = "velocity") -> Tensor:
        weights = {"velocity": "polarisation", "divergence": "outflow", "vorticity": "curl"}
        if quantity not in weights:
            raise unknown("There is no quantity", quantity, weights)
        return self.matrix(points, getattr(self, weights[quantity]))

    def velocity(self, coefficients: Tensor, where: Tensor | Grid) -> Tensor:
        """The velocity `(u, v)`."""
        return self._field(coefficients, self.polarisation, where)

    def on_grid(self, coefficients: Tensor, grid: Grid) -> Tensor:
        weights = torch.cat([self.polarisation, self.outflow, self.curl], -1)
        return self._field(coefficients, weights, grid).movedim(-1, -3)

    def velocity_series(self, coefficients: Tensor) -> list[Callable[[Tensor], Tensor]]:
        """For a series `[T, ..., M]`, each time's velocity as a function of points.

        All that does not depend on the points is done at once, which leaves a loop over time little to do.
        """
        amplitudes = coefficients[..., None, :] * (2 * self.polarisation.mT)
        tables = lattice.separated(amplitudes, self.wavenumbers, self.reach)
        k, shift = zip(*(lattice.as_sines(most, self.size) for most in self.reach), strict=True)
        wavevectors, phases = torch.block_diag(*k) * (math.tau / self.size[:, None]), torch.cat(shift)

        def velocity(table: Tensor, points: Tensor) -> Tensor:
            across, up = (points @ wavevectors).add_(phases).sin_().tensor_split([len(k[0])], -1)
            return ((across @ table).unflatten(-1, (2, -1)) * up.unsqueeze(-2)).sum(-1)

        return [partial(velocity, table) for table in tables.movedim(-1, -3).flatten(-2)]

    def vorticity(self, coefficients: Tensor, where: Tensor | Grid) -> Tensor:
        """`∂v/∂x - ∂u/∂y`."""
        return self._field(coefficients, self.curl, where)[..., 0]

    def divergence(self, coefficients: Tensor, where: Tensor | Grid) -> Tensor:
        """`∂u/∂x + ∂v/∂y`."""
        return self._field(coefficients, self.outflow, where)[..., 0]

    def streamfunction(self, coefficients: Tensor, where: Tensor | Grid) -> Tensor:
        """`ψ` of the rotational flow `(-∂ψ/∂y, ∂ψ/∂x)`. A uniform flow has no periodic `ψ` and is left out."""
        k2 = self.wavevectors.square().sum(-1, keepdim=True)
        return self._field(coefficients, -self.curl / k2.where(k2 > 0, 1), where)[..., 0]

    def height(self, coefficients: Tensor, where: Tensor | Grid) -> Tensor:
        """The surface height `η` of shallow-water modes; zero for other modes."""
        return self._field(coefficients, to_complex(self._elevation)[:, None], where)[..., 0]

    @property
    def outflow(self) -> Tensor:
        """Each mode's divergence, complex `[M, 1]`."""
        return 1j * (self.wavevectors * self.polarisation).sum(-1, keepdim=True)

    @property
    def curl(self) -> Tensor:
        """Each mode's vorticity, complex `[M, 1]`."""
        k, r = self.wavevectors, self.polarisation
        return 1j * (k[:, :1] * r[:, 1:] - k[:, 1:] * r[:, :1])

    def _phase(self, points: Tensor) -> Tensor:
        return self.angles(points) @ self.wavenumbers.mT.to(self.size.dtype)

    def _field(self, coefficients: Tensor, weights: Tensor, where: Tensor | Grid) -> Tensor:
        """`Σ û weights exp(i k·x) + conjugate` for `weights` `[M, C]`, with the C components last."""
        if coefficients.shape[-1:] != (self.modes,):
            shape = list(coefficients.shape)
            raise InputError(f"The basis has {self.modes} modes, but the coefficients have shape {shape}.")
        amplitudes = coefficients.to(weights.dtype)[..., None] * (2 * weights)
        if isinstance(where, Grid):
            index = lattice.flat_index(self.wavenumbers, self.reach)
            spectrum = lattice.scatter(amplitudes.mT, index, self.reach)
            return lattice.to_grid(spectrum, self.grid_angles(where)).movedim(-3, -1)
        phase = self._phase(where)
        return phase.cos() @ amplitudes.real - phase.sin() @ amplitudes.imag
