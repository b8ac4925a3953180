import pytest
import torch

import torchlda as lda
from torchlda.core.cache import cached


def test_a_damaged_file_is_computed_again(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHLDA_CACHE", str(tmp_path / "new"))
    assert cached("x", {"a": 1}, lambda: torch.ones(1)) == 1
    assert cached("x", {"a": 1}, lambda: torch.zeros(1)) == 1
    (file,) = tmp_path.glob("new/*.pt")
    for damaged in b"", b"junk", file.read_bytes()[:100]:
        file.write_bytes(damaged)
        assert cached("x", {"a": 1}, lambda: torch.zeros(1)) == 0


def test_a_folder_that_cannot_be_written_to_loses_no_work(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("TORCHLDA_CACHE", str(tmp_path / "file"))
    with pytest.warns(lda.InputWarning, match="TORCHLDA_CACHE"):
        assert cached("x", {}, lambda: torch.ones(1)) == 1


@pytest.mark.parametrize("spin_up", [0, 2])
def test_a_record_does_not_depend_on_what_ran_in_another_precision(tmp_path, monkeypatch, spin_up):
    def recorded(folder, dtype):
        monkeypatch.setenv("TORCHLDA_CACHE", str(tmp_path / folder))
        return lda.record(
            lda.QuasiGeostrophicFlow(points=8, spin_up=spin_up, dt=0.25).to(dtype), 2, 0.5
        ).series

    recorded("used", torch.float32)
    assert torch.equal(recorded("used", torch.float64), recorded("fresh", torch.float64))
