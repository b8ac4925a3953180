"""Replaying a record as true forecasts, and scoring them beside simple baselines.

At each *cut*, a map is made from the days before it, and drifters are continued from their last
fixes. A *lead* is the time since that fix. Places are complex numbers, in km from the start.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from torchlda.analysis.analysis import Analysis
from torchlda.analysis.assimilation import assimilate
from torchlda.core.errors import InputError, InputWarning, as_count
from torchlda.core.units import DAY, HOUR, METRES_PER_KM
from torchlda.data.legs import Clock
from torchlda.data.readings import Readings
from torchlda.data.selection import select_sources
from torchlda.data.tracks import Tracks
from torchlda.geo.earth import EARTH
from torchlda.products.drift.paths import drift

Sources = list[Tracks | Readings]

MEMBERS = 100
MOST_DRIFTERS = 20  # are continued at each cut
BUSY_SHARE = 0.25  # Cuts are made only while this share of the largest fleet reports.
# By default a map has this many steps of tracks, and at least `LEAST_DAYS`.
HISTORY_STEPS = 40
LEAST_DAYS = 3.0
SHORT_LEADS = (6.0, 24.0)  # hours. They are the default if the first is two steps or more.
LEAD_STEPS = (4, 12)  # the default otherwise
LONGEST_GAP = 3  # steps. A track with a longer gap cannot show where the drifter was.
REPEATED = 24.0  # hours, which hold nearly a whole number of tides


@dataclass(frozen=True)
class LeadScores:
    """How the forecasts did at one lead.

    Attributes:
        hours: The lead.
        miss: For torchlda and each baseline, the RMS distance from the drifters, in km.
        skill: For each, the mean skill score of Liu and Weisberg (2011), from 0 to 1.
        cover90: The share of the drifters within the circle that holds 90 % of the members.
    """

    hours: float
    miss: dict[str, float]
    skill: dict[str, float]
    cover90: float


@dataclass(frozen=True)
class Replay:
    """The scores of `forecasts` forecasts, from `cuts` maps that each had `days` of tracks."""

    forecasts: int
    cuts: int
    days: float
    leads: list[LeadScores]


@dataclass(frozen=True)
class TrackAtCut:
    """What one drifter did around its last fix before a cut.

    Attributes:
        name: Its id.
        start: That fix, as a row of `Tracks.fixes`.
        hours: The times of its fixes, since that one.
        places: Their places.
    """

    name: str
    start: pd.Series
    hours: np.ndarray
    places: np.ndarray

    def at(self, hours: np.ndarray | float) -> np.ndarray:
        """Return where the drifter was at these hours."""
        return np.interp(hours, self.hours, self.places)

    def baselines(self, hours: np.ndarray, step: float) -> dict[str, np.ndarray]:
        """Return the simple forecasts. `step` is the hours over which the velocity is taken."""
        paths = {"stay": np.zeros(len(hours), complex), "velocity": -self.at(-step) * hours / step}
        if self.hours[0] <= -REPEATED:
            days, rest = np.divmod(hours, REPEATED)
            paths["repeat"] = self.at(rest - REPEATED) - (1 + days) * self.at(-REPEATED)
        return paths


def replay_forecasts(
    sources: Sources,
    mapper: Callable[[Sources], Analysis] = assimilate,
    leads: Sequence[float] | None = None,
    cuts: int = 4,
    days: float | None = None,
) -> Replay:
    """Score forecasts from maps that `mapper` makes of the `days` before each of some `cuts`.

    Raises:
        InputError: If there are no tracks, or they are too short for the `leads`, in hours.
    """
    tracks = [each for each in sources if isinstance(each, Tracks)]
    if not tracks:
        raise InputError("A `forecast` is scored on drifters, and there are no tracks.")
    fixes = pd.concat([each.fixes for each in tracks])
    step = Clock.of(fixes).dt / HOUR
    leads = _checked_leads(leads, step)
    if days is not None and not 0 < days < np.inf:
        raise InputError(f"The `days` must be positive, not {days}.")
    dates, days = _cut_dates(fixes.time, step, leads[-1], as_count("`cuts`", cuts), days)
    history = REPEATED if days * DAY >= REPEATED * HOUR else step

    rows = []
    for cut in dates:
        candidates = list(_tracks_at(fixes, cut, step, history, leads[-1]))
        if not candidates:
            continue
        analysis = mapper(_known_at(sources, (cut - pd.Timedelta(days=days), cut)))
        candidates = [track for track in candidates if track.name in analysis.survey.ids]
        stride = max(1, math.ceil(len(candidates) / MOST_DRIFTERS))
        for track in candidates[::stride]:
            rows += [row | {"cut": cut} for row in _scores(analysis, track, leads, step)]
    if not rows:
        raise InputError(
            f"No drifter reports from {history:g} hours before a cut to {leads[-1]:g} hours after "
            "it. Choose a shorter `forecast`, or more `cuts`."
        )
    table = pd.DataFrame(rows)
    forecasts = int(((table.method == "torchlda") & (table.hours == leads[0])).sum())
    by_lead = [_summary(lead, table[table.hours == lead]) for lead in leads]
    return Replay(forecasts, table.cut.nunique(), days, by_lead)


def skill_score(forecast: np.ndarray, truth: np.ndarray) -> float:
    """Return the skill score of Liu and Weisberg (2011), of paths at equal steps from one start.

    It is `1 - Σ dᵢ / Σ lᵢ`, or 0 if that is less. At the time `i`, `dᵢ` is the distance between the
    two paths, and `lᵢ` is the length of the true one so far.
    """
    separations = abs(forecast - truth)[1:].sum()
    lengths = abs(np.diff(truth)).cumsum().sum()
    return float(1 - separations / lengths) if separations < lengths else 0.0


def _checked_leads(leads: Sequence[float] | None, step: float) -> list[float]:
    """Return the leads in ascending order, or those that suit tracks with this `step`."""
    if not leads:
        is_frequent = 2 * step <= SHORT_LEADS[0]
        return list(SHORT_LEADS) if is_frequent else [count * step for count in LEAD_STEPS]
    if not all(0 < lead < np.inf for lead in leads):
        raise InputError("The hours of a `forecast` must be positive.")
    return sorted(set(leads))


def _cut_dates(
    times: pd.Series, step: float, longest_lead: float, count: int, days: float | None
) -> tuple[list[pd.Timestamp], float]:
    """Return cuts that are spread over the time when the fleet is large, and the days of a map."""
    steps = times.groupby((times - times.min()) // pd.Timedelta(hours=step))
    busy = steps.max()[steps.size() >= BUSY_SHARE * steps.size().max()]
    busy_days = (busy.max() - busy.min()) / pd.Timedelta(days=1)
    spare_days = busy_days - longest_lead * HOUR / DAY
    if days is None:  # A short record is split in halves.
        days = min(max(LEAST_DAYS, HISTORY_STEPS * step * HOUR / DAY), spare_days / 2)
    if not 0 < days <= spare_days:
        raise InputError(
            f"The fleet reports for {busy_days:.3g} days, which is too short for a map and then "
            f"{longest_lead:g} hours. Choose a shorter `forecast`, or fewer `days`."
        )
    first = busy.min() + pd.Timedelta(days=days)
    allowed = busy[busy.between(first, busy.max() - pd.Timedelta(hours=longest_lead))]
    chosen = np.unique(np.linspace(0, len(allowed) - 1, min(count, len(allowed))).astype(int))
    return list(allowed.iloc[chosen]), days


def _known_at(sources: Sources, period: tuple[pd.Timestamp, pd.Timestamp]) -> Sources:
    """Return what the sources have within a period. Some may have nothing there."""
    known = []
    for source in sources:
        try:
            known += select_sources([source], None, period)
        except InputError:
            continue
    return known


def _tracks_at(
    fixes: pd.DataFrame, cut: pd.Timestamp, step: float, before: float, after: float
) -> Iterator[TrackAtCut]:
    """Yield each drifter that reports without a gap, for so many hours around its last fix."""
    for name, track in fixes.groupby("id"):
        last = int(track.time.searchsorted(cut, side="right")) - 1
        if last < 0 or cut - track.time.iloc[last] > pd.Timedelta(hours=step):
            continue
        start = track.iloc[last]
        hours = ((track.time - start.time) / pd.Timedelta(hours=1)).to_numpy()
        first = int(hours.searchsorted(-max(before, step), side="right")) - 1
        end = int(hours.searchsorted(after)) + 1
        if first < 0 or end > len(track):
            continue
        own = track.iloc[first:end]
        if own.segment.nunique() == 1 and np.diff(hours[first:end]).max() <= LONGEST_GAP * step:
            places = _kilometres(start, own.lon.to_numpy(), own.lat.to_numpy())
            yield TrackAtCut(str(name), start, hours[first:end], places)


def _kilometres(start: pd.Series, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Return places as their distance from a `start`, times their direction from it."""
    start_lon = np.full_like(lon, start.lon)
    start_lat = np.full_like(lat, start.lat)
    bearing, _, metres = EARTH.inv(start_lon, start_lat, lon, lat)
    return metres / METRES_PER_KM * np.exp(1j * np.radians(90 - bearing))


