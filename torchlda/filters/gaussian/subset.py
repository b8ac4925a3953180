"""The filter that looks at a few tracers at a time."""

import math
from dataclasses import replace
from typing import Literal

from torch import Tensor

from torchlda.core import draws
from torchlda.core.draws import Generators
from torchlda.core.errors import InputError
from torchlda.data.observations import Observations
from torchlda.filters.base import Diagnostics, Seen
from torchlda.filters.gaussian.conditional import ConditionalGaussianFilter
from torchlda.filters.gaussian.evidence import Information, Rows
from torchlda.filters.gaussian.linear import require_tracks
from torchlda.filters.gaussian.state import Gaussian
from torchlda.flows.linear import LinearFlow
from torchlda.particles.tracers import Tracers


class SubsetFilter(ConditionalGaussianFilter):
    """Approximate filter III of Chen and Fu (2023): at each step, `size` tracers drawn at random.

    `run` draws them, given a generator. To step by hand, pass the observations through `select` first.

    Args:
        prefactor: Multiply the mean's update by `sqrt(L / size)`, as in their (23). Without it this is the
            exact filter of the tracers drawn; with it, the covariance no longer describes the error.

    >>> import torch, torchlda as lda
    >>> flow, tracers = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=2)), lda.Tracers(48)
    >>> twin = lda.simulate(flow, tracers, steps=100, dt=0.002, generator=torch.Generator())
    >>> posterior = lda.run(lda.SubsetFilter(flow, tracers, 3), twin.observations, generator=torch.Generator())
    >>> int(posterior.diagnostics.count)  # 100 steps of 3 tracers, in x and y
    600
    """

    def __init__(
        self,
        flow: LinearFlow,
        tracers: Tracers,
        size: int,
        *,
        prefactor: bool = False,
        window: int | Literal["auto"] = "auto",
    ) -> None:
        require_tracks(self, flow, tracers)
        super().__init__(flow, tracers, window=window)
        if not 1 <= size <= tracers.count:
            raise InputError(f"size must be from 1 to the {tracers.count} tracers, not {size}.")
        if tracers.slip is not None or tracers.noise.shape[-1:] not in ((), (1,)):
            raise InputError(
                "Random subsets need tracers that are all alike: one noise, and no slip. Use ConditionalGaussianFilter."
            )
        self.tracers = Tracers(size, tracers.noise)
        self.boost = math.sqrt(tracers.count / size) if prefactor else 1.0

    def select(self, observations: Seen, generator: Generators | None) -> Observations:
        """At each step, `size` of the tracers that were seen, or as many as were."""
        if not isinstance(observations, Observations):
            raise InputError(f"SubsetFilter reads Observations of tracks, not {type(observations).__name__}.")
        if generator is None:
            raise InputError("SubsetFilter draws its tracers at random: pass a generator.")
        steps, *_, count = observations.mask.shape
        keys = draws.uniform(generator, observations.batch_shape, [steps, count], self.tracers.noise).movedim(-2, 0)
        index = (keys + observations.mask).topk(self.tracers.count).indices
        position, displacement = (
            x.take_along_dim(index[..., None], -2) for x in (observations.position, observations.displacement)
        )
        return replace(
            observations, position=position, displacement=displacement, mask=observations.mask.gather(-1, index)
        )

    def longest_window(self, edges: Tensor) -> int:
        # The boosted mean forgets that much sooner.
        window = super().longest_window(edges)
        return max(1, int(window / self.boost / min(self.boost, 2))) if self.window == "auto" else window

    def terms(self, edges: Tensor) -> int | None:
        return None  # the steps of a window are of different tracers

    def condition(self, state: Gaussian, evidence: Rows | Information) -> tuple[Gaussian, Diagnostics]:
        analysis, diagnostics = evidence.condition(state)
        return replace(analysis, mean=state.mean + self.boost * (analysis.mean - state.mean)), diagnostics
