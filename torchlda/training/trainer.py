"""Making and running Lightning's Trainer, for trainings and for sweeps."""

import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import torch
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.plugins.environments import ClusterEnvironment, SLURMEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import ParallelStrategy
from lightning.pytorch.utilities.exceptions import SIGTERMException

from torchlda.core.errors import InputError

LEVELS = {
    "lightning.fabric": logging.WARNING,
    "lightning.pytorch": logging.WARNING,
    "lightning.pytorch.profilers": logging.INFO,  # a profiler reports through its logger
}


def make_trainer(options: Mapping[str, object]) -> Trainer:
    """One process, on a GPU if there is one, and with no output of its own, unless `options` say otherwise."""
    chosen: dict = {
        "accelerator": "cuda" if torch.cuda.is_available() else "cpu",
        "devices": 1,
        "enable_model_summary": False,
        "enable_progress_bar": False,
        **options,
    }
    try:
        if SLURMEnvironment.detect() and not TorchElasticEnvironment.detect():
            # To requeue, Lightning has all processes save a checkpoint of its own, which nothing here resumes from.
            chosen["plugins"] = with_plugin(chosen, ClusterEnvironment, lambda: SLURMEnvironment(auto_requeue=False))
        trainer = Trainer(**chosen)
        if isinstance(trainer.strategy, ParallelStrategy) and (cluster := trainer.strategy.cluster_environment):
            cluster.validate_settings(trainer.num_devices, trainer.num_nodes)
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"trainer: {error}") from None
    return trainer


def with_plugin(options: Mapping[str, object], kind: type, default: Callable[[], object]) -> list[object]:
    """The plugins in `options`, and the `default` if none is of this `kind`."""
    plugins = options.get("plugins") or []
    given = plugins if isinstance(plugins, list) else [plugins]
    return given if any(isinstance(plugin, kind) for plugin in given) else [*given, default()]


@contextmanager
def interruptible(message: str) -> Iterator[None]:
    """Lightning answers Ctrl-C and SIGTERM by exiting. In the block, they are a `KeyboardInterrupt(message)`."""
    try:
        yield
    except SystemExit as leaving:
        if isinstance(leaving, SIGTERMException) or isinstance(leaving.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt(message) from None
        raise


@contextmanager
def quietly() -> Iterator[None]:
    """Without Lightning's notices, or its advice on data loaders, which does not apply."""
    loggers = {logging.getLogger(name): level for name, level in LEVELS.items()}
    before = {logger: logger.level for logger in loggers}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        try:
            for logger, level in loggers.items():
                logger.setLevel(level)
            yield
        finally:
            for logger, level in before.items():
                logger.setLevel(level)
