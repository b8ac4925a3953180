"""The figures that a config asks for."""

import re
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchlda.core.errors import InputError
from torchlda.experiments.config.results import Result, mean_and_error, require_known
from torchlda.plots.sweeps import plot_panels


@dataclass(frozen=True)
class FigureSpec:
    """Scores `y` against the swept key `x`, a panel each; or curves `y` against the curve `x`, overlaid.

    `colour`, `style`, `columns` and `rows` each name a swept key. Settings that they do not tell apart are averaged.
    """

    name: str
    x: str
    y: list[str]
    where: dict = field(default_factory=dict)
    colour: str | None = None
    style: str | None = None
    columns: str | None = None
    rows: str | None = None
    log: Literal["", "x", "y", "xy"] = ""

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[\w-]+", self.name) or not self.y:
            raise InputError("a figure needs some y, and a name of letters, digits and dashes.")

    def validate(self, keys: set[str], scores: set[str], curves: set[str]) -> None:
        """Refuse names that the sweep does not have."""
        owner = f"The figure {self.name!r}"
        require_known(owner, "swept key", [self.colour, self.style, self.columns, self.rows, *self.where], keys)
        require_known(owner, "swept key or curve", [self.x], keys | curves)
        require_known(owner, *(("score", self.y, scores) if self.x in keys else ("curve", self.y, curves)))

    def draw(self, results: list[Result]) -> Figure | None:
        """The figure, unless no setting is in it."""
        frames = [
            self._points(result, name)
            for result in results
            for name in self.y
            if result.matches(self.where)
            and (name in result.scores if self.x in result.labels else {self.x, name} <= result.curves.keys())
        ]
        return plot_panels(pd.concat(frames), self.x, self.log) if frames else None

    def _points(self, result: Result, name: str) -> pd.DataFrame:
        def label(key: str | None) -> str:
            return f"{key} {result.labels[key]}" if key in result.labels and key else ""

        roles = {"colour": self.colour, "style": self.style, "column": self.columns, "row": self.rows}
        tags = {role: label(key) for role, key in roles.items()} | {"quantity": name}
        if self.x in result.labels:
            x, (y, error) = [result.labels[self.x]], mean_and_error(result.scores[name][:, None])
            free = "row" if self.columns else "column"
            tags[free] = f"{tags[free]} {name}".strip()
        else:
            x, (y, error) = result.curves[self.x][0].tolist(), mean_and_error(result.curves[name])
            if len(self.y) > 1:
                free = "style" if self.colour else "colour"
                shared = [word for word in name.split("_") if all(word in y.split("_") for y in self.y)]
                tags |= {free: f"{tags[free]} {name}".strip(), "quantity": " ".join(shared)}
        return pd.DataFrame({"x": x, "y": y, "error": np.nan_to_num(error), **tags})
