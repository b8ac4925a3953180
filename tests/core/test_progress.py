from types import SimpleNamespace

from torchlda.core.progress import progress_bar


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
