"""Which format a name asks for, and which files it stands for."""

from pathlib import Path

from torchlda.core.errors import InputError
from torchlda.core.suffixes import NETCDF, TABLE, check_suffix

GEOJSON = (".geojson", ".json")
KML = (".kml",)
SIDE_TABLES = ("regions", "shore")


def check_answers_name(path: Path, is_on_earth: bool) -> None:
    """Refuse a name whose suffix promises a format in which the answers cannot be written."""
    formats = "NetCDF, or what a suffix of .geojson, .kml, .csv or .tsv names"
    check_suffix(path, formats, (*NETCDF, *GEOJSON, *KML, *TABLE))
    if path.suffix.lower() in (*GEOJSON, *KML) and not is_on_earth:
        raise InputError(
            f"Cannot write {path}: GeoJSON and KML hold longitudes and latitudes, and this drift "
            f"is on a plain x and y. Name it {path.stem}.nc or {path.stem}.csv."
        )


def tables_beside(path: Path) -> dict[str, Path]:
    """Return the tables that go beside `path`, by name. Only a table of paths has any."""
    if path.suffix.lower() not in TABLE:
        return {}
    return {name: path.with_suffix(f".{name}{path.suffix}") for name in SIDE_TABLES}
