"""Setting up Lightning's Trainer, and stopping it cleanly."""

import signal
import threading
from collections.abc import Mapping
from datetime import timedelta

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.strategies import DDPStrategy

from torchlda.errors import InputError
from torchlda.experiments.module import SweepModule

# A process that finishes its share waits this long for the others.
PATIENCE = timedelta(days=30)
FIXED = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
    "inference_mode": False,
}


def make_trainer(options: Mapping[str, object], callbacks: list[Callback]) -> Trainer:
    """One process on a GPU if there is one, unless `options` say otherwise."""
    chosen: dict = {"accelerator": "cuda" if torch.cuda.is_available() else "cpu", "devices": 1, **options, **FIXED}
    chosen.pop("precision", None)  # the experiments are converted instead
    try:
        trainer = Trainer(callbacks=callbacks, **chosen)
        if isinstance(trainer.strategy, DDPStrategy) and chosen.get("strategy", "auto") in ("auto", "ddp"):
            chosen["strategy"] = DDPStrategy(timeout=PATIENCE)
            trainer = Trainer(callbacks=callbacks, **chosen)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"trainer: {error}") from None
    return trainer


def gather(trainer: Trainer, share: dict) -> dict:
    """Every process's `share`, merged."""
    shares = [share] * trainer.world_size
    if trainer.world_size > 1:
        torch.distributed.all_gather_object(shares, share)
    return {key: value for each in shares for key, value in each.items()}


class Signals(Callback):
    """While it is entered, Ctrl-C or SIGTERM stops `module` after its chunk, with a checkpoint.

    A second Ctrl-C stops it at once.
    """

    def __init__(self, module: SweepModule) -> None:
        self.module = module
        self.numbers = [signal.SIGINT, signal.SIGTERM] if threading.current_thread() is threading.main_thread() else []

    def __enter__(self) -> None:
        self.before = {number: signal.signal(number, self._stop) for number in self.numbers}

    def __exit__(self, *_: object) -> None:
        for number, handler in self.before.items():
            signal.signal(number, handler)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.numbers:  # Lightning has put in its own handler, which would exit without a checkpoint
            signal.signal(signal.SIGTERM, self._stop)

    def _stop(self, number: int, frame: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if not self.module.asked_to_stop and (launcher := self.module.trainer.strategy.launcher):
            launcher.kill(signal.SIGTERM)
        self.module.asked_to_stop = True
