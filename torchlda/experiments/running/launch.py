"""Running a config that has been checked: its processes, its models and its sweep."""

import math
import shutil
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from lightning import Callback

from torchlda.experiments.config.files import Tree, sweep_blocks
from torchlda.experiments.config.results import Outcome
from torchlda.experiments.config.schema import Config
from torchlda.experiments.config.sweep import Setting, settings_of
from torchlda.experiments.running.callbacks import Checkpoints, Dashboard, Outputs, SweepProgress
from torchlda.experiments.running.findings import Findings, result_of, write_findings
from torchlda.experiments.running.folder import RunFolder
from torchlda.experiments.running.models import Models
from torchlda.experiments.running.module import FolderClaim, SweepModule
from torchlda.experiments.running.tables import write_series
from torchlda.experiments.running.trainer import merge_across_processes, sweep_trainer
from torchlda.training.stopping import Stop, Stopped, stoppable
from torchlda.training.trainer import quiet_lightning

HOW_TO_RESUME = "Add `resume=True` to go on."


@dataclass(frozen=True)
class Launch:
    """A config, and where it is to run.

    Attributes:
        tree: The whole config.
        options: Its keys that belong to the run.
        spec: Its keys that describe the experiment.
        root: The run's folder or, if `is_numbered`, the folder that holds its `version_N`.
        is_numbered: Whether the run's folder is still to be chosen.
        resume: Whether to go on from the checkpoints in the run's folder.
    """

    tree: Tree
    options: Config
    spec: Tree
    root: Path
    is_numbered: bool
    resume: bool

    def run(
        self, settings: list[Setting], models: Models | None, progress: bool
    ) -> Findings | None:
        """Make the `models`, and run the `settings`. Only the first process returns findings."""
        options = self.options
        with quiet_lightning(), stoppable(f"Stopped. {HOW_TO_RESUME}") as stop:
            # The first Trainer starts any other processes, and they all learn which folder to use.
            to_make = models.to_make if models else []
            claim = FolderClaim(partial(self._claim_folder, len(settings), to_make))
            first_trainer = sweep_trainer(options.trainer | {"profiler": None}, self.root)
            with stop.deferred(first_trainer):
                first_trainer.test(claim, verbose=False)
            folder = claim.folder
            stop.message = f"Stopped, with checkpoints in {folder.path}. {HOW_TO_RESUME}"

            began = time.perf_counter()
            if models:
                shown = {"progress": progress, "pictures": options.pictures > 0}
                models.make(folder, first_trainer, options.trainer | shown, options.dtype)
                # These have the models, and no longer their sketches.
                settings = settings_of(self.spec, sweep_blocks(self.tree), models.makers)
            model_seconds = time.perf_counter() - began

            module = SweepModule(
                settings,
                options.seed_list,
                options.dtype,
                folder,
                claim.batch_size,
                options.save_posteriors,
                options.compile,
            )
            outcomes, timings = self._run_sweep(module, stop, progress)
            if len(outcomes) < len(module.batches):  # another process has had a signal
                raise Stopped

        if not first_trainer.is_global_zero:
            return None
        timings["models"] = model_seconds
        timings["total"] = sum(timings.values())
        results = [result_of(setting, module.batches, outcomes) for setting in settings]
        write_series(folder.series, settings, module.batches, outcomes)
        shutil.rmtree(folder.posterior_parts, ignore_errors=True)
        return write_findings(folder, options, settings, results, timings)

    def _claim_folder(
        self, setting_count: int, to_make: list[str], processes: int
    ) -> tuple[RunFolder, int]:
        """Return the run's folder, and the size of its batches."""
        options = self.options
        if self.is_numbered:
            folder = RunFolder.numbered(self.root, self.resume)
        else:
            folder = RunFolder(self.root)
        runs = setting_count * len(options.seed_list)
        size = min(options.batch_size, math.ceil(runs / processes))
        versioned = {"version": options.version} | self.tree
        return folder, folder.claim(versioned, size, options.batch_size, self.resume, to_make)

    def _run_sweep(
        self, module: SweepModule, stop: Stop, progress: bool
    ) -> tuple[dict[int, Outcome], dict[str, float]]:
        """Take this process's chunks. Return all processes' outcomes, and this one's timings."""
        dashboard = Dashboard(self.options.pictures, self.options.pictured)
        checkpoints = Checkpoints(self.options.checkpoint_seconds)
        # The checkpoint comes after the files and the logs, so it never claims more than is there.
        callbacks: list[Callback] = [Outputs(), dashboard, checkpoints]
        if progress:
            callbacks.append(SweepProgress())
        trainer = sweep_trainer(self.options.trainer, self.root, callbacks)

        began = time.perf_counter()
        with stop.deferred(trainer):
            trainer.test(module, verbose=False)
            seconds = time.perf_counter() - began
            outcomes = merge_across_processes(trainer, module.outcomes)

        timings = {
            "experiments": module.seconds,
            "logging": dashboard.seconds,
            "checkpoints": checkpoints.seconds,
        }
        timings["trainer"] = seconds - sum(timings.values())
        return outcomes, timings
