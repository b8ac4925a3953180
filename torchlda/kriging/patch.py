"""Kriging from a few hundred observations, with a dense Cholesky factor.

In the shapes, `N` counts observations, `P` probes and `Q` the components of either. A probe is a
place, a time and the quantities wanted there.
"""

import torch
from torch import Tensor

from torchlda.core import linalg
from torchlda.core.devices import is_surely_all
from torchlda.core.errors import InputError
from torchlda.core.layout import diagonal
from torchlda.data.points import PointObservations, Probes
from torchlda.priors.base import FieldPrior, most_pairs
from torchlda.priors.slip import Slip


def observed_covariance(prior: FieldPrior, slip: Slip, observations: PointObservations) -> Tensor:
    """Return the covariance of the observations' values, errors included, as `[Q N, Q N]`.

    The values are in the order of `values.mT.flatten()`. One that is missing is given a variance of
    one and no correlation, so that it has no effect.
    """
    probes = observations.probes
    # A user's prior may return a matrix that it keeps, so the errors are added to a copy.
    covariance = slip.add_to(
        prior.matrix(probes, probes).to(torch.float32, copy=True), observations
    )
    seen = observations.values.mT.isfinite().flatten()
    if not is_surely_all(seen):
        covariance = covariance.where(seen[:, None] & seen, 0)
        diagonal(covariance).add_(~seen)
    return covariance


def lower_factor(covariance: Tensor) -> Tensor:
    """Return the lower Cholesky factor. If rounding spoilt the matrix, raise its diagonal."""
    factor, failed = torch.linalg.cholesky_ex(covariance.mT)  # the same matrix, in LAPACK's layout
    margin = linalg.relative_jitter(covariance)
    while failed:
        if margin >= 1:
            raise InputError("The prior's covariance is not positive definite, or is not finite.")
        raised = linalg.add_to_diagonal(covariance, margin * diagonal(covariance))
        factor, failed = torch.linalg.cholesky_ex(raised)
        margin *= 10
    return factor


class Patch:
    """The posterior given some `observations` alone. It has `V = Q N` values.

    Attributes:
        seen: Whether each value is there, and not NaN, `[V]`.
        factor: The lower triangular `L`, `[V, V]`, such that `L Lᵀ` is the values' covariance.
    """

    def __init__(self, prior: FieldPrior, slip: Slip, observations: PointObservations) -> None:
        self.prior = prior
        self.observations = observations
        self.seen = observations.values.mT.isfinite().flatten()
        self.factor = lower_factor(observed_covariance(prior, slip, observations))

    @property
    def precision(self) -> Tensor:
        """The inverse of the values' covariance, `[V, V]`."""
        return torch.cholesky_inverse(self.factor)

    @property
    def log_likelihood(self) -> float:
        """The log density of the observations' values, up to a constant."""
        values = self.observations.values.mT.reshape(-1, 1).float().nan_to_num()
        whitened = torch.linalg.solve_triangular(self.factor, values, upper=False)
        # log p(y) = -|L⁻¹ y|² / 2 - log det L
        misfit = whitened.double().square().sum() / 2
        log_determinant = diagonal(self.factor).double().log().sum()
        return -float(misfit + log_determinant)

    def weights(self, values: Tensor) -> Tensor:
        """Return the precision times `values` `[S, N, Q]`, as `[S, V]`."""
        flat = values.mT.flatten(1).float().where(self.seen, 0)
        return torch.cholesky_solve(flat.mT, self.factor).mT

    def cross_covariance(self, probes: Probes, prior: FieldPrior | None = None) -> Tensor:
        """Return the covariance of the probes with the values, as `[Q, P, V]`.

        With a `prior` that is one part of the patch's own, it is that part that the probes look at.
        """
        covariance = (prior or self.prior).matrix(probes, self.observations.probes)
        return covariance.float().unflatten(0, (-1, len(probes)))

    def covariance_at(self, probes: Probes, prior: FieldPrior | None = None) -> Tensor:
        """Return the posterior covariance of each probe's components, `[P, Q, Q]`."""
        # covariance = K(p, p) - Wᵀ W, where W = L⁻¹ K(y, p) is the whitened cross-covariance.
        explained = []
        for piece in probes.pieces(most_pairs(probes) // len(self.observations)):
            cross = self.cross_covariance(piece, prior).mul_(self.seen)
            columns = cross.flatten(0, 1).mT
            whitened = torch.linalg.solve_triangular(self.factor, columns, upper=False)
            whitened = whitened.mT.view(cross.shape).transpose(0, 1)
            explained.append(whitened @ whitened.mT)
        return (prior or self.prior).variance(probes).float() - torch.cat(explained)
