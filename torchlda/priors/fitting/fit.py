"""Fitting the multiscale kernel and the slip to measured velocities.

The kernel is the covariance of the current, and the slip is how a drifter departs from the current.
A step is the usual time between a drifter's velocities. A block is a small set of observations.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchlda.core.devices import HOST, is_surely_all
from torchlda.data.points import PointObservations, Probes
from torchlda.priors.fitting.adam import Adam
from torchlda.priors.fitting.blocks import draw_blocks
from torchlda.priors.fitting.context import FitContext
from torchlda.priors.fitting.likelihood import negative_log_likelihood
from torchlda.priors.fitting.parameters import KernelParameters, Platforms
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.priors.slip import Slip

TIDAL_PERIODS = {"M2": 44714.2, "K1": 86164.1}  # seconds
FASTEST_TURN = 0.8 * math.pi  # in a step. A faster oscillation all but averages out of a velocity.
LARGEST_EDDY = 256  # times the distance drifted in a step
FEWEST_SIZES = 3
BLOCKS_PER_ITERATION = 2  # one of each kind
# A record that is worth this many blocks gets all the iterations, and a shorter one gets fewer.
BLOCKS_FOR_FULL_EFFORT = 4
MOST_EXACT = 0.05  # the quantile of the errors that stands for the most exact platforms


class FitSettings(Protocol):
    """The part of `MapSettings` that the fit reads."""

    @property
    def method(self) -> str: ...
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


@dataclass(frozen=True)
class FitUnits:
    """The units in which the fit works, so that its numbers are near 1 for any record.

    Attributes:
        time: The step.
        length: The distance drifted in a step.
        speed: The root mean square of one component of the velocity.
        wind: The root mean square of one component of the gusts, or 1 if there are none.
        steady_wind: The mean wind in that unit, `[2]`.
    """

    time: float
    length: float
    speed: float
    wind: float
    steady_wind: Tensor


@dataclass(frozen=True)
class Statistics:
    """What the fit finds.

    Attributes:
        kernel: The covariance of what the background leaves of the current.
        slip: The errors. With several kinds of platform, it has an entry for each kind.
        drifter_slip: The errors of drifters. If there are none, it is a typical one.
        gain: The factor on the background.
        steering: How far the shore steers the current, from 0 to 1.
        exponents: Those of the clues to the local energy, `[C, 2]`.
    """

    kernel: MultiscaleKernel
    slip: Slip
    drifter_slip: Slip
    gain: float
    steering: float
    exponents: Tensor


def fit_statistics(
    observations: PointObservations,
    step: float,
    settings: FitSettings,
    progress: Callable[[float], object] = lambda share: None,
    context: FitContext | None = None,
    device: torch.device = HOST,
) -> Statistics:
    """Return the most probable statistics, given velocities that are about `step` apart.

    A sum over small blocks stands in for the likelihood of the whole record (a composite
    likelihood), so the cost does not grow with the record. The same data give the same fit.
    `progress` is told of each share of the work. The iterations run on the `device`, while the
    arguments and the result are on the host.
    """
    usable = observations.velocity.isfinite().any(-1).nonzero()[:, 0]
    rows = usable[observations.probes.time[usable].argsort(stable=True)]
    observations = observations[rows]
    scaled, units = _without_units(observations, step)
    context = (context or FitContext())[rows].in_units(units.length, units.speed)
    coriolis = observations.coriolis.float() * step

    with torch.inference_mode(False), torch.enable_grad():
        parameters = _first_guess(scaled, context, coriolis, step, settings)
        moved = parameters.first_guess_on(device)
        _optimise(moved, scaled, context, units, coriolis, settings, progress)
        parameters.load_state_dict(moved.state_dict())
    parameters.double().requires_grad_(False)

    kernel, slip = parameters()
    drifter_slip = parameters.slip_of_group(0)
    kernel = _without_faint_parts(kernel, slip, scaled, settings.faintest_part)
    families = [x.rescaled(units.length, units.time, units.speed) for x in kernel.families]
    return Statistics(
        MultiscaleKernel(families).at_coriolis(observations.coriolis.mean()),
        _with_units(slip, units),
        _with_units(drifter_slip, units),
        float(parameters.gain),
        float(parameters.steering),
        parameters.exponents,
    )


def _without_units(
    observations: PointObservations, step: float
) -> tuple[PointObservations, FitUnits]:
    """Return the velocities and the gusts of the wind in the fit's units, and those units."""
    # The drift of a steady wind cannot be told from a steady current, so only the gusts count.
    gusts = torch.zeros_like(observations.velocity)
    steady_wind = gusts[0]
    probes = observations.probes
    if observations.wind is not None:
        steady_wind = observations.wind.mean(0)
        gusts = observations.wind - steady_wind
    if probes.balanced is not None:  # an altimeter does not see what the wind drives
        gusts = gusts * ~probes.balanced[:, None]
    gust_size = float(gusts.square().mean().sqrt()) or 1.0
    units = FitUnits(
        time=step,
        length=observations.speed * step,
        speed=observations.speed / math.sqrt(2),  # Each component has half of the squared speed.
        wind=gust_size,
        steady_wind=(steady_wind / gust_size).float(),
    )
    # Floes are fitted as points. An altimeter's radius is kept, as it hides much from it.
    radius = None
    if probes.balanced is not None and probes.radius is not None:
        radius = probes.radius * probes.balanced / units.length
    position = probes.position / units.length
    scaled = PointObservations(
        Probes(
            position, probes.time / units.time, ("velocity",), radius, probes.angle, probes.balanced
        ),
        values=(observations.velocity / units.speed).float(),
        error=observations.error[:, :2] / units.speed,  # the columns of u and v
        platform=observations.platform,
        duration=observations.duration / units.time,
        wind=(gusts / units.wind).float(),
        kind=observations.kind,
    )
    return scaled, units


