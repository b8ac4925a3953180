"""The velocity of each drifting object, from the current, its slip and the wind:

    velocity = current + slip + wind_driven × (wind - mapped wind) + leeway(wind).

The mapped wind is the one whose current the map already holds, which is zero unless the map was
made with a gridded wind. An object with no leeway of its own has the drifters' windage.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchlda.core.errors import InputError, InputWarning
from torchlda.geo.frame import Frame
from torchlda.products.drift.currents.water import MappedWind, SampledCurrents, Water
from torchlda.products.drift.objects.drifter import ContinuedDrifter
from torchlda.products.drift.objects.leeway import Leeway, LeewayEnsemble
from torchlda.products.drift.objects.slip import ObjectSlip
from torchlda.products.drift.objects.starts import Starts
from torchlda.products.drift.wind.forecast import ForecastWind
from torchlda.products.drift.wind.layers import given_layer
from torchlda.products.drift.wind.weather import NamedLayer, Weather, WindEnsemble

COUNTED_TWICE = (
    "The map was made without a wind, so it holds the drifters' own drift with the wind. The "
    "`leeway` is added to that, which counts their windage twice. That matters for drifters "
    "without a drogue. To avoid it, make the map with a wind."
)
WIND_UNUSED = (
    "The `wind` is not used, since the map was made without one and so has no windage. "
    "To let the wind push the object, give its `leeway`."
)


@dataclass(frozen=True)
class DriftingObject:
    """What drifts, and in what weather.

    Attributes:
        wind: The map's wind, with the windage of this object if it is a drifter.
        weather: The wind along the paths, or None if the wind plays no part.
    """

    leeway: Leeway | None
    drifter: ContinuedDrifter | None
    wind: MappedWind
    weather: Weather | None


def drifting_object(
    water: Water,
    leeway: Leeway | None,
    drifter: ContinuedDrifter | None,
    forecast: ForecastWind | None,
    period: tuple[float, float],
) -> DriftingObject:
    """Return the object of a drift over a `period`, with every source of the wind that it has."""
    mapped = water.wind if drifter is None else drifter.wind
    is_required = leeway is not None or forecast is not None
    layers = _layers_of(water, mapped, forecast, period)
    if (recorded := mapped.recorded) is not None:
        layer = recorded.only_real() if is_required else recorded
        layers.append(NamedLayer("the wind at the drifters", layer, lambda _: recorded.scatter))
    if leeway is not None and not layers:
        raise InputError(
            "A `leeway` needs a wind, and the map has none. Give a `wind`, such as "
            "`wind='15 knots from 270'`, a table or a grid."
        )
    if mapped.recorded is None and leeway is None:
        if forecast is not None:
            warnings.warn(WIND_UNUSED, InputWarning, stacklevel=4)
        return DriftingObject(None, drifter, mapped, None)
    if mapped.recorded is None and mapped.has_drifters:
        warnings.warn(COUNTED_TWICE, InputWarning, stacklevel=4)
    weather = Weather(water.chart, water.epoch, layers, mapped.recorded, is_required)
    return DriftingObject(leeway, drifter, mapped, weather)


def _layers_of(
    water: Water, mapped: MappedWind, forecast: ForecastWind | None, period: tuple[float, float]
) -> list[NamedLayer]:
    """Return the user's wind and then the map's gridded one, of which either may be absent."""
    last_observed = water.timeline.times[-1]
    layers = []
    if forecast is not None:
        frame = Frame(water.chart.plane, water.epoch)
        issued = last_observed
        if forecast.issued is not None:
            issued = (pd.Timestamp(forecast.issued) - water.epoch).total_seconds()
        layer = given_layer(forecast, frame, period)
        layers.append(NamedLayer("the given wind", layer, lambda t: forecast.std_at(t - issued)))
    if mapped.grid is not None:
        usual = ForecastWind(source=[])  # Only its default errors are used.

        def std_at(time: float) -> float:
            # Within the record, this wind's error is a part of the fitted slip.
            return usual.std_at(time - last_observed) if time > last_observed else 0.0

        layers.append(NamedLayer("the map's gridded wind", mapped.grid, std_at))
    return layers


class ObjectEnsemble:
    """The objects of some members, each in its own current, with its own slip and its own wind.

    Args:
        starts: Where they start, `[members, starts, 2]`, and when.
        times: The ends of the steps that they will take.
    """

    def __init__(
        self,
        water: Water,
        drifting: DriftingObject,
        starts: Starts,
        times: np.ndarray,
        random: np.random.Generator,
    ) -> None:
        members, count, _ = starts.position.shape
        self.chart = water.chart
        self.mapped = drifting.wind
        self.currents = water.draw(members, random)
        lasting = None
        if drifting.drifter is not None:
            assert isinstance(self.currents, SampledCurrents)
            middles = (times[:-1] + times[1:]) / 2
            lasting = drifting.drifter.lasting_slip(self.currents, members, middles, random)
        self.slip = ObjectSlip(water.statistics, water.timeline, (members, count), random, lasting)
        self.wind: WindEnsemble | None = None
        if drifting.weather is not None:
            self.wind = WindEnsemble(drifting.weather, starts.position, times[0], random)
        self.leeway: LeewayEnsemble | None = None
        if drifting.leeway is not None:
            self.leeway = LeewayEnsemble(drifting.leeway, (members, count), random)

    def departure(
        self, lon: np.ndarray, lat: np.ndarray, time: float, is_needed: np.ndarray
    ) -> np.ndarray:
        """Return each object's velocity `u + iv` relative to its member's current."""
        if self.wind is None:
            return self.slip()
        mapped = self.mapped
        position = self.chart.position(lon, lat)
        wind = self.wind(position, time, is_needed)
        through_water = mapped.windage * wind if self.leeway is None else self.leeway(wind)
        if mapped.grid is not None:
            wind = wind - mapped.grid.faded(position.reshape(-1, 2), time).reshape(wind.shape)
        return self.slip() + through_water + mapped.wind_driven * wind

    def advance(self, dt: float) -> None:
        """Let the step `dt` pass, forward or back."""
        for process in self.slip, self.wind, self.leeway:
            if process is not None:
                process.advance(dt)
