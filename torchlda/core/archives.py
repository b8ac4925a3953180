"""Files of tensors and plain values, as models and checkpoints are stored. Reading one runs no code."""

import os
import pickle
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import torch

from torchlda.core.errors import InputError
from torchlda.core.files import replacing

DAMAGE = RuntimeError, EOFError, OSError, ValueError, pickle.UnpicklingError, zipfile.BadZipFile, zlib.error


def write_archive(path: Path, content: Mapping[str, object]) -> None:
    """Replace the file at `path`. The new one is on disk before the old one goes."""
    with replacing(path) as temporary, temporary.open("wb") as file:
        torch.save(dict(content), file)
        file.flush()
        os.fsync(file.fileno())
        if code := torch.serialization.get_unsafe_globals_in_checkpoint(temporary):
            raise InputError(f"Cannot write {path}: it may hold only tensors and plain values, not {min(code)}.")


def read_archive(path: Path) -> dict:
    """The content of the file at `path`, on the CPU. It is empty if the file is damaged or of another kind."""
    with path.open("rb") as file:
        try:
            if zipfile.ZipFile(file).testzip() is not None:  # torch.load does not look at the checksums
                return {}
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
        except DAMAGE:
            return {}
    return content if isinstance(content, dict) else {}
