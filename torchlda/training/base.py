"""What the two ways to train share."""

import math
import sys
from abc import ABC, abstractmethod

import numpy as np
import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from torchlda.errors import DivergenceError, InputError
from torchlda.files import Format
from torchlda.flows.base import Flow

CHECKPOINT = Format("a checkpoint of a training", 1, "torchlda_format_version", "Delete it to train without it.")
SETTINGS_KEY = "torchlda_settings"
MONITOR = "validation/loss"
WARM_UP = 0.05  # the share of the steps over which the learning rate rises
LONGEST_GRADIENT = 1.0


class Training(LightningModule, ABC):
    """Trains the parameters of `learner` by Adam, under `train` or any `Trainer`. It logs `validation/loss`.

    A batch is only a number. Each process makes its own data and noise from that, the `seed` and its rank, so a
    resumed run repeats an unbroken one.
    """

    def __init__(self, learner: nn.Module, learning_rate: float, seed: int, **settings: float | None) -> None:
        super().__init__()
        if not any(parameter.requires_grad for parameter in learner.parameters()):
            raise InputError("The model has no parameters to train: make it a HybridFlow, or call its learnable().")
        if not (0 < learning_rate < math.inf and seed >= 0):
            raise InputError(f"learning_rate must be positive, and seed not negative: not {learning_rate} and {seed}.")
        self.learner, self.learning_rate, self.seed = learner, learning_rate, seed
        self.settings = {"learning_rate": learning_rate, "seed": seed, **settings}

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
        checkpoint |= {**CHECKPOINT.stamp, SETTINGS_KEY: self._identity}

    def on_load_checkpoint(self, checkpoint: dict) -> None:
        CHECKPOINT.check(checkpoint)
        for name, value in self._identity.items():
            if checkpoint.get(SETTINGS_KEY, {}).get(name, value) != value:
                raise InputError(f"it is of a training that was started with another value of {name}.")

    @property
    def _identity(self) -> dict[str, object]:
        """What must be the same when a training is resumed."""
        shapes = {name: list(values.shape) for name, values in self.state_dict().items()}
        speed = f"{float(getattr(self.model, 'speed', 0)):.5g}"
        return self.settings | {"dt": self.model.dt, "network": shapes, "linear flow": speed}

    def _seeded_loss(self, number: int, validating: bool, *purpose: int) -> tuple[Tensor, Tensor | int]:
        own, shared = np.random.SeedSequence([self.seed, validating, *purpose]).generate_state(2).tolist()
        with torch.random.fork_rng([self.device] if self.device.type == "cuda" else []):
            torch.manual_seed(shared)  # for layers such as dropout
            return self.loss(number, validating, torch.Generator().manual_seed(own))
