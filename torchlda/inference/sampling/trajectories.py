"""Where a flow leads from each guess at its first state."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from torchlda.core import draws
from torchlda.core.draws import Generators
from torchlda.core.errors import InputError
from torchlda.core.errors import unknown as unknown_name
from torchlda.core.layout import as_kind, as_real
from torchlda.data.measurements import Measurements
from torchlda.flows.base import Flow
from torchlda.flows.running import subdivided
from torchlda.inference.sampling.priors import NormalPrior, Prior, require_prior

FAR = 2.0**20  # noise that moves a value by much more than its rounding error


class Trajectories(nn.Module):
    """Runs `flow` from each guess at the `unknown` values of its first state. It is a simulator for ABC.

    Args:
        time: When the states are wanted.
        unknown: Names from `flow.names`. By default, the values that `flow.sample` draws at random. The flow
            draws the rest, with the same noise or lack of it as its steps.
        start: The time of the first state.

    >>> import torchlda as lda
    >>> jet = lda.Carried(lda.MeanderingJet(), lda.Tracers(1, 0.1), dt=0.1, positions=torch.ones(1, 2))
    >>> Trajectories(jet, [1, 2, 3], ["epsilon"])(torch.rand(100, 1), torch.Generator()).shape
    torch.Size([3, 100, 7])
    """

    index: Tensor
    base: Tensor

    def __init__(
        self,
        flow: Flow,
        time: Sequence[float] | np.ndarray | Tensor,
        unknown: Sequence[str] | None = None,
        *,
        start: float = 0.0,
    ) -> None:
        super().__init__()
        self.flow, self.times = flow, Measurements(time, torch.empty(len(time), 0), start=start).times
        first, names = self._drawn(0.0), flow.names
        far = self._drawn(FAR * _uneven(flow.width, flow.domain))
        varies = (as_real(far) != as_real(first)).reshape(-1, flow.width)
        random = [name for name, differs in zip(names, varies.any(0).tolist(), strict=True) if differs]
        if unknown is None and not random:
            raise InputError(
                f"{type(flow).__name__} has only one first state, so there is nothing to infer: name the unknown "
                "values, and give their prior."
            )
        unknown = random if unknown is None else unknown
        if isinstance(unknown, str) or not unknown or len(set(unknown)) < len(unknown):
            raise InputError("unknown must be a list of different names.")
        for name in set(unknown) - set(names):
            raise unknown_name(f"{type(flow).__name__} has no value", name, names)
        self.names, self._kind = list(unknown), torch.empty(0, dtype=first.dtype)
        self.also_random = [name for name in random if name not in unknown]
        time, dt = subdivided(start, self.times[-1], max(flow.steps(self.times[-1] - start), 1), flow.domain)
        flow.check_run(first, time, dt)
        self.register_buffer("index", torch.tensor([*map(names.index, unknown)], device=first.device), False)
        self.register_buffer("base", as_real(first).detach(), persistent=False)

    def state(self, values: Tensor, generator: Generators | None = None) -> Tensor:
        """The first states that have these `values` `[..., unknown]`, or with a generator `[N, ..., unknown]`."""
        values, base = torch.as_tensor(values).to(self.base), self.base
        if values.shape[-1:] != self.index.shape:
            raise InputError(f"Expected values of {', '.join(self.names)} on the last axis, not {list(values.shape)}.")
        batch = draws.batch_shape(values.shape[:-1], self.base.shape[:-1])
        if generator is not None and self.also_random:
            base = as_real(self._drawn(draws.normal_around(generator, batch[1:], batch[:1], self.flow.width, base)))
        state = base.expand(*batch, -1).index_copy(-1, self.index, values.expand(*batch, -1))
        return as_kind(state, self._kind)

    def forward(self, values: Tensor, generator: Generators | None = None, count: int | None = None) -> Tensor:
        """From `values` `[N, ..., unknown]`, the states at the first `count` times, or all: `[T, N, ..., n]`.

        Without a `generator` the flow has no noise. A run that breaks down is not finite; with a
        generator it is infinite, so that a summary does not take it for a gap.
        """
        flow, states = self.flow, [self.state(values, generator)]
        shape, like = states[0].shape[:-1], flow.domain
        for before, after in [*pairwise(self.times.tolist())][:count]:
            time, dt = subdivided(before, after, steps := flow.steps(after - before), like)
            if generator is None:
                noise = like.new_zeros(()).expand(steps, *shape, flow.noises)
            else:
                noise = draws.normal_around(generator, shape[1:], [steps, shape[0]], flow.noises, like)
            states.append(flow.forecast(states[-1], time, dt, noise) if steps else states[-1])
        path = torch.stack(states[1:])
        return path if generator is None else path.nan_to_num(math.inf, math.inf, -math.inf)

    def gaussian_prior(self) -> NormalPrior:
        """The flow's own law of the unknown values, which must be Gaussian and independent."""
        noise = _uneven(self.flow.width, self.base)
        mean, far, drawn = (as_real(self._drawn(x))[..., self.index].detach() for x in (0.0, FAR, noise))
        slope = (far - mean) / FAR
        bent = (drawn - mean - slope * noise[self.index]).abs() > 1e-3 * slope.abs() + 1e-6 * mean.abs()
        if (bent | (slope == 0)).any():
            raise InputError("The flow does not draw the unknown values as independent Gaussians: give a prior.")
        return NormalPrior(mean, slope.abs())

    def check_prior(self, prior: Prior) -> None:
        """Refuse anything but a prior of the unknown values."""
        if require_prior("prior", prior).width != len(self.names):
            raise InputError(f"The prior has {prior.width} values, but the unknown are {', '.join(self.names)}.")

    @torch.no_grad()
    def is_noisy(self, values: Tensor) -> bool:
        """Whether the flow's noise moves the first step from these `values` `[..., unknown]`."""
        flow, state, start, like = self.flow, self.state(values), self.times[0], self.base
        step = subdivided(start, start + min(flow.dt, 1), 1, like)
        zeros = like.new_zeros(1, *state.shape[:-1], flow.noises)
        calm, noisy = (flow.forecast(state, *step, zeros + x) for x in (0, _uneven(flow.noises, like)))
        return not like.is_meta and bool((calm - noisy).abs().max() > 0)

    def _drawn(self, noise: float | Tensor) -> Tensor:
        like = self.flow.domain
        noise = noise + like.new_zeros(*self.flow.batch_shape, self.flow.width)
        return self.flow.sample(noise, like.new_tensor(self.times[0], dtype=torch.float64))


def _uneven(count: int, like: Tensor) -> Tensor:
    """Noise to probe a flow with, in which no simple sum cancels."""
    return torch.arange(2.0, count + 2).sqrt().sin().to(like)
