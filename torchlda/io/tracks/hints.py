"""What a user can say about track files, where a guess would fail. The command line imports it, so it is light."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from torchlda.core.errors import unknown

ROLES = ("id", "time", "date", "lon", "lat", "x", "y", "u_wind", "v_wind", "rotation", "radius", "area", "error")
DATE_ORDERS = ("dmy", "mdy", "ymd")
OPTIONAL_RULES = (
    *("position at (0, 0)", "flagged bad", "wild date", "repeated time", "drogue lost"),
    *("stale", "on deck", "spike", "aground", "far away", "single fix"),
)
_PARTNERS = {"x": "y", "y": "x", "u_wind": "v_wind", "v_wind": "u_wind"}


@dataclass(frozen=True)
class Hints:
    """The arguments of `read_tracks` that say how to read a file."""

    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    dates: str | None = None
    crs: str | None = None
    ice: bool | None = None

    def __post_init__(self) -> None:
        for role in (*self.columns, *self.units):
            if role not in ROLES:
                raise unknown("No column can have the role", role, ROLES)
        if self.dates not in (None, *DATE_ORDERS):
            raise unknown("There is no order of dates", self.dates, DATE_ORDERS)

    def unit(self, role: str) -> str | None:
        """The unit given for `role`, or for the other component of its pair."""
        return self.units.get(role) or self.units.get(_PARTNERS.get(role, role))


def rules_named(keep: str | Iterable[str]) -> set[str]:
    """The cleaning rules that `keep` names.

    >>> sorted(rules_named(["on-deck", "zero"]))
    ['on deck', 'position at (0, 0)']
    """
    known = {rule: [rule] for rule in OPTIONAL_RULES} | {"zero": [OPTIONAL_RULES[0]], "all": list(OPTIONAL_RULES)}
    rules = set()
    for name in [keep] if isinstance(keep, str) else keep:
        if (spelt := name.lower().replace("-", " ").replace("_", " ")) not in known:
            raise unknown("There is no optional cleaning rule", name, known)
        rules.update(known[spelt])
    return rules
