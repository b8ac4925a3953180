"""The keys of a config that belong to the run, and not to its experiment."""

import inspect
from dataclasses import dataclass, field, fields, replace
from typing import Literal

import torch

from torchlda.core.errors import InputError, unknown_name_error
from torchlda.core.files import Format, reading
from torchlda.experiments.config.building import Builder
from torchlda.experiments.config.checks import Check
from torchlda.experiments.config.figures import FigureSpec
from torchlda.experiments.config.files import DEFAULT_SIZE, Tree

CONFIG = Format("a config", 1, "version")
DEFAULT_PRECISION = 32
PRECISIONS = {
    "32": torch.float32,
    "32-true": torch.float32,
    "64": torch.float64,
    "64-true": torch.float64,
}
TRAINER_KEYS = {
    "accelerator",
    "devices",
    "num_nodes",
    "precision",
    "strategy",
    "deterministic",
    "profiler",
    "plugins",
}
# Lightning's strategies that spawn their processes are left out: they would lose a sweep's results.
STRATEGIES = ["auto", "ddp", "ddp_find_unused_parameters_true"]
SEED_LIMIT = 2**32  # a generator on the CPU uses only the lowest 32 bits of its seed


@dataclass(frozen=True)
class Config:
    """The keys of a config that are not arguments of its experiment.

    `docs/experiments.md` describes each.
    """

    version: int = 1
    description: str = ""
    size: str = DEFAULT_SIZE
    seeds: int | list[int] = 1
    models: Tree = field(default_factory=dict)
    sweep: object = None
    batch_size: int = 128
    trainer: dict[str, object] = field(default_factory=dict)
    compile: bool = False
    checkpoint_seconds: float = 60.0
    pictures: int = 2
    pictured: int = 4
    save_posteriors: bool | Literal["full"] = False
    checks: list[Check] = field(default_factory=list)
    figures: list[FigureSpec] = field(default_factory=list)

    @staticmethod
    def split(tree: Tree) -> tuple["Config", Tree]:
        """Return the run's own keys, checked, and the rest, which describe the experiment."""
        with reading("the config"):
            CONFIG.refuse_newer(tree)
        own = {key: value for key, value in tree.items() if key in RUN_KEYS}
        experiment = {key: value for key, value in tree.items() if key not in RUN_KEYS}

        # The models are not built here, because they may name each other and the experiment's flow.
        models = own.pop("models", {})
        if not isinstance(models, dict) or not all(isinstance(name, str) for name in models):
            raise InputError("models must map names to how each is made.")
        config = Builder().build(Config, own)
        at_size = [check.at_size(config.size) for check in config.checks]
        checks = [check for check in at_size if check is not None]
        return replace(config, models=models, checks=checks), experiment

    def __post_init__(self) -> None:
        seeds = self.seed_list
        are_different = len(set(seeds)) == len(seeds)
        if not (seeds and are_different and all(0 <= seed < SEED_LIMIT for seed in seeds)):
            raise InputError(
                "seeds must be a positive count, or a list of different whole numbers from 0."
            )
        if self.batch_size < 1 or min(self.checkpoint_seconds, self.pictures, self.pictured) < 0:
            raise InputError(
                "batch_size must be positive; "
                "checkpoint_seconds, pictures and pictured not negative."
            )
        _check_trainer(self.trainer)

    @property
    def seed_list(self) -> list[int]:
        """Return the seeds that each setting is run with."""
        return list(range(self.seeds)) if isinstance(self.seeds, int) else self.seeds

    @property
    def dtype(self) -> torch.dtype:
        """Return the precision in which the experiments run."""
        return PRECISIONS[str(self.trainer.get("precision", DEFAULT_PRECISION))]


RUN_KEYS = [each.name for each in fields(Config)]


def _check_trainer(options: dict[str, object]) -> None:
    """Refuse those of Lightning's options that a sweep cannot use."""
    for key in options.keys() - TRAINER_KEYS:
        from lightning import Trainer  # this takes seconds, so only a mistake pays for it

        if key in inspect.signature(Trainer).parameters:
            usable = ", ".join(sorted(TRAINER_KEYS))
            raise InputError(f"trainer.{key} has no use here. These do: {usable}.")
        raise unknown_name_error("trainer has no key", key, TRAINER_KEYS)

    precision = options.get("precision", DEFAULT_PRECISION)
    if str(precision) not in PRECISIONS:
        raise InputError(f"trainer.precision must be 32 or 64, not {precision!r}.")

    strategy = options.get("strategy", "auto")
    if strategy not in STRATEGIES:
        raise InputError(
            f"trainer.strategy must be one of {', '.join(STRATEGIES)}, not {strategy!r}."
        )
