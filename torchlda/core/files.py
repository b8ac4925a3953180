"""Naming the file in an error, checking its format, and writing files whole or not at all."""

import os
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path

from torchlda.core.errors import InputError


@dataclass(frozen=True)
class Format:
    """A kind of stored file, with its version.

    The messages of its checks are half a sentence, which `reading` puts after the file's name.

    Attributes:
        name: What such a file is called. In a message it follows "it is damaged, or not".
        version: The version that is written. It and all earlier versions can be read.
        key: The key or attribute under which a file keeps its version.
        remedy: A sentence that says what to do about a damaged file.
    """

    name: str
    version: int
    key: str
    remedy: str = ""

    @property
    def stamp(self) -> dict[str, int]:
        """The entry that a file must have among its keys or attributes to state its version."""
        return {self.key: self.version}

    def refuse_newer(self, content: Mapping) -> None:
        """Refuse the keys or attributes of a file from a later release."""
        found = content.get(self.key)
        if isinstance(found, Integral) and int(found) > self.version:
            raise InputError(
                f"it has format {found}, from a newer torchlda. "
                f"This one reads up to format {self.version}: upgrade it."
            )

    def check(self, content: Mapping, fits: bool = True) -> None:
        """Refuse a file that is from a later release, has no version, or is of another kind.

        `fits` is the caller's own finding on whether the content looks like this kind of file.
        """
        self.refuse_newer(content)  # first, since a later format need not look like this one
        if not (fits and isinstance(content.get(self.key), Integral)):
            raise InputError(f"it is damaged, or not {self.name}. {self.remedy}".rstrip())


@contextmanager
def reading(source: Path | str) -> Iterator[None]:
    """Turn an error inside the block into an `InputError` that names the `source`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}.") from None
    except InputError as error:
        raise InputError(f"Cannot read {source}: {error}") from None


def check_output(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or is one of the `inputs`."""
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder.")
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"Cannot write {path}: it is one of the inputs.")
    # Missing folders will be created, so it is the nearest existing one that must be writable.
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"Cannot write {path}: {folder} is not a folder that can be written to.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, whose file replaces `path` if the block succeeds.

    Missing folders are created.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
