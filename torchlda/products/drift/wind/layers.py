"""The sources of the wind. Each is a *layer*, which gives a wind wherever it has one.

Winds are complex numbers `u + iv`, east and north in m/s.
"""

import re
import warnings
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd
import torch
import xarray as xr

from torchlda.core.errors import InputError, InputWarning
from torchlda.core.units import HOUR
from torchlda.data.points import Probes
from torchlda.flows.ocean.sampled_files import wind_on
from torchlda.flows.sampled import SampledField
from torchlda.geo.domain import Domain
from torchlda.geo.frame import Frame
from torchlda.io.wind_series import CONSTANT_ADVICE, constant_wind, wind_table
from torchlda.products.drift.chart import MapChart
from torchlda.products.drift.timeline import Timeline
from torchlda.products.drift.wind.forecast import ForecastWind

WIND_MEMORY = 1.5 * 86400  # seconds. Weather systems pass in a day or two.
# A table has a gap between two rows that are this long apart, and so many times its usual step.
LONG_GAP = 12 * HOUR
GAP_STEPS = 3
ROUNDING = 1.0  # seconds, by which a wind may fall short of the end of a drift
GRID_MARGIN = 100e3  # metres. A grid is read this far around the paths, and again if they leave.
# The reader's warning of a grid that covers a part of what it was asked for.
PARTIAL_COVER = ".*covers only"


class WindLayer(Protocol):
    """One source of the wind."""

    def __call__(self, position: np.ndarray, time: float) -> np.ndarray:
        """Return the wind `[N]` at positions `[N, 2]`, with NaN where the source has none."""

    def extent(self) -> str:
        """Return the end of a sentence that says what the source covers."""


@dataclass(frozen=True)
class ConstantWind:
    """A `WindLayer` that is the same everywhere and always."""

    wind: complex

    def __call__(self, position: np.ndarray, time: float) -> np.ndarray:
        return np.full(len(position), self.wind)

    def extent(self) -> str:
        return "is constant"


@dataclass(frozen=True, eq=False)
class TabledWind:
    """A `WindLayer` that is the same everywhere, and linear between its `times`."""

    epoch: pd.Timestamp
    times: np.ndarray
    values: np.ndarray

    def __call__(self, position: np.ndarray, time: float) -> np.ndarray:
        intervals = np.diff(self.times)
        is_bridged = intervals <= max(LONG_GAP, GAP_STEPS * np.median(intervals))
        is_within = (self.times[:-1] - ROUNDING <= time) & (time <= self.times[1:] + ROUNDING)
        wind = np.interp(time, self.times, self.values)
        return np.full(len(position), wind if (is_within & is_bridged).any() else np.nan, complex)

    def extent(self) -> str:
        return f"has rows {_period(self.epoch, self.times)}"


@dataclass(frozen=True, eq=False)
class GriddedWind:
    """The `WindLayer` of a `field` on the plane of a `frame`."""

    field: SampledField
    frame: Frame

    def __call__(self, position: np.ndarray, time: float) -> np.ndarray:
        times = self.field.times
        is_in_period = len(times) == 1 or times[0] - ROUNDING <= time <= times[-1] + ROUNDING
        covers = self.field.covers(Probes.at(torch.tensor(position), time, "velocity")).numpy()
        return np.where(covers & bool(is_in_period), self.faded(position, time), np.nan)

    def faded(self, position: np.ndarray, time: float) -> np.ndarray:
        """Return the wind as a map uses it, which fades to zero beyond the grid and its times."""
        probes = Probes.at(torch.tensor(position), time, "velocity")
        x, y = self.field(probes).double().numpy().T
        return (x + 1j * y) / self.frame.east(probes.position).numpy()

    def extent(self) -> str:
        return f"has fields {_period(self.frame.epoch, self.field.times.numpy())}"


class GridFiles:
    """The `WindLayer` of a user's grid, which is read only around the places that are asked for."""

    def __init__(self, wind: ForecastWind, frame: Frame, period: tuple[float, float]) -> None:
        self.wind = wind
        self.frame = frame
        self.period = sorted(period)
        self.box = np.array([[np.inf] * 2, [-np.inf] * 2])
        self.grid: GriddedWind | None = None

    def __call__(self, position: np.ndarray, time: float) -> np.ndarray:
        if self.grid is None or (position != position.clip(*self.box)).any():
            low = np.minimum(self.box[0], position.min(0))
            high = np.maximum(self.box[1], position.max(0))
            margin = max(GRID_MARGIN, (high - low).max() / 2)
            self.box = np.stack([low - margin, high + margin])
            self.grid = self._read()
        return self.grid(position, time)

    def _read(self) -> GriddedWind:
        domain = Domain(self.frame, torch.tensor(self.box))
        with warnings.catch_warnings():
            # Whether the grid covers enough is judged along the paths. Other notes come only once.
            warnings.filterwarnings("ignore", "" if self.grid else PARTIAL_COVER, InputWarning)
            try:
                read = wind_on(self.wind.source, domain, self.period, self.wind.variables)
            except InputError as error:
                message = re.sub("with variables", "with `variables`", str(error))
                raise InputError(message.replace("the map's", "the drift's")) from None
        return GriddedWind(read, self.frame)

    def extent(self) -> str:
        assert self.grid is not None
        return f"{self.grid.extent()} for this drift, and holds only within its grid"


