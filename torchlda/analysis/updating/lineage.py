"""What an update must know of how an analysis came about."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from torchlda.data.selection import Period, Region


@dataclass(frozen=True)
class Lineage:
    """The choices behind an analysis, and what its updates have found. It is stored as JSON.

    Attributes:
        region: The region to which the observations are limited, if they are.
        start: The start of their period, if it has one. All dates here are ISO 8601 text.
        coast: `"built-in"`, `"none"`, or `"own"` for a user's.
        fitted_count: To how many observations the prior was fitted. It is zero if it was given.
        fitted_until: The date of the last of those.
        suspects: When each drifter that has been warned of last disagreed with the others.
    """

    region: tuple[float, ...] | None = None
    start: str | None = None
    coast: str = "built-in"
    fitted_count: int = 0
    fitted_until: str | None = None
    suspects: Mapping[str, str] = field(default_factory=dict)

    @property
    def limits(self) -> tuple[Region | None, Period | None]:
        """The region and the period of an update. That period has no end."""
        period = None if self.start is None else (self.start, None)
        return self.region, period  # type: ignore[return-value]
