"""The interface that every experiment has, and the random generators that it draws from."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchlda.core.compiled import AcceptsCompiled
from torchlda.core.records import Record
from torchlda.filters.base import Filter
from torchlda.particles.simulator import Simulator

State = TypeVar("State", bound=Record)


class Streams:
    """The random generators of a batch of runs: one for each run and each purpose.

    `streams["filter"]` returns the generators for the purpose "filter", one for each run. Because
    the purposes are separate, a seed has the same truth whichever method is run on it. The
    generators are on the CPU, so a seed also gives the same draws on every device. Checkpoints
    save their states.
    """

    def __init__(self, seeds: Sequence[int]) -> None:
        self.seeds = list(seeds)
        self.generators: dict[str, list[torch.Generator]] = {}

    def __getitem__(self, purpose: str) -> list[torch.Generator]:
        if purpose not in self.generators:
            self.generators[purpose] = [_generator_for(seed, purpose) for seed in self.seeds]
        return self.generators[purpose]


def _generator_for(seed: int, purpose: str) -> torch.Generator:
    """Return a new generator. The truth's has the seed itself, and others mix in their purpose."""
    if purpose != "truth":
        sequence = np.random.SeedSequence([seed, *purpose.encode()])
        seed = int(sequence.generate_state(1)[0])
    return torch.Generator().manual_seed(seed)


@dataclass(frozen=True)
class Report:
    """What a chunk has to log: `scalars` by their TensorBoard tags, each `[runs]`, at `step`."""

    step: int
    scalars: dict[str, Tensor]


class Experiment(AcceptsCompiled, ABC, Generic[State]):
    """A batch of runs that advances one chunk at a time.

    A chunk is the work between two chances to log and to save a checkpoint. `torchlda run` adds
    the sweeps, the logs, the checkpoints and the sharing of work between processes.

    A config's keys are the arguments of `__init__`, which should check them and do no heavy work.
    Everything that evolves must be in the streams or in the state, which is a record that keeps
    the same fields throughout a run.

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

    @property
    def score_aliases(self) -> Mapping[str, str]:
        """Return the score that each alias stands for. By default there are no aliases."""
        return {}

    def compile_steppers(self) -> None:
        """Compile every filter and simulator that the experiment holds."""
        for module in self.modules():
            if isinstance(module, Filter | Simulator):
                module.compile()

    def signature(self) -> Hashable:
        """Return any choice that is made for the batch as a whole.

        Two settings share a batch only if their signatures are equal.
        """
        return None

    @abstractmethod
    def start(self, streams: Streams) -> State:
        """Return the state before the first chunk.

        This is also called on resuming. The checkpoint then overwrites the state's tensors.
        """

    @abstractmethod
    def advance(self, state: State, chunk: int, streams: Streams) -> tuple[State, Report]:
        """Take chunk number `chunk`, and return the next state and what to log."""

    @abstractmethod
    def scores(self, state: State) -> dict[str, Tensor]:
        """Return the final scores, each `[runs]`."""

    def curves(self, state: State) -> dict[str, Tensor]:
        """Return the final arrays that figures can draw, each `[runs, N]`."""
        return {}

    def pictures(self, state: State, run: int) -> dict[str, Figure]:
        """Return figures of one run as it stands."""
        return {}

    def save(self, state: State, run: int, stem: Path) -> None:
        """Write any files of one finished run. Their names are `stem` with a suffix."""


def tagged(group: str, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return `values` under the TensorBoard tags `group/name`."""
    return {f"{group}/{name}": value for name, value in values.items()}


def with_aliases(values: Mapping[str, Tensor], aliases: Mapping[str, str]) -> dict[str, Tensor]:
    """Return `values` with each score that has an alias under both of its names.

    The keys are names of scores, or TensorBoard tags such as `skill/NAME`. A score may come in
    under either name, because a stored checkpoint may know only the alias. Its own name keeps its
    place in the order, and the aliases come last.
    """
    alias_of = {name: alias for alias, name in aliases.items()}
    named = {}
    repeated = {}
    for key, value in values.items():
        group, slash, name = key.rpartition("/")
        name = aliases.get(name, name)
        named[group + slash + name] = value
        if name in alias_of:
            repeated[group + slash + alias_of[name]] = value
    return named | repeated
