"""The folder that a run writes to."""

import hashlib
import json
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import yaml
from torch import Tensor

from torchlda.core.archives import read_archive, write_archive
from torchlda.core.errors import InputError, InputWarning
from torchlda.core.files import Format, check_output, reading, replacing
from torchlda.experiments.config import files
from torchlda.experiments.config.building import model_files
from torchlda.experiments.config.files import Tree

CHECKPOINT = Format("a checkpoint of a sweep", 2, "format_version", "Delete it, and `resume=True` does its work again.")
METRICS = Format("the metrics of a run", 1, "format_version")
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
        self.identity: dict = {}  # what every checkpoint says of the run that it is from

    @staticmethod
    def numbered(parent: Path, resume: bool) -> "Folder":
        """`parent/version_N`: the latest to resume, or else the next."""
        taken = [int(number) for path in parent.glob("version_*") if (number := path.name[8:]).isdigit()]
        return Folder(parent / f"version_{max(taken) + (not resume) if taken else 0}")

    def claim(self, tree: Tree, size: int, largest: int, resume: bool, models: Sequence[str] = ()) -> int:
        """Write the resolved config, and return its batch size: `size`, unless checkpoints have fixed another.

        `models` are the names of those that the run will make.
        """
        check_output(self.config)
        if self.config.exists() and not resume:
            raise InputError(f"{self.path} already holds a run. Add `resume=True` to go on, or choose another `out`.")
        self._keep_newer_metrics()
        self.identity = {"config": _essential(tree), "model_files": _digests(tree), "batch_size": size}
        # Checkpoints carry their own config, because config.yaml may have been edited.
        if first := min(self.checkpoints.glob("*.ckpt"), default=None):
            if not resume:
                raise InputError(f"{self.path} holds checkpoints. Add `resume=True` to go on, or choose another `out`.")
            stored = _load(first)
            self._require_same(stored["config"], tree)
            for name, digest in stored["model_files"].items():
                if self.identity["model_files"].get(name) != digest:
                    raise InputError(
                        f"Cannot resume {self.path}: the model file {name} has changed since it was started. "
                        "Put the earlier file back, or choose another `out`."
                    )
            self.identity = {key: stored[key] for key in self.identity}
            size = stored["batch_size"]
            if size > largest:
                message = f"batch_size stays at {size}, as in the checkpoints. To lower it, start a new run."
                warnings.warn(message, InputWarning, stacklevel=1)
        else:
            self._require_unused(tree, models)
        tree = tree | {"batch_size": size}
        with replacing(self.config) as temporary:
            temporary.write_text(
                yaml.safe_dump(tree, sort_keys=False, default_flow_style=None, allow_unicode=True), "utf-8"
            )
        if tree.get("models"):  # so that none is taken up again under another config
            self.save_checkpoint("models", {})
        return size

    def save_checkpoint(self, name: str, content: Mapping[str, object]) -> None:
        """Replace the checkpoint of this `name`."""
        write_archive(self.checkpoints / f"{name}.ckpt", {**CHECKPOINT.stamp, **self.identity, **content})

    def load_checkpoint(self, name: str) -> dict:
        """The checkpoint of this `name`, or nothing."""
        return _load(path) if (path := self.checkpoints / f"{name}.ckpt").exists() else {}

    def save_metrics(self, content: Mapping[str, object]) -> None:
        """Write `metrics.json`."""
        plain = json.loads(json.dumps({**METRICS.stamp, **content}), parse_constant=str)  # JSON has no infinity
        with replacing(self.metrics) as temporary:
            temporary.write_text(json.dumps(plain, indent=1) + "\n", "utf-8")

    def _require_same(self, earlier: Tree, tree: Tree) -> None:
        if changed := _difference(earlier, _essential(tree)):
            raise InputError(f"Cannot resume {self.path}: it was started with another value of {changed}.")

    def _require_unused(self, tree: Tree, models: Sequence[str]) -> None:
        """Without checkpoints, refuse to replace another config's metrics, or to take up models of unknown origin."""
        if self.metrics.exists() and self.config.exists():
            self._require_same(_essential(files.read(self.config)), tree)
        for name in models:
            for path in filter(Path.exists, (self.models / f"{name}.pt", self.checkpoints / name)):
                use = f"Use it with models.{name}={path}, move it" if path.is_file() else "Move it"
                raise InputError(f"No checkpoint says which config made {path}. {use}, or choose another `out`.")

    def _keep_newer_metrics(self) -> None:
        """Refuse to replace those of a later release. Any others are made again."""
        with reading(self.metrics), suppress(FileNotFoundError, json.JSONDecodeError):
            if isinstance(content := json.loads(self.metrics.read_text("utf-8", "replace")), dict):
                METRICS.refuse_newer(content)


def named_state(checkpoint: dict, names: Sequence[str]) -> dict[str, Tensor]:
    """Return the tensors of a checkpoint's state by name, whatever its format.

    Format 1 lists them without names, in the order that `names` still has. `tests/stored/sweeps`
    holds such a checkpoint of each experiment, so a change to that order fails a test.
    """
    state = checkpoint["state"]
    if checkpoint[CHECKPOINT.key] > 1:
        return state
    surplus = [f"number {index + 1}" for index in range(len(names), len(state))]
    return dict(zip([*names, *surplus], state, strict=False))


def _load(path: Path) -> dict:
    with reading(path):
        content = read_archive(path)
        CHECKPOINT.check(content, {"config", "model_files", "batch_size"} <= content.keys())
    return content


def _digests(tree: Tree) -> dict[str, str]:
    """Of the model files that the config names."""
    names = sorted(model_files([value for key, value in tree.items() if key not in FREE_ON_RESUME]))
    return {name: hashlib.sha256(Path(name).read_bytes()).hexdigest() for name in names if Path(name).is_file()}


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
