"""The command that scores a map, or its forecasts."""

import json
from argparse import Namespace
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING

from torchlda.cli.drifters import map_arguments, selected_sources
from torchlda.cli.printing import print_values
from torchlda.cli.process import collecting_seldom, tuned_for_small_matrices
from torchlda.core.errors import InputError

if TYPE_CHECKING:
    from torchlda.products.replay import Replay
    from torchlda.products.validation import Validation

NAME_WIDTH = 18


@collecting_seldom()
def validate_command(options: Namespace) -> None:
    """Score the map on withheld drifters, or its forecasts, beside simpler baselines."""
    replay = {x: getattr(options, x) for x in ("cuts", "days") if getattr(options, x) is not None}
    if replay and options.leads is None:
        raise InputError("--cuts and --days describe forecasts, so they need --forecast.")
    if options.fold and options.leads is not None:
        raise InputError("--fold chooses drifters to withhold, and --forecast withholds none.")
    sources = selected_sources(options)

    from torchlda.analysis.assimilation import assimilate
    from torchlda.products.replay import replay_forecasts
    from torchlda.products.validation import validate

    result: Replay | Validation
    with tuned_for_small_matrices():
        mapper = partial(assimilate, **map_arguments(options))
        if options.leads is None:
            result = validate(sources, mapper, fold=options.fold)
            show = partial(_print_validation, result)
        else:
            result = replay_forecasts(sources, mapper, options.leads, **replay)
            show = partial(_print_replay, result, options)
    if options.json:
        print(json.dumps(asdict(result)))
    else:
        show()


def _print_validation(result: "Validation") -> None:
    if result.withheld:
        print(
            f"Mapped from {result.mapped} drifters; "
            f"scored on {result.scored} velocities of {result.withheld} others."
        )
    else:
        print(f"Scored on {result.scored} readings, from a fifth that was withheld in boxes.")
    for name, error in result.error.items():
        print_values({name.replace("_", " "): f"{error:.4f} m/s RMS error"}, width=NAME_WIDTH)
    print(f"The map's 90 % intervals hold {100 * result.cover90:.0f} % of them.")
    for source, error in result.without.items():
        change = 100 * (error / result.error["torchlda"] - 1)
        print(f"Without the {source}, its error is {error:.4f} m/s ({change:+.0f} %).")


def _print_replay(result: "Replay", options: Namespace) -> None:
    maps = "1 map" if result.cuts == 1 else f"{result.cuts} maps"
    print(f"Scored {result.forecasts} forecasts, from {maps} of {result.days:.3g} days of tracks.")
    for lead in result.leads:
        print(f"\nAfter {lead.hours:g} hours:")
        for name, miss in lead.miss.items():
            scores = f"{miss:.2f} km RMS miss, skill {lead.skill[name]:.2f}"
            print_values({name: scores}, width=NAME_WIDTH)
        print(f"The 90 % circles hold {100 * lead.cover90:.0f} % of the drifters.")
    given = {"background": options.background, "wind": options.wind_grid, "prior": options.prior}
    for name in filter(given.get, given):
        print(f"These are true forecasts only if the {name} was known at each cut.")
