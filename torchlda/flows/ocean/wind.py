"""The large-scale wind over sea ice. Units are km and days."""

import torch

from torchlda.bases.basis import Basis
from torchlda.bases.families import SweepBasis
from torchlda.core.errors import InputError
from torchlda.core.periodic import Size
from torchlda.flows.densities import pearson
from torchlda.flows.linear import LinearFlow
from torchlda.flows.multiplicative import MultiplicativeFlow, standard_values
from torchlda.flows.process import OrnsteinUhlenbeck

METRES_PER_SECOND = 86.4  # in km/day


def wind_basis(size: Size) -> Basis:
    """The wavenumbers (0, 0), (±1, 0) and (0, ±1) of `u` and of `v`: the two uniform modes, then `u`'s waves."""
    waves = Basis(torch.eye(2, dtype=torch.long).repeat(2, 1), torch.eye(2).repeat_interleave(2, 0), size)
    return SweepBasis(0, size) + SweepBasis(1, size) + waves


class StochasticWind(MultiplicativeFlow):
    """A wind of five Fourier modes a component, with the statistics of hourly ERA5 10 m wind over Arctic sea ice.

    The defaults were measured along three MOSAiC buoys from May to September 2020: the uniform part from their
    wind, and the waves from its differences between them. The waves are intermittent.

    Args:
        size: The side of the domain, in km.
        mean: Of the uniform `u` and `v`, in m/s; `std`, `skewness`, `kurtosis` and `memory`, in days, likewise.
        wave_std: Of the real part of each wave's coefficient, in m/s; `wave_kurtosis` and `wave_memory` likewise.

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
        def each(uniform: tuple[float, float], waves: float) -> torch.Tensor:
            return torch.tensor([*uniform, *[waves] * 4])

        if not (min(*memory, wave_memory) > 0 and min(*std, wave_std) >= 0):
            raise InputError("The wind's memories must be positive, and its standard deviations not negative.")
        damping = 1 / each(memory, wave_memory)
        noise = METRES_PER_SECOND * each(std, wave_std) * (4 * damping).sqrt()
        process = OrnsteinUhlenbeck(6, damping, noise, forcing=METRES_PER_SECOND * each(mean, 0) * damping)
        moments = (x.double().repeat_interleave(2)[:, None] for x in (each(skewness, 0), each(kurtosis, wave_kurtosis)))
        super().__init__(LinearFlow(wind_basis(size), process), standard_values(), pearson(standard_values(), *moments))
