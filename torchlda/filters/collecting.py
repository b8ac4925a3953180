"""The result of a run of any filter, which takes its form from the filter's beliefs."""

from dataclasses import dataclass, fields, replace
from typing import cast

import torch
import xarray as xr
from torch import Tensor

from torchlda.core.axes import Axes
from torchlda.core.errors import InputError
from torchlda.filters import datasets
from torchlda.filters.base import Collector, Diagnostics
from torchlda.filters.beliefs import Belief, as_ensemble, checked_belief
from torchlda.filters.ensemble.posterior import Ensemble, EnsembleHistory, EnsemblePosterior
from torchlda.filters.gaussian.posterior import Posterior, PosteriorBuilder
from torchlda.filters.gaussian.state import Gaussian
from torchlda.flows.base import Flow
from torchlda.flows.fields import RandomFields
from torchlda.flows.linear import LinearFlow

KEEP_CHOICES = "variance", "covariance", "members"


@dataclass(frozen=True)
class MomentsPosterior(EnsemblePosterior):
    """The beliefs of a filter that has no members, about a flow that is not linear.

    If the covariance was kept, sigma points stand in for the members. They give the spread of the
    velocity.

    Attributes:
        covariance: The covariance in real form, `[T, ..., width, width]`, if it was kept.
    """

    covariance: Tensor | None = None

    _axes = Axes(
        indexed="T",
        steps="T",
        time="T",
        mean="T ... n",
        variance="T ... n",
        members="T N ... n",
        covariance="T ... w w",
    )

    def draw(self, count: int, generator: torch.Generator) -> RandomFields:
        """Refuse, because sigma points are not draws."""
        raise InputError("This filter has no members, so its result has no whole currents to draw.")

    def _distribution_variables(self, axes: datasets.StateAxes) -> dict[str, xr.DataArray]:
        """Return the covariance for a dataset, which has no use for the sigma points."""
        if self.covariance is None:
            return {}
        return {"state_covariance": datasets.labelled(self.covariance, ["row", "column"])}

    def _kept_members(self) -> Tensor:
        """Return the sigma points, or say how to keep them."""
        if self.members is None:
            raise InputError(
                "The spread of the velocity needs the covariance: pass keep='covariance'."
            )
        return self.members


class MomentsHistory:
    """A collector that gathers `Gaussian` beliefs or `Moments` into a `MomentsPosterior`."""

    def __init__(self, flow: Flow, keep: str) -> None:
        self.flow = flow
        self.keep = keep
        # The history of the means, as ensembles without spread, gives the fields of the result.
        self.means = EnsembleHistory(flow, "variance")
        self.variances: list[Tensor] = []
        self.gaussians: list[Gaussian] = []

    def add(self, step: int, state: Belief) -> None:
        """Keep `state` as the belief after `step` steps."""
        self.means.add(step, Ensemble(state.mean.expand(2, *state.mean.shape)))
        self.variances.append(state.variance)
        if self.keep == "covariance":
            if not isinstance(state, Gaussian):
                raise InputError("This filter has no covariance to keep: pass keep='variance'.")
            self.gaussians.append(state)

    def posterior(self, edges: Tensor, diagnostics: Diagnostics) -> MomentsPosterior:
        """Return all that was kept. `edges` are the times of the steps."""
        means = self.means.posterior(edges, diagnostics)
        shared = {field.name: getattr(means, field.name) for field in fields(means)}
        posterior = replace(MomentsPosterior(**shared), variance=torch.stack(self.variances))
        if not self.gaussians:
            return posterior
        covariance = torch.stack([belief.covariance for belief in self.gaussians])
        members = torch.stack([as_ensemble(belief).members for belief in self.gaussians])
        return replace(posterior, covariance=covariance, members=members)


class BeliefHistory(Collector[Belief, Posterior | EnsemblePosterior]):
    """A collector for the filter called `name`, which is chosen when the first belief comes."""

    def __init__(self, flow: Flow, keep: str, name: str) -> None:
        if keep not in KEEP_CHOICES:
            raise InputError(f"keep must be one of {KEEP_CHOICES}, not {keep!r}.")
        self.flow = flow
        self.keep = keep
        self.name = name
        self.history: EnsembleHistory | PosteriorBuilder | MomentsHistory | None = None

    def add(self, step: int, state: Belief) -> None:
        """Keep `state` as the belief after `step` steps."""
        belief = checked_belief(state, self.flow, state.mean.shape[:-1], self.name)
        if self.history is None:
            self.history = self._history_for(belief)
        # A copy is kept, in case the filter changes its tensors in place.
        self.history.add(step, cast(Ensemble, belief.map(Tensor.clone)))

    def posterior(self, edges: Tensor, diagnostics: Diagnostics) -> Posterior | EnsemblePosterior:
        """Return all that was kept. `edges` are the times of the steps."""
        assert self.history is not None
        return self.history.posterior(edges, diagnostics)

    def _history_for(self, belief: Belief) -> EnsembleHistory | PosteriorBuilder | MomentsHistory:
        if isinstance(belief, Ensemble):
            return EnsembleHistory(self.flow, self.keep)
        if self.keep == "members":
            raise InputError(f"{self.name} has no members to keep: pass keep='variance'.")
        if isinstance(self.flow, LinearFlow) and belief.mean.is_complex():
            return PosteriorBuilder(self.flow, self.keep)
        return MomentsHistory(self.flow, self.keep)
