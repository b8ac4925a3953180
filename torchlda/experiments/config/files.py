"""Finding, reading and overriding config files.

Nothing heavy is imported here, so that `torchlda list` is quick.
"""

import re
from collections.abc import Sequence
from functools import lru_cache
from os import PathLike
from pathlib import Path

import yaml

from torchlda.core.errors import InputError, unknown_name_error
from torchlda.core.limits.yaml_size import require_bounded_yaml

Tree = dict[str, object]  # a config, or a part of one, as plain nested values

DEFAULT_SIZE = "quick"  # the name of a config's size as it is written
TO_BE_GIVEN = "???"  # the value of a key that a config leaves for an override to set

# PyYAML takes numbers such as 1e-3 and -.5 for text. This pattern matches them.
SHORT_FLOAT = re.compile(r"^[-+]?((\d+\.?\d*|\.\d+)[eE][-+]?\d+|\.\d+)$")


class _ConfigLoader(yaml.SafeLoader):
    """Reads 1e-3 and -.5 as numbers and dates as text, and refuses a key that is given twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict:
        earlier_keys = []
        for key, _ in node.value:
            if key.value in earlier_keys:
                problem = f"{key.value} is given twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            earlier_keys.append(key.value)
        return super().construct_mapping(node, deep)


_ConfigLoader.add_implicit_resolver("tag:yaml.org,2002:float", SHORT_FLOAT, list("-+.0123456789"))
_ConfigLoader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)


def shipped() -> dict[str, Path]:
    """Return the files of the configs that come with torchlda, by their names `folder/name`."""
    package = Path(__file__).parents[2]
    folder = package / "configs"  # a wheel has them inside the package
    if not folder.is_dir():
        folder = package.parent / "configs"
    return {f"{path.parent.name}/{path.stem}": path for path in sorted(folder.glob("*/*.yaml"))}


def find_config(config: str | PathLike[str]) -> tuple[str, Path]:
    """Return the name and the file of a config, given its file or its name as a shipped one."""
    path = Path(config)
    if path.is_file():
        return path.stem, path
    name = path.as_posix()
    known = shipped()
    if name not in known:
        raise unknown_name_error("There is no file or shipped config", str(config), known)
    return name, known[name]


def read_config(path: Path) -> Tree:
    """Return the content of a config file."""
    tree = _parse_yaml(path.read_bytes(), str(path))
    if not isinstance(tree, dict):
        raise InputError(f"{path} is not a config: expected lines of `key: value`.")
    return tree


def prepared_config(
    config: str | PathLike[str], overrides: Sequence[str]
) -> tuple[str, Path, Tree]:
    """Return a config's name, its file, and its content with the `overrides` applied."""
    name, path = find_config(config)
    tree = read_config(path)
    apply_overrides(tree, overrides)
    require_given(tree)
    return name, path, tree


def apply_overrides(tree: Tree, overrides: Sequence[str]) -> None:
    """Change `tree` by each of `overrides`, which are written `key=value`.

    A key that is swept is narrowed to that value, or to that list of values. `sweep.key=[...]`
    adds an axis to the sweep. `size=NAME` stands for the changes under `sizes`, and comes first.
    """
    changes = []
    for override in overrides:
        key, equals, text = override.partition("=")
        if not (key and equals):
            raise InputError(f"Expected key=value, such as steps=2000, not {override!r}.")
        changes.append((key, _parse_yaml(text, override)))
    size = dict(changes).get("size")
    if _is_label_on_axis_called_size(tree, size):
        size = None
    elif size is not None:
        changes = [(key, value) for key, value in changes if key != "size"]
    for key, value in [*_take_size(tree, size).items(), *changes]:
        _change(tree, key, value)
    if size is not None:
        tree["size"] = size


def _is_label_on_axis_called_size(tree: Tree, value: object) -> bool:
    """Return whether `size=value` narrows an axis of the sweep, and names none of the `sizes`."""
    sizes = tree.get("sizes")
    names = [DEFAULT_SIZE, *map(str, sizes)] if isinstance(sizes, dict) else []
    return any("size" in block for block in sweep_blocks(tree)) and str(value) not in names


def _take_size(tree: Tree, asked: object) -> dict:
    """Remove `sizes` from `tree`, and return the changes of the size that is `asked` for.

    What remains describes one run, so the copy in the run's folder has a `size` and no `sizes`.
    """
    sizes = tree.pop("sizes", None)
    written = tree.get("size", DEFAULT_SIZE)
    if sizes is None:
        sizes = {str(written): {}}
    elif isinstance(sizes, dict) and all(isinstance(each, dict) for each in sizes.values()):
        sizes = {DEFAULT_SIZE: {}} | sizes
    else:
        raise InputError("sizes must map each name to its changes, as in {full: {steps: 200000}}.")
    size = str(written if asked is None else asked)
    if size not in sizes:
        raise unknown_name_error("This config has no size", size, map(str, sizes))
    return sizes[size]


