"""How well a filter recovered the ocean, the wind and the floes."""

import torch
from torch import Tensor

from torchlda.bases.basis import Basis
from torchlda.core.layout import to_real, twice
from torchlda.filters.ensemble.posterior import moments
from torchlda.flows.ocean.quasigeostrophic import QuasiGeostrophicFlow
from torchlda.flows.spectral import SpectralFlow
from torchlda.metrics import gaussian, pooled
from torchlda.particles.ice.system import SeaIce

POINTS, SPREAD_POINTS, WIND_POINTS = 128, 32, 4  # a side, of the grids that are scored
SHELLS = 21  # |k| rounded up, with all from the last on together
LARGE, SMALL = slice(1, 4), slice(7, 13)
EXTREME = 2.0  # standard deviations
Sums = dict[str, Tensor]


def score_names(wind: SpectralFlow | None, lower: bool) -> list[str]:
    """The keys of `IceScorer.scores`."""
    parts = ["velocity", "vorticity", "floe_velocity", "spin", *["wind"] * (wind is not None), *["lower"] * lower]
    both = [f"{part}_{score}" for part in parts for score in ("correlation", "rmse")]
    gusts = ["extreme_wind_rmse"] * (wind is not None)
    return ["correlation", "rmse", "coverage", *both, "large_scale_rmse", "small_scale_rmse", *gusts]


def surface(ocean: SpectralFlow) -> Basis:
    """The modes of the layer that floes feel. They come first in the state."""
    return ocean.layer if isinstance(ocean, QuasiGeostrophicFlow) else ocean.basis


class IceScorer:
    """Compares states of `model` with those of `truth`. `lower_layer_factors` give a model its `lower` layer."""

    def __init__(self, truth: SeaIce, model: SeaIce, lower: Tensor | None) -> None:
        self.truth, self.model, self.lower, self.basis = truth, model, lower, surface(truth.flow)
        self.resolved = surface(model.flow).within(self.basis)
        self.shells = self.basis.wavenumbers.double().norm(dim=-1).ceil().long().clamp(max=SHELLS - 1)

    def quick(self, state: Tensor, members: Tensor) -> Sums:
        """The sums for what changes within hours: the floes' motions and the wind."""
        mean = members.mean(0)
        true, found = self.truth.motions_of(state), self.model.motions_of(mean)
        sums = {"floe_velocity": pooled.sums(true[..., :2].flatten(-2), found[..., :2].flatten(-2))}
        sums["spin"] = pooled.sums(true[..., 2], found[..., 2])
        if self.truth.wind is None or self.model.wind is None:
            return sums
        true, found, basis = self.truth.wind_of(state), self.model.wind_of(mean), self.truth.wind.basis
        sums["wind"] = pooled.sums(*(basis.velocity(x, basis.grid(WIND_POINTS)).flatten(-3) for x in (true, found)))
        usual = twice(self.model.wind.prior(basis.size.new_zeros(())).variance / 2)
        extreme = (to_real(true) ** 2 > EXTREME**2 * usual) & twice(basis.wavenumbers.any(-1))
        both_signs = (pooled.sums(sign * to_real(true), sign * to_real(found), extreme) for sign in (1, -1))
        return sums | {"extreme_wind": torch.add(*both_signs)}  # so that errors are over their size, not their spread

    def slow(self, state: Tensor, members: Tensor) -> Sums:
        """The sums for the ocean."""
        basis, model = self.basis, surface(self.model.flow)
        true, *below = self.truth.flow_of(state).split(basis.modes, -1)
        ensemble, *deep = self.model.flow_of(members).split(model.modes, -1)
        mean = ensemble.mean(0)
        lower = [layer.mean(0) for layer in deep] if self.lower is None else [mean * self.lower]
        speeds = (x.velocity(c, basis.grid(POINTS)).norm(dim=-1).flatten(-2) for x, c in [(basis, true), (model, mean)])
        grid, size = basis.grid(SPREAD_POINTS), basis.gain.sqrt()
        centre, variance = moments(model.velocity(ensemble, grid).flatten(-3), None)
        covered = gaussian.coverage(centre - basis.velocity(true, grid).flatten(-3), variance).double()

        def by_shell(modes: Tensor, estimate: Tensor, weight: Tensor) -> Tensor:
            widened = torch.zeros_like(modes).index_copy(-1, self.resolved, estimate)
            return pooled.shell_sums(modes * weight, widened * weight, self.shells, SHELLS)

        sums = {"speed": pooled.sums(*speeds), "covered": torch.stack([torch.ones_like(covered), covered], -1)}
        sums["velocity"] = by_shell(true, mean, size)
        sums["vorticity"] = by_shell(true, mean, size * basis.wavevectors.norm(dim=-1))
        return sums | {"lower": by_shell(below[0], lower[0], size)} if below and lower else sums

    @staticmethod
    def scores(sums: Sums) -> dict[str, Tensor]:
        """Each `[runs]`."""
        scores = dict(zip(["correlation", "rmse"], pooled.agreement(sums["speed"]), strict=True))
        scores["coverage"] = sums["covered"][..., 1] / sums["covered"][..., 0]
        parts = {name: x.sum(-2) if x.ndim == 3 else x for name, x in sums.items() if name not in ("speed", "covered")}
        parts |= {"large_scale": sums["velocity"][:, LARGE].sum(1), "small_scale": sums["velocity"][:, SMALL].sum(1)}
        for name, totals in parts.items():
            scores[f"{name}_correlation"], scores[f"{name}_rmse"] = pooled.agreement(totals)
        return scores

    @staticmethod
    def by_scale(sums: Sums) -> dict[str, Tensor]:
        """The correlation of all the modes up to each wavenumber, `[runs, N]`."""
        curves = {
            f"{name}_correlation_up_to": pooled.agreement(sums[name].cumsum(1)[:, 1:-1])[0]
            for name in ("velocity", "vorticity")
        }
        return curves | {"wavenumber": torch.arange(1.0, SHELLS - 1).expand(len(sums["speed"]), -1)}
