"""What happens after each chunk: logs, checkpoints and progress."""

import math
import time
from typing import cast

import numpy as np
from lightning import Callback, LightningModule, Trainer
from tqdm import tqdm

from torchlda.experiments.running import events
from torchlda.experiments.running.module import Job, SweepModule
from torchlda.plots.saving import save_figure


class AfterChunk(Callback):
    """Calls `begin` once and `after` each chunk, and counts the `seconds` that they take."""

    seconds = 0.0

    def begin(self, module: SweepModule) -> None:
        """Prepare."""

    def after(self, module: SweepModule, job: Job) -> None:
        """Act on the chunk that `job` has just taken."""

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.begin(cast(SweepModule, pl_module))

    def on_test_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: object, **__: object) -> None:
        module, start = cast(SweepModule, pl_module), time.perf_counter()
        if module.job is not None:
            self.after(module, module.job)
        self.seconds += time.perf_counter() - start


class Dashboard(AfterChunk):
    """Logs each setting as a TensorBoard run: scalars as means over the seeds in its first batch.

    `pictured` settings, spread over the sweep, also get `pictures` sets of pictures of their first seed.
    """

    def __init__(self, pictures: int, pictured: int) -> None:
        self.pictures, self.pictured = pictures, pictured
        self.stamp = events.new_stamp()

    def begin(self, module: SweepModule) -> None:
        places = np.linspace(len(module.settings) - 1, 0, self.pictured).round().astype(int)
        self.shown = {module.settings[place].name for place in places}
        for batch in module.share:
            sizes = module.folder.load_checkpoint(batch.name).get("events", {})
            events.cut_back(module.folder.events, batch.name, sizes)

    def after(self, module: SweepModule, job: Job) -> None:
        if (report := job.report) is None:
            return
        batch, values = job.batch, {tag: series.cpu().double().numpy() for tag, series in report.scalars.items()}
        pictures_due = (job.cursor * self.pictures) % job.experiment.chunks < self.pictures
        for first in [run for run, seed in enumerate(batch.seeds) if seed == module.seeds[0]]:
            name, runs = batch.settings[first].name, slice(first, first + len(module.seeds))
            means = {tag: float(series[runs].mean()) for tag, series in values.items()}
            summaries = [events.scalars({tag: mean for tag, mean in means.items() if math.isfinite(mean)})]
            figures = job.experiment.pictures(job.state, first) if pictures_due and name in self.shown else {}
            for tag, figure in figures.items():
                summaries.append(events.image(tag, figure))
                if job.finished:
                    save_figure(figure, module.folder.figures / name / f"{tag}.png")
            path = module.folder.events / name / events.file_name(self.stamp, batch.name)
            events.append(path, report.step, summaries)


class Outputs(AfterChunk):
    """Lets each finished run write its files."""

    def after(self, module: SweepModule, job: Job) -> None:
        if job.finished:
            for run, (setting, seed) in enumerate(zip(job.batch.settings, job.batch.seeds, strict=True)):
                job.experiment.save(job.state, run, module.folder.outputs / setting.name / f"seed-{seed}")


class Checkpoints(AfterChunk):
    """Saves a batch every `interval` seconds, when it finishes, and when the run is asked to stop."""

    def __init__(self, interval: float) -> None:
        self.interval, self.saved = interval, time.monotonic()

    def after(self, module: SweepModule, job: Job) -> None:
        module.stopping = module.asked_to_stop
        if job.finished or module.stopping or time.monotonic() - self.saved >= self.interval:
            sizes = events.sizes_of(module.folder.events, job.batch.name)
            content = {"outcome": module.outcomes[job.batch.number]} if job.finished else job.snapshot()
            module.folder.save_checkpoint(job.batch.name, {"cursor": job.cursor, "events": sizes, **content})
            self.saved = time.monotonic()


class Progress(AfterChunk):
    """A bar on standard error, for the first process's share."""

    def begin(self, module: SweepModule) -> None:
        self.bar = tqdm(
            desc=str(module.folder.path),
            total=len(module.work),
            unit="chunk",
            mininterval=2.0,
            disable=module.global_rank > 0,
        )

    def after(self, module: SweepModule, job: Job) -> None:
        self.bar.update()

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bar.close()
