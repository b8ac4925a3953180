import pytest

CONFIG = """
flow: {class: LinearFlow.turbulent, basis: {class: IncompressibleBasis, kmax: 2}}
tracers: {count: 6}
steps: 1000
chunk: 250
burn_in: 300
seeds: 3
pictured: 0
trainer: {precision: 64}
sweep:
  flow.slope: [2.5, 3]
  method:
    full: {}
    subset: {filter: {class: SubsetFilter, size: 2}}
"""


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "small.yaml").write_text(CONFIG)
    return tmp_path / "small.yaml"
