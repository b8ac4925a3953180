"""The wind along each path, from the best source that reaches it.

The sources are, in order: the wind that the user gives to the drift, the analysis's own gridded
wind, and the mean wind at the drifters. Winds are complex numbers `u + iv`, east and north in m/s.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchlda.core.errors import InputError, InputWarning
from torchlda.core.units import HOUR
from torchlda.products.drift.chart import MapChart
from torchlda.products.drift.noise import normal_pairs, relaxed
from torchlda.products.drift.wind.layers import WIND_MEMORY, RecordedWind, WindLayer

ERROR_MEMORY = 12 * HOUR  # of a forecast's error, much of which is in the timing of the weather


class NamedLayer(NamedTuple):
    """A source of the wind, with its name and a component's error as a function of time."""

    name: str
    layer: WindLayer
    std_at: Callable[[float], float]


@dataclass(frozen=True)
class Weather:
    """All that a drift knows of the wind.

    Attributes:
        layers: The sources, the best first.
        recorded: The wind at the drifters, if they had one. It gives the last of the layers.
        is_required: Whether a place or a time with no wind is an error. Otherwise the last known
            wind fades there, and its error grows to the size of the wind in the record.
        used: The names of the layers that have given any wind so far.
    """

    chart: MapChart
    epoch: pd.Timestamp
    layers: Sequence[NamedLayer]
    recorded: RecordedWind | None
    is_required: bool
    used: set[str] = field(default_factory=set)

    def at(self, position: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the wind at positions `[N, 2]`, or NaN if there is none, and its error."""
        wind = np.full(len(position), np.nan, complex)
        std = np.zeros(len(position))
        for name, layer, std_at in self.layers:
            rows = np.isnan(wind)
            if rows.any():
                wind[rows] = layer(position[rows], time)
                std[rows] = std_at(time)
                if not np.isnan(wind[rows]).all():
                    self.used.add(name)
        if self.is_required and np.isnan(wind).any():
            place = self.chart.name_of(position[np.isnan(wind)][0])
            date = self.epoch + pd.Timedelta(seconds=round(time))
            extents = "".join(f" {x.name.capitalize()} {x.layer.extent()}." for x in self.layers)
            raise InputError(
                f"The wind does not cover the drift: there is none at {place} on "
                f"{date:%Y-%m-%d %H:%M}.{extents} Give a `wind` that does, or fewer `hours`."
            )
        return wind, std

    def warn_of_stand_ins(self) -> None:
        """Warn of each source that has stood in for the best one, if the wind is required."""
        best, *others = (each.name for each in self.layers)
        for name in others:
            if self.is_required and name in self.used:
                message = f"{best.capitalize()} does not cover the drift, so {name} fills in."
                warnings.warn(message, InputWarning, stacklevel=4)


class WindEnsemble:
    """The wind at each object, with each member's own error.

    Args:
        position: Where the objects start, `[members, starts, 2]`.
        time: When the drift starts.
    """

    def __init__(
        self, weather: Weather, position: np.ndarray, time: float, random: np.random.Generator
    ) -> None:
        self.weather = weather
        self.random = random
        self.noise = normal_pairs(random, (len(position), 1))
        self.memory = ERROR_MEMORY if weather.is_required else WIND_MEMORY
        # Each object remembers the last wind that was known at its place, and the time of that.
        self.known = np.zeros(position.shape[:-1], complex)
        self.known_at = np.full(position.shape[:-1], time)
        if weather.recorded is not None:
            self.known[:], lag = weather.recorded.nearest(position, time)
            self.known_at -= lag

    def __call__(self, position: np.ndarray, time: float, is_afloat: np.ndarray) -> np.ndarray:
        """Return the wind `[members, starts]`. Only the objects that are afloat need one."""
        wind = np.full(is_afloat.shape, np.nan, complex)
        std = np.zeros(is_afloat.shape)
        wind[is_afloat], std[is_afloat] = self.weather.at(position[is_afloat], time)
        is_known = ~np.isnan(wind)
        self.known[is_known] = wind[is_known]
        self.known_at[is_known] = time

        remembered = np.exp(-abs(time - self.known_at) / WIND_MEMORY)
        if (recorded := self.weather.recorded) is not None:
            std = np.maximum(std, recorded.std * np.sqrt(1 - remembered**2))
        return remembered * self.known + std * self.noise

    def advance(self, dt: float) -> None:
        """Let `dt` pass, forward or back."""
        factor = np.array(math.exp(-abs(dt) / self.memory))
        self.noise = relaxed(self.noise, factor, self.random)
