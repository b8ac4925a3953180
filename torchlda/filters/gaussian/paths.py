"""Drawn paths of a linear flow's modes, as currents that go on before and after the run."""

import torch
from torch import Tensor

from torchlda.bases.base import FieldBasis
from torchlda.core import draws
from torchlda.core.errors import InputError
from torchlda.core.layout import align_batch_axes, to_real
from torchlda.data.points import Probes
from torchlda.filters.timeline import between_kept_times
from torchlda.flows.fields import select_members
from torchlda.flows.process import LinearProcess, Transition, standard_deviation

MOST_EXTRA_VALUES = 2e8  # extending the paths may add this many numbers, which bounds the memory
FIRST = 0  # the index of the earlier end of the paths
LAST = -1  # and that of the later end


def relaxation(process: LinearProcess, start: Tensor, end: Tensor) -> Transition:
    """Return the law `[N, ..., M]` of the modes at the times `end` `[N]`, given those at `start`.

    An end may come before its start. The departure from the equilibrium is a stationary process,
    which looks the same backward in time but turns the other way.
    """
    rank = len(process.batch_shape)
    forward = process.transitions(start, (end - start).abs())
    is_forward = align_batch_axes(end >= start, rank + 1)
    factor = forward.factor.where(is_forward, forward.factor.conj())
    mean_at_start = process.equilibrium(align_batch_axes(start, rank)).mean
    mean_at_end = process.equilibrium(align_batch_axes(end, rank)).mean
    return Transition(factor, mean_at_end - factor * mean_at_start, forward.variance)


class ModePaths:
    """`RandomFields` that are made from S `paths` of the modes, `[T, S, ..., M]`, at each `time`.

    When a time outside is asked for, the paths are extended by the `process`, a step at a time.
    Each direction has a generator of its own, so the result does not depend on the order of calls.
    """

    def __init__(
        self,
        basis: FieldBasis,
        process: LinearProcess,
        time: Tensor,
        paths: Tensor,
        generator: torch.Generator,
    ) -> None:
        self.basis = basis
        self.process = process
        self.times = list(time)
        self.states = list(paths)
        self.dt = time.diff().median()
        self.generators = {end: draws.fork(generator) for end in (FIRST, LAST)}

    def __call__(self, probes: Probes, member: Tensor | None = None) -> Tensor:
        """Return the probes' components in every path, or in the path that `member` names."""
        probes = probes.to(self.dt.device)
        earliest, latest = probes.time.aminmax()
        self._extend(earliest, latest)
        values = between_kept_times(torch.stack(self.times), probes, self._at_kept_time, axis=-2)
        return select_members(values, member)

    def _at_kept_time(self, index: int, probes: Probes) -> Tensor:
        """Return the probes' components in every path at one of its times, `[S, ..., N, Q]`."""
        rows = self.basis.probe_matrix(probes).flatten(0, 1)
        return (to_real(self.states[index]) @ rows.mT).unflatten(-1, (len(probes), -1))

    def _extend(self, earliest: Tensor, latest: Tensor) -> None:
        """Draw further states, until the paths reach from `earliest` to `latest`."""
        steps_outside = max(self.times[FIRST] - earliest, latest - self.times[LAST]) / self.dt
        if steps_outside * self.states[FIRST].numel() > MOST_EXTRA_VALUES:
            raise InputError(
                f"That time is {steps_outside:.3g} steps outside the run, too far to draw paths to."
            )
        while self.times[FIRST] > earliest:
            time = self.times[FIRST] - self.dt
            self.states.insert(0, self._next_state(FIRST, time))
            self.times.insert(0, time)
        while self.times[LAST] < latest:
            time = self.times[LAST] + self.dt
            self.states.append(self._next_state(LAST, time))
            self.times.append(time)

    def _next_state(self, end: int, time: Tensor) -> Tensor:
        """Draw the states at `time`, which lies beyond the `FIRST` or `LAST` `end` of the paths."""
        state = self.states[end]
        law = relaxation(self.process, self.times[end][None], time[None])
        normal = draws.normal(self.generators[end], torch.Size(), to_real(state).shape, state.real)
        noise = standard_deviation(law.variance[0]) * draws.complex_noise(normal)
        return law.factor[0] * state + law.offset[0] + noise
