"""Replaying a record as forecasts."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest

import torchlda as lda
from torchlda.cli import main
from torchlda.products.replay import replay_forecasts, skill_score

START = pd.Timestamp("2024-05-01")
PRIOR = """
format_version: 1
oscillations: [{std: 0.3, memory_hours: 1.0e+5}]
slip: {noise_std: 0.001}
"""


def turning(turn_hour, hours=61):
    """Two drifters that go east at 1 km/h, and north from the hour of the turn."""
    hour = np.arange(hours)
    east, north = np.minimum(hour, turn_hour), np.maximum(hour - turn_hour, 0)
    columns = {"time": START + pd.to_timedelta(hour, "h"), "x": east}
    return pd.concat(pd.DataFrame({"id": n, **columns, "y": north + 5 * n}) for n in range(2))


@pytest.fixture
def prior(tmp_path):
    (tmp_path / "prior.yaml").write_text(PRIOR)
    return tmp_path / "prior.yaml"


def test_the_skill_score_of_liu_and_weisberg():
    truth = np.array([0, 1, 2, 3], complex)
    assert skill_score(truth, truth) == 1
    assert skill_score(0.75 * truth, truth) == pytest.approx(0.75)
    assert skill_score(truth + np.array([0, 0, 0, 3j]), truth) == pytest.approx(0.5)
    assert skill_score(-truth, truth) == 0
    assert skill_score(truth, 0 * truth) == 0


def test_a_forecast_knows_nothing_of_what_came_after_its_cut(prior):
    tracks = lda.read_tracks(turning(turn_hour=24), units={"x": "km"})
    mapper = partial(lda.assimilate, prior=prior)
    result = replay_forecasts([tracks], mapper, leads=[6], cuts=1, days=1)
    (lead,) = result.leads
    going_on = 6 * np.sqrt(2)
    expected = {"torchlda": going_on, "stay": 6, "velocity": going_on, "repeat": going_on}
    assert lead.miss == pytest.approx(expected, rel=0.01)
    assert (result.forecasts, lead.cover90, lead.skill["torchlda"]) == (2, 0, 0)


def test_the_command_scores_a_steady_drift_as_perfect(prior, tmp_path, capsys):
    turning(turn_hour=99, hours=20).to_csv(tmp_path / "tracks.csv", index=False)
    command = ["validate", f"{tmp_path}/tracks.csv", "--units", "x=km", "--prior", str(prior)]
    assert main([*command, "--forecast", "2,5", "--cuts", "2", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert [lead["hours"] for lead in result["leads"]] == [2, 5]
    last = result["leads"][-1]
    assert last["miss"] == pytest.approx({"torchlda": 0, "stay": 5, "velocity": 0}, abs=0.03)
    assert last["skill"]["torchlda"] > 0.99
    assert last["cover90"] == 1

    for flags, message in [
        (["--forecast", "auto"], "too short for a map and then 24 hours"),
        (["--forecast", "0"], "must be positive"),
        (["--forecast", "2", "--fold", "1"], "withholds none"),
        (["--days", "1"], "they need --forecast"),
    ]:
        assert main([*command, *flags]) == 2
        assert message in capsys.readouterr().err
