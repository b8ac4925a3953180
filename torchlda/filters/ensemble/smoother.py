"""The ensemble Kalman smoother."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchlda.core.draws import Batch, Generators
from torchlda.core.errors import InputError
from torchlda.filters.base import Diagnostics, Filter, Seen
from torchlda.filters.ensemble.base import Cycle
from torchlda.filters.ensemble.kalman import KalmanEnsemble
from torchlda.filters.ensemble.posterior import Ensemble, EnsembleHistory, EnsemblePosterior


class EnsembleSmoother(Filter[Ensemble, Cycle, EnsemblePosterior]):
    """Lets each analysis of `filter` also change the members of the last `lag` steps (Evensen and van Leeuwen 2000).

    `run` then returns each time's belief given `lag` later steps. The past is localised like the present, and is
    not inflated. With `lag` as long as the record, this is the smoother of the whole record.

    >>> import torchlda as lda
    >>> flow, sensor, seed = lda.Lorenz63(), lda.Sensor(1.0), torch.Generator().manual_seed(0)
    >>> twin = lda.measure(flow, sensor, [0.1, 0.2, 0.3], generator=seed)
    >>> smoother = lda.EnsembleSmoother(lda.ETKF(flow, sensor, members=20), lag=2)
    >>> lda.run(smoother, twin.measurements, generator=seed).steps.tolist()
    [0, 1, 2, 3]
    """

    def __init__(self, filter: KalmanEnsemble, lag: int) -> None:
        super().__init__()
        if not isinstance(filter, KalmanEnsemble):
            raise InputError(f"The smoother needs an EnKF, ETKF, LETKF or EnKBF, not {type(filter).__name__}.")
        if not isinstance(lag, int) or lag < 1:
            raise InputError(f"lag must be a positive whole number of steps, not {lag!r}.")
        self.filter, self.flow, self.lag = filter, filter.flow, lag

    @property
    def batch_shape(self) -> torch.Size:
        return self.filter.batch_shape

    def predict(self, state: Ensemble, start: float, end: float, generator: Generators | None) -> Ensemble:
        return self.filter.predict(Ensemble(state.members, state.log_weights), start, end, generator)

    def init(self, batch: Batch = (), time: float | Tensor = 0.0, generator: Generators | None = None) -> Ensemble:
        return self._with_past(self.filter.init(batch, time, generator))

    def forward(
        self, state: Ensemble, observations: Seen, generator: Generators | None = None
    ) -> tuple[Ensemble, Diagnostics]:
        """Take each step of `observations`. The smoothed members are the result's `past`."""
        return self.filter(self._with_past(state) if state.past is None else state, observations, generator)

    def plan(
        self, observations: Seen, edges: list[int], batch: torch.Size, generator: Generators | None
    ) -> list[Cycle]:
        return self.filter.plan(observations, edges, batch, generator)

    def step(self, state: Ensemble, prepared: Cycle) -> tuple[Ensemble, Diagnostics]:
        return self.filter.step(state, prepared)

    def beliefs(self, step: int, state: Ensemble, last: bool) -> Iterator[tuple[int, Ensemble]]:
        assert state.past is not None
        for age in range(self.lag, -1 if last else self.lag - 1, -1):
            if age <= step:
                yield step - age, Ensemble(state.past[age - 1] if age else state.members)

    def footprint(self, observations: Seen, steps: int) -> int:
        return self.filter.footprint(observations, steps)

    def collector(self, keep: str) -> EnsembleHistory:
        return self.filter.collector(keep)

    def adopt(self, state: Ensemble, fresh: Ensemble) -> Ensemble:
        return self._with_past(self.filter.adopt(state, fresh))

    def check_start(self, state: Ensemble) -> None:
        self.filter.check_start(state)

    def trouble(self, steps: Diagnostics) -> tuple[Tensor, str] | None:
        return self.filter.trouble(steps)

    def _with_past(self, state: Ensemble) -> Ensemble:
        return replace(state, past=state.members.expand(self.lag, *state.members.shape))
