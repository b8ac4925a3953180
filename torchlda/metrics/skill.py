"""The skill of a filter in a twin experiment, accumulated online."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchlda.bases.basis import Basis
from torchlda.core.layout import squared, to_real, twice
from torchlda.metrics import gaussian
from torchlda.metrics.spectra import relative_error, shell_spectrum

GRID = 16
# Sums over time in float64, by name. The sums of two periods add.
Sums = dict[str, Tensor]
MEANS = ["normalised_error", "coverage", "crps", "signal", "dispersion", "xc", "xc_resolved"]


class Skill:
    """Scores estimates of the modes `resolved` of a flow with the modes `basis`. The others count as zero.

    `parts` names ranges of modes that also get an RMSE and a correlation of their own.
    """

    def __init__(self, basis: Basis, resolved: Tensor, parts: Mapping[str, slice]) -> None:
        self.basis, self.resolved = basis, resolved
        self.parts = {"": slice(None)} | {f"_{name}": part for name, part in parts.items()}
        self.shells, self.resolved_shells = max(basis.reach) + 1, int(basis.wavenumbers[resolved].abs().max()) + 1

    @property
    def names(self) -> list[str]:
        """The keys of `scores`."""
        rmse, correlation, *parts = (name + part for part in self.parts for name in ("rmse", "correlation"))
        return [
            rmse,
            correlation,
            "nrmse",
            "nrmsse",
            *MEANS,
            "nrmse_resolved",
            "nrmsse_resolved",
            "nrmsse_mean",
            *parts,
        ]

    def widened(self, values: Tensor) -> Tensor:
        """Values of the resolved modes, among zeros for the rest."""
        return values.new_zeros(*values.shape[:-1], self.basis.modes).index_copy(-1, self.resolved, values)

    def of_belief(
        self, truth: Tensor, mean: Tensor, covariance: Tensor, prior_mean: Tensor, prior_variance: Tensor
    ) -> Tensor:
        """The scores that need a whole `covariance` or the prior, `[..., 3]`, so that neither has to be kept.

        `covariance` and `prior_variance` are in real form.
        """
        error, signal = (
            to_real(mean - truth[..., self.resolved]),
            gaussian.signal(to_real(mean - prior_mean), prior_variance),
        )
        return torch.stack([signal, *gaussian.spread_scores(error, covariance, prior_variance)], -1)

    def sums(self, truth: Tensor, mean: Tensor, variance: Tensor, information: Tensor) -> Sums:
        """Sum over the first axis, which is time. `information` is from `of_belief`."""
        estimate, gain = self.widened(mean), self.basis.gain
        real, visible = self.basis.real[self.resolved], self.basis.visible.view(-1, 2)[self.resolved].flatten()
        error, spread = to_real(mean - truth[..., self.resolved]), twice(variance.where(real, variance / 2))
        series = dict(zip(["signal", "normalised_error", "dispersion"], information.unbind(-1), strict=True))
        series["count"] = torch.ones_like(series["signal"])
        for name, score in ("coverage", gaussian.coverage), ("crps", gaussian.crps):
            series[name] = (score(error[..., None], spread[..., None]) * visible).sum(-1) / visible.sum()

        for suffix, weight in ("", gain), ("_resolved", self.widened(gain[self.resolved])):
            true, found, wrong = ((squared(x) @ weight).sqrt() for x in (truth, estimate, estimate - truth))
            series[f"norm{suffix}"], series[f"error{suffix}"] = true, wrong
            series[f"xc{suffix}"] = ((estimate * truth.conj()).real @ weight / (true * found)).nan_to_num()
        for name, power in ("true", squared(truth)), ("mean", squared(estimate)), ("variance", self.widened(variance)):
            series[f"spectrum_{name}"] = shell_spectrum(self.basis, power, self.shells)

        grid, modes = self.basis.grid(GRID), torch.stack([truth, estimate])
        sums = {name: values.double().sum(0) for name, values in series.items()}
        for suffix, part in self.parts.items():
            chosen = torch.zeros_like(gain)
            chosen[part] = 1
            true, found = self.basis.velocity(modes * chosen, grid).flatten(-3).double()
            moments = [x.sum(0) for x in (true, found, true**2, found**2, true * found)]
            sums[f"moments{suffix}"] = torch.stack(moments, -1)
        return sums

    def spectra(self, sums: Sums) -> dict[str, Tensor]:
        """The mean spectra by shell: of the truth, of the posterior mean, and of mean plus variance."""
        true, mean, variance = (sums[f"spectrum_{x}"] / sums["count"][..., None] for x in ("true", "mean", "variance"))
        shell = torch.arange(self.shells, dtype=true.dtype, device=true.device).expand_as(true)
        return {"wavenumber": shell, "spectrum_true": true, "spectrum_mean": mean, "spectrum_total": mean + variance}

    def scores(self, sums: Sums) -> dict[str, Tensor]:
        """Every score, for each experiment of the batch."""
        scores = {name: sums[name] / sums["count"] for name in MEANS}
        for suffix in self.parts:
            moments = sums[f"moments{suffix}"] / sums["count"][..., None, None]
            scores[f"rmse{suffix}"], scores[f"correlation{suffix}"] = _pointwise(moments)
        spectra = self.spectra(sums)
        for suffix, shells in ("", self.shells), ("_resolved", self.resolved_shells):
            scores[f"nrmse{suffix}"] = sums[f"error{suffix}"] / sums[f"norm{suffix}"]
            scores[f"nrmsse{suffix}"] = relative_error(
                spectra["spectrum_total"][..., :shells], spectra["spectrum_true"][..., :shells]
            )
        scores["nrmsse_mean"] = relative_error(spectra["spectrum_mean"], spectra["spectrum_true"])
        return {name: scores[name] for name in self.names}


def _pointwise(moments: Tensor) -> tuple[Tensor, Tensor]:
    """Equation (7) of Chen and Fu (2023) over time, averaged over the points and components that vary."""
    true, found, true_square, found_square, product = moments.unbind(-1)
    true_variance, found_variance = true_square - true**2, found_square - found**2
    varies = true_variance > 1e-10 * true_square.amax(-1, keepdim=True)
    rmse = ((true_square + found_square - 2 * product).clamp(min=0) / true_variance).sqrt()
    correlation = ((product - true * found) / (true_variance * found_variance).sqrt()).nan_to_num(0, 0, 0)
    return rmse.where(varies, torch.nan).nanmean(-1), correlation.where(varies, torch.nan).nanmean(-1)
