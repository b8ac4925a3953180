from types import SimpleNamespace

import pytest

from torchlda.core.progress import SteadyProgress, progress_bar


def test_a_log_gets_an_occasional_plain_line(capsys, monkeypatch):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr("torchlda.core.progress.time", SimpleNamespace(monotonic=lambda: clock.now))
    with progress_bar("mapping", shown=True) as advance:
        for _ in range(50):
            clock.now += 1
            advance(1 / 50)
    assert capsys.readouterr().err == "mapping: 60 % after 30 s\nmapping: 100 % after 50 s\n"


def test_nothing_is_shown_unless_it_is_asked_for(capsys):
    with progress_bar("mapping", shown=False) as advance:
        advance(1.0)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("seconds", "expected"), [(1203, "drifting: 0 % after 3 s, about 20 minutes left\n"), (20, "")]
)
def test_only_a_long_job_says_at_once_how_long_it_will_take(capsys, monkeypatch, seconds, expected):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr("torchlda.core.progress.time", SimpleNamespace(monotonic=lambda: clock.now))
    progress = SteadyProgress("drifting")
    for _ in range(20):
        clock.now += 1
        progress.advance(1 / seconds)
    progress.close()
    assert capsys.readouterr().err == expected


def test_a_slow_start_does_not_count_toward_the_pace(capsys, monkeypatch):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr("torchlda.core.progress.time", SimpleNamespace(monotonic=lambda: clock.now))
    progress = SteadyProgress("drifting", has_slow_start=True)
    for seconds in 65, 1, 1, 1:
        clock.now += seconds
        progress.advance(1 / 50)
    assert capsys.readouterr().err == "drifting: 8 % after 68 s, about 46 seconds left\n"
