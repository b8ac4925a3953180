"""The folder that a run writes to, and the checks that keep it from mixing two runs."""

import hashlib
import json
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import cast

import yaml
from torch import Tensor

from torchlda.core.archives import read_archive, write_archive
from torchlda.core.errors import InputError, InputWarning
from torchlda.core.files import Format, check_output, reading, replacing
from torchlda.experiments.config.building import model_files
from torchlda.experiments.config.files import Tree, read_config, sweep_blocks
from torchlda.experiments.config.schema import DEFAULT_PRECISION

CHECKPOINT = Format(
    "a checkpoint of a sweep",
    3,
    "format_version",
    "Delete it, and `resume=True` does its work again.",
)
METRICS = Format("the metrics of a run", 1, "format_version")
# These keys do not change a run's results, so they may differ when it is resumed.
FREE_ON_RESUME = {
    "description",
    "size",  # this is only a name, and the changes that it stands for are compared
    "batch_size",
    "trainer",
    "compile",
    "checkpoint_seconds",
    "pictures",
    "pictured",
    "checks",
    "figures",
}


class RunFolder:
    """The paths of a run's files, and the reading and writing of its checkpoints and metrics.

    Attributes:
        identity: What every checkpoint says of the run that it is from: the config, the digests
            of the model files that it names, and the batch size. `claim` sets it.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.config = path / "config.yaml"
        self.metrics = path / "metrics.json"
        self.scores = path / "scores.csv"
        self.series = path / "series.csv"
        self.posteriors = path / "posteriors"
        self.posterior_parts = self.posteriors / ".parts"
        self.events = path / "tensorboard"
        self.figures = path / "figures"
        self.outputs = path / "outputs"
        self.checkpoints = path / "checkpoints"
        self.models = path / "models"
        self.identity: dict = {}

    @staticmethod
    def numbered(parent: Path, resume: bool) -> "RunFolder":
        """Return the folder `parent/version_N`: the latest one to resume, or else the next."""
        suffixes = [path.name.removeprefix("version_") for path in parent.glob("version_*")]
        taken = [int(suffix) for suffix in suffixes if suffix.isdigit()]
        if not taken:
            number = 0
        elif resume:
            number = max(taken)
        else:
            number = max(taken) + 1
        return RunFolder(parent / f"version_{number}")

    def claim(
        self, tree: Tree, size: int, largest: int, resume: bool, models: Sequence[str] = ()
    ) -> int:
        """Take this folder for a run, write the run's config there, and return its batch size.

        Args:
            tree: The config, with its overrides.
            size: The batch size to use, unless checkpoints have already fixed another.
            largest: The config's own `batch_size`. A larger one in the checkpoints gives a warning.
            resume: Whether the run may go on from what the folder holds.
            models: The names of the models that the run will make.

        Raises:
            InputError: If the folder holds a run that is not to be resumed, or cannot be.
        """
        check_output(self.config)
        if self.config.exists() and not resume:
            raise self._already_in_use("already holds a run")
        self._keep_newer_metrics()

        self.identity = {
            "config": _result_settings(tree),
            "model_files": _model_digests(tree),
            "batch_size": size,
        }
        # A hidden file is one that a killed run had not finished writing.
        first_checkpoint = min(self.checkpoints.glob("[!.]*.ckpt"), default=None)
        if first_checkpoint is None:
            self._require_unused(tree, models)
        elif resume:
            self._adopt_identity(_read_checkpoint(first_checkpoint), tree, largest)
        else:
            raise self._already_in_use("holds checkpoints")

        size = self.identity["batch_size"]
        self._save_config(tree | {"batch_size": size})
        if tree.get("models"):
            # This records which config the models are from, so that no other takes them up.
            self.save_checkpoint("models", {})
        return size

    def save_checkpoint(self, name: str, content: Mapping[str, object]) -> None:
        """Write the checkpoint of this `name`, in place of any earlier one."""
        stamped = {**CHECKPOINT.stamp, **self.identity, **content}
        write_archive(self.checkpoints / f"{name}.ckpt", stamped)

    def load_checkpoint(self, name: str) -> dict:
        """Return the checkpoint of this `name`, or an empty dict if there is none."""
        path = self.checkpoints / f"{name}.ckpt"
        return _read_checkpoint(path) if path.exists() else {}

    def save_metrics(self, content: Mapping[str, object]) -> None:
        """Write `metrics.json`."""
        # JSON has no infinity, so a label that is infinite is turned into text.
        plain = json.loads(json.dumps({**METRICS.stamp, **content}), parse_constant=str)
        with replacing(self.metrics) as temporary:
            temporary.write_text(json.dumps(plain, indent=1) + "\n", "utf-8")

    def _save_config(self, tree: Tree) -> None:
        text = yaml.safe_dump(tree, sort_keys=False, default_flow_style=None, allow_unicode=True)
        with replacing(self.config) as temporary:
            temporary.write_text(text, "utf-8")

    def _already_in_use(self, reason: str) -> InputError:
        return InputError(
            f"{self.path} {reason}. Add `resume=True` to go on, or choose another `out`."
        )

    def _adopt_identity(self, checkpoint: dict, tree: Tree, largest: int) -> None:
        """Check that `checkpoint` is from the same run, and take over its batch size.

        The config is compared with the checkpoint's, because `config.yaml` may have been edited.
        """
        self._require_same(checkpoint["config"], tree)
        for name, digest in checkpoint["model_files"].items():
            if self.identity["model_files"].get(name) != digest:
                raise InputError(
                    f"Cannot resume {self.path}: the model file {name} has changed since it was "
                    "started. Put the earlier file back, or choose another `out`."
                )
        self.identity = {key: checkpoint[key] for key in self.identity}
        size = checkpoint["batch_size"]
        if size > largest:
            warnings.warn(
                f"batch_size stays at {size}, as in the checkpoints. To lower it, start a new run.",
                InputWarning,
                stacklevel=1,
            )

    def _require_same(self, earlier_settings: Tree, tree: Tree) -> None:
        """Refuse a config whose results would differ from those of the earlier one."""
        changed = _first_difference(earlier_settings, _result_settings(tree))
        if changed:
            raise InputError(
                f"Cannot resume {self.path}: it was started with another value of {changed}."
            )

    def _require_unused(self, tree: Tree, models: Sequence[str]) -> None:
        """Refuse to replace another config's metrics, or to take up models of unknown origin.

        This is the check for a folder that has no checkpoints to say which run it is from.
        """
        if self.metrics.exists() and self.config.exists():
            self._require_same(_result_settings(read_config(self.config)), tree)
        for name in models:
            for path in self.models / f"{name}.pt", self.checkpoints / name:
                if not path.exists():
                    continue
                advice = "Move it"
                if path.is_file():
                    advice = f"Use it with models.{name}={path}, move it"
                raise InputError(
                    f"No checkpoint says which config made {path}. "
                    f"{advice}, or choose another `out`."
                )

    def _keep_newer_metrics(self) -> None:
        """Refuse to replace the metrics of a later release. Any others are made again."""
        with reading(self.metrics), suppress(FileNotFoundError, json.JSONDecodeError):
            content = json.loads(self.metrics.read_text("utf-8", "replace"))
            if isinstance(content, dict):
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


def _read_checkpoint(path: Path) -> dict:
    """Return the content of a checkpoint, after checking its format."""
    with reading(path):
        content = read_archive(path)
        CHECKPOINT.check(content, {"config", "model_files", "batch_size"} <= content.keys())
    return content


def _model_digests(tree: Tree) -> dict[str, str]:
    """Return the SHA-256 digest of each model file that the config names, by its path."""
    specs = [value for key, value in tree.items() if key not in FREE_ON_RESUME]
    digests = {}
    for name in sorted(model_files(specs)):
        if Path(name).is_file():
            digests[name] = hashlib.sha256(Path(name).read_bytes()).hexdigest()
    return digests


def _result_settings(tree: Tree) -> Tree:
    """Return the parts of a config that decide its results."""
    settings = {key: value for key, value in tree.items() if key not in FREE_ON_RESUME}
    if not settings.get("save_posteriors"):
        settings.pop("save_posteriors", None)  # false is the same as no such key
    trainer = cast(dict, tree.get("trainer") or {})
    precision = str(trainer.get("precision", DEFAULT_PRECISION))
    settings["trainer.precision"] = precision.removesuffix("-true")
    settings["sweep"] = repr(sweep_blocks(tree))  # as text, because its order decides the batches
    return settings


def _first_difference(old: dict, new: dict) -> str | None:
    """Return the first dotted key whose values differ, or `None` if there is none."""
    for key in {**old, **new}:
        if isinstance(old.get(key), dict) and isinstance(new.get(key), dict):
            inner_key = _first_difference(old[key], new[key])
            if inner_key:
                return f"{key}.{inner_key}"
        elif old.get(key) != new.get(key):
            return key
    return None