def _forecast(analysis: Analysis, track: TrackAtCut, hours: float) -> Callable[..., np.ndarray]:
    """Return a function from hours `[T]` to the members' places `[members, T]`."""
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        paths = drift(analysis, hours=hours, members=MEMBERS, drifter=track.name)
    if "x" in paths:
        metres = paths.x.values + 1j * paths.y.values
        places = (metres - metres[0, 0]) / METRES_PER_KM
    else:
        places = _kilometres(track.start, paths.lon.values, paths.lat.values)

    def at(when: np.ndarray) -> np.ndarray:
        return np.apply_along_axis(partial(np.interp, when, paths.hours.values), 1, places)

    return at


def _scores(
    analysis: Analysis, track: TrackAtCut, leads: list[float], step: float
) -> Iterator[dict]:
    """Yield a row of scores for each lead and each method."""
    members_at = _forecast(analysis, track, leads[-1])
    for lead in leads:
        hours = np.linspace(0, lead, max(round(lead / step), 1) + 1)
        truth = track.at(hours)
        members = members_at(hours)
        mean = members.mean(0)
        is_covered = abs(truth[-1] - mean[-1]) <= np.quantile(abs(members - mean)[:, -1], 0.9)
        for method, path in ({"torchlda": mean} | track.baselines(hours, step)).items():
            yield {
                "hours": lead,
                "method": method,
                "squared_miss": abs(path[-1] - truth[-1]) ** 2,
                "skill": skill_score(path, truth),
                "covered": is_covered,
            }


def _summary(lead: float, rows: pd.DataFrame) -> LeadScores:
    """Return the means of the rows of one lead."""
    means = rows.groupby("method", sort=False)[["squared_miss", "skill", "covered"]].mean()
    miss = (means.squared_miss**0.5).to_dict()
    return LeadScores(lead, miss, means.skill.to_dict(), float(means.covered["torchlda"]))
