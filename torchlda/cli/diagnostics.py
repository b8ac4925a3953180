"""The command that computes a map's diagnostics."""

import sys
from argparse import Namespace

from torchlda.cli.diagnostic_flags import arguments_by_name
from torchlda.cli.drifters import files_beside
from torchlda.cli.messages import with_flags
from torchlda.cli.process import collecting_seldom, tuned_for_small_matrices
from torchlda.cli.stores import require_analysis
from torchlda.core.errors import InputError
from torchlda.core.suffixes import check_folder_name


@collecting_seldom()
def diagnose_command(options: Namespace) -> None:
    """Compute vorticity, eddies, transport, tides and more from a map, with error bars."""
    require_analysis(options.map, "A diagnostic")
    arguments = arguments_by_name(options)
    check_folder_name(options.out)
    paths = {name: options.out / f"{name}.nc" for name in arguments}
    pictures = {
        name: files_beside(path, ["picture"], [options.map], options.picture)["picture"]
        for name, path in paths.items()
    }

    from torchlda.analysis.analysis import load_analysis
    from torchlda.plots.diagnostics.figure import plot_diagnostic
    from torchlda.plots.saving import save_figure
    from torchlda.products.diagnostics.cut_maps import warn_if_cut
    from torchlda.products.diagnostics.diagnostics import CurrentDiagnostics
    from torchlda.products.diagnostics.text import describe
    from torchlda.stored.diagnostics import save_diagnostic

    refusals = []
    with tuned_for_small_matrices():
        analysis = load_analysis(options.map, options.device)
        warn_if_cut(options.map, analysis.survey)
        diagnostics = CurrentDiagnostics(analysis, samples=options.samples, seed=options.seed)
        for name, path in paths.items():
            print(f"Computing {name} in {options.samples} samples.", file=sys.stderr)
            try:
                result = getattr(diagnostics, name)(**arguments[name])
            except InputError as error:  # the others may still suit the map
                refusals.append(f"Cannot compute {name}. {error}")
                continue
            save_diagnostic(result, path)
            save_figure(plot_diagnostic(result), pictures[name])
            findings = [with_flags(line, vars(options)) for line in describe(result)]
            print(f"{name}: {path}, {pictures[name]}", *findings, sep="\n  ")
    if refusals:
        raise InputError("\n".join(refusals))
