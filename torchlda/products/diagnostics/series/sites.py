"""The sites at which time series are taken."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.cluster.vq import kmeans2, vq
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.limits import require_memory
from torchlda.products.diagnostics import places
from torchlda.products.diagnostics.samples import CurrentSamples, Sampled

USUAL_SITES = 12
COPIES = 16  # of the samples' series are in memory together, at the most


def sites_of(samples: CurrentSamples, sites: ArrayLike | None, times: Tensor) -> Tensor:
    """Return the positions `[P, 2]` of the `sites`. By default, they are among the observations."""
    if sites is None:
        return _well_observed_sites(samples, times)
    position = places.points_on_plane(samples.frame, sites, "sites")
    for is_wrong, where in (
        (~samples.domain.contains(position), f"outside {places.extent_in_words(samples)}"),
        (samples.is_land(position), "on land"),
    ):
        if is_wrong.any():
            x, y = samples.frame.locate(position[is_wrong][0])
            raise InputError(f"The site {float(x):.6g}, {float(y):.6g} lies {where}.")
    return position


def _well_observed_sites(samples: CurrentSamples, times: Tensor) -> Tensor:
    """Return the observed place in the middle of each cluster of them, from the largest down."""
    observed = samples.observed
    is_during = (observed.time - observed.time.clamp(times[0], times[-1])).abs() <= samples.step
    points = observed.position[is_during if is_during.any() else ...].unique(dim=0).numpy()
    centres, cluster = kmeans2(points, min(USUAL_SITES, len(points)), minit="++", seed=0)
    by_size = np.argsort(-np.bincount(cluster, minlength=len(centres)), kind="stable")
    nearest, _ = vq(centres[by_size], points)
    return torch.tensor(points[nearest])


def series_on_earth(samples: CurrentSamples, position: Tensor, times: Tensor) -> Sampled:
    """Return `u + iv`, east and north, at the sites: `[..., T, P]`."""
    size = COPIES * torch.complex128.itemsize * samples.count * len(times) * len(position)
    require_memory(size, "The samples' time series", "Choose fewer `sites`, or a shorter `period`.")
    east = samples.frame.east(position)
    return samples.series(position, times).map(lambda uv: as_complex(uv) / east)


def as_complex(vectors: Tensor) -> Tensor:
    """Return vectors `[..., 2]` as complex numbers."""
    return torch.complex(*vectors.double().unbind(-1))
