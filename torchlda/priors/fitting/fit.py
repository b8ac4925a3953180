"""Fitting the multiscale kernel and the slip to measured velocities."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchlda.data.points import PointObservations, Probes
from torchlda.priors.fitting.adam import Adam
from torchlda.priors.fitting.blocks import draw_blocks
from torchlda.priors.fitting.likelihood import negative_log_likelihood
from torchlda.priors.fitting.parameters import KernelParameters
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.priors.slip import Slip

TIDAL_PERIODS = {"M2": 44714.2, "K1": 86164.1}  # seconds
FASTEST_TURN = 0.8 * math.pi  # in a step. A faster oscillation all but averages out of a velocity.
LARGEST_EDDY = 256  # times the distance drifted in a step
FEWEST_SIZES = 3
BLOCKS_PER_ITERATION = 2  # one of each kind
# A record that is worth this many blocks gets all the iterations, and a shorter one gets fewer.
BLOCKS_FOR_FULL_EFFORT = 4


class FitSettings(Protocol):
    """The part of `MapSettings` that the fit reads."""

    @property
    def size_ratio(self) -> float: ...
    @property
    def block_size(self) -> int: ...
    @property
    def fit_iterations(self) -> int: ...
    @property
    def learning_rate(self) -> float: ...
    @property
    def faintest_part(self) -> float: ...
    @property
    def seed(self) -> int: ...


def fit_statistics(
    observations: PointObservations,
    step: float,
    settings: FitSettings,
    progress: Callable[[float], object] = lambda share: None,
) -> tuple[MultiscaleKernel, Slip]:
    """Return the most probable kernel and slip, given velocities that are about `step` apart.

    A sum over small blocks stands in for the likelihood of the whole record (a composite
    likelihood), so the cost does not grow with the record. The same data give the same fit.
    `progress` is told of each share of the work.
    """
    complete = observations.velocity.isfinite().all(-1).nonzero()[:, 0]
    observations = observations[complete[observations.probes.time[complete].argsort(stable=True)]]
    speed_unit = observations.speed / math.sqrt(2)
    length_unit = observations.speed * step
    # The drift of a steady wind cannot be told from a lasting current, so only the gusts count.
    gusts = torch.zeros_like(observations.velocity)
    if observations.wind is not None:
        gusts = observations.wind - observations.wind.mean(0)
    wind_unit = float(gusts.square().mean().sqrt()) or 1.0
    scaled = PointObservations(
        Probes(observations.probes.position / length_unit, observations.probes.time / step),
        values=(observations.velocity / speed_unit).float(),
        error=observations.error[:, :2] / speed_unit,
        platform=observations.platform,
        duration=observations.duration / step,
        wind=(gusts / wind_unit).float(),
    )
    coriolis = observations.coriolis.float() * step

    with torch.inference_mode(False), torch.enable_grad():
        parameters = _first_guess(scaled, coriolis, step, settings.size_ratio)
        _optimise(parameters, scaled, coriolis, settings, progress)
    with torch.no_grad():
        kernel, slip = parameters.double()()

    # A part far fainter than the drifters' own errors would cost time, and change nothing.
    faint = settings.faintest_part * (slip.variance + slip.white_variance(1.0))
    faint = faint.minimum(max(family.variance.max() for family in kernel.families))
    families = [family.take(family.variance >= faint) for family in kernel.families]
    kernel = MultiscaleKernel(
        [family.rescaled(length_unit, step, speed_unit) for family in families]
    )
    return kernel.at_coriolis(observations.coriolis.mean()), replace(
        slip,
        variance=slip.variance * speed_unit**2,
        memory=slip.memory * step,
        noise=slip.noise * speed_unit**2,
        fix=slip.fix * (speed_unit * step) ** 2,
        windage=slip.windage * speed_unit / wind_unit,
    )


def _first_guess(
    scaled: PointObservations, coriolis: Tensor, step: float, size_ratio: float
) -> KernelParameters:
    """Choose the sizes and the oscillations that the record can show."""
    low, high = scaled.probes.events.aminmax(dim=0)
    width, height, steps = (high - low).clamp(min=1).tolist()
    # Sizes run from half the area down to about half a leg, below which a velocity says nothing.
    largest = min(max(width, height) / 2, LARGEST_EDDY)
    count = max(FEWEST_SIZES, 1 + round(math.log(2 * largest, size_ratio)))
    lengths = largest * size_ratio ** torch.arange(1 - count, 1, dtype=torch.float32)

    inertial = -math.copysign(coriolis.abs().median(), coriolis.mean())
    tides = [
        sense * math.tau * step / period for period in TIDAL_PERIODS.values() for sense in (1, -1)
    ]
    frequencies = lengths.new_tensor([inertial, *tides])
    visible = (frequencies.abs() > math.tau / steps) & (frequencies.abs() < FASTEST_TURN)
    is_inertial = torch.arange(len(frequencies)) == 0

    assert scaled.wind is not None
    wind, velocity = (torch.complex(*vectors.mT) for vectors in (scaled.wind, scaled.values))
    windage = (wind.conj() * velocity).sum() / wind.abs().square().sum().clamp(min=1)
    return KernelParameters(
        lengths, frequencies[visible], is_inertial[visible], steps, torch.view_as_real(windage)
    )


def _optimise(
    parameters: KernelParameters,
    scaled: PointObservations,
    coriolis: Tensor,
    settings: FitSettings,
    progress: Callable[[float], object],
) -> None:
    """Move the parameters by stochastic gradient descent, with new blocks at each iteration."""
    # Against the prior, the record counts as half as many blocks as would cover it.
    worth = max(1.0, len(scaled) / settings.block_size / 2)
    effort = (min(math.ceil(worth), BLOCKS_FOR_FULL_EFFORT) + 1) / (BLOCKS_FOR_FULL_EFFORT + 1)
    iterations = math.ceil(effort * settings.fit_iterations)
    batch = min(BLOCKS_PER_ITERATION, math.ceil(worth))
    events = scaled.probes.events.numpy()
    platform = scaled.platform.numpy()
    blocks = draw_blocks(events, platform, settings.block_size, settings.seed)
    optimiser = Adam(list(parameters.parameters()))

    for iteration in range(iterations):
        rows = torch.from_numpy(np.stack(list(islice(blocks, batch))))
        block = scaled[rows]
        kernel, slip = parameters()
        current = kernel.at_coriolis(coriolis[rows].mean(-1)).covariance(block.probes, block.probes)
        covariance = slip.add_to(current.flatten(3).flatten(1, 2), block)
        values = slip.without_wind(block).mT.flatten(1)[..., None]
        same = (block.platform[:, :, None] == block.platform[:, None]).repeat(1, 2, 2)
        cost = (
            negative_log_likelihood(covariance, values, same).mean() + parameters.penalty() / worth
        )
        if cost.isfinite():
            optimiser.step(cost, settings.learning_rate * (1 - iteration / iterations))
        progress(1 / iterations)
