"""Where the candidates, and the platforms that are already out, report in each sampled flow."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd
import shapely
import torch
from torch import Tensor

from torchlda.core.errors import InputError, InputWarning
from torchlda.core.layout import diagonal
from torchlda.core.units import METRES_PER_KM, in_three_digits
from torchlda.data.points import PointObservations, Probes
from torchlda.kriging.patch import Patch
from torchlda.priors.base import FieldPrior
from torchlda.products.diagnostics.movie import Movie
from torchlda.products.diagnostics.places import spacing_for
from torchlda.products.diagnostics.samples import CurrentSamples
from torchlda.products.planning.gains import LaunchGains
from torchlda.products.planning.relevance import NearbyAnalysis, most_relevant
from torchlda.products.planning.targets import Quantities

REPORTS = 6  # stand for all those of one drifter
# Each of those is at one of so many moments in its part of the period. Even times could all fall
# on one phase of the tide.
MOMENTS_PER_REPORT = 4
REPORT_CORRELATION = 0.9  # Below this, the target is looked at only at the times of the reports.
MOST_OBSERVATIONS = 512  # past and future, on which the gains in one flow are conditioned
SILENT_STEPS = (
    2  # A platform that has not reported for longer at the record's end is taken as lost.
)
WATCH_CIRCLE = 0.1  # of the eddies' length. An instrument that has moved less is moored.
# No report is taken to be better than this share of the prior's variance, since the path that it
# stands for is not exact. It also keeps the covariances well above their rounding.
LEAST_NOISE = 1e-3

MOVIE_SIZE = 16_000  # places in the water times frames, at most
SHORT_WAIT = 0.25  # of the time from the launch to the end
MOST_FRAMES = 40
FEWEST_FRAMES = 4
FRAME_CORRELATION = 0.8  # of the current in one frame with that in the next
MOST_STEPS = 5000  # through one movie. A particle has then crossed its box many times.
COARSE = 2.0  # A grid misses the eddies if its spacing is this many times their length.
POINTS_PER_LENGTH = 1.3  # of the movie's grid, in the length of the eddies


@dataclass(frozen=True)
class Journeys:
    """N particles in each of S flows, at T times.

    Attributes:
        times: `[T]`.
        position: `[S, N, T, 2]`. One that has stopped stays where it last was.
        stranded: Whether each has met the land by then, `[S, N, T]`.
        afloat: Whether it has neither stranded nor left the box, `[S, N, T]`.
    """

    times: Tensor
    position: Tensor
    stranded: Tensor
    afloat: Tensor

    @staticmethod
    def through(movie: Movie, start: Tensor, first: float, last: float) -> "Journeys":
        """Follow particles from their `start` at the time `first`, until the time `last`."""
        times = torch.linspace(first, last, REPORTS * MOMENTS_PER_REPORT + 1, dtype=torch.float64)
        moments = list(movie.follow(start, times))
        columns = (
            torch.stack([getattr(each, name) for each in moments], 2)
            for name in ("position", "stranded", "afloat")
        )
        return Journeys(times, *columns)

    def reports(self, flow: int, moments: Tensor) -> tuple[Probes, Tensor]:
        """Return one flow's `N P` probes at P `moments`, and which are reported, `[N, P]`."""
        position = self.position[flow][:, moments]
        probes = Probes(position.flatten(0, 1), self.times[moments].repeat(len(position)))
        return probes, self.afloat[flow][:, moments]

    def of(self, flows: list[int] | slice, particles: list[int]) -> "Journeys":
        """Return the journeys of some of the particles in some of the flows."""
        columns = self.position, self.stranded, self.afloat
        return Journeys(self.times, *(column[flows][:, particles] for column in columns))


