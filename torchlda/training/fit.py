"""A Trainer with the usual callbacks."""

import logging
import math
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
    if (started := last.exists()) and not resume:
        raise InputError(f"{folder} already holds a training. Pass resume=True to go on, or choose another folder.")
    stop, best = (
        EarlyStopping(MONITOR, patience=patience),
        ModelCheckpoint(folder, "best", monitor=MONITOR, enable_version_counter=False),
    )
    callbacks = [stop, best, ModelCheckpoint(folder, "last", enable_version_counter=False)]
    callbacks += [Bar()] * progress
    options: dict = {
        "accelerator": "cuda" if torch.cuda.is_available() else "cpu",
        "devices": 1,
        "logger": TensorBoardLogger(folder, name="", version="", default_hp_metric=False),
        "log_every_n_steps": 10,
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
        "enable_progress_bar": False,
        "max_epochs": epochs,
        **trainer,
    }
    options["callbacks"], device = [*callbacks, *options.get("callbacks", [])], model.domain.device
    with quietly():
        try:
            fitter = Trainer(**options)
        except (MisconfigurationException, ValueError, TypeError) as error:
            raise InputError(f"trainer: {error}") from None
        try:
            fitter.fit(training.train(), ckpt_path=last if started else None)
        except SystemExit:  # how Lightning answers Ctrl-C
            raise KeyboardInterrupt(f"Stopped, with checkpoints in {folder}. Resume it to go on.") from None
    fitter.strategy.barrier()
    if best.best_model_score is None or not best.best_model_score.isfinite():
        raise DivergenceError("No epoch had a finite validation loss: lower the learning_rate.")
    training.load_state_dict(torch.load(folder / "best.ckpt", map_location="cpu", weights_only=True)["state_dict"])
    training.to(device).eval()
    return model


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
