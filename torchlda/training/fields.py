"""Training a flow on a record of the fields themselves."""

import math
from typing import cast

import torch
from torch import Tensor

from torchlda.bases.basis import Basis
from torchlda.core import draws
from torchlda.core.errors import InputError, as_count
from torchlda.core.layout import squared
from torchlda.flows.process import standard_deviation
from torchlda.flows.recorded import RecordedFlow
from torchlda.flows.running import subdivided
from torchlda.flows.spectral import SpectralFlow
from torchlda.training.base import Training

VALIDATED = 64  # starts, evenly spread


class FieldTraining(Training):
    """Trains `model` to forecast the modes that were `recorded`, from one time to each of the next `horizon`.

    The loss is the fair energy score (Ferro 2014) of each mode under two noisy forecasts. It is least when they are
    drawn from the right distribution, so it trains the noise along with the mean. The horizon starts at one, which is
    cheap, and is reached for the last fifth of the planned steps. The model's law must not depend on the time.

    Args:
        recorded: From `record`. It must have every mode of the model.
        horizon: In intervals of the record.
        validation: The share of each run, at its end, that is not trained on.
        batches: How many make an epoch, on each process.

    >>> import torchlda as lda
    >>> recorded = lda.record(lda.TopographicFlow(kmax=2), duration=10, interval=0.1)
    >>> FieldTraining(lda.HybridFlow(lda.calibrate(recorded), dt=0.1), recorded, horizon=4).train_dataloader()
    range(0, 100)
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
        if not (isinstance(model, SpectralFlow) and isinstance(recorded, RecordedFlow)) or model.batch_shape:
            raise InputError("FieldTraining needs a spectral flow with no batch of parameters, and a RecordedFlow.")
        super().__init__(model, learning_rate, seed)
        self.horizon, self.interval = as_count("horizon", horizon), float(recorded.interval)
        self.batch_size, self.batches = as_count("batch_size", batch_size), as_count("batches", batches)
        modes = model.basis.within(recorded.basis)
        self.series = recorded.series[:, modes]
        index = torch.arange(len(self.series)).view(recorded.runs, -1)
        split = trained_times(index.shape[1], validation, self.horizon)
        self.starts, later = (part[:, : -self.horizon].flatten() for part in (index[:, :split], index[:, split:]))
        self.validated = later[:: math.ceil(len(later) / VALIDATED)]
        self.usual = self.data_size = float(_sizes(recorded.basis.take(modes), self.series).mean())
        self.settings |= {name: getattr(self, name) for name in ("horizon", "batch_size", "batches", "interval")}
        self.settings |= {"the record's shape": list(index.shape), "validation": index.shape[1] - split}

    @property
    def model(self) -> SpectralFlow:
        return cast(SpectralFlow, self.learner)

    def train_dataloader(self) -> range:
        return range(self.batches)

    def val_dataloader(self) -> range:
        return range(math.ceil(len(self.validated) / (self.batch_size * self.trainer.world_size)))

    def loss(self, number: int, validating: bool, generator: torch.Generator) -> tuple[Tensor, int]:
        if not validating:
            horizon = min(self.horizon, 1 + int(self.horizon * (self.progress / 0.8) ** 3))
            starts = self.starts[torch.randint(len(self.starts), [self.batch_size], generator=generator)]
            return self.score(starts, horizon, generator) / math.sqrt(horizon), 1  # as errors grow in a random walk
        place = (number * self.trainer.world_size + self.global_rank) * self.batch_size
        starts = self.validated[place : place + self.batch_size]
        return self.score(starts if len(starts) else self.validated[:1], self.horizon, generator), len(starts)

    def score(self, starts: Tensor, horizon: int, generator: torch.Generator) -> Tensor:
        """The mean score of forecasts from the times `starts`, over the usual size of the modes."""
        model, like = self.model, self.model.domain
        truth = self.series[starts + torch.arange(horizon + 1)[:, None]].to(like.device, like.dtype.to_complex())
        time, dt = subdivided(0, self.interval, model.steps(self.interval), like)
        pair, scores = truth[0].expand(2, -1, -1), []
        for lead, target in enumerate(truth[1:]):
            noise = draws.normal(generator, torch.Size(), [len(dt), *pair.shape[:-1], model.noises], like)
            pair = model.forecast(pair, time + lead * self.interval, dt, noise)
            scores.append(_sizes(model.basis, pair - target).mean(0) - _sizes(model.basis, pair[0] - pair[1]) / 2)
        return torch.stack(scores).mean() / self.usual


def trained_times(times: int, validation: float, horizon: int) -> int:
    """How many of a run's `times` come before the share that is for `validation`."""
    if not 0 < validation < 1:
        raise InputError(f"validation must be between 0 and 1, not {validation}.")
    later = round(float(validation) * times)
    if min(times - later, later) <= horizon:
        raise InputError(
            f"Each run has {times - later} times to train on and {later} to validate on, but both must "
            f"exceed the horizon, {horizon}. Shorten it, or record for longer."
        )
    return times - later


def _sizes(basis: Basis, modes: Tensor) -> Tensor:
    """The sum over `modes` `[..., M]` of the speed that each makes."""
    energy = modes.real.square().where(basis.real, squared(modes)) * basis.gain
    return standard_deviation(energy).sum(-1)
