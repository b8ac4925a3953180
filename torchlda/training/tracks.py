"""Training a flow on tracks alone, through its filter."""

import warnings
from typing import cast

import torch
from torch import Tensor

from torchlda.errors import FilterWarning, InputError
from torchlda.filters.base import Filter, Seen
from torchlda.filters.likelihood import recomputed
from torchlda.flows.base import Flow
from torchlda.tensors.records import Record
from torchlda.training.base import Training


class TrackTraining(Training):
    """Trains all the parameters of `filter`, and so of its flow, to make `observations` likely.

    An epoch goes through the record in order, with one update for each `segment` of steps. The belief carries over
    between segments and its gradient does not, so memory does not grow with the record. The observations' batch is
    the training's batch, and several processes each take a stretch of the time. The loss is minus the log-likelihood
    of a value.

    Args:
        filter: An `AdaptiveFilter`, the closed-form filter of a `learnable` flow, or an ensemble Kalman filter.
        validation: Other observations; or the share of the time, at the end, that is not trained on.
        segment: It should outlast the filter's memory of an observation.
        recompute: Store the belief once in this many steps, and take the steps between again for the gradient. About
            `sqrt(segment)` takes the least memory. `None` stores all, which is faster.

    >>> import torchlda as lda
    >>> flow, tracers = lda.LinearFlow.uniform(damping=1.0, noise=1.0), lda.Tracers(3)
    >>> seen = lda.simulate(flow, tracers, steps=500, dt=0.01, generator=torch.Generator()).observations
    >>> TrackTraining(lda.ConditionalGaussianFilter(flow.learnable(), tracers), seen, validation=0.2).model.width
    2
    """

    def __init__(
        self,
        filter: Filter,
        observations: Seen,
        *,
        validation: Seen | float = 0.15,
        segment: int = 50,
        recompute: int | None = 10,
        learning_rate: float = 0.02,
        seed: int = 0,
    ) -> None:
        if not isinstance(filter, Filter):
            raise InputError(f"TrackTraining needs a filter of the model, not a {type(filter).__name__}.")
        super().__init__(filter, learning_rate, seed)
        if segment < 1 or (recompute is not None and recompute < 1):
            raise InputError(f"segment and recompute must be positive, not {segment} and {recompute}.")
        if not isinstance(observations, Seen):
            filter.check(observations)
        if not isinstance(validation, Seen):
            split = len(observations) - round(validation * len(observations))
            if not 0 < split < len(observations):
                raise InputError(f"validation must leave some of the {len(observations)} steps on either side.")
            observations, validation = observations[:split], observations[split:]
        for part in observations, validation:
            filter.check(part[:1].to(filter.flow.domain.device))
            part.check_values()
            if not part.mask.any():
                raise InputError("Both the training and the validation need something that was observed.")
        self.records, self.segment, self.recompute = {True: observations, False: validation}, segment, recompute
        self.beliefs: dict[bool, Record] = {}

    @property
    def model(self) -> Flow:
        return cast(Filter, self.learner).model

    def train_dataloader(self) -> range:
        return range(0, len(self._share(training=True)), self.segment)

    def val_dataloader(self) -> range:
        return range(0, len(self._share(training=False)), self.segment)

    def loss(self, number: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        seen = self._share(self.training)[number : number + self.segment].to(self.device)
        before = self.beliefs[self.training] if number else None
        with warnings.catch_warnings(action="ignore", category=FilterWarning):  # an untrained model may well be lost
            after, diagnostics = recomputed(cast(Filter, self.learner), before, seen, self.recompute, generator)
        self.beliefs[self.training], count = after.map(Tensor.detach), diagnostics.count.sum()
        # Every parameter takes part, as several processes require, even one that sets only the first belief.
        unused = sum(0 * parameter.sum() for parameter in self.parameters())
        return unused - diagnostics.log_likelihood.sum() / count.clamp(min=1), count

    def _share(self, training: bool) -> Seen:
        record = self.records[training]
        if not (length := len(record) // self.trainer.world_size):
            raise InputError(f"{len(record)} steps cannot be shared by {self.trainer.world_size} processes.")
        return record[self.global_rank * length : (self.global_rank + 1) * length]
