"""A day's forecast of the standard sea-ice case, beside Chen, Fu and Manucharyan's (2021) setting.

Both run the same code, with velocities interpolated from an FFT and the ocean held for a quarter of
a day. The reference has the paper's 15 × 15 boxes and 1/384-day floe step. The ocean has about the
calibrated spectrum.
"""

from collections.abc import Callable

import torch

import torchlda as lda
from benchmarks.timing import Row, best, seconds
from torchlda.bases.lattice import half_plane, within_radius
from torchlda.flows.running import equal_steps, first_state

MEMBERS = 200
FLOES = 30
KMAX = 12
SIDE = 200.0  # km
ROUNDS = 3
# The reference is far slower, so it is timed over a shorter forecast.
REFERENCE_DAYS = 0.25
DEFAULT_DAYS = 10


def ocean() -> lda.LinearFlow:
    """Return an ocean whose damping and noise roughly follow those of the calibrated one."""
    wavenumbers = half_plane(KMAX)
    basis = lda.IncompressibleBasis(wavenumbers[within_radius(wavenumbers, KMAX)], SIDE)
    k = basis.wavenumbers.float().norm(dim=-1)
    damping = k**2 / 400
    noise = k / 200**0.5 * 0.7 / (1 + (k / 3.5) ** 2.5)  # sqrt(2 damping) times a mode's spread
    return lda.LinearFlow(basis, lda.OrnsteinUhlenbeck(basis.modes, damping, noise))


def measure(device: torch.device, target: float) -> Row:
    """Return the seconds for a day's forecast, in the paper's setting and in the default one."""
    parts = (ocean(), lda.StochasticWind(), lda.Floes.random(FLOES))
    generator = torch.Generator().manual_seed(0)

    def timer(ice: lda.SeaIce, days: float) -> Callable[[], float]:
        state = first_state(ice.to(device), 0.0, torch.Size([MEMBERS]), generator)
        steps = ice.steps(days)
        noise = torch.randn(steps, MEMBERS, ice.noises, generator=generator).to(device)

        def work() -> None:
            ice.forecast(state, *equal_steps(0, days, steps, ice.domain), noise)

        return lambda: seconds(work) / days

    reference = lda.SeaIce(*parts, substeps=96, cubature=lda.Boxes(15))
    default = lda.SeaIce(*parts)
    slow, fast = best(ROUNDS, timer(reference, REFERENCE_DAYS), timer(default, DEFAULT_DAYS))
    return {
        "ratio": round(slow / fast),
        "target": target,
        "reference_s": round(slow, 2),
        "default_s": round(fast, 4),
    }


ROWS = {"floe-forecast": lambda device: measure(device, target=20)}
