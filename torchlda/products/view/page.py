"""The function that makes a page, and the page that it returns."""

import html
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import pandas as pd
import xarray as xr

from torchlda.analysis.analysis import Analysis, load_analysis
from torchlda.core.errors import InputError
from torchlda.core.files import check_output, reading, replacing
from torchlda.core.suffixes import HTML, check_suffix, is_store_name
from torchlda.data.selection import Period, Region
from torchlda.io.netcdf import is_netcdf
from torchlda.products.view.content import page_html
from torchlda.products.view.currents import require_map
from torchlda.products.view.stores import as_map_of
from torchlda.stored.maps import is_analysis, open_map
from torchlda.stored.stores import STORE, open_store

FRAME_HEIGHT = 780  # pixels, of a page in a notebook


@dataclass(frozen=True, eq=False, repr=False)
class MapPage:
    """An interactive page of a map, which `view` makes. A notebook displays it."""

    _html: str

    def __repr__(self) -> str:
        return f"<Page of a map, {len(self._html) / 1e6:.1f} MB. Its save method writes it.>"

    def _repr_html_(self) -> str:
        """Return the page in a frame, which keeps its scripts apart from a notebook's."""
        return (
            f'<iframe title="Map" sandbox="allow-scripts" width="100%" height="{FRAME_HEIGHT}" '
            f'style="border: none" srcdoc="{html.escape(self._html)}"></iframe>'
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write the page as one HTML file, whole or not at all.

        Raises:
            InputError: If the file cannot be written, or its suffix names another format.
        """
        path = Path(path)
        check_output(path)
        check_suffix(path, "HTML", HTML)
        with replacing(path) as temporary:
            temporary.write_bytes(self._html.encode())


def view(
    currents: Analysis | xr.Dataset | str | PathLike[str],
    *,
    diagnostics: xr.Dataset | str | PathLike[str] | Sequence[xr.Dataset | str | PathLike[str]] = (),
    drift: xr.Dataset | str | PathLike[str] | None = None,
    plan: pd.DataFrame | str | PathLike[str] | None = None,
    region: Region | None = None,
    period: Period | None = None,
) -> MapPage:
    """Return an interactive page of a map, which works offline and is small enough to mail.

    It shows the land, the tracks and the current at each time, and the time series of any point.
    Its values are rounded, and a large map is thinned to keep it under 15 MB. The page says by how
    much.

    Args:
        currents: A map, an `Analysis`, or the file of either. An analysis is first made into a map,
            which may take minutes. It says how long on standard error.
        diagnostics: Results of `CurrentDiagnostics` for this map, their files, or their folder.
        drift: The paths from `drift`, or their NetCDF file.
        plan: A table of launch sites with the columns `lon` and `lat`, or its CSV file. On a plain
            x and y, the columns are `x` and `y`.
        region: Show only this `(west, east, south, north)`, in degrees or in metres of x and y.
        period: Show only this `(start, end)`, in UTC. Either may be None.

    Returns:
        The page. Its method `save(path)` writes the HTML file, and a notebook displays it.

    Raises:
        InputError: If an argument cannot be read, does not belong to this map, or selects nothing.

    Examples:
        >>> import numpy as np, tempfile, torchlda as lda
        >>> time = pd.date_range("2024-05-01", periods=12, freq="h")
        >>> eastward = pd.DataFrame({"time": time, "lon": 0.01 * np.arange(12), "lat": 0.5})
        >>> page = lda.view(lda.map_currents(lda.read_tracks(eastward)))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     page.save(f"{folder}/map.html")
        ...     Path(folder, "map.html").read_bytes()[:15]
        b'<!doctype html>'
    """
    name = currents if isinstance(currents, str | PathLike) else "the map"
    if isinstance(currents, str | PathLike) and _holds_analysis(Path(currents)):
        currents = load_analysis(currents)
    with ExitStack() as stack:
        if isinstance(currents, Analysis):
            currents = currents.to_dataset(progress=True)
        elif isinstance(currents, str | PathLike):
            path = Path(currents)
            currents = stack.enter_context(
                open_store(path) if is_store_name(path) else open_map(path)
            )
        elif not isinstance(currents, xr.Dataset):
            raise InputError(
                f"view takes a map, its file or an Analysis, not {type(currents).__name__}."
            )
        with reading(str(name)):
            require_map(currents)
        if STORE.key in currents.attrs and "local_prior_std" in currents:
            currents = as_map_of(currents, region)
        return MapPage(page_html(currents, diagnostics, drift, plan, region, period))


def _holds_analysis(path: Path) -> bool:
    with reading(path):
        if is_store_name(path) or not is_netcdf(path):
            return False
        with xr.open_dataset(path, engine="netcdf4", decode_cf=False) as dataset:
            return is_analysis(dataset)
