"""Refusing to write a file under a name that promises another format.

A suffix that promises nothing, such as `.dat` or `.v2`, is accepted, and so is none at all.
"""

from collections.abc import Collection
from pathlib import Path

from torchlda.core.errors import InputError

# The suffixes that are true of each format. The first is the usual one.
NETCDF = (".nc", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5", ".hdf")  # NetCDF-4 is a kind of HDF5
YAML = (".yaml", ".yml", ".txt")
PYTORCH = (".pt", ".pth", ".ckpt", ".pkl", ".pickle", ".zip", ".tar")  # a zipped pickle
TABLE = (".csv", ".tsv", ".txt")
HTML = (".html", ".htm")
OTHERS = """
    .json .jsonl .geojson .xml .toml .md
    .xls .xlsx .ods .parquet .feather .arrow .sqlite .db .zarr .mat .npy .npz .grib .grib2 .grb
    .gpx .kml .kmz .shp .gpkg .onnx .safetensors
    .png .gif .jpg .jpeg .tif .tiff .svg .pdf .eps .webp .mp4
    .gz .tgz .bz2 .xz .zst .7z
"""
KNOWN = {*NETCDF, *YAML, *PYTORCH, *TABLE, *HTML, *OTHERS.split()}


def check_suffix(path: Path, formats: str, suffixes: tuple[str, ...]) -> None:
    """Refuse a `path` whose suffix is that of a known format, and not among `suffixes`.

    `formats` names what can be written, such as "NetCDF".
    """
    if _promises_other(path, suffixes):
        raise InputError(
            f"Cannot write {path}: the file would be {formats}, and not {path.suffix}. "
            f"Name it {_without_known_suffixes(path).name}{suffixes[0]}."
        )


def is_store_name(path: Path) -> bool:
    """Return whether a map of this name is a Zarr store."""
    return path.suffix.lower() == ".zarr"


def check_folder_name(path: Path) -> None:
    """Refuse to make a folder with the name of a file. It may be named after its YAML config."""
    if not path.is_dir() and _promises_other(path, (".yaml", ".yml")):
        raise InputError(
            f"Cannot write {path}: it would be a folder, and not a {path.suffix} file. "
            f"Name it {_without_known_suffixes(path).name}."
        )


def _promises_other(path: Path, suffixes: Collection[str]) -> bool:
    suffix = path.suffix.lower()
    return suffix in KNOWN and suffix not in suffixes


def _without_known_suffixes(path: Path) -> Path:
    while path.suffix.lower() in KNOWN:
        path = path.with_suffix("")
    return path
