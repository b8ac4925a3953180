"""From tensors to figures on disk."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from torchlda.core.files import replacing


def array(values: Tensor) -> np.ndarray:
    """`values` as matplotlib takes them."""
    return values.detach().cpu().numpy()


def save_figure(figure: Figure, path: Path) -> None:
    """Write a PNG, whole or not at all."""
    with replacing(path) as temporary:
        figure.savefig(temporary, format="png", dpi=130)
