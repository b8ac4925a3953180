import pytest

from torchlda.products.diagnostics.paths import connectivity, filming, lyapunov


@pytest.fixture(autouse=True)
def _small_grids(monkeypatch):
    """Follow few particles on coarse grids, which is enough for flows that are smooth."""
    monkeypatch.setattr(lyapunov, "PARTICLES", 200)
    monkeypatch.setattr(lyapunov, "FEWEST_STEPS", 4)
    monkeypatch.setattr(connectivity, "LAGS", 24)
    monkeypatch.setattr(filming, "FEWEST_POINTS", 200)
    monkeypatch.setattr(filming, "USUAL_EVALUATIONS", 2000)
    monkeypatch.setattr(filming, "PILOT_POINTS", 50)
