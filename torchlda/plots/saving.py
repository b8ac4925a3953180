"""Passing tensors to matplotlib, and writing figures to disk."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from torchlda.core.files import replacing

DOTS_PER_INCH = 130


def array(values: Tensor) -> np.ndarray:
    """Return `values` as a NumPy array, which is how matplotlib takes them."""
    return values.detach().cpu().numpy()


def save_figure(figure: Figure, path: Path) -> None:
    """Write the figure as a PNG file, whole or not at all."""
    with replacing(path) as temporary:
        figure.savefig(temporary, format="png", dpi=DOTS_PER_INCH)
