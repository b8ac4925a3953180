"""The flags that a state remembers. A later run need not repeat them, and cannot change most."""

import json
from argparse import Namespace
from pathlib import Path

from torchlda.core.errors import InputError

# These make the analysis what it is.
FIXED = (
    *("region", "resolution", "step", "wind", "rotation", "method", "coast", "ice", "keep"),
    *("model", "filter", "members", "radius", "inflation", "start", "prior"),
)
GRIDS = ("background", "wind_grid")  # Their files may change, but neither can be added later.
# These say how to read the next files, or how far to forecast. A new value replaces the old one.
FREE = ("columns", "units", "dates", "crs", "instrument", "variables", "forecast")
SPELLINGS = {
    "wind": "--no-wind",
    "rotation": "--no-rotation",
    "wind_grid": "--wind",
    "start": "the start of --period",
}


def flags_of(options: Namespace) -> dict:
    """Return the flags that differ from their defaults, as JSON keeps them."""
    from torchlda.data.selection import start_of
    from torchlda.io.tracks.hints import rules_named
    from torchlda.stored.priors import load_prior, prior_as_text

    values: dict = vars(options) | {"start": start_of(options.period)}
    flags = {name: values[name] for name in FIXED + GRIDS + FREE}
    flags = {name: value for name, value in flags.items() if value != options.default_of(name)}
    if "keep" in flags:
        flags["keep"] = sorted(rules_named(flags["keep"]))
    if "prior" in flags:
        flags["prior"] = prior_as_text(load_prior(flags["prior"]))
    # The next run may start in another folder.
    for name in flags.keys() & {"coast", "model"}:
        if Path(flags[name]).exists():
            flags[name] = Path(flags[name]).resolve()
    for name in flags.keys() & GRIDS:
        flags[name] = [path.absolute() for path in flags[name]]
    return json.loads(json.dumps(flags, default=str))


def with_remembered(given: dict, remembered: dict, folder: Path) -> dict:
    """Return the flags that are `given`, and the `remembered` ones that are left out."""
    for name, value in given.items():
        is_changed = name in FIXED and value != remembered.get(name)
        if is_changed or (name in GRIDS and name not in remembered):
            flag = SPELLINGS.get(name, f"--{name}")
            how = "with another value of" if name in remembered else "without"
            raise InputError(
                f"The state in {folder} was made {how} {flag}. Leave that out, or start a new "
                "folder and give it all the inputs."
            )
    own_filter = remembered.get("filter", "")
    if is_own_filter(own_filter) and "filter" not in given:
        raise InputError(f"A state never chooses code to run, so give --filter {own_filter} again.")
    return remembered | given


def is_own_filter(name: str | None) -> bool:
    """Return whether a filter's name is like `module.Class`, and not that of a built-in one."""
    return name is not None and bool({".", ":"} & set(name))


def options_with(options: Namespace, flags: dict) -> Namespace:
    """Return the `options` with the values of these `flags`. The prior stays as it was given."""
    values = vars(options) | flags | {"prior": options.prior}
    for name in flags.keys() & GRIDS:
        values[name] = list(map(Path, flags[name]))
    if "start" in flags:
        values["period"] = values.pop("start"), options.period and options.period[1]
    return Namespace(**values)
