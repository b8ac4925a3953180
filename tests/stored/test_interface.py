"""The public interface, against its list in `docs/public.yaml` and against its pin.

After a release, a line of the pin may only gain arguments that have defaults, at its end. To
rewrite the pin, run this from the root of the repository:

    PYTHONPATH=scripts python tests/stored/test_interface.py
"""

import ast
import doctest
import inspect
import re
import typing
from collections import defaultdict
from dataclasses import fields
from pathlib import Path

import pytest

import torchlda as lda
from site_interface import arguments_of, command_parsers, public_groups
from torchlda.experiments.config.checks import Check
from torchlda.experiments.config.figures import FigureSpec
from torchlda.experiments.config.schema import Config

PIN = Path(__file__).with_name("interface.txt")
RELEASED_PINS = sorted(PIN.parent.glob("interface-*.txt"))  # these are never rewritten
PACKAGE = Path(lda.__file__).parent
# These are a string and a type alias, which cannot have docstrings of their own.
WITHOUT_DOCSTRING = {"__version__", "Values"}


def listed_members():
    """Return each public name with its public members, in alphabetical order."""
    return sorted(entry for group in public_groups().values() for entry in group.items())


def shown(default):
    has_name = inspect.isclass(default) or inspect.isfunction(default)
    return default.__name__ if has_name else repr(default)


def arguments(member):
    """Return the signature of `member` without annotations, or nothing if it is an attribute."""
    if inspect.isclass(member) and issubclass(member, Exception):
        return f" is a {member.__base__.__name__}"
    if not (inspect.isclass(member) or inspect.isfunction(member) or inspect.ismethod(member)):
        return ""
    bare = []
    for parameter in inspect.signature(member).parameters.values():
        if parameter.name == "self":
            continue
        if parameter.default is not parameter.empty:
            parameter = parameter.replace(default=shown(parameter.default))
        bare.append(parameter.replace(annotation=parameter.empty))
    return re.sub(r"[\"']", "", str(inspect.Signature(bare)))


def members_of(kind):
    """Return the members of the class `kind`, including those that only its instances have."""
    members = set(dir(kind))
    for base in kind.__mro__:
        if not base.__module__.startswith("torchlda"):
            continue
        members.update(inspect.get_annotations(base))
        for node in ast.walk(ast.parse(inspect.getsource(base))):
            is_assigned = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
            if is_assigned and ast.unparse(node.value) == "self":
                members.add(node.attr)
    return members


def result_class(function):
    """Return the class that `function` returns. Of `Class | None`, that is `Class`."""
    annotation = inspect.get_annotations(function, eval_str=True)["return"]
    alternatives = typing.get_args(annotation)
    return alternatives[0] if alternatives else annotation


def python_lines():
    for name, members in listed_members():
        public = getattr(lda, name)
        yield name + arguments(public)
        if not members:
            continue
        owner = result_class(public) if inspect.isfunction(public) else public
        missing = set(members) - members_of(owner)
        assert not missing, f"{name} does not have {missing}."
        for member in members:
            yield f"{name}.{member}{arguments(getattr(owner, member, None))}"


def command_lines():
    for name, parser in command_parsers().items():
        words = ["torchlda", name]
        for argument in arguments_of(parser):
            spelling = "/".join(argument.option_strings or [argument.metavar])
            words.append(spelling if argument.default is None else f"{spelling}={argument.default}")
        yield " ".join(words)


def config_lines():
    for kind in Config, Check, FigureSpec:
        keys = " ".join(field.name for field in fields(kind))
        yield f"{kind.__name__} keys: {keys}"


def described():
    return [*python_lines(), *command_lines(), *config_lines()]


def has_runnable_example(public):
    examples = doctest.DocTestParser().get_examples(public.__doc__ or "")
    return any(not example.options.get(doctest.SKIP) for example in examples)


def test_the_list_has_every_public_name_once():
    assert [name for name, _ in listed_members()] == sorted(lda.__all__)


def test_the_interface_is_as_pinned():
    assert described() == PIN.read_text(encoding="utf-8").splitlines()


def parts_of(line):
    """Return a line's subject, the parts whose order matters, and those whose order does not."""
    if line.startswith("torchlda ") or " keys: " in line:
        words = line.split()
        return " ".join(words[:2]), [], words[2:]
    subject, _, signature = line.removesuffix(")").partition("(")
    parameters = re.split(r", (?![^()]*\))", signature) if signature else []
    star = parameters.index("*") if "*" in parameters else len(parameters)
    return subject, parameters[:star], parameters[star + 1 :]


def breaks(old_line, new_line):
    """Return whether a call that fits `old_line` could fail, or mean something else."""
    _, old_ordered, old_free = parts_of(old_line)
    _, ordered, free = parts_of(new_line)
    # An argument that was required may gain a default.
    ordered = [x.partition("=")[0] if x.partition("=")[0] in old_ordered else x for x in ordered]
    added = {*ordered, *free} - {*old_ordered, *old_free}
    needs_more = old_line.endswith(")") and any("=" not in x and x[0] != "*" for x in added)
    is_kept = ordered[: len(old_ordered)] == old_ordered and {*old_free} <= {*ordered, *free}
    return needs_more or not is_kept


@pytest.mark.parametrize("new", ["f(b=1, a)", "f(a, b=2)", "f(a, *, b=1)", "f(a, b=1, *, c)"])
def test_a_break_is_recognised(new):
    assert breaks("f(a, b=1)", new)


@pytest.mark.parametrize("released", RELEASED_PINS, ids=lambda path: path.stem)
def test_every_call_that_a_release_allowed_still_fits(released):
    today = {parts_of(line)[0]: line for line in PIN.read_text(encoding="utf-8").splitlines()}
    lines = released.read_text(encoding="utf-8").splitlines()
    assert [line for line in lines if breaks(line, today[parts_of(line)[0]])] == []


def test_every_public_name_has_a_docstring_with_an_example():
    """The examples themselves run as the package's doctests."""
    names = sorted(set(lda.__all__) - WITHOUT_DOCSTRING)
    lacking = [name for name in names if not has_runnable_example(getattr(lda, name))]
    assert not lacking, f"These have no example: {', '.join(lacking)}."


def test_no_two_classes_share_a_name():
    files_by_class = defaultdict(list)
    for file in sorted(PACKAGE.rglob("*.py")):
        for name in re.findall(r"^ *class (\w+)[(:[]", file.read_text(encoding="utf-8"), re.M):
            files_by_class[name].append(file.relative_to(PACKAGE).as_posix())
    shared = {name: files for name, files in files_by_class.items() if len(files) > 1}
    assert not shared, f"These names are shared: {shared}."


if __name__ == "__main__":
    PIN.write_text("\n".join(described()) + "\n", encoding="utf-8")
