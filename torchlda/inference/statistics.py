"""Fitting `Scales` and `Slip` to measured velocities, by the likelihood of small blocks of them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import cycle, islice
from statistics import NormalDist

import torch
from scipy.stats import t as student
from torch import Tensor, nn
from torch.nn.functional import pad

from torchlda.core import linalg
from torchlda.core.layout import diagonal
from torchlda.inference.blocks import BLOCK, TrackVelocities, draw_block
from torchlda.inference.scales import INERTIAL, LASTING, PASSING, TIDAL, Scales, Slip

MOST_BLOCKS = 4  # in a batch
ITERATIONS = 40  # for each block in a batch, and that many more
TIDES = [44714.2, 86164.1]  # the periods of M2 and K1, in seconds
FASTEST_TURN = 0.8 * math.pi  # in a step: a faster oscillation all but averages out of the velocities
LEAST_NOISE = 1e-4
MOST_BY_SPEED = 0.8
CHECKS = 30  # batches of blocks on which the error bars are tried


@dataclass(frozen=True)
class Statistics:
    """What was fitted, and what makes its 90 % intervals hold for drifters that are left out.

    Attributes:
        widening: Multiplies every variance. It is 1 or more.
        speed_share: The share of the current's variance that grows with its squared speed.
        fewness: Also multiplies the slip's variance, and the current's where drifters are near. What one drifter says
            of another is learned from few of them, so an interval is Student's, with one degree of freedom fewer.
    """

    scales: Scales
    slip: Slip
    widening: float
    speed_share: float
    fewness: float

    def factor(self, square: Tensor, variance: Tensor) -> Tensor:
        """What to multiply the current's `variance` by, where its mean has this `square`. Both are of `u` plus `v`."""
        prior = 2 * float(self.scales.variance.sum())
        left = (variance / prior).clamp(1e-6, 1)
        cautious = -torch.expm1(self.fewness * torch.log1p(-left)) / left  # from `fewness` at none left, to 1 at all
        return self.widening * cautious * _by_speed(self.speed_share, (square + variance) / prior)


