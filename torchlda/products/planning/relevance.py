"""The observations that matter to a plan, and the analysis that is made of those alone.

A long record takes a minute to solve, and most of it says nothing of the days ahead. Leaving
observations out still gives a true posterior, whose errors are only a little larger.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchlda.analysis.analysis import Analysis
from torchlda.data.points import PointObservations, Probes
from torchlda.kriging.neighbours import THINNING, Neighbourhoods
from torchlda.kriging.posterior import Kriging
from torchlda.priors.base import FieldPrior

MOST_SOLVED = 2000  # observations, from which the samples of the flow are drawn


def most_relevant(prior: FieldPrior, probes: Probes, scope: Tensor, count: int) -> Tensor:
    """Return the ascending rows of the `count` probes that say the most about a `scope`.

    The scope is a lowest and a highest `x`, `y` and time, `[2, 3]`. A probe is worth more the
    nearer it is, and the fewer others stand beside it. So a crowd within the scope is thinned too.
    """
    if len(probes) <= count:
        return torch.arange(len(probes))
    index = Neighbourhoods(prior, probes)
    dx, dy, lag = abs(index.events - index.events.clip(*scope.numpy())).T
    distance = np.sqrt(dx**2 + dy**2 + index.yardstick.distance(lag) ** 2)
    scores = (distance + index.yardstick.eddy_size) / index.spacing**THINNING
    # Equal scores are common, and their order must not follow that of time.
    shuffle = np.random.default_rng(0).permutation(len(scores))
    best = shuffle[scores[shuffle].argsort(kind="stable")[:count]]
    return torch.from_numpy(np.sort(best))


@dataclass(frozen=True, eq=False, repr=False)
class NearbyAnalysis(Analysis):
    """An analysis that kriges only the observations that matter most to a `scope`."""

    scope: Tensor = field(kw_only=True)

    @staticmethod
    def of(analysis: Analysis, scope: Tensor) -> "NearbyAnalysis":
        """Return the part of an `analysis` that matters to a `scope`. It computes on the host."""
        return NearbyAnalysis(analysis.survey, analysis.prior, analysis.settings, scope=scope)

    @cached_property
    def kernel(self) -> FieldPrior:
        """The prior, with the inertial frequency of the middle of the scope."""
        middle = self.scope[:, :2].mean(0, keepdim=True)
        return self.model.kernel.at_coriolis(self.frame.coriolis(middle)[0])

    @cached_property
    def evidence(self) -> PointObservations:
        """The observations that are kept."""
        whole = self.model.evidence
        return whole[most_relevant(self.kernel, whole.probes, self.scope, MOST_SOLVED)]

    @cached_property
    def posterior(self) -> Kriging:
        return Kriging(self.kernel, self.model.errors, self.evidence, self.settings)
