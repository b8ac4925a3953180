"""A filter for long windows that lets the flow vary within them, so its likelihood is unbiased.

A window's legs are `yⱼ = Hⱼ zⱼ + unit noise`, where `zⱼ` is the modes in real form at step `j`. As
in the plain filter, only their sum `b = Σ Hⱼᵀ yⱼ` is kept. The plain filter then takes every `zⱼ`
to be the same. But the sum measures a mean over time, which changes less from one window to the
next than the modes do. A noise that is fitted in that way comes out up to 18 % too low.

Here the sum has its own law. The tracers move, so the information `Hⱼᵀ Hⱼ` changes within a
window, and one mean is not enough. The window is cut into parts, each with its information `Jₚ`
and its mean `mₚ`, whose law is exact. Then

    b = Σ Jₚ mₚ + noise with the covariance Σ Jₚ

is jointly Gaussian with the modes at the window's end, and one Kalman update takes it in.
"""

import math
from dataclasses import dataclass
from itertools import groupby, pairwise

import torch
from torch import Tensor

from torchlda.core import linalg
from torchlda.core.draws import Batch, Generators, batch_shape
from torchlda.core.layout import (
    align_batch_axes,
    diagonal,
    matvec,
    repeat_for_parts,
    to_complex,
    to_real,
)
from torchlda.core.records import Record
from torchlda.core.stacks import Stack, Stacks
from torchlda.data.observations import Observations
from torchlda.filters.base import Diagnostics
from torchlda.filters.gaussian.evidence import INVERSION_MARGINS
from torchlda.filters.gaussian.legs import Legs
from torchlda.filters.gaussian.linear import LinearFilter
from torchlda.filters.gaussian.state import Gaussian, multiply_modes, predict
from torchlda.filters.gaussian.window_mean import WindowMean
from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import Transition
from torchlda.particles.tracers import Tracers


def part_count(steps: int) -> int:
    """Return how many parts a window has. With the square root, a longer window is still cheaper.

    The count does not depend on the tracks, so the experiments of a batch do not affect each other.
    """
    return math.ceil(math.sqrt(steps))


@dataclass(frozen=True)
class SummedWindow(Record):
    """The law of a window's sum `y` and of the modes at its end, given the modes `z` at its start.

    It is `y = H z + v`, and the modes at the end have the noise `w` of the `transition`. The sum is
    scaled so that the tracers' own noise has the identity as its covariance.

    Attributes:
        data: The sum `y`, less what the forcing adds to it, `[..., 2M]`.
        matrix: The matrix `H`, `[..., 2M, 2M]`.
        noise: The covariance `V = E[v vᵀ]`, `[..., 2M, 2M]`.
        cross_noise: The covariance `X = E[v wᵀ]`, `[..., 2M, 2M]`.
        transition: The law of the modes over the whole window.
    """

    data: Tensor
    matrix: Tensor
    noise: Tensor
    cross_noise: Tensor
    transition: Transition


