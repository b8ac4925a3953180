"""The Gaussian model that a prior gives on one survey.

    measurement = gain × background + correction + wind drift + error

The correction has a mean of zero, and the covariance of the prior's current as the survey's
surroundings shape it. It is what kriging, or a filter, estimates.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchlda.analysis.settings import MapSettings
from torchlda.analysis.survey import Survey
from torchlda.core.devices import HOST
from torchlda.data.points import PointObservations, Probes
from torchlda.flows.ending import Ending
from torchlda.flows.fields import Field, FieldSum
from torchlda.flows.sampled import SampledField
from torchlda.io.grids.splines import HELD_STEPS
from torchlda.priors.base import FieldPrior
from torchlda.priors.local.mixed import MixedField, MixedPrior
from torchlda.priors.local.mixing import Turning
from torchlda.priors.map_prior import MapPrior
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.priors.slip import Slip


class KrigingTerms(NamedTuple):
    """The three terms of a `SurveyModel` that kriging takes, in its order."""

    kernel: FieldPrior
    errors: Slip
    evidence: PointObservations


@dataclass(frozen=True, eq=False)
class SurveyModel:
    """The terms of the model. Each is made when it is first needed, on the host.

    `on_device` has copies on the `device`, where all solving is done.
    """

    survey: Survey
    prior: MapPrior
    settings: MapSettings
    device: torch.device = HOST

    @cached_property
    def on_device(self) -> KrigingTerms:
        """The `kernel`, the `errors` and the `evidence`, on the device."""
        device = self.device
        return KrigingTerms(
            self.kernel.to(device), self.errors.to(device), self.evidence.to(device)
        )

    @cached_property
    def errors(self) -> Slip:
        """The errors and the wind drift, with an entry for each kind if there are several."""
        return self.prior.slip_of(self.survey.kinds, self.survey.observations)

    @cached_property
    def evidence(self) -> PointObservations:
        """What the observations say of the correction."""
        observations = self.prior.observations_of_current(self.survey.observations, self.errors)
        if self.survey.background is None:
            return observations
        background = along_shore(self.survey.background, self.survey)
        probes = replace(observations.probes, angle=None)
        expected = self.prior.background_gain * background(probes).to(observations.values)
        expected[:, :2] = observations.along_probes(expected[:, :2])
        return replace(observations, values=observations.values - expected)

    @cached_property
    def kernel(self) -> FieldPrior:
        """The prior of the correction."""
        return self.place(self.prior.current)

    def place(self, current: FieldPrior) -> FieldPrior:
        """Return the prior that a `current`, such as one part of the kernel, has in this survey."""
        # A filter's modes are the same everywhere, and a user's own prior is taken as it is.
        if isinstance(current, MultiscaleKernel) and self.settings.method == "kriging":
            current = self.survey.surroundings.place(current, self.prior.steering, self._amplitudes)
        if self.survey.observations.probes.angle is None:
            return current
        return MixedPrior(current, Turning())

    @cached_property
    def _amplitudes(self) -> Tensor | None:
        variation = self.prior.variation
        return None if variation is None else variation.amplitudes(self.survey.clues(variation))

    @cached_property
    def background_ending(self) -> Ending | None:
        """How a background that changes, and that lasts to the last observation, goes on."""
        background = self.survey.background
        if background is None or len(background.times) == 1:
            return None
        held_until = background.times[-1] + HELD_STEPS * background.times.diff()[-1]
        is_short = held_until < self.survey.observations.probes.time.max()
        return None if is_short else Ending.of(background)

    def known_current(self, device: torch.device) -> Field | None:
        """Return the background, plus the current that a gridded wind drives."""
        survey = self.survey
        background = survey.background
        if background is not None and self.background_ending is not None:
            background = self.background_ending.continued(background)
        terms = [(background, complex(self.prior.background_gain))]
        terms.append((survey.wind, self.prior.wind_driven.factor))
        fields = [
            along_shore(_times(field, factor), survey, device)
            for field, factor in terms
            if field is not None and factor
        ]
        return FieldSum(fields) if fields else None


def along_shore(field: SampledField, survey: Survey, device: torch.device | str = "cpu") -> Field:
    """Return a gridded current without its flow through the survey's shore."""
    if not survey.surroundings.has_shore:
        return field.to(device)
    return MixedField(field.to(device), survey.surroundings.along_shore.to(torch.device(device)))


def background_at_observations(survey: Survey) -> Tensor | None:
    """Return the background's velocity as each observation would measure it, `[N, 2]`."""
    if survey.background is None:
        return None
    observations = survey.observations
    probes = Probes(observations.probes.position, observations.probes.time)
    return observations.along_probes(along_shore(survey.background, survey)(probes).double())


def _times(field: SampledField, factor: complex) -> SampledField:
    """Return a field whose vectors `u + iv` are multiplied by a complex `factor`."""
    product = factor * torch.complex(*field.values.unbind(1))
    return replace(field, values=torch.stack([product.real, product.imag], 1))
