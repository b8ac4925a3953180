"""The energy spectrum of a mapped current, after Algorithm 3 of Mohamad and Majda (2018)."""

import math
from collections.abc import Iterator

import torch
import xarray as xr

from torchlda.analysis.calibration import sample_patches
from torchlda.analysis.model import SurveyModel
from torchlda.core.layout import diagonal
from torchlda.data.points import Probes
from torchlda.kriging.patch import Patch
from torchlda.priors.base import FieldPrior
from torchlda.priors.multiscale import MultiscaleKernel

BANDS_PER_OCTAVE = 2
PATCHES = 8  # over which energies are averaged. Each is a few hundred nearby observations.
# The spectrum runs from this over the longest part's length to this over the shortest's.
LOWEST = 0.25
HIGHEST = 4.0


def energy_spectrum(kernel: MultiscaleKernel, model: SurveyModel) -> xr.Dataset:
    """Return the spectra of the mean and of mean plus variance, and how far the data decide them.

    A part is one term of the kernel, such as the short-lived eddies of one size. Each has the shape
    of its own spectrum, and the energy that the posterior gives it at the drifters. So a part that
    the drifters say little about keeps its fitted energy, and has none in the mean.

    Observations see a wave that is longer than their span only as a nearly uniform flow, so they
    measure its speed but not its length. Such a band counts as unexplained, and one that is longer
    than the map is left out.
    """
    parts = [part for part in kernel if part.length.isfinite()]
    if not parts:
        return xr.Dataset()
    longest_wave = float(model.survey.domain.extent.max())
    edges = _band_edges(torch.cat([part.length for part in parts]), longest_wave)
    neighbours = model.settings.least_neighbours
    _, errors, evidence = model.on_device
    whole = model.place(kernel).to(model.device)
    patches = sample_patches(whole, errors, evidence, neighbours, PATCHES)
    alone = [model.place(MultiscaleKernel([part])).to(model.device) for part in parts]
    moments = _part_moments(alone, patches).cpu()

    # The share of each part's energy that lies in each band, `[bands, parts]`.
    shares = torch.cat(
        [-part.energy_above(edges).diff(dim=0) / part.variance for part in parts], -1
    )
    # The current in a band is the sum of the parts, each times the root of its share. Parts of like
    # size are summed before they are squared, since the data know their sum better than either.
    amplitudes = shares.clamp(min=0).sqrt()
    energies = torch.einsum("bp,mpq,bq->mb", amplitudes, moments, amplitudes)
    of_mean, of_prior, removed = energies / edges.diff()
    explained = (removed / of_prior).nan_to_num().clamp(0, 1)
    position = model.evidence.probes.position
    span = (position.amax(0) - position.amin(0)).max()
    is_spanned = 2 * math.pi / edges[:-1] <= span
    spectra = {
        "spectrum": of_mean + (1 - explained) * of_prior,
        "spectrum_of_mean": of_mean,
        "spectrum_explained": explained * is_spanned,
    }
    centres = (edges[1:] * edges[:-1]).sqrt()
    return xr.Dataset(
        {name: ("wavenumber", values.numpy()) for name, values in spectra.items()},
        {"wavenumber": centres.numpy()},
    )


def _part_moments(parts: list[FieldPrior], patches: Iterator[tuple[Patch, int]]) -> torch.Tensor:
    """Return three matrices `[3, parts, parts]`, for one component amid the patches.

    They hold the products of the parts' means, the parts' prior covariance, and how much of that
    covariance the data remove.
    """
    found = []
    for patch, middle in patches:
        own = patch.observations
        probes = Probes(own.probes.position[:middle], own.probes.time[:middle])
        cross = torch.stack([patch.cross_covariance(probes, part) for part in parts]) * patch.seen
        cross = cross.flatten(1, 2)  # `[parts, values at the probes, observed values]`
        count = cross.shape[1]
        means = cross @ patch.weights(own.values[None])[0]
        prior = torch.stack([diagonal(part.variance(probes)).mean() for part in parts]).float()
        # The data remove Wᵀ W, where W = L⁻¹ K(y, p) is the whitened cross-covariance.
        whitened = torch.linalg.solve_triangular(patch.factor, cross.flatten(0, 1).mT, upper=False)
        whitened = whitened.mT.reshape(len(parts), -1)
        removed = whitened @ whitened.mT / count
        found.append(torch.stack([means @ means.mT / count, prior.diag(), removed]))
    return torch.stack(found).mean(0).double()


def _band_edges(lengths: torch.Tensor, longest_wave: float) -> torch.Tensor:
    """Return wavenumbers in geometric progression, which cover parts of these `lengths`."""
    lowest = max(LOWEST / float(lengths.max()), 2 * math.pi / longest_wave)
    octaves = max(1.0, math.log2(HIGHEST / float(lengths.min()) / lowest))
    steps = torch.arange(round(BANDS_PER_OCTAVE * octaves) + 1, dtype=torch.float64)
    return lowest * 2 ** (steps / BANDS_PER_OCTAVE)
