"""From a config's plain values to objects, checked against the signatures of the classes that it names."""

import inspect
import math
from collections import abc
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, partial, reduce
from importlib import import_module
from pkgutil import resolve_name
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, cast, get_args, get_origin, get_type_hints

import torch

from torchlda.core.errors import InputError, unknown

Built = TypeVar("Built")
MODEL_SUFFIXES = ".pt", ".pth", ".ckpt"
WORDS = {
    int: "a whole number",
    float: "a number",
    complex: "a number",
    bool: "true or false",
    str: "text",
    NoneType: "null",
}


class _MismatchError(InputError):
    """The value is not of this kind at all, so another member of a union may fit."""

    def __init__(self, path: str, value: object, *expected: str) -> None:
        super().__init__(f"{path} must be {' or '.join(dict.fromkeys(expected))}, not {value!r}.")
        self.path, self.expected = path, expected


@dataclass(frozen=True)
class Builder:
    """Builds values.

    Attributes:
        batched: Given the dotted key and the number of each `Values` argument, returns what to pass instead.
        siblings: Keys that others read from the same top level, to suggest for a mistyped one.
        named: What makes each of the models that may be named in place of a class.
    """

    batched: Callable[[str, complex], object] = lambda path, number: number
    siblings: abc.Sequence[str] = ()
    named: Mapping[str, Callable[[], object]] = field(default_factory=dict)

    def __call__(self, kind: type[Built], spec: object, default: type | None = None) -> Built:
        """The object that `spec` describes. Without a `class` key it is a `default`, or else a `kind`."""
        return cast(Built, self._value(spec, kind, "", default))

    def at(self, path: str, kind: type, spec: object) -> object:
        """The value of the key `path`."""
        return self._value(spec, kind, path)

    def _value(self, spec: object, kind: object, path: str, default: object = None) -> object:
        origin, parts = get_origin(kind) or kind, get_args(kind)
        if origin is Annotated:
            value = self._value(spec, parts[0], path)
            return (
                self.batched(path, value) if "batched" in parts and isinstance(value, int | float | complex) else value
            )
        if origin in (Union, UnionType):
            return self._either(spec, parts, path, default)
        if origin is Literal:
            if isinstance(spec, str) and spec not in parts and len(parts) > 1:
                raise unknown(f"{path} cannot be", spec, map(str, parts))
            return _checked(spec, spec in parts, path, *map(repr, parts))
        if origin in WORDS:
            return _scalar(spec, cast(type, origin), path)
        if origin in (list, tuple, abc.Sequence, torch.Tensor):
            return self._sequence(spec, origin, parts, path)
        if origin in (dict, abc.Mapping):
            items = _checked(spec, isinstance(spec, dict) and "class" not in spec, path, "a mapping")
            return {
                key: self._value(x, parts[1] if parts else Any, f"{path}.{key}") for key, x in cast(dict, items).items()
            }
        if origin is abc.Callable:
            supplied = len(parts[0]) if parts and isinstance(parts[0], list) else 0
            return _giving(self._call(spec, path, default, supplied), parts[-1] if parts else Any, path)
        if kind in (Any, object) or not isinstance(origin, type):
            return self._made(spec, object, path, None) if isinstance(spec, dict) and "class" in spec else spec
        return self._made(spec, origin, path, default if isinstance(default, type) else origin)

    def _either(self, spec: object, kinds: tuple, path: str, default: object) -> object:
        expected: list[str] = []
        for kind in kinds:
            try:
                return self._value(spec, kind, path, default)
            except _MismatchError as error:
                if error.path != path:
                    raise
                expected += error.expected
        raise _MismatchError(path, spec, *expected)

    def _sequence(self, spec: object, origin: object, parts: tuple, path: str) -> object:
        items = cast(list, _checked(spec, isinstance(spec, list), path, "a list"))
        if origin is torch.Tensor:
            try:
                return torch.tensor(items)
            except (TypeError, ValueError, RuntimeError):
                raise _MismatchError(path, spec, "an array of numbers") from None
        kinds = parts if origin is tuple and parts and parts[-1] is not ... else (parts[:1] or (Any,)) * len(items)
        nested = any(isinstance(x, list) and kind in WORDS for x, kind in zip(items, kinds, strict=False))
        _checked(spec, len(kinds) == len(items) and not nested, path, f"a list of {len(kinds)} values")
        values = [self._value(x, kind, f"{path}[{i}]") for i, (x, kind) in enumerate(zip(items, kinds, strict=True))]
        return tuple(values) if origin is tuple else values

    def _made(self, spec: object, kind: type, path: str, default: object) -> object:
        make = self._call(spec, path, default, 0)
        try:
            made = make()
        except (TypeError, ValueError) as error:
            raise InputError(f"{path}: {error}" if path else str(error)) from None
        except RuntimeError as error:
            given = spec if isinstance(spec, dict) else {}
            if not (lists := [key for key, value in given.items() if isinstance(value, list)]):
                raise
            key = f"{path}.{lists[0]}".lstrip(".")
            raise InputError(
                f"{key} is a list that does not fit ({error}). To try each value, use sweep.{key}."
            ) from None
        if not isinstance(made, kind):
            raise InputError(f"{path or 'class'} must be a {kind.__name__}, but is a {type(made).__name__}.")
        return made

    def _call(self, spec: object, path: str, default: object, supplied: int) -> Callable[..., object]:
        """The callable that `spec` names, with its arguments but for the first `supplied`."""
        if not isinstance(spec, str | dict):
            raise _MismatchError(path, spec, "a class and its arguments")
        given = {"class": spec} if isinstance(spec, str) else dict(spec)
        if model := self._model(given, path):
            return model
        target = _resolve(given.pop("class"), path, self.named) if "class" in given else default
        prefix = path and f"{path}."
        if not callable(target) or inspect.isabstract(target):
            raise InputError(f"{prefix}class is missing: name the class to build.")
        parameters, hints = _signature(target)
        named = {p.name: p for p in parameters[supplied:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
        extra = [key for key in given if key not in named]
        if extra and not any(p.kind is p.VAR_KEYWORD for p in parameters):
            raise unknown(
                f"{path or 'The config'} ({_name(target)}) has no key",
                extra[0],
                [*named, *(() if path else self.siblings)],
            )
        if missing := [name for name, p in named.items() if p.default is p.empty and name not in given]:
            raise InputError(f"{prefix}{missing[0]} is missing: {_name(target)} needs it.")
        defaults = {name: p.default for name, p in named.items() if p.default is not p.empty}
        arguments = {
            key: self._value(value, hints.get(key, Any), prefix + key, defaults.get(key))
            for key, value in given.items()
        }
        return partial(target, **arguments)

    def _model(self, given: dict, path: str) -> Callable[[], object] | None:
        """What makes the model that is named or in a file, or a part of one such as `linear.basis`."""
        name, arguments = str(given.get("class")), {key: x for key, x in given.items() if key != "class"}
        if name.endswith(MODEL_SUFFIXES):
            return self._call({"class": "load_model", "path": name, **arguments}, path, None, 0)
        first, *rest = name.split(".")
        if first not in self.named:
            return None
        if arguments:
            raise InputError(f"{path} is the model {first}, which takes no keys: change models.{first} instead.")

        def make() -> object:
            try:
                return reduce(getattr, rest, self.named[first]())
            except AttributeError:
                raise InputError(f"the model {first} has no {'.'.join(rest)}.") from None

        return make


def model_files(spec: object) -> set[str]:
    """The paths of the model files that are named anywhere in `spec`."""
    if isinstance(spec, dict):
        loaded = str(spec.get("class")).endswith("load_model") and "path" in spec
        return model_files(list(spec.values())) | ({str(spec["path"])} if loaded else set())
    if isinstance(spec, list):
        return {path for part in spec for path in model_files(part)}
    return {spec} if isinstance(spec, str) and spec.endswith(MODEL_SUFFIXES) else set()


@contextmanager
def in_float64() -> Iterator[None]:
    """Parameters are derived in full precision, so that they do not depend on whether they were batched."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def _checked(spec: object, fits: bool, path: str, *expected: str) -> object:
    if not fits:
        raise _MismatchError(path, spec, *expected)
    return spec


def _giving(call: Callable[..., object], kind: object, path: str) -> Callable[..., object]:
    """`call`, unless it is one of torchlda's and is known not to give a `kind`."""
    target = getattr(call, "func", call)
    if isinstance(kind, type) and kind is not Any and target.__module__.startswith("torchlda."):
        gives = target if isinstance(target, type) else _signature(target)[1].get("return", kind)
        if not any(isinstance(each, type) and issubclass(each, kind) for each in get_args(gives) or [gives]):
            raise InputError(f"{path} must make a {kind.__name__}, which {_name(target)} does not.")
    return call


def _scalar(spec: object, kind: type, path: str) -> object:
    if kind is complex and isinstance(spec, str):
        try:
            number = complex(spec.replace(" ", ""))
            return number if number.imag else number.real
        except ValueError:
            pass
    if isinstance(spec, float) and math.isnan(spec):
        raise _MismatchError(path, spec, WORDS[kind])
    if kind is int and isinstance(spec, float) and spec.is_integer():
        return int(spec)
    return _checked(
        spec, type(spec) is kind or (kind in (float, complex) and type(spec) in (int, float)), path, WORDS[kind]
    )


def _name(target: object) -> str:
    return getattr(target, "__qualname__", str(target))


@cache
def _signature(target: Callable[..., object]) -> tuple[list[inspect.Parameter], dict[str, object]]:
    function = inspect.getattr_static(target, "__init__") if isinstance(target, type) else target
    try:
        parameters = list(inspect.signature(function).parameters.values())[isinstance(target, type) :]
    except ValueError:  # written in C
        return [inspect.Parameter("arguments", inspect.Parameter.VAR_KEYWORD)], {}
    try:
        return parameters, get_type_hints(function, include_extras=True)
    except (NameError, TypeError):  # annotations that only a type checker can resolve
        return parameters, {}


def _resolve(name: object, path: str, models: abc.Iterable[str]) -> object:
    """One of torchlda's public names, or a dotted path to anything importable."""
    library, where = import_module("torchlda"), f"{path or 'The config'} names the unknown class"
    first, *rest = str(name).removeprefix("torchlda.").split(".")
    if first in library.__all__:
        try:
            return reduce(getattr, rest, getattr(library, first))
        except AttributeError:
            raise unknown(where, name, [f"{first}.{x}" for x in vars(getattr(library, first)) if x[0] != "_"]) from None
    try:
        return resolve_name(str(name))
    except (ImportError, AttributeError, ValueError) as error:
        if rest:
            raise InputError(f"{where} {name!r}: {error}.") from None
        raise unknown(where, name, [*library.__all__, *models]) from None
