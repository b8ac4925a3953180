"""Passing tensors to matplotlib, and writing figures to disk."""

from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from torch import Tensor

from torchlda.core.files import replacing
from torchlda.plots.printing import TEXT_AS_TEXT, PrintFigure

DOTS_PER_INCH = 130


def array(values: Tensor) -> np.ndarray:
    """Return `values` as a NumPy array, which is how matplotlib takes them."""
    return values.detach().cpu().numpy()


def save_figure(figure: Figure, path: Path) -> None:
    """Write the figure in the format that the suffix of `path` names, whole or not at all."""
    # A figure for print is small and has small letters, so it needs more dots.
    dots_per_inch = DOTS_PER_INCH * (2 if isinstance(figure, PrintFigure) else 1)
    with replacing(path) as temporary, rc_context(TEXT_AS_TEXT):
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=dots_per_inch)
