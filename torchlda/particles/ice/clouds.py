"""Cloud that hides floes from a satellite."""

from dataclasses import dataclass

from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import widen
from torchlda.data.measurements import Measurements


@dataclass(frozen=True)
class Cloud:
    """From day `start`, for `days`, hides the northern `share` of the floes and moves with them.

    This is §5.4 of Chen, Fu and Manucharyan (2021).

    >>> import torch
    >>> fixes = Measurements([1, 2, 3], torch.tensor([[0.0, 9, 0, 1]]).repeat(3, 1))
    >>> Cloud(start=2, days=1).hide(fixes, under=torch.tensor([True, False])).mask[:, 0].tolist()
    [True, False, True]
    """

    start: float = 16.0
    days: float = 5.0
    share: float = 0.5

    def __post_init__(self) -> None:
        if not (self.start > 0 and self.days >= 0 and 0 <= self.share <= 1):
            raise InputError("A cloud needs a start after day 0, days that are not negative, and a share from 0 to 1.")

    @property
    def end(self) -> float:
        """The first time at which it has gone."""
        return self.start + self.days

    def covers(self, positions: Tensor) -> Tensor:
        """Which of the floes at `positions` `[..., L, 2]` it would form over, `[..., L]`."""
        rank = positions[..., 1].argsort(-1, descending=True).argsort(-1)
        return rank < round(self.share * rank.shape[-1])

    def hide(self, fixes: Measurements, under: Tensor) -> Measurements:
        """`fixes` without those of the floes `under` the cloud, `[..., L]`, whose tracks restart when it lifts."""
        time = widen(fixes.edges + 1e-9, fixes.values.ndim - 1)
        hidden = ((time >= self.start) & (time < self.end) & under).expand(-1, *fixes.batch_shape, -1)
        seen = fixes.masked(~hidden[1:].repeat_interleave(fixes.values.shape[-1] // under.shape[-1], -1))
        seen.restarts = hidden[:-1] if fixes.restarts is None else hidden[:-1] | fixes.restarts
        return seen
