"""The Trainer of a sweep, and stopping it cleanly."""

import os
import signal
import threading
from collections.abc import Mapping, Sequence
from datetime import timedelta
from pathlib import Path

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import SLURMEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy

from torchlda.core.errors import InputError
from torchlda.experiments.running.module import SweepModule
from torchlda.training.trainer import make_trainer

LONGEST_WAIT = timedelta(days=30)  # of a process that has finished its share, for the others
FIXED = {"logger": False, "enable_checkpointing": False, "use_distributed_sampler": False, "inference_mode": False}


def sweep_trainer(options: Mapping[str, object], root: Path, callbacks: Sequence[Callback] = ()) -> Trainer:
    """From a config's `trainer`. Under SLURM, Lightning would load any `hpc_ckpt` file that it found in `root`."""
    chosen = {**options, **FIXED, "default_root_dir": root, "callbacks": list(callbacks)}
    chosen.pop("precision", None)  # the experiments are converted instead
    if isinstance((trainer := make_trainer(chosen)).strategy, DDPStrategy):
        return make_trainer(chosen | {"strategy": DDPStrategy(timeout=LONGEST_WAIT)})
    if (copies := _launched()) > 1:  # Lightning would let each take itself for the only one
        raise InputError(f"{copies} processes were started: set trainer.devices and trainer.num_nodes to match.")
    return trainer


def _launched() -> int:
    """How many copies of this process `torchrun` or `srun` has started."""
    if TorchElasticEnvironment.detect():
        return int(os.environ.get("WORLD_SIZE", 1))
    return int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) if SLURMEnvironment.detect() else 1


def gather(trainer: Trainer, share: dict) -> dict:
    """Every process's `share`, merged."""
    shares = [share] * trainer.world_size
    if trainer.world_size > 1:
        torch.distributed.all_gather_object(shares, share)
    return {key: value for each in shares for key, value in each.items()}


class Signals(Callback):
    """While it is entered, Ctrl-C or SIGTERM stops `module` after its chunk, with a checkpoint.

    A second Ctrl-C stops it at once. The signal is passed on to any processes that `opener` started: only the first
    Trainer of a job starts any, and later ones do not know of them.
    """

    def __init__(self, module: SweepModule, opener: Trainer) -> None:
        self.module, self.launcher = module, opener.strategy.launcher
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
        if not self.module.asked_to_stop and self.launcher:
            self.launcher.kill(signal.SIGTERM)
        self.module.asked_to_stop = True