class Guess(nn.Module):
    """The statistics by their logarithms, in units of the time step, a leg's length and a usual velocity.

    There are passing and lasting eddies at each `length` and at infinity, and an oscillation at each `frequency`,
    the first of which is inertial if `inertial`. The record spans `steps`.
    """

    def __init__(self, length: Tensor, frequency: Tensor, inertial: bool, steps: float, windage: Tensor) -> None:
        super().__init__()
        count, waves = len(length) + 1, torch.ones_like(frequency)
        self.length, self.frequency = pad(length, (0, 1), value=math.inf), frequency
        self.kind = torch.tensor([PASSING] * count + [LASTING] * count + [TIDAL] * len(frequency))
        self.kind[2 * count : 2 * count + inertial] = INERTIAL
        rising = (torch.arange(count) - len(length) // 2).clamp(max=0).float().log_softmax(0)
        self.usual = {
            "passing": rising - 0.4,
            "lasting": rising - 1,
            "memory": torch.cat([length.clamp(1.5, 25), torch.tensor([10.0])]).log(),
            "endurance": torch.tensor([max(steps, 30.0)]).log(),
            "divergent": torch.tensor([-1.5] * count + [-2.5]),
            "wave_variance": -4.5 * waves,
            "wave_length": (length[-1] / 3).log() * waves,
            "wave_memory": (4 * math.tau / frequency.abs().clamp(min=0.1)).log(),
            "slip": torch.tensor([0.03, 4.0, 0.02, 0.005]).log(),
            "elongation": torch.zeros(2, 2),
            "windage": 10 * windage,  # it is far better known than a logarithm, so it takes shorter steps
        }
        self.free = nn.ParameterDict({name: values.clone() for name, values in self.usual.items()})

    def forward(self) -> tuple[Scales, Slip]:
        free, count = self.free, len(self.length)
        divergent = free["divergent"].sigmoid()
        elongation = free["elongation"].repeat_interleave(count, -1) * self.length.isfinite().repeat(2) / 2
        scales = Scales(
            self.kind,
            torch.cat([self.length, self.length, free["wave_length"].exp()]),
            torch.cat([free["passing"], free["lasting"], free["wave_variance"]]).exp(),
            torch.cat([free["memory"], free["endurance"].expand(count), free["wave_memory"]]).exp(),
            torch.cat([divergent[:-1], divergent[-1:].expand(count), 0 * self.frequency]),
            pad(self.frequency, (2 * count, 0)),
            pad(elongation, (0, len(self.frequency))),
        )
        variance, memory, noise, fix = free["slip"].exp()
        return scales, Slip(variance, memory, noise + LEAST_NOISE, fix, free["windage"] / 10)

    def penalty(self) -> Tensor:
        """Minus the log prior, which decides where drifters are few.

        Neighbouring scales are alike, and small ones have less energy. Without close pairs of drifters the
        smallest scales look just like slip and noise, and the second rule keeps them from claiming those.
        """
        free, small = self.free, len(self.length) // 2
        change = {name: free[name] - usual for name, usual in self.usual.items()}
        smooth = [free["passing"][:-1].diff(n=2), free["lasting"][:-1].diff(n=2), free["memory"][:-1].diff(n=2) / 0.5]
        rising = [change[name][:small].diff().clamp(max=0) / 0.5 for name in ("passing", "lasting")]
        widths = {"passing": 4, "lasting": 4, "memory": 2, "endurance": 1.5, "divergent": 3, "elongation": 1.5}
        widths |= {"wave_variance": 3, "wave_length": 1.5, "wave_memory": 1.5}
        broad = [change[name].flatten() / width for name, width in widths.items()]
        rest = [free["divergent"][:-1].diff(), change["slip"][1:2] / 2]
        return torch.cat([*smooth, *rising, *broad, *rest]).square().sum() / 2


def wind_drift(slip: Slip, wind: Tensor) -> Tensor:
    """What `wind` `[..., 2]` adds to a drifter's velocity."""
    return torch.view_as_real(torch.complex(*slip.windage) * torch.view_as_complex(wind.contiguous()))


def block_covariance(scales: Scales, slip: Slip, block: TrackVelocities, dt: float) -> Tensor:
    """Of a batch of blocks' velocities, `[B, 2N, 2N]`."""
    position, time = block.position - block.position[:, :1], (block.step - block.step[:, :1]) * dt
    position, time = position.to(scales.variance), time.to(scales.variance)
    own = slip.covariance(time, block.drifter, dt) + torch.diag_embed(block.error.to(time))
    both = torch.cat([torch.cat([own, 0 * own], -1), torch.cat([0 * own, own], -1)], -2)
    return scales.turning(block.coriolis[:, 0]).covariance(position, time) + both


def fit_statistics(
    data: TrackVelocities, dt: float, length: Tensor, progress: Callable[[float], object] = lambda share: None
) -> Statistics:
    """The most probable statistics, with eddies of each `length`, for steps of `dt` seconds.

    A sum over blocks stands in for the whole record's log-likelihood (a composite likelihood), so the cost does not
    grow with the record. The same data give the same fit. `progress` is told of each share of the work.
    """
    unit, stride = data.speed / math.sqrt(2), data.speed * dt
    gusts = data.wind - data.wind.mean(0)  # the drift of a steady wind cannot be told from a lasting current
    gust = float(gusts.square().mean().sqrt()) or 1.0
    scaled = replace(
        data,
        position=data.position / stride,
        velocity=(data.velocity / unit).float().contiguous(),
        wind=(gusts / gust).float().contiguous(),
        error=data.error / unit**2,
        coriolis=(data.coriolis * dt).float(),
    )
    count = min(MOST_BLOCKS, math.ceil(worth := max(1.0, len(data) / BLOCK / 2)))  # a short record has little to show
    blocks = _blocks(scaled, count)
    with torch.inference_mode(False), torch.enable_grad():
        guess = _first_guess(scaled, length / stride, dt)
        _climb(guess, blocks, ITERATIONS * (count + 1), worth, progress)
    with torch.no_grad():
        scales, slip = guess()
        honesty = _honesty([Misfit(scales, slip, block) for block in islice(blocks, CHECKS)], 2 * scales.variance.sum())
    scales, slip = (x.map(lambda y: y.detach().double() if y.is_floating_point() else y) for x in (scales, slip))
    times = {"memory": scales.memory * dt, "frequency": scales.frequency / dt}
    variances = {name: getattr(slip, name) * unit**2 for name in ("variance", "noise", "fix")}
    return Statistics(
        replace(scales, length=scales.length * stride, variance=scales.variance * unit**2, **times),
        replace(slip, memory=slip.memory * dt, windage=slip.windage * unit / gust, **variances),
        *honesty,
        _fewness(data.drifter),
    )


class Misfit:
    """How well statistics, in units of the step, explain a batch of blocks.

    Attributes:
        surprise: Minus twice a log-likelihood of each block. Half is of the block as a whole, and half of each drifter
            given the others. The second is what a map is used for, and it guards against a model that is not right.
        errors: Of predicting each value from the other drifters, in standard deviations.
        squared_speed: What they lead one to expect there.
    """

    def __init__(self, scales: Scales, slip: Slip, block: TrackVelocities) -> None:
        covariance = block_covariance(scales, slip, block, 1.0)
        values = (block.velocity - wind_drift(slip, block.wind)).mT.flatten(1)[..., None]
        with torch.no_grad():
            own = (block.drifter[:, :, None] == block.drifter[:, None]).repeat(1, 2, 2)
            precision, volume = linalg.invert(linalg.padded(covariance))
            spread, sharpness = linalg.invert(linalg.padded(precision * own))
            weights = precision @ values
            missed = spread @ weights
            self.errors = missed[..., 0] / diagonal(spread).sqrt()
            squares = (values - missed)[..., 0] ** 2 + diagonal(spread)
            self.squared_speed = squares.unflatten(-1, (2, -1)).sum(-2).repeat(1, 2)
            surprise = (((values + missed) * weights).sum((1, 2)) + volume - sharpness) / 2
            # The slopes are written out, because autograd through both inverses takes several times as long.
            pulled = precision @ missed
            by_drifter = precision @ (own * (missed @ missed.mT) + spread) @ precision - 2 * pulled @ weights.mT
            slope = (precision - weights @ weights.mT + by_drifter) / 2
        linear = (slope * covariance).sum((1, 2)) + ((weights + pulled) * values).sum((1, 2))
        self.surprise = surprise + (linear - linear.detach())


def _blocks(data: TrackVelocities, count: int) -> Iterator[TrackVelocities]:
    """Batches of `count` blocks, of each kind in turn."""
    generator, revisits = torch.Generator().manual_seed(0), cycle([False, True])
    while True:
        yield TrackVelocities.combine(
            torch.stack, [draw_block(data, 1.0, x, generator) for x in islice(revisits, count)]
        )


def _first_guess(data: TrackVelocities, length: Tensor, dt: float) -> Guess:
    """With the oscillations that the record is long enough, and frequent enough, to show."""
    steps = max(1.0, float(data.step[-1] - data.step[0]))
    tides = [way * math.tau * dt / period for period in TIDES for way in (1, -1)]
    turns = torch.tensor(
        [-math.copysign(data.coriolis.abs().median(), data.coriolis.mean()), *tides], dtype=torch.float32
    )
    seen = (turns.abs() > math.tau / steps) & (turns.abs() < FASTEST_TURN)
    wind, velocity = torch.view_as_complex(data.wind), torch.view_as_complex(data.velocity)
    windage = torch.view_as_real((wind.conj() * velocity).sum() / wind.abs().square().sum().clamp(min=1))
    return Guess(length.float(), turns[seen], bool(seen[0]), steps, windage).float()


def _climb(
    guess: Guess, blocks: Iterator[TrackVelocities], iterations: int, worth: float, progress: Callable[[float], object]
) -> None:
    """The record is `worth` this many blocks, against the prior."""
    optimiser = torch.optim.Adam(guess.parameters(), lr=0.25, betas=(0.8, 0.95))
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.02, iterations)
    for block in islice(blocks, iterations):
        scales, slip = guess()
        surprise = Misfit(scales, slip, block).surprise.mean()
        optimiser.zero_grad()
        if surprise.isfinite():
            (surprise / 2 + guess.penalty() / worth).backward()
        optimiser.step()
        schedule.step()
        progress(1 / iterations)


