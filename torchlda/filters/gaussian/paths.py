"""Drawn paths of a linear flow's modes, as currents that go on before and after the run."""

import torch
from torch import Tensor

from torchlda.bases.base import FieldBasis
from torchlda.core import draws
from torchlda.core.errors import InputError
from torchlda.core.layout import to_real, widen
from torchlda.data.points import Probes
from torchlda.filters.timeline import between_kept_times
from torchlda.flows.fields import of_members
from torchlda.flows.process import LinearProcess, Transition, standard_deviation

MOST_EXTRA_VALUES = 2e8


def relaxation(process: LinearProcess, start: Tensor, end: Tensor) -> Transition:
    """Return the law of the modes at the times `end` `[N]`, given those at `start`, as `[N, ..., M]`.

    An end may come before its start. The departure from the equilibrium is a stationary process,
    which looks the same backward in time but turns the other way.
    """
    rank = len(process.batch_shape)
    law = process.transitions(start, (end - start).abs())
    factor = law.factor.where(widen(end >= start, rank + 1), law.factor.conj())
    before, after = (process.equilibrium(widen(time, rank)).mean for time in (start, end))
    return Transition(factor, after - factor * before, law.variance)


class ModePaths:
    """`RandomFields` from `paths` `[T, S, ..., M]` of the modes at each `time`.

    When a time outside is asked for, the paths are extended by the `process`, a step at a time.
    Each direction has a generator of its own, so the result does not depend on the order of calls.
    """

    def __init__(
        self, basis: FieldBasis, process: LinearProcess, time: Tensor, paths: Tensor, generator: torch.Generator
    ) -> None:
        self.basis = basis
        self.process = process
        self.times = list(time)
        self.states = list(paths)
        self.step = time.diff().median()
        self.generators = {end: draws.fork(generator) for end in (0, -1)}

    def __call__(self, probes: Probes, member: Tensor | None = None) -> Tensor:
        probes = probes.to(self.step.device)
        earliest, latest = probes.time.aminmax()
        beyond = max(self.times[0] - earliest, latest - self.times[-1])
        if beyond / self.step * self.states[0].numel() > MOST_EXTRA_VALUES:
            raise InputError(f"That time is {beyond / self.step:.3g} steps outside the run, too far to draw paths to.")
        while self.times[0] > earliest:
            self.states.insert(0, self._next_state(0, self.times[0] - self.step))
            self.times.insert(0, self.times[0] - self.step)
        while self.times[-1] < latest:
            self.states.append(self._next_state(-1, self.times[-1] + self.step))
            self.times.append(self.times[-1] + self.step)

        def at_kept_time(index: int, some: Probes) -> Tensor:
            rows = self.basis.probe_matrix(some).flatten(0, 1)
            return (to_real(self.states[index]) @ rows.mT).unflatten(-1, (len(some), -1))

        return of_members(between_kept_times(torch.stack(self.times), probes, at_kept_time, axis=-2), member)

    def _next_state(self, end: int, time: Tensor) -> Tensor:
        """Draw the states at `time`, beyond the first (`end` 0) or the last (`end` -1) there are."""
        state = self.states[end]
        law = relaxation(self.process, self.times[end][None], time[None])
        noise = draws.normal(self.generators[end], torch.Size(), to_real(state).shape, state.real)
        kick = standard_deviation(law.variance[0]) * draws.complex_noise(noise)
        return law.factor[0] * state + law.offset[0] + kick
