"""The loop over a stepper's steps, for a stepper that its user has compiled.

A call of compiled code costs about as much as a small step. So on a CPU the loop itself is
compiled, as a scan, and Inductor writes it in C++. On a GPU, and for gradients, one step is
compiled and Python calls it in turn, which is the form that a CUDA graph can replay.

PyTorch keeps its scan and its compiler's settings in private modules, and only this file uses them.
"""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import torch
from torch import Tensor, nn

from torchlda.core.compiled import CompiledCall, compilation_of
from torchlda.core.records import Record
from torchlda.core.stacks import Stack
from torchlda.core.transforms import is_transformed

State = TypeVar("State", bound=Record)
Input = TypeVar("Input", bound=Record)
Output = TypeVar("Output", bound=Record)
AnyRecord = TypeVar("AnyRecord", bound=Record)
Step = Callable[[State, Input], tuple[State, Output]]

# Every stepper shares the two functions that are compiled here, with a version for each kind and
# shape of problem. PyTorch's own limit of 8 versions would stop a sweep.
MOST_VERSIONS = 256
# The first step is taken as it is, and the compiler makes a special case of a loop of one step.
FEWEST_STEPS = 3
# A compiled step is taken to be wrong if it is off by more than this share of a tensor's largest
# value. A false alarm costs only speed.
ROUNDING_SHARE = 1e-3


def compiled_steps(
    stepper: nn.Module, step: Step[State, Input, Output], start: State, inputs: Stack[Input]
) -> tuple[Stack[State], Stack[Output]] | None:
    """Take `step` for each of the `inputs` in compiled code. Return all the states and outputs.

    The result is None if `stepper` is not compiled, or if the steps are too few. The caller then
    takes them itself. It is also None if the compiler fails, which gives one warning.
    """
    compilation = compilation_of(stepper)
    if compilation is None or len(inputs) < FEWEST_STEPS or is_transformed():
        return None
    from torch._dynamo.exc import TorchDynamoException  # a slow import

    # A plain step reports bad input in its own words, and gives the state its lasting shapes.
    state, output = step(start, inputs.copy_of(0))
    later = inputs[1:]
    tensors = [*state.tensors(), *output.tensors()]
    suits_scan = all(values.is_cpu and not values.requires_grad for values in tensors)
    try:
        taken = None
        if suits_scan and compilation.can_scan:
            taken = _scanned_if_sound(compilation, step, state, later, output)
            compilation.can_scan = taken is not None
        if taken is None:
            with _compiler_settings(in_cpp=False):
                taken = _called_in_turn(compilation, step, state, later, output)
    except (TorchDynamoException, ImportError) as error:  # an older PyTorch lacks some parts
        compilation.give_up(error)
        return None
    states, outputs = taken
    return Stack.of([[state], states]), Stack.of([[output], outputs])


def _scanned_if_sound(
    compilation: CompiledCall, step: Step, state: State, inputs: Stack[Input], like_output: Output
) -> tuple[Sequence[State], Sequence[Output]] | None:
    """Return what `_scanned` does, or None if the step does not suit a scan or comes out wrong.

    Inductor's C++ loop gives some products of a Python number and a complex or an integer tensor
    the wrong type, and then misreads them without an error. So for each shape of problem, the
    loop's first step is compared once with the plain step.
    """
    from torch._dynamo.exc import BackendCompilerFailed, TorchDynamoException

    try:
        with _compiler_settings(in_cpp=True):
            states, outputs = _scanned(compilation, step, state, inputs, like_output)
    except BackendCompilerFailed:
        raise
    except (TorchDynamoException, ImportError):  # a scan asks more of a step than the compiler does
        return None

    first = inputs.copy_of(0)
    shapes = tuple((values.shape, values.dtype) for values in [*state.tensors(), *first.tensors()])
    if shapes not in compilation.checked_shapes:
        plain_state, plain_output = step(state, first)
        if not (
            _agree(states.copy_of(0), plain_state) and _agree(outputs.copy_of(0), plain_output)
        ):
            return None
        compilation.checked_shapes.add(shapes)
    return states, outputs


def _agree(found: Record, expected: Record) -> bool:
    """Return whether two records differ by no more than rounding errors might."""
    for values, reference in zip(_real_tensors(found), _real_tensors(expected), strict=True):
        reference = reference.double()
        magnitudes = reference.abs().nan_to_num(posinf=0)
        tolerance = ROUNDING_SHARE * float(magnitudes.max()) if magnitudes.numel() else 0.0
        if not torch.allclose(values.double(), reference, rtol=0, atol=tolerance, equal_nan=True):
            return False
    return True


