"""A set of Fourier modes, and the fields that their coefficients describe."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import torch
from torch import Tensor

from torchlda.bases import lattice
from torchlda.bases.base import FieldBasis
from torchlda.bases.separable import RealWaves, SeparableVelocity, TableTerms
from torchlda.core.derived import Deriving, Formula, derive, follows_parameters, value_of
from torchlda.core.errors import InputError, unknown_name_error
from torchlda.core.layout import (
    abs_squared,
    complex_type,
    exp_i,
    require_fixed,
    to_complex,
    to_real,
)
from torchlda.core.overrides import is_built_in, must_defer
from torchlda.core.periodic import Size, side_lengths
from torchlda.core.stacks import Stack
from torchlda.data.points import Quantity
from torchlda.geo.frame import Frame
from torchlda.geo.grid import Grid

ORTHOGONALITY_TOLERANCE = 1e-5  # eigenvectors with a smaller inner product are orthogonal
MATCHING_DECIMALS = 9  # eigenvectors that agree to this many decimals are the same
# These are the constructor's arguments that have a row for each mode, and the attributes for them.
TABLES = {"frequency": "frequency", "polarisation": "_polarisation", "elevation": "_elevation"}


class Basis(FieldBasis, Deriving):
    """Fourier modes on a rectangular periodic domain: `u(x) = Σ û r exp(i k·x) + conjugate`.

    This is equation (2) of Chen and Fu (2023). Only one mode of each conjugate pair is stored, so
    every field is real. The sum `a + b` of two bases has the modes of both.

    The methods that give a field take complex `coefficients` `[..., M]`, and either points
    `[..., N, 2]` or a `Grid`. Lengths and times are in the model's own units. The
    `polarisation`, the `frequency` and the `elevation` are learnable if they are `nn.Parameter`s.

    Args:
        wavenumbers: How many whole waves cross the domain in x and in y, as integers `[M, 2]`.
        polarisation: Each mode's velocity eigenvector `r`, complex `[M, 2]`.
        size: The domain's side, or its width and height.
        frequency: The angular frequency at which each mode oscillates when free, `[M]`, in radians
            per unit of time. By default it is zero.
        elevation: The surface height of each mode, complex `[M]`. By default it is zero.
        frame: What its positions and times mean, if it is a real place.

    Raises:
        InputError: If `wavenumbers` or `polarisation` is not as described, or if `size` is not
            positive and finite.

    Examples:
        This one mode is the flow `v = 2 cos x`:

        >>> basis = Basis(wavenumbers=torch.tensor([[1, 0]]), polarisation=torch.tensor([[0, 1.0]]))
        >>> basis.velocity(torch.tensor([1 + 0j]), torch.zeros(1, 2))
        tensor([[0., 2.]])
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
        require_fixed(wavenumbers=wavenumbers)
        if wavenumbers.is_floating_point() or wavenumbers.shape[1:] != (2,) or not len(wavenumbers):
            raise InputError(
                "wavenumbers must be integers of shape [modes, 2], with at least one mode."
            )
        if value_of(polarisation).shape != wavenumbers.shape:
            raise InputError(
                f"polarisation must have the wavenumbers' shape, {list(wavenumbers.shape)}."
            )
        super().__init__(len(wavenumbers), size, frame)
        kx, ky = wavenumbers.unbind(-1)
        # The largest size of a wavenumber along x and y, and then the lowest signed one. They
        # bound the tables of waves.
        self.reach: lattice.Reach = (int(kx.abs().max()), int(ky.abs().max()))
        self.lowest = (int(kx.min()), int(ky.min()))
        self.oscillates = frequency is not None and (
            follows_parameters(frequency) or bool(frequency.any())
        )
        self.register_buffer("wavenumbers", wavenumbers.long(), persistent=False)

        zeros = torch.zeros(self.modes)
        tables = {
            "frequency": zeros if frequency is None else frequency,
            "polarisation": polarisation,
            "elevation": zeros if elevation is None else elevation,
        }
        # These are the float64 originals of the buffers that have the same names.
        self._exact = {"size": side_lengths(size)}
        for argument, name in TABLES.items():
            table = tables[argument]
            convert = _as_real_table if argument == "frequency" else _as_complex_table
            if follows_parameters(table):
                self.register_source(name, derive(convert, table=table, like=self.size[:0]))
            else:
                self._exact[name] = convert(table, torch.empty(0, dtype=torch.float64))
                self.register_buffer(name, self._exact[name].to(self.size.dtype), persistent=False)

    def _identity(self) -> dict[str, Tensor | None]:
        # A polarisation that is being learned is among the parameters instead.
        is_fixed = "_polarisation" in self._exact
        return super()._identity() | {
            "wavenumbers": self.wavenumbers,
            "polarisation": self._polarisation.float() if is_fixed else None,
        }

    @property
    def is_plain(self) -> bool:
        """Whether the fields are still sums of these waves, which a subclass may have changed."""
        return is_built_in(self, "evaluate", "matrix", "velocity")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Convert the buffers from their float64 originals, whenever the module is converted.

        So `.double()` gives 2π in full, and not a float32 that has been widened.
        """
        super()._apply(fn, recurse)
        for name, exact in self._exact.items():
            setattr(self, name, exact.to(getattr(self, name)))
        return self

    def __add__(self, other: "Basis") -> "Basis":
        """Return the basis that has these modes and then those of `other`."""
        if not self._shares_domain_with(other):
            sizes = f"{self._exact['size'].tolist()} and {other._exact['size'].tolist()}"
            raise InputError(f"Bases must share one domain to be added; their sizes are {sizes}.")
        if self.frame and other.frame and self.frame != other.frame:
            raise InputError(
                "Bases must share one frame to be added, or only one may have a frame."
            )
        other._require_plain()
        wavenumbers = torch.cat([self.wavenumbers, other.wavenumbers])
        other_tables = other._mode_tables()
        tables = {
            name: derive(_join_rows, first=table, second=other_tables[name])
            for name, table in self._mode_tables().items()
        }
        both = self._with_modes(wavenumbers, tables)
        both.frame = self.frame or other.frame
        return both

    def _shares_domain_with(self, other: "Basis") -> bool:
        """Return whether the two bases have domains of the same size."""
        return torch.allclose(self._exact["size"], other._exact["size"])

    def _mode_tables(self) -> dict[str, Tensor | Formula]:
        """Return the constructor's arguments that have a row for each mode, in full precision."""
        tables = {}
        for argument, name in TABLES.items():
            table = self._exact[name] if name in self._exact else self.source_of(name)
            tables[argument] = (
                table if argument == "frequency" else derive(to_complex, values=table)
            )
        return tables

    def _with_modes(self, wavenumbers: Tensor, tables: dict) -> "Basis":
        """Return a basis of other modes, with this one's domain, frame, precision and device."""
        self._require_plain()
        size = self._exact["size"].tolist()
        return Basis(wavenumbers.cpu(), size=size, frame=self.frame, **tables).to(self.size)

    def _require_plain(self) -> None:
        """Refuse to make another basis from modes whose fields a subclass has changed."""
        if not self.is_plain:
            raise InputError(
                f"{type(self).__name__} overrides how modes make a field, which would be lost if "
                "modes were added or dropped. Make it with the modes that you need."
            )

    def arguments(self) -> dict[str, object]:
        """Return the arguments with which `Basis` makes these modes again."""
        tables = {
            name: value_of(table).detach().cpu() for name, table in self._mode_tables().items()
        }
        return {
            "wavenumbers": self.wavenumbers.cpu(),
            "polarisation": tables["polarisation"],
            "size": self._exact["size"].tolist(),
            "frequency": tables["frequency"],
            "elevation": tables["elevation"],
            "frame": self.frame,
        }

    def take(self, index: Tensor) -> "Basis":
        """Return the basis of the modes at `index`."""
        if not self.is_plain and index.tolist() == list(range(self.modes)):
            return self
        tables = {
            name: derive(_take_rows, table=table, index=index.cpu())
            for name, table in self._mode_tables().items()
        }
        return self._with_modes(self.wavenumbers[index], tables)

    def joined(self, other: "Basis") -> "Basis":
        """Return these modes, then those of `other` whose velocity is orthogonal to them all."""
        # Modes at different wavenumbers are always orthogonal. For each wavenumber, this lists the
        # conjugates of the eigenvectors there. A mode's conjugate partner is at `-k`.
        conjugates: dict[tuple[int, int], list[tuple[complex, complex]]] = defaultdict(list)
        for (kx, ky), (u, v) in self._listed_modes():
            conjugates[kx, ky].append((u.conjugate(), v.conjugate()))
            conjugates[-kx, -ky].append((u, v))

        new = []
        for index, ((kx, ky), (u, v)) in enumerate(other._listed_modes()):
            inner_products = [a * u + b * v for a, b in conjugates[kx, ky]]
            if all(abs(product) < ORTHOGONALITY_TOLERANCE for product in inner_products):
                new.append(index)
        return self + other.take(torch.tensor(new)) if new else self

    def _listed_modes(self) -> Iterator[tuple[list[int], list[complex]]]:
        """Return each mode's wavenumber and eigenvector, as Python's own numbers."""
        return zip(self.wavenumbers.tolist(), self.polarisation.tolist(), strict=True)

    def within(self, other: "Basis") -> Tensor:
        """Return the index of each of these modes among those of `other`, `[M]`."""
        unmatched: dict[tuple[float, ...], list[int]] = defaultdict(list)
        for index, key in enumerate(other._mode_keys()):
            unmatched[key].append(index)
        found = []
        for key in self._mode_keys():
            if unmatched[key]:
                found.append(unmatched[key].pop(0))
        if len(found) < self.modes or not self._shares_domain_with(other):
            raise InputError(
                "The model differs from the true flow in its domain, "
                "or in the modes at a wavenumber."
            )
        return torch.tensor(found, device=self.wavenumbers.device)

    def _mode_keys(self) -> list[tuple[float, ...]]:
        """Return what identifies each mode: its wavenumber and its rounded eigenvector."""
        exact = self._exact.get("_polarisation", self._polarisation).detach().cpu().double()
        eigenvectors = exact.round(decimals=MATCHING_DECIMALS)
        rows = torch.cat([self.wavenumbers.cpu(), eigenvectors], -1)
        return [tuple(row) for row in rows.tolist()]

    def extra_repr(self) -> str:
        return f"modes={self.modes}, reach={self.reach}"

    @property
    def polarisation(self) -> Tensor:
        """The velocity eigenvectors `r`, complex `[M, 2]`."""
        return to_complex(self._polarisation)

    @property
    def wavevectors(self) -> Tensor:
        """The wavevectors `k`, in radians per unit of length, `[M, 2]`."""
        return self.wavenumbers * (math.tau / self.size)

    @property
    def gain(self) -> Tensor:
        """The factor from each mode's `|û|²` to its mean kinetic energy, `[M]`.

        It is `|r|²`, or twice that for a `real` mode.
        """
        norm_squared = abs_squared(self.polarisation).sum(-1)
        return torch.where(self.real, 2 * norm_squared, norm_squared)

    @property
    def real(self) -> Tensor:
        """Whether each mode's field depends only on the real part of its coefficient, `[M]`."""
        return ~(self.wavenumbers.any(-1) | self.polarisation.imag.any(-1))

    @property
    def visible(self) -> Tensor:
        """Whether each value of the coefficients' real form has any effect on the field, `[2M]`."""
        return torch.stack([torch.ones_like(self.real), ~self.real], -1).flatten()

    def grid(self, count: int | tuple[int, int]) -> Grid:
        """Return a regular grid over the domain, with `count` points a side, or `(nx, ny)`."""
        nx, ny = (count, count) if isinstance(count, int) else count

        def axis(points: int, side: Tensor) -> Tensor:
            return torch.arange(points, device=side.device, dtype=side.dtype) / points * side

        return Grid(axis(nx, self.size[0]), axis(ny, self.size[1]))

    def angles(self, points: Tensor) -> Tensor:
        """Return `points` `[..., 2]` as the angles `2π x / size`, from -π to π.

        They are wrapped in the points' own precision, which is only then lowered to the basis's.
        """
        if points.shape[-1:] != (2,):
            raise InputError(
                f"Points need a last axis of length 2, for x and y, not {list(points.shape)}."
            )
        turns = points / self.size
        return (math.tau * (turns - turns.round())).to(self.size.dtype)

    def grid_angles(self, grid: Grid) -> Grid:
        """Return the grid whose axes are the `angles` of this one's."""
        x = self.angles(grid.x[:, None].expand(-1, 2))
        y = self.angles(grid.y[:, None].expand(-1, 2))
        return Grid(x[:, 0], y[:, 1])

    def matrix(self, points: Tensor, weights: Tensor | None = None) -> Tensor:
        """Return the paper's `A(x)` in real form, which turns coefficients into velocities.

        Args:
            points: The places, `[..., N, 2]`.
            weights: Each mode's part in C other fields, complex `[M, C]`, such as `mode_curl`. The
                matrix then gives those fields instead of the two components of the velocity.

        Returns:
            The matrix `[..., N, 2, 2M]`, or `[..., N, C, 2M]`. It multiplies the real and the
            imaginary part of each coefficient in turn.
        """
        weights = self.polarisation if weights is None else weights
        # `2 Re(û w)` is the dot product of the real forms of `û` and of `2 conj(w)`.
        conjugate_waves = exp_i(-self._phase(points))[..., None, :]
        return to_real(conjugate_waves * (2 * weights.conj()).mT.contiguous())

    def evaluate(self, points: Tensor, quantity: Quantity = "velocity") -> Tensor:
        """Return the `matrix` for the `"velocity"`, the `"divergence"` or the `"vorticity"`."""
        weight_names = {
            "velocity": "polarisation",
            "divergence": "mode_divergence",
            "vorticity": "mode_curl",
        }
        if quantity not in weight_names:
            raise unknown_name_error("There is no quantity", quantity, weight_names)
        return self.matrix(points, getattr(self, weight_names[quantity]))

    def velocity(self, coefficients: Tensor, where: Tensor | Grid) -> Tensor:
        """Return the velocity `(u, v)`.

        Args:
            coefficients: The modes' coefficients, complex `[..., M]`.
            where: Points `[..., N, 2]`, or a `Grid`.

        Returns:
            The velocity at the points, `[..., N, 2]`, or on the grid, `[..., ny, nx, 2]`.
        """
        if must_defer(self, "velocity", "evaluate", "matrix"):
            return super().velocity(coefficients, where)
        return self._field(coefficients, self.polarisation, where)

    def on_grid(self, coefficients: Tensor, grid: Grid) -> Tensor:
        """Return `u`, `v`, the divergence and the vorticity on a grid, as `[..., 4, ny, nx]`."""
        if not is_built_in(self, "evaluate", "matrix"):
            return super().on_grid(coefficients, grid)
        weights = torch.cat([self.polarisation, self.mode_divergence, self.mode_curl], -1)
        return self._field(coefficients, weights, grid).movedim(-1, -3)

    def velocity_series(self, coefficients: Tensor) -> Sequence[Callable[[Tensor], Tensor]]:
        """Return a velocity function for each time of a series of coefficients `[T, ..., M]`.

        All that does not depend on the points is done here, for every time at once, which leaves
        a loop over time little to do.
        """
        if not self.is_plain:
            return super().velocity_series(coefficients)
        terms = TableTerms.of(self.wavenumbers, self.polarisation, self.reach)
        rows = coefficients[..., None, :].to(complex_type(coefficients))
        tables = terms.tables(rows.real.contiguous(), rows.imag.contiguous())
        velocities = SeparableVelocity(tables.mT, RealWaves.of(self.reach, self.size))
        return Stack(velocities, len(coefficients))

    def vorticity(self, coefficients: Tensor, where: Tensor | Grid) -> Tensor:
        """Return the vorticity `∂v/∂x - ∂u/∂y`.

        Args:
            coefficients: The modes' coefficients, complex `[..., M]`.
            where: Points `[..., N, 2]`, or a `Grid`.

        Returns:
            The field at the points, `[..., N]`, or on the grid, `[..., ny, nx]`.
        """
        if must_defer(self, "vorticity", "evaluate", "matrix"):
            return self._evaluated(coefficients, "vorticity", where)
        return self._field(coefficients, self.mode_curl, where)[..., 0]

    def divergence(self, coefficients: Tensor, where: Tensor | Grid) -> Tensor:
        """Return the divergence `∂u/∂x + ∂v/∂y`.

        Args:
            coefficients: The modes' coefficients, complex `[..., M]`.
            where: Points `[..., N, 2]`, or a `Grid`.

        Returns:
            The field at the points, `[..., N]`, or on the grid, `[..., ny, nx]`.
        """
        if must_defer(self, "divergence", "evaluate", "matrix"):
            return self._evaluated(coefficients, "divergence", where)
        return self._field(coefficients, self.mode_divergence, where)[..., 0]

    def streamfunction(self, coefficients: Tensor, where: Tensor | Grid) -> Tensor:
        """Return the streamfunction `ψ` of the flow's rotational part, `(-∂ψ/∂y, ∂ψ/∂x)`.

        A uniform flow has no periodic `ψ`, and is left out.

        Args:
            coefficients: The modes' coefficients, complex `[..., M]`.
            where: Points `[..., N, 2]`, or a `Grid`.

        Returns:
            The field at the points, `[..., N]`, or on the grid, `[..., ny, nx]`.
        """
        return self._field(coefficients, self.mode_streamfunction, where)[..., 0]

    def height(self, coefficients: Tensor, where: Tensor | Grid) -> Tensor:
        """Return the surface height `η` of shallow-water modes. Other modes add nothing to it.

        Args:
            coefficients: The modes' coefficients, complex `[..., M]`.
            where: Points `[..., N, 2]`, or a `Grid`.

        Returns:
            The field at the points, `[..., N]`, or on the grid, `[..., ny, nx]`.
        """
        return self._field(coefficients, to_complex(self._elevation)[:, None], where)[..., 0]

    @property
    def mode_streamfunction(self) -> Tensor:
        """The streamfunction of each mode, complex `[M, 1]`. A uniform flow has none."""
        k_squared = self.wavevectors.square().sum(-1, keepdim=True)
        return -self.mode_curl / k_squared.where(k_squared > 0, 1)  # the vorticity is ∇²ψ

    @property
    def mode_divergence(self) -> Tensor:
        """Each mode's divergence, complex `[M, 1]`."""
        return 1j * (self.wavevectors * self.polarisation).sum(-1, keepdim=True)

    @property
    def mode_curl(self) -> Tensor:
        """Each mode's vorticity, complex `[M, 1]`."""
        k = self.wavevectors
        r = self.polarisation
        return 1j * (k[:, :1] * r[:, 1:] - k[:, 1:] * r[:, :1])

    def _evaluated(self, coefficients: Tensor, quantity: Quantity, where: Tensor | Grid) -> Tensor:
        """Return a quantity that has one component, by way of `evaluate`."""
        if isinstance(where, Grid):
            at_points = self._evaluated(coefficients, quantity, where.points)
            return at_points.unflatten(-1, (len(where.y), -1))
        return (
            self.evaluate(where, quantity)[..., 0, :] * to_real(coefficients)[..., None, :]
        ).sum(-1)

    def _phase(self, points: Tensor) -> Tensor:
        """Return `k·x` for each point and mode, `[..., N, M]`."""
        return self.angles(points) @ self.wavenumbers.to(self.size.dtype).transpose(0, 1)

    def _field(self, coefficients: Tensor, weights: Tensor, where: Tensor | Grid) -> Tensor:
        """Return `Σ û weights exp(i k·x) + conjugate` for `weights` `[M, C]`, with C last."""
        if coefficients.shape[-1:] != (self.modes,):
            shape = list(coefficients.shape)
            raise InputError(
                f"The basis has {self.modes} modes, but the coefficients have shape {shape}."
            )
        amplitudes = coefficients.to(weights.dtype)[..., None] * (2 * weights)
        if isinstance(where, Grid):
            index = lattice.flat_index(self.wavenumbers, self.reach)
            spectrum = lattice.scatter(amplitudes.mT, index, self.reach)
            return lattice.to_grid(spectrum, self.grid_angles(where)).movedim(-3, -1)
        phase = self._phase(where)
        return phase.cos() @ amplitudes.real - phase.sin() @ amplitudes.imag


def _as_real_table(table: Tensor, like: Tensor) -> Tensor:
    """Return a real table in the precision of `like`."""
    return table.to(like.dtype)


def _as_complex_table(table: Tensor, like: Tensor) -> Tensor:
    """Return the real form of a complex table, in the precision of `like`."""
    return to_real(table.to(complex_type(like)))


def _join_rows(first: Tensor, second: Tensor) -> Tensor:
    """Return the rows of one table and then those of another."""
    return torch.cat([first, second])


def _take_rows(table: Tensor, index: Tensor) -> Tensor:
    """Return the rows of a table at `index`."""
    return table[index]
