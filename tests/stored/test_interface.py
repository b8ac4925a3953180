"""The public interface, against `docs/reference.md` and against its pin. Run this file to rewrite the pin.

After a release, a line of the pin may only gain arguments that have defaults, at its end.
"""

import argparse
import inspect
import re
import typing
from dataclasses import fields
from pathlib import Path

import torchlda as lda
from torchlda.cli.parser import make_parser
from torchlda.experiments.config.checks import Check
from torchlda.experiments.config.figures import FigureSpec
from torchlda.experiments.config.schema import Config

PIN, PAGE = Path(__file__).with_name("interface.txt"), Path(__file__).parents[2] / "docs" / "reference.md"
ROWS = re.findall(r"^\| (`.*?) \|.*\|(.*)\|$", PAGE.read_text(encoding="utf-8").split("## Commands")[0], re.MULTILINE)
MEMBERS = {name: re.findall(r"`(\w+)`", members) for names, members in ROWS for name in re.findall(r"`(\w+)`", names)}


def shown(value):
    return value.__name__ if inspect.isclass(value) or inspect.isfunction(value) else repr(value)


def arguments(function):
    if inspect.isclass(function) and issubclass(function, Exception):
        return f" is a {function.__base__.__name__}"
    if not (inspect.isclass(function) or inspect.isfunction(function)):
        return ""
    bare = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else shown(p.default))
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]
    return re.sub(r"[\"']", "", str(inspect.Signature(bare)))


def has(kind, member):
    sources = (inspect.getsource(base) for base in kind.__mro__ if base.__module__.startswith("torchlda"))
    return hasattr(kind, member) or any(re.search(rf"self\.{member}\b|^    {member}:", x, re.M) for x in sources)


def python_lines():
    for name, members in sorted(MEMBERS.items()):
        yield name + arguments(kind := getattr(lda, name))
        if members and inspect.isfunction(kind):
            result = inspect.signature(kind).return_annotation
            kind = (*typing.get_args(result), result)[0]
        for member in members:
            assert has(kind, member), f"{name} has no {member}"
            yield f"{name}.{member}{arguments(getattr(kind, member, None))}"


def command_lines():
    (commands,) = (x for x in make_parser()._actions if isinstance(x, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        flags = (
            "/".join(x.option_strings or [x.metavar]) + ("" if x.default is None else f"={x.default}")
            for x in parser._actions[1:]
        )
        yield " ".join(["torchlda", name, *flags])


def described():
    keys = (f"{kind.__name__} keys: {' '.join(x.name for x in fields(kind))}" for kind in (Config, Check, FigureSpec))
    return [*python_lines(), *command_lines(), *keys]


def test_the_reference_lists_every_public_name():
    assert sorted(MEMBERS) == sorted(lda.__all__)


def test_the_interface_is_as_pinned():
    assert described() == PIN.read_text(encoding="utf-8").splitlines()


if __name__ == "__main__":
    PIN.write_text("\n".join(described()) + "\n", encoding="utf-8")
