"""Sweeps give the library's own results, log them, and resume after any kind of stop."""

import io
import json
import random
import signal
from collections import Counter
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing import plugin_event_accumulator
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import (
    SESSION_START_INFO_TAG,
    parse_session_start_info_plugin_data,
)

import torchlda as lda
from tests.problems import turbulent_twin
from tests.processes import run_group, run_python
from torchlda.cli import main
from torchlda.experiments import history
from torchlda.experiments.base import Streams
from torchlda.sensors.observing import observe

ESTIMATION = """
class: EstimationExperiment
iterations: 6
steps: 200
every: 10
twin:
  flow: {class: LinearFlow.turbulent, basis: {class: ShearBasis, kmax: 2}}
  tracers: {count: 4}
  steps: 300
  chunk: 50
seeds: 2
pictured: 0
sweep: {method: [sampling, likelihood]}
"""

ENSEMBLE = """
class: EnsembleExperiment
flow:
  class: Carried
  flow: {class: LinearFlow.turbulent, basis: {class: IncompressibleBasis, kmax: 1}}
  tracers: {count: 3, noise: 0.1}
  dt: 0.05
sensor: {class: Fixes, error: 0.2}
interval: 0.1
steps: 40
chunk: 5
seeds: 2
pictured: 1
pictures: 1
sweep:
  method:
    local: {filter: {class: LETKF, members: 30, radius: 3, rotate: true}}
    particles: {filter: {class: ParticleFilter, members: 500}}
"""


def metrics(folder):
    content = json.loads(Path(folder, "metrics.json").read_text())
    del content["timings"]
    return content


def logged(folder):
    """Count every (run, tag, step) that TensorBoard reads from the event files."""
    counts = Counter()
    keep_all = {plugin_event_accumulator.TENSORS: 0}
    for run in Path(folder, "tensorboard").iterdir():
        events = plugin_event_accumulator.EventAccumulator(str(run), keep_all).Reload()
        for tag in events.Tags()["tensors"]:
            counts.update((run.name, tag, event.step) for event in events.Tensors(tag))
    assert counts
    return counts


def assert_same_rows(found, expected):
    pd.testing.assert_frame_equal(
        pd.DataFrame(found), pd.DataFrame(expected), rtol=1e-7, atol=1e-10
    )


def assert_same_tables(folder, expected_folder):
    for name in "scores.csv", "series.csv":
        found, expected = (
            pd.read_csv(Path(each, name)).sort_values("setting", kind="stable", ignore_index=True)
            for each in (folder, expected_folder)
        )
        assert_same_rows(found, expected)


def test_scores_equal_those_of_the_library_run_by_hand(config, float64):
    row = lda.run_experiment(
        config, ["method=full", "flow.slope=3", "seeds=[5]", "filter.window=10"]
    ).rows[0]
    flow, tracers, twin = turbulent_twin(
        count=6, steps=1000, generator=torch.Generator().manual_seed(5)
    )
    posterior = lda.run(
        lda.ConditionalGaussianFilter(flow, tracers, window=10), twin.observations, every=50
    )
    after_burn_in = posterior.steps > 300
    truth = twin.states[posterior.steps][after_burn_in]
    mean = posterior.mean[after_burn_in]
    assert row["nrmse"] == pytest.approx(
        float((mean - truth).norm(dim=-1).mean() / truth.norm(dim=-1).mean())
    )
    values = 1000 * 6 * 2  # steps, tracers and coordinates
    assert row["log_likelihood"] == pytest.approx(float(posterior.log_likelihood) / values)
    assert (row["flow.slope"], row["method"], row["seeds"], row["nrmse_se"]) == (3, "full", 1, None)


def test_ensemble_scores_equal_those_of_the_library_run_by_hand(float64):
    flow = lda.Lorenz96(8)
    sensor = lda.Sensor(1.0)
    etkf = partial(lda.ETKF, members=9, inflation=1.05)
    experiment = lda.EnsembleExperiment(flow, sensor, etkf, 0.1, steps=30, burn_in=10, chunk=7)
    streams = Streams([4])
    state = experiment.start(streams)
    times = 0.1 * torch.arange(31).numpy()
    for chunk in range(experiment.chunks):
        state = experiment.advance(state, chunk, streams)[0]
    scores = experiment.scores(state)
    twin = lda.measure(flow, sensor, times[1:], generator=Streams([4])["truth"])
    seen = observe(flow, sensor, twin.states, times, Streams([4])["errors"])
    posterior = lda.run(etkf(flow, sensor), seen, generator=Streams([4])["filter"])
    error = (posterior.mean - twin.states)[11:]
    assert scores["state_rmse"] == pytest.approx(float(error.square().mean(-1).sqrt().mean()))
    assert scores["rmse"] == scores["state_rmse"]
    assert scores["spread"] == pytest.approx(float(posterior.variance[11:].mean(-1).sqrt().mean()))
    assert scores["log_likelihood"] == pytest.approx(float(posterior.log_likelihood) / (30 * 8))


