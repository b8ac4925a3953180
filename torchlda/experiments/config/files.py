"""Finding, reading and overriding config files. Nothing heavy is imported, so `torchlda list` is quick."""

import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import yaml

from torchlda.core.errors import InputError, unknown

Tree = dict[str, object]


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 and -.5 as numbers and dates as text, and refuses a key given twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict:
        keys = [key.value for key, _ in node.value]
        if repeated := next((key for i, (key, _) in enumerate(node.value) if key.value in keys[:i]), None):
            raise yaml.MarkedYAMLError(problem=f"{repeated.value} is given twice", problem_mark=repeated.start_mark)
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?((\d+\.?\d*|\.\d+)[eE][-+]?\d+|\.\d+)$"), list("-+.0123456789")
)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)


def shipped() -> dict[str, Path]:
    """The configs that come with torchlda, by `folder/name`. A wheel has them inside the package."""
    package = Path(__file__).parents[2]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {f"{path.parent.name}/{path.stem}": path for path in sorted(folder.glob("*/*.yaml"))}


def locate(config: str | PathLike[str]) -> tuple[str, Path]:
    """The name and the file of a config given by either."""
    if (path := Path(config)).is_file():
        return path.stem, path
    if path.as_posix() not in shipped():
        raise unknown("There is no file or shipped config", str(config), shipped())
    return path.as_posix(), shipped()[path.as_posix()]


def read(path: Path) -> Tree:
    """The content of a config file."""
    tree = _parse(path.read_bytes(), str(path))
    if not isinstance(tree, dict):
        raise InputError(f"{path} is not a config: expected lines of `key: value`.")
    return tree


def override(tree: Tree, assignments: Sequence[str]) -> None:
    """Apply `key=value`. A key that is swept is narrowed to that value, or to a list of them."""
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not (key and equals):
            raise InputError(f"Expected key=value, such as steps=2000, not {assignment!r}.")
        value = _parse(text, assignment)
        values, blocks = value if isinstance(value, list) else [value], sweep_blocks(tree)
        if key.startswith("sweep."):
            tree["sweep"] = [block | {key.removeprefix("sweep."): value} for block in blocks]
            continue
        labelled = [block[key] for block in blocks if isinstance(block.get(key), dict)]
        labels = {label for axis in labelled for label in axis}
        if labelled and (wrong := [label for label in values if isinstance(label, dict | list) or label not in labels]):
            raise unknown(f"The sweep over {key} has no", wrong[0], map(str, labels))
        if any(key in block for block in blocks):
            tree["sweep"] = [_narrowed(block, key, values, bool(labelled)) for block in blocks]
        else:
            _require_free(blocks, key)
            assign(tree, key, value)


def _narrowed(block: dict, key: str, values: list, labelled: bool) -> dict:
    choices = block.get(key, {})
    return block | {key: {label: choices[label] for label in values if label in choices} if labelled else values}


def _require_free(blocks: list[dict], key: str) -> None:
    """Refuse to set what the sweep would set again."""
    for axis, choices in (item for block in blocks for item in block.items()):
        named = choices.values() if isinstance(choices, dict) else [{axis: None}]
        sets = [x for changes in named if isinstance(changes, dict) for x in changes]
        if taken := [x for x in sets if f"{key}.".startswith(f"{x}.")]:
            raise InputError(
                f"The sweep over {axis} sets {taken[0]}, so {key} would be lost. To keep it, add it to the sweep as "
                f"sweep.{key}=[...]. To choose among the sweep's own settings, give {axis}=... instead."
            )


def sweep_blocks(tree: Tree) -> list[dict]:
    """The sweep, as a list of products of axes."""
    sweep = tree.get("sweep") or {}
    blocks: list = sweep if isinstance(sweep, list) else [sweep]
    if not all(isinstance(block, dict) for block in blocks):
        raise InputError("sweep must map keys to lists of values, or be a list of such mappings.")
    return blocks


def assign(tree: dict, key: str, value: object) -> None:
    """Set the dotted `key`. A class given by its name alone gains arguments this way too."""
    *parents, last = key.split(".")
    for parent in parents:
        child = tree.get(parent)
        if child is None or isinstance(child, str):
            tree[parent] = {} if child is None else {"class": child}
        elif not isinstance(child, dict):
            raise InputError(f"Cannot set {key}: {parent} is a value, not a group of keys.")
        tree = tree[parent]
    tree[last] = value


def _parse(text: str | bytes, source: str) -> object:
    try:
        return _unshared(yaml.load(text, _Loader))
    except yaml.MarkedYAMLError as error:
        line = f" on line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{source} is not valid YAML{line}: {error.problem}.") from None
    except (yaml.YAMLError, RecursionError, ValueError):
        raise InputError(f"{source} is not valid YAML text. Save it as UTF-8.") from None


def _unshared(value: object) -> object:
    """A copy in which YAML's aliases are separate objects, so that an override changes one place only."""
    if isinstance(value, dict):
        return {key: _unshared(child) for key, child in value.items()}
    return [_unshared(child) for child in value] if isinstance(value, list) else value
