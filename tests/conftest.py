import os
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
import torch


def pytest_configure(config):
    """Keep away from the user's cache. A fixture here would not reach the package's doctests."""
    cache = TemporaryDirectory()
    config.add_cleanup(cache.cleanup)
    os.environ["TORCHLDA_CACHE"] = cache.name


@pytest.fixture
def float64():
    """Build modules in double precision for the length of a test."""
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def shared_data():
    """Return the folder of public drifter files, which some checkouts have beside them."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public drifter files are not here")
    return folder
