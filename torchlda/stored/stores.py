"""A map as a Zarr store, and the folder in which it is built.

The store gets its name only when it is whole. Until then all the work is in a folder beside it,
whose name ends in `.unfinished`. Both record what the map is made from.
"""

import json
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
import shapely
import xarray as xr
from filelock import FileLock, Timeout

from torchlda.core.errors import InputError
from torchlda.core.files import Format, check_output, reading, replacing
from torchlda.core.suffixes import is_store_name
from torchlda.io.coasts.gshhg import land_around_grid
from torchlda.stored.conventions import FIELDS, LAND_MASK, encoding_of, field_attributes
from torchlda.stored.maps import DATUM, OTHER_BITS, VELOCITY_BITS

if TYPE_CHECKING:
    import zarr

STORE = Format("a store that torchlda wrote", 1, "torchlda_store_version")
ORIGIN = "made_from"  # the attribute that has a digest of each thing that decides the map
ZARR_FORMAT: Literal[2] = 2  # NetCDF's own library and older releases of xarray read only this.
CHUNKS = {"time": 16, "lat": 128, "lon": 128}
MEANS = {"u_mean": "u", "v_mean": "v"}  # the means over time, and the fields that they are of
MANTISSA_BITS = 23  # of a float32


def check_store_output(path: Path) -> None:
    """Refuse, before any work, a store that cannot be written or would replace something else."""
    if not is_store_name(path):
        raise InputError(f"Cannot write {path}: the name of a store must end in .zarr.")
    check_output(path.with_name(f"{path.name}.unfinished") / "lock")
    is_empty_folder = path.is_dir() and not any(path.iterdir())
    if path.exists() and not is_empty_folder and STORE.key not in _attributes_of(path):
        raise InputError(
            f"Cannot write {path}: it exists, and is not a store that torchlda wrote. "
            "Remove it, or choose another name."
        )


def is_made_from(path: Path, origin: Mapping[str, str]) -> bool:
    """Return whether there is a finished store that has this origin."""
    return _attributes_of(path).get(ORIGIN) == json.dumps(origin)


def open_store(path: Path) -> xr.Dataset:
    """Open a finished store. Its fields are read as they are needed."""
    with reading(path):
        if not path.exists() and Workshop.of(path).folder.exists():
            raise InputError("it is not finished. Run the command that began it again.")
        STORE.check(_attributes_of(path))
        return xr.open_dataset(path, engine="zarr", decode_timedelta=False, cache=False)


def land_of_store(store: xr.Dataset) -> shapely.Geometry:
    """Return the built-in land around a store, in degrees. It is empty if the store has another."""
    source = store[LAND_MASK].attrs.get("source", "") if LAND_MASK in store else ""
    if not source.startswith("GSHHG"):
        return shapely.MultiPolygon()
    return land_around_grid(store.lon.values, store.lat.values).shape


def _attributes_of(path: Path) -> dict:
    """Return the global attributes of a store, or none if there is no such store."""
    try:
        attributes = json.loads((path / ".zattrs").read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}
    return attributes if isinstance(attributes, dict) else {}


def rounded(name: str, values: np.ndarray) -> np.ndarray:
    """Return a field in float32, with only as many bits as a map keeps, so that it compresses."""
    dropped = MANTISSA_BITS - (VELOCITY_BITS if name in ("u", "v") else OTHER_BITS)
    bits = values.astype(np.float32).view(np.uint32)
    half = np.uint32(1 << (dropped - 1))
    return ((bits + half) >> dropped << dropped).view(np.float32)


