"""Putting a tile's fixes on its own plane, with its own coast."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchlda.analysis.assimilation import in_environment
from torchlda.analysis.environment import Environment
from torchlda.analysis.settings import MapSettings
from torchlda.analysis.survey import Survey
from torchlda.analysis.surveying import survey_of
from torchlda.core.errors import InputWarning, TooFewObservationsError
from torchlda.data.legs import StillDriftersError
from torchlda.geo.domain import Domain
from torchlda.globe.layout import Sources
from torchlda.globe.tiles import Tile


@dataclass(frozen=True, eq=False)
class TileInputs:
    """All that a worker is told of one tile, or of one piece of it."""

    tile: Tile
    sources: Sources
    settings: MapSettings
    environment: Environment

    def survey(self, fewest: int, times: np.ndarray | None = None) -> Survey | None:
        """Return the survey of the tile's reach at some dates, unless it has too few velocities."""
        if not self.sources:
            return None
        # What is wrong with the tracks has been said of them as a whole. A part of them also has
        # gaps and stray drifters that are only those of its cut.
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            try:
                survey = survey_of(self.sources, self.settings, None, None, fewest, self.tile.plane)
            except (TooFewObservationsError, StillDriftersError):
                return None
            frame = survey.domain.frame
            survey = replace(survey, domain=Domain(frame, torch.tensor(self.tile.box)))
            if times is not None:
                survey = replace(survey, times=frame.time_of(times))
            return in_environment(survey, self.environment)
