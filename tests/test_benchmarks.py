"""The benchmark's rows run to their end, at a small size. Their times are not looked at."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks import ensemble, linear

CPU = torch.device("cpu")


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
