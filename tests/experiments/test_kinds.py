"""Small runs of the shipped configs for posteriors and patterns, stopped and resumed."""

import json
from pathlib import Path

import pytest

import torchlda as lda
from torchlda.experiments.running.module import Job

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchlda.ConvergenceWarning", "ignore::torchlda.FilterWarning"
)
BARE = ["checks=[]", "figures=[]"]


@pytest.fixture(autouse=True)
def _inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_posterior_is_compared_drawn_and_saved():
    small = [
        "prior=peaked-right",
        "seeds=[1]",
        "sweep.flow.tracers.noise=[0, 1e-9]",
        "pictured=1",
        "filter.members=4000",
        "exact.particles=1000",
        *BARE,
    ]
    row, _ = lda.run_experiment("apte/short", small, out="run").rows
    assert row["distance"] < 0.1  # four standard errors, for two sets of 4,000
    assert row["spread_ratio"] == pytest.approx(1, abs=0.03)
    pictures = {path.stem for path in Path("run/figures").rglob("*.png")}
    assert pictures == {"marginals", "pairs", "flow", "analyses"}
    samples = lda.open_samples("run/outputs/prior=peaked-right,flow.tracers.noise=0/seed-1.nc")
    assert samples.values.shape == (4, 1000, 6)


def test_a_sampler_resumes_and_its_timings_stay_out_of_the_rows(monkeypatch):
    small = [
        "method=adaptive-mala",
        "seeds=1",
        "exact.particles=50",
        "exact.moves=2",
        "draws=10",
        "warmup=10",
        "pictured=0",
        *BARE,
    ]
    whole = lda.run_experiment("apte/samplers", small, out="whole")
    advance = Job.advance

    def fail_after_first_chunk(job):
        if job.cursor > 0:
            raise ZeroDivisionError
        advance(job)

    with monkeypatch.context() as patch:
        patch.setattr(Job, "advance", fail_after_first_chunk)
        with pytest.raises(ZeroDivisionError):
            lda.run_experiment("apte/samplers", [*small, "checkpoint_seconds=0"], out="broken")
    assert Path("broken/checkpoints/batch-0000.ckpt").exists()
    assert lda.run_experiment("apte/samplers", small, out="broken", resume=True).rows == whole.rows
    timings = json.loads(Path("whole/metrics.json").read_text())["timings"]
    assert timings["rows"][0]["effective_per_second"] > 0


def test_both_methods_find_a_disturbance_before_chaos_sets_in():
    small = ["deployment=uniform", "simulations=250", "duration=3", "noise=0.01", "seeds=2", *BARE]
    for row in lda.run_experiment("maclean/epsilon", small, out="run").rows:
        assert row["error"] < row["prior_error"] / 2 == pytest.approx(0.1)


def test_patterns_are_drawn():
    (row,) = lda.run_experiment(
        "maclean/patterns", ["duration=2", "values=100", "seeds=1", "noise=0", *BARE], out="run"
    ).rows
    assert row["position_error"] < 0.1
    assert len([*Path("run/figures").rglob("figure-*.png")]) == 3
