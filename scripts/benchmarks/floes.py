"""A day's forecast of the standard sea-ice case, beside the setting of Chen, Fu and Manucharyan (2021).

Both run the same code, with velocities interpolated from an FFT and the ocean held for a quarter of a day. The
reference has the paper's 15 × 15 boxes and 1/384-day floe step. The ocean has about the calibrated spectrum.
"""

from collections.abc import Callable

import torch

import torchlda as lda
from benchmarks.timing import Row, best, seconds
from torchlda.bases.lattice import half_plane, within_radius
from torchlda.flows.running import first_state, subdivided

MEMBERS, FLOES, KMAX, ROUNDS = 200, 30, 12, 3


def measure(device: torch.device, target: float) -> Row:
    wavenumbers = half_plane(KMAX)
    basis = lda.IncompressibleBasis(wavenumbers[within_radius(wavenumbers, KMAX)], 200.0)
    k = basis.wavenumbers.float().norm(dim=-1)
    process = lda.OrnsteinUhlenbeck(basis.modes, k**2 / 400, k / 200**0.5 * 0.7 / (1 + (k / 3.5) ** 2.5))
    parts = lda.LinearFlow(basis, process), lda.StochasticWind(), lda.Floes.random(FLOES)
    generator = torch.Generator().manual_seed(0)

    def timer(ice: lda.SeaIce, days: float) -> Callable[[], float]:
        state, steps = first_state(ice.to(device), 0.0, torch.Size([MEMBERS]), generator), ice.steps(days)
        noise = torch.randn(steps, MEMBERS, ice.noises, generator=generator).to(device)
        return lambda: seconds(lambda: ice.forecast(state, *subdivided(0, days, steps, ice.domain), noise)) / days

    reference, default = lda.SeaIce(*parts, substeps=96, cubature=lda.Boxes(15)), lda.SeaIce(*parts)
    slow, fast = best(ROUNDS, timer(reference, 0.25), timer(default, 10))
    return {"ratio": round(slow / fast), "target": target, "reference_s": round(slow, 2), "default_s": round(fast, 4)}


ROWS = {"floe-forecast": lambda device: measure(device, target=20)}