class Futures:
    """What may follow a launch, in each of the `samples` of an `analysis`.

    Args:
        analysis: What is known. Its scope holds the box in which particles are followed.
        samples: The flows.
        launch: The time of the launch.
        end: The time after which nothing is counted.
        generator: For the moments of the reports.

    Attributes:
        movie: The flows, from no later than the launch to the end.
        latest: The latest observation of each drifter that is still out.
        of_fleet: Those drifters' journeys from the end of the record, in one or two stages.
    """

    def __init__(
        self,
        analysis: NearbyAnalysis,
        samples: CurrentSamples,
        launch: float,
        end: float,
        generator: torch.Generator,
    ) -> None:
        self.analysis = analysis
        self.samples = samples
        self.launch = launch
        self.end = end
        self.box = analysis.scope[:, :2]
        # After a short wait, one movie serves from the end of the record.
        _, record_end = analysis.survey.span
        is_soon = 0 < launch - record_end <= SHORT_WAIT * (end - launch)
        self.movie = self._movie(record_end if is_soon else launch, end)
        self._check_movie()
        within_part = torch.randint(
            MOMENTS_PER_REPORT, (samples.count, REPORTS), generator=generator
        )
        # The first moment of a journey is its start, at which nothing has been measured yet.
        self.moments = 1 + MOMENTS_PER_REPORT * torch.arange(REPORTS) + within_part

        evidence = analysis.evidence
        self.past = evidence[self._most_relevant(evidence)]
        self.latest, self.fixed = self._still_out()
        self.of_fleet = self._follow_fleet() if len(self.latest) else []

    def follow(self, sites: Tensor) -> Journeys:
        """Return the journeys of drifters that are launched at `sites` `[C, 2]`."""
        return Journeys.through(self.movie, sites, self.launch, self.end)

    def gains(self, flow: int, journeys: Journeys, target: Quantities, slots: int) -> LaunchGains:
        """Return the gains in one flow of the candidates that make these `journeys`."""
        moments = self.moments[flow]
        paths, reports = journeys.reports(flow, moments)
        errors = self._errors(paths[:REPORTS])
        if self._changes_between_reports:
            target = target.at(self._report_times(target.probes.time, journeys.times[moments]))
        return LaunchGains(self._patch(flow), target, paths, reports, errors, slots)

    @cached_property
    def _changes_between_reports(self) -> bool:
        """Whether the current changes much from one of the `REPORTS` to the next."""
        lags = torch.tensor([0, (self.end - self.launch) / REPORTS], dtype=torch.float64)
        return bool(_correlations(self._current, lags)[1] < REPORT_CORRELATION)

    def _report_times(self, time: Tensor, reports: Tensor) -> Tensor:
        """Return each `time` after the launch as that of the report which stands for it.

        Real drifters report all the while, so an error that only the gaps cause must not count.
        """
        part = (REPORTS * (time - self.launch) / (self.end - self.launch)).long()
        return reports[part.clamp(0, REPORTS - 1)].where(time > self.launch, time)

    @cached_property
    def _current(self) -> FieldPrior:
        """The prior of open water, at the latitude of the middle of the box."""
        coriolis = self.samples.frame.coriolis(self.box.mean(0, keepdim=True))[0]
        return self.analysis.prior.current.at_coriolis(coriolis)

    def _patch(self, flow: int) -> Patch:
        """Return the posterior that the record and the platforms already out give in a flow."""
        known = [self.past, *self._later_reports(flow)]
        joined = PointObservations.combine(torch.cat, known)
        analysis = self.analysis
        return Patch(analysis.kernel, analysis.model.errors, joined[self._most_relevant(joined)])

    def _later_reports(self, flow: int) -> list[PointObservations]:
        """Return the reports to come. They copy the latest ones, since values do not matter."""
        moments = self.moments[flow]
        later = []
        for journeys in self.of_fleet:
            probes, is_made = journeys.reports(flow, moments)
            copies = self.latest[torch.arange(len(self.latest)).repeat_interleave(REPORTS)]
            moved = replace(copies.probes, position=probes.position, time=probes.time)
            later.append(replace(copies, probes=moved)[is_made.flatten()])
        if len(self.fixed):
            first = max(self.analysis.survey.span[1], self.launch)
            for share in moments / (REPORTS * MOMENTS_PER_REPORT):
                time = torch.full_like(self.fixed.probes.time, first + share * (self.end - first))
                later.append(replace(self.fixed, probes=replace(self.fixed.probes, time=time)))
        return later

    def _errors(self, path: Probes) -> Tensor:
        """Return the covariance of the errors of one component of a new drifter's reports."""
        zeros = torch.zeros_like(path.position)
        platform = torch.zeros(len(path), dtype=torch.long)
        step = self.analysis.survey.step
        duration = torch.full_like(path.time, step)
        reports = PointObservations(path, zeros, zeros, platform, duration)
        prior = self.analysis.prior
        covariance = prior.slip.covariance(reports)
        # In a short period there are fewer real reports, and these share their worth.
        real_reports = (self.end - self.launch) / step
        excess = max(REPORTS / real_reports - 1, 0) * prior.slip.white_variance(step)
        floor = LEAST_NOISE * _variance_of(prior.current, path) - prior.slip.noise
        return covariance + float(excess + floor.clamp(min=0)) * torch.eye(REPORTS).to(covariance)

    def _still_out(self) -> tuple[PointObservations, PointObservations]:
        """Return each live drifter's last observation, and the last of each radar and mooring."""
        survey = self.analysis.survey
        evidence = self.analysis.model.evidence
        _, record_end = survey.span
        time = evidence.probes.time
        is_last = time == _largest(time, evidence.platform)

        silence = record_end - (time + evidence.duration / 2)
        is_live = silence <= SILENT_STEPS * evidence.duration.clamp(min=survey.step)
        position = evidence.probes.position
        is_inside = ((position >= self.box[0]) & (position <= self.box[1])).all(-1)
        goes_on = is_last & is_live & is_inside & (record_end < self.end)

        drifts = survey.is_drifter() & (evidence.duration > 0)
        # A radar or a mooring stays. Nothing tells where a ship or a satellite will pass next.
        is_radar = torch.tensor([kind.instrument.startswith("radar") for kind in survey.kinds])
        wandering = (
            _largest(position, evidence.platform) + _largest(-position, evidence.platform)
        ).norm(dim=-1)
        is_moored = ~drifts & (wandering < WATCH_CIRCLE * self.samples.eddy_length)
        is_fixed = is_radar[survey.kind_numbers] | is_moored
        fixed = evidence[goes_on & is_fixed]
        return evidence[goes_on & drifts], fixed[self._most_relevant(fixed)]

    def _follow_fleet(self) -> list[Journeys]:
        """Return the live drifters' journeys up to the launch, if that is later, and after it."""
        survey = self.analysis.survey
        _, record_end = survey.span
        # An observation is midway between two fixes, and the journey starts at the later one.
        probes = self.latest.probes
        drift = self.samples.mean(Probes(probes.position, probes.time))
        drift = drift * self.samples.frame.stretch(probes.position)[:, None]
        start = probes.position + drift * (record_end - probes.time)[:, None]
        if self.launch <= record_end:
            return [Journeys.through(self.movie, start, record_end, self.end)]
        is_covered = self.movie.times[0] <= record_end
        waiting = self.movie if is_covered else self._movie(record_end, self.launch)
        if self.launch - record_end > MOST_STEPS * waiting.longest_step():
            return []
        before = Journeys.through(waiting, start, record_end, self.launch)
        after = Journeys.through(self.movie, before.position[:, :, -1], self.launch, self.end)
        return [before, replace(after, afloat=after.afloat & before.afloat[..., -1:])]

    def _check_movie(self) -> None:
        """Refuse a period that is far too long for the area, and warn of an area that is large."""
        if self.end - self.launch > MOST_STEPS * self.movie.longest_step():
            raise InputError(
                "In that time a drifter would cross the area many times. Choose a shorter `period`."
            )
        spacing = float(self.movie.grid.x.diff()[0]) / METRES_PER_KM
        length = self.samples.eddy_length / METRES_PER_KM
        if spacing > COARSE * length:
            message = (
                f"The drifters are followed on a grid of {in_three_digits(spacing)} km, which "
                f"misses the eddies of {in_three_digits(length)} km. A smaller `region` or a "
                "shorter `period` makes it finer."
            )
            warnings.warn(message, InputWarning, stacklevel=2)

    def _most_relevant(self, observations: PointObservations) -> Tensor:
        analysis = self.analysis
        probes = observations.probes
        return most_relevant(analysis.kernel, probes, analysis.scope, MOST_OBSERVATIONS)

    def _movie(self, first: float, last: float) -> Movie:
        """Return the flows between two times, as finely as they need or as `MOVIE_SIZE` allows."""
        frames = _frames_needed(self._current, last - first)
        spacing = spacing_for(self.samples, self.box, MOVIE_SIZE / frames)
        land = self.samples.land
        # Open water needs only its eddies resolved, but a shore needs all the points there can be.
        if land is None or not land.shape.intersects(shapely.box(*self.box.flatten().tolist())):
            for_eddies = self.samples.eddy_length / POINTS_PER_LENGTH
            spacing = max(spacing, min(for_eddies, float(self.box.diff(dim=0).max())))
        times = torch.linspace(first, last, frames, dtype=torch.float64)
        return Movie(self.samples, self.box, spacing, times)


