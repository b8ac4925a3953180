"""Filters that treat the modes' errors as independent, at a cost linear in their number."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from operator import itemgetter

import torch
from torch import Tensor

from torchlda.bases.sampling import Sampling
from torchlda.core.draws import Batch, Generators
from torchlda.core.errors import InputError
from torchlda.core.layout import align_batch_axes, broadcast_shapes
from torchlda.core.loops import compiled_steps
from torchlda.core.overrides import is_built_in
from torchlda.core.records import Record
from torchlda.core.stacks import Stack, Stacks
from torchlda.data.observations import Observations
from torchlda.filters.base import Diagnostics, ObservationRecord
from torchlda.filters.gaussian.explicit_mean import (
    MeanRow,
    MeanStep,
    Taken,
    as_row,
    mean_step,
    steps_checked_afterwards,
    steps_in_turn,
)
from torchlda.filters.gaussian.legs import Legs
from torchlda.filters.gaussian.linear import LinearFilter
from torchlda.filters.gaussian.mean_field import settled_belief
from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import Moments, Transition
from torchlda.particles.tracers import Tracers

STEPS_PER_CALL = 25  # one call of `step` loops over this many steps, which share its overhead
FEWEST_STEPS_TO_CHECK = 4  # with fewer, to look for an overshoot afterwards saves no time


@dataclass(frozen=True)
class DiagonalSteps(Record):
    """Consecutive steps, with time on the first axis.

    Over one step, a mode's variance `r` changes by `growth - (decay + information r) r`. That is
    equation (19) of Chen and Fu (2023), with the sign of its damping corrected.

    Attributes:
        sampling: The observation operator `H`, which is applied without forming a matrix.
        data: The observed velocities `y`, divided by their noise.
        transition: The exact law of the modes over each step.
        growth: The variance that the flow's noise adds, `σ² dt`.
        decay: The share of the variance that damping removes, `2 d dt`.
        information: The diagonal of `A* A dt / σx²`.
        count: How many values were seen.
        log_scale: The log of the product of their noises.
    """

    sampling: Sampling
    data: Tensor
    transition: Transition
    growth: Tensor
    decay: Tensor
    information: Tensor
    count: Tensor
    log_scale: Tensor


class DiagonalFilter(LinearFilter[Moments, DiagonalSteps]):
    """Approximate filter I of Chen and Fu (2023): the mean (6a), with the diagonal covariance (19).

    The state is the `Moments` of the M modes, and no M × M array is formed. Steps are taken one by
    one. The mean's update is explicit, as printed, but it is shortened where it would overshoot the
    observations. So long steps and clustered tracers do not make it diverge. With few tracers, its
    error bars are too narrow.

    Args:
        flow: A `LinearFlow` of Fourier modes.
        tracers: The tracers whose tracks are read. They must have no slip.

    Raises:
        InputError: If the flow or the tracers are not of that kind.

    Examples:
        >>> import torchlda as lda
        >>> flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=64))
        >>> lda.DiagonalFilter(flow, lda.Tracers(1000)).init().variance.shape
        torch.Size([8320])
    """

    def __init__(self, flow: LinearFlow, tracers: Tracers) -> None:
        super().__init__(flow, tracers)
        if tracers.slip is not None:
            raise InputError(
                "A diagonal filter cannot tell slip from flow: use ConditionalGaussianFilter."
            )

    def init(
        self, batch: Batch = (), time: float | Tensor = 0.0, generator: Generators | None = None
    ) -> Moments:
        """Return the flow's equilibrium at `time`, as the belief before any observation."""
        return self.process.equilibrium(self._start_times(batch, time))

    def step(self, state: Moments, prepared: DiagonalSteps) -> tuple[Moments, Diagnostics]:
        """Take a window's steps in turn: the `variances`, and then the mean by `mean_step`."""
        beliefs, diagnostics = self._take(state, prepared, len(prepared.data), steps_in_turn)
        return beliefs.copy_of(0), diagnostics.copy_of(0)

    def take_together(
        self, state: Moments, windows: Stack[DiagonalSteps]
    ) -> tuple[Stack[Moments], Stack[Diagnostics]] | None:
        """Take the steps of all the windows as one series, unless a user has changed `step`."""
        if not is_built_in(self, "step"):
            return None

        def take_means(mean: MeanRow, steps: Stack[MeanStep]) -> Taken:
            may_check = mean.values.is_cpu and len(steps) >= FEWEST_STEPS_TO_CHECK
            plain = steps_checked_afterwards if may_check else steps_in_turn
            return compiled_steps(self, mean_step, mean, steps) or plain(mean, steps)

        steps = windows.whole.map(lambda series: series.flatten(0, 1))
        return self._take(state, steps, len(steps.data) // len(windows), take_means)

    def _take(
        self,
        state: Moments,
        steps: DiagonalSteps,
        window: int,
        take_means: Callable[[MeanRow, Stack[MeanStep]], Taken],
    ) -> tuple[Stack[Moments], Stack[Diagnostics]]:
        """Return the belief after each `window` of `steps`, and the diagnostics of each window."""
        variances = torch.stack(torch.broadcast_tensors(*self.variances(state.variance, steps)))
        others = variances, steps.data[..., 0, :], steps.transition.factor
        batch = broadcast_shapes(state.mean.shape[:-1], *(each.shape[1:-1] for each in others))
        variances = align_batch_axes(variances, len(batch) + 1)

        start = as_row(state.mean.real, state.mean.imag).expand(*batch, 1, -1)
        means, innovations = take_means(MeanRow(start), _mean_steps(steps, variances[:-1]))

        def by_window(series: Tensor) -> Tensor:
            return align_batch_axes(series, len(batch)).unflatten(0, (-1, window)).sum(1)

        mean = torch.complex(*means.whole.values[window - 1 :: window, ..., 0, :].chunk(2, -1))
        beliefs = Moments(mean, variances[window::window].expand_as(mean))
        diagnostics = Diagnostics.gaussian(
            misfit=by_window(innovations.whole.values.square().sum((-2, -1))),
            volume=0.0,
            count=by_window(steps.count),
            log_scale=by_window(steps.log_scale),
        )
        return Stack(beliefs, len(mean)), Stack(diagnostics, len(mean))

    def variances(self, start: Tensor, steps: DiagonalSteps) -> list[Tensor]:
        """Return the variance before each of `steps`, and after the last.

        The losses in (19) are taken implicitly, so the variance stays positive and settles to (21):

            r ← (r + growth) / (1 + decay + information r)
        """
        variance = start
        variances = [start]
        coefficients = zip(steps.growth, 1 + steps.decay, steps.information, strict=True)
        for growth, one_plus_decay, information in coefficients:
            variance = (variance + growth) / torch.addcmul(one_plus_decay, information, variance)
            variances.append(variance)
        return variances

    def longest_window(self, edges: Tensor) -> int:
        """Return a fixed length, because the length of a window does not change the result."""
        return STEPS_PER_CALL

    def footprint(self, observations: ObservationRecord, steps: int) -> int:
        """Return about how many numbers the `DiagonalSteps` of one window hold."""
        for_sampling = Sampling.footprint(self.flow.basis, self.tracers.count)
        for_coefficients = 4 * self.flow.basis.modes
        return steps * (for_sampling + for_coefficients)

    def prepare(
        self, observations: Observations, edges: list[int], chosen: Tensor | None
    ) -> Stacks[DiagonalSteps]:
        """Return the steps of each window between `edges`."""
        basis = self.flow.basis
        process = self.process
        every_step = list(range(edges[0], edges[-1] + 1))
        legs = Legs.gather(observations, self.tracers, every_step, chosen)
        weight = legs.weight
        duration = legs.end - legs.start
        tendency = process.tendency(align_batch_axes(legs.start, len(process.batch_shape)))
        dt = align_batch_axes(duration.to(basis.size.dtype), tendency.rate.ndim - 1)
        transition = process.transitions(legs.start, duration)
        steps = DiagonalSteps(
            sampling=Sampling.at(basis, legs.position, weight),
            data=(legs.velocity * weight[..., None]).mT.flatten(-2)[..., None, :],
            transition=transition,
            growth=tendency.diffusion * dt,
            decay=-2 * tendency.rate.real * dt,
            information=legs.precision.sum(-1, keepdim=True) * basis.gain,
            count=legs.count,
            log_scale=legs.log_scale,
        )
        return Stacks.of_pieces(steps, [end - start for start, end in pairwise(edges)])


class ConstantDiagonalFilter(DiagonalFilter):
    """Approximate filter II of Chen and Fu (2023), and Algorithm 2 of Mohamad and Majda (2018).

    It is `DiagonalFilter` with a fixed variance: the one that it settles to when every tracer is
    seen.

    Args:
        flow: A `LinearFlow` of Fourier modes.
        tracers: The tracers whose tracks are read. They must have no slip.

    Raises:
        InputError: If the flow or the tracers are not of that kind.

    Examples:
        Here the variance is `1 / (3 + sqrt(9 + 16))`.

        >>> import torchlda as lda
        >>> process = lda.OrnsteinUhlenbeck(1, damping=3.0, noise=1.0)
        >>> flow = lda.LinearFlow(lda.ShearBasis(1), process)
        >>> lda.ConstantDiagonalFilter(flow, lda.Tracers(4, noise=0.5)).init().variance
        tensor([0.1250])
    """

    def init(
        self, batch: Batch = (), time: float | Tensor = 0.0, generator: Generators | None = None
    ) -> Moments:
        """Return the equilibrium mean at `time`, with the variance of equation (21)."""
        return settled_belief(self.flow, self.tracers, self._start_times(batch, time))

    def variances(self, start: Tensor, steps: DiagonalSteps) -> list[Tensor]:
        """Return the same variance before each of `steps`, and after the last."""
        return [start] * (len(steps.data) + 1)


def _mean_steps(steps: DiagonalSteps, variances: Tensor) -> Stack[MeanStep]:
    """Return what the mean needs in each of `steps`, given the `variances` before each.

    The variances have every axis of the batch, and the result's tensors are given them too.
    """
    rank = variances.ndim - 1
    transition = steps.transition.map(lambda series: align_batch_axes(series, rank))
    factor = transition.factor
    gain = variances / 2
    missing_axes = (slice(None), *[None] * (variances.ndim + 1 - steps.data.ndim))
    mean_steps = MeanStep(
        sampling=steps.sampling.map(itemgetter(missing_axes)),
        data=steps.data[missing_axes],
        gain=as_row(gain, gain),
        factor=as_row(factor.real, factor.real),
        turn=as_row(-factor.imag, factor.imag) if factor.is_complex() else None,
        offset=as_row(transition.offset.real, transition.offset.imag),
    )
    return Stack(mean_steps, len(variances))
