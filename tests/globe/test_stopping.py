"""A run that stops loses nothing, and a store is whole or not there."""

import errno
import json
import shutil

import numpy as np
import pytest
import xarray as xr

import torchlda as lda
from tests.globe.currents import CHEAP, PRIOR, PRIOR_TEXT, as_tracks, drifters
from torchlda.cli import main
from torchlda.globe import stages
from torchlda.stored.priors import prior_from_text
from torchlda.stored.stores import Workshop, open_store

TABLE = drifters(np.array([160.0, 163, -140, -137]), np.zeros(4), days=2)  # in three tiles
ARGUMENTS = {"prior": PRIOR, "coast": "none", "resolution": 1400, **CHEAP}


def mapped(out, table=TABLE, **changes):
    return lda.map_ocean(as_tracks(table), out, **ARGUMENTS | changes)


def counted(monkeypatch, name, error=None, at=None):
    """Return the list of the calls of one kind of job, whose call number `at` raises an error."""
    work = getattr(stages, name)
    calls = []

    def wrapped(*arguments):
        calls.append(arguments[0])
        if len(calls) == at:
            raise error
        work(*arguments)

    monkeypatch.setattr(stages, name, wrapped)
    return calls


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken") / "map.zarr"
    mapped(out)
    return out


@pytest.mark.parametrize(
    ("job", "at", "error", "raised", "words"),
    [
        ("map_piece", 2, KeyboardInterrupt(), KeyboardInterrupt, "Interrupted"),
        ("map_piece", 3, ZeroDivisionError("oops"), RuntimeError, "the tile 0N-.* failed .* oops"),
        ("blend_block", 1, OSError(errno.ENOSPC, "Full"), lda.InputError, "no room on the disk"),
    ],
)
def test_a_stopped_run_resumes(tmp_path, monkeypatch, unbroken, job, at, error, raised, words):
    out = tmp_path / "map.zarr"
    calls = counted(monkeypatch, job, error, at)
    with pytest.raises(raised, match=f"{words}.* kept in .*map.zarr.unfinished"):
        mapped(out)
    assert not out.exists()
    with pytest.raises(lda.InputError, match="not finished"):
        open_store(out)

    xr.testing.assert_identical(mapped(out), open_store(unbroken))
    assert len(calls) == len(set(map(str, calls))) + 1  # Only the job that failed was done again.
    assert [path.name for path in tmp_path.iterdir()] == ["map.zarr"]


def test_a_stopped_run_keeps_its_fits(tmp_path, monkeypatch, light_calibration):
    fits = counted(monkeypatch, "fit_tile")
    counted(monkeypatch, "map_piece", KeyboardInterrupt(), at=1)
    table = drifters(np.array([160.0, 161, 162, 163, 100]), np.arange(5.0) / 2, days=4)
    arguments = {"prior": None, "fit_iterations": 5, "table": table}
    with pytest.raises(KeyboardInterrupt):
        mapped(tmp_path / "map.zarr", **arguments)
    currents = mapped(tmp_path / "map.zarr", **arguments)
    assert [inputs.tile.name for inputs in fits] == ["0N-165E"]  # The others borrow from it.
    assert currents.u.notnull().all()


def test_too_few_velocities_in_every_tile_are_refused(tmp_path):
    table = drifters(np.array([15.0, 75, 135]), np.zeros(3), days=4)
    with pytest.raises(lda.InputError, match="No tile has the 10 velocities"):
        mapped(tmp_path / "map.zarr", table, prior=None)
    assert not list(tmp_path.iterdir())


