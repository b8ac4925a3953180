"""What a sweep found."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torchlda.core.errors import unknown

Row = dict[str, object]
# A finished batch: "scores" and "curves", each by name with a first axis of runs.
Outcome = dict[str, dict[str, Tensor]]


@dataclass(frozen=True)
class Result:
    """One setting's scores `[seeds]` and curves `[seeds, N]`."""

    labels: dict
    scores: dict[str, np.ndarray]
    curves: dict[str, np.ndarray]

    def matches(self, where: dict) -> bool:
        """Whether each label named in `where` has that value, or one in that list."""
        allowed = {key: value if isinstance(value, list) else [value] for key, value in where.items()}
        return all(key in self.labels and self.labels[key] in values for key, values in allowed.items())

    def only(self, names: Iterable[str]) -> "Result":
        """With these of its scores."""
        return replace(self, scores={name: self.scores[name] for name in names})

    @property
    def row(self) -> Row:
        """The labels, the number of seeds, and each score's mean and standard error. What is undefined is None."""
        row = self.labels | {"seeds": len(next(iter(self.scores.values())))}
        for name, values in self.scores.items():
            row[name], row[f"{name}_se"] = (float(x) if math.isfinite(x) else None for x in mean_and_error(values))
        return row


def mean_and_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the first axis, which is seeds. One seed has no standard error."""
    mean = values.mean(0)
    return mean, values.std(0, ddof=1) / math.sqrt(len(values)) if len(values) > 1 else mean * np.nan


def require_known(owner: str, what: str, names: list, known: set[str]) -> None:
    """Refuse any of `names`, other than None, that is not `known`."""
    for name in names:
        if name is not None and name not in known:
            raise unknown(f"{owner} names the unknown {what}", name, known)
