"""The benchmark's rows run to their end, at a small size. Their times are not looked at."""

from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
import torch

from benchmarks import ensemble, linear, timing
from benchmarks.peers import kalman, letkf, race

CPU = torch.device("cpu")

needs_peers = pytest.mark.skipif(find_spec("dynamax") is None, reason="needs the extra `benchmark`")


def test_a_filters_row_scores_it_against_the_exact_one(monkeypatch):
    monkeypatch.setattr(linear, "ROUNDS", 1)
    monkeypatch.setattr(linear, "matmul_peak", lambda device: 1e11)
    case = replace(
        linear.CASES[1], kmax=3, tracers=30, batch=2, steps=1_000, timed_steps=20, printed_steps=5
    )
    row = linear.measure(case, CPU)
    assert row["window"] > 1
    assert 0 < row["rmse_excess_percent"] < 2


def test_the_letkfs_row_reaches_the_published_rmse_beside_any_baseline(monkeypatch):
    def climatology(members, truth, values):
        return 1.0, np.sqrt(np.square(truth - truth.mean()).mean(-1))

    monkeypatch.setattr(ensemble, "ROUNDS", 1)
    monkeypatch.setattr(ensemble, "CYCLES", 600)
    monkeypatch.setattr(ensemble, "find_spec", lambda name: True)
    monkeypatch.setattr(ensemble, "dapper_letkf", climatology)
    row = ensemble.measure(CPU, members=7, batch=4, cycles=5, target=8)
    assert row["torchlda_rmse"] == pytest.approx(0.22, abs=0.03)


@pytest.mark.parametrize("module", [kalman, letkf])
def test_a_compiled_peers_row_is_skipped_without_the_peer(monkeypatch, module):
    monkeypatch.setattr(module, "find_spec", lambda name: None)
    for measure in (module.ROWS | getattr(module, "GRADIENTS", {})).values():
        assert "pip install" in measure(CPU)["skipped"]


def test_a_race_is_against_the_fastest_form_that_agrees(monkeypatch):
    # Each call returns its own times, by the clock and in CPU seconds.
    monkeypatch.setattr(race, "seconds_and_cpu_seconds", lambda work: work())
    peers = {
        "slow": race.Peer(lambda: (8.0, 8.0), compile_seconds=1.0),
        "fast": race.Peer(lambda: (6.0, 6.0), compile_seconds=2.0),
        "wrong": race.Peer(lambda: (1.0, 1.0), compile_seconds=3.0),
    }
    differences = {"slow": 0.0, "fast": 0.0, "wrong": np.nan}
    row = race.race(lambda: (2.0, 4.0), peers, differences, steps=10, target=1)
    assert (row["form"], row["ratio"], row["cpu_ratio"], row["compile_s"]) == ("fast", 3, 1.5, 2)

    all_wrong = dict.fromkeys(peers, 0.1)
    assert "failed" in race.race(lambda: (2.0, 4.0), peers, all_wrong, steps=10, target=1)


@pytest.fixture
def one_round(monkeypatch):
    monkeypatch.setattr(race, "ROUNDS", 1)
    monkeypatch.setattr(timing, "SETTLING_SECONDS", 0)


@needs_peers
def test_every_form_of_dynamax_gives_our_means(one_round):
    row = kalman.measure_filter(CPU, kmax=1, tracer_count=3, steps=600, window=1, target=1)
    assert "differs" not in row["other_forms"]
    assert row["peer_rmse"] == pytest.approx(row["torchlda_rmse"], rel=race.TOLERANCE)


@needs_peers
def test_every_form_of_dynamax_gives_our_gradient(one_round):
    row = kalman.measure_gradient(CPU, kmax=1, tracer_count=3, steps=30)
    assert "differs" not in row["other_forms"]


@needs_peers
@pytest.mark.parametrize("members", [10, 20])  # one for each series
def test_every_form_of_the_jax_letkf_gives_our_analysis(one_round, members):
    row = letkf.measure(CPU, members, batch=2, cycles=100, target=1)
    assert "differs" not in row["other_forms"]
    assert row["peer_rmse"] == pytest.approx(row["torchlda_rmse"], rel=0.1)
