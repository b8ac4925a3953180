"""What every experiment is."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from torchlda.core.records import Record

State = TypeVar("State", bound=Record)


class Streams:
    """The generators of a batch of runs, one for each run and purpose. Checkpoints save them.

    Separate purposes keep a seed's truth the same whichever method is run on it. The purpose `"truth"` is
    seeded with the seed itself. They are on the CPU, so a seed is also the same on every device.
    """

    def __init__(self, seeds: Sequence[int]) -> None:
        self.seeds = list(seeds)
        self.generators: dict[str, list[torch.Generator]] = {}

    def __getitem__(self, purpose: str) -> list[torch.Generator]:
        if purpose not in self.generators:
            mixed = [int(np.random.SeedSequence([seed, *purpose.encode()]).generate_state(1)[0]) for seed in self.seeds]
            seeds = self.seeds if purpose == "truth" else mixed
            self.generators[purpose] = [torch.Generator().manual_seed(seed) for seed in seeds]
        return self.generators[purpose]


@dataclass(frozen=True)
class Report:
    """The `scalars` to log at `step`, each `[runs]`."""

    step: int
    scalars: dict[str, Tensor]


class Experiment(nn.Module, ABC, Generic[State]):
    """A batch of runs that advances a chunk at a time. `torchlda run` adds sweeps, logs, checkpoints and scale-out.

    A config's keys are the arguments of `__init__`, which should check them and do no heavy work. All that
    evolves must be in the state, a record with the same fields throughout, or in the streams.

    Attributes:
        chunks: How many times to call `advance`.
        score_names: The keys of `scores`.
        curve_names: The keys of `curves`.
        timed_names: The scores that depend on the clock, which are kept apart from the others.
    """

    chunks: int
    score_names: Sequence[str]
    curve_names: Sequence[str] = ()
    timed_names: Sequence[str] = ()

    def signature(self) -> Hashable:
        """Settings share a batch only if this is equal: give any choice made for the batch as a whole."""
        return None

    @abstractmethod
    def start(self, streams: Streams) -> State:
        """The state before the first chunk. It is also called on resuming, and then overwritten."""

    @abstractmethod
    def advance(self, state: State, chunk: int, streams: Streams) -> tuple[State, Report]:
        """Take chunk number `chunk`."""

    @abstractmethod
    def scores(self, state: State) -> dict[str, Tensor]:
        """The final scores, each `[runs]`."""

    def curves(self, state: State) -> dict[str, Tensor]:
        """Final arrays for figures, each `[runs, N]`."""
        return {}

    def pictures(self, state: State, run: int) -> dict[str, Figure]:
        """Figures of one run as it stands."""
        return {}

    def save(self, state: State, run: int, stem: Path) -> None:
        """Write any files of one finished run, named `stem` and a suffix."""