def _largest(values: Tensor, platform: Tensor) -> Tensor:
    """Return for each row of `values` `[N, ...]` the largest that its `platform` has."""
    largest = pd.DataFrame(values.numpy()).groupby(platform.numpy()).transform("max")
    return torch.tensor(largest.to_numpy()).reshape(values.shape)


def _variance_of(prior: FieldPrior, probes: Probes) -> Tensor:
    """Return the prior's variance of one component of the velocity, at the first of the probes."""
    return diagonal(prior.variance(probes[:1])).mean()


def _correlations(prior: FieldPrior, lags: Tensor) -> Tensor:
    """Return the velocity's correlation at one place over `lags`, of which the first is zero."""
    probes = Probes(lags.new_zeros(len(lags), 2), lags)
    (uu, _), (_, vv) = prior.covariance(probes[:1], probes)[:, 0]
    return (uu + vv) / (uu[0] + vv[0])


def _frames_needed(prior: FieldPrior, duration: float) -> int:
    """Return how many frames follow the prior's changes for a `duration`, within the limits."""
    lags = duration * torch.linspace(0, 1, 4 * MOST_FRAMES, dtype=torch.float64)
    has_changed = _correlations(prior, lags) < FRAME_CORRELATION
    interval = float(lags[has_changed][0]) if has_changed.any() else duration
    return min(max(math.ceil(duration / interval) + 1, FEWEST_FRAMES), MOST_FRAMES)
