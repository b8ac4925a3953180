"""Sensors that are linear in a flow's modes, which the closed-form filter takes as well."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchlda.bases.base import FieldBasis
from torchlda.core.draws import batch_shape
from torchlda.core.errors import InputError
from torchlda.core.layout import Values, times, to_real, twice, widen
from torchlda.data.measurements import Measurements
from torchlda.data.observations import Observations
from torchlda.flows.base import Flow
from torchlda.flows.process import LinearProcess
from torchlda.flows.spectral import SpectralFlow
from torchlda.particles.tracers import Tracers
from torchlda.sensors.base import Reading, Sensor


class LinearSensor(Sensor, ABC):
    """A sensor whose values are a matrix times the modes of a flow.

    Write `rows`, and both `ConditionalGaussianFilter` and the ensemble filters take the sensor.

    Args:
        error: The standard deviation of each value's error. It broadcasts to `[..., P]`.
        places: Where the sensor is, `[L, 2]`, unless that comes with the measurements.

    >>> import torchlda as lda
    >>> class Spin(LinearSensor):
    ...     def rows(self, basis, places):
    ...         return basis.evaluate(places, "vorticity").flatten(-3, -2)
    >>> flow, sensor = lda.LinearFlow.turbulent(lda.IncompressibleBasis(2)), Spin(0.1, torch.rand(5, 2))
    >>> twin = lda.measure(flow, sensor, [0.1, 0.2], generator=torch.Generator())
    >>> int(lda.run(lda.ConditionalGaussianFilter(flow, sensor), twin.measurements).diagnostics.count)
    10
    """

    def __init__(self, error: Values, places: Tensor | None = None) -> None:
        super().__init__(error, places=places)

    @abstractmethod
    def rows(self, basis: FieldBasis, places: Tensor) -> Tensor:
        """Return the matrix `[..., P, 2M]` that gives the values at `places` `[..., L, 2]`.

        It multiplies the modes in real form, as the result of `basis.evaluate` does.
        """

    def nuisance(self) -> LinearProcess | None:
        """Return the law of any error that lasts, such as a drifter's slip.

        The real and the imaginary part of each of its modes are added to two consecutive values.
        The closed-form filter estimates it along with the flow.
        """
        return None

    @property
    def batch_shape(self) -> torch.Size:
        nuisance = self.nuisance()
        return batch_shape(super().batch_shape, () if nuisance is None else nuisance.batch_shape)

    def located(self, places: Tensor | None) -> Tensor:
        """Return the `places` that came with the measurements, or else the sensor's own."""
        if places is None and self.places is None:
            raise InputError(f"{type(self).__name__} need places: give them to the sensor, or with the measurements.")
        return self.places if places is None else places  # type: ignore[return-value]

    def forward(self, flow: Flow, state: Tensor, places: Tensor | None = None) -> Tensor:
        if not isinstance(flow, SpectralFlow):
            raise InputError(f"{type(self).__name__} measures the modes of a SpectralFlow, not {type(flow).__name__}.")
        return times(self.rows(flow.basis, self.located(places)), to_real(state))

    def periods_in(self, flow: Flow) -> None:
        return None

    def places_in(self, flow: Flow) -> Tensor | None:
        return self.places


class Velocities(LinearSensor):
    """Measures `u` and `v` at each of `places` `[L, 2]`, or at those that come with the measurements.

    Args:
        error: The standard deviation of each value's error. It broadcasts to `[..., 2 L]`.
        slip: For drifters, each one's own velocity through the water: a process with L modes.

    >>> import torchlda as lda
    >>> mooring = Velocities(0.1, torch.zeros(1, 2))
    >>> mooring(lda.LinearFlow.uniform(1.0, 1.0), torch.tensor([1 + 2j]))
    tensor([1., 2.])
    """

    def __init__(self, error: Values, places: Tensor | None = None, slip: LinearProcess | None = None) -> None:
        super().__init__(error, places)
        self.slip = slip

    def rows(self, basis: FieldBasis, places: Tensor) -> Tensor:
        return basis.evaluate(places).flatten(-3, -2)

    def nuisance(self) -> LinearProcess | None:
        return self.slip

    def forward(self, flow: Flow, state: Tensor, places: Tensor | None = None) -> Tensor:
        return flow.velocity(state, self.located(places)).flatten(-2)


class Displacements(Velocities):
    """Reads a step of a track as the velocity at its start, with the error `noise / sqrt(dt)`."""

    def __init__(self, tracers: Tracers) -> None:
        super().__init__(1.0)
        tracers.require_noise()
        self.tracers = tracers

    def nuisance(self) -> LinearProcess | None:
        return self.tracers.slip

    @property
    def batch_shape(self) -> torch.Size:
        return self.tracers.batch_shape

    def read(self, record: Measurements | Observations, rank: int) -> Reading:
        if not isinstance(record, Observations):
            raise InputError("With Tracers, a filter reads Observations of whole tracks. Measurements need a sensor.")
        if (count := record.mask.shape[-1]) != self.tracers.count:
            raise InputError(f"The filter is for {self.tracers.count} tracers, but {count} were observed.")
        record, noise = record.widened(rank), self.tracers.noise
        dt, mask = widen(record.dt.to(noise.dtype), rank + 1), twice(record.mask)
        velocity = record.displacement.flatten(-2).where(mask, 0) / dt
        return Reading.of(velocity, mask, twice(noise.expand(*noise.shape[:-1], count)) / dt.sqrt(), record.position)
