import gc
import os
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import pytest
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from torchlda.analysis.settings import MapSettings
from torchlda.cli.process import collecting_seldom, reuse_freed_memory

ROUGH_MAP = {
    "fit_iterations": 10,
    "least_neighbours": 24,
    "most_neighbours": 48,
    "variance_points": 500,
    "modes": 30,
}


class RoughExamples:
    """A plugin that gives rough maps to the examples in docstrings, unless they show a value."""

    EXACT = (".Analysis", ".map_currents", ".validate", ".drift")

    @pytest.fixture(autouse=True)
    def _rough_examples(self, request):
        is_rough = isinstance(request.node, pytest.DoctestItem)
        is_rough = is_rough and not request.node.name.endswith(self.EXACT)
        with patch.dict(MapSettings.__init__.__kwdefaults__, ROUGH_MAP if is_rough else {}):
            yield


def pytest_configure(config):
    """Keep away from the user's cache. A fixture here would not reach the package's doctests."""
    cache = TemporaryDirectory()
    config.add_cleanup(cache.cleanup)
    os.environ["TORCHLDA_CACHE"] = cache.name
    config.addinivalue_line("markers", "whole_pictures: save figures with their ticks and layout")
    config.pluginmanager.register(RoughExamples())
    reuse_freed_memory()


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keep the garbage collector from searching the libraries' objects, which never die."""
    with collecting_seldom():
        outcome = yield
    gc.freeze()
    return outcome


@pytest.hookimpl(wrapper=True)
def pytest_runtestloop():
    """Collect garbage as seldom as a command does."""
    with collecting_seldom():
        return (yield)


def pytest_collection_modifyitems(items):
    """Start with the longest file, so that no process is left to finish it alone."""
    items.sort(key=lambda item: item.path.name != "test_docs.py")


@pytest.fixture
def float64():
    """Build modules in double precision for the length of a test."""
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def rough_maps(monkeypatch):
    """Make a map's default settings cheap, for a test whose subject is not its accuracy."""
    for name, value in ROUGH_MAP.items():
        monkeypatch.setitem(MapSettings.__init__.__kwdefaults__, name, value)


@pytest.fixture
def light_calibration(monkeypatch):
    """Calibrate a map at few places, for a test whose subject is not the coverage of intervals."""
    monkeypatch.setattr("torchlda.analysis.calibration.MOST_PATCHES", 3)
    monkeypatch.setattr("torchlda.kriging.posterior.CHECKS", 1)


@pytest.fixture(autouse=True)
def _without_ticks(request, monkeypatch):
    """Leave out the slow ticks, and a saved figure's layout, unless marked `whole_pictures`."""
    if request.node.get_closest_marker("whole_pictures"):
        return
    draw = Figure.draw
    save = Figure.savefig

    def draw_without_ticks(figure, renderer):
        for panel in figure.axes:
            for axis in panel.xaxis, panel.yaxis:
                axis.set_major_locator(NullLocator())
                axis.set_minor_locator(NullLocator())
        draw(figure, renderer)

    def save_without_layout(figure, *arguments, **options):
        figure.set_layout_engine(None)
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "draw", draw_without_ticks)
    monkeypatch.setattr(Figure, "savefig", save_without_layout)


@pytest.fixture(autouse=True)
def _seeded():
    torch.default_generator.manual_seed(0)  # `torch.manual_seed` is slow with absent devices
    if torch.cuda.is_available():
        torch.cuda.manual_seed_all(0)


@pytest.fixture
def shared_data():
    """Return the folder of public drifter files, which some checkouts have beside them."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public drifter files are not here")
    return folder
