"""Forecasts from a filter's belief."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Literal, cast

import numpy as np
import torch
from torch import Tensor

from torchlda.core.draws import Generators
from torchlda.core.errors import DivergenceError, InputError
from torchlda.filters.base import Diagnostics, Filter, Kept, Prepared, State
from torchlda.filters.ensemble.posterior import EnsemblePosterior
from torchlda.filters.gaussian.posterior import Posterior

Keep = Literal["variance", "covariance", "members"]


def forecast(
    method: Filter[State, Prepared, Kept],
    posterior: Posterior | EnsemblePosterior,
    leads: Sequence[float] | np.ndarray | Tensor,
    *,
    keep: Keep = "variance",
    generator: Generators | None = None,
) -> Kept:
    """The belief at the end of the `posterior` that `run` or `smooth` gave, and at each of the times `leads` after it.

    The result is of the posterior's kind. `keep` and `generator` are as for `run`.

    >>> import torchlda as lda
    >>> flow, tracers = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=2)), lda.Tracers(12)
    >>> twin = lda.simulate(flow, tracers, steps=100, dt=0.01, generator=torch.Generator())
    >>> kalman = lda.ConditionalGaussianFilter(flow, tracers)
    >>> lda.forecast(kalman, lda.run(kalman, twin.observations), [0.5, 2.0]).time.round(decimals=6).tolist()
    [1.0, 1.5, 3.0]
    """
    if not isinstance(posterior, Posterior | EnsemblePosterior) or posterior.last is None:
        raise InputError("A forecast starts from the posterior that run or smooth returns.")
    if not isinstance(method, Filter):
        raise InputError(f"A forecast needs the filter that made the posterior, not {type(method).__name__}.")
    fresh = method.init(posterior.mean.shape[1:-1], generator=torch.Generator())
    if [x.shape for x in fresh.tensors()] != [x.shape for x in posterior.last.tensors()]:
        raise InputError(f"This {type(method).__name__} is not the filter that made the posterior.")
    ahead = torch.as_tensor(leads, dtype=torch.float64).cpu().numpy()
    if ahead.ndim != 1 or not (len(ahead) and np.isfinite(ahead).all() and (np.diff(ahead, prepend=0) > 0).all()):
        raise InputError("leads must be a list of positive times that increase.")
    times = float(posterior.time[-1]) + np.concatenate([[0], ahead])
    beliefs = beliefs_at(method, cast(State, posterior.last), times, keep, generator)
    return replace(beliefs, frame=posterior.frame)  # type: ignore[type-var]


def beliefs_at(
    method: Filter[State, Prepared, Kept], state: State, times: np.ndarray, keep: str, generator: Generators | None
) -> Kept:
    """`state`, which is at the first of `times`, and its forecasts to the others."""
    collector, like = method.collector(keep), method.flow.domain
    collector.add(0, state)
    for number, (start, end) in enumerate(pairwise(times.tolist()), 1):
        state = method.predict(state, start, end, generator)
        if any(values.isnan().any() for values in state.tensors()):
            raise DivergenceError(f"The forecast of {type(method.model).__name__} diverged by time {end:g}.")
        collector.add(number, state)
    return collector.posterior(torch.tensor(times, device=like.device), Diagnostics(*like.new_zeros(3)))
