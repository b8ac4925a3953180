"""Filters that treat the modes' errors as independent, at a cost linear in the number of modes."""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from torchlda.bases.sampling import Sampling
from torchlda.core.draws import Batch, Generators
from torchlda.core.errors import InputError
from torchlda.core.layout import to_real, widen
from torchlda.core.records import Record
from torchlda.data.observations import Observations
from torchlda.filters.base import Diagnostics, Seen
from torchlda.filters.gaussian.legs import Legs
from torchlda.filters.gaussian.linear import LinearFilter
from torchlda.filters.gaussian.mean_field import settled
from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import Moments, Transition
from torchlda.particles.tracers import Tracers

STEPS_PER_CALL = 25


@dataclass(frozen=True)
class Steps(Record):
    """Consecutive steps, time first. Over one, the variance `r` changes by `growth - (decay + information r) r`."""

    sampling: Sampling
    data: Tensor
    transition: Transition
    growth: Tensor
    decay: Tensor
    information: Tensor
    count: Tensor
    log_scale: Tensor


class DiagonalFilter(LinearFilter[Moments, Steps]):
    """Approximate filter I of Chen and Fu (2023): the mean (6a), with the diagonal covariance (19).

    The state is the modes' `mean` and `variance`, and no M × M array is formed. Steps are taken one by one.
    The mean's update is explicit, as printed, but is shortened where it would overshoot the observations,
    so long steps and clustered tracers do not make it diverge. Error bars are too narrow with few tracers.

    >>> import torchlda as lda
    >>> flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=64))
    >>> lda.DiagonalFilter(flow, lda.Tracers(1000)).init().variance.shape
    torch.Size([8320])
    """

    def __init__(self, flow: LinearFlow, tracers: Tracers) -> None:
        super().__init__(flow, tracers)
        if tracers.slip is not None:
            raise InputError("A diagonal filter cannot tell slip from flow: use ConditionalGaussianFilter.")

    def init(self, batch: Batch = (), time: float | Tensor = 0.0, generator: Generators | None = None) -> Moments:
        """The flow's equilibrium at `time`."""
        return self.process.equilibrium(self._start(batch, time))

    def longest_window(self, edges: Tensor) -> int:
        return STEPS_PER_CALL

    def footprint(self, observations: Seen, steps: int) -> int:
        return steps * (self.tracers.count * Sampling.footprint(self.flow.basis) + 4 * self.flow.basis.modes)

    def prepare(self, observations: Observations, edges: list[int], chosen: Tensor | None) -> list[Steps]:
        legs = Legs.gather(observations, self.tracers, list(range(edges[0], edges[-1] + 1)), chosen)
        basis, process, dt = self.flow.basis, self.process, legs.end - legs.start
        tendency = process.tendency(widen(legs.start, len(process.batch_shape)))
        length = widen(dt.to(basis.size.dtype), tendency.rate.ndim - 1)
        steps = Steps(
            Sampling.at(basis, legs.position, legs.scale),
            (legs.velocity * legs.scale[..., None]).mT.flatten(-2)[..., None, :],
            process.transitions(legs.start, dt).map(lambda series: series[..., None, :]),
            tendency.diffusion * length,
            -2 * tendency.rate.real * length,
            legs.precision.sum(-1, keepdim=True) * basis.gain,
            *legs.size,
        )
        return steps.split([end - start for start, end in pairwise(edges)])

    def step(self, state: Moments, prepared: Steps) -> tuple[Moments, Diagnostics]:
        mean, variances, innovations = state.mean[..., None, :], self.variances(state.variance, prepared), []
        gains = (torch.stack(torch.broadcast_tensors(*variances))[:-1, ..., None, :] / 2).to(mean.dtype)
        factors, offsets = prepared.transition.factor.to(mean.dtype), prepared.transition.offset
        series = prepared.sampling.unbind(len(gains)), prepared.data, gains, factors, offsets
        for sampling, data, gain, factor, offset in zip(*series, strict=True):
            innovations.append(data - sampling.apply(mean))
            slope = sampling.transpose(innovations[-1])
            shift = gain * slope
            # The misfit along `shift` is least at `asked / fitted`. Going twice as far would be unstable.
            fitted = sampling.apply(shift).square().sum(-1, keepdim=True)
            asked = to_real(shift).mul(to_real(slope)).sum(-1, keepdim=True) + torch.finfo(data.dtype).tiny
            mean = torch.addcmul(offset, factor, torch.addcmul(mean, shift, asked / fitted.maximum(asked)))
        misfit = torch.stack(torch.broadcast_tensors(*innovations)).square().sum((0, -2, -1))
        diagnostics = Diagnostics.gaussian(misfit, 0.0, prepared.count.sum(0), prepared.log_scale.sum(0))
        return Moments(mean[..., 0, :], variances[-1].expand_as(mean[..., 0, :])), diagnostics

    def variances(self, start: Tensor, steps: Steps) -> list[Tensor]:
        """The variance at each edge of `steps`. Losses are implicit, which keeps it positive and settling to (21)."""
        variances = [start]
        for growth, loss, information in zip(steps.growth, 1 + steps.decay, steps.information, strict=True):
            variances.append((variances[-1] + growth) / torch.addcmul(loss, information, variances[-1]))
        return variances


class ConstantDiagonalFilter(DiagonalFilter):
    """Approximate filter II of Chen and Fu (2023), and Algorithm 2 of Mohamad and Majda (2018).

    It is `DiagonalFilter` with the variance fixed at what that settles to when every tracer is seen.

    >>> import torchlda as lda
    >>> flow = lda.LinearFlow(lda.ShearBasis(1), lda.OrnsteinUhlenbeck(1, damping=3.0, noise=1.0))
    >>> lda.ConstantDiagonalFilter(flow, lda.Tracers(4, noise=0.5)).init().variance  # 1 / (3 + sqrt(9 + 16))
    tensor([0.1250])
    """

    def init(self, batch: Batch = (), time: float | Tensor = 0.0, generator: Generators | None = None) -> Moments:
        """The equilibrium mean at `time`, with the variance (21)."""
        return settled(self.flow, self.tracers, self._start(batch, time))

    def variances(self, start: Tensor, steps: Steps) -> list[Tensor]:
        return [start] * (len(steps.data) + 1)
