"""A sweep's settings, and the batches in which they run."""

import itertools
import re
from collections.abc import Callable, Hashable, Mapping
from copy import deepcopy
from dataclasses import dataclass

import torch

from torchlda.core.errors import InputError
from torchlda.experiments.base import Experiment
from torchlda.experiments.config.building import Builder, in_float64
from torchlda.experiments.config.files import Tree, assign
from torchlda.experiments.config.schema import KEYS
from torchlda.experiments.twin import TwinExperiment

Label = str | int | float | bool | None
Named = Mapping[str, Callable[[], object]]


@dataclass(frozen=True)
class Setting:
    """One point of a sweep.

    Attributes:
        labels: Its place on each axis.
        spec: Its experiment.
        numbers: The values in `spec` that could differ across a batch, by dotted key.
        kind: Equal for settings that can share a batch.
        chunks: As the experiment has them; `scores`, `curves` and `timed` are its names for those.
        models: What makes each of the config's models.
    """

    labels: dict[str, Label]
    spec: Tree
    numbers: dict[str, complex]
    kind: Hashable
    chunks: int
    scores: list[str]
    curves: list[str]
    timed: list[str]
    models: Named

    @property
    def name(self) -> str:
        """A name that is safe for a folder."""
        return re.sub(r"[^\w.,=+-]+", "_", ",".join(f"{key}={x}" for key, x in self.labels.items()))[:200] or "run"


@dataclass(frozen=True)
class Batch:
    """Runs that advance as one tensor: `settings[i]` with `seeds[i]`."""

    number: int
    settings: list[Setting]
    seeds: list[int]

    @property
    def name(self) -> str:
        """Of its checkpoint and its event files."""
        return f"batch-{self.number:04}"

    def build(self) -> Experiment:
        """One experiment, with a tensor `[runs, 1]` for each number that differs."""

        def batched(path: str, number: complex) -> object:
            column = [setting.numbers[path] for setting in self.settings]
            return number if len(set(column)) == 1 else torch.tensor([[1.0 * value] for value in column])

        return _build(self.settings[0].spec, batched, self.settings[0].models)


def settings_of(spec: Tree, blocks: list[dict], models: Named | None = None) -> list[Setting]:
    """Every setting of the sweep. Each is built, so that any mistake is found before work starts."""
    settings: dict[str, Setting] = {}
    for block in blocks:
        axes = {key: _axis(key, choices) for key, choices in block.items()}
        _require_effect(block, axes)
        for point in itertools.product(*axes.values()):
            changed, labels = deepcopy(spec), dict(zip(block, (label for label, _ in point), strict=True))
            for key, value in (item for _, changes in point for item in changes.items()):
                assign(changed, str(key), deepcopy(value))
            setting = _setting(labels, changed, models or {})
            if settings.setdefault(setting.name, setting).spec != setting.spec:
                raise InputError(f"Two different settings of the sweep are both called {setting.name}.")
    if not settings:
        raise InputError("The sweep has no settings: one of its lists is empty.")
    return list(settings.values())


def batches_of(settings: list[Setting], seeds: list[int], size: int) -> list[Batch]:
    """Batches of at most `size` runs, with a setting's seeds together if they fit."""
    kinds: dict[Hashable, list[tuple[Setting, int]]] = {}
    for setting in settings:
        kinds.setdefault(setting.kind, []).extend((setting, seed) for seed in seeds)
    size = size // len(seeds) * len(seeds) or size
    parts = [runs[first : first + size] for runs in kinds.values() for first in range(0, len(runs), size)]
    return [Batch(i, [setting for setting, _ in part], [seed for _, seed in part]) for i, part in enumerate(parts)]


def _axis(key: str, choices: object) -> list[tuple[Label, dict]]:
    """Each choice's label, and what it sets."""
    if isinstance(choices, dict) and all(isinstance(changes, dict) for changes in choices.values()):
        return list(choices.items())
    if isinstance(choices, list) and not any(isinstance(value, dict) for value in choices):
        return [(value if isinstance(value, Label) else str(value), {key: value}) for value in choices]
    raise InputError(f"sweep.{key} must be a list of values, or map names to the keys that each sets.")


def _require_effect(block: dict, axes: dict[str, list[tuple[Label, dict]]]) -> None:
    """Refuse an axis over the run's own keys, or a list of values that a later axis overwrites."""
    plain: list[str] = []
    for name, axis in axes.items():
        for key in {str(key) for _, changes in axis for key in changes}:
            if key.split(".")[0] in KEYS:
                raise InputError(f"{key} cannot be swept: only the experiment's own arguments can.")
            if undone := [earlier for earlier in plain if f"{earlier}.".startswith(f"{key}.")]:
                raise InputError(f"The sweep over {name} undoes that over {undone[0]}: put {undone[0]} after it.")
        plain += [name] * isinstance(block[name], list)


def _setting(labels: dict[str, Label], spec: Tree, models: Named) -> Setting:
    numbers: dict[str, complex] = {}
    experiment = _build(spec, numbers.setdefault, models)
    shape = deepcopy(spec)
    for path in [path for path in numbers if "[" not in path]:
        assign(shape, path, None)
    names = list(experiment.score_names), list(experiment.curve_names), list(experiment.timed_names)
    kind = repr(shape), frozenset(numbers), experiment.signature()  # a null is not a number that was blanked
    return Setting(labels, spec, numbers, kind, experiment.chunks, *names, models)


def _build(spec: Tree, batched: Callable[[str, complex], object], models: Named) -> Experiment:
    with in_float64():
        return Builder(batched, KEYS, models)(Experiment, spec, default=TwinExperiment)  # type: ignore[type-abstract]
