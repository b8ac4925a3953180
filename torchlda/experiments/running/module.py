"""The Lightning module that takes this process's share of a sweep, one chunk at each step.

It runs under `Trainer.test`, which needs no optimiser. That also does not make the processes wait
for each other between steps, so their shares may be uneven.
"""

import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import torch
from lightning import LightningModule
from torch import Tensor

from torchlda.core.errors import DivergenceError, InputError
from torchlda.core.records import Record
from torchlda.experiments.base import Experiment, Report, Streams
from torchlda.experiments.config.results import Outcome
from torchlda.experiments.config.sweep import RunBatch, Setting, batches_of
from torchlda.experiments.running.folder import RunFolder, named_state
from torchlda.experiments.running.posteriors import PosteriorFiles
from torchlda.experiments.running.tables import STEP

NAMED_SETTINGS = 3  # the most settings of a batch that a message names


@dataclass
class Job:
    """A batch in progress.

    Attributes:
        batch: The settings and the seeds that are being run.
        experiment: The one experiment that runs them all.
        streams: Their random generators.
        state: The experiment's state.
        cursor: How many chunks have been taken.
        report: What the latest chunk has to log.
        warned: The kinds of warning that this batch has already given.
        series: All that has been logged, by tag, each `[runs, chunks]`. NaN marks what was not.
        posteriors: What saves the posteriors, if that is wanted.
    """

    batch: RunBatch
    experiment: Experiment
    streams: Streams
    state: Record
    cursor: int = 0
    report: Report | None = None
    warned: set[type[Warning]] = field(default_factory=set)
    series: dict[str, Tensor] = field(default_factory=dict)
    posteriors: PosteriorFiles | None = None

    @property
    def finished(self) -> bool:
        """Return whether every chunk has been taken."""
        return self.cursor == self.experiment.chunks

    def advance(self) -> None:
        """Take the next chunk.

        An error or a warning says which settings it is about. Each kind of warning comes once.
        """
        try:
            with warnings.catch_warnings(record=True) as caught:
                self.state, self.report = self.experiment.advance(
                    self.state, self.cursor, self.streams
                )
        except DivergenceError as error:
            raise DivergenceError(f"{error} {self._describe_batch()}") from None
        self._add_to_series(self.report)
        self.cursor += 1
        for warning in caught:
            if warning.category not in self.warned:
                self.warned.add(warning.category)
                message = f"{warning.message} {self._describe_batch()}"
                warnings.warn(message, warning.category, stacklevel=1)

    def snapshot(self) -> dict[str, object]:
        """Return the state, the generators and the series as plain tensors, for `restore`."""
        state = {name: tensor.cpu().clone() for name, tensor in self.state.named_tensors().items()}
        generators = {}
        for purpose, group in self.streams.generators.items():
            generators[purpose] = [generator.get_state() for generator in group]
        return {"state": state, "generators": generators, "series": self.series}

    def restore(self, checkpoint: dict) -> None:
        """Set the state, the cursor, the generators and the series to those of `checkpoint`."""
        names = list(self.state.named_tensors())
        stored = named_state(checkpoint, names)
        differing = stored.keys() ^ set(names)
        if differing:
            raise InputError(
                f"Cannot resume {self.batch.name}: its checkpoint and its experiment's state "
                f"differ in the field {min(differing)}."
            )
        # `map` visits the tensors in the order of their names, so each gets its stored value.
        in_order = (stored[name] for name in names)
        self.state = self.state.map(lambda fresh: next(in_order).to(fresh.device))
        self.cursor = checkpoint["cursor"]
        self.series = checkpoint.get("series", {})  # formats before 3 have none
        for purpose, states in checkpoint["generators"].items():
            for generator, state in zip(self.streams[purpose], states, strict=True):
                generator.set_state(state)

    def outcome(self) -> Outcome:
        """Return the final scores and curves, and the logged series."""
        return {
            "scores": _cpu_copies(self.experiment.scores(self.state)),
            "curves": _cpu_copies(self.experiment.curves(self.state)),
            "series": self.series,
        }

    def _add_to_series(self, report: Report) -> None:
        """Keep each run's values from the report of the chunk that has just been taken."""
        shape = len(self.batch.seeds), self.experiment.chunks
        for tag, values in {STEP: torch.tensor(report.step), **report.scalars}.items():
            if tag not in self.series:
                self.series[tag] = torch.full(shape, torch.nan, dtype=torch.float64)
            self.series[tag][:, self.cursor] = values.detach().cpu()

    def _describe_batch(self) -> str:
        """Return a sentence that names the first few settings of the batch."""
        names = list(dict.fromkeys(setting.name for setting in self.batch.settings))
        more = "..." if len(names) > NAMED_SETTINGS else ""
        return f"The batch holds {'; '.join(names[:NAMED_SETTINGS])}{more}"


