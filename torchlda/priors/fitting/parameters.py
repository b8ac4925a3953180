"""The free parameters of the multiscale kernel and of the slip, and what is expected of them.

Everything here is without units. Time is counted in steps, length in the distance drifted in a
step, and velocity so that one component has a mean square of 1.

The slip is how a drifter's velocity departs from the current, and the windage is its drift with the
wind. In the parameters' names, `short` and `long` mean short-lived and long-lived, and `wave` means
an oscillation.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchlda.core.devices import fixed_index
from torchlda.core.records import Record
from torchlda.priors.local.energy import CLUES
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.priors.parts import LONGEST_ONSET, Eddies, Oscillations
from torchlda.priors.slip import Slip

LEAST_NOISE = 1e-4  # keeps the covariance of a flawless record within reach of float32
# A length or a windage is far better known than the other parameters. So its free number is
# multiplied by one of these, and the optimiser moves it more slowly.
LENGTH_STEP = 0.3
WINDAGE_STEP = 0.1
ELONGATION_STEP = 0.5  # The same is done for the elongation.
GAIN_STEP = 0.1  # The same is done for the background's gain.
EXPONENT_STEP = 0.2  # The same is done for the exponents of the clues.
EXPONENT_STD = 0.3  # of a clue's mean exponent, and of how far small eddies' is from that
WINDAGE_DIFFERENCE_STD = 1.0  # of a kind's windage about the mean, which leaves it all but free
COMMON_STD = 2.0  # of the logarithm of a factor that is common to the variances of eddies and slip

# These shape the first guesses. Times are in steps.
CROSSING_TIME_RANGE = (1.5, 25)  # the limits on the memory of short-lived eddies
UNIFORM_MEMORY = 10.0  # of the short-lived uniform flow
ONSET = 0.5  # of the short-lived parts. A velocity is a mean over a step, which is about so smooth.
LEAST_LONG_MEMORY = 30.0  # Long-lived parts last as long as the record, and at least this long.
WAVE_LENGTHS = (
    1.5,
    1 / 6,
)  # of a broad and of a local oscillation, over that of the largest eddies
WAVE_PERIODS = 4  # An oscillation lasts for this many of its periods.
LEAST_FREQUENCY = 0.1  # A slower oscillation lasts only as long as one of this frequency.

# These are the standard deviations of the penalties that tie neighbouring sizes together.
VARIANCE_CURVATURE_STD = 2.0  # of the second difference of the log variance
RISE_SHORTFALL_STD = 0.5  # of the amount by which the log variance rises less than expected


@dataclass(frozen=True)
class Expected:
    """A normal prior on some parameters, which also gives their first guess.

    A `std` of 2 on a logarithm leaves a factor of seven either way, so it is a weak expectation.
    """

    mean: Tensor
    std: float


@dataclass(frozen=True)
class Platforms(Record):
    """What the first guesses need to know of the platforms.

    Attributes:
        groups: For each kind of platform, the number of its errors. The drifters' is 0.
        shares: Each kind's share of the observations, or None if these have no kinds.
        durations: The usual duration of a velocity in each group, or 1 if it has none.
        windage: A first guess at the wind drift, as a real pair.
        gain: A first guess at the factor on the background.
    """

    groups: tuple[int, ...]
    shares: Tensor | None
    durations: Tensor
    windage: Tensor
    gain: float


def _expected_of_eddies(lengths: Tensor, steps: float) -> dict[str, Expected]:
    """Return what is expected of the eddies and of the uniform flow.

    The two variances, `short_memory` and `onset` have an entry for each size, and a last one for
    the uniform flow. A free length is 0 where the eddies have just the size in `lengths`.
    """
    count = len(lengths)
    # Energy is expected to rise through the smaller half of the sizes, by a factor e for each
    # doubling, and then to stay level.
    doublings_per_size = math.log2(lengths[1] / lengths[0])
    sizes_from_middle = (torch.arange(count + 1) - count // 2).clamp(max=0).to(lengths)
    log_shares = (doublings_per_size * sizes_from_middle).log_softmax(0)
    # An eddy is expected to last while a drifter crosses it. In these units, that is its length.
    crossing_time = lengths.clamp(*CROSSING_TIME_RANGE)
    short_memory = torch.cat([crossing_time, lengths.new_tensor([UNIFORM_MEMORY])])
    long_memory = lengths.new_tensor([max(steps, LEAST_LONG_MEMORY)])
    return {
        # Two thirds of the energy is expected to be short-lived.
        "short_variance": Expected(log_shares + math.log(2 / 3), std=2.0),
        "long_variance": Expected(log_shares + math.log(1 / 3), std=2.0),
        "short_length": Expected(torch.zeros_like(lengths), std=1.0),
        "long_length": Expected(torch.zeros_like(lengths), std=1.0),
        "short_memory": Expected(short_memory.log(), std=2.0),
        "long_memory": Expected(long_memory.log(), std=1.5),
        "onset": Expected(torch.full_like(short_memory, ONSET).log(), std=2.0),
        # Currents mostly circle, so only a small share of the variance is expected to diverge.
        "short_divergent": Expected(lengths.new_tensor([0.18]).logit().expand(count), std=2.0),
        "long_divergent": Expected(lengths.new_tensor([0.08]).logit(), std=2.0),
        # The first row is for the short-lived eddies, and the second for the long-lived ones.
        "elongation": Expected(lengths.new_zeros(2, 2), std=1.0),
    }


def _expected_of_oscillations(frequencies: Tensor, largest_length: Tensor) -> dict[str, Expected]:
    """Return what is expected of each oscillation.

    That is 1 % of the variance, and a few periods' memory. The first half of them are expected to
    be broad, and the second half local.
    """
    ones = torch.ones_like(frequencies)
    lengths = largest_length * ones.new_tensor(WAVE_LENGTHS).repeat_interleave(len(ones) // 2)
    memory = WAVE_PERIODS * math.tau / frequencies.abs().clamp(min=LEAST_FREQUENCY)
    return {
        "wave_variance": Expected(math.log(0.01) * ones, std=3.0),
        "wave_length": Expected(lengths.log(), std=1.0),
        "wave_memory": Expected(memory.log(), std=1.5),
    }


def _expected_of_slip(platforms: Platforms) -> dict[str, Expected]:
    """Return what is expected of each group's errors, and of the windage.

    The errors hold a few per cent of a velocity's variance, and their memory is a few durations.
    """
    durations = platforms.durations
    differences = durations.new_zeros(len(platforms.groups), 2)
    return {
        "slip_variance": Expected(torch.full_like(durations, 0.03).log(), std=2.0),
        "slip_memory": Expected((4 * durations).log(), std=1.5),
        "noise": Expected(torch.full_like(durations, 0.02).log(), std=2.0),
        "fix": Expected((0.005 * durations**2).log(), std=2.0),
        "windage": Expected(platforms.windage / WINDAGE_STEP, std=math.inf),  # It has no penalty.
        "windage_differences": Expected(differences, WINDAGE_DIFFERENCE_STD / WINDAGE_STEP),
    }


class KernelParameters(nn.Module):
    """The statistics of a current, as the unconstrained numbers that an optimiser moves.

    There are short-lived and long-lived eddies near each of the `lengths`, a short-lived and a
    long-lived uniform flow, and an oscillation at each of the `frequencies`. Variances and times
    are held as logarithms, and shares as logits.

    Args:
        lengths: The sizes of the eddies, ascending.
        frequencies: Those of the oscillations, in radians per step.
        inertial: Which of the `frequencies` is the inertial one.
        steps: The length of the record.
        platforms: What made the observations.
        smooth: Whether the short-lived parts have an onset.
    """

    def __init__(
        self,
        lengths: Tensor,
        frequencies: Tensor,
        inertial: Tensor,
        steps: float,
        platforms: Platforms,
        smooth: bool = True,
    ) -> None:
        super().__init__()
        self.lengths = lengths
        self.frequencies = frequencies
        self.inertial = inertial
        self.steps = steps
        self.platforms = platforms
        self.smooth = smooth
        self.expected = {
            **_expected_of_eddies(lengths, steps),
            **_expected_of_oscillations(frequencies, largest_length=lengths[-1]),
            **_expected_of_slip(platforms),
            "gain": Expected(lengths.new_tensor(platforms.gain / GAIN_STEP), std=math.inf),
            "steering": Expected(lengths.new_zeros(()), std=2.0),  # The first guess is a half.
            "exponents": Expected(lengths.new_zeros(len(CLUES), 2), EXPONENT_STD / EXPONENT_STEP),
        }
        self.free = nn.ParameterDict({name: x.mean.clone() for name, x in self.expected.items()})

    def first_guess_on(self, device: torch.device) -> "KernelParameters":
        """Return new parameters on `device`, which start where these did."""
        sizes_and_waves = (x.to(device) for x in (self.lengths, self.frequencies, self.inertial))
        lengths, frequencies, inertial = sizes_and_waves
        platforms = self.platforms.to(device)
        return KernelParameters(lengths, frequencies, inertial, self.steps, platforms, self.smooth)

    def forward(self) -> tuple[MultiscaleKernel, Slip]:
        """Return the kernel and the slip that the parameters describe."""
        free = self.free
        count = len(self.lengths)
        short_variance = free["short_variance"].exp()
        long_variance = free["long_variance"].exp()
        short_memory = free["short_memory"].exp()
        long_memory = free["long_memory"].exp()
        # This is near the free value while that is short, and never passes its limit.
        onset = 1 / ((-free["onset"]).exp() + 1 / (LONGEST_ONSET * short_memory))
        short_elongation, long_elongation = ELONGATION_STEP * free["elongation"]
        # The last entry of each variance, and of `short_memory`, belongs to the uniform flow.
        short_lived = Eddies(
            length=self.lengths * (LENGTH_STEP * free["short_length"]).exp(),
            variance=short_variance[:-1],
            memory=short_memory[:-1],
            divergent=free["short_divergent"].sigmoid(),
            elongation=short_elongation,
            onset=onset[:-1] if self.smooth else None,
        )
        long_lived = Eddies(
            length=self.lengths * (LENGTH_STEP * free["long_length"]).exp(),
            variance=long_variance[:-1],
            memory=long_memory.expand(count),
            divergent=free["long_divergent"].sigmoid().expand(count),
            elongation=long_elongation,
            lasting=True,
        )
        # A uniform flow is an oscillation of infinite length that does not turn.
        waves_and_lasting_uniform = Oscillations(
            length=pad(free["wave_length"].exp(), (0, 1), value=math.inf),
            variance=torch.cat([free["wave_variance"].exp(), long_variance[-1:]]),
            memory=torch.cat([free["wave_memory"].exp(), long_memory]),
            frequency=pad(self.frequencies, (0, 1)),
            inertial=pad(self.inertial, (0, 1)),
        )
        passing_uniform = replace(
            waves_and_lasting_uniform.take(slice(-1, None)),
            variance=short_variance[-1:],
            memory=short_memory[-1:],
            onset=onset[-1:] if self.smooth else None,
        )
        kernel = MultiscaleKernel(
            [short_lived, long_lived, waves_and_lasting_uniform, passing_uniform]
        )
        if self.platforms.shares is None:
            return kernel, self.slip_of_group(self.platforms.groups[0])
        slip = self.slip_of_group(fixed_index(self.platforms.groups, self.lengths.device))
        return kernel, replace(slip, windage=slip.windage + self.windage_differences)

    def slip_of_group(self, group: int | Tensor) -> Slip:
        """Return the errors of one group of platforms, or of several, with the mean windage."""
        return Slip(
            variance=self.free["slip_variance"].exp()[group],
            memory=self.free["slip_memory"].exp()[group],
            noise=self.free["noise"].exp()[group] + LEAST_NOISE,
            fix=self.free["fix"].exp()[group],
            windage=WINDAGE_STEP * self.free["windage"],
        )

    @property
    def windage_differences(self) -> Tensor:
        """Each kind's windage less the mean over the observations, `[K, 2]`."""
        differences = WINDAGE_STEP * self.free["windage_differences"]
        assert self.platforms.shares is not None
        return differences - self.platforms.shares.to(differences) @ differences

    @property
    def gain(self) -> Tensor:
        """The factor on the background."""
        return GAIN_STEP * self.free["gain"]

    @property
    def steering(self) -> Tensor:
        """How far the shore steers the current beyond its thinnest layer, from 0 to 1."""
        return self.free["steering"].sigmoid()

    @property
    def exponents(self) -> Tensor:
        """Each clue's exponent for the small eddies and for the large ones, `[C, 2]`."""
        mean, difference = (EXPONENT_STEP * self.free["exponents"]).unbind(-1)
        return torch.stack([mean + difference, mean - difference], -1)

    def penalty(self) -> Tensor:
        """Return minus the log of the prior density. It decides where drifters are few.

        It is `Σ z² / 2`, where each `z` is a deviation that is expected to be standard normal.
        """
        deviations = self._deviations_from_guess() + self._deviations_between_sizes()
        return torch.cat(deviations).square().sum() / 2

    @cached_property
    def _flat_expectation(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and the `std` of every free number, and a 1 for each with the common change."""
        masks = {name: torch.zeros_like(x.mean) for name, x in self.expected.items()}
        for name in "short_variance", "long_variance":
            masks[name][:-1] = 1  # The last entry is the uniform flow's.
        for name in "slip_variance", "noise", "fix":
            masks[name] += 1
        means = [x.mean for x in self.expected.values()]
        stds = [torch.full_like(x.mean, x.std) for x in self.expected.values()]
        return _flat(means), _flat(stds), _flat(masks.values())

    def _deviations_from_guess(self) -> list[Tensor]:
        """Return each parameter's change from its first guess, in standard deviations.

        Pack ice, or a tight cluster, moves almost as one. So all the variances but those of the
        uniform flow may be low together, and that is penalised once and not for each. Their
        logarithms share a `common` change, which is the one that makes the penalty least:

            common = Σ (change / std²) / (Σ (1 / std²) + 1 / COMMON_STD²).
        """
        mean, std, mask = self._flat_expectation
        change = _flat(self.free[name] for name in self.expected) - mean
        weights = mask / std**2
        common = change @ weights / (weights.sum() + 1 / COMMON_STD**2)
        return [(change - common * mask) / std, common[None] / COMMON_STD]

    def _deviations_between_sizes(self) -> list[Tensor]:
        """Return the deviations that keep neighbouring sizes of eddies alike."""
        free = self.free
        # A second difference is zero for a power law of the size. `[:-1]` drops the uniform flow.
        deviations = [free["short_memory"][:-1].diff(n=2), free["short_divergent"].diff()]
        smaller_half = (len(self.lengths) + 1) // 2
        for name in "short_variance", "long_variance":
            deviations.append(free[name][:-1].diff(n=2) / VARIANCE_CURVATURE_STD)
            # Without close pairs of drifters, the smallest eddies look just like slip and noise.
            # To keep them from claiming those, energy that rises with size more slowly than
            # expected is penalised.
            change = free[name] - self.expected[name].mean
            shortfall = change[:smaller_half].diff().clamp(max=0)
            deviations.append(shortfall / RISE_SHORTFALL_STD)
        return deviations


def _flat(tensors: Iterable[Tensor]) -> Tensor:
    """Return all the entries of some tensors as one vector."""
    return torch.cat([tensor.flatten() for tensor in tensors])
