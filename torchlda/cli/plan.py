"""The command that chooses where to launch drifters."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from torchlda.cli.drifters import add_picture_argument
from torchlda.cli.printing import print_columns, print_values
from torchlda.cli.process import collecting_seldom, tuned_for_small_matrices
from torchlda.cli.stores import require_analysis
from torchlda.cli.values import AREA, LINE, area, line, period

ARGUMENTS = ("region", "section", "period", "within", "along", "samples", "seed", "picture")


def add_plan_arguments(parser: ArgumentParser) -> None:
    """Add the flags of `plan`."""
    add = parser.add_argument
    add("map", type=Path, metavar="MAP.nc", help="a map from assimilate, or a saved analysis")
    add("--drifters", type=int, required=True, metavar="N", help="how many to launch")
    add("--at", required=True, metavar="TIME", help="when to launch them (UTC)")
    add(
        "--out",
        type=Path,
        required=True,
        metavar="SITES.csv",
        help="the table to write; SITES.png goes beside it",
    )
    aim = parser.add_mutually_exclusive_group().add_argument
    aim("--region", type=area, metavar=AREA, help="where the current matters (default: the map)")
    aim("--section", type=line, metavar=LINE, help="a line across which the transport matters")
    add(
        "--period",
        type=period,
        metavar="START,END",
        help="when it matters (default: 48 of the map's steps from the launch)",
    )
    add("--within", type=area, metavar=AREA, help="launch only in this box or polygon")
    add("--along", type=line, metavar=LINE, help="launch only on this track of a ship")
    add("--samples", type=int, metavar="N", help="how many flows choose the sites (default: 16)")
    add("--seed", type=int, help="the seed of those flows (default: 0)")
    add_picture_argument(parser)


@collecting_seldom()
def plan_command(options: Namespace) -> None:
    """Choose where to launch the next drifters."""
    require_analysis(options.map, "A launch plan")
    from torchlda.products.planning.launches import plan_launches
    from torchlda.stored.plans import picture_beside

    given = {name: vars(options)[name] for name in ARGUMENTS if vars(options)[name] is not None}
    with tuned_for_small_matrices():
        sites = plan_launches(
            options.map, options.drifters, options.at, out=options.out, progress=True, **given
        )
    print_values({"sites": options.out, "picture": picture_beside(options.out, options.picture)})
    x_name, y_name = sites.columns[:2]
    decimals = 4 if x_name == "lon" else 1
    rows = [["site", x_name, y_name, "gain", "in all", "strands"]]
    for site, x, y, *shares, _ in sites.itertuples():
        place = [f"{x:.{decimals}f}", f"{y:.{decimals}f}"]
        rows.append([str(site), *place, *(f"{100 * share:.1f} %" for share in shares)])
    print_columns(rows)