def _scanned(
    compilation: CompiledCall, step: Step, state: State, inputs: Stack[Input], like_output: Output
) -> tuple[Stack[State], Stack[Output]]:
    """Take all the steps in one call of compiled code."""
    start = [values.detach() for values in _fresh_tensors(state)]
    # A tensor that is one value for all steps would be copied out in full at every step.
    tensors = [values.detach() for values in _real_tensors(inputs.whole)]
    shared = [values[:1] if values.stride(0) == 0 else None for values in tensors]
    series = [values for values in tensors if values.stride(0) != 0]
    for values in series:
        torch._dynamo.maybe_mark_dynamic(values, 0)  # so one version serves any number of steps
    forms = _form(state), _form(inputs.whole)
    states, outputs = compilation.of(_scan)(step, *forms, start, series, shared)
    count = len(inputs)
    return Stack(_filled(state, states), count), Stack(_filled(like_output, outputs), count)


def _called_in_turn(
    compilation: CompiledCall, step: Step, state: State, inputs: Stack[Input], like_output: Output
) -> tuple[Sequence[State], Sequence[Output]]:
    """Take each step by its own call of compiled code."""
    real_step = compilation.of(_real_step)
    forms = _form(state), _form(inputs.whole)
    carried = _fresh_tensors(state)
    states = []
    outputs = []
    for given in zip(*_real_tensors(inputs.whole), strict=True):
        carried, output = real_step(step, *forms, carried, list(given))
        # A CUDA graph overwrites its results when it is replayed, so they are copied.
        carried = [values.clone() for values in carried]
        states.append(_filled(state, carried))
        outputs.append(_filled(like_output, [values.clone() for values in output]))
    return states, outputs


def _scan(
    step: Step,
    like_state: Record,
    like_input: Record,
    start: list[Tensor],
    series: list[Tensor],
    shared: list[Tensor | None],
) -> tuple[list[Tensor], list[Tensor]]:
    """Return the real tensors of the state and of the output after each step, `[T, ...]`.

    The inputs' tensors are those of `shared`, `[1, ...]`, with the `series` where that has None.
    """
    from torch._higher_order_ops.scan import scan

    def body(carried: list[Tensor], of_series: list[Tensor]) -> tuple[list[Tensor], object]:
        remaining = list(of_series)
        given = [remaining.pop(0) if values is None else values[0] for values in shared]
        state, output = _real_step(step, like_state, like_input, carried, given)
        return state, ([values.clone() for values in state], output)

    return scan(body, start, series)[1]


def _real_step(
    step: Step, like_state: Record, like_input: Record, carried: list[Tensor], given: list[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """Take one step between lists of real tensors, of which the results share no memory."""
    state, output = step(_filled(like_state, carried), _filled(like_input, given))
    return _fresh_tensors(state), _fresh_tensors(output)


def _fresh_tensors(record: Record) -> list[Tensor]:
    """Return copies of the `_real_tensors`, with the plain strides that a scan insists on."""
    tensors = _real_tensors(record)
    return [values.clone(memory_format=torch.contiguous_format) for values in tensors]


def _real_tensors(record: Record) -> list[Tensor]:
    """Return the tensors of a record, with each complex one as real pairs `[..., 2]`."""
    tensors = []

    def note(values: Tensor) -> Tensor:
        tensors.append(torch.view_as_real(values.resolve_conj()) if values.is_complex() else values)
        return values

    record.map(note)
    return tensors


def _form(record: AnyRecord) -> AnyRecord:
    """Return a record with empty tensors of the same types, as a pattern for `_filled`."""
    return record.map(lambda values: values.new_empty(0))


def _filled(like: AnyRecord, tensors: Sequence[Tensor]) -> AnyRecord:
    """Undo `_real_tensors`: return the record of the form `like` that holds these `tensors`."""
    remaining = list(tensors)

    def following(pattern: Tensor) -> Tensor:
        values = remaining.pop(0)
        return torch.complex(values[..., 0], values[..., 1]) if pattern.is_complex() else values

    return like.map(following)


@contextmanager
def _compiler_settings(in_cpp: bool) -> Iterator[None]:
    """Set the compiler up for a stepper's loop, for the time being."""
    from torch._dynamo import config as tracing
    from torch._dynamo import error_on_graph_break
    from torch._inductor import config as generating

    def is_news(record: logging.LogRecord) -> bool:
        return "c-shim" not in record.getMessage()  # which Inductor logs for every factorisation

    logger = logging.getLogger("torch._inductor.ir")
    logger.addFilter(is_news)
    try:
        with (
            tracing.patch(cache_size_limit=MOST_VERSIONS, automatic_dynamic_shapes=False),
            # By default, code that was compiled for a module with no hooks would serve one with.
            tracing.patch(skip_nnmodule_hook_guards=False),
            tracing.patch(capture_scalar_outputs=in_cpp),  # the scan's counter is such a scalar
            error_on_graph_break(True),  # a step that is compiled in pieces is slower than before
            generating.patch(cpp_wrapper=in_cpp),
            warnings.catch_warnings(),
        ):
            # Inductor's remarks are about our code, so a user can do nothing about them.
            warnings.filterwarnings("ignore", module=r"torch\._inductor")
            yield
    finally:
        logger.removeFilter(is_news)
