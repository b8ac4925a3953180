"""Files of tensors and plain values, which hold models and checkpoints. Reading runs no code."""

import os
import pickle
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import torch

from torchlda.core.errors import InputError
from torchlda.core.files import replacing

# Reading a file that is damaged, or is of another kind, raises one of these.
ERRORS_OF_DAMAGE = (
    RuntimeError,
    EOFError,
    OSError,
    ValueError,
    pickle.UnpicklingError,
    zipfile.BadZipFile,
    zlib.error,
)


def write_archive(path: Path, content: Mapping[str, object]) -> None:
    """Replace the file at `path` with `content`. The new file is on disk before the old one goes.

    Content that `read_archive` would refuse to load is refused here, and the old file is kept.
    """
    with replacing(path) as temporary, temporary.open("wb") as file:
        torch.save(dict(content), file)
        file.flush()
        os.fsync(file.fileno())
        unsafe_names = torch.serialization.get_unsafe_globals_in_checkpoint(temporary)
        if unsafe_names:
            raise InputError(
                f"Cannot write {path}: it may hold only tensors and plain values, "
                f"not {min(unsafe_names)}."
            )


def read_archive(path: Path) -> dict:
    """Return the content of the file at `path`, on the CPU.

    The result is empty if the file is damaged or is of another kind.
    """
    with path.open("rb") as file:
        try:
            # `torch.load` does not look at the checksums.
            if zipfile.ZipFile(file).testzip() is not None:
                return {}
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
        except ERRORS_OF_DAMAGE:
            return {}
    return content if isinstance(content, dict) else {}
