"""The ensemble Kalman smoother."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from torchlda.core.draws import Batch, Generators
from torchlda.core.errors import InputError
from torchlda.core.overrides import is_built_in
from torchlda.core.stacks import Stacks
from torchlda.filters.base import Collector, Diagnostics, Filter, ObservationRecord
from torchlda.filters.beliefs import Belief
from torchlda.filters.calls import call
from torchlda.filters.diagnostics import step_result
from torchlda.filters.ensemble.cycles import Cycle
from torchlda.filters.ensemble.kalman import KalmanEnsemble
from torchlda.filters.ensemble.posterior import Ensemble, EnsemblePosterior


class EnsembleSmoother(Filter[Ensemble, Cycle, EnsemblePosterior]):
    """The fixed-lag ensemble Kalman smoother (Evensen and van Leeuwen 2000).

    Each analysis of `filter` also changes the members of the last `lag` steps. `run` then returns
    each time's belief given `lag` later steps. The past is localised like the present, and is not
    inflated.

    Args:
        filter: An `EnKF`, `ETKF`, `LETKF` or `EnKBF`.
        lag: How many later steps inform each time. If it is as long as the record, this is the
            smoother of the whole record.

    Raises:
        InputError: If `filter` is of another kind, or `lag` is not a positive whole number.

    Examples:
        >>> import torch
        >>> import torchlda as lda
        >>> flow = lda.Lorenz63()
        >>> sensor = lda.Sensor(1.0)
        >>> generator = torch.Generator().manual_seed(0)
        >>> twin = lda.measure(flow, sensor, [0.1, 0.2, 0.3], generator=generator)
        >>> smoother = lda.EnsembleSmoother(lda.ETKF(flow, sensor, members=20), lag=2)
        >>> lda.run(smoother, twin.measurements, generator=generator).steps.tolist()
        [0, 1, 2, 3]
    """

    def __init__(self, filter: KalmanEnsemble, lag: int) -> None:
        super().__init__()
        if not isinstance(filter, KalmanEnsemble):
            raise InputError(
                f"The smoother needs an EnKF, ETKF, LETKF or EnKBF, not {type(filter).__name__}."
            )
        if not isinstance(lag, int) or lag < 1:
            raise InputError(f"lag must be a positive whole number of steps, not {lag!r}.")
        self.filter = filter
        self.flow = filter.flow
        self.lag = lag

    @property
    def batch_shape(self) -> torch.Size:
        """The batch over which the filter's parameters differ."""
        return self.filter.batch_shape

    @property
    def can_plan(self) -> bool:
        """Whether neither the smoother nor its filter has been changed."""
        return super().can_plan and self.filter.can_plan

    def init(
        self, batch: Batch = (), time: float | Tensor = 0.0, generator: Generators | None = None
    ) -> Ensemble:
        """Return the filter's first ensemble, with room for the past."""
        state = call(self.filter, "init", batch, time, generator=generator)
        return self._with_past(cast(Ensemble, state))

    def predict(
        self, state: Ensemble, start: float, end: float, generator: Generators | None = None
    ) -> Ensemble:
        """Return the filter's forecast. The members at `start` become the latest of its past."""
        return cast(Ensemble, call(self.filter, "predict", state, start, end, generator=generator))

    def update(
        self, state: Ensemble, observations: ObservationRecord, generator: Generators | None = None
    ) -> tuple[Ensemble, Diagnostics]:
        """Correct the present members and the past ones with one step of `observations`."""
        result = call(self.filter, "update", state, observations, generator=generator)
        return step_result(self.filter, state, result, observations)

    def forward(
        self, state: Ensemble, observations: ObservationRecord, generator: Generators | None = None
    ) -> tuple[Ensemble, Diagnostics]:
        """Take each step of `observations`. The smoothed members are the result's `past`."""
        if state.past is None:
            state = self._with_past(state)
        if not self.has_own_parts:
            result = call(self.filter, "forward", state, observations, generator=generator)
            return step_result(self.filter, state, result, observations)
        if not is_built_in(self.filter, "forward"):
            raise InputError(
                f"{type(self).__name__} has its own `predict` or `update`, which leave no place "
                "for its filter's own `forward`. Override the methods of only one of the two."
            )
        return super().forward(state, observations, generator)

    def plan(
        self,
        observations: ObservationRecord,
        edges: list[int],
        batch: torch.Size,
        generator: Generators | None,
    ) -> Stacks[Cycle]:
        """Return the filter's cycles."""
        return self.filter.plan(observations, edges, batch, generator)

    def step(self, state: Ensemble, prepared: Cycle) -> tuple[Ensemble, Diagnostics]:
        """Take one cycle of the filter, whose analysis also updates the state's past."""
        return self.filter.step(state, prepared)

    def belief(self, state: Ensemble) -> Belief:
        """Return what the filter makes of `state`."""
        return self.filter.belief(state)

    def beliefs(self, step: int, state: Ensemble, last: bool) -> Iterator[tuple[int, Ensemble]]:
        """Yield the ensembles that no later analysis will change, each after its own step number.

        That is the one of `lag` steps ago, and after the `last` step all the younger ones too.
        """
        if state.past is None:
            raise InputError(
                "The smoother's `past` was dropped by an overridden method. Change an ensemble "
                "with `dataclasses.replace(state, members=...)`, which keeps it."
            )
        ages = range(self.lag, -1, -1) if last else [self.lag]
        for age in ages:
            if age <= step:
                members = state.members if age == 0 else state.past[age - 1]
                yield step - age, cast(Ensemble, self.belief(Ensemble(members)))

    def footprint(self, observations: ObservationRecord, steps: int) -> int:
        """Return about how many numbers the filter's `plan` handles for one cycle."""
        return self.filter.footprint(observations, steps)

    def collector(self, keep: str) -> Collector[Ensemble, EnsemblePosterior]:
        """Return the object that gathers a run's ensembles into its posterior."""
        return self.filter.collector(keep) if self.can_plan else super().collector(keep)

    def adopt(self, state: Ensemble, fresh: Ensemble) -> Ensemble:
        """Return a user's `state` as the filter adopts it, with room for the past."""
        return self._with_past(self.filter.adopt(state, fresh))

    def check_start(self, state: Ensemble) -> None:
        """Refuse a start that the filter refuses."""
        self.filter.check_start(state)

    def lost_track(self, steps: Diagnostics) -> tuple[Tensor, str] | None:
        """Return which steps show that the filter has lost track, with advice, or else `None`."""
        return self.filter.lost_track(steps)

    def _with_past(self, state: Ensemble) -> Ensemble:
        """Return `state` with a past that repeats its present members."""
        return replace(state, past=state.members.expand(self.lag, *state.members.shape))
