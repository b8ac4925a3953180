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


def cached(name: str, key: Mapping[str, object], compute: Callable[[], Tensor]) -> Tensor:
    """`compute()`, on the CPU, once for each `key` of plain values. Other processes wait for the first."""
    digest = hashlib.sha256(json.dumps([VERSION, key], sort_keys=True).encode()).hexdigest()[:20]
    path = Path(os.environ.get("TORCHLDA_CACHE") or user_cache_path("torchlda")) / f"{name}-{digest}.pt"
    with ExitStack() as stack:
        with suppress(OSError):
            stack.enter_context(FileLock(path.with_suffix(".lock")))
        with suppress(Exception):  # absent, or damaged in any way
            return torch.load(path, weights_only=True)
        with torch.no_grad():
            values = compute().cpu().clone()
        try:
            with replacing(path) as temporary, temporary.open("wb") as file:
                torch.save(values, file)
        except (OSError, RuntimeError) as error:
            message = f"The {name} is not cached ({error}). Set TORCHLDA_CACHE to a folder that can be written to."
            warnings.warn(message, InputWarning, stacklevel=2)
        return values
