"""Noticing a map that was cut, whose diagnostics would still be those of the whole."""

import warnings
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr

from torchlda.analysis.survey import Survey
from torchlda.core.errors import InputWarning
from torchlda.io.netcdf import open_netcdf
from torchlda.stored.lookup import dimensions

WHOLE = 0.999  # An axis is whole if it spans this share of the analysis's, which allows rounding.


def warn_if_cut(currents: xr.Dataset | str | PathLike[str], survey: Survey) -> None:
    """Warn if a map, or its file, has fewer times or a smaller area than its `survey`."""
    if isinstance(currents, xr.Dataset):
        is_cut = _is_cut(currents, survey)
    else:
        with open_netcdf(Path(currents), decode_times=False) as opened:
            is_cut = _is_cut(opened, survey)
    if is_cut:
        message = (
            "This map was cut, but its diagnostics come from the whole analysis that it carries. "
            "To limit them, give each its own region, and its own time or period."
        )
        warnings.warn(message, InputWarning, stacklevel=3)


def _is_cut(currents: xr.Dataset, survey: Survey) -> bool:
    if "u" not in currents:  # a saved analysis has no grid
        return False
    if currents.u.ndim < 3 or currents.sizes.get("time", 0) < len(survey.times):
        return True
    whole = survey.domain.frame.plane.coordinates(*survey.domain.box.mT.numpy())
    return any(
        not currents.sizes[axis]
        or np.ptp(currents[axis].values) < WHOLE * np.ptp(np.asarray(whole[axis]))
        for axis in dimensions(currents)[1:]
        if axis in currents.dims and axis in whole
    )
