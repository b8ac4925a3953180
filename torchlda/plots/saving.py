"""Saving figures."""

from pathlib import Path

from matplotlib.figure import Figure

from torchlda.files import replacing


def save_figure(figure: Figure, path: Path) -> None:
    """Write a PNG, whole or not at all."""
    with replacing(path) as temporary:
        figure.savefig(temporary, format="png", dpi=130)
