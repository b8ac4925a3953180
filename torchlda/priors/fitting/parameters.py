"""The free parameters of the multiscale kernel and of the slip, and what is expected of them.

Everything here is without units. Time is counted in steps, length in the distance drifted in a
step, and velocity so that one component has a mean square of 1.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.priors.parts import Eddies, Oscillations
from torchlda.priors.slip import Slip

LEAST_NOISE = 1e-4  # keeps the covariance of a flawless record within reach of float32
# A length or a windage is far better known than the other parameters, so it takes shorter steps.
LENGTH_STEP = 0.3
WINDAGE_STEP = 0.1
COMMON_STD = 2.0  # of the logarithm of a factor that is common to the variances of eddies and slip


@dataclass(frozen=True)
class Expected:
    """A normal prior on some parameters, which also gives their first guess."""

    mean: Tensor
    std: float


class KernelParameters(nn.Module):
    """The statistics of a current, as the unconstrained numbers that an optimiser moves.

    There are short-lived and long-lived eddies near each of the `lengths`, a short-lived and a
    long-lived uniform flow, and an oscillation at each of the `frequencies`. Variances and times
    are held as logarithms, and shares as logits.

    Args:
        lengths: Ascending.
        frequencies: In radians per step.
        inertial: Which of the `frequencies` is the inertial one.
        steps: The length of the record.
        windage: A first guess at the wind drift, as a real pair.
    """

    def __init__(
        self, lengths: Tensor, frequencies: Tensor, inertial: Tensor, steps: float, windage: Tensor
    ) -> None:
        super().__init__()
        self.lengths = lengths
        self.frequencies = frequencies
        self.inertial = inertial
        count = len(lengths)
        each_wave = torch.ones_like(frequencies)

        def values(*numbers: float) -> Tensor:
            return lengths.new_tensor(numbers)

        # Energy is expected to rise through the smaller half of the sizes, and then to stay level.
        # The last share is that of the uniform flow.
        rise = math.log2(lengths[1] / lengths[0])
        shares = (
            rise * (torch.arange(count + 1) - count // 2).clamp(max=0).to(lengths)
        ).log_softmax(0)
        # An eddy is expected to last while a drifter crosses it, and an oscillation four periods.
        crossing_time = torch.cat([lengths.clamp(1.5, 25), values(10.0)])
        four_periods = 4 * math.tau / frequencies.abs().clamp(min=0.1)
        # Each entry is a first guess and its standard deviation. A 2 on a logarithm leaves a
        # factor of seven either way, so these are only weak expectations.
        self.expected = {
            "short_variance": Expected(shares + math.log(2 / 3), 2.0),
            "long_variance": Expected(shares + math.log(1 / 3), 2.0),
            "short_length": Expected(0 * lengths, 1.0),
            "long_length": Expected(0 * lengths, 1.0),
            "short_memory": Expected(crossing_time.log(), 2.0),
            "long_memory": Expected(values(max(steps, 30.0)).log(), 1.5),
            "short_divergent": Expected(values(0.18).logit().expand(count), 2.0),
            "long_divergent": Expected(values(0.08).logit(), 2.0),
            "elongation": Expected(lengths.new_zeros(2, 2), 1.0),
            "wave_variance": Expected(math.log(0.01) * each_wave, 3.0),
            "wave_length": Expected((lengths[-1] / 3).log() * each_wave, 1.5),
            "wave_memory": Expected(four_periods.log(), 1.5),
            "slip_variance": Expected(values(0.03).log(), 2.0),
            "slip_memory": Expected(values(4.0).log(), 1.5),
            "noise": Expected(values(0.02).log(), 2.0),
            "fix": Expected(values(0.005).log(), 2.0),
            "windage": Expected(windage / WINDAGE_STEP, math.inf),
        }
        self.free = nn.ParameterDict({name: x.mean.clone() for name, x in self.expected.items()})

    def forward(self) -> tuple[MultiscaleKernel, Slip]:
        """Return the kernel and the slip that the parameters describe."""
        free = self.free
        count = len(self.lengths)
        short_variance = free["short_variance"].exp()
        long_variance = free["long_variance"].exp()
        short_memory = free["short_memory"].exp()
        long_memory = free["long_memory"].exp()
        short_lived = Eddies(
            length=self.lengths * (LENGTH_STEP * free["short_length"]).exp(),
            variance=short_variance[:-1],
            memory=short_memory[:-1],
            divergent=free["short_divergent"].sigmoid(),
            elongation=free["elongation"][0] / 2,
        )
        long_lived = Eddies(
            length=self.lengths * (LENGTH_STEP * free["long_length"]).exp(),
            variance=long_variance[:-1],
            memory=long_memory.expand(count),
            divergent=free["long_divergent"].sigmoid().expand(count),
            elongation=free["elongation"][1] / 2,
            lasting=True,
        )
        waves_and_uniform = Oscillations(
            length=pad(free["wave_length"].exp(), (0, 2), value=math.inf),
            variance=torch.cat(
                [free["wave_variance"].exp(), short_variance[-1:], long_variance[-1:]]
            ),
            memory=torch.cat([free["wave_memory"].exp(), short_memory[-1:], long_memory]),
            frequency=pad(self.frequencies, (0, 2)),
            inertial=pad(self.inertial, (0, 2)),
        )
        slip = Slip(
            variance=free["slip_variance"].exp()[0],
            memory=free["slip_memory"].exp()[0],
            noise=free["noise"].exp()[0] + LEAST_NOISE,
            fix=free["fix"].exp()[0],
            windage=WINDAGE_STEP * free["windage"],
        )
        return MultiscaleKernel([short_lived, long_lived, waves_and_uniform]), slip

    def penalty(self) -> Tensor:
        """Return minus the log of the prior density. It decides where drifters are few."""
        free = self.free
        change = {name: free[name] - expected.mean for name, expected in self.expected.items()}
        # Pack ice, or a tight cluster, moves almost as one. So all the variances but those of the
        # uniform flow may be low together, and that is penalised once and not for each.
        uneven = {
            name: pad(torch.ones_like(self.lengths), (0, 1))
            for name in ("short_variance", "long_variance")
        }
        uneven |= {name: torch.ones_like(free[name]) for name in ("slip_variance", "noise", "fix")}
        pull = sum(
            (change[name] * which).sum() / self.expected[name].std ** 2
            for name, which in uneven.items()
        )
        weight = sum(which.sum() / self.expected[name].std ** 2 for name, which in uneven.items())
        common = torch.as_tensor(pull / (weight + 1 / COMMON_STD**2))
        alone = change | {name: change[name] - common * which for name, which in uneven.items()}
        deviations = [
            alone[name].flatten() / expected.std for name, expected in self.expected.items()
        ]
        deviations.append(common[None] / COMMON_STD)

        # Neighbouring sizes are alike.
        deviations.append(free["short_memory"][:-1].diff(n=2))
        deviations.append(free["short_divergent"].diff())
        smaller_half = (len(self.lengths) + 1) // 2
        for name in "short_variance", "long_variance":
            deviations.append(free[name][:-1].diff(n=2) / 2)
            # Without close pairs of drifters, the smallest eddies look just like slip and noise.
            # This keeps them from claiming those.
            deviations.append(2 * change[name][:smaller_half].diff().clamp(max=0))
        return torch.cat(deviations).square().sum() / 2
