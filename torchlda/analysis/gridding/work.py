"""The two long parts of a map, the solves and the variances, as jobs that workers can share."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchlda.core.workers import Workers
from torchlda.core.workers.jobs import WorkerJob
from torchlda.data.points import Probes
from torchlda.kriging.posterior import KrigedPosterior

if TYPE_CHECKING:
    from torchlda.analysis.analysis import Analysis

# These are the usual shares of a map's time. The rest goes to putting the fields on the grid.
SOLVE_SHARE = 0.3
VARIANCE_SHARE = 0.5


class MapWork:
    """Computes for the map of an `analysis`, and tells `advance` of each share that is done.

    The jobs are the same with or without `workers`, and so is the map.
    """

    def __init__(
        self,
        analysis: "Analysis",
        advance: Callable[[float], object],
        workers: Workers | None = None,
    ) -> None:
        self.analysis = analysis
        self.advance = advance
        self.workers = workers
        self.solve_share = SOLVE_SHARE  # what is still to be reported of it

    def covariance_at(self, probes: Probes, share: float) -> Tensor:
        """Return the analysis's covariance at probes that are this `share` of all the map needs."""
        posterior = self.analysis.posterior
        if not isinstance(posterior, KrigedPosterior):
            covariance = self.analysis.covariance_at(probes)
            self.advance(VARIANCE_SHARE * share)
            return covariance

        groups = list(posterior.groups_of(probes))
        jobs = [
            WorkerJob("the map's variances", partial(tile.covariance_at, probes[rows]))
            for tile, rows in groups
        ]
        components = len(probes.components)
        covariance = torch.empty(len(probes), components, components, dtype=torch.float32)
        for number, found in self._results(jobs, posterior):
            _, rows = groups[number]
            covariance[rows] = found.cpu()
            self.advance(VARIANCE_SHARE * share * len(rows) / len(probes))
        device = self.analysis.device
        return self.analysis.widening.covariance(covariance.to(device), probes)

    def _results(
        self, jobs: list[WorkerJob[Tensor]], posterior: KrigedPosterior
    ) -> Iterator[tuple[int, Tensor]]:
        """Yield each job's place and result. Workers also solve the tiles that are unsolved."""
        if self.workers is None:
            yield from enumerate(job.work() for job in jobs)
            return
        # The solves go first, because a large one takes as long as many jobs of variances.
        unsolved = [tile for tile in posterior.tiles() if tile.weights is None]
        solves = [WorkerJob("the solve for the mean", tile.solve) for tile in unsolved]
        solved_share = self.solve_share / max(1, len(solves))
        for number, outcome in self.workers.outcomes([*solves, *jobs]):
            if number >= len(solves):
                yield number - len(solves), outcome.result
                continue
            unsolved[number].weights = outcome.result
            self.solve_share -= solved_share
            self.advance(solved_share)

    def finish_times(self, share: float) -> None:
        """Report that this `share` of the map's times is on the grid."""
        self.advance((1 - VARIANCE_SHARE - SOLVE_SHARE + self.solve_share) * share)
