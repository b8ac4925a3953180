"""`torchlda assimilate --state`, against one run on all the fixes."""

import shutil
import threading
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import torchlda as lda
from tests.deliveries import fleet, hour_of
from tests.oceans import HOUR, SLIP, column
from torchlda.analysis.updating import latest, remapping
from torchlda.cli import main
from torchlda.plots.latest import plot_latest
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.priors.parts import Eddies
from torchlda.stored.conventions import FIELDS
from torchlda.stored.states import StateFolder

EDDIES = Eddies(column(8e3), column(0.02), column(5 * HOUR), column(0.1), column(0, 0))
FIRST_FLAGS = ["--prior", "prior.yaml", "--coast", "none"]


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_prior(tmp_path, monkeypatch, rough_maps):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchlda.analysis.gridding.grid.FEWEST_POINTS", 12)
    monkeypatch.setattr("torchlda.cli.updates.plot_latest", lambda *_: Figure((1, 1)))
    lda.save_prior(lda.MapPrior(MultiscaleKernel([EDDIES]), SLIP), "prior.yaml")


def run(fixes, *flags):
    fixes.to_csv("new.csv", index=False)
    return main(["assimilate", "new.csv", "--out", "map.nc", "--state", "state", *flags])


def written():
    with lda.open_map("map.nc") as currents:
        return currents.load()


def batch(fixes):
    return lda.assimilate(lda.read_tracks(fixes), prior="prior.yaml", coast="none")


def assert_is_batch_map(currents, fixes):
    expected = batch(fixes).to_dataset()
    for name in "time", "lon", "lat":
        xr.testing.assert_equal(currents[name], expected[name])
    assert float(abs((currents.u - expected.u) / expected.u_std).max()) < 0.01
    xr.testing.assert_allclose(currents.v_std, expected.v_std, rtol=0.01)


def test_single_hours_in_any_order_give_the_batch_map(capsys):
    fixes = fleet(3, 4)
    hour = hour_of(fixes)
    assert run(fixes[hour == 1], *FIRST_FLAGS) == 0
    assert "none yet" in capsys.readouterr().out
    assert not Path("map.nc").exists()
    for part in fixes[:0], fixes[hour != 3], fixes[hour == 3]:
        assert run(part) == 0
    assert "taken in    3 new, 0 corrected" in capsys.readouterr().out
    assert_is_batch_map(written(), fixes)
    assert len(lda.load_analysis("map.nc").update(fleet(1, 5)[5:]).observations) == 13


@pytest.mark.parametrize("is_polar", [False, True])
def test_a_long_record_has_only_its_latest_times_mapped_again(monkeypatch, capsys, is_polar):
    monkeypatch.setattr(remapping, "SHORT_RECORD", 0)
    monkeypatch.setattr(latest, "OLDER_OBSERVATIONS", 20)
    fixes = fleet(3, 20, lat=85.0 if is_polar else 35.0)
    assert run(fixes[hour_of(fixes) < 20], *FIRST_FLAGS) == 0
    before = written()
    assert run(fixes) == 0
    assert "provisional 3 velocities" in capsys.readouterr().out
    after = written()
    assert after.sizes["time"] == before.sizes["time"] + 1
    xr.testing.assert_equal(after.u[:17], before.u[:17])

    last = after.isel(time=-2)
    lon, lat = (each.transpose(*last.u.dims).values for each in xr.broadcast(last.lon, last.lat))
    true = batch(fixes).at(lon, lat, last.time.values)
    assert np.abs((last.u.values.ravel() - true.u) / true.u_std).max() < 0.05
    assert np.abs((before.u[-1].values.ravel() - true.u) / true.u_std).max() > 0.2

    # Either of these brings a whole map: the flag, or a drifter beyond the grid.
    further = fixes[hour_of(fixes) > 18].assign(lat=lambda x: x.lat + 0.2, id=lambda x: x.id + "b")
    assert (run(further) if is_polar else run(fixes[:0], "--remap")) == 0
    assert "provisional" not in capsys.readouterr().out
    assert written().sizes["y" if is_polar else "lat"] >= after.u.shape[1] + 2 * is_polar


def test_changed_flags_and_damaged_states_are_refused(capsys):
    fixes = fleet(3, 2)
    assert run(fixes[:1], *FIRST_FLAGS, "--step", "1") == run(fixes[:1], *FIRST_FLAGS) == 0
    for flags, words in [
        (["--step", "2"], "with another value of --step"),
        (["--no-wind"], "without --no-wind"),
        (["--background", "new.csv"], "without --background"),
    ]:
        assert run(fixes, *flags) == 2
        assert words in capsys.readouterr().err
    with netCDF4.Dataset("state/state.nc", "a") as file:
        file.torchlda_state_version = np.int32(99)
    assert run(fixes) == 2
    assert "from a newer torchlda" in capsys.readouterr().err
    Path("state/state.nc").write_text("not NetCDF")
    assert run(fixes) == 2
    assert "it is damaged" in capsys.readouterr().err


def test_a_run_that_dies_before_any_change_of_a_name_is_completed_by_the_next(monkeypatch):
    """The folder is copied at each such moment, which is what a SIGKILL would leave."""
    fixes = fleet(3, 3)
    Path("live").mkdir()
    shutil.copy("prior.yaml", "live")
    monkeypatch.chdir("live")
    assert run(fixes[hour_of(fixes) < 3], *FIRST_FLAGS) == 0
    copies = []
    replace = Path.replace

    def copy_and_replace(path, target):
        copies.append(shutil.copytree(".", f"../killed-{len(copies)}"))
        return replace(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", copy_and_replace)
        assert run(fixes[hour_of(fixes) == 3]) == 0
    expected, files = written(), len(list(Path().rglob("*")))

    assert len(copies) == 3  # the state, the map and the picture
    for copy in copies[:2]:
        monkeypatch.chdir(copy)
        assert written().sizes["time"] in (4, 5)
        assert run(fixes[hour_of(fixes) == 3]) == 0
        xr.testing.assert_equal(written()[list(FIELDS)], expected[list(FIELDS)])
        assert len(list(Path().rglob("*"))) == files


def test_a_second_run_waits_for_the_first(capsys):
    statuses = []
    second = threading.Thread(target=lambda: statuses.append(run(fleet(1, 0), *FIRST_FLAGS)))
    with StateFolder(Path("state")).locked(lambda: None):
        second.start()
        while second.is_alive() and "Waiting for another run" not in capsys.readouterr().err:
            second.join(0.05)
        second.join(0.2)
        assert list(Path("state").iterdir()) == [Path("state/lock")]
    second.join()
    assert statuses == [0]
    assert Path("state/state.nc").exists()


def test_a_forecast_is_shown_and_can_be_turned_off(capsys):
    fixes = fleet(2, 3)
    assert run(fixes, *FIRST_FLAGS, "--forecast", "2") == 0
    assert "to 2024-05-01 05:30 UTC" in capsys.readouterr().out
    titles = [axes.get_title("left") for axes in plot_latest(written(), []).axes]
    assert titles == ["At 2024-05-01 02:30 UTC", "At 2024-05-01 05:30 UTC, a forecast"]
    assert run(fleet(2, 4)[-1:].assign(lon=0, lat=0), "--forecast", "0") == 0
    assert "left out    1 of those (position at (0, 0): 1)" in capsys.readouterr().out
    assert "forecast" not in written()
