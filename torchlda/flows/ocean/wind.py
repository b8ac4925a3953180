"""The large-scale wind over sea ice. Units are km and days."""

from __future__ import annotations

import torch
from torch import Tensor

from torchlda.bases.basis import Basis
from torchlda.bases.families import SweepBasis
from torchlda.core.errors import InputError
from torchlda.core.periodic import Size
from torchlda.flows.densities import pearson_density
from torchlda.flows.linear import LinearFlow
from torchlda.flows.multiplicative import MultiplicativeFlow, standard_values
from torchlda.flows.process import OrnsteinUhlenbeck

METRES_PER_SECOND = 86.4  # one m/s, in km/day
WAVE_MODES = 4  # each of `u` and `v` has a wave along x and a wave along y


def wind_basis(size: Size) -> Basis:
    """Return the basis with the wavenumbers (0, 0), (±1, 0) and (0, ±1) of `u` and of `v`.

    Its six modes are the uniform `u`, the uniform `v`, the two waves of `u`, and those of `v`.
    """
    wavenumbers = torch.tensor([[1, 0], [0, 1], [1, 0], [0, 1]])
    directions = torch.tensor([[1.0, 0.0], [1.0, 0.0], [0.0, 1.0], [0.0, 1.0]])
    return SweepBasis(0, size) + SweepBasis(1, size) + Basis(wavenumbers, directions, size)


def _per_mode(uniform: tuple[float, float], waves: float) -> Tensor:
    """Return a value for each mode of `wind_basis`: the two uniform modes' and then the waves'."""
    return torch.tensor([*uniform] + [waves] * WAVE_MODES)


class StochasticWind(MultiplicativeFlow):
    """A random wind with the statistics of hourly ERA5 10 m wind over Arctic sea ice.

    Each of `u` and `v` has five Fourier modes: a uniform part, and the longest waves along x and
    along y. The waves are intermittent. The arguments are in m/s, but the flow's velocity is in
    km/day.

    The defaults were measured along three MOSAiC buoys from May to September 2020. The uniform part
    comes from their wind, and the waves from its differences between them.

    Args:
        size: The side of the periodic domain, in km.
        mean: The means of the uniform `u` and `v`, in m/s.
        std: Their standard deviations, in m/s.
        skewness: Their skewnesses.
        kurtosis: Their kurtoses. That of a Gaussian is 3.
        memory: Their decorrelation times, in days.
        wave_std: The standard deviation of the real part of each wave's coefficient, in m/s.
        wave_kurtosis: The kurtosis of that real part.
        wave_memory: The waves' decorrelation time, in days.

    Raises:
        InputError: If a memory is not positive, a standard deviation is negative, or a kurtosis
            does not exceed `1.8 + 1.5 skewness²`.

    Examples:
        >>> wind = StochasticWind()
        >>> state = wind.sample(torch.randn(wind.width), torch.tensor(0.0))
        >>> wind.velocity(state, wind.basis.grid(4)).shape  # in km/day
        torch.Size([4, 4, 2])
    """

    def __init__(
        self,
        size: float = 200.0,
        *,
        mean: tuple[float, float] = (-0.6, -1.6),
        std: tuple[float, float] = (3.8, 4.6),
        skewness: tuple[float, float] = (-0.35, -0.16),
        kurtosis: tuple[float, float] = (3.15, 2.63),
        memory: tuple[float, float] = (1.8, 1.5),
        wave_std: float = 0.29,
        wave_kurtosis: float = 5.5,
        wave_memory: float = 0.55,
    ) -> None:
        if not (min(*memory, wave_memory) > 0 and min(*std, wave_std) >= 0):
            raise InputError(
                "The wind's memories must be positive, and its standard deviations not negative."
            )
        basis = wind_basis(size)
        damping = 1 / _per_mode(memory, wave_memory)
        # The real part of a mode has the variance `noise² / (4 damping)`.
        noise = METRES_PER_SECOND * _per_mode(std, wave_std) * (4 * damping).sqrt()
        forcing = METRES_PER_SECOND * _per_mode(mean, 0) * damping
        process = OrnsteinUhlenbeck(basis.modes, damping, noise, forcing=forcing)

        # The real and the imaginary part of a mode have the same density.
        skewnesses = _per_mode(skewness, 0).double().repeat_interleave(2)
        kurtoses = _per_mode(kurtosis, wave_kurtosis).double().repeat_interleave(2)
        values = standard_values()
        density = pearson_density(values, skewnesses[:, None], kurtoses[:, None])
        super().__init__(LinearFlow(basis, process), values, density)
