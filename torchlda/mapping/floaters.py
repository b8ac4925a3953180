"""The filter for real drifters and floes, which differ in their errors and sizes, and may be seen to turn."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlda.bases.basis import Basis
from torchlda.core.layout import cis, twice
from torchlda.data.observations import Observations
from torchlda.filters.gaussian.conditional import ConditionalGaussianFilter, Window
from torchlda.filters.gaussian.evidence import Rows
from torchlda.filters.gaussian.legs import Legs
from torchlda.filters.gaussian.state import multiply
from torchlda.flows.linear import LinearFlow
from torchlda.flows.process import JointProcess, LinearProcess
from torchlda.inference.blocks import TrackVelocities
from torchlda.mapping.slips import Bands
from torchlda.particles.tracers import Tracers


def over_discs(basis: Basis, radius: Tensor) -> Tensor:
    """The share of each mode that is left in its mean over discs of `radius` `[...]`, as `[..., M]`."""
    x = (radius[..., None] * basis.wavevectors.norm(dim=-1)).clamp(min=1e-4)
    return 2 * torch.special.bessel_j1(x) / x


def vorticity_rows(basis: Basis, points: Tensor, radius: Tensor) -> Tensor:
    """The mean vorticity over discs at `points` is this, `[..., N, 2M]`, times the modes in real form."""
    return basis.matrix(points, basis.curl)[..., 0, :] * twice(over_discs(basis, radius))


class FloaterFilter(ConditionalGaussianFilter):
    """Reads from the observations' `inputs` each leg's own error, and a floe's radius and rotation.

    A floe moves with the mean current under it. Its rotation is `gain` times the mean vorticity there, with an
    error of `scatter`; with no `gain` it is not used.

    The state is the flow's modes, then each tracer's own velocity in each of the `bands`. It is in a frame that turns
    with each at its frequency: times `phase`, it is the modes. A step then only scales the covariance, which is several
    times faster than turning it.
    """

    frequency: Tensor

    def __init__(self, flow: LinearFlow, frequency: Tensor, tracers: Tracers, bands: Bands) -> None:
        super().__init__(flow, tracers, window=1, form="observation")
        self.gain, self.scatter, self.own = 0.0, 1.0, bands.process(tracers.count)
        self.register_buffer("frequency", torch.cat([frequency, bands.frequency.repeat_interleave(tracers.count)]))

    @property
    def process(self) -> LinearProcess:
        return JointProcess(self.flow.process, self.own)

    def phase(self, time: Tensor) -> Tensor:
        """Of each mode at `time` `[...]`, as `[..., M]`."""
        return cis(self.frequency * time[..., None]).to(self.frequency.dtype.to_complex())

    @staticmethod
    def inputs(data: TrackVelocities) -> Tensor:
        """Of each velocity, `[N, 4]`."""
        return torch.stack([data.error, data.radius, data.rotation.nan_to_num(), data.rotation.isfinite()], -1)

    def prepare(self, observations: Observations, edges: list[int], chosen: Tensor | None) -> list[Window]:
        legs = Legs.gather(observations, self.tracers, edges, chosen)
        basis, inputs = self.flow.basis, observations.inputs
        assert inputs is not None
        known = inputs[edges[0] : edges[-1]].unflatten(-1, (-1, 4))[:, legs.tracer].to(legs.precision)
        error, radius, rotation, turns = known.unbind(-1)
        legs = replace(legs, precision=legs.precision / (1 + legs.precision * error))
        matrix, count = basis.matrix(legs.position), self.tracers.count
        if radius.any():
            matrix *= twice(over_discs(basis, radius))[..., None, :]
        rows = legs.weighted(legs.with_own(matrix, count, self.own.modes // count))
        if self.gain:
            spin = vorticity_rows(basis, legs.position, radius) * (self.gain / self.scatter * turns[..., None])
            matrix = torch.cat([rows.matrix, pad(spin, (0, 2 * self.own.modes))], -2)
            data = torch.cat([rows.data, rotation / self.scatter], -1)
            rows = Rows(matrix, data, rows.count + turns.sum(-1), rows.log_scale)
        rows = replace(rows, matrix=multiply(rows.matrix, self.phase(-legs.start)))
        trail = self.process.transitions(legs.start, legs.end - legs.start)
        return Window(None, rows, trail).unbind(len(edges) - 1)
