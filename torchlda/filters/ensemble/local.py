"""The local ensemble transform Kalman filter."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import Values, as_real, diagonal
from torchlda.filters.base import Diagnostics, Seen
from torchlda.filters.ensemble.base import Cycle
from torchlda.filters.ensemble.kalman import KalmanEnsemble, as_columns, as_stack
from torchlda.filters.ensemble.localisation import Neighbours, Shape, Taper
from torchlda.filters.ensemble.updates import square_root_update
from torchlda.flows.base import Flow, Sites
from torchlda.particles.carrier import Carrier
from torchlda.particles.tracers import Tracers
from torchlda.sensors.base import Reading, Sensor
from torchlda.sensors.fixes import Fixes

# The default memory for a chunk of sites, in bytes: what fits a CPU's cache, or keeps a GPU busy.
MEMORY_ON_CPU, MEMORY_ON_GPU = 16e6, 1e9


class LETKF(KalmanEnsemble):
    """The local ensemble transform Kalman filter (Hunt et al. 2007).

    Each of the flow's `places`, and each tracer in its state, has an `ETKF` analysis of its own, in which a
    measurement's precision is multiplied by a taper of its distance. A tracer's own fix always has full weight.
    Inflation fades with the taper, and spares a tracer that has no fix. The log-likelihood treats the measurements
    as independent, because an ensemble that needs localising cannot give their covariance.

    Args:
        radius: The half-width of the Gaspari-Cohn taper, which reaches twice as far; or the cut-off distance.
        memory: About how many bytes the analyses may take at once. By default 16 MB on a CPU, and 1 GB elsewhere.
        flow: As for `EnKF`, like all the other arguments.

    >>> import torchlda as lda
    >>> flow, sensor, seed = lda.Lorenz96(), lda.Sensor(1.0), torch.Generator().manual_seed(0)
    >>> twin = lda.measure(flow, sensor, 0.05 * torch.arange(1, 11), generator=seed)
    >>> letkf = lda.LETKF(flow, sensor, members=7, radius=7.28, inflation=1.04, rotate=True)
    >>> lda.run(letkf, twin.measurements, generator=seed).mean.shape
    torch.Size([11, 40])
    """

    fixed_weight: Tensor | None
    fixed_index: Tensor | None

    def __init__(
        self,
        flow: Flow,
        sensor: Sensor | Tracers,
        members: int,
        *,
        radius: float,
        taper: Shape = "gaspari-cohn",
        inflation: Values = 1.0,
        relaxation: Values | None = None,
        rotate: bool = False,
        rescue: bool = False,
        decorrelate: bool = False,
        memory: float | None = None,
    ) -> None:
        super().__init__(
            flow,
            sensor,
            members,
            inflation=inflation,
            relaxation=relaxation,
            rotate=rotate,
            rescue=rescue,
            decorrelate=decorrelate,
        )
        self._checked(self._sites)
        if memory is not None and not memory > 0:
            raise InputError(f"memory must be a positive number of bytes, not {memory}.")
        self.taper, self.memory, weight, index = Taper(radius, taper), memory, None, None
        if (places := self.sensor.places_in(flow)) is not None:
            seen = torch.ones(len(places), dtype=torch.bool)
            weight, index = self.taper.search(self._sites, self._checked(places), seen, flow.domain)
        self.register_buffer("fixed_weight", weight, persistent=False)
        self.register_buffer("fixed_index", index, persistent=False)

    def neighbours(self, readings: Reading, batch: torch.Size, may_wait: bool) -> Sequence[Neighbours | None]:
        places, steps = self._places(readings), len(readings.values)
        seen = _seen(readings, places).expand(steps, *batch, -1)
        if readings.places is None and self.fixed_weight is not None:
            return Neighbours.of(self.fixed_weight, self.fixed_index, seen, len(batch)).unbind(steps)
        if not may_wait:
            return [None] * steps
        found = self.taper.search(self._sites, places.expand(*seen.shape, -1), seen, self.flow.domain)
        return Neighbours.of(*found, seen, len(batch)).unbind(steps)

    def footprint(self, observations: Seen, steps: int) -> int:
        near = observations.mask.shape[-1] if self.fixed_weight is None else self.fixed_weight.shape[-1]
        return super().footprint(observations, steps) + 2 * len(self._sites) * near

    def update(self, stack: Tensor, Y: Tensor, gap: Tensor, cycle: Cycle) -> tuple[Tensor, Diagnostics]:
        reading, evidence = cycle.reading, torch.cat([Y, gap.unsqueeze(-1) / math.sqrt(self.members - 1)], -1)
        changes = [
            self._changes(sites.values, evidence, self._near(sites, cycle)) for sites in self.flow.to_sites(stack)
        ]
        variance = torch.linalg.vecdot(Y, Y).add_(1)
        misfit, volume = torch.linalg.vecdot(gap, gap / variance), variance.log().sum(-1)
        diagnostics = Diagnostics.gaussian(misfit, volume, reading.count, reading.log_scale)
        return as_real(stack) + self.flow.from_sites(changes), diagnostics

    def _changes(self, values: Tensor, evidence: Tensor, near: Neighbours) -> Tensor:
        """What the analyses add to the sites' `values`, given `[Y, dᵀ]` as `[..., P, N + 1]`."""
        columns, times = as_columns(values), values.shape[0]
        X, table = columns - columns.mean(-1, keepdim=True), evidence.view(*evidence.shape[:-2], near.places, -1)

        def change(before: Tensor, near: Neighbours) -> Tensor:
            lead = before.shape[:-2]
            local = near.look_up(table).view(lead.numel(), -1, self.members + 1)
            shift, after = square_root_update(before.flatten(0, -3), local)
            return (
                self.inflated(before, after.view_as(before), near.observed, times) - before + shift.view(*lead, -1, 1)
            )

        sites, size = X.shape[-3], self._chunk(X, near.scale.shape[-1] * evidence.shape[-2] // near.places)
        if size == sites:
            return as_stack(change(X, near), times)
        parts = [slice(first, first + size) for first in range(0, sites, size)]
        return as_stack(torch.cat([change(X[..., part, :, :], near.sites(part)) for part in parts], -3), times)

    def _near(self, sites: Sites, cycle: Cycle) -> Neighbours:
        if sites.particles is None and not sites.everywhere and cycle.neighbours is not None:
            return cycle.neighbours
        places = self._places(cycle.reading)
        seen = _seen(cycle.reading, places).expand(*sites.values.shape[2:-2], -1)
        if sites.everywhere:
            return Neighbours.of(places.new_ones(1, places.shape[-2]), None, seen, 0)
        centres = self._sites if sites.particles is None else sites.particles[0].mean(0)
        weight = self.taper.between(centres, places, self.flow.domain)
        if sites.particles is None or not isinstance(self.sensor, Fixes):
            return Neighbours.of(weight, None, seen, 0)
        diagonal(weight).fill_(1)
        return replace(Neighbours.of(weight, None, seen, 0), observed=seen.to(weight.dtype))

    @property
    def _sites(self) -> Tensor:
        if (places := self.flow.places) is None:
            name = type(self.flow.flow if isinstance(self.flow, Carrier) else self.flow).__name__
            raise InputError(f"The LETKF needs to know where the state is: give {name} its places, or use the ETKF.")
        return places

    def _chunk(self, X: Tensor, values: int) -> int:
        """How many of the sites of `X` `[..., G, m, N]` fit in memory, when each takes in this many `values`."""
        *batch, sites, rows, members = X.shape
        each = 2 * values * members + 6 * min(values, members) ** 2 + 6 * rows * members
        memory = self.memory or (MEMORY_ON_CPU if X.is_cpu else MEMORY_ON_GPU)
        count = math.ceil(sites * math.prod(batch) * each * X.element_size() / memory)
        return math.ceil(sites / max(count, 1))

    def _places(self, reading: Reading) -> Tensor:
        places = self.sensor.places_in(self.flow) if reading.places is None else self._checked(reading.places)
        if places is None:
            raise InputError("The LETKF needs the measurements' places: give them to the sensor or to Measurements.")
        if reading.values.shape[-1] % places.shape[-2]:
            raise InputError(
                f"{reading.values.shape[-1]} values cannot be shared equally by {places.shape[-2]} places."
            )
        return places

    def _checked(self, places: Tensor) -> Tensor:
        if (given := places.shape[-1]) != (needed := self._sites.shape[-1]):
            raise InputError(f"The flow's places have {needed} coordinates, but the measurements' have {given}.")
        return places


def _seen(reading: Reading, places: Tensor) -> Tensor:
    """Whether each of `places` has a value, `[..., Q]`."""
    return reading.weight.unflatten(-1, (places.shape[-2], -1)).any(-1)
