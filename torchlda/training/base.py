"""What the two ways to train share: the optimiser, the validation, and the checks on resuming."""

import math
import sys
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import IO, Self

import numpy as np
import torch
from lightning import Callback, LightningModule
from lightning.pytorch.core.saving import load_hparams_from_yaml
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from torchlda.core.archives import ERRORS_OF_DAMAGE
from torchlda.core.compiled import named_for
from torchlda.core.errors import DivergenceError, InputError, InputWarning, as_count
from torchlda.core.files import Format, reading
from torchlda.core.identity import check_identity, without_identity
from torchlda.flows.base import Flow
from torchlda.training import restoring

CHECKPOINT = Format(
    "a checkpoint of a training", 2, "torchlda_format_version", "Delete it to train without it."
)
SETTINGS_KEY = "torchlda_settings"
DATA_KEY = "torchlda_data_size"
VALIDATION_LOSS = "validation/loss"  # the name under which it is logged
LEARNER_NAMES = ("model", "filter")  # a training's argument of such a name is what it trains

ROUNDING_TOLERANCE = 1e-4  # the relative difference that rounding may explain
WARM_UP_SHARE = 0.05  # the share of the steps over which the learning rate rises
LARGEST_GRADIENT_NORM = 1.0  # gradients are clipped to this, unless the trainer says otherwise
# Adam remembers the size of gradients for about 50 steps, where by default it does for 1000.
ADAM_BETAS = 0.9, 0.98


