"""Each `torchlda run` line of the guides runs, with overrides that make it small."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import torchlda as lda
from site_examples import ROOT, TUTORIALS, blocks_of, commands_of
from tests.processes import can_fork, run_group, run_python
from torchlda.cli import main

DOCS = ROOT / "docs"
TESTED_ELSEWHERE = [*TUTORIALS, DOCS / "extending.md"]
GUIDES = [x for x in [ROOT / "README.md", *DOCS.rglob("*.md")] if x not in TESTED_ELSEWHERE]
LINES = sorted(
    {
        " ".join(words)
        for page in GUIDES
        for block in blocks_of(page)
        if block.language == "sh"
        for words in commands_of(block)
        if "torchlda run" in " ".join(words)
    }
)
NO_PICTURES = ["pictured=0", "figures=[]"]
SMALL = {
    "mine.yaml": ["steps=200", "seeds=2", "flow.slope=3", "tracers.noise=[0.2,0.4]"],
    "chen-fu/incompressible": ["steps=200", "burn_in=0", "seeds=2", "tracers.count=6"],
    "sea-ice/standard": [
        "ocean={class: QuasiGeostrophicFlow, points: 16, spin_up: 0, bottom_drag: 0.1, dt: 0.25}",
        *["floes.count=10", "seen=angles", "filter.members=10", "kmax=3", "calibration=30"],
        *["days=2", "burn_in=1", "seeds=1"],
    ],
    "lorenz/variational": ["steps=3", "burn_in=1", "seeds=2"],
    "region.yaml": [
        "models.linear.data={flow: truth, duration: 24, interval: 1, kmax: 3}",
        *["tracers.count=[2,16]", "seeds=1", "start=24", "steps=8", "burn_in=4", "leads=1"],
    ],
}


@pytest.fixture(autouse=True)
def _with_the_guides_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    configs = [block for block in blocks_of(DOCS / "experiments.md") if block.language == "yaml"]
    Path("mine.yaml").write_text(configs[0].code, encoding="utf-8")
    shutil.copy(DOCS / "region.yaml", "region.yaml")


def write_currents(folder):
    """Write 30 daily maps of eddies, 480 km on a side."""
    eddies = lda.LinearFlow.turbulent(lda.IncompressibleBasis(2, 480.0), damping=0.1, energy=0.2)
    fields = eddies.velocity(lda.record(eddies, 30, 1).series, eddies.basis.grid(24)).numpy()
    coordinates = {name: (name, range(0, 480, 20), {"units": "km"}) for name in "xy"}
    coordinates["time"] = pd.date_range("2020", periods=30)
    components = {
        name: (("time", "y", "x"), fields[..., index], {"units": "m/s"})
        for index, name in enumerate("uv")
    }
    folder.mkdir()
    xr.Dataset(components, coordinates).to_netcdf(folder / "currents.nc")


def run_on_two_imitated_nodes(arguments):
    """Start one process for each of two nodes, with the variables that `srun` would set."""
    job = {"SLURM_JOB_NAME": "job", "SLURM_NTASKS": "2", "SLURM_NTASKS_PER_NODE": "1"}
    job |= {"SLURM_LOCALID": "0"}
    nodes = [job | {"SLURM_PROCID": node, "SLURM_NODEID": node} for node in "01"]
    for done in run_group(["-m", "torchlda", *arguments], nodes):
        assert done.returncode == 0, done.stderr


def run_with_torchrun(arguments):
    """Have `torchrun` start two processes, by forking if it can, so that they import nothing."""
    options = ["--standalone", "--local-addr", "127.0.0.1", "--nproc-per-node", "2"]
    program = ["-m", "torchlda"]
    if can_fork():
        program = ["--start-method", "fork", "--run-path", ROOT / "torchlda" / "__main__.py"]
    done = run_python(["-m", "torch.distributed.run", *options, *program, *arguments])
    assert done.returncode == 0, done.stderr


@pytest.mark.filterwarnings("ignore::torchlda.FilterWarning")
@pytest.mark.parametrize("line", LINES)
def test_a_run_in_a_guide_writes_its_scores(line, capsys):
    words = line.split()
    launcher = words[0]
    arguments = words[words.index("torchlda") + 1 :]
    arguments += SMALL[arguments[1]] + NO_PICTURES
    if "FOLDER" in line:
        write_currents(Path("FOLDER"))

    if launcher == "torchlda" and "trainer.devices" in line:
        # tests/experiments/running runs this command on two processes, and compares them with one.
        assert main([*arguments, "trainer.devices=1"]) == 0
    elif "trainer.devices" not in line:
        status = main(arguments)
        if "--check" in line:  # So short a run may miss the published values, and then says so.
            printed = capsys.readouterr().out
            assert status == int("MISS" in printed)
            assert "checks passed" in printed
        else:
            assert status == 0
    elif launcher == "srun":
        run_on_two_imitated_nodes([*arguments, "trainer.devices=1"])
    else:  # Two processes stand for the guide's four, so that a small computer can run them.
        run_with_torchrun([*arguments, "trainer.devices=2"])

    (metrics,) = Path().rglob("metrics.json")
    rows = json.loads(metrics.read_text())["rows"]
    assert rows
    assert all(row["rmse"] > 0 for row in rows)
