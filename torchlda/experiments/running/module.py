"""The Lightning module that takes this process's share of a sweep, one chunk a step.

It runs under `Trainer.test`, which needs no optimiser and does not make processes wait for each other between
steps, so their shares may be uneven.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from lightning import LightningModule

from torchlda.core.errors import DivergenceError, InputError
from torchlda.core.records import Record
from torchlda.experiments.base import Experiment, Report, Streams
from torchlda.experiments.config.results import Outcome
from torchlda.experiments.config.sweep import Batch, Setting, batches_of
from torchlda.experiments.running.folder import Folder, named_state


@dataclass
class Job:
    """A batch in progress. `cursor` counts the chunks taken, and `report` is from the last."""

    batch: Batch
    experiment: Experiment
    streams: Streams
    state: Record
    cursor: int = 0
    report: Report | None = None
    warned: set[type[Warning]] = field(default_factory=set)

    @property
    def finished(self) -> bool:
        """Whether every chunk has been taken."""
        return self.cursor == self.experiment.chunks

    def advance(self) -> None:
        """Take a chunk. Errors and warnings say which settings they are about, and each kind of warning comes once."""
        runs = list(dict.fromkeys(setting.name for setting in self.batch.settings))
        holds = f"The batch holds {'; '.join(runs[:3])}{'...' * (len(runs) > 3)}"
        try:
            with warnings.catch_warnings(record=True) as caught:
                self.state, self.report = self.experiment.advance(self.state, self.cursor, self.streams)
        except DivergenceError as error:
            raise DivergenceError(f"{error} {holds}") from None
        self.cursor += 1
        for warning in caught:
            if warning.category not in self.warned:
                self.warned.add(warning.category)
                warnings.warn(f"{warning.message} {holds}", warning.category, stacklevel=1)

    def snapshot(self) -> dict[str, object]:
        """All that `restore` needs, as plain tensors."""
        generators = {name: [one.get_state() for one in group] for name, group in self.streams.generators.items()}
        state = {name: tensor.cpu().clone() for name, tensor in self.state.named_tensors().items()}
        return {"state": state, "generators": generators}

    def restore(self, checkpoint: dict) -> None:
        """Go on from `checkpoint`."""
        names = list(self.state.named_tensors())
        stored = named_state(checkpoint, names)
        if differing := stored.keys() ^ set(names):
            raise InputError(
                f"Cannot resume {self.batch.name}: its checkpoint and its experiment's state "
                f"differ in the field {min(differing)}."
            )
        in_order = (stored[name] for name in names)
        self.state = self.state.map(lambda fresh: next(in_order).to(fresh.device))
        self.cursor = checkpoint["cursor"]
        for name, states in checkpoint["generators"].items():
            for generator, state in zip(self.streams[name], states, strict=True):
                generator.set_state(state)

    def outcome(self) -> Outcome:
        """The final scores and curves."""
        found = {"scores": self.experiment.scores(self.state), "curves": self.experiment.curves(self.state)}
        return {kind: {name: x.cpu().double().clone() for name, x in values.items()} for kind, values in found.items()}


class Opening(LightningModule):
    """Starts the processes, and has the first `claim(processes)` the folder. All then know it and the batch `size`."""

    def __init__(self, claim: Callable[[int], tuple[Folder, int]]) -> None:
        super().__init__()
        self.claim = claim

    def setup(self, stage: str) -> None:
        claimed: tuple[Folder, int] | InputError | None = None
        if self.trainer.is_global_zero:
            try:
                claimed = self.claim(self.trainer.world_size)
            except InputError as error:
                claimed = error
        claimed = self.trainer.strategy.broadcast(claimed)
        if not isinstance(claimed, tuple):
            raise InputError(str(claimed))
        self.folder, self.size = claimed

    def test_dataloader(self) -> range:
        return range(0)

    def test_step(self, item: int, index: int) -> None:
        """There is none."""


class SweepModule(LightningModule):
    """Runs `settings` with `seeds`, in batches of `size`."""

    def __init__(
        self, settings: list[Setting], seeds: list[int], precision: torch.dtype, folder: Folder, size: int
    ) -> None:
        super().__init__()
        self.settings, self.seeds, self.precision, self.folder = settings, seeds, precision, folder
        self.batches = batches_of(settings, seeds, size)
        self.job: Job | None = None
        self.outcomes: dict[int, Outcome] = {}
        self.asked_to_stop = self.stopping = False  # a signal sets the first; a checkpoint then sets the second
        self.seconds = 0.0

    def setup(self, stage: str) -> None:
        self.share, self.work = self.batches[self.global_rank :: self.trainer.world_size], []
        for batch in self.share:
            checkpoint = self.folder.load_checkpoint(batch.name)
            self.work += [batch] * (batch.settings[0].chunks - checkpoint.get("cursor", 0))
            if "outcome" in checkpoint:
                self.outcomes[batch.number] = checkpoint["outcome"]

    def test_dataloader(self) -> range:
        return range(len(self.work))

    def test_step(self, item: int, index: int) -> None:
        if self.stopping:
            self.job = None
            return
        start, batch = time.perf_counter(), self.work[item]
        job = self.job = self.job if self.job and self.job.batch is batch else self._begin(batch)
        job.advance()
        if job.finished:
            self.outcomes[batch.number] = job.outcome()
        self.seconds += time.perf_counter() - start

    def _begin(self, batch: Batch) -> Job:
        self.job = None  # the last batch's memory is freed first
        experiment, streams = batch.build().to(self.device, self.precision), Streams(batch.seeds)
        job = Job(batch, experiment, streams, experiment.start(streams))
        if checkpoint := self.folder.load_checkpoint(batch.name):
            job.restore(checkpoint)
        return job
