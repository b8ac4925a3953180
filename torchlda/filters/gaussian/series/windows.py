"""Taking a stack of the filter's windows by the bare recursion, where that is safe.

The recursion needs real, diagonal transitions. A mode that oscillates is therefore seen from axes
that turn with it. There it only decays, and its noise, which has no direction, is the same.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from torchlda.core import linalg
from torchlda.core.layout import (
    abs_squared,
    align_batch_axes,
    broadcast_shapes,
    diagonal,
    exp_i,
    repeat_for_parts,
    to_complex,
    to_real,
)
from torchlda.core.loops import compiled_steps
from torchlda.core.records import Record
from torchlda.core.stacks import DerivedStack, Stack
from torchlda.core.transforms import is_transformed
from torchlda.filters.base import Diagnostics
from torchlda.filters.gaussian.evidence import Evidence, Information, ObservationRows, Window
from torchlda.filters.gaussian.series.adjoint import Filtered, with_gradient
from torchlda.filters.gaussian.series.recursion import (
    RealBelief,
    RealEvidence,
    RealInformation,
    RealRows,
    RealWindow,
    filter_in_turn,
    kalman_step,
)
from torchlda.filters.gaussian.series.segments import filter_in_segments, segments_pay
from torchlda.filters.gaussian.state import (
    Gaussian,
    multiply_modes,
    predict,
)
from torchlda.flows.process import Transition

# With fewer windows than this, or with more entries than this in the batch's covariances, the
# filter's own step is as fast. Both are tuned for speed, and change the result only by rounding.
FEWEST_WINDOWS = 4
MOST_ENTRIES = 100_000
FEW_ROWS = 0.3  # as a share of the state's width
CHEAP_PRODUCT = 4_000_000  # a matrix product of this many multiplications costs less than the calls


def take_series(
    method: nn.Module, state: Gaussian, windows: Stack[Window], gain_factor: float
) -> tuple[Stack[Gaussian], Stack[Diagnostics]] | None:
    """Return the state after each of the `windows` of the filter `method`, and their diagnostics.

    The mean's increments are multiplied by `gain_factor`. The result is None if the filter's own
    steps would be as fast, or if they are needed for their guards against rounding.
    """
    count = len(windows)
    is_small = count >= FEWEST_WINDOWS and state.covariance.numel() <= MOST_ENTRIES
    is_plain = type(windows.whole.evidence) in (ObservationRows, Information)
    if not (is_small and is_plain) or is_transformed():
        return None
    tensors = [*state.tensors(), *windows.whole.tensors()]
    needs_gradient = torch.is_grad_enabled() and any(values.requires_grad for values in tensors)
    if needs_gradient:
        # The adjoint is that of the filter whose gain has no factor, and it has no forward mode.
        has_tangent = any(unpack_dual(values).tangent is not None for values in tensors)
        if gain_factor != 1 or has_tangent or not _adjoint_pays(state, windows.whole.evidence):
            return None

    batch, whole = _with_whole_batch(state, windows.whole)
    transitions = _between_evidence(whole)
    if not _can_start(state, transitions):
        return None
    phase = _phase(transitions.factor)
    start = _real_belief(state, batch)
    real_windows = _real_windows(transitions, whole.evidence, phase, batch)

    solve = partial(_solve, method, start, Stack(real_windows, count), gain_factor)
    filtered = with_gradient(solve, start, real_windows) if needs_gradient else solve()
    if not _needed_no_guard(start, real_windows, filtered):
        return None

    mean, covariance, misfit, log_det_S = (
        series.reshape(count, *batch, *series.shape[2:]) for series in filtered
    )
    states = _at_ends(Gaussian(to_complex(mean[..., 0, :]), covariance), phase, whole.trail)
    diagnostics = Diagnostics.gaussian(
        misfit[..., 0, 0], log_det_S, whole.evidence.count, whole.evidence.log_scale
    )
    return states, Stack(diagnostics, count)


def _adjoint_pays(state: Gaussian, evidence: Evidence) -> bool:
    """Return whether the adjoint is the faster way to the gradient.

    It multiplies whole covariances, which automatic differentiation avoids if the rows are few.
    """
    rows, width = evidence.matrix.shape[-2:]
    return rows >= FEW_ROWS * width or state.covariance.numel() * width <= CHEAP_PRODUCT


def _solve(
    method: nn.Module, start: RealBelief, windows: Stack[RealWindow], gain_factor: float
) -> Filtered:
    """Run the recursion in the fastest way that serves."""
    step = partial(kalman_step, gain_factor=gain_factor)
    if gain_factor == 1 and segments_pay(start, len(windows)):
        beliefs, fits = filter_in_segments(start, windows)
    elif (compiled := compiled_steps(method, step, start, windows)) is not None:
        beliefs, fits = compiled[0].whole, compiled[1].whole
    else:
        beliefs, fits = filter_in_turn(start, windows, gain_factor)
    return beliefs.mean, beliefs.covariance, fits.misfit, 2 * fits.log_pivots.sum(-1)


@torch.no_grad()
def _can_start(state: Gaussian, transitions: Transition) -> bool:
    """Return whether the covariance is definite, and every mode has both noise and memory."""
    is_definite = linalg.cholesky(state.covariance).isfinite().all()
    has_noise = (transitions.variance[1:] > 0).all()  # no time need pass before the first evidence
    has_memory = (abs_squared(transitions.factor) > 0).all()
    return bool(is_definite & has_noise & has_memory)


@torch.no_grad()
def _needed_no_guard(start: RealBelief, windows: RealWindow, filtered: Filtered) -> bool:
    """Return whether rounding errors were too small to make any covariance indefinite.

    Measure a forecast's covariance in units of its own variances. No eigenvalue of it is less than
    the smallest share that the new noise has in a variance. An update divides an eigenvalue by
    about one plus the evidence's sharpness at most. What is left must exceed the rounding error.
    """
    _, covariance, misfit, log_det_S = filtered
    earlier = torch.cat([diagonal(start.covariance)[None], diagonal(covariance)[:-1]])
    variance = windows.variance.addcmul(windows.factor[..., 0, :].square(), earlier)
    noise_share = (windows.variance / variance).amin(-1)
    noise_share[0] = noise_share[1]  # no time need pass before the first evidence
    sharpness = (windows.evidence.precision_gained() * variance).sum(-1)
    is_resolved = noise_share > linalg.relative_jitter(covariance) * (1 + sharpness)
    return bool(is_resolved.all() & (misfit.sum() + log_det_S.sum()).isfinite())


def _with_whole_batch(state: Gaussian, windows: Window) -> tuple[torch.Size, Window]:
    """Return the shape of the batch, and the windows with all of its axes after that of time."""
    transitions = [each for each in (windows.lead, windows.trail) if each is not None]
    evidence = windows.evidence
    batch = broadcast_shapes(
        state.mean.shape[:-1],
        state.covariance.shape[:-2],
        evidence.matrix.shape[1:-2],
        *(series.shape[1:-1] for each in transitions for series in each.tensors()),
    )

    def widened(own_axes: int) -> Callable[[Tensor], Tensor]:
        return partial(align_batch_axes, rank=len(batch) + own_axes)

    own_axes = {"matrix": 2, "data": 1, "vector": 1}
    fields = {name: widened(own_axes.get(name, 0))(each) for name, each in vars(evidence).items()}
    lead = windows.lead and windows.lead.map(widened(1))
    trail = windows.trail and windows.trail.map(widened(1))
    return batch, Window(lead, type(evidence)(**fields), trail)


def _between_evidence(windows: Window) -> Transition:
    """Return the transition up to each window's evidence, from that of the window before."""
    if windows.trail is None:
        assert windows.lead is not None
        return windows.lead
    nothing = windows.trail.map(lambda series: series[:1]).identity()
    all_but_last = windows.trail.map(lambda series: series[:-1])
    left_over = Transition.combine(torch.cat, [nothing, all_but_last])
    return left_over if windows.lead is None else left_over.then(windows.lead)


