"""Filters that treat the modes' errors as independent, at a cost linear in their number."""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from torchlda.bases.sampling import Sampling
from torchlda.core.draws import Batch, Generators
from torchlda.core.errors import InputError
from torchlda.core.layout import align_batch_axes, to_real
from torchlda.core.overrides import is_built_in
from torchlda.core.records import Record
from torchlda.core.stacks import Stack, Stacks, joined
from torchlda.core.transforms import is_transformed
from torchlda.data.observations import Observations
from torchlda.filters.base import Diagnostics, ObservationRecord
from torchlda.filters.gaussian.legs import Legs
from torchlda.filters.gaussian.linear import LinearFilter
from torchlda.filters.gaussian.mean_field import settled_belief
from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import Moments, Transition
from torchlda.particles.tracers import Tracers

STEPS_PER_CALL = 25  # one call of `step` loops over this many steps, which share its overhead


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
        """Take a window's steps in turn, by an update and a prediction of the mean.

        With the variances `r`, which do not depend on the mean, each step is

            μ ← μ + (r / 2) Hᵀ (y - H μ)
            μ ← F μ + offset
        """
        return self._take_steps(state, prepared, shorten=True)[:2]

    def take_together(
        self, state: Moments, windows: Stack[DiagonalSteps]
    ) -> tuple[Stack[Moments], Stack[Diagnostics]] | None:
        """Take each window with whole increments, and take it again if one of them overshot.

        An overshoot is rare, and is found for all of a window's steps at once. That waits for the
        device, so only a CPU does it.
        """
        if not (state.mean.is_cpu and is_built_in(self, "step")) or is_transformed():
            return super().take_together(state, windows)
        states = []
        reports = []
        for window in windows:
            reached, diagnostics, pulls = self._take_steps(state, window, shorten=False)
            if _overshot(window.sampling, *pulls):
                reached, diagnostics = self.step(state, window)
            state = reached
            states.append(state)
            reports.append(diagnostics)
        return Stack(joined([states]), len(states)), Stack(joined([reports]), len(reports))

    def _take_steps(
        self, state: Moments, steps: DiagonalSteps, shorten: bool
    ) -> tuple[Moments, Diagnostics, tuple[list[Tensor], list[Tensor]]]:
        """Do `step`, which may `shorten` increments. Also return them, and each `Hᵀ (y - H μ)`."""
        mean = state.mean[..., None, :]  # a row, as `Sampling` takes it
        variances = self.variances(state.variance, steps)
        variance_before_step = _stacked(variances)[:-1, ..., None, :]
        gains = (variance_before_step / 2).to(mean.dtype)  # each part of a mode has half of r
        samplings = steps.sampling.unbind(len(gains))
        factors = steps.transition.factor.to(mean.dtype)
        offsets = steps.transition.offset

        innovations = []
        projected_innovations = []
        increments = []
        for sampling, data, gain, factor, offset in zip(
            samplings, steps.data, gains, factors, offsets, strict=True
        ):
            innovation = data - sampling.apply(mean)
            projected = sampling.transpose(innovation)
            increment = gain * projected
            if shorten:
                increment = increment * _share_without_overshoot(sampling, increment, projected)
            mean = torch.addcmul(offset, factor, mean + increment)
            innovations.append(innovation)
            projected_innovations.append(projected)
            increments.append(increment)

        mean = mean[..., 0, :]
        misfit = _stacked(innovations).square().sum((0, -2, -1))
        diagnostics = Diagnostics.gaussian(
            misfit, volume=0.0, count=steps.count.sum(0), log_scale=steps.log_scale.sum(0)
        )
        reached = Moments(mean, variances[-1].expand_as(mean))
        return reached, diagnostics, (increments, projected_innovations)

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
        for_sampling = self.tracers.count * Sampling.footprint(self.flow.basis)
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
            transition=transition.map(lambda series: series[..., None, :]),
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


def _share_without_overshoot(
    sampling: Sampling, increment: Tensor, projected_innovation: Tensor
) -> Tensor:
    """Return the share of the mean's `increment` to take, which is at most 1.

    Along the increment, the misfit `|y - H μ|²` is a parabola whose least value is at the share
    `descent / curvature`. Going twice as far would be unstable.
    """
    curvature = sampling.apply(increment).square().sum(-1, keepdim=True)
    descent = to_real(increment).mul(to_real(projected_innovation)).sum(-1, keepdim=True)
    descent = descent + torch.finfo(descent.dtype).tiny  # with nothing seen, both would be zero
    return descent / curvature.maximum(descent)


@torch.no_grad()
def _overshot(sampling: Sampling, increments: list[Tensor], projected: list[Tensor]) -> bool:
    """Return whether any of the `increments` of a series of steps should have been shortened."""
    series = _stacked(increments)
    rank = series.ndim - 1
    sampling = sampling.map(lambda values: align_batch_axes(values, rank))
    share = _share_without_overshoot(sampling, series, align_batch_axes(_stacked(projected), rank))
    return not (share == 1).all()


def _stacked(series: list[Tensor]) -> Tensor:
    """Stack tensors along a new first axis, once they are broadcast to one shape."""
    if series[0].shape == series[-1].shape:  # a series can only gain axes as it goes on
        return torch.stack(series)
    return torch.stack(torch.broadcast_tensors(*series))
