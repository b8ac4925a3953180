"""The time that a map still needs.

Each job has a cost, which is the seconds that one core of a server takes for it, in round figures.
The first estimate is the sum of those. As jobs end, it is scaled to the pace that they have shown.
"""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from torchlda.analysis.settings import MapSettings
from torchlda.core.limits import duration_in_words
from torchlda.core.progress import Progress
from torchlda.core.workers import Workers
from torchlda.core.workers.jobs import WorkerJob

SECONDS_PER_COAST = 4.0  # which every fit and every piece with a shore works out
SECONDS_PER_ITERATION = 0.06  # of the fit
SECONDS_PER_VELOCITY = 5e-4  # in the solve for the mean
SECONDS_PER_VARIANCE = 2.5e-4
SECONDS_PER_POINT = 2e-6  # of a piece's grid, at one time
SECONDS_PER_BLENDED_POINT = 4e-7
SECONDS_PER_JOB = 0.02
# The costs count as so many seconds of evidence on the pace, so that a short job cannot mislead.
TRUST = 20.0


def cost_of_fit(settings: MapSettings, has_coast: bool) -> float:
    """Return the cost of a tile's statistics, which hardly grows with its record."""
    return SECONDS_PER_COAST * has_coast + SECONDS_PER_ITERATION * settings.fit_iterations


def cost_of_piece(velocities: int, points: float, settings: MapSettings, has_coast: bool) -> float:
    """Return the cost of a piece that has so many `points`, over all its times."""
    if not velocities:
        return SECONDS_PER_JOB
    variances = min(points, settings.variance_budget(velocities))
    solve = SECONDS_PER_COAST * has_coast + SECONDS_PER_VELOCITY * velocities
    return solve + SECONDS_PER_VARIANCE * variances + SECONDS_PER_POINT * points


def cost_of_block(points: float) -> float:
    """Return the cost of blending so many `points`, over all their times."""
    return SECONDS_PER_JOB + SECONDS_PER_BLENDED_POINT * points


@dataclass
class Pace:
    """Runs a map's jobs, a stage at a time, and shows the time left.

    Attributes:
        workers: Where the jobs run.
        left: The cost of all the jobs that have not ended, of every stage.
        shown: Whether to show anything.
    """

    workers: Workers
    left: float
    shown: bool
    _cost_so_far: float = TRUST
    _seconds_so_far: float = TRUST

    def say(self, sentence: str) -> None:
        """Show a sentence on standard error."""
        if self.shown:
            print(sentence, file=sys.stderr, flush=True)

    def time_left(self, at_once: float) -> str:
        """Return the time left in words, if at most so many jobs can run `at_once`."""
        seconds = self.left * self._seconds_so_far / self._cost_so_far
        return duration_in_words(
            max(2.0, round(seconds / max(1, min(self.workers.count, at_once))))
        )

    def run(self, description: str, jobs: Iterable[WorkerJob], costs: Sequence[float]) -> None:
        """Run the jobs of one stage, which have these `costs`."""
        if not costs:
            return
        progress = Progress(description, self.shown)
        try:
            for ended, (number, outcome) in enumerate(self.workers.outcomes(jobs), 1):
                self.left = max(0.0, self.left - costs[number])
                self._cost_so_far += costs[number]
                self._seconds_so_far += outcome.seconds
                left = f", about {self.time_left(len(costs))} left in all"
                progress.note(f"{ended} of {len(costs)}{left * (ended < len(costs))}")
                progress.advance(costs[number] / sum(costs))
        finally:
            progress.close()