def _phase(factor: Tensor) -> Tensor | None:
    """Return how each mode has turned up to each window's evidence, or None if none oscillates."""
    if not factor.is_complex():
        return None
    return exp_i(factor.angle().double().cumsum(0)).to(factor.dtype)


def _real_belief(state: Gaussian, batch: torch.Size) -> RealBelief:
    """Return `state` in real form, with its `batch` along one axis."""
    width = state.covariance.shape[-1]
    mean = to_real(state.mean).expand(*batch, width).reshape(-1, 1, width)
    return RealBelief(mean, state.covariance.expand(*batch, width, width).reshape(-1, width, width))


def _real_windows(
    transitions: Transition, evidence: Evidence, phase: Tensor | None, batch: torch.Size
) -> RealWindow:
    """Return the windows as seen from axes that turn by `phase`, with the `batch` on one axis."""
    factor = transitions.factor
    offset = transitions.offset
    if phase is not None:
        factor = factor.abs()
        offset = offset * phase.conj()

    def flat(series: Tensor) -> Tensor:
        own_shape = series.shape[1 + len(batch) :]
        return series.expand(-1, *batch, *own_shape).reshape(len(series), -1, *own_shape)

    return RealWindow(
        factor=repeat_for_parts(factor)[..., None, :],
        offset=to_real(offset)[..., None, :],
        variance=repeat_for_parts(transitions.variance / 2),
        evidence=_real_evidence(evidence, phase),
    ).map(flat)


def _real_evidence(evidence: Evidence, phase: Tensor | None) -> RealEvidence:
    """Return the evidence about the modes as seen from axes that have turned by `phase`."""
    matrix = evidence.matrix
    if isinstance(evidence, ObservationRows):
        if phase is not None:
            matrix = multiply_modes(matrix, phase.conj())
        return RealRows(matrix, evidence.data[..., None, :])
    vector = evidence.vector[..., None, :]
    if phase is not None:
        matrix = multiply_modes(multiply_modes(matrix, phase.conj()).mT, phase.conj())
        vector = multiply_modes(vector, phase.conj())
    return RealInformation(matrix, vector, evidence.sum_of_squares[..., None, None])


@dataclass(frozen=True)
class _Ending(Record):
    """The analysis of a window, and the transition from it to the window's end."""

    analysis: Gaussian
    transition: Transition

    def state(self) -> Gaussian:
        return predict(self.analysis, self.transition)


def _at_ends(analyses: Gaussian, phase: Tensor | None, trail: Transition | None) -> Stack[Gaussian]:
    """Return the beliefs at the windows' ends in fixed axes, given the analyses in turning ones."""
    count = len(analyses.mean)
    if phase is not None:
        turn = Transition(phase, torch.zeros_like(phase), torch.zeros_like(phase.real))
        trail = turn if trail is None else turn.then(trail)
    if trail is None:
        return Stack(analyses, count)
    return DerivedStack(_Ending.state, Stack(_Ending(analyses, trail), count))
