"""The recent estimates of a few values, which an experiment keeps for its pictures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchlda.core.records import Record
from torchlda.plots import twins

# Only this many times are kept, so that the state does not grow with the length of the run.
RECENT_TIMES = 400

OverTime = TypeVar("OverTime", bound=Record)


@dataclass(frozen=True)
class History(Record):
    """The true values at T times, with the mean and variance of the filter, each `[T, runs, n]`."""

    time: Tensor
    truth: Tensor
    mean: Tensor
    variance: Tensor

    def plot(self, names: list[str], run: int) -> Figure:
        """Return a figure of one run's values over time, with a panel for each of `names`."""
        return twins.plot_series(
            names, self.time, self.truth[:, run], self.mean[:, run], self.variance[:, run]
        )


def most_recent(records: Sequence[OverTime]) -> OverTime:
    """Join `records` along time, which is their first axis, and keep only the latest times."""
    return records[0].combine(lambda parts: torch.cat(parts)[-RECENT_TIMES:], records)
