"""The commands for experiments."""

from argparse import Namespace
from itertools import groupby
from typing import TYPE_CHECKING

from torchlda.cli.printing import print_columns
from torchlda.cli.process import collecting_seldom
from torchlda.core.allocator import reuse_freed_memory

if TYPE_CHECKING:
    from torchlda.experiments.config.checks import Verdict
    from torchlda.experiments.running.findings import Findings

SHOWN_SCORES = 5  # A table has room for this many. The others are only in metrics.json.


def list_command(options: Namespace) -> None:
    """Show the shipped configs."""
    from torchlda.experiments.config.files import read_config, shipped

    print_columns(
        [[name, str(read_config(path)["description"])] for name, path in shipped().items()]
    )


def run_command(options: Namespace) -> int:
    """Run an experiment, with TensorBoard logs and checkpoints."""
    from torchlda.experiments.config.files import prepared_config
    from torchlda.experiments.config.sizes import require_feasible

    # `run_experiment` does this too, but importing it takes seconds.
    _, _, tree = prepared_config(options.config, options.overrides)
    require_feasible(tree)
    with collecting_seldom():
        from torchlda.experiments.running.runner import run_experiment

    reuse_freed_memory()
    findings = run_experiment(
        options.config, options.overrides, out=options.out, resume=options.resume, progress=True
    )
    if findings is None:  # Of several processes, only the first reports.
        return 0
    _print_scores(findings.rows)
    if findings.timed:
        print()
        _print_scores(findings.timed)
    if findings.verdicts:
        _print_verdicts(findings)
    elif options.check:
        print("\nNothing was checked: this config has no checks for these settings.")
    folder = findings.folder
    print(
        f"\nAll scores are in {folder / 'metrics.json'}. To see more: tensorboard --logdir {folder}"
    )
    has_failed = any(verdict.fails for verdict in findings.verdicts)
    return 1 if options.check and has_failed else 0


def _print_verdicts(findings: "Findings") -> None:
    """Print each claim, with what was measured and expected for each of its settings."""
    for claim, group in groupby(findings.verdicts, lambda verdict: verdict.claim):
        verdicts = list(group)
        print(f"\n{claim}")
        print_columns(
            [
                [_mark(verdict), verdict.setting, _number(verdict.measured), verdict.expected]
                for verdict in verdicts
            ]
        )
        for reason in dict.fromkeys(verdict.known_miss for verdict in verdicts):
            if reason is not None:
                print(f"  The known miss: {reason}")

    passed = sum(verdict.passed for verdict in findings.verdicts)
    known = sum(not verdict.passed and not verdict.fails for verdict in findings.verdicts)
    gone = sum(verdict.passed and bool(verdict.known_miss) for verdict in findings.verdicts)
    print(f"\n{passed} of {len(findings.verdicts)} checks passed.")
    if known:
        print(f"Known misses, which do not fail the run: {known}.")
    if gone:
        print(f"Known misses that have gone away: {gone}. The config may no longer need them.")


def _mark(verdict: "Verdict") -> str:
    """Return the word that begins a verdict's line."""
    if verdict.passed:
        return "  ok" if verdict.known_miss is None else "  ok, no longer missed"
    return "  MISS" if verdict.fails else "  known miss"


def _print_scores(rows: list[dict[str, object]]) -> None:
    """Print a table with the settings of each row, and then its first few scores."""
    keys = list(dict.fromkeys(key for row in rows for key in row))
    scores = [key for key in keys if f"{key}_se" in keys]  # Only a score has a standard error.
    settings = [key for key in keys if key.removesuffix("_se") not in scores and key != "seeds"]
    shown = scores[:SHOWN_SCORES]
    table = [settings + shown]
    for row in rows:
        labels = [str(row.get(key, "")) for key in settings]
        table.append(labels + [_with_standard_error(row, key) for key in shown])
    print_columns(table)


def _number(value: object, digits: int = 3) -> str:
    """Return a number to so many significant digits, or a dash if there is none."""
    return "-" if value is None else f"{value:.{digits}g}"


def _with_standard_error(row: dict[str, object], score: str) -> str:
    """Return one of a row's scores, followed by its standard error if that is known."""
    value = _number(row.get(score))
    error = row.get(f"{score}_se")
    return value if error is None else f"{value} ± {_number(error, digits=1)}"
