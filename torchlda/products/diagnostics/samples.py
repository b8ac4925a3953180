"""Samples of a current, from which every diagnostic gets its value and its errors.

A sample is the posterior mean plus a drawn error. Each error is used with both signs, so D errors
give S = 2 D samples, whose mean is exactly the posterior's. Each error is also kept as it would be
without the observations. The two sizes tell how far the data decide a quantity.

A probe is a place, a time and the quantities that are wanted there. Velocities are in true metres
per second, along the axes of the map's plane.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchlda.analysis.analysis import Analysis
from torchlda.analysis.gridding.grid import gradient_length
from torchlda.data.points import Probes
from torchlda.flows.fields import Field, RandomErrors
from torchlda.geo.domain import Domain
from torchlda.geo.frame import Frame
from torchlda.geo.grid import Grid
from torchlda.geo.land import Land

PROBES_AT_ONCE = 8192


@dataclass(frozen=True)
class Sampled:
    """The samples of something that is linear in the current.

    Attributes:
        mean: Its posterior mean, `[1, ...]`.
        errors: Draws of the error in that mean, `[D, ...]`.
        prior_errors: The same draws as they would be without the observations, `[D, ...]`.
    """

    mean: Tensor
    errors: Tensor
    prior_errors: Tensor

    @staticmethod
    def stack(items: Sequence["Sampled"]) -> "Sampled":
        """Return the items along a new axis, which follows that of the samples."""
        return Sampled.cat([item.map(lambda values: values[:, None]) for item in items])

    @staticmethod
    def cat(items: Sequence["Sampled"]) -> "Sampled":
        """Return the items joined along the axis that follows that of the samples."""
        return Sampled(
            torch.cat([item.mean for item in items], 1),
            torch.cat([item.errors for item in items], 1),
            torch.cat([item.prior_errors for item in items], 1),
        )

    def __sub__(self, other: "Sampled") -> "Sampled":
        return Sampled(
            self.mean - other.mean,
            self.errors - other.errors,
            self.prior_errors - other.prior_errors,
        )

    @property
    def members(self) -> Tensor:
        """Every sample, `[S, ...]`."""
        return torch.cat([self.mean + self.errors, self.mean - self.errors])

    def map(self, linear: Callable[[Tensor], Tensor]) -> "Sampled":
        """Return the samples of a linear function, which leaves the first axis as it is."""
        return Sampled(linear(self.mean), linear(self.errors), linear(self.prior_errors))

    def explained(self, *pooled: int) -> Tensor:
        """Return the share of the prior's variance that the observations remove.

        The variances are summed over any `pooled` axes, which are counted from the end.
        """
        left = self.errors.abs().square().sum((0, *pooled))
        at_first = self.prior_errors.abs().square().sum((0, *pooled))
        # Where the prior allows no other value, the data have nothing to decide.
        return (1 - left / at_first).where(at_first != 0, 0).clamp(0, 1)


@dataclass(frozen=True, eq=False)
class CurrentSamples:
    """Whole currents from a posterior, with what a diagnostic must know of their map.

    Attributes:
        mean: The posterior mean.
        errors: Draws of its error.
        domain: The area of the map.
        times: The times of the map, `[T]`, with those of any forecast.
        step: The time from one of them to the next.
        observed: Where and when the observations were made.
        eddy_length: The length of the eddies that hold most of the velocity's gradients.
        land: The land, if there is any.
        maps: What the current is: `"ocean current"` or `"ice drift"`.
    """

    mean: Field
    errors: RandomErrors
    domain: Domain
    times: Tensor
    step: float
    observed: Probes
    eddy_length: float
    land: Land | None = None
    maps: str = "ocean current"

    @staticmethod
    def of(analysis: Analysis, count: int, seed: int) -> "CurrentSamples":
        """Draw an even `count` of samples from an analysis. Its device returns them to the host."""
        errors = analysis.draw_errors(count // 2, torch.Generator().manual_seed(seed))
        survey = analysis.survey
        observed = survey.observations.probes
        return CurrentSamples(
            MeanOfAnalysis(analysis),
            lambda probes, member=None: errors(probes, member).cpu(),
            survey.domain,
            survey.times,
            survey.step,
            observed,
            gradient_length(analysis.prior.current, observed),
            survey.land,
            survey.maps,
        )

    @property
    def frame(self) -> Frame:
        """What the positions and the times mean. Its units are metres and seconds."""
        return self.domain.frame

    @cached_property
    def count(self) -> int:
        """How many samples there are."""
        anywhere = Probes(self.observed.position[:1], self.observed.time[:1])
        return 2 * self.errors(anywhere).shape[1]

    def is_land(self, position: Tensor) -> Tensor:
        """Return whether each position `[..., 2]` is on land."""
        if self.land is None:
            return torch.zeros(position.shape[:-1], dtype=torch.bool)
        return torch.from_numpy(np.asarray(self.land.covers(*position.movedim(-1, 0).numpy())))

    def is_water(self, grid: Grid) -> Tensor:
        """Return whether each point of a grid is in the water, `[ny, nx]`."""
        return ~self.is_land(grid.points).view(len(grid.y), -1)

    def at(self, probes: Probes) -> Sampled:
        """Return the probes' components in the samples, `[..., N, Q]`."""
        before, after = self._errors_at(probes)
        return Sampled(self.mean(probes).cpu().to(after)[None], after, before)

    def series(self, position: Tensor, times: Tensor) -> Sampled:
        """Return the velocity at each of P positions at each of T times, `[..., T, P, 2]`."""
        probes = Probes.of_series(position, times)
        return self.at(probes).map(lambda values: values.unflatten(1, (len(times), -1)))

    def mean_on_grid(self, grid: Grid, times: Tensor) -> Iterator[Tensor]:
        """Yield the mean velocity at each of the ascending `times`, as `[2, ny, nx]`."""
        return (fields[:2].cpu().float() for fields in self.mean.on_grid(grid, times))

    def on_grid(self, grid: Grid, times: Tensor, wanted: Tensor) -> Iterator[Sampled]:
        """Yield the velocity at each of the ascending `times`, as `[..., 2, ny, nx]`.

        It is computed at the `wanted` points `[ny, nx]`, and is zero at the others.
        """
        points = grid.points[wanted.flatten()]
        for time, mean in zip(times, self.mean_on_grid(grid, times), strict=True):
            at_points = self._errors_at(Probes.at(points, time, "velocity")).float()
            errors = at_points.new_zeros(*at_points.shape[:2], *mean.shape)
            errors[..., wanted] = at_points.mT
            before, after = errors
            yield Sampled(mean.where(wanted, 0)[None], after, before)

    def _errors_at(self, probes: Probes) -> Tensor:
        return torch.cat([self.errors(piece).cpu() for piece in probes.pieces(PROBES_AT_ONCE)], -2)


@dataclass(frozen=True)
class MeanOfAnalysis(Field):
    """The posterior mean of an `analysis`."""

    analysis: Analysis

    def __call__(self, probes: Probes) -> Tensor:
        return self.analysis.mean_at(probes).cpu()

    def on_grid(self, grid: Grid, times: Tensor) -> Iterator[Tensor]:
        return self.analysis.mean_on_grid(grid, times)