class SummedFilter(LinearFilter[Gaussian, SummedWindow]):
    """The Kalman filter of the sums of `window` steps of tracks.

    Its log-likelihood is that of the scaled sums, so it compares flows but not windows or tracers.
    It is exact with as many `parts` as steps, or if the tracers stay where they are.
    """

    def __init__(
        self, flow: LinearFlow, tracers: Tracers, window: int, parts: int | None = None
    ) -> None:
        super().__init__(flow, tracers)
        self.window = window
        self.parts = parts or part_count(window)

    def init(
        self, batch: Batch = (), time: float | Tensor = 0.0, generator: Generators | None = None
    ) -> Gaussian:
        """Return the flow's equilibrium at `time`, as the belief before any observation."""
        return Gaussian.independent(self.process.equilibrium(self._start_times(batch, time)))

    def longest_window(self, edges: Tensor) -> int:
        """Return the window that was asked for."""
        return self.window

    def footprint(self, observations: object, steps: int) -> int:
        """Return the size of the information matrices of a window's parts."""
        return self.parts * (2 * self.process.modes) ** 2

    def step(self, state: Gaussian, prepared: SummedWindow) -> tuple[Gaussian, Diagnostics]:
        """Forecast to the window's end, and condition that forecast on the sum.

        The sum has the covariance `S = H R Hᵀ + V`, and the covariance `H R Fᵀ + X` with the modes
        at the end. The update is then that of `ObservationRows.condition`.
        """
        H = prepared.matrix
        with_start = H @ state.covariance
        with_end = multiply_modes(with_start, prepared.transition.factor) + prepared.cross_noise
        U = linalg.jittered_cholesky(with_start @ H.mT + prepared.noise)
        W = linalg.whiten(U, with_end)
        innovation = prepared.data - matvec(H, to_real(state.mean))
        whitened_innovation = linalg.whiten(U, innovation[..., None])[..., 0]

        forecast = predict(state, prepared.transition)
        mean = forecast.mean + to_complex(matvec(W.mT, whitened_innovation))
        covariance = linalg.with_jitter(forecast.covariance) - W.mT @ W

        misfit = whitened_innovation.square().sum(-1)
        count = torch.full_like(misfit, H.shape[-1])
        log_scale = torch.zeros_like(misfit)
        diagnostics = Diagnostics.gaussian(misfit, linalg.log_determinant(U), count, log_scale)
        return Gaussian(mean, covariance), diagnostics

    def prepare(
        self, observations: Observations, edges: list[int], chosen: Tensor | None
    ) -> Stacks[SummedWindow]:
        """Return the law of each window between `edges`."""
        stacks = []
        for steps, group in groupby(pairwise(edges), lambda pair: pair[1] - pair[0]):
            starts = [start for start, _ in group]
            equal = self._equal_windows(observations, starts, steps, chosen)
            stacks.append(Stack(equal, len(starts)))
        return Stacks(stacks)

    def _equal_windows(
        self, observations: Observations, starts: list[int], steps: int, chosen: Tensor | None
    ) -> SummedWindow:
        """Return the laws of the W consecutive windows that have these `starts` and `steps`."""
        parts = min(self.parts, steps)
        edges = [start + steps * part // parts for start in starts for part in range(parts)]
        legs = Legs.gather(observations, self.tracers, [*edges, starts[-1] + steps], chosen)
        evidence = legs.information(self.flow.basis, self.tracers)
        laws = WindowMean.of(self.process, legs.start, legs.durations)
        rank = len(batch_shape(observations.batch_shape, self.batch_shape))

        def by_part(values: Tensor, own_axes: int) -> Tensor:
            """Return `[W parts, ...]` as `[parts, W, ...]`, with every axis of the batch."""
            aligned = align_batch_axes(values, rank + own_axes)
            return aligned.unflatten(0, (-1, parts)).transpose(0, 1)

        information = by_part(evidence.matrix, 2)
        U = _factor(information.sum(0))
        data = linalg.whiten(U, by_part(evidence.vector, 1).sum(0)[..., None])[..., 0]
        durations = by_part(legs.durations.sum(1).to(data.dtype), 2)
        return _joint_law(
            data,
            rows=linalg.whiten(U, information),
            shares=durations / durations.sum(0),
            laws=laws.map(lambda values: by_part(values, 1)).unbind(parts),
        )


def _factor(information: Tensor) -> Tensor:
    """Return the Cholesky factor of a window's `information`, which may be singular."""
    # The rounding error of either part of a mode is in proportion to the information on both.
    of_each_mode = diagonal(information).unflatten(-1, (-1, 2)).sum(-1)
    jitter = INVERSION_MARGINS * linalg.relative_jitter(information) * of_each_mode / 2
    return linalg.jittered_cholesky(linalg.add_to_diagonal(information, repeat_for_parts(jitter)))


def _joint_law(data: Tensor, rows: Tensor, shares: Tensor, laws: list[WindowMean]) -> SummedWindow:
    """Return the law of `data = Σ rows[p] mₚ + unit noise`, and of the modes at the end.

    Part `p` takes `shares[p]` of the window's time, and its mean `mₚ` follows `laws[p]`. The parts
    are taken from last to first, and `H` is how the data depend on the modes at the time reached.
    """
    all_rows = rows.sum(0)
    H = torch.zeros_like(all_rows)
    cross_noise = torch.zeros_like(all_rows)
    noise = torch.eye(H.shape[-1], dtype=H.dtype, device=H.device)
    to_end = laws[0].end.identity()

    for of_mean, share, law in reversed(list(zip(rows, shares, laws, strict=True))):
        # The noise of this part's transition reaches its own mean, and all the later ones.
        of_transition = H + multiply_modes(of_mean, law.slope.conj())
        with_transition = _times_covariance(of_transition, law.end.variance)
        cross_noise = cross_noise + multiply_modes(with_transition, to_end.factor)
        noise = noise + with_transition @ of_transition.mT
        noise = noise + _times_covariance(of_mean, law.variance) @ of_mean.mT

        # The rows change within a part too, so the modes' departures from the part's mean add to
        # the noise. These have twice the variance of the mean's own noise. The rows are taken to
        # depart from the window's at random in each step, by as much in all as the part's do.
        departure = of_mean - share * all_rows
        noise = noise + _times_covariance(departure, 2 * law.variance) @ departure.mT

        data = data - matvec(H, to_real(law.end.offset)) - matvec(of_mean, to_real(law.offset))
        H = multiply_modes(H, law.end.factor.conj()) + multiply_modes(of_mean, law.factor.conj())
        to_end = law.end.then(to_end)
    return SummedWindow(data, H, noise, cross_noise, to_end)


def _times_covariance(rows: Tensor, variance: Tensor) -> Tensor:
    """Return `rows` times the covariance of independent modes that have this `variance`."""
    return multiply_modes(rows, variance / 2)
