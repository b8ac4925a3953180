"""The table of a launch plan."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from torchlda.core.errors import InputError, unknown_name_error
from torchlda.core.files import Format, check_output, reading, replacing
from torchlda.core.suffixes import check_suffix

PLAN = Format("a launch plan that torchlda wrote", 1, "format_version")
DECIMALS = 6  # A millionth of a degree is 11 cm.
TIME_FORMAT = "%Y-%m-%dT%H:%M:%SZ"
PICTURES = ("png", "pdf", "svg")
SHARES = ["expected_gain", "cumulative_gain", "stranding_chance"]


def picture_beside(path: Path, picture: str) -> Path:
    """Return the name of a plan's picture. It leaves `X.png` to a map that is called `X.nc`."""
    is_taken = path.with_suffix(".nc").exists()
    return path.with_suffix(f".plan.{picture}" if is_taken else f".{picture}")


def check_plan_name(path: Path, picture: str, inputs: Sequence[Path]) -> None:
    """Refuse, before any work, a name under which a plan and its picture cannot be written."""
    check_output(path, inputs)
    check_suffix(path, "CSV", (".csv", ".txt"))
    if picture not in PICTURES:
        raise unknown_name_error("There is no `picture` format", picture, PICTURES)
    check_output(picture_beside(path, picture), inputs)


def save_plan(table: pd.DataFrame, path: Path) -> None:
    """Write the result of `plan_launches`, whole or not at all."""
    numbers = table.select_dtypes(float).round(DECIMALS)
    stamped = table.assign(**numbers, site=table.index, **PLAN.stamp)
    with replacing(path) as temporary:
        stamped.to_csv(temporary, index=False, date_format=TIME_FORMAT)


def open_plan(path: str | PathLike[str]) -> pd.DataFrame:
    """Return the table that `save_plan` was given, to the decimals that it keeps."""
    with reading(Path(path)):
        try:
            table = pd.read_csv(path)
            first_row = {name: table[name].iloc[0] for name in table}
        except (ValueError, IndexError):
            raise InputError(f"it is damaged, or not {PLAN.name}.") from None
        axes = ["lon", "lat"] if "lon" in table else ["x", "y"]
        PLAN.check(first_row, {*axes, *SHARES, "site", "time"} <= set(table))
        numbers = table[[*axes, *SHARES]].apply(pd.to_numeric, errors="coerce").astype(float)
        time = pd.to_datetime(table.time, utc=True, format="ISO8601", errors="coerce")
        for row in np.flatnonzero(~np.isfinite(numbers).all(axis=1) | time.isna()):
            raise InputError(f"row {row + 1} lacks a number or its time.")
    return numbers.assign(time=time.dt.tz_localize(None)).set_index(table.site)
