"""How much each candidate would lower a target's variance, if the current were one sampled flow.

The flow fixes where each of C candidates goes. A Gaussian's variance depends only on where it is
observed, and not on what is seen there. With `y` the `D = 2 P` velocities that a candidate reports
at P times, and `q` the target's K quantities, the summed variance falls by

    gain = tr(Cov(y, y)⁻¹ Cov(y, q) Cov(q, y)).

All covariances are given the record, the later reports of the platforms that are already out, and
the reports of the candidates that have been launched. So a candidate that joins any of those gains
little.
"""

import torch
from torch import Tensor

from torchlda.data.points import Probes
from torchlda.kriging.patch import Patch, lower_factor
from torchlda.products.planning.targets import Quantities

PROBES_AT_ONCE = 128  # of the candidates, whose covariances with themselves are computed together


class LaunchGains:
    """The gains of C candidates in one flow. Any of them can be launched, and taken back.

    Args:
        patch: The posterior with no launch.
        target: What is to be made better known.
        paths: Each candidate's P places and times in turn, as `C P` probes.
        reports: Whether each candidate still reports at each of those, `[C, P]`.
        errors: The covariance of the errors of one drifter's `u`, or of its `v`, `[P, P]`.
        slots: How many candidates may be launched at once.

    Attributes:
        variance: The target's summed variance.
        cross: `Cov(y, q)` of each candidate, `[C, D, K]`.
        own: `Cov(y, y)` of each, `[C, D, D]`.
    """

    def __init__(
        self,
        patch: Patch,
        target: Quantities,
        paths: Probes,
        reports: Tensor,
        errors: Tensor,
        slots: int,
    ) -> None:
        self.prior = patch.prior
        self.paths = paths
        self.count, self.points = reports.shape
        self.is_seen = reports.repeat(1, 2)[..., None]  # `[C, D, 1]`

        # Cov(a, b) = K(a, b) - Wa Wbᵀ, where W is the whitened covariance with the patch's values.
        self.whitened = self._by_candidate(_whitened(patch, paths))
        of_target = target(_whitened(patch, target.probes).mT)  # `[V, K]`
        among_probes = self.prior.matrix(target.probes, target.probes).float()
        self.variance = float(target(target(among_probes).mT).trace() - of_target.square().sum())
        self.cross = self._by_candidate(target(self.prior.matrix(paths, target.probes).float()))
        self.cross -= self.whitened @ of_target

        # A report that is never made gets a variance and no correlation, so it has no effect.
        self.errors = torch.block_diag(errors, errors) * self.is_seen * self.is_seen.mT
        self.errors += torch.diag_embed(errors[0, 0] * ~self.is_seen[..., 0])
        self.own = self._own_prior() - self.whitened @ self.whitened.mT + self.errors

        # The launched candidates' reports are `z`. These hold Cov(y, z), Cov(q, z) and Cov(z, z)⁻¹
        # as they are with no launch. An empty slot has only zeros in that inverse.
        size = slots * 2 * self.points
        self._with_launched = self.own.new_zeros(self.count, 2 * self.points, size)
        self._target_with_launched = self.own.new_zeros(self.cross.shape[-1], size)
        self._precision = torch.zeros(size, size, dtype=torch.float64)
        self._first_cross = self.cross.clone()
        self._held: list[int | None] = [None] * slots

    def gains(self) -> Tensor:
        """Return what each candidate would gain, `[C]`. That of a launched one has no meaning."""
        factor, failed = torch.linalg.cholesky_ex(self.own)
        solved = torch.cholesky_solve(self.cross @ self.cross.mT, factor)
        return solved.diagonal(0, -2, -1).sum(-1).where(failed == 0, 0)

    def launch(self, candidate: int, slot: int) -> None:
        """Condition on the reports of a candidate, and keep it in an empty slot."""
        rows = self._rows(slot)
        if self._held[slot] != candidate:
            self._with_launched[..., rows] = self._with_all(candidate)
            self._target_with_launched[:, rows] = self._first_cross[candidate].mT
            self._held[slot] = candidate
        # The innovation is the part of its reports that those of the others do not predict.
        with_launched = self._with_launched[candidate].double()
        innovation = -self._precision @ with_launched.mT
        innovation[rows] += torch.eye(2 * self.points)
        self._update(innovation, with_launched @ innovation, sign=1)

    def recall(self, slot: int) -> None:
        """Undo the launch in a slot, whichever others have been made since."""
        rows = self._rows(slot)
        self._update(self._precision[:, rows], self._precision[rows, rows], sign=-1)
        self._precision[rows] = 0  # but for rounding, these are zero already
        self._precision[:, rows] = 0

    def _update(self, weights: Tensor, covariance: Tensor, sign: int) -> None:
        """Take in, or with a `sign` of -1 forget, the values `weightsᵀ z` of this `covariance`."""
        factor = lower_factor(covariance)
        to_unit = torch.linalg.solve_triangular(factor.mT, weights, upper=True, left=False)
        self._precision.addmm_(to_unit, to_unit.mT, alpha=sign)
        with_reports = self._with_launched @ to_unit.float()
        with_target = self._target_with_launched @ to_unit.float()
        self.own.baddbmm_(with_reports, with_reports.mT, alpha=-sign)
        self.cross.flatten(0, 1).addmm_(with_reports.flatten(0, 1), with_target.mT, alpha=-sign)
        self.variance -= sign * float(with_target.square().sum())

    def _with_all(self, candidate: int) -> Tensor:
        """Return the covariance of all candidates' reports with one's, before any launch."""
        path = self.paths[candidate * self.points : (candidate + 1) * self.points]
        covariance = self._by_candidate(self.prior.matrix(self.paths, path).float())
        covariance *= self.is_seen[candidate].mT
        covariance -= self.whitened @ self.whitened[candidate].mT
        covariance[candidate] += self.errors[candidate]
        return covariance

    def _own_prior(self) -> Tensor:
        """Return the prior's covariance of each candidate's velocities, `[C, D, D]`."""
        blocks = []
        for piece in self.paths.pieces(self.points * max(1, PROBES_AT_ONCE // self.points)):
            shape = 2, len(piece) // self.points, self.points
            pairs = self.prior.covariance(piece, piece).reshape(*shape, *shape)
            blocks.append(pairs.diagonal(0, 1, 4).movedim(-1, 0).flatten(3).flatten(1, 2))
        return torch.cat(blocks).float() * self.is_seen * self.is_seen.mT

    def _by_candidate(self, rows: Tensor) -> Tensor:
        """Return rows `[2 C P, X]` as `[C, D, X]`, with zeros for the reports that are not made."""
        by_component = rows.unflatten(0, (2, self.count, self.points))
        return (by_component.transpose(0, 1).flatten(1, 2) * self.is_seen).contiguous()

    def _rows(self, slot: int) -> slice:
        return slice(2 * self.points * slot, 2 * self.points * (slot + 1))


def _whitened(patch: Patch, probes: Probes) -> Tensor:
    """Return `K(probes, values) L⁻ᵀ`, where `L Lᵀ` is the covariance of the patch's values."""
    cross = patch.cross_covariance(probes).mul_(patch.seen).flatten(0, 1)
    return torch.linalg.solve_triangular(patch.factor, cross.mT, upper=False).mT
