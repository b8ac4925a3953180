"""What is believed of some values before anything is observed."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from torchlda.core.draws import batch_shape
from torchlda.core.errors import InputError
from torchlda.core.layout import Values, as_reals, register, require


class Prior(nn.Module, ABC):
    """A density over `width` values. A subclass gives `sample` and `forward`.

    >>> class Exponential(Prior):
    ...     def sample(self, noise):
    ...         return -torch.special.log_ndtr(noise)
    ...     def forward(self, values):
    ...         return (-values).where(values >= 0, -torch.inf).sum(-1)
    >>> Exponential(1)(torch.tensor([[2.0], [-1.0]]))
    tensor([-2., -inf])
    """

    batch_shape = torch.Size()
    like: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.width = width
        self.register_buffer("like", torch.empty(0), persistent=False)  # it has the module's device and precision

    @abstractmethod
    def sample(self, noise: Tensor) -> Tensor:
        """Draws made from unit normal `noise` `[..., width]`."""

    @abstractmethod
    def forward(self, values: Tensor) -> Tensor:
        """The log density of `values` `[..., width]`, and `-inf` outside the support."""

    def confined(self, proposal: Tensor, current: Tensor) -> tuple[Tensor, Tensor]:
        """The log density of the `proposal`, and a copy that has the `current` values where it leaves the support."""
        log_density = self(proposal)
        return log_density, proposal.where(log_density.isfinite()[..., None], current)


def require_prior(name: str, given: object) -> Prior:
    """`given`, which must be a `Prior`."""
    if not isinstance(given, Prior):
        raise InputError(f"{name} must be a NormalPrior, a UniformPrior or another Prior, not {type(given).__name__}.")
    values = given.sample(given.like.new_zeros(2, *given.batch_shape, given.width))
    if given(values).shape != values.shape[:-1]:
        raise InputError(f"{name} must give one log density for all its values: sum over the last axis.")
    return given


class _TwoVectors(Prior):
    def __init__(self, **named: Values) -> None:
        vectors = [torch.atleast_1d(as_reals(name, given)) for name, given in named.items()]
        shape = batch_shape(*(vector.shape for vector in vectors))
        super().__init__(shape[-1])
        self.to(vectors[0].device, torch.result_type(*vectors))
        for name, vector in zip(named, vectors, strict=True):
            register(self, name, vector.to(self.like).expand(shape))
        self.batch_shape = shape[:-1]


class NormalPrior(_TwoVectors):
    """Independent Gaussian values. `mean` and the standard deviation `spread` broadcast to `[..., width]`.

    >>> NormalPrior([0.0, 1.0], 2.0).sample(torch.ones(2))
    tensor([2., 3.])
    """

    mean: Tensor
    spread: Tensor

    def __init__(self, mean: Values, spread: Values) -> None:
        super().__init__(mean=mean, spread=spread)
        require(self.spread > 0, "spread must be positive.")

    def sample(self, noise: Tensor) -> Tensor:
        return self.mean + self.spread * noise

    def forward(self, values: Tensor) -> Tensor:
        scale = (self.spread * math.sqrt(math.tau)).log().sum(-1)
        return -((values - self.mean) / self.spread).square().sum(-1) / 2 - scale


class UniformPrior(_TwoVectors):
    """Uniform in the box from `low` to `high`, which broadcast to `[..., width]`.

    >>> UniformPrior([0.0, 0.2], [1.0, 1.2]).sample(torch.zeros(2))
    tensor([0.5000, 0.7000])
    """

    low: Tensor
    high: Tensor

    def __init__(self, low: Values, high: Values) -> None:
        super().__init__(low=low, high=high)
        require(self.low < self.high, "low must be less than high.")

    def sample(self, noise: Tensor) -> Tensor:
        return torch.lerp(self.low, self.high, torch.special.ndtr(noise))

    def forward(self, values: Tensor) -> Tensor:
        inside = ((self.low <= values) & (values <= self.high)).all(-1)
        return (-(self.high - self.low).log().sum(-1)).where(inside, -torch.inf)