def _fewness(drifter: Tensor) -> float:
    counts = drifter.bincount().double()
    effective = max(2.0, float(counts.sum() ** 2 / counts.square().sum()) - 1)
    return float(student.ppf(0.95, effective) / NormalDist().inv_cdf(0.95)) ** 2


def _by_speed(share: float | Tensor, energy: Tensor) -> Tensor:
    return 1 - share + share * energy


def _honesty(misfits: list[Misfit], usual: Tensor) -> tuple[float, float]:
    """The `widening` and the `speed_share`, from the errors of predicting drifters. `usual` is the squared speed."""
    errors, energy = (torch.cat([getattr(x, name).flatten() for x in misfits]) for name in ("errors", "squared_speed"))
    if not (finite := errors.isfinite()).any():
        return 1.0, 0.0
    shares = torch.linspace(0, MOST_BY_SPEED, 17)
    stds = _by_speed(shares[:, None], energy[finite] / usual).sqrt()
    scaled = errors[finite].abs() / stds
    best = (scaled.mean(-1).log() + stds.log().mean(-1)).argmin()  # the likeliest, if errors have a Laplace's tails
    widening = (scaled[best].quantile(0.9) / NormalDist().inv_cdf(0.95)) ** 2
    return float(widening.clamp(1, 4)), float(shares[best])
