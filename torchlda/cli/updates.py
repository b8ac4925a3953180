"""`torchlda assimilate --state FOLDER`, which takes in only what is new."""

import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import xarray as xr

from torchlda.analysis.analysis import Analysis, load_analysis
from torchlda.analysis.assimilation import assimilate
from torchlda.analysis.environment import Environment
from torchlda.analysis.storage import has_contents
from torchlda.analysis.survey import Source
from torchlda.analysis.updating.deliveries import is_empty, sources_of, with_delivery, within
from torchlda.analysis.updating.remapping import map_latest, map_whole
from torchlda.analysis.updating.update import updated, usable_among, with_waiting
from torchlda.cli.drifters import map_arguments, outputs_of_assimilate, report_map
from torchlda.cli.printing import print_values
from torchlda.cli.reading import hints_of
from torchlda.cli.remembering import flags_of, is_own_filter, options_with, with_remembered
from torchlda.core.errors import InputError, TooFewObservationsError
from torchlda.core.suffixes import check_folder_name
from torchlda.data.arrivals import in_words
from torchlda.data.merging import News
from torchlda.data.readings import inspect_observations
from torchlda.plots.latest import plot_latest
from torchlda.stored.maps import open_map, write_map_from
from torchlda.stored.priors import prior_from_text
from torchlda.stored.sources import source_contents, stored_sources
from torchlda.stored.states import PROVISIONAL, State, StateFolder


def update_state(options: Namespace) -> None:
    """Take the inputs into the state, and write its map and a picture of the last fix's time."""
    folder = StateFolder(options.state)
    _check_folder(folder, options)
    given = flags_of(options)

    def say_waiting() -> None:
        print(f"Waiting for another run that is using {folder.path}.", file=sys.stderr)

    with folder.locked(say_waiting):
        state = folder.read()
        flags = given if state is None else with_remembered(given, state.flags, folder.path)
        options = options_with(options, flags)
        options.files = [path for path in options.files if not is_empty(path)]
        outputs = outputs_of_assimilate(options)
        folder.tidy(state, list(outputs.values()))

        try:
            state, news = _advanced(folder, state, flags, options)
        except BaseException:
            folder.tidy(folder.read(), [])
            raise
        folder.tidy(state, [])
        lines = {"taken in": f"{news.added} new, {news.corrected} corrected"}
        if news.left_out:
            lines["left out"] = f"{news.left_out.total()} of those ({in_words(news.left_out)})"
        if state.fields is None:
            print_values(lines | {"map": "none yet: there are too few velocities"})
            return

        # This is done even if nothing is new, since the last run may have been killed before it.
        write_map_from(options.out, state.contents, state.fields)
        if count := state.contents.attrs[PROVISIONAL]:
            lines["provisional"] = f"{count} velocities have come since the whole map was made"
        sources = stored_sources(state.contents)
        with open_map(options.out) as currents:
            report_map(currents, sources, plot_latest, outputs, lines)


def _advanced(
    folder: StateFolder, state: State | None, flags: dict, options: Namespace
) -> tuple[State, News]:
    """Commit the state that includes the command's inputs, and return it with what was new."""
    arguments = map_arguments(options)
    wind_grid = options.wind_grid or None
    environment = Environment(options.coast, options.background, wind_grid, arguments["variables"])
    grids = _stamps(Environment(None, options.background, wind_grid).files())

    earlier = None
    known: list[Source] = []
    if state is not None and has_contents(state.contents):
        own_filter = arguments["filter"] if is_own_filter(options.filter) else None
        earlier = load_analysis(state.contents, options.device, filter=own_filter)
        earlier = replace(earlier, settings=earlier.settings.changed(forecast=options.forecast))
        known = sources_of(earlier.survey)
    elif state is not None:
        known = list(stored_sources(state.contents))
    sources, news = with_delivery(known, _delivery(options))

    if state is not None and earlier is not None and state.fields is not None:
        is_current = not (options.remap and state.contents.attrs[PROVISIONAL])
        if is_current and not news and (flags, grids) == (state.flags, state.grids):
            return state, news

    if earlier is None:
        analysis = _first_analysis(sources, options, arguments, flags.get("prior"))
    else:
        analysis = updated(earlier, sources, news, environment, progress=True)

    if analysis is None:
        new = State(source_contents(sources), flags, grids, None)  # type: ignore[arg-type]
    else:
        fields = folder.new_fields()
        new = State(_mapped(analysis, earlier, state, fields, options.remap), flags, grids, fields)
    folder.commit(new)
    return new, news


def _delivery(options: Namespace) -> list[Source]:
    """Return what the command's files have in its region and its period."""
    if not options.files:
        return []
    found = inspect_observations(options.files, hints_of(options), options.keep, report=None)
    return within(found, options.region, options.period)


def _first_analysis(
    sources: list[Source], options: Namespace, arguments: dict, prior: str | None
) -> Analysis | None:
    """Return the analysis of the sources, or None if they give too few velocities so far."""
    arguments = arguments | {"prior": prior and prior_from_text(prior)}
    arguments |= {"region": options.region, "period": options.period and (options.period[0], None)}
    sources = within(sources, arguments["region"], arguments["period"])
    try:
        usable = usable_among(sources, options.step)
        analysis = assimilate(usable, **arguments)
    except TooFewObservationsError as error:
        print(f"The fixes are kept until there are more. {error}", file=sys.stderr)
        return None
    return replace(analysis, survey=with_waiting(analysis.survey, sources, usable))


def _mapped(
    analysis: Analysis, earlier: Analysis | None, state: State | None, fields: Path, whole: bool
) -> xr.Dataset:
    """Write the analysis's `fields`, with as little work as will do, and return the skeleton."""
    if not whole and earlier is not None and state is not None and state.fields is not None:
        skeleton = map_latest(analysis, earlier, state.contents, state.fields, fields)
        if skeleton is not None:
            return skeleton
    return map_whole(analysis, fields, progress=True)


def _check_folder(folder: StateFolder, options: Namespace) -> None:
    """Refuse a state's folder that is a file or an input, or whose own file is the output."""
    check_folder_name(folder.path)
    if folder.path.resolve() in map(Path.resolve, options.files):
        raise InputError(f"--state needs a folder of its own, but {folder.path} is an input.")
    if options.out.resolve() == folder.file.resolve():
        raise InputError(f"Cannot write {options.out}: it is the state's own file.")


def _stamps(files: list[Path]) -> list[list[object]]:
    """Return what tells whether any of the `files` has changed."""
    return [[str(file), file.stat().st_size, file.stat().st_mtime_ns] for file in files]
