"""What a finished sweep has found, and the writing of it as metrics, final scores and figures."""

from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from torch import Tensor

from torchlda._version import __version__
from torchlda.experiments.base import with_aliases
from torchlda.experiments.config.checks import Verdict
from torchlda.experiments.config.results import Outcome, Result, Row
from torchlda.experiments.config.schema import Config
from torchlda.experiments.config.sweep import RunBatch, Setting
from torchlda.experiments.running import events
from torchlda.experiments.running.folder import RunFolder
from torchlda.plots.saving import save_figure


@dataclass(frozen=True)
class Findings:
    """Where a run was written, and what its `metrics.json` holds.

    Attributes:
        folder: The folder of the run.
        rows: For each setting, its labels and each score's mean and standard error.
        verdicts: The comparisons that the config's checks have made.
        timed: Rows of the scores that depend on the clock, for the settings that have any.
    """

    folder: Path
    rows: list[Row]
    verdicts: list[Verdict]
    timed: list[Row]


def result_of(setting: Setting, batches: list[RunBatch], outcomes: dict[int, Outcome]) -> Result:
    """Return the scores and curves of one setting, collected from the batches that ran it."""
    scores = []
    curves = []
    for batch in batches:
        outcome = outcomes[batch.number]
        for run, member in enumerate(batch.settings):
            if member is setting:
                own_scores = {name: values[run] for name, values in outcome["scores"].items()}
                scores.append(with_aliases(own_scores, setting.score_aliases))
                curves.append({name: values[run] for name, values in outcome["curves"].items()})
    return Result(setting.labels, _stack_seeds(scores), _stack_seeds(curves))


def write_findings(
    folder: RunFolder,
    options: Config,
    settings: list[Setting],
    results: list[Result],
    timings: dict[str, float],
) -> Findings:
    """Make the checks, and write the metrics, the final scores for TensorBoard and the figures."""
    rows = []
    timed_rows = []
    for setting, result in zip(settings, results, strict=True):
        repeatable = [name for name in result.scores if name not in setting.timed_names]
        rows.append(result.only(repeatable).row)
        if setting.timed_names:
            timed_rows.append(result.only(setting.timed_names).row)
    verdicts = [verdict for check in options.checks for verdict in check.verdicts(results)]
    folder.save_metrics(
        {
            "torchlda": __version__,
            "rows": rows,
            "checks": [asdict(verdict) for verdict in verdicts],
            "timings": {**timings, "rows": timed_rows} if timed_rows else timings,
        }
    )

    for setting, result in zip(settings, results, strict=True):
        labels = result.labels | {"seeds": len(options.seed_list)}
        means = {f"final/{name}": float(values.mean()) for name, values in result.scores.items()}
        events.write_final(folder.events / setting.name, labels, means)

    for spec in options.figures:
        figure = spec.draw(results)
        if figure is not None:
            save_figure(figure, folder.figures / f"{spec.name}.png")
    return Findings(folder.path, rows, verdicts, timed_rows)


def _stack_seeds(seeds: list[dict[str, Tensor]]) -> dict[str, np.ndarray]:
    """Return each named value of `seeds` as one array, whose first axis is the seeds."""
    return {name: np.stack([seed[name].numpy() for seed in seeds]) for name in seeds[0]}
