"""The models that a config names: calibrated, trained or read before its sweep."""

import re
from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import partial
from pathlib import Path

import torch
from lightning import Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from torchlda.core.errors import InputError
from torchlda.experiments.config.building import Builder, in_float64
from torchlda.experiments.config.files import Tree
from torchlda.experiments.recipes import Recipe
from torchlda.experiments.running.folder import Folder
from torchlda.flows.base import Flow
from torchlda.flows.neural.networks import seeded
from torchlda.flows.spectral import SpectralFlow
from torchlda.stored.models import load_model, save_model
from torchlda.training.base import Training
from torchlda.training.fit import train

TRUTH = "truth"  # in a recipe, the experiment's own `flow`


class Models:
    """A config's `models`, by name. Until `make`, each that has a recipe is only a sketch."""

    def __init__(self, specs: Mapping[str, object], experiment: Tree) -> None:
        self.specs, self.experiment, self.flows = specs, experiment, dict[str, Flow]()
        self.to_make: list[str] = []
        for name in specs:
            if name == TRUTH or not re.fullmatch(r"[a-z][\w-]*", name):
                raise InputError(f"A model cannot be called {name!r}: use a word in lower case, other than {TRUTH}.")
            made = self._built(name)
            self.to_make += [name] * isinstance(made, Recipe)
            with in_float64():
                self.flows[name] = made.sketch() if isinstance(made, Recipe) else made

    @property
    def named(self) -> dict[str, Callable[[], object]]:
        """What gives a copy of each."""
        return {name: partial(deepcopy, flow) for name, flow in self.flows.items()}

    def make(self, folder: Folder, trainer: Trainer, options: Mapping[str, object], dtype: torch.dtype) -> None:
        """Follow each recipe whose file is not yet in `folder`, with the processes of `trainer`."""
        like = torch.zeros((), dtype=dtype, device=trainer.strategy.root_device)
        for name in self.specs:
            if not isinstance(recipe := self._built(name), Recipe):
                self.flows[name] = recipe
                continue
            path = folder.models / f"{name}.pt"
            if not trainer.strategy.broadcast(path.exists()):
                model = recipe.make(like, partial(_fit, folder, name, {**options, "precision": 8 * dtype.itemsize}))
                assert isinstance(model, SpectralFlow)
                if trainer.is_global_zero:
                    save_model(model, path)
                trainer.strategy.barrier()
            self.flows[name] = _loaded(path, recipe)

    def _built(self, name: str) -> Recipe | Flow:
        spec, named = self.specs[name], self.named
        if "flow" in self.experiment:
            named[TRUTH] = partial(Builder(named=self.named).at, "flow", Flow, self.experiment["flow"])
        seed = spec.get("seed") if isinstance(spec, dict) else None
        with in_float64(), seeded(seed if isinstance(seed, int) else 0):  # for a network's first weights
            made = Builder(named=named).at(f"models.{name}", object, {"class": spec} if isinstance(spec, str) else spec)
        if not isinstance(made, Recipe | Flow):
            kinds = "ModelByCalibration, ModelFromFields, ModelFromTracks, a flow, or the path of a model file"
            raise InputError(f"models.{name} must be one of {kinds}.")
        return made


def _fit(folder: Folder, name: str, options: dict, training: Training, epochs: int, patience: int) -> Flow:
    logger = TensorBoardLogger(folder.events, f"training={name}", version="", default_hp_metric=False)
    return train(
        training, folder.checkpoints / name, epochs=epochs, patience=patience, resume=True, logger=logger, **options
    )


def _loaded(path: Path, recipe: Recipe) -> Flow:
    """From its file, so that a run gives the same as one that names the file."""
    with in_float64():
        return load_model(path, getattr(recipe.sketch(), "network", None))
