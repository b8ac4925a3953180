"""What the cycles of an ensemble filter need that can be planned before the ensemble is known.

Shapes use N for the members, P for the measured values and `...` for a batch of experiments.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import groupby, pairwise

import torch
from torch import Tensor

from torchlda.core.records import Record
from torchlda.filters.ensemble.localisation import Coverage, Neighbours
from torchlda.flows.base import Flow
from torchlda.flows.running import equal_steps
from torchlda.sensors.base import Reading

# A CPU makes normal numbers 16 at a time. With a multiple of that for each cycle, a seed's noise
# does not depend on how many cycles are drawn at once.
NOISE_BLOCK = 16


@dataclass(frozen=True)
class ForecastSteps(Record):
    """The S steps of the flow that make up one forecast.

    Attributes:
        time: When each step starts, `[S]`.
        dt: How long each step is, `[S]`.
        noise: Unit normal noise for the flow, `[S, N, ..., noises]`.
    """

    time: Tensor
    dt: Tensor
    noise: Tensor


@dataclass(frozen=True)
class AnalysisNoise(Record):
    """The random input of one analysis.

    Attributes:
        normal: Unit normal numbers, `[..., size]`, to perturb observations or to resample.
        rotation: A rotation that mixes the members after the analysis, `[..., N, N]`, if any.
    """

    normal: Tensor
    rotation: Tensor | None = None


@dataclass(frozen=True)
class Cycle(Record):
    """All that one forecast and one analysis need, apart from the ensemble.

    Attributes:
        forecast: The steps of the flow.
        forecast_first: Whether the forecast comes before the analysis. It does for measurements,
            which are made at the end of a cycle. A track's velocity is that at the start.
        reading: The measured values and their errors.
        analysis_noise: The random input of the analysis.
        neighbours: Which measurements reach which sites, if a local filter found that in advance.
        restart_noise: Unit normal noise `[N, ..., P]` for the reading's restarts, if it has any.
    """

    forecast: ForecastSteps
    forecast_first: bool
    reading: Reading
    analysis_noise: AnalysisNoise
    neighbours: Neighbours | Coverage | None
    restart_noise: Tensor | None


@dataclass(frozen=True)
class EqualCycles:
    """Cycles that follow one another and have equally many steps of the flow, so they stack.

    Attributes:
        time: When each of the S steps of each of the T cycles starts, `[T, S]`.
        dt: How long each of those steps is, `[T, S]`.
    """

    time: Tensor
    dt: Tensor


def equal_cycles_between(flow: Flow, times: list[float]) -> list[EqualCycles]:
    """Return the steps of a `flow` that is forecast from each of the `times` to the next."""
    steps_in = cache(flow.steps)  # a regular record has few different durations
    by_count = groupby(pairwise(times), lambda span: steps_in(span[1] - span[0]))
    return [_cut_equally(list(spans), count, flow.domain) for count, spans in by_count]


def _cut_equally(spans: list[tuple[float, float]], count: int, like: Tensor) -> EqualCycles:
    """Return `count` equal steps for each of the `spans` of time, on the device of `like`."""
    if not like.is_cpu:  # they are made on the device, since a copy from the host would wait
        times, lengths = zip(*(equal_steps(*span, count, like) for span in spans), strict=True)
        return EqualCycles(torch.stack(times), torch.stack(lengths))
    start, end = like.new_tensor(spans, dtype=torch.float64).split(1, -1)
    dt = ((end - start) / max(count, 1)).repeat(1, count)
    return EqualCycles(start + dt * torch.arange(count, device=like.device), dt)


def cycle_noise(
    normal: Callable[[int], Tensor],
    groups: list[EqualCycles],
    step_shape: tuple[int, int],
    analysis_size: int,
    restart_shape: tuple[int, int] | None,
) -> tuple[Tensor, list[Tensor], list[Tensor | None]]:
    """Return the noise for the analyses, the forecasts and the restarts of some `groups`.

    It is drawn in one call, cycle after cycle. The analyses' noise is `[T, ..., size]` for all the
    cycles. The rest comes for each group, and is as in `Cycle`, after an axis of cycles.

    Args:
        normal: Draws so many unit normal numbers for each experiment, `[..., size]`.
        groups: The cycles.
        step_shape: The members and the flow's noises.
        analysis_size: How many numbers an analysis takes.
        restart_shape: The members and the measured values, or None if no track restarts.
    """
    restart_size = 0 if restart_shape is None else math.prod(restart_shape)

    def sizes_in_a_cycle(group: EqualCycles) -> list[int]:
        used = [analysis_size, group.dt.shape[1] * math.prod(step_shape), restart_size]
        return [*used, -sum(used) % NOISE_BLOCK]

    totals = [len(group.dt) * sum(sizes_in_a_cycle(group)) for group in groups]
    for_analyses = []
    for_forecasts = []
    for_restarts: list[Tensor | None] = []
    for group, noise in zip(groups, normal(sum(totals)).split(totals, -1), strict=True):
        cycle_count, step_count = group.dt.shape
        sizes = sizes_in_a_cycle(group)
        by_cycle = noise.unflatten(-1, (cycle_count, sum(sizes))).movedim(-2, 0)
        analysis, forecast, restart, _ = by_cycle.split(sizes, -1)
        for_analyses.append(analysis)
        by_step = forecast.unflatten(-1, (step_count, *step_shape))
        for_forecasts.append(by_step.movedim((-3, -2), (1, 2)))
        if restart_shape is None:
            for_restarts.append(None)
        else:
            for_restarts.append(restart.unflatten(-1, restart_shape).movedim(-2, 1))
    return torch.cat(for_analyses), for_forecasts, for_restarts
