"""The library names arguments as Python spells them, and only the command line names flags."""

import re
from pathlib import Path

import pytest

import torchlda as lda
from torchlda.cli import main
from torchlda.cli.messages import with_flags


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ("a longer `step`", "a longer --step"),
        ("`resume=True`", "--resume"),
        ("`keep='on deck'`", "--keep 'on deck'"),
        ("`units={'time': 'days since 1950', 'x': 'm'}`", "--units 'time=days since 1950,x=m'"),
        ("`other=1` and `step=(`", "`other=1` and `step=(`"),
    ],
)
def test_an_argument_becomes_its_flag(python, shell):
    assert with_flags(python, ["step", "resume", "keep", "units"]) == shell


def test_one_mistake_is_told_in_each_users_own_terms(tmp_path, capsys):
    path = tmp_path / "tracks.csv"
    path.write_text("time,lon,lat\n01/02/2020,1,2\n")
    with pytest.raises(lda.InputError, match="give `dates='dmy'` or"):
        lda.read_tracks(path)
    assert main(["inspect", str(path)]) == 2
    assert "give --dates dmy or" in capsys.readouterr().err


def test_no_library_module_names_a_flag():
    package = Path(lda.__file__).parent
    modules = [path for path in package.rglob("*.py") if package / "cli" not in path.parents]
    assert len(modules) > 100
    assert [
        path.name for path in modules if re.search(r"(?<![-\w])--[a-z]", path.read_text("utf-8"))
    ] == []
