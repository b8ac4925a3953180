"""How an analysis widens outside its record, and how its background goes on.

The *lead* of a time is how far it lies after the last observation, or before the first. With it
grows the share of the weather that is new,

    s = 1 - exp(-2 lead / memory of the weather).

The covariance of the current is then

    ((1 - s) calibration + s factor) × the posterior's + s × the unseen weather's.

The mean is not changed.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchlda.analysis.model import SurveyModel
from torchlda.core.layout import diagonal
from torchlda.data.points import Probes
from torchlda.flows.fields import RandomFields
from torchlda.priors.base import FieldPrior
from torchlda.priors.forecast import WEATHER_MEMORY


@dataclass(frozen=True, eq=False)
class Widening:
    """The terms that turn the covariance of a `model`'s posterior into that of its analysis.

    Attributes:
        model: The Gaussian model.
        calibration: The factor on the covariance within the record.
        device: Where the analysis computes.
    """

    model: SurveyModel
    calibration: float
    device: torch.device

    def factor(self, time: Tensor) -> Tensor:
        """Return the factor on the posterior's covariance at each time."""
        forecast = self.model.prior.forecast
        growth = 0.0 if forecast is None else max(forecast.factor - self.calibration, 0.0)
        return self.calibration + growth * self._new_share(time) + self._lost_background(time)

    def covariance(self, of_posterior: Tensor, probes: Probes) -> Tensor:
        """Return the analysis's covariance at the probes, `[N, Q, Q]`, given the posterior's."""
        probes = probes.to(of_posterior.device)
        covariance = self.factor(probes.time).to(of_posterior)[:, None, None] * of_posterior
        share = self._new_share(probes.time)
        if self._weather is None or not share.any():
            return covariance
        return covariance + (share[:, None, None] * self._weather.variance(probes)).to(covariance)

    def errors(
        self, of_posterior: RandomFields, count: int, generator: torch.Generator
    ) -> RandomFields:
        """Return `count` errors of the posterior, widened, each with unseen weather of its own.

        They may be `RandomErrors`, whose two halves then get the same weather.
        """
        weathers = None if self._weather is None else self._weather.sample(count, generator)

        def values(probes: Probes, member: Tensor | None = None) -> Tensor:
            errors = of_posterior(probes, member)
            probes = probes.to(self.device)
            errors = errors * self.factor(probes.time).sqrt()[:, None].to(errors)
            share = self._new_share(probes.time)
            if weathers is None or not share.any():
                return errors
            weather = weathers(probes, None if member is None else member.to(self.device))
            return errors + (share.sqrt()[:, None] * weather).to(errors)

        return values

    def _new_share(self, time: Tensor) -> Tensor:
        """Return `s`, which is zero within the record."""
        lead = (time - time.clamp(*self._record)).abs()
        return -torch.expm1(-2 * lead / WEATHER_MEMORY)

    @cached_property
    def _record(self) -> tuple[float, float]:
        """The times of the first and the last fix."""
        return self.model.survey.span

    @cached_property
    def _weather(self) -> FieldPrior | None:
        """The prior of the unseen weather, which follows the shore as the current does."""
        prior = self.model.prior
        if prior.forecast is None or not prior.forecast.weather_std:
            return None
        surroundings = self.model.survey.surroundings
        return surroundings.place(prior.forecast.weather, prior.steering, None).to(self.device)

    def _lost_background(self, time: Tensor) -> Tensor | float:
        """Return what the factor gains after the background ends, as its changes become unknown."""
        ending = self.model.background_ending
        if ending is None:
            return 0.0
        return self._changes_over_correction * (1 - ending.share_kept(time) ** 2)

    @cached_property
    def _changes_over_correction(self) -> float:
        """The variance of the background's changes, over the prior variance of the correction."""
        model = self.model
        assert model.background_ending is not None
        probes = model.survey.observations.probes
        anywhere = replace(probes[:1], quantities=("velocity",), radius=None, balanced=None)
        of_correction = float(diagonal(model.prior.current.variance(anywhere)).mean())
        return model.prior.background_gain**2 * model.background_ending.variance / of_correction
