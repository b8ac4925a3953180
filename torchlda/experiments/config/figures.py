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
    """One entry of a config's `figures`.

    If `x` is a swept key, each score in `y` is drawn against it, in a panel of its own. If `x` is
    a curve, the curves in `y` are drawn against it, in the same panel.

    `colour`, `style`, `columns` and `rows` each name a swept key. Settings that they do not tell
    apart are averaged.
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
        """Refuse any name that is not among the sweep's swept `keys`, `scores` or `curves`."""
        owner = f"The figure {self.name!r}"
        used_keys = [self.colour, self.style, self.columns, self.rows, *self.where]
        require_known(owner, "swept key", used_keys, keys)
        require_known(owner, "swept key or curve", [self.x], keys | curves)
        if self.x in keys:
            require_known(owner, "score", self.y, scores)
        else:
            require_known(owner, "curve", self.y, curves)

    def draw(self, results: list[Result]) -> Figure | None:
        """Return the figure, or `None` if no setting has anything to show in it."""
        tables = []
        for result in results:
            if not result.matches(self.where):
                continue
            for name in self.y:
                if self.x in result.labels:
                    if name in result.scores:
                        tables.append(self._score_point(result, name))
                elif self.x in result.curves and name in result.curves:
                    tables.append(self._curve_points(result, name))
        return plot_panels(pd.concat(tables), self.x, self.log) if tables else None

    def _score_point(self, result: Result, name: str) -> pd.DataFrame:
        """Return the one point that a setting's score `name` adds to the figure."""
        captions = self._captions(result, name)
        # Each score has its own panel, along whichever direction the config has left free.
        direction = "row" if self.columns else "column"
        captions[direction] = f"{captions[direction]} {name}".strip()
        return _points([result.labels[self.x]], result.scores[name][:, None], captions)

    def _curve_points(self, result: Result, name: str) -> pd.DataFrame:
        """Return the points that a setting's curve `name` adds to the figure."""
        captions = self._captions(result, name)
        if len(self.y) > 1:
            # Curves share a panel. Their colour or style tells them apart, and the axis is named
            # by the words that all their names have.
            look = "style" if self.colour else "colour"
            captions[look] = f"{captions[look]} {name}".strip()
            shared = set.intersection(*(set(curve.split("_")) for curve in self.y))
            captions["quantity"] = " ".join(word for word in name.split("_") if word in shared)
        return _points(result.curves[self.x][0].tolist(), result.curves[name], captions)

    def _captions(self, result: Result, name: str) -> dict[str, str]:
        """Return the texts that give a setting its colour, its style and its panel."""
        keys = {
            "colour": self.colour,
            "style": self.style,
            "column": self.columns,
            "row": self.rows,
        }
        captions = {}
        for role, key in keys.items():
            captions[role] = f"{key} {result.labels[key]}" if key and key in result.labels else ""
        return captions | {"quantity": name}


def _points(x: list, values: np.ndarray, captions: dict[str, str]) -> pd.DataFrame:
    """Return the table of points that `plot_panels` takes, from `values` `[seeds, len(x)]`."""
    mean, error = mean_and_error(values)
    return pd.DataFrame({"x": x, "y": mean, "error": np.nan_to_num(error), **captions})
