"""What a gridded current does after its last time: it relaxes to its mean, and stays there."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlda.flows.sampled import SampledField

MOST_NODES = 2000  # from which the statistics are taken
FOR_EVER = 1e12  # seconds


@dataclass(frozen=True)
class Ending:
    """How a field's changes, which are its departures from its mean in time, are forgotten.

    Attributes:
        last: The field's last time.
        duration: The time after that in which the changes fall evenly to zero. It is the first lag
            at which they are no longer correlated.
        variance: The variance of one component of the changes.
    """

    last: float
    duration: float
    variance: float

    @staticmethod
    def of(field: SampledField) -> "Ending":
        """Return the ending that suits a field of two or more times."""
        nodes = field.known.any(0).flatten().nonzero()[:, 0]
        series = field.values.flatten(2)[..., nodes[:: 1 + len(nodes) // MOST_NODES]].flatten(1)
        changes = series - series.mean(0)
        # The changes sum to zero, so their covariance cannot be positive at every lag.
        lags = range(1, len(changes))
        lag = next((n for n in lags if (changes[n:] * changes[:-n]).sum() <= 0), lags[-1])
        step = float(field.times.diff().median())
        return Ending(float(field.times[-1]), lag * step, float(changes.square().mean()))

    def share_kept(self, time: Tensor) -> Tensor:
        """Return the share of the last changes that is left at each time."""
        return 1 - ((time - self.last) / self.duration).clamp(0, 1)

    def continued(self, field: SampledField) -> SampledField:
        """Return the field, with later times at which it has its mean."""
        later = self.last + field.times.new_tensor([self.duration, FOR_EVER])
        mean = field.values.mean(0).expand(len(later), -1, -1, -1)
        return replace(
            field,
            times=torch.cat([field.times, later]),
            values=torch.cat([field.values, mean]),
            known=torch.cat([field.known, torch.zeros_like(field.known[: len(later)])]),
        )
