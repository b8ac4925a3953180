"""Training a flow on a record of the fields themselves."""

import math
from typing import cast

import torch
from torch import Tensor

from torchlda.bases.basis import Basis
from torchlda.core import draws
from torchlda.core.errors import InputError, as_count
from torchlda.core.layout import abs_squared
from torchlda.flows.process import standard_deviation
from torchlda.flows.recorded import RecordedFlow
from torchlda.flows.running import equal_steps
from torchlda.flows.spectral import SpectralFlow
from torchlda.training.base import Training

MOST_VALIDATION_STARTS = 64  # they are spread evenly over the times that are held out
# The horizon grows as this power of the progress, so most steps are short and cheap. It is full
# from this share of the planned steps onward.
HORIZON_GROWTH_POWER = 3
FULL_HORIZON_PROGRESS = 0.8


class FieldTraining(Training):
    """A training in which a model learns to forecast recorded modes, several intervals ahead.

    The loss is the fair energy score (Ferro 2014) of each mode. For two noisy forecasts `x₁` and
    `x₂` of the truth `y`, it is `(|x₁ - y| + |x₂ - y|) / 2 - |x₁ - x₂| / 2`. It is least when they
    are drawn from the right distribution, so it trains the noise along with the mean. The horizon
    starts at one, which is cheap, and is full for the last fifth of the planned steps.

    Args:
        model: A spectral flow with parameters to train, and no batch of them. Its law must not
            depend on the time.
        recorded: The truth, from `record`. It must have every mode of the model.
        horizon: How far ahead to forecast, in intervals of the record.
        validation: The share of each run, at its end, that is not trained on.
        batch_size: How many starting times make a batch.
        batches: How many batches make an epoch, on each process.
        learning_rate: The peak of Adam's learning rate.
        seed: The seed of the starting times and of the noise.

    Raises:
        InputError: If the model has nothing to train, a setting is out of its range, or the record
            is too short for the horizon.

    Examples:
        >>> import torchlda as lda
        >>> recorded = lda.record(lda.TopographicFlow(kmax=2), duration=10, interval=0.1)
        >>> model = lda.HybridFlow(lda.calibrate(recorded), dt=0.1)
        >>> training = lda.FieldTraining(model, recorded, horizon=4)
        >>> training.model is model
        True
    """

    def __init__(
        self,
        model: SpectralFlow,
        recorded: RecordedFlow,
        *,
        horizon: int = 10,
        validation: float = 0.15,
        batch_size: int = 8,
        batches: int = 100,
        learning_rate: float = 0.02,
        seed: int = 0,
    ) -> None:
        kinds_are_right = isinstance(model, SpectralFlow) and isinstance(recorded, RecordedFlow)
        if not kinds_are_right or model.batch_shape:
            raise InputError(
                "FieldTraining needs a spectral flow with no batch of parameters, "
                "and a RecordedFlow."
            )
        super().__init__(model, learning_rate, seed)
        self.horizon = as_count("horizon", horizon)
        self.interval = float(recorded.interval)
        self.batch_size = as_count("batch_size", batch_size)
        self.batches = as_count("batches", batches)
        modes = model.basis.within(recorded.basis)
        self.series = recorded.series[:, modes]

        # No forecast may reach across runs, or from the training's times into the validation's.
        rows_by_run = torch.arange(len(self.series)).view(recorded.runs, -1)
        run_length = rows_by_run.shape[1]
        split = training_time_count(run_length, validation, self.horizon)
        self.training_starts = rows_by_run[:, : split - self.horizon].flatten()
        held_out = rows_by_run[:, split : run_length - self.horizon].flatten()
        stride = math.ceil(len(held_out) / MOST_VALIDATION_STARTS)
        self.validation_starts = held_out[::stride]

        self.typical_speed = float(_summed_speeds(recorded.basis.take(modes), self.series).mean())
        self.data_size = self.typical_speed
        self.settings |= {
            "horizon": self.horizon,
            "batch_size": self.batch_size,
            "batches": self.batches,
            "interval": self.interval,
            "the record's shape": list(rows_by_run.shape),
            "validation": run_length - split,
        }

    @property
    def model(self) -> SpectralFlow:
        """The flow that is being trained."""
        return cast(SpectralFlow, self.learner)

    def train_dataloader(self) -> range:
        """Return the numbers of an epoch's batches."""
        return range(self.batches)

    def val_dataloader(self) -> range:
        """Return the numbers of the validation's batches, for one process."""
        starts_at_once = self.batch_size * self.trainer.world_size
        return range(math.ceil(len(self.validation_starts) / starts_at_once))

    def loss(self, number: int, validating: bool, generator: torch.Generator) -> tuple[Tensor, int]:
        """Return the mean energy score of a batch, and the weight of that mean."""
        if validating:
            return self._validation_loss(number, generator)
        return self._training_loss(generator), 1

    def score(self, starts: Tensor, horizon: int, generator: torch.Generator) -> Tensor:
        """Return the mean energy score of forecasts from the rows `starts` of the record.

        The mean is over the starts and all leads up to `horizon`. It is in units of the record's
        typical sum of the modes' speeds.
        """
        model = self.model
        like = model.domain
        rows = starts + torch.arange(horizon + 1)[:, None]
        truth = self.series[rows].to(like.device, like.dtype.to_complex())
        time, dt = equal_steps(0, self.interval, model.steps(self.interval), like)

        forecasts = truth[0].expand(2, -1, -1)  # two from each start
        noise_shape = [len(dt), *forecasts.shape[:-1], model.noises]
        scores = []
        for lead, target in enumerate(truth[1:]):
            noise = draws.normal(generator, torch.Size(), noise_shape, like)
            forecasts = model.forecast(forecasts, time + lead * self.interval, dt, noise)
            error = _summed_speeds(model.basis, forecasts - target).mean(0)
            spread = _summed_speeds(model.basis, forecasts[0] - forecasts[1])
            scores.append(error - spread / 2)
        return torch.stack(scores).mean() / self.typical_speed

    def _training_loss(self, generator: torch.Generator) -> Tensor:
        """Return the score from random starts, at the horizon that the training has reached."""
        growth = (self.progress / FULL_HORIZON_PROGRESS) ** HORIZON_GROWTH_POWER
        horizon = min(self.horizon, 1 + int(self.horizon * growth))
        picks = torch.randint(len(self.training_starts), [self.batch_size], generator=generator)
        score = self.score(self.training_starts[picks], horizon, generator)
        return score / math.sqrt(horizon)  # errors grow so in a random walk

    def _validation_loss(self, number: int, generator: torch.Generator) -> tuple[Tensor, int]:
        """Return the score of this process's batch `number`, and how many starts it has."""
        first = (number * self.trainer.world_size + self.global_rank) * self.batch_size
        starts = self.validation_starts[first : first + self.batch_size]
        weight = len(starts)
        if not weight:  # a process with no starts left scores one all the same, with no weight
            starts = self.validation_starts[:1]
        return self.score(starts, self.horizon, generator), weight


def training_time_count(times: int, validation: float, horizon: int) -> int:
    """Return how many of a run's `times` come before the share that is for `validation`."""
    if not 0 < validation < 1:
        raise InputError(f"validation must be between 0 and 1, not {validation}.")
    held_out = round(float(validation) * times)
    trained = times - held_out
    if min(trained, held_out) <= horizon:
        raise InputError(
            f"Each run has {trained} times to train on and {held_out} to validate on, but both "
            f"must exceed the horizon, {horizon}. Shorten it, or record for longer."
        )
    return trained


def _summed_speeds(basis: Basis, modes: Tensor) -> Tensor:
    """Return the sum over `modes` `[..., M]` of the speed that each makes."""
    squared_amplitude = torch.where(basis.real, modes.real.square(), abs_squared(modes))
    return standard_deviation(squared_amplitude * basis.gain).sum(-1)