def test_a_lost_filter_warns_once_and_names_its_setting(config):
    lost = [
        "class=EnsembleExperiment",
        "flow=Lorenz96",
        "sensor.error=1",
        "filter=ETKF",
        "interval=0.1",
        "pictured=0",
    ]
    config.write_text("{steps: 100, chunk: 10, sweep: {filter.members: [3]}}")
    with pytest.warns(
        lda.FilterWarning, match=r"lost track at step \d+ .* holds filter.members=3"
    ) as caught:
        lda.run_experiment(config, lost)
    assert [warning.category for warning in caught].count(lda.FilterWarning) == 1


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """Return a function that runs a config in one process, unless it has run the same before."""
    results = {}

    def result_of(config):
        text = config.read_text()
        if text not in results:
            results[text] = lda.run_experiment(config, out=tmp_path_factory.mktemp("run") / "whole")
        return results[text]

    return result_of


def test_rows_do_not_depend_on_batches_or_processes(config, unbroken):
    """Both processes are started here. In test_models.py, Lightning starts the second."""
    one = unbroken(config)
    expected = one.rows
    assert_same_rows(lda.run_experiment(config, ["batch_size=1"], out="singly").rows, expected)
    on_two = ["trainer.devices=2", "batch_size=2", "--out", "two"]
    ranks = [{"LOCAL_RANK": rank, "WORLD_SIZE": "2"} for rank in "01"]
    both = run_group(["-m", "torchlda", "run", config, *on_two], ranks)
    for done in both:
        assert done.returncode == 0, done.stderr
    assert_same_rows(metrics("two")["rows"], expected)
    assert_same_tables("two", one.folder)
    assert [done.stdout.count("metrics.json") for done in both] == [1, 0]
    assert logged("two") == logged(one.folder)


def signalled(number, after, *arguments):
    """Run the command, and signal its first process just after it has logged `after` times.

    That is the worst moment, because the log is then ahead of the checkpoint. It also cannot race
    with the end of the run.
    """
    Path("signalled.py").write_text(f"""
import itertools, os, sys
from torchlda.cli import main
from torchlda.experiments.running import events

def append(*arguments, calls=itertools.count(1), original=events.append, **options):
    original(*arguments, **options)
    if next(calls) == {after} and os.environ.get("LOCAL_RANK", "0") == "0":
        os.kill(os.getpid(), {int(number)})

events.append = append
sys.exit(main())
""")
    return run_python(["signalled.py", "run", *arguments, "--out", "broken"])


@pytest.mark.parametrize(
    ("number", "text"),
    [
        *((signal.SIGKILL, text) for text in (None, ESTIMATION, ENSEMBLE)),
        (signal.SIGTERM, None),
        (signal.SIGINT, None),
    ],
    ids=["kill", "kill estimation", "kill ensemble", "term", "ctrl-c"],
)
def test_a_stopped_run_resumes_to_the_same_result(config, unbroken, number, text):
    overrides = [f"checkpoint_seconds={0 if number == signal.SIGKILL else 1000}"]
    config.write_text(text or config.read_text())
    whole = unbroken(config).folder
    process = signalled(
        number, random.Random(f"{number} {text}").randint(3, 12), config, *overrides
    )
    assert not Path("broken/metrics.json").exists()
    if number != signal.SIGKILL:
        assert (process.returncode, "Add --resume" in process.stderr) == (130, True)
        assert all(
            torch.load(path, weights_only=True)["cursor"]
            for path in Path("broken/checkpoints").iterdir()
        )
        assert any(Path("broken/checkpoints").iterdir())
    lda.run_experiment(config, overrides, out="broken", resume=True)
    assert metrics("broken") == metrics(whole)
    assert_same_tables("broken", whole)
    counts = logged("broken")
    assert counts == logged(whole)
    assert set(counts.values()) == {1}


