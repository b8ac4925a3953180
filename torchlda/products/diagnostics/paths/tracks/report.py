"""The statistics of the real tracks, beside those of drifters that are simulated in the samples."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
import xarray as xr

from torchlda.core.errors import InputError, as_count
from torchlda.core.units import DAY, HOUR, METRES_PER_KM
from torchlda.data.points import PointObservations
from torchlda.data.selection import Period, Region, in_region_and_period
from torchlda.geo.plane import Flat
from torchlda.products.diagnostics import results
from torchlda.products.diagnostics.paths.filming import positive
from torchlda.products.diagnostics.paths.tracks import explaining, jackknife, stretches
from torchlda.products.diagnostics.paths.tracks.estimators import (
    Diffusivity,
    PairDispersion,
    RotarySpectrum,
)
from torchlda.products.diagnostics.paths.tracks.fixes import DrifterFixes, Ticks, as_pairs
from torchlda.products.diagnostics.paths.tracks.simulation import DrifterModel, simulate
from torchlda.products.diagnostics.paths.tracks.statistic import (
    Statistic,
    separations,
    velocities,
)
from torchlda.products.diagnostics.paths.tracks.stretches import Stretches
from torchlda.products.diagnostics.samples import CurrentSamples

FEWEST_STEPS = 4  # in a stretch, which then has one frequency
MOST_STEPS = 1000
USUAL_STEPS = 16, 64  # By default, a stretch has from so many steps to so many, if the tracks do.
STRETCHES_PER_RECORD = 4  # Within those limits, it is this many times shorter than the record.
MOST_SIMULATED = 2000
SIMULATED_TIMES = 4  # The simulated stretches start in at most so many intervals of the record.
MOST_GROWTH = 1.25  # A diffusivity that has settled grows less over the last half of its lags.
LEAST_HEMISPHERE_SHARE = 0.1  # of the fixes. If each hemisphere has more, a note says so.

CONDITIONED = (
    "The samples were conditioned on these same tracks. So agreement with the simulated drifters "
    "shows that the model can reproduce the tracks, and not that it can predict others."
)
NO_ERROR = (
    "The tracks hold too few separate times to give an error for the {}. "
    "Fewer `hours` make more stretches, which may give one."
)
FEW_TIMES = (
    "The pairs start at too few separate times, so the error of their {} compares places. It "
    "leaves out what all the pairs shared, and may be too small."
)
STILL_GROWING = (
    "The diffusivity still grows at the longest lag, so the drifters do not yet spread as a random "
    "walk does. More `hours` reach longer lags."
)
TWO_HEMISPHERES = (
    "The tracks lie in both hemispheres, where inertial motion turns in opposite senses. "
    "A `region` keeps the two apart."
)


@dataclass(frozen=True)
class TrackChoices:
    """The arguments of `CurrentDiagnostics.track_statistics`."""

    hours: float | None = None
    separation: float | None = None
    region: Region | None = None
    period: Period | None = None
    simulated: int = 0


def track_statistics(
    samples: CurrentSamples,
    legs: PointObservations,
    model: DrifterModel,
    choices: TrackChoices,
    seed: int,
) -> xr.Dataset:
    """Return the rotary spectrum, the diffusivity and the pair dispersion of some `legs`."""
    count = as_count("simulated", choices.simulated, least=0)
    if count == 1 or count > MOST_SIMULATED:
        raise InputError(f"`simulated` must be 0, or from 2 to {MOST_SIMULATED}, not {count}.")
    random = np.random.default_rng(seed)
    tracks = CutTracks(DrifterFixes.of(legs, samples.step), choices, random)
    parts = tracks.observed()
    if count:
        parts += tracks.simulated(samples, model, count, random)
        tracks.notes.append(CONDITIONED)
    result = xr.merge(parts, join="outer").merge(tracks.inertial_frequency())
    return results.labelled(result, samples, "track_statistics", tracks.notes, tracks.attributes)


class CutTracks:
    """The tracks as stretches of one length, with the statistics that suit that length.

    Attributes:
        ticks: Where the drifters were, within the chosen region and period.
        steps: The length of a stretch.
        singles: The stretches of single drifters, which do not overlap.
        pairs: Those of pairs.
        notes: What the reader should know.
        attributes: The choices that were made.
    """

    def __init__(
        self,
        fixes: DrifterFixes,
        choices: TrackChoices,
        random: np.random.Generator,
    ) -> None:
        self.frame = fixes.frame
        self.fixes = fixes
        self.ticks = _selected(fixes, choices.region, choices.period)
        runs = stretches.runs_of(self.ticks)
        record = len(np.unique(self.ticks.tick)) - 1
        self.steps = _steps_for(runs, record, fixes.step, choices.hours)
        self.singles = stretches.singles_of(runs, self.steps)
        self.notes: list[str] = []
        self._doubts: dict[str, list[str]] = {}  # the statistics to which each note applies
        self.attributes: dict[str, object] = {"hours": self.steps * fixes.step / HOUR}
        self.pairs = self._pairs(choices.separation, random)

        # Taking out the mean velocity lowers the diffusivity at lags that approach the record.
        lags = max(1, min(self.steps // 2, record // STRETCHES_PER_RECORD))
        self._rotary = RotarySpectrum(self.steps, fixes.step)
        self._lags = lags
        self.spectrum = Statistic(
            "spectrum",
            self._rotary,
            ("rotation", "frequency"),
            "rotary spectrum",
            "m2 s-2 day",
            True,
        )
        self.diffusivity = Statistic(
            "diffusivity",
            Diffusivity(fixes.step, lags),
            ("axis", "lag"),
            "diffusivity",
            "m2 s-1",
            False,
        )
        self.dispersion = Statistic(
            "dispersion", PairDispersion(), ("lag",), "mean squared separation", "m2", True
        )

    def _pairs(self, separation: float | None, random: np.random.Generator) -> Stretches:
        """Return the pairs that start within a `separation` in km."""
        if separation is not None:
            separation = METRES_PER_KM * positive("separation", separation, "km")
        neighbours = stretches.neighbours_of(self.ticks, self.frame)
        if neighbours.empty:
            self.notes.append("No two drifters report together, so there is no pair dispersion.")
            return stretches.pairs_of(self.ticks, neighbours, self.steps)
        separation = separation or stretches.usual_separation(neighbours)
        self.attributes["separation_km"] = separation / METRES_PER_KM
        near = neighbours[neighbours.distance <= separation]
        pairs = stretches.pairs_of(self.ticks, near, self.steps)
        if not len(pairs):
            self.notes.append(
                "There is no pair dispersion, since no two drifters come within the `separation`. "
                f"The nearest are {neighbours.distance.min() / METRES_PER_KM:.3g} km apart."
            )
        if len(pairs) > stretches.MOST_PAIRS:
            self.notes.append(
                f"Of {len(pairs)} pairs, {stretches.MOST_PAIRS} were taken at random."
            )
            pairs = pairs[random.choice(len(pairs), stretches.MOST_PAIRS, replace=False)]
        return pairs

    def _interval(self, chosen: Stretches) -> np.ndarray:
        """Return the interval of the record, one stretch long, that holds each one's middle."""
        steps = chosen.steps.reshape(len(chosen), -1)[:, 0] if len(chosen) else 0
        middle = self.ticks.tick[chosen.first_row] + steps // 2
        return (middle - self.ticks.tick.min()) // self.steps

    def observed(self) -> list[xr.Dataset]:
        """Return each statistic of all the real tracks."""
        velocity = velocities(
            self.frame, self.singles.positions(self.ticks, self.steps), self.fixes.step
        )
        parts = [
            self._observed(x, self.singles, velocity) for x in (self.spectrum, self.diffusivity)
        ]
        diffusivity = parts[-1].diffusivity.sel(axis="mean").values
        if diffusivity[-1] > MOST_GROWTH * abs(diffusivity[self._lags // 2]):
            self.notes.append(STILL_GROWING)
        if len(self.pairs):
            separation = separations(self.frame, self.pairs.positions(self.ticks, self.steps))
            about = {"long_name": "number of pairs", "units": "1"}
            counts = "lag", np.isfinite(separation).sum(0).astype(np.int32), about
            dispersion = self._observed(self.dispersion, self.pairs, separation)
            parts.append(dispersion.assign(pairs=counts))
        for note, (*others, last) in self._doubts.items():
            self.notes.append(note.format(f"{', '.join(others)} and {last}" if others else last))
        return parts

    def _observed(self, statistic: Statistic, chosen: Stretches, series: np.ndarray) -> xr.Dataset:
        sums = statistic.estimator.sums(series)
        group = self._interval(chosen)
        sizes = np.bincount(group, sums[:, 0, 0].real)
        # A motion that all the drifters share does not part pairs, so places can stand for times.
        is_short = statistic is self.dispersion
        is_short &= float(jackknife.effective_count(sizes)) < jackknife.FEWEST_GROUPS
        if is_short:
            group = jackknife.split_by_place(group, self.ticks.position[chosen.first_row])
        result = statistic.observed(sums, [group, self.ticks.drifter[chosen.first_row]])
        if result[f"{statistic.name}_std"].isnull().all():
            self._doubts.setdefault(NO_ERROR, []).append(statistic.name)
        elif is_short:
            self._doubts.setdefault(FEW_TIMES, []).append(statistic.name)
        return self._with_coordinates(result)

    def simulated(
        self, samples: CurrentSamples, model: DrifterModel, count: int, random: np.random.Generator
    ) -> list[xr.Dataset]:
        """Return each statistic of `count` stretches that are simulated in each sample."""
        pairs = self._some(self.pairs, count // 4, random)
        singles = self._some(self.singles, count - 2 * len(pairs), random)
        chosen = Stretches(np.append(singles.row, pairs.row), np.append(singles.steps, pairs.steps))
        real = chosen.positions(self.ticks, self.steps)
        starts = self.ticks[chosen.row]
        simulated = simulate(samples, model, self.fixes, starts, np.isfinite(real), random)

        # The errors are drawn along one sample's path, which is the same for both of a pair.
        member = np.append(np.arange(len(singles)), np.arange(len(pairs)).repeat(2))
        times = self.fixes.time_of(starts.tick[:, None] + np.arange(self.steps + 1))
        member %= len(simulated.position)
        unknown = explaining.unknown_velocities(samples, simulated, times, member)

        def of_singles(values: np.ndarray) -> np.ndarray:
            return values[..., : len(singles), :]

        def of_pairs(values: np.ndarray) -> np.ndarray:
            own = values[..., len(singles) :, :]
            return own.reshape(*own.shape[:-2], len(pairs), 2, -1)

        both = simulated.position, real
        velocity = [velocities(self.frame, of_singles(each), self.fixes.step) for each in both]
        by_frequency = explaining.share_explained(self._rotary, of_singles(unknown))
        by_lag = explaining.displacement_explained(of_singles(unknown))[: self._lags + 1]
        parts = [
            self.spectrum.simulated(velocity[0], velocity[1], by_frequency),
            self.diffusivity.simulated(velocity[0], velocity[1], by_lag),
        ]
        if len(pairs):
            separation = [separations(self.frame, of_pairs(each)) for each in both]
            relative = np.diff(of_pairs(unknown), axis=-2)[..., 0, :]
            by_lag = explaining.displacement_explained(relative)
            parts.append(self.dispersion.simulated(separation[0], separation[1], by_lag))
        self.attributes |= {
            "simulated_singles": np.int32(len(singles)),
            "simulated_pairs": np.int32(len(pairs)),
            "simulated_samples": np.int32(len(simulated.position)),
        }
        return [self._with_coordinates(part) for part in parts]

    def _some(self, among: Stretches, count: int, random: np.random.Generator) -> Stretches:
        """Return `count` stretches at random, of which whole ones come first.

        Each part of the posterior that is visited has to be solved. So they come from a few
        intervals of the record, as long as those have enough.
        """
        if not len(among):
            return among
        is_known = np.isfinite(among.positions(self.ticks, self.steps)[..., -1])
        is_whole = is_known.reshape(len(among), -1).all(-1)
        order = random.permutation(len(among))
        order = order[np.argsort(~is_whole[order], kind="stable")]
        rank, _ = pd.factorize(self._interval(among)[order])
        priority = np.lexsort([np.maximum(rank, SIMULATED_TIMES - 1), ~is_whole[order]])
        return among[order[priority][:count]]

    def _with_coordinates(self, result: xr.Dataset) -> xr.Dataset:
        """Return a part of the result with the coordinates of its axes."""
        lag = np.arange(result.sizes.get("lag", 0)) * self.fixes.step / HOUR
        coordinates = {
            "rotation": (["clockwise", "anticlockwise"], {"long_name": "sense of rotation"}),
            "frequency": (self._rotary.frequency, {"long_name": "frequency", "units": "day-1"}),
            "axis": (["mean", "major", "minor"], {"long_name": "principal axis, or their mean"}),
            "lag": (lag, {"long_name": "time lag", "units": "h"}),
        }
        return result.assign_coords({dim: (dim, *coordinates[str(dim)]) for dim in result.dims})

    def inertial_frequency(self) -> xr.Dataset:
        """Return the drifters' median inertial frequency, which has the sign of their latitude."""
        if isinstance(self.frame.plane, Flat):
            return xr.Dataset()
        coriolis = self.frame.coriolis(as_pairs(self.ticks.position)).numpy()
        if LEAST_HEMISPHERE_SHARE < (coriolis > 0).mean() < 1 - LEAST_HEMISPHERE_SHARE:
            self.notes.append(TWO_HEMISPHERES)
        about = {"long_name": "inertial frequency, positive if clockwise", "units": "day-1"}
        return xr.Dataset({"inertial_frequency": ((), np.median(coriolis) * DAY / math.tau, about)})


def _selected(fixes: DrifterFixes, region: Region | None, period: Period | None) -> Ticks:
    """Return where the drifters were at the ticks within a `region` and a `period`."""
    if period is not None and not (isinstance(period, tuple | list) and len(period) == 2):
        raise InputError(f"A period must be a start and an end, not {period!r}.")
    ticks = fixes.on_clock()
    frame = fixes.frame
    dates = pd.Series(frame.date_of(torch.tensor(fixes.time_of(ticks.tick))))
    x, y = frame.locate(as_pairs(ticks.position))
    inside = in_region_and_period(x, y, dates, region, period, isinstance(frame.plane, Flat))
    if not inside.any():
        raise InputError("No track lies in that region and period.")
    return ticks[inside]


def _steps_for(runs: Stretches, record: int, step: float, hours: float | None) -> int:
    """Return the steps in a stretch of so many `hours`, or else choose them.

    Args:
        record: The number of steps in which there is any track.
    """
    longest = int(runs.steps.max())
    about = f"The longest track without a gap has {longest} steps of {step / HOUR:.3g} h"
    if longest < FEWEST_STEPS:
        raise InputError(f"{about}, and the statistics of tracks need {FEWEST_STEPS}.")
    if hours is None:
        # At least half of the tracks' time is in runs that hold a whole stretch.
        ordered = np.sort(runs.steps)
        median = ordered[ordered.cumsum().searchsorted(ordered.sum() / 2)]
        usual = np.clip(record // STRETCHES_PER_RECORD, *USUAL_STEPS)
        return int(max(FEWEST_STEPS, min(usual, median)))
    steps = round(positive("hours", hours, "hours") * HOUR / step)
    if not FEWEST_STEPS <= steps <= min(longest, MOST_STEPS):
        least, most = (each * step / HOUR for each in (FEWEST_STEPS, min(longest, MOST_STEPS)))
        raise InputError(f"{about}. So `hours` must be from {least:g} to {most:g}, not {hours:g}.")
    return steps
