"""A map by the papers' method: the conditional-Gaussian filter and smoother on Fourier modes."""

import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

from torchlda.analysis.resolution import felt_by_a_drifter
from torchlda.analysis.settings import MapSettings
from torchlda.core.errors import InputError, InputWarning
from torchlda.data.points import PointObservations, Probes
from torchlda.filters.gaussian.conditional import ConditionalGaussianFilter
from torchlda.filters.gaussian.smoother import smooth
from torchlda.filters.posterior import FieldPosterior
from torchlda.flows.fields import RandomFields
from torchlda.flows.process import OrnsteinUhlenbeck
from torchlda.geo.domain import Domain
from torchlda.geo.grid import Grid
from torchlda.kriging.neighbours import Yardstick
from torchlda.priors.base import FieldPrior
from torchlda.priors.slip import Slip
from torchlda.sensors.linear import Velocities

MOST_BYTES = 4e9  # of the covariances that are kept
SMOOTHER_BYTES = 5e8  # for the smoother's own record of its forward pass
CORRELATION_RANGE = (0.01, 0.99)  # of a drifter's slip over a step, so that its damping is finite


class FilteredCurrent(FieldPosterior):
    """The smoothed `modes` of a prior, plus what they leave out, which stays at its prior.

    To the filter, the current that is left out is a part of each drifter's slip. The modes are
    periodic, so outside the domain their posterior is faded into the prior.
    """

    def __init__(
        self,
        prior: FieldPrior,
        slip: Slip,
        observations: PointObservations,
        domain: Domain,
        step: float,
        settings: MapSettings,
    ) -> None:
        if observations.probes.has_slopes:
            warnings.warn(
                "The filter reads velocities only, and not rotation or vorticity.",
                InputWarning,
                stacklevel=2,
            )
        self.frame = domain.frame
        self.device = observations.values.device
        shortest = 1e3 * (settings.resolution or 0)
        local = prior.at_coriolis(observations.coriolis.mean()).to(torch.device("cpu"))
        flow, left_out = local.reduce(domain.box, settings.modes, shortest)
        self.left_out = left_out.to(self.device)
        self.prior = local.to(self.device)
        self.box = domain.box.to(self.device)
        self.fading_distance = Yardstick(self.prior, observations.probes).eddy_size / 2
        measurements = observations.to_measurements(step)
        size = len(measurements) * flow.width**2 * torch.float32.itemsize
        if size > MOST_BYTES:
            raise InputError(
                f"The filter would keep {size / 1e9:.0f} GB of covariances, "
                f"and the limit is {MOST_BYTES / 1e9:.0f}. "
                "Choose a shorter `period`, a longer `step`, or `method='kriging'`."
            )

        # The slip and the left-out current become one process with their joint variance and
        # their joint correlation over a step.
        unresolved, still_there = felt_by_a_drifter(self.left_out, observations, step)
        variance = unresolved + float(slip.variance)
        lasting = still_there + float(slip.variance * torch.exp(-step / slip.memory))
        damping = -torch.tensor(lasting / variance).clamp(*CORRELATION_RANGE).log() / step
        own = OrnsteinUhlenbeck(
            measurements.values.shape[-1] // 2, damping, (4 * damping * variance).sqrt()
        )
        sensor = Velocities(float(slip.white_variance(step).sqrt()), slip=own)
        kalman = ConditionalGaussianFilter(flow, sensor).to(self.device, torch.float32)
        self.modes = smooth(kalman, measurements, keep="covariance", memory=SMOOTHER_BYTES)

    def _trust(self, probes: Probes) -> Tensor:
        """Return the weight `[N, 1]` of the modes: one in the domain, and zero far outside."""
        outside = probes.position - probes.position.clamp(*self.box)
        return torch.exp(-(outside / self.fading_distance).square().sum(-1, keepdim=True)).float()

    def mean_at(self, probes: Probes) -> Tensor:
        probes = probes.to(self.device)
        return self._trust(probes) * self.modes.mean_at(probes)

    def mean_on_grid(self, grid: Grid, times: Tensor) -> Iterator[Tensor]:
        return self.modes.mean_on_grid(grid, times)

    def covariance_at(self, probes: Probes) -> Tensor:
        probes = probes.to(self.device)
        inside = self.modes.covariance_at(probes) + self.left_out.variance(probes)
        return (
            self.prior.variance(probes)
            .to(inside)
            .lerp(inside, self._trust(probes)[..., None].to(inside) ** 2)
        )

    def draw(self, count: int, generator: torch.Generator) -> RandomFields:
        resolved = self.modes.draw(count, generator)
        unresolved = self.left_out.sample(count, generator)
        unknown = self.prior.sample(count, generator)

        def values(probes: Probes, member: Tensor | None = None) -> Tensor:
            probes = probes.to(self.device)
            member = None if member is None else member.to(self.device)
            inside = resolved(probes, member) + unresolved(probes, member)
            trust = self._trust(probes)
            if (trust == 1).all():
                return inside
            return trust * inside + (1 - trust**2).sqrt() * unknown(probes, member)

        return values
