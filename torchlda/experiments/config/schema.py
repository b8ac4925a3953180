"""What a config holds besides its experiment."""

import inspect
from dataclasses import dataclass, field, fields, replace

import torch
from lightning import Trainer

from torchlda.core.errors import InputError, unknown
from torchlda.core.files import Format, reading
from torchlda.experiments.config.building import Builder
from torchlda.experiments.config.checks import Check
from torchlda.experiments.config.figures import FigureSpec
from torchlda.experiments.config.files import Tree

CONFIG = Format("a config", 1, "version")
PRECISIONS = {"32": torch.float32, "32-true": torch.float32, "64": torch.float64, "64-true": torch.float64}
TRAINER_KEYS = {"accelerator", "devices", "num_nodes", "precision", "strategy", "deterministic", "profiler", "plugins"}
STRATEGIES = ["auto", "ddp", "ddp_find_unused_parameters_true"]  # those that spawn would lose a sweep's results


@dataclass(frozen=True)
class Config:
    """The keys of a config that are not arguments of its experiment. `docs/experiments.md` describes each."""

    version: int = 1
    description: str = ""
    seeds: int | list[int] = 1
    models: Tree = field(default_factory=dict)
    sweep: object = None
    batch_size: int = 128
    trainer: dict[str, object] = field(default_factory=dict)
    checkpoint_seconds: float = 60.0
    pictures: int = 2
    pictured: int = 4
    checks: list[Check] = field(default_factory=list)
    figures: list[FigureSpec] = field(default_factory=list)

    @staticmethod
    def split(tree: Tree) -> tuple["Config", Tree]:
        """These keys, and the rest."""
        with reading("the config"):
            CONFIG.refuse_newer(tree)
        own = {key: value for key, value in tree.items() if key in KEYS}
        if not isinstance(models := own.pop("models", {}), dict) or not all(isinstance(x, str) for x in models):
            raise InputError("models must map names to how each is made.")
        return replace(Builder()(Config, own), models=models), {
            key: value for key, value in tree.items() if key not in KEYS
        }

    def __post_init__(self) -> None:
        seeds = self.seed_list
        if not seeds or len(set(seeds)) < len(seeds) or not 0 <= min(seeds) <= max(seeds) < 2**32:
            raise InputError("seeds must be a positive count, or a list of different whole numbers from 0.")
        if self.batch_size < 1 or min(self.checkpoint_seconds, self.pictures, self.pictured) < 0:
            raise InputError("batch_size must be positive; checkpoint_seconds, pictures and pictured not negative.")
        for key in self.trainer.keys() - TRAINER_KEYS:
            if key in inspect.signature(Trainer).parameters:
                raise InputError(f"trainer.{key} has no use here. These do: {', '.join(sorted(TRAINER_KEYS))}.")
            raise unknown("trainer has no key", key, TRAINER_KEYS)
        if str(self.trainer.get("precision", 32)) not in PRECISIONS:
            raise InputError(f"trainer.precision must be 32 or 64, not {self.trainer['precision']!r}.")
        if (strategy := self.trainer.get("strategy", "auto")) not in STRATEGIES:
            raise InputError(f"trainer.strategy must be one of {', '.join(STRATEGIES)}, not {strategy!r}.")

    @property
    def seed_list(self) -> list[int]:
        """The seeds of each setting."""
        return list(range(self.seeds)) if isinstance(self.seeds, int) else self.seeds

    @property
    def dtype(self) -> torch.dtype:
        """The precision of the experiments."""
        return PRECISIONS[str(self.trainer.get("precision", 32))]


KEYS = [each.name for each in fields(Config)]
