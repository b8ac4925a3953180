"""Training a flow on tracks alone, through its filter."""

import warnings
from typing import cast

import torch
from torch import Tensor, nn

from torchlda.core.errors import FilterWarning, InputError, as_count
from torchlda.core.records import Record
from torchlda.data.measurements import Measurements
from torchlda.filters.base import Filter, Seen
from torchlda.filters.likelihood import recomputed
from torchlda.flows.base import Flow
from torchlda.particles.carrier import Carrier
from torchlda.sensors.fixes import Fixes
from torchlda.training.base import Training

BATCH_NORMS = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm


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
            raise InputError(f"TrackTraining needs a filter of the model, not {type(filter).__name__}.")
        super().__init__(filter, learning_rate, seed)
        if any(isinstance(module, BATCH_NORMS) for module in filter.modules()):
            raise InputError("Batch norm would let one record see the others, and count steps twice: use LayerNorm.")
        self.segment = as_count("segment", segment)
        self.recompute = None if recompute is None else as_count("recompute", recompute)
        if not isinstance(observations, Seen):
            filter.check(observations)
        if not isinstance(validation, Seen):
            split = trained_steps(len(observations), validation)
            observations, validation = observations[:split], observations[split:]
        for part in observations, validation:
            filter.check(part[:1].to(filter.flow.domain.device))
            part.check_values()
            if not part.mask.any():
                raise InputError("Both the training and the validation need something that was observed.")
        self.records = observations, validation
        values = observations.values if isinstance(observations, Measurements) else observations.displacement
        self.data_size = float(values.nan_to_num(0, 0, 0).abs().mean())
        self.settings |= {"segment": self.segment, "filter": type(filter).__name__}
        self.settings |= {"the record's shape": list(values.shape), "validation": len(validation)}
        self.beliefs: dict[bool, Record] = {}
        self.shares: list[Seen] = []

    @property
    def model(self) -> Flow:
        model = cast(Filter, self.learner).model
        return model.flow if isinstance(model, Carrier) else model

    def setup(self, stage: str) -> None:
        self.shares = [self._share(record) for record in self.records]

    def train_dataloader(self) -> range:
        return range(0, len(self.shares[0]), self.segment)

    def val_dataloader(self) -> range:
        return range(0, len(self.shares[1]), self.segment)

    def loss(self, number: int, validating: bool, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        seen = self.shares[validating][number : number + self.segment].to(self.device)
        before = self.beliefs[validating] if number else None
        with warnings.catch_warnings(action="ignore", category=FilterWarning):  # an untrained model may well be lost
            after, diagnostics = recomputed(cast(Filter, self.learner), before, seen, self.recompute, generator)
        self.beliefs[validating], count = after.map(Tensor.detach), diagnostics.count.sum()
        # Every parameter takes part, as several processes require, even one that sets only the first belief.
        unused = sum(0 * parameter.sum().real for parameter in self.parameters())
        return unused - diagnostics.log_likelihood.sum() / count.clamp(min=1), count

    def _share(self, record: Seen) -> Seen:
        """This process's stretch. Particles in the state are moved to their first fix in it."""
        if not (length := len(record) // self.trainer.world_size):
            raise InputError(f"{len(record)} steps cannot be shared by {self.trainer.world_size} processes.")
        share, sensor = (
            record[self.global_rank * length : (self.global_rank + 1) * length],
            getattr(self.learner, "sensor", None),
        )
        if isinstance(sensor, Fixes) and isinstance(share, Measurements):
            seen = share.mask.unflatten(-1, (-1, sensor.each))[..., :2].all(-1)
            first = seen & (seen.cumsum(0) == 1)
            share.restarts = first if share.restarts is None else first | share.restarts
        return share


def trained_steps(steps: int, validation: float) -> int:
    """How many of a record's `steps` come before the share that is for `validation`."""
    if not (0 < validation < 1 and 0 < (later := round(float(validation) * steps)) < steps):
        raise InputError(f"validation must leave some of the {steps} steps on either side.")
    return steps - later
