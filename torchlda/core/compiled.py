"""Taking a module that `torch.compile` has wrapped.

The wrapper is not an instance of its module's class, and the module's other methods call its
`forward` past the wrapper. So whatever takes a module takes it out of the wrapper, and compiles it
in place with the same options, as `module.compile()` would. PyTorch has no public way to do this,
and this is the only file that knows how its wrapper is made.
"""

import inspect
import warnings
from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import wraps
from typing import TypeVar, cast

import torch
from torch import Tensor, nn

from torchlda.core.bundles import Bundle
from torchlda.core.errors import InputError, InputWarning

WRAPPED = "_orig_mod"  # the wrapper's name for its module, which shows in a `state_dict`
COMPILER = "dynamo_ctx"  # the wrapper's function that compiles with the user's options

T = TypeVar("T")
AnyModule = TypeVar("AnyModule", bound=nn.Module)
AnyFunction = TypeVar("AnyFunction", bound=Callable[..., object])
Compiler = Callable[[Callable[..., object]], Callable[..., object]]


class CompiledCall:
    """What calling a `module` does once it is compiled in place by a `compiler`."""

    def __init__(self, module: nn.Module, compiler: Compiler) -> None:
        call = module._call_impl

        def call_from_outside(*arguments: object, **options: object) -> object:
            return call(*arguments, **options)

        # The compiler passes over PyTorch's own layers, unless it enters them from other code.
        is_layer = type(module).forward.__module__.startswith("torch.")
        self.name = type(module).__name__
        self.compiler = compiler
        self.plain = call
        self.compiled = compiler(call_from_outside if is_layer else call)
        self.has_failed = False
        self.can_scan = True  # until `loops` finds that the module's step does not suit a scan
        self.checked_shapes: set[object] = set()  # for which `loops` has found the scan right
        self._functions: dict[object, Callable[..., object]] = {}

    def __call__(self, *arguments: object, **options: object) -> object:
        if torch.compiler.is_compiling():
            return self.compiled(*arguments, **options)
        from torch._dynamo.exc import BackendCompilerFailed

        if not self.has_failed:
            try:
                return self.compiled(*map(_traceable, arguments), **options)
            except BackendCompilerFailed as error:
                self.give_up(error)
        return self.plain(*arguments, **options)

    def of(self, function: AnyFunction) -> AnyFunction:
        """Return another `function`, compiled with the module's options."""
        if function not in self._functions:
            self._functions[function] = self.compiler(function)
        return cast(AnyFunction, self._functions[function])

    def give_up(self, error: Exception) -> None:
        """Warn that the compiler has failed with this `error`, and do without it from now on."""
        self.has_failed = True
        cause = getattr(error, "inner_exception", error)
        first_line = str(cause).strip().partition("\n")[0]
        warnings.warn(
            f"{self.name} could not be compiled, so it runs as it is, with the same results. "
            f"PyTorch says: {first_line}",
            InputWarning,
            stacklevel=2,
        )


def compilation_of(module: nn.Module) -> CompiledCall | None:
    """Return how `module` is compiled, or None if it is not or if the compiler has failed on it."""
    call = module._compiled_call_impl
    return call if isinstance(call, CompiledCall) and not call.has_failed else None


def accepted(value: T) -> T:
    """Return the module in a wrapper from `torch.compile`, now compiled in place.

    Anything else is returned as it is.

    Raises:
        InputError: If the wrapper has hooks of its own, which would never run.
    """
    if not _is_wrapper(value):
        return value
    wrapper = cast(nn.Module, value)
    module = wrapper.get_submodule(WRAPPED)
    forward_hooks = wrapper._forward_hooks or wrapper._forward_pre_hooks
    if forward_hooks or wrapper._backward_hooks or wrapper._backward_pre_hooks:
        raise InputError(
            f"The hooks on this compiled {type(module).__name__} would not run. "
            "Register them on the module itself, before torch.compile wraps it."
        )
    module._compiled_call_impl = CompiledCall(module, vars(wrapper)[COMPILER])
    return cast(T, module)


class AcceptsCompiled(nn.Module):
    """A module whose constructor's arguments and whose attributes are all `accepted`.

    This holds for every subclass, so a user's own filter or flow need do nothing.
    """

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            cls.__init__ = _accepting(cls.__init__)  # type: ignore[method-assign]

    def __setattr__(self, name: str, value: Tensor | nn.Module) -> None:
        super().__setattr__(name, accepted(value))

    def compile(self, *arguments: object, **options: object) -> None:
        """Compile `forward` and any loop of steps in place, with the options of `torch.compile`."""
        compile_with = cast(Callable[..., Compiler], torch.compile)
        self._compiled_call_impl = CompiledCall(self, compile_with(*arguments, **options))


def copy_with_compilation(module: AnyModule) -> AnyModule:
    """Return a deep copy of `module`. Unlike in `deepcopy`'s, its compiled parts stay compiled."""
    copied = deepcopy(module)
    for part, copied_part in zip(module.modules(), copied.modules(), strict=True):
        call = part._compiled_call_impl
        compiler = None if call is None else _compiler_of(call)
        if compiler is not None:
            copied_part._compiled_call_impl = CompiledCall(copied_part, compiler)
    return copied


def plain_name(name: str) -> str:
    """Return the name that an entry of a `state_dict` would have if nothing were wrapped."""
    return name.replace(f"{WRAPPED}.", "")


def named_for(module: nn.Module, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return `state` under the names that `module` uses, whichever parts of either are wrapped."""
    own_names = {plain_name(name): name for name in module.state_dict()}
    return {own_names.get(plain_name(name), name): values for name, values in state.items()}


def _is_wrapper(value: object) -> bool:
    """Return whether `value` is what `torch.compile` makes of a module."""
    return isinstance(value, nn.Module) and WRAPPED in value._modules


def _compiler_of(call: Callable[..., object]) -> Compiler | None:
    """Return what compiled a module's `call`, or None if compilation was switched off."""
    if isinstance(call, CompiledCall):
        return call.compiler
    return inspect.getclosurevars(call).nonlocals.get("self")  # `nn.Module.compile` made it


def _traceable(value: object) -> object:
    """Return an argument with a copy of each complex view, on which the compiler would fail."""
    if isinstance(value, Bundle):
        return value._mapped(cast(Callable[[Tensor], Tensor], _traceable))
    if isinstance(value, Tensor) and value.is_complex() and value._base is not None:
        return value.clone()
    return value


def _accepting(constructor: Callable[..., None]) -> Callable[..., None]:
    """Return a `constructor` that gets each of its arguments `accepted`."""

    @wraps(constructor)
    def construct(self: nn.Module, /, *arguments: object, **options: object) -> None:
        options = {name: accepted(value) for name, value in options.items()}
        constructor(self, *map(accepted, arguments), **options)

    return construct
