"""What every file of a drift's answers is made from."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from torchlda.core.files import Format

ANSWERS = Format("the answers of a drift", 1, "torchlda_answers_version")
TITLE = "Where a drifting object may be"
CAUTION = (
    "This is not a certified search-and-rescue tool. The chances hold only as far as the mapped "
    "current, the wind and the shoreline are right."
)
DESCRIPTION = (
    "At each time, a new path lies within a region with the chance given as its share. Each "
    f"stretch of shore has its chance and its times of arrival. {CAUTION}"
)


@dataclass(frozen=True, eq=False)
class AnswerContents:
    """The parts of a drift's answers. `DriftAnswers` describes the first four.

    Attributes:
        path_lines: A function that returns a table with a line for each path. Only some formats
            need those.
    """

    paths: xr.Dataset
    probability: xr.DataArray
    regions: pd.DataFrame
    shore: pd.DataFrame
    path_lines: Callable[[], pd.DataFrame]


def with_dates_as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table with its dates in ISO 8601, as in a table of paths."""
    dates = table.select_dtypes("datetime")
    texts = {
        name: np.datetime_as_string(column.dt.round("ms").to_numpy(), "ms", timezone="UTC")
        for name, column in dates.items()
    }
    return table.assign(**texts)
