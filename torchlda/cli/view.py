"""The command that writes an interactive page of a map."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from torchlda.cli.printing import print_values
from torchlda.cli.process import collecting_seldom
from torchlda.core.files import check_output
from torchlda.core.suffixes import HTML, check_suffix


def add_view_arguments(parser: ArgumentParser) -> None:
    """Add the map, the page, and the products that the page may show."""
    add = parser.add_argument
    add("map", type=Path, metavar="MAP.nc", help="a map from assimilate, or a saved analysis")
    add("--out", type=Path, required=True, metavar="PAGE.html", help="the page to write")
    add(
        "--diagnostics",
        type=Path,
        action="append",
        default=[],
        metavar="FOLDER_OR_FILE",
        help="also show these results of torchlda diagnose; may be repeated",
    )
    add("--drift", type=Path, metavar="PATHS.nc", help="also show this result of torchlda drift")
    add("--plan", type=Path, metavar="SITES.csv", help="also show this result of torchlda plan")


@collecting_seldom()
def view_command(options: Namespace) -> None:
    """Write an interactive page of a map, as one file that works offline."""
    inputs = [options.map, *options.diagnostics, options.drift, options.plan]
    check_output(options.out, [path for path in inputs if path is not None])
    check_suffix(options.out, "HTML", HTML)

    from torchlda.products.view.page import view

    shown = "diagnostics", "drift", "plan", "region", "period"
    view(options.map, **{name: getattr(options, name) for name in shown}).save(options.out)
    print_values({"page": options.out, "size": f"{options.out.stat().st_size / 1e6:.1f} MB"})
