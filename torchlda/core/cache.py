"""Tensors that take long to compute, kept on disk. The folder can be deleted at any time."""

import hashlib
import json
import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

import torch
from filelock import FileLock
from platformdirs import user_cache_path
from torch import Tensor

from torchlda.core.errors import InputWarning
from torchlda.core.files import replacing

VERSION = 1  # part of every key: raise it when a cached computation changes
KEY_DIGITS = 20  # a file's name has this many hexadecimal digits of the key's hash


def cached(name: str, key: Mapping[str, object], compute: Callable[[], Tensor]) -> Tensor:
    """Return the result of `compute()` on the CPU, computing it only once for each `key`.

    The key holds plain values. Processes that ask for the same key wait for the first of them.
    """
    path = _path_for(name, key)
    with ExitStack() as stack:
        with suppress(OSError):  # a folder that cannot be written to cannot hold a lock either
            stack.enter_context(FileLock(path.with_suffix(".lock")))
        with suppress(Exception):  # the file may be absent, or damaged in any way
            return torch.load(path, weights_only=True)
        with torch.no_grad():
            values = compute().cpu().clone()
        try:
            with replacing(path) as temporary, temporary.open("wb") as file:
                torch.save(values, file)
        except (OSError, RuntimeError) as error:
            message = (
                f"The {name} is not cached ({error}). "
                "Set TORCHLDA_CACHE to a folder that can be written to."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        return values


def _path_for(name: str, key: Mapping[str, object]) -> Path:
    """Return the path of the file that holds the result for `key`."""
    text = json.dumps([VERSION, key], sort_keys=True)
    digest = hashlib.sha256(text.encode()).hexdigest()[:KEY_DIGITS]
    folder = Path(os.environ.get("TORCHLDA_CACHE") or user_cache_path("torchlda"))
    return folder / f"{name}-{digest}.pt"
