"""The commands for experiments. Each docstring is that command's help."""

from argparse import Namespace
from itertools import groupby

SHOWN_SCORES = 5


def list_configs(options: Namespace) -> None:
    """show the shipped configs"""
    from torchlda.experiments.config.files import read, shipped

    _columns([[name, str(read(path)["description"])] for name, path in shipped().items()])


def run(options: Namespace) -> int:
    """run an experiment, with TensorBoard logs and checkpoints"""
    from torchlda.experiments.running.runner import run_experiment

    findings = run_experiment(options.config, options.overrides, out=options.out, resume=options.resume, progress=True)
    if findings is None:
        return 0
    _table(findings.rows)
    if findings.timed:
        print()
        _table(findings.timed)
    for claim, verdicts in groupby(findings.verdicts, lambda verdict: verdict.claim):
        print(f"\n{claim}")
        _columns([["  ok" if x.passed else "  MISS", x.setting, _number(x.measured), x.expected] for x in verdicts])
    missed = sum(not verdict.passed for verdict in findings.verdicts)
    if findings.verdicts:
        print(f"\n{len(findings.verdicts) - missed} of {len(findings.verdicts)} checks passed.")
    elif options.check:
        print("\nNothing was checked: this config has no checks for these settings.")
    print(
        f"\nAll scores are in {findings.folder / 'metrics.json'}. To see more: tensorboard --logdir {findings.folder}"
    )
    return int(options.check and missed > 0)


def _table(rows: list[dict[str, object]]) -> None:
    keys = list(dict.fromkeys(key for row in rows for key in row))
    scores = [key for key in keys if f"{key}_se" in keys]
    labels = [key for key in keys if key.removesuffix("_se") not in scores and key != "seeds"]
    cells = [
        [str(row.get(key, "")) for key in labels] + [_score(row, key) for key in scores[:SHOWN_SCORES]] for row in rows
    ]
    _columns([labels + scores[:SHOWN_SCORES], *cells])


def _number(value: object, digits: int = 3) -> str:
    return "-" if value is None else f"{value:.{digits}g}"


def _score(row: dict[str, object], key: str) -> str:
    return _number(row.get(key)) + ("" if row.get(f"{key}_se") is None else f" ± {_number(row[f'{key}_se'], 1)}")


def _columns(rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
