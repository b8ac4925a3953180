"""The folder that a run writes to."""

import json
import os
import pickle
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path

import torch
import yaml

from torchlda.errors import InputError, InputWarning
from torchlda.experiments import files
from torchlda.experiments.files import Tree
from torchlda.files import check_output, replacing

CHECKPOINT_VERSION = METRICS_VERSION = 1
# What does not change a run's results, and so may differ when it is resumed.
FREE_ON_RESUME = {
    "description",
    "batch_size",
    "trainer",
    "checkpoint_seconds",
    "pictures",
    "pictured",
    "checks",
    "figures",
}


class Folder:
    """Holds `config.yaml`, `metrics.json`, and the folders in which a run's other files go."""

    def __init__(self, path: Path) -> None:
        self.path, self.config, self.metrics = path, path / "config.yaml", path / "metrics.json"
        self.events, self.figures, self.outputs = path / "tensorboard", path / "figures", path / "outputs"
        self.checkpoints, self.models = path / "checkpoints", path / "models"
        self.identity: dict[str, object] = {}

    @staticmethod
    def numbered(parent: Path, resume: bool) -> "Folder":
        """`parent/version_N`: the latest to resume, or else the next."""
        taken = [int(number) for path in parent.glob("version_*") if (number := path.name[8:]).isdigit()]
        return Folder(parent / f"version_{max(taken) + (not resume) if taken else 0}")

    def claim(self, tree: Tree, size: int, largest: int, resume: bool) -> int:
        """Write the resolved config, and return its batch size: `size`, unless checkpoints have fixed another."""
        check_output(self.config)
        if self.config.exists() and not resume:
            raise InputError(f"{self.path} already holds a run. Add --resume to go on, or choose another --out.")
        self.identity = {"config": _essential(tree), "batch_size": size}
        # Checkpoints carry their own config, because config.yaml may have been edited.
        if first := min(self.checkpoints.glob("*.ckpt"), default=None):
            if not resume:
                raise InputError(f"{self.path} holds checkpoints. Add --resume to go on, or choose another --out.")
            stored = _load(first)
            if changed := _difference(stored["config"], _essential(tree)):
                raise InputError(f"Cannot resume {self.path}: it was started with a different {changed}.")
            size = self.identity["batch_size"] = stored["batch_size"]
            if size > largest:
                message = f"batch_size stays at {size}, as in the checkpoints. To lower it, start a new run."
                warnings.warn(message, InputWarning, stacklevel=1)
        tree = tree | {"batch_size": size}
        with replacing(self.config) as temporary:
            temporary.write_text(
                yaml.safe_dump(tree, sort_keys=False, default_flow_style=None, allow_unicode=True), "utf-8"
            )
        if tree.get("models"):  # so that none is taken up again under another config
            self._save(self.checkpoints / "models.ckpt", {})
        return size

    def save_checkpoint(self, batch: int, content: Mapping[str, object]) -> None:
        """Replace the checkpoint of `batch`."""
        self._save(self._checkpoint(batch), content)

    def _save(self, path: Path, content: Mapping[str, object]) -> None:
        """The new file is on disk before the old one goes."""
        with replacing(path) as temporary, temporary.open("wb") as file:
            torch.save({"format_version": CHECKPOINT_VERSION, **self.identity, **content}, file)
            file.flush()
            os.fsync(file.fileno())

    def load_checkpoint(self, batch: int) -> dict:
        """The checkpoint of `batch`, or nothing."""
        return _load(path) if (path := self._checkpoint(batch)).exists() else {}

    def save_metrics(self, content: Mapping[str, object]) -> None:
        """Write `metrics.json`."""
        with replacing(self.metrics) as temporary:
            temporary.write_text(json.dumps({"format_version": METRICS_VERSION, **content}, indent=1) + "\n", "utf-8")

    def _checkpoint(self, batch: int) -> Path:
        return self.checkpoints / f"batch-{batch:04}.ckpt"


def _load(path: Path) -> dict:
    try:
        content = torch.load(path, map_location="cpu", weights_only=True) if zipfile.is_zipfile(path) else {}
    except (RuntimeError, EOFError, pickle.UnpicklingError):
        content = {}
    if "format_version" not in content:
        raise InputError(f"{path} is damaged. Delete it, and --resume runs that batch again.")
    if content["format_version"] > CHECKPOINT_VERSION:
        raise InputError(f"{path} is from a newer torchlda: upgrade to resume it.")
    return content


def _essential(tree: Tree) -> Tree:
    return {key: value for key, value in tree.items() if key not in FREE_ON_RESUME} | {
        "trainer.precision": str(dict(tree.get("trainer") or {}).get("precision", 32))[:2],  # type: ignore[call-overload]
        "sweep": repr(files.sweep_blocks(tree)),  # its order decides the batches
    }


def _difference(old: dict, new: dict) -> str | None:
    """The first dotted key whose values differ."""
    for key in {**old, **new}:
        if isinstance(old.get(key), dict) and isinstance(new.get(key), dict):
            if inner := _difference(old[key], new[key]):
                return f"{key}.{inner}"
        elif old.get(key) != new.get(key):
            return key
    return None