def _without_faint_parts(
    kernel: MultiscaleKernel, slip: Slip, scaled: PointObservations, share: float
) -> MultiscaleKernel:
    """Drop the parts that have under this `share` of the least variance of the errors.

    They would cost time, and change nothing. The strongest part is always kept.
    """
    own = slip.of(scaled)
    duration = scaled.duration.where(scaled.duration > 0, math.inf)
    error_variance = (own.variance + own.white_variance(duration)).quantile(MOST_EXACT)
    strongest = max(family.variance.max() for family in kernel.families)
    least = (share * error_variance).minimum(strongest)
    return MultiscaleKernel([family.take(family.variance >= least) for family in kernel.families])


def _with_units(slip: Slip, units: FitUnits) -> Slip:
    """Return a slip that was fitted in `units`, in metres and seconds."""
    return replace(
        slip,
        variance=slip.variance * units.speed**2,
        memory=slip.memory * units.time,
        noise=slip.noise * units.speed**2,
        # The slip divides a fix's error by a duration to get a velocity, so this is its unit.
        fix=slip.fix * (units.speed * units.time) ** 2,
        windage=slip.windage * units.speed / units.wind,
    )


def _first_guess(
    scaled: PointObservations,
    context: FitContext,
    coriolis: Tensor,
    step: float,
    settings: FitSettings,
) -> KernelParameters:
    """Choose the sizes and the oscillations that the record can show."""
    low, high = scaled.probes.events.aminmax(dim=0)
    width, height, steps = (high - low).clamp(min=1).tolist()
    span = max(width, height)
    if span == 1 and not scaled.duration.any():
        # A lone mooring spans no area. It samples the water that passes it, a unit in each step.
        span = steps
    # Sizes run from half the area down to about half the distance drifted in a step, below which
    # a velocity says nothing. The largest is thus `2 * largest` times the smallest.
    size_ratio = settings.size_ratio
    largest = min(span / 2, LARGEST_EDDY)
    count = max(FEWEST_SIZES, 1 + round(math.log(2 * largest, size_ratio)))
    lengths = largest * size_ratio ** torch.arange(1 - count, 1, dtype=torch.float32)

    inertial = -math.copysign(coriolis.abs().median(), coriolis.mean())
    # Each tide may turn either way. A frequency is visible if the record holds a whole period.
    tides = [
        sense * math.tau * step / period for period in TIDAL_PERIODS.values() for sense in (1, -1)
    ]
    frequencies = lengths.new_tensor([inertial, *tides])
    visible = (frequencies.abs() > math.tau / steps) & (frequencies.abs() < FASTEST_TURN)
    is_inertial = torch.arange(len(frequencies)) == 0

    platforms = _platforms_of(scaled, context)
    # Each oscillation has a broad part and a local one.
    frequencies, is_inertial = frequencies[visible].repeat(2), is_inertial[visible].repeat(2)
    smooth = settings.method == "kriging"  # A filter's modes have no onset.
    return KernelParameters(lengths, frequencies, is_inertial, steps, platforms, smooth)


