"""Running a config from start to finish."""

import math
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from torchlda._version import __version__
from torchlda.core.errors import InputError
from torchlda.experiments.config import files
from torchlda.experiments.config.checks import Verdict
from torchlda.experiments.config.results import Outcome, Result, Row
from torchlda.experiments.config.schema import Config
from torchlda.experiments.config.sweep import Batch, Setting, settings_of
from torchlda.experiments.running import events
from torchlda.experiments.running.callbacks import Checkpoints, Dashboard, Outputs, Progress
from torchlda.experiments.running.folder import Folder
from torchlda.experiments.running.models import Models
from torchlda.experiments.running.module import Opening, SweepModule
from torchlda.experiments.running.trainer import Signals, gather, sweep_trainer
from torchlda.plots.saving import save_figure
from torchlda.training.trainer import interruptible, quietly


@dataclass(frozen=True)
class Findings:
    """Where a run was written, and as in `metrics.json`: each setting's row, the verdicts, and any `timed` rows."""

    folder: Path
    rows: list[Row]
    verdicts: list[Verdict]
    timed: list[Row]


def run_experiment(
    config: str | PathLike[str],
    overrides: Sequence[str] = (),
    *,
    out: str | PathLike[str] | None = None,
    resume: bool = False,
    progress: bool = False,
) -> Findings | None:
    """What `torchlda run` does. Of several processes, only the first returns the findings.

    Args:
        config: A shipped config's name, or a YAML file.
        overrides: Changes to it, each as `key=value`.
        out: The folder to write to. By default, `logs/NAME/version_N`.
        resume: Go on from the checkpoints there, if there are any.

    >>> from tempfile import TemporaryDirectory
    >>> short = ["steps=200", "burn_in=0", "seeds=2", "tracers.count=[6, 12]", "pictured=0", "checks=[]", "figures=[]"]
    >>> with TemporaryDirectory() as folder:
    ...     [row["tracers.count"] for row in run_experiment("chen-fu/incompressible", short, out=folder).rows]
    [6, 12]
    """
    if not isinstance(config, str | PathLike) or isinstance(overrides, str | Mapping):
        raise InputError("run_experiment takes a config's name or path, and a list of texts such as ['steps=2000'].")
    name, path = files.locate(config)
    tree = files.read(path)
    files.override(tree, overrides)
    with _importing_from(path.parent, Path()), quietly(), interruptible("Stopped. Add `resume=True` to go on."):
        options, spec = Config.split(tree)
        models = Models(options.models, spec)
        settings = settings_of(spec, files.sweep_blocks(tree), models.named)
        _validate(options, settings)
        root = Path("logs", name) if out is None else Path(out)

        def claim(processes: int) -> tuple[Folder, int]:
            folder = Folder.numbered(root, resume) if out is None else Folder(root)
            size = min(options.batch_size, math.ceil(len(settings) * len(options.seed_list) / processes))
            stamped = {"version": options.version} | tree
            return folder, folder.claim(stamped, size, options.batch_size, resume, models.to_make)

        opener = sweep_trainer(options.trainer | {"profiler": None}, root)
        opener.test(opening := Opening(claim), verbose=False)
        began = time.perf_counter()
        if options.models:
            models.make(opening.folder, opener, options.trainer | {"progress": progress}, options.dtype)
            settings = settings_of(spec, files.sweep_blocks(tree), models.named)
        module = SweepModule(settings, options.seed_list, options.dtype, opening.folder, opening.size)
        callbacks = [Dashboard(options.pictures, options.pictured), Checkpoints(options.checkpoint_seconds)]
        signals = Signals(module, opener)
        trainer = sweep_trainer(options.trainer, root, [signals, Outputs(), *callbacks, *[Progress()] * progress])
        start = time.perf_counter()
        with signals:
            trainer.test(module, verbose=False)
            seconds = time.perf_counter() - start
            outcomes = gather(trainer, module.outcomes)

    if not trainer.is_global_zero:
        return None
    if len(outcomes) < len(module.batches):
        raise KeyboardInterrupt(f"Stopped, with checkpoints in {module.folder.path}. Add `resume=True` to go on.")
    timings = {"experiments": module.seconds, "logging": callbacks[0].seconds, "checkpoints": callbacks[1].seconds}
    timings |= {"trainer": seconds - sum(timings.values()), "models": start - began, "total": seconds + start - began}
    results = [_result(setting, module.batches, outcomes) for setting in settings]
    return _conclude(module.folder, options, settings, results, timings)


def _validate(options: Config, settings: list[Setting]) -> None:
    keys = {key for setting in settings for key in setting.labels}
    scores, curves = {x for s in settings for x in s.scores}, {x for s in settings for x in s.curves}
    if taken := keys & {"seeds", *scores, *(f"{name}_se" for name in scores)}:
        raise InputError(f"The sweep's axis {min(taken)} has the name of a column of the results: rename it.")
    for check in options.checks:
        check.validate([setting.labels for setting in settings], scores)
    for figure in options.figures:
        figure.validate(keys, scores, curves)


def _result(setting: Setting, batches: list[Batch], outcomes: dict[int, Outcome]) -> Result:
    runs = [(outcomes[b.number], i) for b in batches for i, member in enumerate(b.settings) if member is setting]
    scores, curves = (
        {name: np.stack([outcome[kind][name][i].numpy() for outcome, i in runs]) for name in runs[0][0][kind]}
        for kind in ("scores", "curves")
    )
    return Result(setting.labels, scores, curves)


def _conclude(
    folder: Folder, options: Config, settings: list[Setting], results: list[Result], timings: dict[str, float]
) -> Findings:
    pairs = list(zip(settings, results, strict=True))
    rows = [result.only(x for x in result.scores if x not in setting.timed).row for setting, result in pairs]
    timed = [result.only(setting.timed).row for setting, result in pairs if setting.timed]
    verdicts = [x for check in options.checks for x in check.verdicts(results)]
    clock = timings | {"rows": timed} if timed else timings
    folder.save_metrics({"torchlda": __version__, "rows": rows, "checks": [*map(asdict, verdicts)], "timings": clock})
    events.cut_back(folder.events, events.FINAL, {})
    for setting, result in pairs:
        final = {f"final/{name}": float(values.mean()) for name, values in result.scores.items()}
        path = folder.events / setting.name / events.file_name(events.new_stamp(delay=1), events.FINAL)
        events.append(path, 0, events.comparison(result.labels | {"seeds": len(options.seed_list)}, final))
    for spec in options.figures:
        if figure := spec.draw(results):
            save_figure(figure, folder.figures / f"{spec.name}.png")
    return Findings(folder.path, rows, verdicts, timed)


@contextmanager
def _importing_from(*folders: Path) -> Iterator[None]:
    """Let a config name classes in modules beside it, or in the working folder."""
    added = [str(folder.resolve()) for folder in folders]
    sys.path.extend(added)
    try:
        yield
    finally:
        for entry in added:
            sys.path.remove(entry)
