"""A state of each released format. It is never made again: a new version adds its own."""

import shutil
from pathlib import Path

import pytest

import torchlda as lda
from torchlda.cli import main

HERE = Path(__file__).parent


def test_a_state_takes_in_another_hour(tmp_path, monkeypatch, capsys):
    """It has four hourly fixes of one drifter that goes east at 0.31 m/s, and a given prior."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchlda.analysis.gridding.grid.FEWEST_POINTS", 4)
    shutil.copytree(HERE / "state-1", "state")
    Path("new.csv").write_text("id,time,lon,lat\nA,2024-05-01 04:00,0.04,0.5\n")
    assert main(["assimilate", "new.csv", "--out", "map.nc", "--state", "state"]) == 0
    assert "1 new, 0 corrected" in capsys.readouterr().out
    with lda.open_map("map.nc") as currents:
        assert currents.sizes["observation"] == 4
        assert float(currents.u.sel(time="2024-05-01 03:30").interp(lon=0.035, lat=0.5)) == (
            pytest.approx(0.31, abs=0.02)
        )