def test_earlier_runs_are_never_overwritten(config):
    short = ["steps=400", "method=full"]
    first = lda.run_experiment(config, short)
    assert lda.run_experiment(config, short).folder == Path("logs/small/version_1")
    assert lda.run_experiment(config, short, resume=True).folder == Path("logs/small/version_1")
    assert set(logged("logs/small/version_1").values()) == {1}
    assert lda.run_experiment(first.folder / "config.yaml", out="again").rows == first.rows
    with pytest.raises(lda.InputError, match="already holds a run"):
        lda.run_experiment(config, short, out=first.folder)
    with pytest.raises(lda.InputError, match=r"another value of tracers\.count"):
        lda.run_experiment(config, [*short, "tracers.count=7"], out=first.folder, resume=True)
    edited = first.folder / "config.yaml"
    edited.write_text(edited.read_text().replace("steps: 400", "steps: 800"))
    with pytest.raises(lda.InputError, match="another value of steps"):
        lda.run_experiment(edited, out=first.folder, resume=True)
    with pytest.warns(lda.InputWarning, match="batch_size stays at 6"):
        assert (
            lda.run_experiment(config, [*short, "batch_size=1"], out=first.folder, resume=True).rows
            == first.rows
        )
    (first.folder / "checkpoints/batch-0000.ckpt").write_text("junk")
    with pytest.raises(lda.InputError, match="is damaged"):
        lda.run_experiment(config, short, out=first.folder, resume=True)


def test_the_dashboard_reads_back(config):
    figures = (
        "figures=[{name: a, x: flow.slope, y: [rmse]}, "
        "{name: b, x: wavenumber, y: [spectrum_total, spectrum_true]}]"
    )
    row = lda.run_experiment(config, ["method=full", "pictured=1", figures], out="run").rows[-1]
    events = EventAccumulator(
        "run/tensorboard/flow.slope=3,method=full", {"images": 0, "scalars": 0}
    ).Reload()
    assert [event.step for event in events.Scalars("skill/nrmse")] == [250, 500, 750, 1000]
    for name in "pointwise_rmse", "rmse":
        final = events.Scalars(f"final/{name}")[0].value
        assert events.Scalars(f"so_far/{name}")[-1].value == final == pytest.approx(row[name])
    assert sorted(events.Tags()["images"]) == ["fields", "modes", "spectrum"]
    assert [event.step for event in events.Images("fields")] == [500, 1000]
    image = Image.open(io.BytesIO(events.Images("fields")[-1].encoded_image_string))
    assert len(image.getcolors(10**6)) > 1000
    session = parse_session_start_info_plugin_data(
        events.PluginTagToContent("hparams")[SESSION_START_INFO_TAG]
    )
    assert (session.hparams["flow.slope"].number_value, session.hparams["method"].string_value) == (
        3,
        "full",
    )
    assert sorted(path.stem for path in Path("run/figures").rglob("*.png")) == [
        "a",
        "b",
        "fields",
        "modes",
        "spectrum",
    ]


def test_check_exits_1_on_a_miss(config, capsys):
    def status(bound, *flags):
        condition = f"published: {bound}, tolerance: [-0.5, 0.5]"
        check = f"checks=[{{claim: Small error, score: nrmse, {condition}}}]"
        return main(["run", str(config), "steps=400", *flags, check, "method=full"])

    assert (status(0.5, "--check"), status(9), status(9, "--check")) == (0, 0, 1)
    assert "published 9 (-0.5, +0.5)" in capsys.readouterr().out


def test_a_users_own_class_beside_the_config(config):
    Path("mine.py").write_text(
        "import torchlda as lda\n"
        "def doubting(flow, tracers, doubt: lda.Values = 1.0):\n"
        "    doubted = lda.Tracers(tracers.count, doubt * tracers.noise)\n"
        "    return lda.DiagonalFilter(flow, doubted)\n"
    )
    overrides = [
        "method=full",
        "flow.slope=3",
        "filter=mine.doubting",
        "sweep.filter.doubt=[1, 1000]",
    ]
    trusting, doubting = lda.run_experiment(config, overrides, out="run").rows
    assert trusting["nrmse"] < 0.6 < 0.99 < doubting["nrmse"]
    assert len(list(Path("run/checkpoints").iterdir())) == 1


def test_the_state_does_not_grow_with_the_run(monkeypatch):
    monkeypatch.setattr(history, "RECENT_TIMES", 10)
    flow = lda.LinearFlow.turbulent(lda.ShearBasis(1))
    steps = 2 * history.RECENT_TIMES  # so the first chunk fills the history
    twin = lda.TwinExperiment(
        flow, lda.Tracers(2), lda.DiagonalFilter, steps=5 * steps, every=1, chunk=steps
    )
    streams = Streams([0])
    state = twin.start(streams)
    sizes = set()
    for chunk in range(twin.chunks):
        state, _ = twin.advance(state, chunk, streams)
        sizes.add(state.nbytes)
    assert len(sizes) == 1


def test_two_processes_stop_together_and_resume_as_one(config, unbroken):
    overrides = ["checkpoint_seconds=1000"]
    assert (
        "Add --resume"
        in signalled(signal.SIGTERM, 3, config, *overrides, "trainer.devices=2").stderr
    )
    resumed = lda.run_experiment(config, overrides, out="broken", resume=True)
    whole = unbroken(config)
    assert_same_rows(resumed.rows, whole.rows)
    assert logged("broken") == logged(whole.folder)
