"""Published figures and claims, held against what was measured."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from torchlda.core.errors import InputError, InputWarning
from torchlda.experiments.config.results import Result, mean_and_error, require_known


@dataclass(frozen=True)
class Verdict:
    """One comparison: at which `setting`, what was `measured`, and what was `expected`."""

    claim: str
    setting: str
    measured: float | None
    expected: str
    passed: bool


@dataclass(frozen=True)
class Check:
    """A `claim` about the mean of `score` at the settings `where`. `docs/experiments.md` describes each key."""

    claim: str
    score: str
    where: dict = field(default_factory=dict)
    relative_to: list[dict] = field(default_factory=list)
    errors_above: dict | None = None
    along: str | None = None
    published: dict[object, float] | float | None = None
    tolerance: tuple[float, float] | None = None
    at_least: float | None = None
    at_most: float | None = None
    falls: bool = False
    log_linear_within: float | None = None
    statistic: Literal["mean", "median", "max"] = "mean"

    def __post_init__(self) -> None:
        if (self.published is None) != (self.tolerance is None):
            raise InputError("published and tolerance go together.")
        if (isinstance(self.published, dict) or self.falls or self.log_linear_within is not None) and not self.along:
            raise InputError("along is missing: name the swept key that this check follows.")
        if self.errors_above is not None and (self.relative_to or self.statistic != "mean"):
            raise InputError("errors_above compares two means, so it cannot go with relative_to or statistic.")
        if not self.falls and {self.tolerance, self.at_least, self.at_most, self.log_linear_within} == {None}:
            raise InputError("it has no condition: give published, at_least, at_most, falls or log_linear_within.")

    def validate(self, settings: list[dict], scores: set[str]) -> None:
        """Refuse names that the labels of `settings` do not have, and trends along what is not a number."""
        keys = {key for labels in settings for key in labels}
        owner, others = f"The check {self.claim!r}", [*self.relative_to, self.errors_above or {}]
        require_known(
            owner, "swept key", [self.along, *self.where, *(key for x in others for key in x)], keys | {"score"}
        )
        require_known(owner, "score", [self.score, *(other.get("score") for other in others)], scores)
        along = [x[self.along] for x in settings if self.along in x and Result(x, {}, {}).matches(self.where)]
        if self.falls or self.log_linear_within is not None:
            lowest = -math.inf if self.log_linear_within is None else 0
            if wrong := [label for label in along if not (isinstance(label, int | float) and label > lowest)]:
                raise InputError(f"{owner} cannot follow a trend through {self.along}={wrong[0]}.")
        if isinstance(self.published, dict) and (absent := [label for label in self.published if label not in along]):
            warnings.warn(f"{owner} has no setting to compare at {self.along}={absent}.", InputWarning, stacklevel=1)

    def verdicts(self, results: list[Result]) -> list[Verdict]:
        """Every comparison. A check that finds nothing to compare is a miss."""
        chosen = [result.labels for result in results if result.matches(self.where)]
        values = [self._measured(results, labels | {"score": self.score}) for labels in chosen]
        found = [*self._bounds(chosen, values), *self._trends(chosen, values)]
        return found or [Verdict(self.claim, "", None, "a setting of the sweep to check", False)]

    def _measured(self, results: list[Result], place: dict) -> float:
        if self.errors_above is None:
            return _value(results, place, self.relative_to, self.statistic)
        gap, error = mean_and_error(_seeds(results, place) - _seeds(results, place | self.errors_above))
        return float(gap) / (float(error) or math.nan)

    def _bounds(self, chosen: list[dict], values: list[float]) -> Iterator[Verdict]:
        for labels, value in zip(chosen, values, strict=True):
            published = (
                self.published.get(labels.get(self.along)) if isinstance(self.published, dict) else self.published
            )
            if published is not None and self.tolerance is not None:
                low, high = self.tolerance
                expected = f"published {published:g} ({low:+g}, {high:+g})"
                yield self._verdict(labels, value, expected, published + low <= value <= published + high)
            bounds = {"at least": self.at_least, "at most": self.at_most}
            if expected := " and ".join(f"{words} {x:g}" for words, x in bounds.items() if x is not None):
                above, below = (
                    self.at_least is None or value >= self.at_least,
                    self.at_most is None or value <= self.at_most,
                )
                yield self._verdict(labels, value, expected, above and below)

    def _trends(self, chosen: list[dict], values: list[float]) -> Iterator[Verdict]:
        lines: dict[tuple, list[tuple[float, float]]] = {}
        for labels, value in zip(chosen, values, strict=True):
            if self.along in labels and (self.falls or self.log_linear_within is not None):
                rest = tuple(item for item in labels.items() if item[0] != self.along)
                lines.setdefault(rest, []).append((labels[self.along], value))
        for rest, line in lines.items():
            x, y = np.array(sorted(line)).T
            if self.falls and len(y) > 1:
                rise = np.diff(y).max()
                yield self._verdict(dict(rest), rise, "largest change from the one before, under 0", rise < 0)
            if self.log_linear_within is not None and len(y) > 2:
                line_of_fit = np.polyval(np.polyfit(np.log(x), np.nan_to_num(y), 1), np.log(x))
                gap = np.abs(y - line_of_fit).max() / np.ptp(y)
                expected = f"gap from a line over the range, at most {self.log_linear_within:g}"
                yield self._verdict(dict(rest), gap, expected, gap <= self.log_linear_within)

    def _verdict(self, labels: dict, value: float, expected: str, passed: object) -> Verdict:
        setting = " ".join(f"{key}={label}" for key, label in labels.items())
        return Verdict(self.claim, setting, float(value) if math.isfinite(value) else None, expected, bool(passed))


def _value(results: list[Result], place: dict, relative_to: list[dict], statistic: str) -> float:
    """The score's `statistic` at `place`, over the same at `place` changed by each of `relative_to` in turn."""
    if relative_to:
        *inner, last = relative_to
        return _value(results, place, inner, statistic) / (_value(results, place | last, inner, statistic) or math.nan)
    return float(getattr(np, statistic)(_seeds(results, place)))


def _seeds(results: list[Result], place: dict) -> np.ndarray:
    """Each seed's score at `place`, or NaN if the sweep has no such place."""
    labels = {key: value for key, value in place.items() if key != "score"}
    found = [x.scores[place["score"]] for x in results if x.labels == labels and place["score"] in x.scores]
    return found[0] if found else np.array([math.nan])
