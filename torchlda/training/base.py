"""What the two ways to train share."""

import math
import sys
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from torchlda.core.errors import DivergenceError, InputError, InputWarning, as_count
from torchlda.core.files import Format
from torchlda.flows.base import Flow

CHECKPOINT = Format("a checkpoint of a training", 1, "torchlda_format_version", "Delete it to train without it.")
SETTINGS_KEY, DATA_KEY = "torchlda_settings", "torchlda_data_size"
ALIKE = 1e-4  # the relative gap that rounding may explain
MONITOR = "validation/loss"
WARM_UP = 0.05  # the share of the steps over which the learning rate rises
LONGEST_GRADIENT = 1.0


class Training(LightningModule, ABC):
    """Trains the parameters of `learner` by Adam, under `train` or any `Trainer`. It logs `validation/loss`.

    A batch is only a number. Each process makes its own data and noise from that, the `seed` and its rank, so a
    resumed run repeats an unbroken one.
    """

    data_size: float  # any norm of the data, by which a checkpoint tells them from others

    def __init__(self, learner: nn.Module, learning_rate: float, seed: int) -> None:
        super().__init__()
        if not any(parameter.requires_grad for parameter in learner.parameters()):
            raise InputError("The model has no parameters to train: make it a HybridFlow, or call its learnable().")
        if not 0 < learning_rate < math.inf:
            raise InputError(f"learning_rate must be positive, not {learning_rate}.")
        self.learner, self.learning_rate, self.seed = learner, float(learning_rate), as_count("seed", seed, least=0)
        self.settings: dict[str, object] = {"learning_rate": self.learning_rate, "seed": self.seed}

    @property
    @abstractmethod
    def model(self) -> Flow:
        """The flow that is being trained."""

    @abstractmethod
    def loss(self, number: int, validating: bool, generator: torch.Generator) -> tuple[Tensor, Tensor | int]:
        """The mean loss of a batch of the training or the validation data, and the weight of that mean."""

    @property
    def progress(self) -> float:
        """The share of the planned steps that have been taken, or 1 if there is no plan."""
        return min(1.0, self.global_step / self._planned) if self._planned else 1.0

    def training_step(self, number: int, index: int) -> Tensor:
        loss = self._seeded_loss(number, False, self.global_step, self.global_rank)[0]
        if not loss.isfinite():
            raise DivergenceError(f"Training diverged at step {self.global_step}: lower the learning_rate.")
        self.log("training/loss", loss, prog_bar=True, batch_size=1)
        return loss

    def on_train_start(self) -> None:
        self.train()  # `train` leaves a model ready to use

    def on_validation_start(self) -> None:
        self._sums = torch.zeros(2, dtype=torch.float64, device=self.device)

    def validation_step(self, number: int, index: int) -> None:
        loss, weight = self._seeded_loss(number, True, number)  # the same noise in every epoch
        self._sums += weight * torch.stack([loss, torch.ones_like(loss)])

    def on_validation_epoch_end(self) -> None:
        total, weight = self.trainer.strategy.reduce(self._sums, reduce_op="sum")
        self.log(MONITOR, total / weight, prog_bar=True, sync_dist=True)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        """The rate rises, and then falls to zero as a cosine, if the trainer says when it will stop."""
        planned = self.trainer.estimated_stepping_batches
        self._planned = planned if 0 < planned < sys.maxsize else 0

        def factor(step: int) -> float:
            if not self._planned:
                return 1.0
            return min(1, (step + 1) / (WARM_UP * planned)) * (1 + math.cos(math.pi * step / planned)) / 2

        adam = torch.optim.Adam(self.parameters(), self.learning_rate, betas=(0.9, 0.98))
        schedule = torch.optim.lr_scheduler.LambdaLR(adam, factor)
        return {"optimizer": adam, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def configure_gradient_clipping(
        self,
        optimizer: torch.optim.Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        longest = LONGEST_GRADIENT if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, longest, gradient_clip_algorithm or "norm")

    def on_save_checkpoint(self, checkpoint: dict) -> None:
        checkpoint |= {**CHECKPOINT.stamp, SETTINGS_KEY: self._identity, DATA_KEY: self.data_size}

    def on_load_checkpoint(self, checkpoint: dict) -> None:
        CHECKPOINT.check(checkpoint)
        stored = checkpoint.get(SETTINGS_KEY, {})
        changed = [name for name, value in self._identity.items() if stored.get(name, value) != value]
        if changed := changed or _changed_constants(self, checkpoint["state_dict"]):
            raise InputError(f"it is of a training that was started with another value of {changed[0]}.")
        # Only a warning, because data that are made again, on another machine or by another release, may differ.
        if not math.isclose(size := checkpoint.get(DATA_KEY, self.data_size), self.data_size, rel_tol=ALIKE):
            message = "The training was started on other data. To train on these alone, choose another folder."
            warnings.warn(message, InputWarning, stacklevel=1)
        self.data_size = size

    @property
    def _identity(self) -> dict[str, object]:
        """What must be the same when a training is resumed."""
        shapes = {name: list(x.shape) for name, x in self.state_dict().items() if isinstance(x, Tensor)}
        return self.settings | {"dt": float(self.model.dt), "network": shapes}

    def _seeded_loss(self, number: int, validating: bool, *purpose: int) -> tuple[Tensor, Tensor | int]:
        own, shared = np.random.SeedSequence([self.seed, validating, *purpose]).generate_state(2).tolist()
        with torch.random.fork_rng([self.device] if self.device.type == "cuda" else []):
            torch.manual_seed(shared)  # for layers such as dropout
            return self.loss(number, validating, torch.Generator().manual_seed(own))


def _changed_constants(learner: nn.Module, stored: Mapping[str, Tensor]) -> list[str]:
    """The buffers of torchlda's own modules, such as a linear flow's damping, that are not as they were `stored`."""
    own = [(path, part) for path, part in learner.named_modules() if type(part).__module__.startswith("torchlda.")]
    buffers = {name: x for path, part in own for name, x in part.named_buffers(path, recurse=False) if name in stored}
    pairs = {name: (x.cpu().double(), stored[name].cpu().double()) for name, x in buffers.items()}
    return [
        name.removeprefix("learner.")
        for name, (now, then) in pairs.items()
        if (now - then).norm() > ALIKE * then.norm()
    ]
