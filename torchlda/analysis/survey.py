"""Observations of the real ocean, with the area and the times that their map covers."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
import shapely
import torch
from torch import Tensor

from torchlda.analysis.updating.lineage import Lineage
from torchlda.core.errors import InputError, unknown_name_error
from torchlda.data.kinds import DRIFTERS, Kind
from torchlda.data.points import PointObservations
from torchlda.data.readings import Readings
from torchlda.data.tracks import Tracks
from torchlda.flows.sampled import SampledField
from torchlda.geo.domain import Domain
from torchlda.geo.land import Land
from torchlda.priors.local.energy import Clues, Variation
from torchlda.priors.local.surroundings import Surroundings

if TYPE_CHECKING:
    from torchlda.analysis.environment import Environment

Source = Tracks | Readings | PointObservations


@dataclass(frozen=True)
class SurveyedDrifter:
    """One drifter of a survey.

    Attributes:
        platform: Its number in the observations' `platform`.
        kind: Its type at its last velocity.
        fixes: Its rows of `Tracks.fixes`, in order of time.
        events: The `x`, `y` and time of those fixes in the survey's frame, `[F, 3]`.
    """

    platform: int
    kind: Kind
    fixes: pd.DataFrame
    events: Tensor


@dataclass(frozen=True)
class Survey:
    """What an analysis is made from.

    Attributes:
        observations: All of them, in order of time, in the frame of the `domain`.
        domain: The area of the map. Its frame is in metres and seconds.
        times: The times of the map, `[T]`, with those of any forecast. Long silences are skipped.
        step: The time from one of them to the next.
        ice: Whether the tracks are of sea ice.
        files: The files that were read.
        kinds: The kinds of platform, in the order that the observations' `kind` counts them.
        land: The land around the map, if there is any.
        background: A model's or altimetry's current.
        wind: The gridded wind that the observations' own was taken from.
        sources: The tracks and the readings that gave the observations.
        ids: The id of each drifter that has a velocity. Those are the first of the platforms, so a
            drifter's place here is its number in the observations' `platform`.
        point_platforms: The last platforms are those of any `PointObservations`. These are the
            numbers that they had there.
        lineage: What an update must know besides.
        environment: Where the land and the grids were read, unless the survey is from a file.
    """

    observations: PointObservations
    domain: Domain
    times: Tensor
    step: float
    ice: bool = False
    files: tuple[Path, ...] = ()
    kinds: tuple[Kind, ...] = (DRIFTERS,)
    land: Land | None = None
    background: SampledField | None = None
    wind: SampledField | None = None
    sources: tuple[Tracks | Readings, ...] = ()
    ids: tuple[str, ...] = ()
    point_platforms: tuple[int, ...] = ()
    lineage: Lineage = field(default_factory=Lineage)
    environment: "Environment | None" = None

    @property
    def tracks(self) -> list[Tracks]:
        """The sources that are tracks."""
        return [source for source in self.sources if isinstance(source, Tracks)]

    @property
    def fixes(self) -> Tensor | None:
        """The places of the drifters' fixes, `[F, 2]`, if there are any."""
        places = [self.domain.frame.project(*each.coordinates()) for each in self.tracks]
        return torch.cat(places) if places else None

    def drifter(self, name: str) -> SurveyedDrifter:
        """Return the drifter with this id, or refuse an id that names none, or several."""
        if not self.ids:
            raise InputError("This analysis keeps no drifters' ids. Make it again from the tracks.")
        owners = [each for each in self.tracks if (each.fixes.id == name).any()]
        if len(owners) > 1:
            raise InputError(f"Several sets of tracks have a drifter {name!r}.")
        if owners and name not in self.ids:
            raise InputError(f"The drifter {name!r} gives no velocity, so it is not in the map.")
        if not owners:
            raise unknown_name_error("There is no drifter", name, self.ids)
        own = replace(owners[0], fixes=owners[0].fixes[owners[0].fixes.id == name])
        platform = self.ids.index(name)
        last_kind = self.kind_numbers[self.observations.platform == platform][-1]
        events = self.domain.frame.events(*own.coordinates(), own.fixes.time)
        return SurveyedDrifter(platform, self.kinds[int(last_kind)], own.fixes, events)

    @property
    def drifters(self) -> int:
        """How many drifters there are."""
        return len(self.observations.platform[self.is_drifter()].unique())

    @property
    def kind_numbers(self) -> Tensor:
        """The number of each observation's kind, `[N]`."""
        kind = self.observations.kind
        return torch.zeros_like(self.observations.platform) if kind is None else kind

    def is_drifter(self) -> Tensor:
        """Return whether each observation is a drifter's, `[N]`."""
        return torch.tensor([kind.is_drifter for kind in self.kinds])[self.kind_numbers]

    def counts(self) -> dict[Kind, int]:
        """Return how many observations each kind has."""
        counts = self.kind_numbers.bincount(minlength=len(self.kinds)).tolist()
        return dict(zip(self.kinds, counts, strict=True))

    def platforms_in_words(self) -> str:
        """Return a phrase such as "12 drifters and radar BEGU"."""
        drifters = "1 drifter" if self.drifters == 1 else f"{self.drifters} drifters"
        others = [kind.name for kind in self.kinds if not kind.is_drifter]
        *first, last = [drifters] * bool(self.drifters) + others
        return f"{', '.join(first)} and {last}" if first else last

    @cached_property
    def surroundings(self) -> Surroundings:
        """The water around the map, which shapes the prior."""
        land = self.land or Land(shapely.MultiPolygon(), "none")
        observed = self.observations.probes.position.numpy()
        return Surroundings(self.domain.box.numpy(), land.shape, observed, land.tolerance)

    def clues(self, variation: Variation) -> Clues:
        """Return the clues to the local energy, under the usual values of a `variation`."""
        key = variation.length, variation.speed, variation.change
        if key not in self._clues:
            self._clues[key] = Clues(self.surroundings.water, self.observations, variation)
        return self._clues[key]

    @cached_property
    def _clues(self) -> dict[tuple[float, float, float], Clues]:
        return {}

    def __getstate__(self) -> dict[str, object]:
        """Leave out of a pickle what the fields determine."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def period(self) -> tuple[pd.Timestamp, pd.Timestamp]:
        """The dates of the first and the last fix that were used."""
        first, last = self.domain.frame.date_of(torch.tensor(self.span, dtype=torch.float64))
        return pd.Timestamp(first), pd.Timestamp(last)

    @property
    def span(self) -> tuple[float, float]:
        """The times of those two fixes, in the frame."""
        first, last = fix_times(self.observations).aminmax()
        return float(first), float(last)

    @property
    def maps(self) -> str:
        """What the map shows. Ice gives its own drift, unless the wind's part can be taken out."""
        return "ice drift" if self.ice and self.observations.wind is None else "ocean current"


def fix_times(observations: PointObservations) -> Tensor:
    """Return the times of the two fixes of every velocity."""
    time = observations.probes.time
    half = observations.duration / 2
    return torch.cat([time - half, time + half])
