"""The folder in which a map that is updated keeps what it has taken in.

`state.nc` is the map without its fields, so it holds the analysis. It names a second file, which
holds the fields. A run writes its fields under a new name, and then replaces `state.nc` in one
step. So whenever a run is killed, the folder has either the old state or the new one.
"""

import json
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from filelock import FileLock, Timeout

from torchlda.core.errors import InputError
from torchlda.core.files import Format, check_output, reading, replacing
from torchlda.stored.conventions import writing
from torchlda.stored.maps import write_skeleton

STATE = Format(
    "a state that torchlda wrote",
    1,
    "torchlda_state_version",
    "Start a new folder, and give it all the inputs.",
)
NOTES = "state_notes"  # the attribute that holds the rest of a `State`, as JSON
# This attribute of a map counts the observations since all its times were last computed.
PROVISIONAL = "observations_since_whole_map"
RANDOM_PART = "[0-9a-f]" * 8  # of the name of a file of fields, or of a temporary file


@dataclass(frozen=True)
class State:
    """What one run leaves for the next.

    Attributes:
        contents: The map without its fields. Until there is a map, it has only the fixes.
        flags: The command's flags.
        grids: The name, the size and the date of each file of a background or a wind.
        fields: The file of the map's fields, if there is one.
    """

    contents: xr.Dataset
    flags: dict
    grids: list
    fields: Path | None


@dataclass(frozen=True)
class StateFolder:
    """The folder of a `State`. Only the holder of its lock may use it."""

    path: Path

    @property
    def file(self) -> Path:
        """The file whose replacement commits a run."""
        return self.path / "state.nc"

    @contextmanager
    def locked(self, before_waiting: Callable[[], None]) -> Iterator[None]:
        """Wait for any other run. The system frees the lock of a run that is killed."""
        check_output(self.file)
        self.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path / "lock")
        try:
            lock.acquire(blocking=False)
        except Timeout:
            before_waiting()
            lock.acquire()
        try:
            yield
        finally:
            lock.release()

    def read(self) -> State | None:
        """Return the state, or None if the folder has none yet."""
        if not self.file.exists():
            return None
        with reading(self.file):
            try:
                contents = xr.load_dataset(self.file, engine="netcdf4", decode_timedelta=False)
                STATE.refuse_newer(contents.attrs)
                notes = json.loads(contents.attrs.pop(NOTES))
                flags, grids = notes["flags"], notes["grids"]
                name, size = notes["fields"] or ("", None)
            except (PermissionError, InputError):
                raise
            except (OSError, RuntimeError, KeyError, TypeError, ValueError):
                raise InputError(f"it is damaged, or not {STATE.name}. {STATE.remedy}") from None
            STATE.check(contents.attrs)
        del contents.attrs[STATE.key]
        # The analysis determines the fields, so a file that is lost or cut short is made again.
        fields = self.path / Path(name).name
        is_whole = fields.is_file() and fields.stat().st_size == size
        return State(contents.drop_encoding(), flags, grids, fields if is_whole else None)

    def new_fields(self) -> Path:
        """Return an unused name for a file of fields."""
        return self.path / f"fields-{uuid.uuid4().hex[:8]}.nc"

    def commit(self, state: State) -> None:
        """Make this the folder's state."""
        fields = None
        if state.fields is not None:
            _flush(state.fields)
            fields = state.fields.name, state.fields.stat().st_size
        notes = json.dumps({"flags": state.flags, "grids": state.grids, "fields": fields})
        contents = state.contents.assign_attrs({NOTES: notes, STATE.key: np.int32(STATE.version)})
        with replacing(self.file) as temporary, writing(self.file):
            write_skeleton(temporary, contents)
            _flush(temporary)

    def tidy(self, state: State | None, outputs: list[Path]) -> None:
        """Remove the fields that a `state` does not use, and what killed runs have left."""
        unused = list(self.path.glob(f"fields-{RANDOM_PART}.nc"))
        for path in self.file, *outputs:
            temporaries = path.parent.glob(f".{RANDOM_PART}.*")
            unused += [each for each in temporaries if each.name.split(".", 2)[2] == path.name]
        for path in unused:
            if state is None or path != state.fields:
                path.unlink(missing_ok=True)


def _flush(path: Path) -> None:
    """Wait until a file is on the disk, so that a power cut cannot leave it empty."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())
