"""Where something dropped in a mapped current goes, or came from.

A `Water` is a current with its uncertainty, from an analysis or from a map's grid.
"""

import warnings
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from torchlda.analysis.analysis import Analysis, load_analysis
from torchlda.analysis.methods.storage import needs_own_code
from torchlda.analysis.storage import has_contents
from torchlda.core.errors import InputError, InputWarning, as_count
from torchlda.core.progress import SteadyProgress
from torchlda.core.units import DAY, HOUR
from torchlda.data.selection import Time, parse_iso_time
from torchlda.geo import sphere
from torchlda.geo.earth import EARTH
from torchlda.products.drift.currents.gridded import GriddedWater, with_plain_statistics
from torchlda.products.drift.currents.water import SampledWater, Water
from torchlda.products.drift.objects.drifter import ContinuedDrifter
from torchlda.products.drift.objects.leeway import Leeway, as_leeway
from torchlda.products.drift.objects.motion import DriftingObject, ObjectEnsemble, drifting_object
from torchlda.products.drift.objects.release import Release
from torchlda.products.drift.objects.starts import Places, Starts, draw_starts, start_positions
from torchlda.products.drift.request import (
    MEMBERS_AT_ONCE,
    Hours,
    as_hours,
    require_affordable,
    step_count,
)
from torchlda.products.drift.stepping import follow
from torchlda.products.drift.wind.forecast import ForecastWind, WindSource
from torchlda.stored.conventions import LAND_MASK, VELOCITY
from torchlda.stored.lookup import dimensions, locate
from torchlda.stored.trajectories import as_trajectories, with_land

LEAST_REACH = 30 * DAY  # how far outside the map's times a start may always be
WIND_INTERVAL = 2 * HOUR  # A wind may change in this time, however seldom the map does.
# The paths carry the land around them, out to this share of their extent, and to so many metres.
# That fills their picture, which is square and also holds their regions.
LAND_MARGIN = 1.0
LEAST_LAND_MARGIN = 5e3
# The statistics that a drift needs of a map, and how many dimensions each has.
STATISTICS = {"part_std": 1, "prior_std": 0, "slip_lasting_std": 0, "slip_noise_std": 0}

# A map's file rounds its means, and its standard deviations are interpolated. So it counts as
# unchanged within this share of `prior_std` for the first, and this factor for the second.
MEAN_TOLERANCE = 0.01
SPREAD_TOLERANCE = 1.4
POINTS_TO_COMPARE = 300
EDITED = (
    "The map's current is no longer that of its analysis, "
    "so the paths follow its grid, with approximate errors."
)
GAPS = (
    "Some paths cross places where the map's values are missing. The current there is taken to be "
    "unknown, with the prior's spread."
)
COAST_LOST = (
    "Some paths go beyond the part of your coast that the map keeps. "
    "Out there they strand only on the built-in shoreline."
)
OWN_CODE = (
    "The map was made with a model or a filter of your own, so the paths follow its grid, with "
    "approximate errors. For true samples, give drift the analysis."
)


