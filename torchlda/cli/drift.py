"""The command that drifts through a map."""

from argparse import Namespace
from pathlib import Path

from torchlda.cli.drift_flags import drift_arguments, drift_inputs
from torchlda.cli.drifters import files_beside
from torchlda.cli.printing import print_values
from torchlda.cli.process import collecting_seldom, tuned_for_small_matrices
from torchlda.cli.stores import require_analysis
from torchlda.core.errors import InputError
from torchlda.core.files import check_output
from torchlda.products.drift.answers.request import as_stretch
from torchlda.stored.answers.names import check_answers_name, tables_beside


@collecting_seldom()
def drift_command(options: Namespace) -> None:
    """Follow something dropped in a mapped current, forward or back."""
    require_analysis(options.map, "A drift")
    inputs = drift_inputs(options)
    picture = files_beside(options.out, ["picture"], inputs, options.picture)["picture"]
    if _is_of_a_map(picture, options):
        picture = picture.with_suffix(f".drift{picture.suffix}")
    tables = tables_beside(options.out)
    for path in picture, *tables.values():
        check_output(path, inputs)
    stretch = as_stretch(options.stretch)

    from torchlda.products.drift.request import as_hours, require_affordable
    from torchlda.stored.maps import open_map

    # `drift` checks its cost too, but importing it takes seconds.
    with open_map(options.map) as currents:
        check_answers_name(options.out, is_on_earth="lon" in currents.variables)
        interval = float(currents.attrs["time_step_seconds"])
    require_affordable(as_hours(options.hours), options.members, 1, interval)

    from torchlda.plots.drift import plot_drift
    from torchlda.plots.saving import save_figure
    from torchlda.products.drift.answers.summary import DriftAnswers
    from torchlda.products.drift.answers.text import describe
    from torchlda.products.drift.currents.gridded import with_plain_statistics
    from torchlda.products.drift.paths import drift

    with tuned_for_small_matrices(), open_map(options.map) as currents:
        paths = drift(currents, **drift_arguments(options))
        answers = DriftAnswers(paths, stretch=stretch)
        answers.save(options.out)
        figure = plot_drift(with_plain_statistics(currents), paths, answers)
        save_figure(figure, picture)
    print_values({"paths": options.out, "picture": picture} | describe(paths, answers) | tables)


def _is_of_a_map(picture: Path, options: Namespace) -> bool:
    """Return whether a name is that of the picture of the drift's map, or of another map."""
    from torchlda.stored.maps import open_map

    if picture.resolve() == options.map.with_suffix(picture.suffix).resolve():
        return True
    namesake = picture.with_suffix(".nc")
    if namesake == options.out or not namesake.is_file():
        return False
    try:
        with open_map(namesake):
            return True
    except InputError:
        return False
