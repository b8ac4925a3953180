"""What measurements say of the unknown start of a flow."""

import math
import warnings
from collections.abc import Sequence

from torch import Tensor, nn

from torchlda.core import draws
from torchlda.core.errors import InputError, InputWarning
from torchlda.core.layout import require
from torchlda.data.measurements import Measurements
from torchlda.filters.ensemble.particle import scaled_gaps
from torchlda.flows.base import Flow
from torchlda.inference.sampling.priors import Prior
from torchlda.inference.sampling.trajectories import Trajectories
from torchlda.sensors.base import Sensor


class InitialPosterior(nn.Module):
    """The log density of a flow's first state given `measurements`: equation (4) of Apte, Jones and Stuart (2008).

    Called on values `[..., unknown]`, it gives `[...]`, up to a constant. The flow is taken to be perfect, so it runs
    without noise. Gradients come from autograd, in place of the paper's (15).

    Args:
        prior: Of the unknown values. By default the flow's own, if that is Gaussian.
        unknown: As for `Trajectories`. Any other random value is held at its centre, with a warning.

    >>> import torch, torchlda as lda
    >>> flow, sensor = lda.Lorenz63(), lda.Sensor(1.0)
    >>> twin = lda.measure(flow, sensor, [0.1, 0.2], generator=torch.Generator())
    >>> InitialPosterior(flow, sensor, twin.measurements)(torch.randn(500, 3)).shape
    torch.Size([500])
    """

    values: Tensor
    places: Tensor | None

    def __init__(
        self,
        flow: Flow,
        sensor: Sensor,
        measurements: Measurements,
        *,
        prior: Prior | None = None,
        unknown: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(measurements, Measurements) or not len(measurements):
            raise InputError(
                "A posterior needs Measurements, at one time or more. For whole tracks, use Carried and Fixes."
            )
        measurements.check_values()
        if (restarts := measurements.restarts) is not None:
            seen = measurements.mask.unflatten(-1, (restarts.shape[-1], -1)).any(-1)
            message = "A track restarts after its first fix, which a first state cannot explain: leave out the rest."
            require(~(restarts & (seen.cumsum(0) > seen.long())), message)
        sensor.to(flow.domain).check(flow)
        self.trajectories = Trajectories(flow, measurements.times[1:], unknown, start=measurements.times[0])
        like, prior = flow.domain, self.trajectories.gaussian_prior() if prior is None else prior
        self.trajectories.check_prior(prior)
        self.prior, self.sensor, self.names = prior.to(like), sensor, self.trajectories.names
        self.register_buffer("values", measurements.values.to(like), persistent=False)
        places = None if measurements.places is None else measurements.places.to(like)
        self.register_buffer("places", places, persistent=False)
        self.count = len(measurements)
        shapes = flow.batch_shape, sensor.batch_shape, self.prior.batch_shape, measurements.batch_shape
        self.batch_shape = draws.batch_shape(*shapes)
        if self.trajectories.is_noisy(self.prior.sample(like.new_zeros(*self.batch_shape, prior.width))):
            message = "The flow has noise, which this posterior leaves out, so it will be too narrow."
            warnings.warn(message, InputWarning, stacklevel=2)
        if held := self.trajectories.also_random:
            message = f"{', '.join(held[:6])} also have a spread, but are held fixed, so the posterior is too narrow."
            warnings.warn(message, InputWarning, stacklevel=2)

    def forward(self, values: Tensor) -> Tensor:
        return self.prior(values) + self.log_likelihoods(values).sum(0)

    def log_likelihoods(self, values: Tensor, count: int | None = None) -> Tensor:
        """The log likelihood of each of the first `count` times' measurements, or of all: `[T, ...]`."""
        flow, times, states = self.trajectories.flow, self.trajectories.times, self.trajectories(values, count=count)
        # Without restarts, so that a first fix is weighed too.
        seen = Measurements(times[1:], self.values, self.places, times[0])[:count]
        reading = self.sensor.read(seen, states.ndim - 2)
        if (predicted := self.sensor(flow, states, reading.places)).shape[-1] != reading.values.shape[-1]:
            raise InputError(f"The sensor gives {predicted.shape[-1]} values, not {reading.values.shape[-1]}.")
        gaps = scaled_gaps(reading, predicted, self.sensor.periods_in(flow))
        return -gaps.square().sum(-1) / 2 - (reading.count * math.log(math.tau) / 2 + reading.log_scale)
