"""A Trainer with the usual callbacks."""

import math
import os
from os import PathLike
from pathlib import Path

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import CheckpointIO
from tqdm import tqdm

from torchlda.core.errors import DivergenceError, InputError, as_count
from torchlda.core.files import check_output
from torchlda.flows.base import Flow
from torchlda.training.base import MONITOR, Training
from torchlda.training.checkpoints import BEST, PATIENCE, Archives, Best, Last, Patience, read_checkpoint
from torchlda.training.trainer import interruptible, make_trainer, quietly, with_plugin


def train(
    training: Training,
    out: str | PathLike[str],
    *,
    epochs: int = 10,
    patience: int = 5,
    resume: bool = False,
    progress: bool = True,
    **trainer: object,
) -> Flow:
    """Fit `training` with Lightning, and return its model as it was at its best validation, ready to use.

    Args:
        out: The folder for the TensorBoard events, `best.ckpt` and `last.ckpt`.
        patience: Stop after this many epochs without a better validation.
        resume: Go on from `last.ckpt`, if there is one. Other settings, or a flow or filter with other constants, are
            refused. Other data of the same shape give a warning.
        trainer: Any arguments of `lightning.Trainer`, such as `devices=4`. By default it uses one device.
    """
    if not isinstance(training, Training):
        raise InputError("train needs a FieldTraining or a TrackTraining.")
    epochs, patience = as_count("epochs", epochs), as_count("patience", patience)
    folder, model = Path(out), training.model
    check_output(last := folder / "last.ckpt")
    # Lightning's other processes run the whole script again, so they meet its earlier trainings as finished.
    if last.exists() and not resume and os.environ.get("LOCAL_RANK", "0") == "0":
        raise InputError(f"{folder} already holds a training. Pass resume=True to go on, or choose another folder.")
    own = trainer.pop("callbacks", None) or []
    callbacks = [*(own if isinstance(own, list) else [own]), *[Bar()] * progress]
    options: dict = {
        "default_root_dir": folder,
        "logger": TensorBoardLogger(folder, name="", version="", default_hp_metric=False),
        "log_every_n_steps": 10,
        "num_sanity_val_steps": 0,
        "max_epochs": epochs,
        "callbacks": [*callbacks, Patience(patience), Best(folder), Last(folder)],
        **trainer,
        "plugins": with_plugin(trainer, CheckpointIO, Archives),
    }
    device, earlier = model.domain.device, read_checkpoint(last, training)
    stopped = earlier and earlier["callbacks"].get(PATIENCE, {}).get("wait_count", 0) >= patience
    if not (stopped or earlier.get("epoch", -1) + 1 >= epochs):
        with quietly(), interruptible(f"Stopped, with checkpoints in {folder}. Resume it to go on."):
            (fitter := make_trainer(options)).fit(training, ckpt_path=last if earlier else None)
        fitter.strategy.barrier()
    if best := read_checkpoint(folder / "best.ckpt", training):
        if not best["callbacks"][BEST]["score"].isfinite():
            raise DivergenceError("No epoch had a finite validation loss: lower the learning_rate.")
        training.load_state_dict(best["state_dict"])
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