def drift(
    currents: Analysis | xr.Dataset,
    lon: Places | None = None,
    lat: Places | None = None,
    time: Time | None = None,
    hours: Hours | None = None,
    *,
    members: int = 200,
    seed: int = 0,
    leeway: Leeway | str | float | None = None,
    wind: ForecastWind | WindSource | None = None,
    release: Release | None = None,
    drifter: str | None = None,
) -> xr.Dataset:
    """Follow an ensemble of paths through a mapped current, from each of some places.

    Each member follows its own sample of the posterior, and slips as the drifters did. Before and
    after the record, and outside the map, the current relaxes to its prior, so the spread grows.
    A path that meets the shore strands, and stays there. A map of format 1 has only its grid, so
    its members get random errors with the map's variance.

    Args:
        currents: An analysis, or a map from `map_currents` or `open_map`.
        lon: The longitude of each start, in degrees. On a plain x and y, it is x in metres.
        lat: The latitude of each start, or its y.
        time: When they start, as ISO 8601 text or any kind of date. Without a zone, it is in UTC.
        hours: How long to follow them, as a number or a `timedelta`. Negative ones trace them back.
        members: How many paths to follow from each start.
        seed: The same seed gives the same paths.
        leeway: How the wind moves the object: a `Leeway`, the name of a class such as `"person"`,
            or a share of the wind such as 0.03. By default it moves as the drifters did.
        wind: The wind during the drift: a `ForecastWind`, or just its source. Where this has no
            value, the wind that the map was made with is used.
        release: A start that is uncertain, or is spread over a shape or a period.
        drifter: The id of a drifter in the data, in place of `lon` and `lat`. It goes on with its
            own slip and windage. By default, the `time` is that of its last fix.

    Returns:
        CF trajectories, with `lon` and `lat` (or `x` and `y`) on `(trajectory, time)`. They are NaN
        before a path is released. On the same axes, `stranded` is 1 once a path is ashore, and
        `outside` is 1 while it is outside the map's area. `start` tells which place each is from.

    Raises:
        InputError: If a start is on land, or far outside the map's period, or seems to have its
            coordinates swapped. Also if the wind does not cover the drift, or if the paths would
            need too much memory or time.

    Examples:
        >>> import torchlda as lda
        >>> time = pd.date_range("2024-05-01", periods=12, freq="h")
        >>> eastward = pd.DataFrame({"time": time, "lon": 0.01 * np.arange(12), "lat": 0.5})
        >>> analysis = lda.assimilate(lda.read_tracks(eastward))
        >>> paths = lda.drift(analysis, 0.02, 0.5, "2024-05-01 02:00", hours=6)
        >>> round(float(paths.lon.isel(time=-1).median()), 2)
        0.08
    """
    order = DriftOrder(
        lon,
        lat,
        None if time is None else parse_iso_time(time),
        as_hours(hours),
        as_count("`members`", members),
        as_count("`seed`", seed, least=0),
        None if leeway is None else as_leeway(leeway),
        wind if wind is None or isinstance(wind, ForecastWind) else ForecastWind(wind),
        Release() if release is None else release,
        drifter,
    )
    if isinstance(currents, xr.Dataset):
        currents = with_plain_statistics(currents)
    water = _water_of(currents)
    paths = _paths_through(water, order)
    if (
        isinstance(water, SampledWater)
        and isinstance(currents, xr.Dataset)
        and not _is_map_of(water.analysis, currents, paths)
    ):
        warnings.warn(EDITED, InputWarning, stacklevel=2)
        paths = _paths_through(GriddedWater(currents, water.analysis.survey), order)
    _warn_if_outside(paths, water)
    return paths


@dataclass(frozen=True)
class DriftOrder:
    """The arguments of `drift` but for the map, each in its one form."""

    lon: Places | None
    lat: Places | None
    date: pd.Timestamp | None
    hours: float
    members: int
    seed: int
    leeway: Leeway | None
    wind: ForecastWind | None
    release: Release
    drifter: str | None

    def __post_init__(self) -> None:
        if not isinstance(self.release, Release):
            raise InputError(f"`release` must be a Release, not {self.release!r}.")
        has_place = self.lon is not None or self.lat is not None
        if has_place + (self.release.shape is not None) + (self.drifter is not None) != 1:
            raise InputError(
                "Say where the drift starts in one way: by `lon` and `lat`, by a `release` with a "
                "shape, or by a `drifter`."
            )
        if self.drifter is None and self.date is None:
            raise InputError("Give the `time` at which the drift starts.")
        if self.drifter is not None and (self.leeway or self.release.until):
            raise InputError(
                "A `drifter` goes on from one of its own times, with its own windage. "
                "So it takes no `leeway`, and no time `until`."
            )


def _paths_through(water: Water, order: DriftOrder) -> xr.Dataset:
    """Return the result of `drift`, given the water to follow."""
    drifter = None
    if order.drifter is not None:
        if not isinstance(water, SampledWater):
            raise InputError("Only an analysis, or a map as it was made, can continue a `drifter`.")
        drifter = ContinuedDrifter.of(water, order.drifter, order.date)
    start = drifter.time if drifter else (order.date - water.epoch).total_seconds()
    centres = _centres(water, order, drifter)

    interval = water.timeline.interval
    if order.leeway or order.wind:
        interval = min(interval, WIND_INTERVAL)
    require_affordable(order.hours, order.members, 1 if centres is None else len(centres), interval)
    _require_near_in_time(water, start)
    steps = step_count(order.hours, interval)
    times = start + HOUR * order.hours / steps * np.arange(steps + 1)

    random = np.random.default_rng(order.seed)
    period = start, _last_release(water, order, times)
    # The starts have their own random numbers, so the currents do not depend on the release.
    starts = draw_starts(
        centres, order.release, period, water.shore, order.members, *random.spawn(1)
    )
    drifting = drifting_object(water, order.leeway, drifter, order.wind, (start, times[-1]))
    verticals, stranded = _follow_in_batches(water, drifting, starts, times, random)

    if isinstance(water, GriddedWater) and water.has_met_gaps:
        warnings.warn(GAPS, InputWarning, stacklevel=3)
    if drifting.weather is not None:
        drifting.weather.warn_of_stand_ins()
    return _as_dataset(water, times, verticals, stranded)


