"""The local ensemble transform Kalman filter.

`X`, `Y` and `d` are defined in the module `updates`. The state is laid out at G *sites*, and the
P measured values belong in equal numbers to Q *places*.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import Values, real_form_if_complex, require_fixed
from torchlda.filters.base import Diagnostics, ObservationRecord
from torchlda.filters.ensemble.base import Cycle
from torchlda.filters.ensemble.kalman import KalmanEnsemble, as_columns, as_stack
from torchlda.filters.ensemble.localisation import Coverage, Neighbours, Taper, TaperShape
from torchlda.filters.ensemble.sites import update_sites
from torchlda.filters.ensemble.updates import marginal_diagnostics
from torchlda.flows.base import Flow, Sites
from torchlda.particles.carrier import Carrier
from torchlda.particles.tracers import Tracers
from torchlda.sensors.base import Reading, Sensor

# The default memory for a chunk of sites, in bytes.
MEMORY_ON_CPU = 16e6  # this fits a CPU's cache
MEMORY_ON_GPU = 1e9  # this keeps a GPU busy
# A site's analysis holds about this many arrays of the size of `Y`, of its Gram matrix, and of `X`.
COPIES_OF_Y = 2
COPIES_OF_GRAM = 6
COPIES_OF_X = 6
COPIES_OF_CORRELATION = 4  # and of its block of the errors' correlation, if they have one
# If a site reaches this share of the places, it is cheaper to give it all of them than to pick.
SHARE_FOR_ALL_PLACES = 0.5


class LETKF(KalmanEnsemble):
    """The local ensemble transform Kalman filter (Hunt et al. 2007).

    Each of the flow's `places`, and each tracer in its state, has an `ETKF` analysis of its own, in
    which a measurement's precision is multiplied by a taper of its distance. A tracer's own fix
    always has full weight. Inflation fades with the taper, and spares a tracer that has no fix.
    Where errors are correlated, each analysis uses its own block of their covariance.
    The log-likelihood treats the measurements as independent, because an ensemble that needs
    localising cannot give their covariance.

    Args:
        flow: Any flow that has `places`. `Carried` puts tracers in its state.
        sensor: A `Sensor`, to read `Measurements`; or `Tracers`, to read `Observations` of whole
            tracks.
        members: The size of the ensemble, N, which is 2 or more.
        radius: The half-width of the Gaspari-Cohn taper, which reaches twice as far; or the
            cut-off distance. It is in the units of the flow's places.
        taper: The shape of the taper, `"gaspari-cohn"` or `"cut-off"`.
        inflation: The factor on the anomalies after an analysis, as for `EnKF`.
        relaxation: The share of the lost spread to give back, as for `EnKF`.
        rotate: Whether to mix the members at random after each analysis.
        rescue: Whether to widen a forecast that has lost track, as for `EnKF`.
        decorrelate: Whether to keep the flow's noise uncorrelated with the members, as for `EnKF`.
        memory: About how many bytes the analyses may take at once. By default it is 16 MB on a
            CPU, and 1 GB elsewhere or in compiled code.

    Raises:
        InputError: If the flow has no places, a setting is out of its range, or the sensor does
            not suit the flow.

    Examples:
        >>> import torch
        >>> import torchlda as lda
        >>> flow = lda.Lorenz96()
        >>> sensor = lda.Sensor(1.0)
        >>> generator = torch.Generator().manual_seed(0)
        >>> twin = lda.measure(flow, sensor, 0.05 * torch.arange(1, 11), generator=generator)
        >>> letkf = lda.LETKF(flow, sensor, members=7, radius=7.28, inflation=1.04, rotate=True)
        >>> lda.run(letkf, twin.measurements, generator=generator).mean.shape
        torch.Size([11, 40])
    """

    # If the sensor's places never move, these are their tapers and indices at each site, `[G, K]`.
    # There are no indices if each site is given all the places.
    fixed_weight: Tensor | None
    fixed_index: Tensor | None

    def __init__(
        self,
        flow: Flow,
        sensor: Sensor | Tracers,
        members: int,
        *,
        radius: float,
        taper: TaperShape = "gaspari-cohn",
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
        require_fixed(radius=radius)
        sites = self._site_positions()
        if memory is not None and not memory > 0:
            raise InputError(f"memory must be a positive number of bytes, not {memory}.")
        self.taper = Taper(radius, taper)
        self.memory = memory

        weight = None
        index = None
        self._most_neighbours: int | None = None  # that any site has among the fixed places
        places = self.sensor.places_in(flow)
        if places is not None:
            self._check_coordinates(places)
        # Places that are learned move between runs, so their neighbours cannot be kept.
        learned = [*self.sensor.named_parameters(), *flow.named_parameters()]
        if places is not None and not any(name.endswith("places") for name, _ in learned):
            all_seen = torch.ones(len(places), dtype=torch.bool)
            weight, index = self.taper.search(sites, places, all_seen, flow.domain)
            self._most_neighbours = weight.shape[-1]
            reaches_most = self._most_neighbours >= SHARE_FOR_ALL_PLACES * len(places)
            if reaches_most and not self.sensor.is_correlated:
                weight = weight.new_zeros(len(sites), len(places)).scatter_add(-1, index, weight)
                index = None
        self.register_buffer("fixed_weight", weight, persistent=False)
        self.register_buffer("fixed_index", index, persistent=False)

    def find_neighbours(
        self, readings: Reading, batch: torch.Size, may_wait: bool
    ) -> Neighbours | Coverage | None:
        """Return for each cycle which measurements reach which of the flow's places.

        Places that move need a search on the host. If that may not wait for the device, the
        answer is `None`, and each analysis compares every site with every place.
        """
        places = self._measured_places(readings)
        cycle_count = len(readings.values)
        seen = _seen_places(readings, places).expand(cycle_count, *batch, -1)
        if readings.places is None and self.fixed_weight is not None:
            fixed = Neighbours.from_taper(self.fixed_weight, self.fixed_index, seen, len(batch))
            return Coverage(fixed.observed, fixed.place_count)
        if not may_wait:
            return None
        places = places.expand(*seen.shape, -1)
        weight, index = self.taper.search(self._site_positions(), places, seen, self.flow.domain)
        return Neighbours.from_taper(weight, index, seen, len(batch))

    def footprint(self, observations: ObservationRecord, steps: int) -> int:
        """Return about how many numbers `plan` handles for one cycle of one experiment."""
        neighbour_count = self._most_neighbours or observations.mask.shape[-1]
        pair_count = len(self._site_positions()) * neighbour_count
        return super().footprint(observations, steps) + 2 * pair_count  # a taper and an index

    def update_stack(
        self, stack: Tensor, Y: Tensor, innovation: Tensor, cycle: Cycle
    ) -> tuple[Tensor, Diagnostics]:
        """Return the stack plus the increments of all the local analyses, and the diagnostics."""
        d = innovation / math.sqrt(self.members - 1)
        side_by_side = torch.cat([Y.movedim(-1, 0), d[None]]).movedim(0, -1)  # in memory as Y is
        # Whitening mixes values from far apart, so each site does it afresh for its own values.
        Y_and_d = cycle.reading.recorrelated(side_by_side)
        correlation = cycle.reading.correlation
        increments = [
            self._increments(sites.values, Y_and_d, self._neighbours_of(sites, cycle), correlation)
            for sites in self.flow.to_sites(stack)
        ]

        diagnostics = marginal_diagnostics(Y, innovation, cycle.reading)
        return real_form_if_complex(stack) + self.flow.from_sites(increments), diagnostics

    def _increments(
        self, values: Tensor, Y_and_d: Tensor, neighbours: Neighbours, correlation: Tensor | None
    ) -> Tensor:
        """Return what the analyses add to the sites' `values` `[S, N, ..., G, C]`.

        `Y_and_d` is `[..., P, N + 1]`. The sites are taken in chunks that fit in memory.
        """
        time_count = values.shape[0]
        columns = as_columns(values)
        X = columns - columns.mean(-1, keepdim=True)
        if neighbours.index is not None:
            Y_and_d = Y_and_d.contiguous()  # each site picks whole rows

        site_count = X.shape[-3]
        chunk_size = self._chunk_size(X, neighbours.values_per_site(Y_and_d.shape[-2]))
        if chunk_size == site_count:
            increment = self._analyse_sites(X, Y_and_d, neighbours, time_count, correlation)
            return as_stack(increment, time_count)

        increments = []
        for first in range(0, site_count, chunk_size):
            chunk = slice(first, first + chunk_size)
            nearby = neighbours.of_sites(chunk)
            X_chunk = X[..., chunk, :, :]
            increments.append(
                self._analyse_sites(X_chunk, Y_and_d, nearby, time_count, correlation)
            )
        return as_stack(torch.cat(increments, -3), time_count)

    def _analyse_sites(
        self,
        X: Tensor,
        Y_and_d: Tensor,
        neighbours: Neighbours,
        time_count: int,
        correlation: Tensor | None,
    ) -> Tensor:
        """Return each member's increment from the ETKF analyses at the sites, `[..., G, m, N]`."""
        mean_increment, X_analysis = update_sites(X, Y_and_d, neighbours, correlation)
        return self.inflate(X, X_analysis, neighbours.observed, time_count) - X + mean_increment

    def _neighbours_of(self, sites: Sites, cycle: Cycle) -> Neighbours:
        """Return which of the cycle's measurements reach these sites, and how strongly."""
        are_flow_places = sites.particles is None and not sites.everywhere
        if are_flow_places and isinstance(cycle.neighbours, Neighbours):
            return cycle.neighbours
        if are_flow_places and isinstance(cycle.neighbours, Coverage):
            assert self.fixed_weight is not None
            return Neighbours.from_coverage(self.fixed_weight, self.fixed_index, cycle.neighbours)

        places = self._measured_places(cycle.reading)
        batch = sites.values.shape[2:-2]
        seen = _seen_places(cycle.reading, places).expand(*batch, -1)
        if sites.everywhere:
            return Neighbours.from_taper(places.new_ones(1, places.shape[-2]), None, seen)

        # A particle's site is the mean of the members' present positions for it.
        centres = self._site_positions() if sites.particles is None else sites.particles[0].mean(0)
        weight = self.taper.between(centres, places, self.flow.domain)
        particles = None if sites.particles is None else self.sensor.fixed_particles(self.flow)
        if particles is None:
            return Neighbours.from_taper(weight, None, seen)

        # A tracer's own fix has full weight, and alone decides whether the tracer is inflated.
        is_own = particles == torch.arange(weight.shape[-2], device=particles.device)[:, None]
        has_fix = (is_own & seen[..., None, :]).any(-1)
        neighbours = Neighbours.from_taper(weight.masked_fill_(is_own, 1), None, seen)
        return replace(neighbours, observed=has_fix.to(weight.dtype))

    def _site_positions(self) -> Tensor:
        """Return where the flow's values are, `[G, d]`, or refuse a flow that does not say."""
        positions = self.flow.places
        if positions is None:
            flow = self.flow.flow if isinstance(self.flow, Carrier) else self.flow
            raise InputError(
                "The LETKF needs to know where the state is: "
                f"give {type(flow).__name__} its places, or use the ETKF."
            )
        return positions

    def _chunk_size(self, X: Tensor, value_count: int) -> int:
        """Return how many sites of `X` `[..., G, m, N]` fit in memory with `value_count` each."""
        *batch, site_count, row_count, member_count = X.shape
        numbers_per_site = (
            COPIES_OF_Y * value_count * member_count
            + COPIES_OF_GRAM * min(value_count, member_count) ** 2
            + COPIES_OF_X * row_count * member_count
        )
        if self.sensor.is_correlated:
            numbers_per_site += COPIES_OF_CORRELATION * value_count**2
        total_bytes = site_count * math.prod(batch) * numbers_per_site * X.element_size()
        # The compiler writes out every chunk, so it is given few.
        suits_cache = X.is_cpu and not torch.compiler.is_compiling()
        memory = self.memory or (MEMORY_ON_CPU if suits_cache else MEMORY_ON_GPU)
        chunk_count = max(math.ceil(total_bytes / memory), 1)
        return math.ceil(site_count / chunk_count)

    def _measured_places(self, reading: Reading) -> Tensor:
        """Return the reading's places `[..., Q, d]`, or if it has none the sensor's."""
        places = self.sensor.places_of(self.flow, reading)
        if places is None:
            raise InputError(
                "The LETKF needs the measurements' places: "
                "give them to the sensor or to Measurements."
            )
        self._check_coordinates(places)
        value_count = reading.values.shape[-1]
        place_count = places.shape[-2]
        if value_count % place_count:
            raise InputError(
                f"{value_count} values cannot be shared equally by {place_count} places."
            )
        return places

    def _check_coordinates(self, places: Tensor) -> None:
        """Refuse measured places that have another number of coordinates than the flow's."""
        given = places.shape[-1]
        needed = self._site_positions().shape[-1]
        if given != needed:
            raise InputError(
                f"The flow's places have {needed} coordinates, but the measurements' have {given}."
            )


def _seen_places(reading: Reading, places: Tensor) -> Tensor:
    """Return whether each of `places` has a value, `[..., Q]`."""
    return reading.weight.unflatten(-1, (places.shape[-2], -1)).any(-1)
