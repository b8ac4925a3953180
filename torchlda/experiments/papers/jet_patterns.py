"""The jet's coherent patterns, and how they change with its disturbance: section 7.1 of Maclean et al. (2017)."""

import math
from dataclasses import dataclass

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchlda.core import draws
from torchlda.core.errors import InputError
from torchlda.core.records import Record
from torchlda.experiments.base import Report, Streams
from torchlda.experiments.papers.jet import CHANNEL, MODEL_DT, TRUE_DT, Deployment, JetTwin, pattern_of, tracks_of
from torchlda.flows.toy.jet import MeanderingJet
from torchlda.metrics.patterns import hellinger
from torchlda.plots import patterns as plots

AT_ONCE, NEAREST = 250, 0.05  # simulations in one call; the share of them that counts as nearest


@dataclass(frozen=True)
class Curves(Record):
    """The true `epsilon` `[runs, 1]`, and both distances from the truth's tracks at each trial value, `[runs, N]`."""

    epsilon: Tensor
    hellinger: Tensor
    positions: Tensor


class JetPatterns(JetTwin[Curves]):
    """Draw the jet's coherent patterns, and how far patterns and last positions lie from the truth's as `ε` varies.

    Args:
        values: How many values of `ε` to try, from 0 to 1. The other arguments are those of `JetExperiment`.

    >>> import torchlda as lda
    >>> JetPatterns(lda.MeanderingJet(), duration=20).score_names
    ('pattern_error', 'position_error')
    """

    score_names = "pattern_error", "position_error"
    curve_names = "epsilon", "hellinger", "position_distance"

    def __init__(
        self,
        jet: MeanderingJet,
        values: int = 2000,
        deployment: Deployment = "rings",
        tracers: int = 50,
        noise: float = 0.1,
        duration: float = 30.0,
    ) -> None:
        super().__init__(jet, deployment, tracers, noise, duration)
        if values < 2:
            raise InputError(f"values must be 2 or more, not {values}.")
        self.values = values

    def start(self, streams: Streams) -> Curves:
        return Curves(*[torch.empty(0)] * 3)

    @torch.inference_mode()
    def advance(self, state: Curves, chunk: int, streams: Streams) -> tuple[Curves, Report]:
        truth, found = self._true_tracks(positions := self._deploy(streams), streams), []
        paths, pattern = self._paths(self.jet, positions, MODEL_DT, self.noise, ["epsilon"]), pattern_of(truth)
        for part in self._trials(len(positions)).T[..., None].split(AT_ONCE):
            tracks = tracks_of(paths, part, streams["method"])
            found.append((hellinger(pattern_of(tracks), pattern), (tracks[-1] - truth[-1]).flatten(-2).norm(dim=-1)))
        state = Curves(paths.base[:, paths.index], *(torch.cat(parts).T for parts in zip(*found, strict=True)))
        return state, Report(1, {f"skill/{name}": x for name, x in self.scores(state).items()})

    def scores(self, state: Curves) -> dict[str, Tensor]:
        count, trials = math.ceil(NEAREST * self.values), self._trials(len(state.epsilon))
        nearest = (trials.gather(1, x.topk(count, largest=False).indices) for x in (state.hellinger, state.positions))
        return {name: (x - state.epsilon).mean(1).abs() for name, x in zip(self.score_names, nearest, strict=True)}

    def curves(self, state: Curves) -> dict[str, Tensor]:
        curves = self._trials(len(state.epsilon)), state.hellinger, state.positions
        return dict(zip(self.curve_names, curves, strict=True))

    @torch.inference_mode()
    def pictures(self, state: Curves, run: int) -> dict[str, Figure]:
        like, seed, time = self.jet.domain, torch.Generator().manual_seed(0), float(self.times[-1])
        jet, epsilon, channel = self.jet.of(run), float(state.epsilon[run]), like.new_tensor(CHANNEL)
        grid = torch.cartesian_prod(*((torch.arange(n).to(like) + 0.5) / n for n in (50, 25))) * channel
        strengths = like.new_tensor([[0.0], [0.1], [0.3], [0.6]])
        dense = tracks_of(self._paths(jet, grid, TRUE_DT, 0.0, ["epsilon"]), strengths, None)
        few = draws.uniform(seed, torch.Size(), [25, 2], like) * channel
        noisy = tracks_of(self._paths(jet, few, TRUE_DT, self.noise, ["epsilon"]), like.new_full((3, 1), epsilon), seed)
        distances = {
            "Hellinger distance of the patterns": state.hellinger,
            "distance of the positions": state.positions,
        }
        return {
            "figure-1": plots.plot_patterns(grid, dense[-1], pattern_of(dense), strengths[:, 0].tolist(), time),
            "figure-2": plots.plot_realisations(few, noisy[-1], pattern_of(noisy), time),
            "figure-3": plots.plot_distances(
                self._trials(1)[0], {k: x[run] for k, x in distances.items()}, epsilon, time
            ),
        }

    def _trials(self, runs: int) -> Tensor:
        return torch.linspace(0, 1, self.values).to(self.jet.domain).expand(runs, -1)