def _platforms_of(scaled: PointObservations, context: FitContext) -> Platforms:
    """Return what the first guesses of the errors, the windage and the gain need."""
    assert scaled.wind is not None
    velocity = scaled.values.nan_to_num()
    is_seen = scaled.values.isfinite()
    # These are the least-squares solutions of velocity = gain × background, and of velocity =
    # windage × wind in complex numbers. Each clamp makes the result zero if there is no such cause.
    background = torch.zeros(()) if context.background is None else context.background * is_seen
    gain = (background * velocity).sum() / background.square().sum().clamp(min=1)
    wind = torch.complex(*scaled.along_probes(scaled.wind).mT)
    windage = (wind.conj() * torch.complex(*velocity.mT)).sum() / wind.abs().square().sum().clamp(
        min=1
    )

    # An altimeter's durations are far shorter than a step, and set the scale of its errors.
    durations = torch.ones(max(context.groups) + 1)
    group = context.group_of(scaled)
    for number in range(1, len(durations)):
        own = scaled.duration[(group == number) & (scaled.duration > 0)]
        durations[number] = own.median() if len(own) else 1.0
    shares = None
    if scaled.kind is not None:
        shares = scaled.kind.bincount(minlength=len(context.groups)) / len(scaled)
    return Platforms(context.groups, shares, durations, torch.view_as_real(windage), float(gain))


def _optimise(
    parameters: KernelParameters,
    scaled: PointObservations,
    context: FitContext,
    units: FitUnits,
    coriolis: Tensor,
    settings: FitSettings,
    progress: Callable[[float], object],
) -> None:
    """Move the parameters by stochastic gradient descent, with new blocks at each iteration."""
    # Against the prior, the record counts as half as many blocks as would cover it.
    worth = max(1.0, len(scaled) / settings.block_size / 2)
    # The share of the iterations rises in equal steps with that worth, and then stays at 1.
    effort = (min(math.ceil(worth), BLOCKS_FOR_FULL_EFFORT) + 1) / (BLOCKS_FOR_FULL_EFFORT + 1)
    iterations = math.ceil(effort * settings.fit_iterations)
    batch = min(BLOCKS_PER_ITERATION, math.ceil(worth))
    events = scaled.probes.events.numpy()
    platform = scaled.platform.numpy()
    group = context.group_of(scaled).numpy()
    blocks = draw_blocks(events, platform, settings.block_size, settings.seed, group)
    all_rows = torch.from_numpy(np.stack(list(islice(blocks, iterations * batch))))

    # All that the iterations read is copied to the parameters' device beforehand.
    device = parameters.lengths.device
    scaled = scaled.to(device)
    context = context.to(device)
    coriolis = coriolis.to(device)
    units = replace(units, steady_wind=units.steady_wind.to(device))
    optimiser = Adam(list(parameters.parameters()))

    for iteration, rows in enumerate(all_rows.to(device).split(batch)):
        misfit = _cost_of_blocks(parameters, scaled[rows], context[rows], units, coriolis[rows])
        cost = misfit + parameters.penalty() / worth
        if cost.isfinite():
            optimiser.step(cost, settings.learning_rate * (1 - iteration / iterations))
        progress(1 / iterations)


def _cost_of_blocks(
    parameters: KernelParameters,
    blocks: PointObservations,
    context: FitContext,
    units: FitUnits,
    coriolis: Tensor,
) -> Tensor:
    """Return the mean negative log-likelihood of a batch of blocks, each of N velocities."""
    kernel, slip = parameters()
    kernel = kernel.at_coriolis(coriolis.mean(-1))
    current = context.covariance(kernel, parameters.steering, parameters.exponents, blocks.probes)
    # A block's 2N values are all its u and then all its v, so `[2, N, 2, N]` becomes `[2N, 2N]`.
    covariance = slip.add_to(current.flatten(3).flatten(1, 2), blocks)
    same_platform = (blocks.platform[:, :, None] == blocks.platform[:, None]).repeat(1, 2, 2)

    is_seen = blocks.values.isfinite().mT.flatten(1)
    values = slip.without_wind(replace(blocks, values=blocks.values.nan_to_num()))
    if context.background is not None:
        values = values - parameters.gain * context.background
    if blocks.kind is not None:
        # A steady wind does show in how one type of drifter moves past another.
        differences = replace(slip, windage=parameters.windage_differences).of(blocks)
        drift = blocks.along_probes(differences.wind_drift(units.steady_wind))
        is_blind = blocks.probes.balanced
        values = values - (drift if is_blind is None else drift * ~is_blind[..., None])
    values = (values.mT.flatten(1) * is_seen)[..., None]
    if not is_surely_all(is_seen):
        # A missing value becomes a platform of its own with a variance of 1, and costs a constant.
        both_seen = is_seen[:, :, None] & is_seen[:, None]
        is_missing = torch.diag_embed(~is_seen)
        covariance = covariance * both_seen + is_missing
        same_platform = same_platform & both_seen | is_missing
    return negative_log_likelihood(covariance, values, same_platform).mean()
