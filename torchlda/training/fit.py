"""A Trainer with the usual callbacks."""

import logging
import math
import os
import pickle
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from tqdm import tqdm

from torchlda.errors import DivergenceError, InputError
from torchlda.files import check_output
from torchlda.flows.base import Flow
from torchlda.training.base import MONITOR, Training


def train(
    training: Training,
    folder: str | PathLike[str],
    *,
    epochs: int = 10,
    patience: int = 5,
    resume: bool = False,
    progress: bool = True,
    **trainer: object,
) -> Flow:
    """Fit `training` with Lightning, and return its model as it was at its best validation, ready to use.

    Args:
        folder: Gets the TensorBoard events, `best.ckpt` and `last.ckpt`.
        patience: Stop after this many epochs without a better validation.
        resume: Go on from `last.ckpt`, if there is one.
        trainer: Any arguments of `lightning.Trainer`, such as `devices=4`. By default it uses one device.
    """
    if not isinstance(training, Training) or min(epochs, patience) < 1:
        raise InputError("train needs a FieldTraining or a TrackTraining, and positive epochs and patience.")
    folder, model = Path(folder), training.model
    check_output(last := folder / "last.ckpt")
    # Lightning's other processes run the whole script again, so they meet its earlier trainings as finished.
    if last.exists() and not resume and os.environ.get("LOCAL_RANK", "0") == "0":
        raise InputError(f"{folder} already holds a training. Pass resume=True to go on, or choose another folder.")
    own = trainer.pop("callbacks", None) or []
    callbacks = [*(own if isinstance(own, list) else [own]), *[Bar()] * progress]
    callbacks += [Patience(MONITOR, patience=patience, strict=False), Best(folder)]
    options: dict = {
        "accelerator": "cuda" if torch.cuda.is_available() else "cpu",
        "devices": 1,
        "logger": TensorBoardLogger(folder, name="", version="", default_hp_metric=False),
        "log_every_n_steps": 10,
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
        "enable_progress_bar": False,
        "max_epochs": epochs,
        "callbacks": [*callbacks, ModelCheckpoint(folder, "last", enable_version_counter=False)],
    }
    device, earlier = model.domain.device, _checkpoint(last, training)
    stopped = earlier and earlier["callbacks"].get(callbacks[-2].state_key, {}).get("wait_count", 0) >= patience
    if not (stopped or earlier.get("epoch", -1) + 1 >= epochs):
        _fit(training, options | trainer, last if earlier else None, folder)
    if best := _checkpoint(folder / "best.ckpt", training):
        if not best["callbacks"][callbacks[-1].state_key]["best_model_score"].isfinite():
            raise DivergenceError("No epoch had a finite validation loss: lower the learning_rate.")
        training.load_state_dict(best["state_dict"])
    training.to(device).eval()
    return model


def _fit(training: Training, options: dict, start: Path | None, folder: Path) -> None:
    with quietly():
        try:
            fitter = Trainer(**options)
        except (MisconfigurationException, ValueError, TypeError) as error:
            raise InputError(f"trainer: {error}") from None
        try:
            fitter.fit(training, ckpt_path=start)
        except SystemExit:  # how Lightning answers Ctrl-C
            raise KeyboardInterrupt(f"Stopped, with checkpoints in {folder}. Resume it to go on.") from None
    fitter.strategy.barrier()


def _checkpoint(path: Path, training: Training) -> dict:
    """The checkpoint at `path`, or nothing. It must be of this `training`."""
    if not path.exists():
        return {}
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except (RuntimeError, EOFError, OSError, pickle.UnpicklingError):
        raise InputError(f"{path} is damaged. Delete it to train without it.") from None
    training.on_load_checkpoint(content)
    return content


class Patience(EarlyStopping):
    """A resumed training may be given another patience."""

    def load_state_dict(self, state_dict: dict) -> None:
        super().load_state_dict(state_dict | {"patience": self.patience})


class Best(ModelCheckpoint):
    """Keeps `best.ckpt`, and remembers its score even if the folder has been moved."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, "best", monitor=MONITOR, enable_version_counter=False)

    def load_state_dict(self, state_dict: dict) -> None:
        path = str(Path(str(self.dirpath), "best.ckpt"))
        here = {"dirpath": self.dirpath, "best_model_path": path, "kth_best_model_path": path}
        super().load_state_dict(
            state_dict | here | {"best_k_models": dict(zip([path], state_dict["best_k_models"].values(), strict=False))}
        )


class Bar(Callback):
    """One bar for the whole training, on standard error."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        total, done = trainer.estimated_stepping_batches, trainer.global_step
        self.bar = tqdm(desc="Training", total=total, initial=done, mininterval=2.0, disable=trainer.global_rank > 0)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: object, **__: object) -> None:
        self.bar.update()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bar.set_postfix(validation=float(trainer.callback_metrics.get(MONITOR, math.nan)), refresh=False)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bar.close()


@contextmanager
def quietly() -> Iterator[None]:
    """Without Lightning's notices, or its advice on data loaders, which does not apply."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
