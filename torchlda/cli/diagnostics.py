"""The command that computes a map's diagnostics."""

import sys
from argparse import Namespace
from typing import Any

from torchlda.cli.diagnostic_flags import FLAGS, require_suitable_flags
from torchlda.cli.printing import print_values
from torchlda.cli.process import collecting_seldom, tuned_for_small_matrices
from torchlda.core.files import check_output
from torchlda.core.suffixes import check_folder_name

ARGUMENTS = {"at": "time", "site": "sites", "area": "regions"}  # where they differ from the flags


@collecting_seldom()
def diagnose_command(options: Namespace) -> None:
    """Compute vorticity, eddies, transport, tides and more from a map, with error bars."""
    names = list(dict.fromkeys(options.diagnostics))
    require_suitable_flags(names, options)
    check_folder_name(options.out)
    for name in names:
        check_output(options.out / f"{name}.nc", [options.map])

    from torchlda.products.diagnostics.diagnostics import CurrentDiagnostics
    from torchlda.products.diagnostics.text import describe
    from torchlda.stored.diagnostics import save_diagnostic

    with tuned_for_small_matrices():
        diagnostics = CurrentDiagnostics(options.map, samples=options.samples, seed=options.seed)
        for name in names:
            print(f"Computing {name} in {options.samples} samples.", file=sys.stderr)
            method = getattr(diagnostics, name.replace("-", "_"))
            result = method(**_arguments(name, options))
            path = options.out / f"{name}.nc"
            save_diagnostic(result, path)
            print_values({name: path}, width=max(map(len, FLAGS)) + 2)
            for line in describe(result):
                print(f"  {line}")


def _arguments(name: str, options: Namespace) -> dict[str, Any]:
    """Return the arguments of a diagnostic's method, from the flags that were given."""
    given = {flag: getattr(options, flag) for flag in FLAGS[name]}
    return {ARGUMENTS.get(flag, flag): value for flag, value in given.items() if value is not None}
