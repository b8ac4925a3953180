"""The velocity's gradients at a chosen scale.

At each place, a plane is fitted to each component of the velocity by least squares, under a
Gaussian weight. The *scale* is the weight's full width at half its height. In open water the
plane's slopes are those of the smoothed current. Beside land only the water is fitted, so a uniform
shear is still exact there.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.limits import require_memory
from torchlda.core.units import METRES_PER_KM
from torchlda.data.selection import Region
from torchlda.geo.compass import compass_matrix
from torchlda.geo.grid import Grid
from torchlda.products.diagnostics import places
from torchlda.products.diagnostics.samples import CurrentSamples, Sampled

WIDTH_PER_STD = math.sqrt(8 * math.log(2))  # of a Gaussian, at half its height
POINTS_PER_SCALE = 3  # of the grid on which the samples are computed
RESULTS_PER_SCALE = 5  # of the grid of the result
# The samples are computed this many scales beyond the result, where the weight is 0.2 %.
MARGIN = 1.5
USUAL_POINTS = 4000  # in the water, at which the samples are computed by default
MOST_POINTS = 60_000
FEWEST_SCALES = 8  # By default, a square of the water's area is at least this many scales wide.
# A fit needs water that spreads, in every direction, this share as far as the weight does.
LEAST_SPREAD = 0.2
BYTES_PER_RESULT = 50  # are in use together, for each sample at each point of the grid
COARSE = 2  # A default scale is remarked on if it is this many times the size of the eddies.


@dataclass(frozen=True)
class Gradients:
    """The samples of the velocity's gradients at one time, per second. Each is `[..., ny, nx]`.

    Attributes:
        strain: `∂u/∂x - ∂v/∂y` plus i times `∂v/∂x + ∂u/∂y`, along the plane's axes.
    """

    divergence: Sampled
    vorticity: Sampled
    strain: Sampled

    @property
    def okubo_weiss(self) -> Tensor:
        """The squared strain less the squared vorticity, in each sample."""
        return self.strain.members.abs().square() - self.vorticity.members.square()

    @property
    def explained(self) -> Tensor:
        """The explained share of the strain and the vorticity together, `[ny, nx]`."""
        return Sampled.stack([self.strain, self.vorticity]).explained(-3)


class GradientFit:
    """The fit of the gradients over a `region`, at a `scale` in km.

    Attributes:
        box: The corners of the region on the plane, `[2, 2]`.
        scale: The scale, in km.
        stretch: The ratio of a length on the plane to its true length, in the region's middle.
        grid: The grid of the results.
        is_fitted: Which of its points have a result, `[ny, nx]`.
        notes: What a reader should know of the default scale.
    """

    def __init__(self, samples: CurrentSamples, region: Region | None, scale: float | None) -> None:
        self.samples = samples
        self.box = box = places.box_of(samples, region)
        self.stretch = float(samples.frame.stretch(box.mean(0, keepdim=True)))
        self.scale = _scale_for(samples, box, self.stretch, scale)
        width = METRES_PER_KM * self.scale * self.stretch  # on the plane
        self.grid = places.grid_over(samples, box, width / RESULTS_PER_SCALE)
        size = BYTES_PER_RESULT * samples.count * len(self.grid.x) * len(self.grid.y)
        advice = "Choose a larger `scale`, a smaller `region` or fewer `samples`."
        require_memory(size, "The fit of the gradients", advice)
        self.notes = []
        if scale is None and width > COARSE * samples.eddy_length:
            eddy_km = samples.eddy_length / (METRES_PER_KM * self.stretch)
            self.notes.append(
                f"The area is so large that the scale is {self.scale:g} km, which smooths away "
                f"the map's eddies of about {eddy_km:.2g} km. A smaller region shows them."
            )
        spacing = width / POINTS_PER_SCALE
        axes = (_axis(low, high, MARGIN * width, spacing) for low, high in box.mT.tolist())
        self._source = Grid(*axes)
        self._is_water = samples.is_water(self._source)
        self._std = width / WIDTH_PER_STD
        self._along_x = self._weights(self.grid.x, self._source.x)
        self._along_y = self._weights(self.grid.y, self._source.y)

        # These are the normal equations of the fit of `a + b x + c y`.
        water = self._is_water.double()
        powers = [(0, 0), (1, 0), (0, 1)]
        moments = [self._sum(water, i + k, j + m) for i, j in powers for k, m in powers]
        normal = torch.stack(moments, -1).unflatten(-1, (3, 3))
        total = normal[..., :1, :1].clamp(min=torch.finfo(torch.float32).tiny)
        is_spread = torch.linalg.eigvalsh(normal / total)[..., 0] > LEAST_SPREAD**2
        self.is_fitted = samples.is_water(self.grid) & is_spread
        if not self.is_fitted.any():
            raise InputError(
                f"The water is too narrow for a `scale` of {self.scale:g} km. "
                "Choose a finer one, in a smaller `region`."
            )
        inverse = torch.linalg.inv_ex(normal).inverse.where(
            self.is_fitted[..., None, None], math.nan
        )
        self._solution = inverse.permute(2, 3, 0, 1).float()

    def _weights(self, targets: Tensor, sources: Tensor) -> list[Tensor]:
        """Return the weights `[targets, sources]` along one axis, times 1, `x` and `x²`."""
        offset = (sources - targets[:, None]) / self._std
        weight = torch.exp(-(offset**2) / 2)
        weight = weight.where(weight > torch.finfo(torch.float32).eps, 0)
        return [weight * offset**power for power in range(3)]

    def _sum(self, field: Tensor, x_power: int, y_power: int) -> Tensor:
        """Return the weighted sum of a `field` times powers of the offset, around each result."""
        return self._along_y[y_power].to(field) @ (field @ self._along_x[x_power].to(field).mT)

    def _planes(self, velocity: Tensor) -> Tensor:
        """Return `w = u + iv`, `∂w/∂x` and `∂w/∂y` of the fitted planes, as `[..., 3, ny, nx]`."""
        sums = [self._sum(velocity, 0, 0), self._sum(velocity, 1, 0), self._sum(velocity, 0, 1)]
        terms = []
        for row, unit in zip(self._solution, (1.0, self._std, self._std), strict=True):
            u, v = (row[0] * sums[0] + row[1] * sums[1] + row[2] * sums[2]).unbind(-3)
            terms.append(torch.complex(u, v) / unit)
        return torch.stack(terms, -3)

    def at(self, times: Tensor) -> Iterator[Gradients]:
        """Yield the gradients on the Earth at each of the ascending `times`.

        Let the plane stretch lengths by `s`, and let `∂` be `∂/∂x - i ∂/∂y`. Then

            divergence + i vorticity = s ∂w - w ∂s,    strain = s ∂*w + w ∂*s.
        """
        compass = compass_matrix(self.samples.frame, self.grid.points).float()
        minus_slope_x, minus_slope_y, stretch, _ = compass[:, 2].mT.view(4, *self.is_fitted.shape)
        slope = -torch.complex(minus_slope_x, minus_slope_y)  # ∂*s

        def spin(planes: Tensor) -> Tensor:
            w, by_x, by_y = planes.unbind(-3)
            return stretch * (by_x - 1j * by_y) - w * slope.conj()

        def strain(planes: Tensor) -> Tensor:
            w, by_x, by_y = planes.unbind(-3)
            return stretch * (by_x + 1j * by_y) + w * slope

        for velocity in self.samples.on_grid(self._source, times, self._is_water):
            planes = velocity.map(self._planes)
            both = planes.map(spin)
            yield Gradients(both.map(torch.real), both.map(torch.imag), planes.map(strain))


def _axis(low: float, high: float, margin: float, spacing: float) -> Tensor:
    """Return points that are `spacing` apart, and that reach a `margin` beyond two ends."""
    half_count = math.ceil(((high - low) / 2 + margin) / spacing)
    return (low + high) / 2 + spacing * torch.arange(-half_count, half_count + 1).double()


def _scale_for(samples: CurrentSamples, box: Tensor, stretch: float, scale: float | None) -> float:
    """Return the `scale` in km once it is known to be affordable, or else choose one."""
    kilometre = METRES_PER_KM * stretch  # on the plane
    side = places.affordable_spacing(samples, box, 1) / kilometre  # of a square of water

    def finest(points: int) -> float:
        return POINTS_PER_SCALE * side / math.sqrt(points)

    if scale is None:
        of_eddies = min(samples.eddy_length / kilometre, side / FEWEST_SCALES)
        return float(f"{max(of_eddies, finest(USUAL_POINTS)):.2g}")
    if isinstance(scale, bool) or not (isinstance(scale, Real) and 0 < float(scale) < math.inf):
        raise InputError(f"The `scale` must be a positive length in km, not {scale!r}.")
    if scale < finest(MOST_POINTS):
        raise InputError(
            f"A `scale` of {scale:g} km is too fine for this area, where the least is about "
            f"{finest(MOST_POINTS):.2g} km. Choose a smaller `region`."
        )
    extent = float(samples.domain.extent.max()) / kilometre
    if scale > extent:
        raise InputError(
            f"The `scale` is in km, and {scale:g} is more than the map's {extent:.3g}."
        )
    return float(scale)
