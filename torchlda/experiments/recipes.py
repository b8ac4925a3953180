"""How a config makes each of its `models`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import nn

from torchlda.bases.lattice import within_radius
from torchlda.core.errors import InputError, as_count
from torchlda.experiments.base import Streams
from torchlda.filters.base import Filter
from torchlda.filters.gaussian.adaptive import AdaptiveFilter
from torchlda.filters.gaussian.conditional import ConditionalGaussianFilter
from torchlda.flows.base import Flow, require_same_domain
from torchlda.flows.gridded import GriddedFlow
from torchlda.flows.linear import LinearFlow
from torchlda.flows.neural.adaptive import AdaptiveFlow
from torchlda.flows.process import OrnsteinUhlenbeck
from torchlda.flows.recorded import RecordedFlow
from torchlda.flows.spectral import SpectralFlow
from torchlda.inference.calibration import Noise, calibrate, record, recorded_times
from torchlda.inference.projection import basis_for
from torchlda.particles.simulator import simulate
from torchlda.particles.tracers import Tracers
from torchlda.training.base import Training
from torchlda.training.fields import FieldTraining, trained_times
from torchlda.training.tracks import TrackTraining, trained_steps

Fit = Callable[[Training, int, int], Flow]  # of a training, its epochs and its patience


@dataclass(frozen=True)
class Data:
    """The arguments of `record`."""

    flow: Flow
    duration: float
    interval: float
    kmax: float = math.inf
    skip: float = 0.0
    runs: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.flow, SpectralFlow | GriddedFlow):
            raise InputError(f"flow must be spectral or gridded, not {type(self.flow).__name__}.")
        recorded_times(self.duration, self.interval, self.skip, self.runs)

    def recorded(self, like: torch.Tensor) -> RecordedFlow:
        """The record, with the device and precision of `like`."""
        self.flow.to(like)
        return record(**vars(self))


class Recipe(ABC):
    """Makes a model. Like an experiment, it checks its arguments at once and does its heavy work later."""

    @abstractmethod
    def sketch(self) -> Flow:
        """A flow with the model's modes, which stands in for it while the rest of the config is checked."""

    @abstractmethod
    def make(self, like: torch.Tensor, fit: Fit) -> Flow:
        """The model, made on the device and in the precision of `like`."""


@dataclass(frozen=True)
class ModelByCalibration(Recipe):
    """For a config's `models`: `calibrate` on the record that `data` describes."""

    data: Data
    noise: Noise = "additive"

    def sketch(self) -> Flow:
        if isinstance(flow := self.data.flow, SpectralFlow):
            basis = flow.basis.take(within_radius(flow.basis.wavenumbers, self.data.kmax))
            basis = basis.take(basis.gain.nonzero()[:, 0])
        else:
            assert isinstance(flow, GriddedFlow)
            basis = basis_for(flow, self.data.kmax)
        return LinearFlow(basis, OrnsteinUhlenbeck(basis.modes, 1.0, 1.0))

    def make(self, like: torch.Tensor, fit: Fit) -> Flow:
        return calibrate(self.data.recorded(like), self.noise)


@dataclass(frozen=True, kw_only=True)
class Trained(Recipe):
    """A `model` to train, and the arguments of `train` and of every `Training`. A linear flow is made learnable."""

    model: SpectralFlow
    epochs: int = 10
    patience: int = 5
    learning_rate: float = 0.02
    seed: int = 0

    def __post_init__(self) -> None:
        if not (min(self.epochs, self.patience, self.learning_rate) > 0 and self.seed >= 0):
            raise InputError("epochs, patience and learning_rate must be positive, and seed not negative.")

    def sketch(self) -> Flow:
        return self.model

    def learner(self, like: torch.Tensor) -> SpectralFlow:
        """The model, ready to train."""
        return (self.model.learnable() if isinstance(self.model, LinearFlow) else self.model).to(like)


@dataclass(frozen=True, kw_only=True)
class ModelFromFields(Trained):
    """For a config's `models`: `train` a `FieldTraining` on the record that `data` describes."""

    data: Data
    horizon: int = 10
    validation: float = 0.15
    batch_size: int = 8
    batches: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in "horizon", "batch_size", "batches":
            as_count(name, getattr(self, name))
        count, skipped = recorded_times(self.data.duration, self.data.interval, self.data.skip, self.data.runs)
        trained_times(count - skipped, self.validation, self.horizon)

    def make(self, like: torch.Tensor, fit: Fit) -> Flow:
        names = "horizon", "validation", "batch_size", "batches", "learning_rate", "seed"
        training = FieldTraining(self.learner(like), self.data.recorded(like), **{x: getattr(self, x) for x in names})
        return fit(training, self.epochs, self.patience)


@dataclass(frozen=True, kw_only=True)
class ModelFromTracks(Trained):
    """For a config's `models`: `train` a `TrackTraining` on simulated tracks of `tracers` in `flow`.

    There are `records` of them, each of `steps` of `dt`. By default the `filter` is the model's closed-form one.
    """

    flow: Flow
    tracers: Tracers
    steps: int
    dt: float
    records: int = 1
    filter: Callable[[Flow, Tracers], Filter] | None = None
    validation: float = 0.15
    segment: int = 50
    recompute: int | None = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        recompute = self.segment if self.recompute is None else self.recompute
        if not min(self.steps, self.dt, self.records, self.segment, recompute) > 0:
            raise InputError("steps, dt, records, segment and recompute must be positive.")
        trained_steps(self.steps, self.validation)
        require_same_domain(self.flow, self.model)
        self._filter(self.model)

    def make(self, like: torch.Tensor, fit: Fit) -> Flow:
        nn.ModuleList([self.flow, self.tracers]).to(like)
        (generator,) = Streams([self.seed])["training"]  # apart from every experiment's
        with torch.no_grad():
            twin = simulate(
                self.flow, self.tracers, steps=self.steps, dt=self.dt, batch=self.records, generator=generator
            )
        options = {
            name: getattr(self, name) for name in ("validation", "segment", "recompute", "learning_rate", "seed")
        }
        training = TrackTraining(self._filter(self.learner(like)).to(like), twin.observations, **options)
        return fit(training, self.epochs, self.patience)

    def _filter(self, model: SpectralFlow) -> Filter:
        if self.filter is not None:
            return self.filter(model, self.tracers)
        if isinstance(model, AdaptiveFlow):
            return AdaptiveFilter(model, self.tracers)
        return ConditionalGaussianFilter(model, self.tracers, window=1)  # type: ignore[arg-type]
