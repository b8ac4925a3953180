"""A flow that replays a series."""

from torch import Tensor

from torchlda.bases.basis import Basis
from torchlda.bases.lattice import within_radius
from torchlda.core.errors import InputError
from torchlda.core.layout import as_values, register, require, to_complex, to_real
from torchlda.flows.process import Moments
from torchlda.flows.spectral import SpectralFlow


class RecordedFlow(SpectralFlow):
    """Replays the coefficients `series` `[T, M]` of `basis`, which are `interval` apart from time 0.

    It is the same in every experiment, so it serves as a truth, or as data for `calibrate`, and not as a model.
    The series may be several `runs` of equal length, end to end.

    >>> import torch, torchlda as lda
    >>> turning = RecordedFlow(lda.UniformBasis(), torch.tensor([[1], [1j]]), interval=2.0)
    >>> turning.sample(torch.zeros(2), torch.tensor(1.0))
    tensor([0.5000+0.5000j])
    """

    values: Tensor

    def __init__(self, basis: Basis, series: Tensor, interval: float, runs: int = 1) -> None:
        super().__init__(basis)
        series = as_values("series", series)
        if series.shape[1:] != (basis.modes,) or len(series) < 2 or not interval > 0:
            shape = list(series.shape)
            raise InputError(f"Expected a series [2 or more, {basis.modes}], not {shape}, and a positive interval.")
        if runs < 1 or len(series) % runs:
            raise InputError(f"A series of {len(series)} times cannot be {runs} runs of equal length.")
        register(self, "values", to_real(series.to(series.dtype.to_complex())).to(basis.size))
        self.interval, self.duration, self.noises = interval, interval * (len(series) - 1), 0
        self.runs = runs

    @property
    def series(self) -> Tensor:
        """`[T, M]`."""
        return to_complex(self.values)

    def truncated(self, kmax: float) -> "RecordedFlow":
        """The modes with `|k| ≤ kmax`."""
        index = within_radius(self.basis.wavenumbers, kmax)
        return RecordedFlow(self.basis.take(index), self.series[:, index], self.interval, self.runs)

    def prior(self, time: Tensor) -> Moments:
        return Moments(self.series.mean(0), self.series.var(0)).map(lambda x: x.expand(*time.shape, -1))

    def sample(self, noise: Tensor, time: Tensor) -> Tensor:
        place = (time / self.interval).reshape(1)
        index = place.long().clamp(0, len(self.values) - 2)
        before, after = (self.values.index_select(0, index + step)[0] for step in (0, 1))
        return to_complex(before.lerp(after, (place - index).to(before))).expand(*noise.shape[:-1], -1)

    def forward(self, state: Tensor, time: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        return self.sample(state, time + dt)

    def check_run(self, state: Tensor, time: Tensor, dt: Tensor) -> None:
        """Refuse times outside the record."""
        inside = (time >= 0) & (time + dt <= self.duration + 1e-6 * self.interval)
        require(inside, f"The record runs from time 0 to {self.duration:g} only: shorten the run.")
