"""What the filter takes for a drifter's own velocity: its slip, and the current that the modes leave out."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlda.core.records import Record
from torchlda.flows.process import OrnsteinUhlenbeck
from torchlda.inference.scales import Scales, Slip

STRONG = 0.03  # the share of a drifter's own variance that earns an oscillation a band


@dataclass(frozen=True)
class Bands(Record):
    """Each drifter's own velocity `u + iv` is a sum of B processes. The first does not turn. All fields are `[B]`."""

    variance: Tensor
    damping: Tensor
    frequency: Tensor

    def __len__(self) -> int:
        return len(self.variance)

    @staticmethod
    def of(unresolved: Scales, slip: Slip, speed: float, most: int) -> "Bands":
        """At `most` this many. The `unresolved` parts are renewed as a drifter crosses them at `speed`.

        An oscillation without a band of its own counts as brief slip. The filter then takes it for the resolved
        oscillation of that frequency, and spreads it too far, so the strongest get one.
        """
        variance, frequency = torch.cat([slip.variance[None], unresolved.variance]), pad(unresolved.frequency, (1, 0))
        damping = torch.cat([1 / slip.memory[None], 1 / unresolved.memory + speed / unresolved.length])
        earned = (frequency.abs() > damping) & (variance > STRONG * variance.sum())
        strongest = (variance * earned).topk(min(most - 1, int(earned.sum()))).indices
        rest = variance.index_fill(0, strongest, 0)
        rate = rest.sum() / (rest / (damping + frequency.abs())).sum()
        return Bands(
            torch.cat([rest.sum()[None], variance[strongest]]),
            torch.cat([rate[None], damping[strongest]]),
            pad(frequency[strongest], (1, 0)),
        )

    def process(self, drifters: int) -> OrnsteinUhlenbeck:
        """Without its turning. The modes are the drifters' in one band, then in the next."""
        each = self.map(lambda values: values.repeat_interleave(drifters))
        return OrnsteinUhlenbeck(len(each), each.damping, (4 * each.damping * each.variance).sqrt())