def test_a_stopped_run_refuses_anything_else(tmp_path, monkeypatch):
    out = tmp_path / "map.zarr"
    counted(monkeypatch, "map_piece", KeyboardInterrupt(), at=2)
    with pytest.raises(KeyboardInterrupt):
        mapped(out)
    others = {
        "other observations": {"table": TABLE.assign(lat=TABLE.lat + 1e-6)},
        "other settings": {"step": 48},
        "another prior": {"prior": prior_from_text(PRIOR_TEXT.replace("0.2", "0.3"))},
        "another coast": {"coast": None},
    }
    for words, changes in others.items():
        with pytest.raises(lda.InputError, match=f"begun with {words}"):
            mapped(out, **changes)
    origin = json.loads((tmp_path / "map.zarr.unfinished" / "origin.json").read_bytes())
    with Workshop.of(out).entered(origin), pytest.raises(lda.InputError, match="Another run"):
        mapped(out)


def test_only_a_store_of_another_map_is_replaced(tmp_path, monkeypatch, unbroken):
    out = shutil.copytree(unbroken, tmp_path / "map.zarr")
    pieces = counted(monkeypatch, "map_piece")
    mapped(out)
    assert not pieces
    assert mapped(out, forecast=48).forecast.values.tolist() == [0, 0, 0, 1, 1, 1]

    theirs = tmp_path / "theirs.zarr"
    xr.Dataset({"sst": 8.5}).to_zarr(theirs, zarr_format=2)
    with pytest.raises(lda.InputError, match="not a store that torchlda wrote"):
        mapped(theirs)


def test_a_store_of_a_newer_format_is_refused(tmp_path, unbroken):
    out = shutil.copytree(unbroken, tmp_path / "map.zarr")
    (out / ".zattrs").write_text(json.dumps({"torchlda_store_version": 2}))
    with pytest.raises(lda.InputError, match="newer torchlda"):
        lda.view(out)


def test_a_worker_that_cannot_see_the_folder_says_so(tmp_path):
    with pytest.raises(lda.InputError, match="all the workers share"):
        Workshop(tmp_path / "elsewhere", "run").path("map")


def test_the_command_writes_a_store_and_its_picture(tmp_path, monkeypatch, capsys, rough_maps):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("t.csv", index=False)
    (tmp_path / "prior.yaml").write_text(PRIOR_TEXT)
    flags = "--prior prior.yaml --coast none --resolution 1400 --period 2020-01-01,2020-01-02"
    assert main(["assimilate", "t.csv", "--out", "m.zarr", *flags.split()]) == 0
    assert "in 3 pieces. Expect roughly" in capsys.readouterr().err
    assert xr.open_zarr("m.zarr").attrs["time_coverage_end"] == "2020-01-02T00:00:00Z"
    assert (tmp_path / "m.png").stat().st_size > 1e4


def test_a_page_shows_a_region_of_a_store(tmp_path, unbroken):
    page = tmp_path / "page.html"
    assert main(["view", str(unbroken), "--region", "170,-170,-2,2", "--out", str(page)]) == 0
    assert page.stat().st_size > 1e4


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("assimilate t.csv --out m.zarr --state s", "--state is for a .nc map"),
        ("assimilate t.csv --out m.zarr --method filter", "always kriged"),
        ("assimilate t.csv --out m.zarr --background g.nc", "cannot use a --background"),
        ("assimilate t.csv --out m.zarr --workers 0", "--workers must be a whole number"),
        ("assimilate t.csv --out m.nc", "Write a Zarr store with --out map.zarr"),
        ("drift m.zarr --from 0,0 --at 2020-01-01 --hours 3 --out p.nc", "--out part.nc"),
        ("plan m.zarr --drifters 1 --at 2020-01-01 --out p.csv", "--out part.nc"),
        ("diagnose m.zarr eddies --out d", "--out part.nc"),
    ],
)
def test_a_command_says_what_a_store_cannot_do(tmp_path, monkeypatch, capsys, command, words):
    monkeypatch.chdir(tmp_path)
    drifters(np.arange(0.0, 360, 60), np.linspace(-85, 85, 6)).to_csv("t.csv", index=False)
    assert main(command.split()) == 2
    assert words in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["t.csv"]
