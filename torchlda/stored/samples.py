"""Samples on disk, in the NetCDF layout that ArviZ opens."""

from os import PathLike
from pathlib import Path

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchlda._version import __version__
from torchlda.core.errors import InputError
from torchlda.core.files import Format, check_output, reading, replacing
from torchlda.inference.sampling.samples import Samples

SAMPLES = Format("a file of samples that torchlda wrote", 1, "torchlda_format_version")


def save_samples(samples: Samples, path: str | PathLike[str]) -> None:
    """Write `samples`, whole or not at all. `arviz.from_netcdf` opens the file, and so does `open_samples`.

    The group `posterior` has a variable for each name, on `chain`, `draw` and any `batch_0`, `batch_1`...
    `sample_stats` has the log density `lp`, and `chain_stats` the `acceptance` and any `log_evidence`.
    """
    check_output(path := Path(path))
    axes = ["chain", "draw", *(f"batch_{axis}" for axis in range(samples.values.ndim - 3))]
    if refused := [name for name in samples.names if name in axes or "/" in name or not name[:1].isalnum()]:
        raise InputError(f"Cannot write {path}: NetCDF cannot have a variable called {refused[0]!r} here.")
    about = {**SAMPLES.stamp, "inference_library": f"torchlda {__version__}"}

    def group(values: dict[str, Tensor | None], over: list[str]) -> xr.Dataset:
        data = xr.Dataset({name: (over, x.detach().cpu().numpy()) for name, x in values.items() if x is not None})
        return data.assign_coords({axis: np.arange(size) for axis, size in data.sizes.items()})

    posterior = group(dict(zip(samples.names, samples.values.unbind(-1), strict=True)), axes)
    chains = group({"acceptance": samples.acceptance, "log_evidence": samples.log_evidence}, axes[:1] + axes[2:])
    groups = {
        "posterior": posterior.assign_attrs(about, evaluations=samples.evaluations),
        "sample_stats": group({"lp": samples.log_density}, axes),
        "chain_stats": chains,
    }
    with replacing(path) as temporary:
        xr.DataTree.from_dict(groups).to_netcdf(temporary, engine="netcdf4")


def open_samples(path: str | PathLike[str]) -> Samples:
    """Load what `save_samples` wrote."""
    with reading(str(path)), xr.open_datatree(Path(path), engine="netcdf4") as tree:
        SAMPLES.check(tree["posterior"].attrs if "posterior" in tree else {})
        posterior, stats, chains = (
            {str(name): torch.tensor(x.values) for name, x in tree[group].data_vars.items()}
            for group in ("posterior", "sample_stats", "chain_stats")
        )
        values, count = torch.stack([*posterior.values()], -1), int(tree["posterior"].attrs["evaluations"])
        return Samples(values, stats["lp"], chains["acceptance"], [*posterior], count, chains.get("log_evidence"))