def create_array(
    path: Path, shape: tuple[int, ...], chunks: tuple[int, ...], attributes: dict | None = None
) -> "zarr.Array":
    """Return a new compressed array of float32, which is NaN wherever nothing is written."""
    import zarr

    return zarr.create_array(
        path,
        shape=shape,
        chunks=tuple(map(min, shape, chunks)),
        dtype="float32",
        fill_value=np.nan,
        compressors=[{"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1}],
        zarr_format=ZARR_FORMAT,
        attributes=attributes,
    )


def open_array(path: Path, mode: Literal["r", "r+"] = "r") -> "zarr.Array":
    """Open one array of a store, or one from `create_array`."""
    import zarr

    return zarr.open_array(path, mode=mode, zarr_format=ZARR_FORMAT)


@dataclass(frozen=True)
class Workshop:
    """The folder in which a store is built. Each entry appears there whole or not at all.

    Attributes:
        folder: Its absolute path, which every worker must see.
        run: The name of the subfolder that has the work. It is drawn when the work begins, so a
            job that is left over from another map finds nowhere to write.
    """

    folder: Path
    run: str = ""

    @staticmethod
    def of(store: Path) -> "Workshop":
        """Return the workshop of a store, before it is entered."""
        return Workshop(store.absolute().with_name(f"{store.name}.unfinished"))

    @contextmanager
    def entered(self, origin: Mapping[str, str]) -> Iterator["Workshop"]:
        """Begin or resume the work on a map of this `origin`, and keep other runs out."""
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(self.folder / "lock").acquire(blocking=False)
        except Timeout:
            raise InputError(f"Another run is at work in {self.folder}.") from None
        with lock:
            workshop = Workshop(self.folder, self._run_of(origin))
            (self.folder / workshop.run).mkdir(exist_ok=True)
            for half_written in (self.folder / workshop.run).glob(".*"):
                _remove(half_written)
            try:
                yield workshop
            except BaseException:
                workshop._remove_if_unused()
                raise

    def has(self, name: str) -> bool:
        """Return whether an entry is finished."""
        return (self.folder / self.run / name).exists()

    def path(self, name: str) -> Path:
        """Return where an entry is, or will be."""
        if not (self.folder / self.run).is_dir():
            raise InputError(
                f"The worker cannot see the folder {self.folder}. "
                "Write the store on a disk that all the workers share."
            )
        return self.folder / self.run / name

    @contextmanager
    def making(self, name: str) -> Iterator[Path]:
        """Yield a temporary path, whose file or folder becomes the entry if the block succeeds."""
        temporary = self.path(f".{uuid.uuid4().hex[:8]}.{name}")
        try:
            yield temporary
            if not self.has(name):  # A worker that was taken for lost may have made the same.
                temporary.rename(self.path(name))
        finally:
            _remove(temporary)

    def begin_store(self, skeleton: xr.Dataset) -> None:
        """Make the entry `map`, which is a store that lacks the values of its fields."""
        import zarr

        with self.making("map") as path:
            encoding = encoding_of(skeleton)
            skeleton.to_zarr(path, encoding=encoding, zarr_format=ZARR_FORMAT, consolidated=False)
            for name in *FIELDS, *MEANS:
                axes = ["lat", "lon"] if name in MEANS else ["time", "lat", "lon"]
                shape = tuple(skeleton.sizes[axis] for axis in axes)
                attributes = _field_attributes(name, skeleton.attrs["maps"])
                attributes["_ARRAY_DIMENSIONS"] = axes  # where xarray looks for them
                create_array(path / name, shape, tuple(map(CHUNKS.__getitem__, axes)), attributes)
            zarr.consolidate_metadata(path, zarr_format=ZARR_FORMAT)

    def finish(self, store: Path) -> None:
        """Give the entry `map` the name of the `store`, in place of any earlier one."""
        for half_written in self.path("map").glob("*/*.partial"):  # by a worker that was killed
            half_written.unlink()
        if store.exists():
            _remove(self.path("earlier"))
            store.rename(self.path("earlier"))
        self.path("map").rename(store)
        # The record goes first, so that what a stop leaves here is never resumed.
        (self.folder / "origin.json").unlink()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _remove_if_unused(self) -> None:
        """Remove a workshop in which nothing is finished, so that it refuses no other map."""
        entries = (self.folder / self.run).glob("[!.]*")
        if not any(entry.is_dir() or entry.stat().st_size for entry in entries):
            shutil.rmtree(self.folder, ignore_errors=True)

    def _run_of(self, origin: Mapping[str, str]) -> str:
        """Return the `run` that has this origin, and refuse to resume one that has another."""
        record = self.folder / "origin.json"
        if not record.exists():
            with replacing(record) as temporary:
                temporary.write_text(json.dumps({"run": uuid.uuid4().hex[:8], **origin}))
        try:
            found = json.loads(record.read_bytes())
            differing = [name for name in origin if found[name] != origin[name]]
        except (ValueError, KeyError, TypeError):
            differing = ["a record that cannot be read"]
        if differing:
            raise InputError(
                f"{self.folder} has a map that was begun with {' and '.join(differing)}. "
                "To finish it, run the command that began it. To start afresh, remove that folder."
            )
        return found["run"]


def _field_attributes(name: str, maps: str) -> dict[str, object]:
    """Return the CF attributes of a field, or of its mean over time."""
    attributes: dict = field_attributes(MEANS.get(name, name), maps) | {"grid_mapping": DATUM}
    if name in MEANS:
        del attributes["ancillary_variables"]
        attributes["long_name"] += ", averaged over the map's times"
        attributes["cell_methods"] = "time: mean"
    return attributes


def _remove(path: Path) -> None:
    """Remove a file or a folder, if it is there."""
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
