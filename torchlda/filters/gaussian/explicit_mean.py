"""The explicit steps of a diagonal filter's mean, in real arithmetic.

With the variances `r`, which do not depend on the mean, each step is

    μ ← μ + (r / 2) Hᵀ (y - H μ)
    μ ← F μ + offset

A vector of modes is a row `[..., 1, 2M]` of real and then imaginary parts, as `Sampling` takes it.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchlda.bases.sampling import Sampling
from torchlda.core.records import Record
from torchlda.core.stacks import Stack

STEPS_PER_CHECK = 25  # this many steps are checked for an overshoot at once


@dataclass(frozen=True)
class MeanStep(Record):
    """All that one step of the mean needs.

    Attributes:
        sampling: The observation operator `H`.
        data: The observed velocities `y`, divided by their noise.
        gain: Half of each mode's variance, which is that of each of its parts.
        factor: The real part of `F`.
        turn: What each part gains from the other one under `F`, or None if no mode oscillates.
        offset: What the forcing adds.
    """

    sampling: Sampling
    data: Tensor
    gain: Tensor
    factor: Tensor
    turn: Tensor | None
    offset: Tensor


@dataclass(frozen=True)
class MeanRow(Record):
    """The mean `μ` between two steps."""

    values: Tensor


@dataclass(frozen=True)
class Innovation(Record):
    """A step's innovation `y - H μ`, and its projection `Hᵀ (y - H μ)` on the modes."""

    values: Tensor
    projected: Tensor


Taken = tuple[Stack[MeanRow], Stack[Innovation]]  # the results of a series of steps


def mean_step(mean: MeanRow, step: MeanStep, shorten: bool = True) -> tuple[MeanRow, Innovation]:
    """Take one step. Its increment is shortened where it would overshoot, if `shorten` is set."""
    innovation = step.data - step.sampling.apply(mean.values)
    projected = step.sampling.transpose(innovation)
    gain = step.gain * _share_without_overshoot(step, projected) if shorten else step.gain
    analysis = mean.values.addcmul(gain, projected)

    forecast = step.offset.addcmul(step.factor, analysis)
    if step.turn is not None:
        other_parts = analysis.roll(analysis.shape[-1] // 2, -1)
        forecast = forecast.addcmul(step.turn, other_parts)
    return MeanRow(forecast), Innovation(innovation, projected)


def steps_in_turn(mean: MeanRow, steps: Iterable[MeanStep], take: Callable = mean_step) -> Taken:
    """Return the mean after each of `steps`, and their innovations."""
    means = []
    innovations = []
    for step in steps:
        mean, innovation = take(mean, step)
        means.append(mean)
        innovations.append(innovation)
    return Stack.of([means]), Stack.of([innovations])


def steps_checked_afterwards(mean: MeanRow, steps: Stack[MeanStep]) -> Taken:
    """Return what `steps_in_turn` does, faster, but waiting for the device.

    An overshoot is rare. So a few steps are taken with whole increments and checked together, and
    they are taken again if one of them overshot.
    """
    all_means = []
    all_innovations = []
    for first in range(0, len(steps), STEPS_PER_CHECK):
        few = steps[first : first + STEPS_PER_CHECK]
        means, innovations = steps_in_turn(mean, few, partial(mean_step, shorten=False))
        with torch.no_grad():
            shares = _share_without_overshoot(few.whole, innovations.whole.projected)
        if not (shares == 1).all():
            means, innovations = steps_in_turn(mean, few)
        mean = means.copy_of(-1)
        all_means.append(means)
        all_innovations.append(innovations)
    return Stack.of(all_means), Stack.of(all_innovations)


def as_row(real: Tensor, imaginary: Tensor) -> Tensor:
    """Return the two parts `[..., M]` of the modes as one row, `[..., 1, 2M]`."""
    return torch.cat([real, imaginary], -1)[..., None, :]


def _share_without_overshoot(step: MeanStep, projected_innovation: Tensor) -> Tensor:
    """Return the share of the mean's increment to take, which is at most 1.

    Along the increment, the misfit `|y - H μ|²` is a parabola whose least value is at the share
    `descent / curvature`. Going twice as far would be unstable.
    """
    increment = step.gain * projected_innovation
    curvature = step.sampling.apply(increment).square().sum(-1, keepdim=True)
    descent = (increment * projected_innovation).sum(-1, keepdim=True)
    descent = descent + torch.finfo(descent.dtype).tiny  # with nothing seen, both would be zero
    return descent / curvature.maximum(descent)