def _cpu_copies(values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return copies of `values` on the CPU, in float64."""
    return {name: tensor.cpu().double().clone() for name, tensor in values.items()}


class FolderClaim(LightningModule):
    """A module with no steps, whose test starts the processes and has them agree on a folder.

    The first process calls `claim` with the number of processes. After the test, every process has
    the `folder` and the `batch_size` that it returned.
    """

    def __init__(self, claim: Callable[[int], tuple[RunFolder, int]]) -> None:
        super().__init__()
        self.claim = claim

    def setup(self, stage: str) -> None:
        """Claim the folder. An error is passed to every process, so that none is left waiting."""
        claimed: tuple[RunFolder, int] | InputError | None = None
        if self.trainer.is_global_zero:
            try:
                claimed = self.claim(self.trainer.world_size)
            except InputError as error:
                claimed = error
        claimed = self.trainer.strategy.broadcast(claimed)
        if not isinstance(claimed, tuple):
            raise InputError(str(claimed))
        self.folder, self.batch_size = claimed

    def test_dataloader(self) -> range:
        """Return no items."""
        return range(0)

    def test_step(self, item: int, index: int) -> None:
        """Do nothing. Lightning requires this method, although it is never called."""


class SweepModule(LightningModule):
    """Runs each of `settings` with each of `seeds`, in batches of at most `batch_size` runs.

    `save_posteriors` and `compile` are the config's keys of those names.

    Attributes:
        batches: Every batch of the sweep, on whichever process it runs.
        work: For each chunk that this process has still to take, the batch that it belongs to.
        job: The batch in progress.
        outcomes: What this process's finished batches gave, by their numbers.
        stopping: Whether the checkpoint that follows a signal is written, so work can stop.
        seconds: The time that has been spent in the experiments.
    """

    def __init__(
        self,
        settings: list[Setting],
        seeds: list[int],
        precision: torch.dtype,
        folder: RunFolder,
        batch_size: int,
        save_posteriors: bool | str = False,
        compile: bool = False,
    ) -> None:
        super().__init__()
        self.settings = settings
        self.seeds = seeds
        self.precision = precision
        self.folder = folder
        self.save_posteriors = save_posteriors
        self.compiles_steppers = compile
        self.batches = batches_of(settings, seeds, batch_size)
        self.work: list[RunBatch] = []
        self.job: Job | None = None
        self.outcomes: dict[int, Outcome] = {}
        self.stopping = False
        self.seconds = 0.0

    def setup(self, stage: str) -> None:
        """Find this process's share of the batches, and how much of each is already done."""
        self.work = []
        for batch in self.batches[self.global_rank :: self.trainer.world_size]:
            checkpoint = self.folder.load_checkpoint(batch.name)
            chunks_left = batch.settings[0].chunks - checkpoint.get("cursor", 0)
            self.work += [batch] * chunks_left
            if "outcome" in checkpoint:
                self.outcomes[batch.number] = checkpoint["outcome"]

    def test_dataloader(self) -> range:
        """Return one item for each chunk that is still to be taken."""
        return range(len(self.work))

    def test_step(self, item: int, index: int) -> None:
        """Take one chunk, or do nothing if the run is stopping."""
        if self.stopping:
            self.job = None
            return
        began = time.perf_counter()
        batch = self.work[item]
        if self.job is None or self.job.batch is not batch:
            self.job = None  # the last batch's memory is freed before the next one is built
            self.job = self._start_job(batch)
        self.job.advance()
        if self.job.finished:
            self.outcomes[batch.number] = self.job.outcome()
        self.seconds += time.perf_counter() - began

    def _start_job(self, batch: RunBatch) -> Job:
        """Build the experiment of `batch`, and go on from its checkpoint if it has one."""
        experiment = batch.build().to(self.device, self.precision)
        streams = Streams(batch.seeds)
        job = Job(batch, experiment, streams, experiment.start(streams))
        if self.compiles_steppers:
            experiment.compile_steppers()
        checkpoint = self.folder.load_checkpoint(batch.name)
        if checkpoint:
            job.restore(checkpoint)
        if self.save_posteriors:
            job.posteriors = PosteriorFiles(self.folder, batch, self.save_posteriors == "full")
            job.posteriors.attach(experiment)
        return job
