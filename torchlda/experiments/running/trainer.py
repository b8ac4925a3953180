"""The Lightning Trainer that drives a sweep, and the handling of signals that stop it."""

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

# A process that has finished its share may have to wait for the others for most of the sweep.
LONGEST_WAIT = timedelta(days=30)
# A sweep writes its own logs and checkpoints, and shares out its own work. Each experiment decides
# for itself whether it needs gradients.
FIXED_OPTIONS = {
    "logger": False,
    "enable_checkpointing": False,
    "use_distributed_sampler": False,
    "inference_mode": False,
}


def sweep_trainer(
    options: Mapping[str, object], root: Path, callbacks: Sequence[Callback] = ()
) -> Trainer:
    """Return a Trainer with the `options` of a config's `trainer`.

    Under SLURM, Lightning loads any `hpc_ckpt` file that it finds in its root folder. So `root`
    is the run's own folder, and not the working one.
    """
    chosen = {**options, **FIXED_OPTIONS, "default_root_dir": root, "callbacks": list(callbacks)}
    chosen.pop("precision", None)  # the experiments are converted instead
    trainer = make_trainer(chosen)
    if isinstance(trainer.strategy, DDPStrategy):
        return make_trainer(chosen | {"strategy": DDPStrategy(timeout=LONGEST_WAIT)})

    copies = _launched_copies()
    if copies > 1:  # Lightning would let each of them take itself for the only one
        raise InputError(
            f"{copies} processes were started: set trainer.devices and trainer.num_nodes to match."
        )
    return trainer


def _launched_copies() -> int:
    """Return how many copies of this process `torchrun` or `srun` has started."""
    if TorchElasticEnvironment.detect():
        return int(os.environ.get("WORLD_SIZE", 1))
    if SLURMEnvironment.detect():
        return int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))
    return 1


def merge_across_processes(trainer: Trainer, share: dict) -> dict:
    """Return one dict with the entries of every process's `share`."""
    shares = [share] * trainer.world_size
    if trainer.world_size > 1:
        torch.distributed.all_gather_object(shares, share)
    return {key: value for each in shares for key, value in each.items()}


class Signals(Callback):
    """A context in which Ctrl-C or SIGTERM stops `module` after its chunk, with a checkpoint.

    A second Ctrl-C stops it at once. The signal is passed on to any processes that `first_trainer`
    has started. Only the first Trainer of a job starts any, and later ones do not know of them.
    """

    def __init__(self, module: SweepModule, first_trainer: Trainer) -> None:
        self.module = module
        self.launcher = first_trainer.strategy.launcher
        # Python lets only the main thread handle signals.
        is_main_thread = threading.current_thread() is threading.main_thread()
        self.handled = [signal.SIGINT, signal.SIGTERM] if is_main_thread else []

    def __enter__(self) -> None:
        self.earlier_handlers = {}
        for number in self.handled:
            self.earlier_handlers[number] = signal.signal(number, self._stop)

    def __exit__(self, *_: object) -> None:
        for number, handler in self.earlier_handlers.items():
            signal.signal(number, handler)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Replace the handler that Lightning has just put in, which exits without a checkpoint."""
        if self.handled:
            signal.signal(signal.SIGTERM, self._stop)

    def _stop(self, number: int, frame: object) -> None:
        """Ask every process to stop after its chunk, and let the next Ctrl-C interrupt as usual."""
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if not self.module.asked_to_stop and self.launcher:
            self.launcher.kill(signal.SIGTERM)
        self.module.asked_to_stop = True
