"""An ensemble Kalman filter beside the exact posterior: sections 3 and 4 of Apte, Jones and Stuart (2008)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchlda.core.layout import as_real
from torchlda.experiments.base import Report, Streams
from torchlda.experiments.config.results import require_known
from torchlda.experiments.kalman import require_kalman
from torchlda.experiments.papers.exact import NOTHING, TEMPERING, Drawn, ExactTwin, Sampled, Tempering, mixing
from torchlda.filters.base import Filter
from torchlda.filters.driver import run as run_filter
from torchlda.flows.base import Flow
from torchlda.flows.running import trajectory
from torchlda.metrics.chains import r_hat
from torchlda.metrics.marginals import distance_from_gaussian, marginal_distance
from torchlda.particles.carrier import Carrier
from torchlda.plots import posteriors as plots
from torchlda.sensors.base import Sensor
from torchlda.sensors.fixes import Fixes

SHOWN, FINER = 3000, 20  # members in a scatter plot; points of a drawn track between two fixes


@dataclass(frozen=True)
class Comparison(Sampled):
    """The posterior's draws, and at the last time those and the filter's members, `[N, runs, n]`.

    `early` has some members before and after each of the first two analyses.
    """

    exact: Tensor
    members: Tensor
    early: Tensor


class PosteriorExperiment(ExactTwin[Comparison]):
    """Compare an ensemble Kalman filter with the exact posterior at the last time. The flow's first state is the prior.

    Args:
        filter: Makes the filter from the flow and the sensor.
        interval: The time between measurements, of which there are `steps`.
        truth: The first state's random values. By default the prior draws them.
        exact: The `particles`, `runs`, `moves` and `share` of `tempered_smc`.
        pairs: The names of the values to scatter against each other. By default, the last two.

    >>> from functools import partial
    >>> import torchlda as lda
    >>> PosteriorExperiment(lda.Lorenz63(), lda.Sensor(1.0), partial(lda.EnKF, members=1000), 0.1, steps=5).chunks
    2
    """

    def __init__(
        self,
        flow: Flow,
        sensor: Sensor,
        filter: Callable[[Flow, Sensor], Filter],
        interval: float,
        steps: int,
        truth: Tensor | None = None,
        exact: Tempering = TEMPERING,
        pairs: list[tuple[str, str]] | None = None,
    ) -> None:
        super().__init__(flow, sensor, interval, steps, truth, exact)
        self.filter = require_kalman(filter(flow, sensor))
        self.pairs = pairs or [(flow.names[-2 % flow.width], flow.names[-1])]
        require_known("pairs", "value", [name for pair in self.pairs for name in pair], set(flow.names))
        self.gaps = [f"mean_gap_{name}" for name in flow.names[: plots.MOST_PANELS]]
        overall = "distance", "mean_gap", "spread_ratio", "non_gaussian", "r_hat", "effective_size"
        self.score_names = [*overall, *self.gaps]

    def start(self, streams: Streams) -> Comparison:
        self._measure(streams)
        return Comparison(NOTHING, *[torch.empty(0)] * 3)

    @torch.no_grad()
    def advance(self, state: Comparison, chunk: int, streams: Streams) -> tuple[Comparison, Report]:
        if chunk == 0:
            samples = self._tempered(streams)
            final = self.posterior.trajectories(samples.pooled)[-1]
            return replace(state, drawn=Drawn.of(samples), exact=final), Report(1, mixing(samples))
        method, source, early = self.filter, streams["filter"], []
        belief = method.init(len(streams.seeds), generator=source)
        for fix in self.seen[:2]:
            forecast = method(belief, fix.masked(torch.zeros_like(fix.mask)), source)[0]
            belief = method(belief, fix, source)[0]
            early.append(torch.stack([forecast.members[:SHOWN], belief.members[:SHOWN]]))
        members = belief.members
        if len(rest := self.seen[2:]):
            kept = run_filter(method, rest, every=len(rest), keep="members", state=belief, generator=source).members
            members = members if kept is None else kept[-1]
        both = as_real(self.flow.aligned(torch.cat([state.exact, members])))
        exact, members = both.split([len(state.exact), len(members)])
        state = Comparison(state.drawn, exact, members, as_real(torch.stack(early)))
        return state, Report(2, {f"skill/{name}": x for name, x in self.scores(state).items()})

    def scores(self, state: Comparison) -> dict[str, Tensor]:
        samples, varied = state.drawn.samples(self.names), (state.exact != state.exact[0]).any(0).all(0)
        exact, members = state.exact[..., varied], state.members[..., varied]
        spread, last = exact.std(0), r_hat(exact.unflatten(0, samples.values.shape[:2]))
        gaps = ((state.members.mean(0) - state.exact.mean(0)).abs() / state.exact.std(0)).where(varied, 0)
        return {
            "distance": marginal_distance(exact, members).amax(-1),
            "mean_gap": gaps.amax(-1),
            "spread_ratio": (members.std(0) / spread).log().mean(-1).exp(),
            "non_gaussian": distance_from_gaussian(exact).amax(-1),
            "r_hat": torch.cat([samples.r_hat, last], -1).amax(-1),
            "effective_size": samples.effective_size.amin(-1),
        } | dict(zip(self.gaps, gaps.T, strict=False))

    def pictures(self, state: Comparison, run: int) -> dict[str, Figure]:
        if not state.members.numel():
            return {}
        flow, label, truth = self.flow, type(self.filter).__name__, as_real(self.states[-1, run])
        exact, members, when = state.exact[:, run], state.members[:, run], f"t = {self.times[-1]:g}"
        groups = {"exact, each run": exact.unflatten(0, state.drawn.values.shape[:2]), label: members[None]}
        clouds = {"exact": exact[:: max(len(exact) // SHOWN, 1)], label: members[:SHOWN]}
        pictures = {
            "marginals": plots.plot_marginals(flow.names, groups, truth, when),
            "pairs": plots.plot_pairs(flow.names, self.pairs, clouds, truth, when),
        }
        if isinstance(flow, Carrier) and isinstance(self.sensor, Fixes):
            fixes = self.seen.values[:, run].unflatten(-1, (flow.count, -1))[..., :2]
            fine = np.linspace(0, self.times[-1], FINER * len(self.seen) + 1)
            track = flow.positions_of(trajectory(flow, self.states[0], fine, torch.Generator())[:, run])
            pictures["flow"] = plots.plot_track(flow.flow, flow.flow_of(self.states[0]), run, track, fixes)
            pictures["analyses"] = plots.plot_analyses(
                flow.positions_of(state.early[..., run, :])[..., 0, :], fixes[:, 0]
            )
        return pictures
