"""Maps from local processes, and from a real Dask cluster on this machine's loopback address."""

import json
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import torchlda as lda
from tests.globe.currents import CHEAP, PRIOR, PRIOR_TEXT, as_tracks, drifters
from torchlda.cli import main
from torchlda.core.workers import Workers, cluster, processes
from torchlda.products.synthetic import SyntheticSea

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
PATIENCE = 120  # seconds


def wait_for(condition):
    """Return the first true value of a function."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return value


@pytest.fixture
def dask(tmp_path):
    """Return a function that starts a `dask` command, which is killed when the test ends."""
    environment = os.environ | {"PYTHONPATH": str(Path(lda.__file__).parents[1])}
    environment["DASK_TEMPORARY_DIRECTORY"] = str(tmp_path)
    with ExitStack() as stack:

        def start(*arguments):
            command = [sys.executable, "-m", "dask", *map(str, arguments), *LOOPBACK]
            process = stack.enter_context(subprocess.Popen(command, env=environment, cwd=tmp_path))
            stack.callback(process.kill)
            return process

        yield start


def test_a_cluster_that_loses_a_worker_makes_the_same_map(tmp_path, dask):
    distributed = pytest.importorskip("distributed")
    file = tmp_path / "scheduler.json"
    scheduler = dask("scheduler", "--port", 0, "--scheduler-file", file)
    wait_for(lambda: file.exists() and file.read_text().endswith("}"))
    address = json.loads(file.read_text())["address"]
    for _ in range(2):
        dask("worker", address, "--nthreads", 1, "--no-nanny")

    tracks = as_tracks(drifters(np.arange(100.0, 230, 4), np.linspace(-2, 2, 33), days=2))
    arguments = {"prior": PRIOR, "coast": "none", "resolution": 1400, **CHEAP}
    alone = lda.map_ocean(tracks, tmp_path / "alone.zarr", **arguments)
    arguments["scheduler"] = address
    with distributed.Client(address, set_as_default=False) as client, ThreadPoolExecutor() as pool:
        client.wait_for_workers(2, PATIENCE)
        process_ids = client.run(os.getpid)
        shared = pool.submit(lda.map_ocean, tracks, tmp_path / "shared.zarr", **arguments)
        busy = wait_for(lambda: [name for name, jobs in client.processing().items() if jobs])
        os.kill(process_ids[busy[0]], 9)
        xr.testing.assert_identical(shared.result(PATIENCE), alone)
        assert len(client.nthreads()) == 1

        client.run(exec, "import torchlda._version as module; module.__version__ = '0.0.1'", {})
        with pytest.raises(lda.InputError, match=r"has torchlda 0\.0\.1, and this is"):
            lda.map_ocean(tracks, tmp_path / "other.zarr", **arguments)
    assert scheduler.poll() is None


def test_local_workers_that_lose_one_make_the_same_netcdf_map(tmp_path, monkeypatch, rough_maps):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchlda.plots.currents.plot_currents", lambda *_: Figure((1, 1)))
    monkeypatch.setattr("torchlda.analysis.gridding.grid.FEWEST_POINTS", 16)
    SyntheticSea.make(10, 12).fixes.to_csv("t.csv", index=False)
    Path("prior.yaml").write_text(PRIOR_TEXT.replace("2500", "15"))
    command = ["assimilate", "t.csv", "--prior", "prior.yaml", "--coast", "none", "--out"]
    assert main([*command, "alone.nc"]) == 0

    give = processes.WorkerProcess.give
    tries = []

    def give_and_kill_the_first(worker, number, job, tried=1):
        give(worker, number, job, tried)
        tries.append(tried)
        if len(tries) == 1:
            worker.process.kill()

    monkeypatch.setattr(processes.WorkerProcess, "give", give_and_kill_the_first)
    assert main([*command, "shared.nc", "--workers", "2"]) == 0
    assert tries.count(2) == 1
    with lda.open_map("alone.nc") as alone, lda.open_map("shared.nc") as shared:
        xr.testing.assert_identical(shared, alone)
        assert len(lda.load_analysis(shared).observations) > 100


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "SECONDS_TO_CONNECT", 0.2)
    with socket.socket() as silent:  # It holds a port, at which nothing listens.
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(lda.InputError, match=f"No Dask scheduler answers at {address}"):
            Workers(scheduler=address)


def test_without_dask_the_message_names_the_extra(monkeypatch):
    monkeypatch.setattr(cluster, "find_spec", lambda name: None)
    with pytest.raises(lda.InputError, match=r"\.\[dask\]"):
        Workers(scheduler="tcp://127.0.0.1:0")