@dataclass(frozen=True, eq=False)
class RecordedWind:
    """The `WindLayer` of the mean wind at the drifters.

    Attributes:
        values: That mean at each time of the `timeline`, along the axes of the `chart`.
        std: The root mean square of a component of the wind, over the whole record.
        scatter: The standard deviation of a component about the mean at one time.
        is_real: Whether each of the `values` is a true wind. Where a map's gridded wind does not
            reach the drifters, the map has zero in its place.
    """

    chart: MapChart
    epoch: pd.Timestamp
    timeline: Timeline
    values: np.ndarray
    std: float
    scatter: float
    is_real: np.ndarray

    @staticmethod
    def of_statistics(
        statistics: xr.Dataset,
        windage: complex,
        chart: MapChart,
        epoch: pd.Timestamp,
        timeline: Timeline,
    ) -> "RecordedWind":
        """Return the wind that gives a map's wind drift, for drifters with this `windage`."""
        count = len(timeline.times)
        drift = (statistics.x_wind_drift + 1j * statistics.y_wind_drift).values[:count]
        std = float(statistics.wind_drift_std) / abs(windage)
        scatter = float(statistics.wind_drift_scatter) / abs(windage)
        is_real = np.ones(count, bool)
        return RecordedWind(chart, epoch, timeline, drift / windage, std, scatter, is_real)

    def __call__(self, position: np.ndarray, time: float) -> np.ndarray:
        wind, lag = self.nearest(position, time)
        return np.where(abs(lag) <= ROUNDING, wind, np.nan)

    def nearest(self, position: np.ndarray, time: float) -> tuple[np.ndarray, float]:
        """Return the wind at the nearest recorded time, and the lag since then."""
        rows, weights, lag = self.timeline.around(time)
        lon, _ = self.chart.degrees(position)
        # Dividing by the direction of east turns a vector from the map's axes to east and north.
        return weights @ self.values[rows] / self.chart.plane.east(lon), lag

    def through(self, wind: complex, time: float) -> "RecordedWind":
        """Return the record, drawn to one drifter's own `wind` around a `time`."""
        times = self.timeline.times
        departure = wind - np.interp(time, times, self.values)
        fading = np.exp(-abs(times - time) / WIND_MEMORY)
        return replace(self, values=self.values + departure * fading)

    def only_real(self) -> "RecordedWind":
        """Return the record with no value at the times when it is not a true wind."""
        return replace(self, values=np.where(self.is_real, self.values, np.nan))

    def extent(self) -> str:
        times = self.timeline.times[self.is_real]
        return f"is known {_period(self.epoch, times)}" if len(times) else "is not known"


def given_layer(wind: ForecastWind, frame: Frame, period: tuple[float, float]) -> WindLayer:
    """Return the layer of a user's wind, for a drift over this `period` of the frame's time."""
    source = wind.source
    if isinstance(source, list | tuple) and len(source) == 1:
        (source,) = source
    if isinstance(source, str) and not Path(source).exists():
        constant = constant_wind(source)
        if constant is None:
            raise InputError(f"The `wind` {source!r} is not a file. {CONSTANT_ADVICE}")
        return ConstantWind(constant)
    if isinstance(source, complex | float | int) or _are_numbers(source):
        raise InputError(f"The `wind` {source!r} has no unit and no sense. {CONSTANT_ADVICE}")
    table = wind_table(Path(source) if isinstance(source, str | PathLike) else source)
    if table is None:
        return GridFiles(wind, frame, period)
    return TabledWind(frame.epoch, frame.time_of(table.index).numpy(), table.to_numpy())


def _are_numbers(source: object) -> bool:
    is_list = isinstance(source, list | tuple | np.ndarray)
    return is_list and any(isinstance(each, int | float | np.number) for each in source)  # type: ignore[attr-defined]


def _period(epoch: pd.Timestamp, times: np.ndarray) -> str:
    """Return the first and the last of some times in words."""
    first, last = (epoch + pd.to_timedelta(times[[0, -1]], "s")).round("min")
    return f"from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}"