def _change(tree: Tree, key: str, value: object) -> None:
    """Apply one override to `tree`."""
    blocks = sweep_blocks(tree)
    if key.startswith("sweep."):
        axis = {key.removeprefix("sweep."): value}
        tree["sweep"] = [block | axis for block in blocks]
    elif any(key in block for block in blocks):
        tree["sweep"] = _narrowed(blocks, key, value if isinstance(value, list) else [value])
    else:
        _require_not_swept(blocks, key)
        set_dotted_key(tree, key, value)


def sweep_blocks(tree: Tree) -> list[dict]:
    """Return the sweep as a list of blocks. A block maps axes to their choices.

    The settings of a block are all the combinations of its axes, and the sweep is their union.
    """
    sweep = tree.get("sweep") or {}
    blocks: list = sweep if isinstance(sweep, list) else [sweep]
    if not all(isinstance(block, dict) for block in blocks):
        raise InputError("sweep must map keys to lists of values, or be a list of such mappings.")
    return blocks


def set_dotted_key(tree: dict, key: str, value: object) -> None:
    """Set a key such as `flow.basis.kmax`, and make any groups of keys that lead to it.

    A class that was given by its name alone can gain arguments this way too.
    """
    *parents, last = key.split(".")
    for parent in parents:
        child = tree.get(parent)
        if child is None:
            tree[parent] = {}
        elif isinstance(child, str):
            tree[parent] = {"class": child}
        elif not isinstance(child, dict):
            raise InputError(f"Cannot set {key}: {parent} is a value, not a group of keys.")
        tree = tree[parent]
    tree[last] = value


def is_within(key: str, group: object) -> bool:
    """Return whether the dotted `key` is `group` itself, or one of the keys inside it."""
    return f"{key}.".startswith(f"{group}.")


def _narrowed(blocks: list[dict], axis: str, wanted: list) -> list[dict]:
    """Return `blocks` with only the `wanted` values, or labels, on one `axis`."""
    labelled_axes = [block[axis] for block in blocks if isinstance(block.get(axis), dict)]
    if not labelled_axes:
        return [block | {axis: wanted} for block in blocks]

    known = {label for choices in labelled_axes for label in choices}
    for label in wanted:
        if isinstance(label, dict | list) or label not in known:
            raise unknown_name_error(f"The sweep over {axis} has no", label, map(str, known))
    narrowed = []
    for block in blocks:
        choices = block.get(axis, {})
        kept = {label: choices[label] for label in wanted if label in choices}
        narrowed.append(block | {axis: kept})
    return narrowed


def _require_not_swept(blocks: list[dict], key: str) -> None:
    """Refuse to set a key that the sweep would then set again."""
    for block in blocks:
        for axis, choices in block.items():
            for swept in _keys_set_by(axis, choices):
                if is_within(key, swept):
                    raise InputError(
                        f"The sweep over {axis} sets {swept}, so {key} would be lost. "
                        f"To keep it, add it to the sweep as sweep.{key}=[...]. "
                        f"To choose among the sweep's own settings, give {axis}=... instead."
                    )


def _keys_set_by(axis: str, choices: object) -> list[str]:
    """Return the keys that an axis sets: its own name, or those of its labelled choices."""
    if not isinstance(choices, dict):
        return [axis]
    keys: list[str] = []
    for changes in choices.values():
        if isinstance(changes, dict):
            keys.extend(changes)
    return keys


def _parse_yaml(text: str | bytes, source: str) -> object:
    """Return the value of some YAML `text`. An error names its `source`."""
    try:
        return _unshared(_loaded(text, source))
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        line = f" on line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{source} is not valid YAML{line}: {error.problem}.") from None
    except (yaml.YAMLError, UnicodeError):
        raise InputError(f"{source} is not valid YAML text. Save it as UTF-8.") from None
    except ValueError as error:
        raise InputError(f"{source} has a value that cannot be read: {error}.") from None


@lru_cache
def _loaded(text: str | bytes, source: str) -> object:
    """Return the value of `text`. Parsing is slow, so it is remembered, and must not be changed."""
    require_bounded_yaml(text, source)
    return yaml.load(text, _ConfigLoader)


def _unshared(value: object) -> object:
    """Return a copy in which YAML's aliases are separate, so that an override changes only one."""
    if isinstance(value, dict):
        return {key: _unshared(child) for key, child in value.items()}
    if isinstance(value, list):
        return [_unshared(child) for child in value]
    return value


def keys_to_give(tree: Tree, prefix: str = "") -> list[str]:
    """Return the dotted keys whose value is still `???`."""
    keys = []
    for key, value in tree.items():
        if isinstance(value, dict):
            keys += keys_to_give(value, f"{prefix}{key}.")
        elif value == TO_BE_GIVEN:
            keys.append(f"{prefix}{key}")
    return keys


def require_given(tree: Tree) -> None:
    """Refuse a config that still lacks values that only its user can give."""
    missing = keys_to_give(tree)
    if missing:
        overrides = " ".join(f"{key}=..." for key in missing)
        raise InputError(
            f"This config runs on your own data. Give it with the overrides {overrides}"
        )