class Training(LightningModule, ABC):
    """A Lightning module that trains the parameters of `learner` by Adam.

    It runs under `train` or any `Trainer`, and logs `validation/loss`. A batch is only a number.
    Each process makes its own data and noise from that, the `seed` and its rank, so a resumed run
    repeats an unbroken one.
    """

    data_size: float  # any norm of the data, by which a checkpoint tells them from others
    # These are set by `load_from_checkpoint`.
    _missing_arguments: tuple[str, ...] = ()
    _is_being_loaded = False

    def __init__(self, learner: nn.Module, learning_rate: float, seed: int) -> None:
        super().__init__()
        if not any(parameter.requires_grad for parameter in learner.parameters()):
            raise InputError(
                "The model has no parameters to train: "
                "make it a HybridFlow, or call its learnable()."
            )
        if not 0 < learning_rate < math.inf:
            raise InputError(f"learning_rate must be positive, not {learning_rate}.")
        self.learner = learner
        self.learning_rate = float(learning_rate)
        self.seed = as_count("seed", seed, least=0)
        # A checkpoint stores these, and cannot be resumed with others. Subclasses add their own.
        self.settings: dict[str, object] = {"learning_rate": self.learning_rate, "seed": self.seed}

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | PathLike[str] | IO[bytes],
        map_location: torch.device | str | dict[str, str] | None = None,
        hparams_file: str | PathLike[str] | None = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **arguments: object,
    ) -> Self:
        """Load a training with its trained weights, from a checkpoint of `train` or a `Trainer`.

        The path is enough to get the `model`, if `save_model` could have written it. A checkpoint
        holds no data and no filter, so to train or validate again, pass those too.

        Args:
            checkpoint_path: The checkpoint, such as `best.ckpt`.
            map_location: Where the weights are loaded. By default it is the CPU.
            hparams_file: A YAML file with more `arguments`.
            strict: Whether the weights of a given model or filter must be exactly those stored. By
                default they must.
            weights_only: Whether to refuse a file that would run code. By default it is refused.
            **arguments: Any of the class's own arguments. Settings that are left out come from the
                checkpoint. For a model with a network of your own, `network` is a new one like it.

        Returns:
            The training. Its `model` has the checkpoint's weights.

        Raises:
            InputError: If the file is not a training's checkpoint, an argument is needed that it
                does not hold, or the given model has another domain, basis, frame or step.

        Examples:
            >>> import tempfile
            >>> import torchlda as lda
            >>> flow = lda.LinearFlow.uniform(damping=1.0, noise=1.0)
            >>> recorded = lda.record(flow, duration=4, interval=0.1)
            >>> training = lda.FieldTraining(flow.learnable(), recorded, horizon=2, batches=1)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     _ = lda.train(training, folder, epochs=1, progress=False)
            ...     lda.FieldTraining.load_from_checkpoint(f"{folder}/best.ckpt").model.width
            2
        """
        checkpoint = _read(checkpoint_path, map_location, weights_only is not False)
        settings = checkpoint.get(SETTINGS_KEY, {})
        from_file = {} if hparams_file is None else load_hparams_from_yaml(str(hparams_file))
        saved = restoring.stored_hyperparameters(cls, checkpoint)
        given = restoring.stored_arguments(cls, settings) | saved | from_file | arguments

        needed = restoring.required_arguments(cls)
        learner_name = next((name for name in needed if name in LEARNER_NAMES), None)
        missing = [name for name in needed if name not in given]
        is_rebuilt = learner_name in missing
        learner = given.get(str(learner_name))
        if is_rebuilt and checkpoint.get(restoring.MODEL_KEY):
            description = checkpoint[restoring.MODEL_KEY]
            network = given.pop("network", None)
            learner = restoring.build_learner(description, checkpoint["state_dict"], network)
            if isinstance(learner, Flow):
                given[str(learner_name)] = learner
                missing.remove(str(learner_name))

        if not missing:
            training = cls(**given)  # type: ignore[arg-type]
        elif isinstance(learner, nn.Module):
            training = cls._without_data(learner, checkpoint, missing)
        else:
            raise InputError(
                "This checkpoint holds the weights of its model, but cannot make the model. Pass "
                f"{_as_keywords(missing)} to load_from_checkpoint, as you did to {cls.__name__}."
            )
        training._take_checkpoint(checkpoint, strict is not False, has_weights=is_rebuilt)
        return training

    @classmethod
    def _without_data(cls, learner: nn.Module, checkpoint: dict, missing: list[str]) -> Self:
        """Return a training that holds `learner`, and cannot be run for lack of some arguments."""
        training = cls.__new__(cls)
        LightningModule.__init__(training)
        training.learner = learner
        training.settings = dict(checkpoint.get(SETTINGS_KEY, {}))
        training.data_size = checkpoint.get(DATA_KEY, math.nan)
        training._missing_arguments = tuple(missing)
        for name in restoring.stored_arguments(cls, training.settings).keys() - {"validation"}:
            setattr(training, name, training.settings[name])
        return training

    def _take_checkpoint(self, checkpoint: dict, strict: bool, has_weights: bool) -> None:
        """Load a checkpoint's weights, unless the learner was made with them."""
        stored_dt = checkpoint.get(SETTINGS_KEY, {}).get("dt", self.model.dt)
        if not (has_weights or math.isclose(stored_dt, self.model.dt, rel_tol=ROUNDING_TOLERANCE)):
            raise InputError(f"The checkpoint's model has dt={stored_dt:g}, not {self.model.dt:g}.")
        self._is_being_loaded = True
        self.on_load_checkpoint(checkpoint)  # a subclass may have stored more
        self._is_being_loaded = False
        if not has_weights:
            state = named_for(self, checkpoint["state_dict"])
            check_identity(self, state)
            self.load_state_dict(state, strict)

    def configure_callbacks(self) -> list[Callback]:
        """Refuse to run without data. This is the first hook that a `Trainer` calls."""
        self._require_data()
        return []

    def _require_data(self) -> None:
        """Raise `InputError` if the training was loaded without all of its arguments."""
        if self._missing_arguments:
            raise InputError(
                "A checkpoint holds no data, so this training cannot run. "
                f"Pass {_as_keywords(self._missing_arguments)} to load_from_checkpoint."
            )

    @property
    @abstractmethod
    def model(self) -> Flow:
        """The flow that is being trained."""

    @abstractmethod
    def loss(
        self, number: int, validating: bool, generator: torch.Generator
    ) -> tuple[Tensor, Tensor | int]:
        """Return the mean loss of a batch of training or validation data, and the mean's weight."""

    @property
    def progress(self) -> float:
        """The share of the planned steps that have been taken, or 1 if there is no plan."""
        if not self._planned_steps:
            return 1.0
        return min(1.0, self.global_step / self._planned_steps)

    def training_step(self, number: int, index: int) -> Tensor:
        """Log and return the loss of one batch. One that is not finite is a `DivergenceError`."""
        noise_key = [self.global_step, self.global_rank]
        loss, _ = self._seeded_loss(number, validating=False, noise_key=noise_key)
        if not loss.isfinite():
            raise DivergenceError(
                f"Training diverged at step {self.global_step}: lower the learning_rate."
            )
        self.log("training/loss", loss, prog_bar=True, batch_size=1)
        return loss

    def on_train_start(self) -> None:
        """Switch to training mode, because the function `train` leaves a model ready to use."""
        self.train()

    def on_validation_start(self) -> None:
        """Reset the sums of the weighted losses and of their weights."""
        self._validation_sums = torch.zeros(2, dtype=torch.float64, device=self.device)

    def validation_loss(self, number: int) -> tuple[Tensor, Tensor | int]:
        """Return the loss of a validation batch and its weight. Its noise is always the same."""
        return self._seeded_loss(number, validating=True, noise_key=[number])

    def validation_step(self, number: int, index: int) -> None:
        """Add one batch to the validation's sums. Its noise is the same in every epoch."""
        loss, weight = self.validation_loss(number)
        self._validation_sums += weight * torch.stack([loss, torch.ones_like(loss)])

    def on_validation_epoch_end(self) -> None:
        """Log the weighted mean of the validation losses of all processes."""
        total, weight = self.trainer.strategy.reduce(self._validation_sums, reduce_op="sum")
        self.log(VALIDATION_LOSS, total / weight, prog_bar=True, sync_dist=True)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        """Return Adam and the schedule of its learning rate.

        If the trainer says when it will stop, the rate rises and then falls to zero as a cosine.
        Otherwise it is constant.
        """
        planned = self.trainer.estimated_stepping_batches
        self._planned_steps = planned if 0 < planned < sys.maxsize else 0

        def rate_factor(step: int) -> float:
            if not self._planned_steps:
                return 1.0
            warm_up = min(1, (step + 1) / (WARM_UP_SHARE * planned))
            decay = (1 + math.cos(math.pi * step / planned)) / 2
            return warm_up * decay

        adam = torch.optim.Adam(self.parameters(), self.learning_rate, betas=ADAM_BETAS)
        schedule = torch.optim.lr_scheduler.LambdaLR(adam, rate_factor)
        return {"optimizer": adam, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def configure_gradient_clipping(
        self,
        optimizer: torch.optim.Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        """Clip the gradient as the trainer says, or by default to a norm of 1."""
        limit = LARGEST_GRADIENT_NORM if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, limit, gradient_clip_algorithm or "norm")

    def on_save_checkpoint(self, checkpoint: dict) -> None:
        """Add the format's version, the model, and what tells this training from others."""
        checkpoint.update(CHECKPOINT.stamp)
        checkpoint[restoring.MODEL_KEY] = restoring.describe_learner(self, self.model)
        checkpoint[SETTINGS_KEY] = self._resume_settings()
        checkpoint[DATA_KEY] = self.data_size

    def on_load_checkpoint(self, checkpoint: dict) -> None:
        """Refuse a checkpoint of another training, and warn of one that had other data."""
        if self._is_being_loaded:  # only a training that is resumed must be the same one
            return
        self._require_data()
        CHECKPOINT.check(checkpoint)
        stored = checkpoint.get(SETTINGS_KEY, {})
        settings = self._resume_settings()
        changed = [name for name in settings if name in stored and stored[name] != settings[name]]
        if not changed:
            changed = _changed_constants(self, checkpoint["state_dict"])
        if changed:  # the reader of the file puts its path before this message
            raise InputError(
                f"it is of a training that was started with another value of {changed[0]}."
            )
        check_identity(self, checkpoint["state_dict"])

        # This is only a warning, because data that are made again, on another machine or by
        # another release, may differ.
        stored_size = checkpoint.get(DATA_KEY, self.data_size)
        if not math.isclose(stored_size, self.data_size, rel_tol=ROUNDING_TOLERANCE):
            message = (
                "The training was started on other data. "
                "To train on these alone, choose another folder."
            )
            warnings.warn(message, InputWarning, stacklevel=1)
        self.data_size = stored_size

    def _resume_settings(self) -> dict[str, object]:
        """Return all that must be the same when a training is resumed."""
        shapes = {
            name: list(value.shape)
            for name, value in without_identity(self.state_dict()).items()
            if isinstance(value, Tensor)
        }
        return self.settings | {"dt": float(self.model.dt), "network": shapes}

    def _seeded_loss(
        self, number: int, validating: bool, noise_key: list[int]
    ) -> tuple[Tensor, Tensor | int]:
        """Return `loss`, with noise that depends only on the seed, the stage and `noise_key`."""
        seeds = np.random.SeedSequence([self.seed, validating, *noise_key])
        loss_seed, global_seed = seeds.generate_state(2).tolist()
        gpus = [self.device] if self.device.type == "cuda" else []
        with torch.random.fork_rng(gpus):
            # Layers such as dropout use the global generators. It is slow to seed every device's.
            if self.device.type == "cpu":
                torch.default_generator.manual_seed(global_seed)
            else:
                torch.manual_seed(global_seed)
            return self.loss(number, validating, torch.Generator().manual_seed(loss_seed))


def _read(
    source: str | PathLike[str] | IO[bytes],
    map_location: torch.device | str | dict[str, str] | None,
    weights_only: bool,
) -> dict:
    """Return the training's checkpoint in a file, which may be open already."""
    name = Path(source) if isinstance(source, str | PathLike) else Path("the checkpoint")
    with reading(name):
        try:
            checkpoint = torch.load(source, map_location or "cpu", weights_only=weights_only)
        except FileNotFoundError:
            raise
        except ERRORS_OF_DAMAGE:
            checkpoint = {}
        CHECKPOINT.check(checkpoint if isinstance(checkpoint, dict) else {})
    return checkpoint


def _as_keywords(names: Sequence[str]) -> str:
    """Return the names of arguments as a message lists them."""
    return " and ".join(f"{name}=" for name in names)


def _changed_constants(training: nn.Module, stored: Mapping[str, Tensor]) -> list[str]:
    """Return the names of the constants that are not as they were `stored`.

    Constants are the buffers of torchlda's own modules, such as a linear flow's damping.
    """
    changed = []
    for path, module in training.named_modules():
        if not type(module).__module__.startswith("torchlda."):
            continue
        for name, buffer in module.named_buffers(path, recurse=False):
            if name not in stored:
                continue
            stored_value = stored[name].cpu().double()
            difference = buffer.cpu().double() - stored_value
            if difference.norm() > ROUNDING_TOLERANCE * stored_value.norm():
                changed.append(name.removeprefix("learner."))
    return changed
