"""The folder that a run writes to."""

import json
import os
import pickle
from collections.abc import Mapping
from pathlib import Path

import torch
import yaml

from torchlda.errors import InputError
from torchlda.experiments import files
from torchlda.experiments.files import Tree
from torchlda.io.files import check_output, replacing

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
    """Holds `config.yaml`, `metrics.json`, and the folders `checkpoints`, `tensorboard` and `figures`."""

    def __init__(self, path: Path) -> None:
        self.path, self.config, self.metrics = path, path / "config.yaml", path / "metrics.json"
        self.events, self.figures = path / "tensorboard", path / "figures"

    @staticmethod
    def numbered(parent: Path, resume: bool) -> "Folder":
        """`parent/version_N`: the latest to resume, or else the next."""
        taken = [int(number) for path in parent.glob("version_*") if (number := path.name[8:]).isdigit()]
        return Folder(parent / f"version_{max(taken) + (not resume) if taken else 0}")

    def claim(self, tree: Tree, resume: bool) -> Tree:
        """Write the resolved config, and return it. When resuming it must match, and keeps its `batch_size`."""
        check_output(self.config)
        if self.config.exists():
            if not resume:
                raise InputError(f"{self.path} already holds a run. Add --resume to go on, or choose another --out.")
            stored = files.read(self.config)
            if changed := _difference(_essential(stored), _essential(tree)):
                raise InputError(f"Cannot resume {self.path}: its config.yaml has a different {changed}.")
            tree = tree | {"batch_size": stored.get("batch_size", tree["batch_size"])}
        elif any((self.path / "checkpoints").glob("*.ckpt")):
            raise InputError(f"{self.path} holds checkpoints but no config.yaml. Choose another --out.")
        with replacing(self.config) as temporary:
            temporary.write_text(
                yaml.safe_dump(tree, sort_keys=False, default_flow_style=None, allow_unicode=True), "utf-8"
            )
        return tree

    def save_checkpoint(self, batch: int, content: Mapping[str, object]) -> None:
        """Replace the checkpoint of `batch`. It is on disk before the old one goes."""
        with replacing(self._checkpoint(batch)) as temporary, temporary.open("wb") as file:
            torch.save({"format_version": CHECKPOINT_VERSION, **content}, file)
            file.flush()
            os.fsync(file.fileno())

    def load_checkpoint(self, batch: int) -> dict:
        """The checkpoint of `batch`, or nothing."""
        if not (path := self._checkpoint(batch)).exists():
            return {}
        try:
            content = torch.load(path, map_location="cpu", weights_only=True)
        except (RuntimeError, EOFError, OSError, pickle.UnpicklingError):
            raise InputError(f"{path} is damaged. Delete it, and --resume runs that batch again.") from None
        if content["format_version"] > CHECKPOINT_VERSION:
            raise InputError(f"{path} is from a newer torchlda: upgrade to resume it.")
        return content

    def save_metrics(self, content: Mapping[str, object]) -> None:
        """Write `metrics.json`."""
        with replacing(self.metrics) as temporary:
            temporary.write_text(json.dumps({"format_version": METRICS_VERSION, **content}, indent=1) + "\n", "utf-8")

    def _checkpoint(self, batch: int) -> Path:
        return self.path / "checkpoints" / f"batch-{batch:04}.ckpt"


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
