"""The jet's coherent patterns, and how they change with the strength of its disturbance.

This is the experiment of section 7.1 of Maclean et al. (2017).
"""

import math
from dataclasses import dataclass

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchlda.core import draws
from torchlda.core.errors import InputError
from torchlda.core.records import Record
from torchlda.experiments.base import Report, Streams, tagged
from torchlda.experiments.papers.jet import (
    CHANNEL_SIZE,
    MODEL_DT,
    TRUE_DT,
    JetTwin,
    ReleaseLayout,
    pattern_of,
    tracks_of,
    true_parameters,
)
from torchlda.flows.toy.jet import MeanderingJet
from torchlda.metrics.patterns import hellinger
from torchlda.plots import patterns as plots

SIMULATIONS_PER_CALL = 250  # this bounds the memory that the tracks take
NEAREST_SHARE = 0.05  # ε is estimated from this share of the trials, those nearest to the truth

# The first figure releases tracers on a grid of this size, under each of these values of ε.
PICTURED_GRID = (50, 25)
PICTURED_EPSILONS = (0.0, 0.1, 0.3, 0.6)
# The second follows this many tracers through this many draws of their noise.
PICTURED_TRACERS = 25
PICTURED_REALISATIONS = 3


@dataclass(frozen=True)
class PatternState(Record):
    """The true `epsilon`, `[runs, 1]`, and two distances from the truth at each trial value.

    `hellinger` is the distance between the patterns, and `positions` is that between the tracers'
    last positions. Each is `[runs, N]`.
    """

    epsilon: Tensor
    hellinger: Tensor
    positions: Tensor


class JetPatterns(JetTwin[PatternState]):
    """Draw the jet's coherent patterns, and show how well they reveal its disturbance `ε`.

    The jet is simulated for many trial values of `ε`. Each trial is compared with the truth twice:
    by the pattern of its tracks, and by the last positions of its tracers.

    Args:
        jet: The true flow.
        values: How many values of `ε` to try, from 0 to 1.
        deployment: `"rings"` releases the tracers in a ring around the centre of each gyre, and
            `"uniform"` releases them at random over the channel.
        tracers: How many tracers there are.
        noise: The strength `σ` of the tracers' noise along the channel.
        duration: For how long the tracers are followed, in the jet's unit of time.

    Raises:
        InputError: If a number is out of range.

    Examples:
        >>> import torchlda as lda
        >>> lda.JetPatterns(lda.MeanderingJet(), duration=20).score_names
        ('pattern_error', 'position_error')
    """

    score_names = ("pattern_error", "position_error")
    curve_names = ("epsilon", "hellinger", "position_distance")

    def __init__(
        self,
        jet: MeanderingJet,
        values: int = 2000,
        deployment: ReleaseLayout = "rings",
        tracers: int = 50,
        noise: float = 0.1,
        duration: float = 30.0,
    ) -> None:
        super().__init__(jet, deployment, tracers, noise, duration)
        if values < 2:
            raise InputError(f"values must be 2 or more, not {values}.")
        self.trial_count = values

    def start(self, streams: Streams) -> PatternState:
        """Return a state that is still empty."""
        nothing = torch.empty(0)
        return PatternState(nothing, nothing, nothing)

    @torch.inference_mode()
    def advance(
        self, state: PatternState, chunk: int, streams: Streams
    ) -> tuple[PatternState, Report]:
        """Simulate the truth and every trial, and measure the distances between them."""
        positions = self._release(streams)
        true_tracks = self._true_tracks(positions, streams)
        true_pattern = pattern_of(true_tracks)
        paths = self._paths(self.jet, positions, MODEL_DT, self.noise, ["epsilon"])

        pattern_distances = []
        position_distances = []
        trials = self._trials(len(positions)).T[..., None]
        for some_trials in trials.split(SIMULATIONS_PER_CALL):
            tracks = tracks_of(paths, some_trials, streams["method"])
            pattern_distances.append(hellinger(pattern_of(tracks), true_pattern))
            position_distances.append((tracks[-1] - true_tracks[-1]).flatten(-2).norm(dim=-1))

        state = PatternState(
            true_parameters(paths), torch.cat(pattern_distances).T, torch.cat(position_distances).T
        )
        return state, Report(1, tagged("skill", self.scores(state)))

    def scores(self, state: PatternState) -> dict[str, Tensor]:
        """Return the error of the estimate of `ε` that each of the two distances gives."""
        return {
            "pattern_error": self._error_of_nearest(state.hellinger, state.epsilon),
            "position_error": self._error_of_nearest(state.positions, state.epsilon),
        }

    def curves(self, state: PatternState) -> dict[str, Tensor]:
        """Return both distances against the trial value of `ε`."""
        return {
            "epsilon": self._trials(len(state.epsilon)),
            "hellinger": state.hellinger,
            "position_distance": state.positions,
        }

    @torch.inference_mode()
    def pictures(self, state: PatternState, run: int) -> dict[str, Figure]:
        """Return the counterparts of the paper's first three figures."""
        jet = self.jet.of(run)
        epsilon = float(state.epsilon[run])
        time = float(self.times[-1])
        distances = {
            "Hellinger distance of the patterns": state.hellinger[run],
            "distance of the positions": state.positions[run],
        }
        return {
            "figure-1": self._plot_patterns(jet, time),
            "figure-2": self._plot_realisations(jet, epsilon, time),
            "figure-3": plots.plot_distances(self._trials(1)[0], distances, epsilon, time),
        }

    def _trials(self, runs: int) -> Tensor:
        """Return the trial values of `ε`, `[runs, N]`."""
        return torch.linspace(0, 1, self.trial_count).to(self.jet.domain).expand(runs, -1)

    def _error_of_nearest(self, distances: Tensor, epsilon: Tensor) -> Tensor:
        """Return how far the true `epsilon` is from the mean of the trials of least distance."""
        count = math.ceil(NEAREST_SHARE * self.trial_count)
        nearest = distances.topk(count, largest=False).indices
        return (self._trials(len(epsilon)).gather(1, nearest) - epsilon).mean(1).abs()

    def _plot_patterns(self, jet: MeanderingJet, time: float) -> Figure:
        """Return a figure of the pattern of a dense grid of tracers, for several values of `ε`."""
        like = self.jet.domain
        cell_centres = [(torch.arange(count).to(like) + 0.5) / count for count in PICTURED_GRID]
        starts = torch.cartesian_prod(*cell_centres) * like.new_tensor(CHANNEL_SIZE)
        epsilons = like.new_tensor(PICTURED_EPSILONS)
        paths = self._paths(jet, starts, TRUE_DT, 0.0, ["epsilon"])
        tracks = tracks_of(paths, epsilons[:, None], generator=None)
        return plots.plot_patterns(starts, tracks[-1], pattern_of(tracks), epsilons.tolist(), time)

    def _plot_realisations(self, jet: MeanderingJet, epsilon: float, time: float) -> Figure:
        """Return a figure of the same few tracers under several draws of their noise."""
        like = self.jet.domain
        generator = torch.Generator().manual_seed(0)
        unit = draws.uniform(generator, torch.Size(), [PICTURED_TRACERS, 2], like)
        starts = unit * like.new_tensor(CHANNEL_SIZE)
        paths = self._paths(jet, starts, TRUE_DT, self.noise, ["epsilon"])
        tracks = tracks_of(paths, like.new_full((PICTURED_REALISATIONS, 1), epsilon), generator)
        return plots.plot_realisations(starts, tracks[-1], pattern_of(tracks), time)
