"""The command that drifts through a map."""

from argparse import Namespace

from torchlda.cli.drifters import files_beside
from torchlda.cli.printing import print_values
from torchlda.cli.process import collecting_seldom, tuned_for_small_matrices


@collecting_seldom()
def drift_command(options: Namespace) -> None:
    """Follow something dropped in a mapped current, forward or back."""
    outputs = {"paths": options.out} | files_beside(options.out, ["picture"], [options.map])

    from torchlda.products.drift.request import as_hours, require_affordable
    from torchlda.stored.maps import open_map
    from torchlda.stored.trajectories import check_paths_suffix, save_trajectories

    # `drift` checks its cost too, but importing it takes seconds.
    check_paths_suffix(options.out)
    with open_map(options.map) as currents:
        interval = float(currents.attrs["time_step_seconds"])
    require_affordable(as_hours(options.hours), options.members, 1, interval)

    from torchlda.plots.currents import plot_drift
    from torchlda.plots.saving import save_figure
    from torchlda.products.drift.gridded import with_plain_statistics
    from torchlda.products.drift.paths import destination, drift

    with tuned_for_small_matrices(), open_map(options.map) as currents:
        lon, lat = options.start
        ensemble = {"members": options.members, "seed": options.seed}
        paths = drift(currents, lon, lat, options.at, options.hours, **ensemble)
        save_trajectories(paths, options.out)
        save_figure(plot_drift(with_plain_statistics(currents), paths), outputs["picture"])
    x, y, radius = destination(paths)
    end = f"x = {x:.0f} m, y = {y:.0f} m" if "x" in paths else f"{x:.4f}, {y:.4f}"
    print_values(outputs | {"ends near": end, "90 % within": f"{radius / 1e3:.3g} km of there"})