def _centres(
    water: Water, order: DriftOrder, drifter: ContinuedDrifter | None
) -> np.ndarray | None:
    """Return the positions `[N, 2]` of the starts, or None if the release has a shape."""
    if order.release.shape is not None:
        return None
    if drifter is not None:
        return start_positions(*water.chart.plane.locate(*drifter.position), water.shore)
    return start_positions(order.lon, order.lat, water.shore)  # type: ignore[arg-type]


def _last_release(water: Water, order: DriftOrder, times: np.ndarray) -> float:
    """Return the time at which the last path is released. It must be within the `times`."""
    if order.release.until is None:
        return times[0]
    until = (pd.Timestamp(order.release.until) - water.epoch).total_seconds()
    if not 0 <= round((until - times[0]) / (times[-1] - times[0]), 9) <= 1:
        begins, ends = (water.epoch + pd.to_timedelta(times[[0, -1]], "s")).round("s")
        raise InputError(
            f"The release lasts `until` {order.release.until}, but the drift goes from {begins} "
            f"to {ends}. That time must lie between those."
        )
    return until


def _follow_in_batches(
    water: Water,
    drifting: DriftingObject,
    starts: Starts,
    times: np.ndarray,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the results of `follow` for all the members."""
    members = len(starts.position)
    results = []
    # The first step also solves the analysis, which may take longer than all the others.
    with closing(SteadyProgress("Drifting", has_slow_start=True)) as progress:
        for first in range(0, members, MEMBERS_AT_ONCE):
            batch = starts.of_members(slice(first, first + MEMBERS_AT_ONCE))
            objects = ObjectEnsemble(water, drifting, batch, times, random)
            after_step = partial(progress.advance, len(batch.position) / members / (len(times) - 1))
            results.append(follow(objects, water.shore, batch, times, after_step))
    verticals, stranded = (np.concatenate(each, 1) for each in zip(*results, strict=True))
    return verticals, stranded


def _as_dataset(
    water: Water, times: np.ndarray, verticals: np.ndarray, stranded: np.ndarray
) -> xr.Dataset:
    """Return paths as trajectories, with their flags and the land around them."""
    chart = water.chart
    lon, lat = sphere.lon_lat_of(verticals)
    is_released = np.isfinite(lon)
    position = chart.position(lon[is_released], lat[is_released])
    outside = np.zeros(lon.shape, bool)
    outside[is_released] = chart.distance_outside(position) > 0
    dates = water.epoch + pd.to_timedelta(times, "s").round("us")
    flags = {"stranded": stranded, "outside": outside}
    paths = as_trajectories(dates, lon, lat, chart.origin, flags)

    if water.shore.lacks_users_coast(position):
        warnings.warn(COAST_LOST, InputWarning, stacklevel=4)
    margin = max(LAND_MARGIN * np.ptp(position, axis=0).max(), LEAST_LAND_MARGIN)
    land = water.shore.land_within(position.min(0) - margin, position.max(0) + margin)
    return with_land(paths, chart.in_coordinates(land))


def _warn_if_outside(paths: xr.Dataset, water: Water) -> None:
    """Warn of paths that start outside the mapped area, or that leave it."""
    outside = paths.outside.values == 1
    if not outside.any():
        return
    subject = f"{outside.any(1).sum()} of the {len(outside)} paths go"
    if outside[:, abs(paths.hours.values).argmin()].any():
        subject = "The start is"
    warnings.warn(
        f"{subject} outside the map, {water.chart.where_it_is()}. "
        "The paths go on there, but with distance from the observations "
        "the current fades to its prior.",
        InputWarning,
        stacklevel=3,
    )


def _water_of(currents: Analysis | xr.Dataset) -> Water:
    """Return true samples where there are any, and otherwise the water of a map's grid."""
    if isinstance(currents, Analysis):
        return SampledWater(currents)
    if not (isinstance(currents, xr.Dataset) and _is_whole(currents)):
        raise InputError(
            "drift takes an analysis from assimilate, or a whole map from map_currents or open_map."
        )
    if needs_own_code(currents):
        warnings.warn(OWN_CODE, InputWarning, stacklevel=3)
    elif has_contents(currents):
        return SampledWater(load_analysis(currents), currents)
    return GriddedWater(currents)


def _is_whole(currents: xr.Dataset) -> bool:
    """Return whether a map still has the fields, the axes and the statistics that a drift reads."""
    axes = dimensions(currents)
    has_fields = all(name in currents and currents[name].dims == axes for name in VELOCITY)
    has_statistics = all(
        name in currents and currents[name].ndim == rank for name, rank in STATISTICS.items()
    )
    return has_fields and has_statistics and min(currents.u.shape) >= 2


def _is_map_of(analysis: Analysis, currents: xr.Dataset, paths: xr.Dataset) -> bool:
    """Return whether a map has its analysis's values at the grid points along some paths.

    A user may have changed them, and then expects the paths to follow the change.
    """
    coordinates = [name for name in ("lon", "lat", "x", "y") if name in paths]
    visits = paths[coordinates].to_dataframe().dropna().reset_index()
    visits = visits.sample(min(len(visits), POINTS_TO_COMPARE), random_state=0)
    if "x" in visits:
        places = {axis: visits[axis].to_numpy() for axis in "xy"}
    else:
        places = locate(currents, visits.lon.to_numpy(), visits.lat.to_numpy())
    events = places | {"time": visits.time.to_numpy()}
    wanted = {axis: ("point", values) for axis, values in events.items()}
    shown = currents[VELOCITY].sel(xr.Dataset(wanted), method="nearest").load()
    if LAND_MASK in currents and currents[LAND_MASK].dims == dimensions(currents)[1:]:
        # The map's own land is missing, which is no change.
        mask = (
            currents[LAND_MASK]
            .compute()
            .sel(xr.Dataset(wanted).drop_vars("time"), method="nearest")
        )
        shown = shown.isel(point=(mask.values != 1) | shown.u.notnull().values)
        if not shown.sizes["point"]:
            return True
    east, north = ("lon", "lat") if "lon" in shown.coords else ("x", "y")
    expected = analysis.at(shown[east], shown[north], shown.time)

    def agrees(name: str) -> bool:
        difference = abs(shown[name].values - expected[name].values)
        same_mean = difference <= MEAN_TOLERANCE * float(currents.prior_std)
        ratio = np.median(shown[f"{name}_std"].values / expected[f"{name}_std"].values)
        return bool(same_mean.all() and 1 / SPREAD_TOLERANCE < ratio < SPREAD_TOLERANCE)

    return agrees("u") and agrees("v")


def _require_near_in_time(water: Water, time: float) -> None:
    """Refuse a start so far from the map's times that it is likely a mistake."""
    timeline = water.timeline
    first, last = timeline.times[[0, -1]]
    reach = max(last - first, LEAST_REACH)
    if not first - reach <= time <= last + reach:
        begins, ends = water.epoch + pd.to_timedelta([first, last], "s")
        raise InputError(
            f"The start is far outside the map's time, which is from {begins} to {ends}."
        )

    _, _, lag = timeline.around(time)
    mapped = len(timeline.times) * timeline.interval  # the duration, without its gaps
    if abs(lag) > mapped:
        warnings.warn(
            f"The start is {abs(lag) / DAY:.3g} days from any mapped time. "
            f"{mapped / DAY:.3g} days of tracks cannot show how long the current lasts, "
            "so the spread may be too small.",
            InputWarning,
            stacklevel=4,
        )


def destination(paths: xr.Dataset) -> tuple[float, float, float]:
    """Return the middle of where paths from one place end, and the radius that holds 90 % of them.

    The middle is a longitude and a latitude, or an `x` and a `y`. The radius is in metres.
    """
    ends = paths.isel(time=int(np.abs(paths.hours.values).argmax()))
    if "x" in ends:
        middle = ends.x.values.mean(), ends.y.values.mean()
        distance = np.hypot(ends.x.values - middle[0], ends.y.values - middle[1])
    else:
        lon = ends.lon.values
        lat = ends.lat.values
        middle = sphere.lon_lat_of(sphere.vertical_at(lon, lat).mean(0))
        _, _, distance = EARTH.inv(lon, lat, *(np.full_like(lon, each) for each in middle))
    return float(middle[0]), float(middle[1]), float(np.quantile(distance, 0.9))
