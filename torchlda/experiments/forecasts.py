"""The twin experiment of a fleet of drifters, with forecasts."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchlda.core.cache import cached
from torchlda.core.errors import InputError
from torchlda.core.layout import require
from torchlda.core.records import Record
from torchlda.experiments.base import Experiment, Report, Streams
from torchlda.filters.base import Filter
from torchlda.filters.driver import advance
from torchlda.filters.ensemble.base import EnsembleFilter
from torchlda.filters.ensemble.posterior import Ensemble
from torchlda.filters.forecast import beliefs_at
from torchlda.filters.gaussian.conditional import ConditionalGaussianFilter
from torchlda.filters.gaussian.diagonal import DiagonalFilter
from torchlda.filters.gaussian.linear import LinearFilter
from torchlda.filters.gaussian.state import Gaussian
from torchlda.filters.schedule import Schedule
from torchlda.flows.base import Flow, require_same_domain
from torchlda.flows.linear import LinearFlow
from torchlda.flows.spectral import SpectralFlow
from torchlda.geo.grid import Grid
from torchlda.metrics import gaussian
from torchlda.particles.deployment import Deployment, deploy
from torchlda.particles.tracers import Tracers
from torchlda.plots.twins import plot_velocities

POINTS = 40  # a side, of the grid that is scored


@dataclass(frozen=True)
class ForecastState(Record):
    """The belief after `step` steps, and the sums for the scores: `[runs]`, or `[runs, leads + 1]`."""

    belief: Gaussian | Ensemble
    step: Tensor
    sums: dict[str, Tensor]


class ForecastExperiment(Experiment[ForecastState]):
    """Release drifters in `flow`, filter their fixes with `model`, and score analyses and forecasts of the velocity.

    Drifters follow the flow exactly, and one that runs aground is released again. Two fixes give the velocity half
    way between them, so an analysis is for half an interval after its last fix. Each RMSE is of the vector, over
    all the water, against the whole truth. The forecasts to beat are `persistence` of the analysis, the model's
    `climatology`, and its `linear` flow from the same analysis. An ocean's truth is cached.

    Args:
        tracers: How many there are. Their noise is the filter's allowance for what its model does not resolve.
        interval: The time between fixes.
        error: Of each coordinate of a fix.
        dt: The drifters' longest step. By default, a quarter of the interval.
        start: The time of the first fix. For a recorded flow, make it later than all that the model learned from.
        steps: How many intervals are filtered; the truth runs on for the last forecast.
        burn_in: The steps before scoring starts. By default, a third.
        every: The steps between scored analyses, and between the leads of a forecast.
        leads: How many a forecast has. The scores are those of the last, and the curves have all.
        free_run: Also run the model's last analysis on for this long. `free_speed` is then its RMS speed, spread
            included, over the truth's.

    >>> import torchlda as lda
    >>> flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax=2))
    >>> ForecastExperiment(flow, flow, lda.Tracers(6), interval=0.05, steps=40, every=4).chunks
    10
    """

    def __init__(
        self,
        flow: Flow,
        model: SpectralFlow,
        tracers: Tracers,
        interval: float,
        filter: Callable[[LinearFlow, Tracers], Filter] = ConditionalGaussianFilter,
        error: float = 0.0,
        dt: float | None = None,
        start: float = 0.0,
        steps: int = 120,
        burn_in: int | None = None,
        every: int = 2,
        leads: int = 5,
        free_run: float = 0.0,
    ) -> None:
        super().__init__()
        self.dt, self.burn_in = interval / 4 if dt is None else dt, steps // 3 if burn_in is None else burn_in
        if not (min(interval, self.dt, every, leads) > 0 and min(error, free_run) >= 0):
            raise InputError("interval, dt, every and leads must be positive, and error and free_run not negative.")
        if not all(map(math.isfinite, (interval, self.dt, error, start, free_run))):
            raise InputError("interval, dt, error, start and free_run must be finite.")
        if steps % every or not 0 <= self.burn_in < steps:
            raise InputError(f"steps ({steps}) must be a multiple of every ({every}), and exceed burn_in.")
        if flow.batch_shape:
            raise InputError("The true flow cannot have a batch of parameters.")
        require_same_domain(flow, model)
        self.filter = method = filter(model, tracers)  # type: ignore[arg-type]
        if not isinstance(method, EnsembleFilter | LinearFilter) or isinstance(method, DiagonalFilter):
            raise InputError(f"filter must keep a covariance or members, which a {type(method).__name__} does not.")
        model.check_steps(torch.tensor(interval))
        self.flow, self.model, self.count, self.error = flow, model, tracers.count, error
        self.fixed = start + interval * np.arange(steps + every * leads + 2)
        self.times, self.every, self.leads = self.fixed[:-1] + interval / 2, every, leads
        linear = getattr(model, "linear", model)
        self.rivals = ["persistence", "climatology", *["linear"] * isinstance(linear, LinearFlow)]
        self.linear, self.chunks = linear, steps // every
        ahead = ["forecast_rmse", "forecast_coverage", *(f"{name}_rmse" for name in self.rivals)]
        self.score_names = ["rmse", "coverage", *ahead, "nrmse", "crps", "innovation", "log_likelihood"]
        self.score_names += ["free_speed"] * (free_run > 0)
        self.free_run, self.curve_names = free_run, ["lead", *ahead]

    def signature(self) -> Hashable:
        """Settings with different truths do not share a batch."""
        return tuple(float(values.sum()) for values in self.flow.state_dict().values())

    def start(self, streams: Streams) -> ForecastState:
        like, runs = self.model.domain, len(streams.seeds)
        self.water = self.flow.afloat(self._grid.points).view(POINTS, POINTS)
        require(self.water.any(), "None of the points that are scored is in water.")
        pairs = zip(streams.seeds, streams["truth"], strict=True)
        each = {seed: self._deployed(seed, generator) for seed, generator in dict(pairs).items()}
        self.truth = Deployment.combine(partial(torch.stack, dim=1), [each[seed] for seed in streams.seeds])
        self.seen = self.truth.observations(self.fixed)
        belief = self.filter.init(runs, float(self.times[0]), streams["filter"])
        sums = {name: like.new_zeros(runs, self.leads + 1) for name in ["forecast", "covered", "crps", *self.rivals]}
        sums |= {name: like.new_zeros(runs) for name in ("scored", "misfit", "log_likelihood", "values", "free")}
        return ForecastState(belief, torch.tensor(0), sums)

    @torch.inference_mode()
    def advance(self, state: ForecastState, chunk: int, streams: Streams) -> tuple[ForecastState, Report]:
        first, step = chunk * self.every, (chunk + 1) * self.every
        seen = self.filter.select(self.seen[first:step], streams["filter"])
        schedule = Schedule(self.filter, seen, None, earlier=first, generator=streams["filter"])
        belief, found = advance(schedule, state.belief, lambda step, belief: None)
        scored = step > self.burn_in
        added = self._compared(belief, step, self.leads * scored, streams)
        scalars = {"skill/rmse": added["forecast"][:, 0].sqrt(), "skill/coverage": added["covered"][:, 0]}
        scalars["filter/innovation"] = found.misfit / found.count
        if not scored:
            return ForecastState(belief, torch.tensor(step), state.sums), Report(step, scalars)
        scalars |= {f"forecast/{name}": added[name][:, -1].sqrt() for name in ["forecast", *self.rivals]}
        added |= {"misfit": found.misfit, "log_likelihood": found.log_likelihood, "values": found.count}
        added |= {"scored": torch.ones_like(found.misfit)}
        if self.free_run and chunk == self.chunks - 1:
            added["free"] = self._free_speed(belief, step, streams)
        sums = {name: total + added.get(name, 0) for name, total in state.sums.items()}
        return ForecastState(belief, torch.tensor(step), sums), Report(step, scalars)

    def scores(self, state: ForecastState) -> dict[str, Tensor]:
        curves, sums = self.curves(state), state.sums
        scores = {name: curve[:, -1] for name, curve in curves.items()}
        scores |= {"rmse": curves["forecast_rmse"][:, 0], "coverage": curves["forecast_coverage"][:, 0]}
        scores |= {
            "nrmse": scores["rmse"] / curves["climatology_rmse"][:, 0],
            "crps": sums["crps"][:, 0] / sums["scored"],
        }
        scores |= {
            "innovation": sums["misfit"] / sums["values"],
            "log_likelihood": sums["log_likelihood"] / sums["values"],
        }
        scores["free_speed"] = sums["free"]
        return {name: scores[name] for name in self.score_names}

    def curves(self, state: ForecastState) -> dict[str, Tensor]:
        means = {name: total / state.sums["scored"][:, None] for name, total in state.sums.items() if total.ndim == 2}
        lead = torch.tensor(self.times[:: self.every][: self.leads + 1] - self.times[0]).expand_as(means["covered"])
        errors = {f"{name}_rmse": means[name].sqrt() for name in ["forecast", *self.rivals]}
        return {"lead": lead, "forecast_coverage": means["covered"]} | errors

    @torch.inference_mode()
    def pictures(self, state: ForecastState, run: int) -> dict[str, Figure]:
        step, grid = int(state.step), self._grid
        now = beliefs_at(self.filter, state.belief, self.times[step : step + 1], self._keep, None)
        found = self.truth.velocity[step], now.velocity(grid)[0], now.velocity_std(grid)[0]
        true, mean, std = (x[run].where(self.water[..., None], torch.nan) for x in found)
        drifters = self.truth.starts[step, run] % self.model.domain
        return {"fields": plot_velocities(self.model.domain, true, mean, std.norm(dim=-1), drifters, self.times[step])}

    @property
    def _grid(self) -> Grid:
        return self.model.basis.grid(POINTS)

    @property
    def _keep(self) -> str:
        return "members" if isinstance(self.filter, EnsembleFilter) else "covariance"

    def _deployed(self, seed: int, generator: torch.Generator) -> Deployment:
        grid, steps = self._grid, len(self.times)

        @torch.no_grad()
        def compute() -> Tensor:
            found = deploy(self.flow, self.count, self.fixed, self.dt, self.error, grid, generator)
            return torch.cat([x.flatten() for x in found.tensors()])

        run = [seed, self.count, self.fixed.tolist(), self.dt, self.error, POINTS, str(grid.x.dtype)]
        flat = (
            compute() if self.flow.key is None else cached("deployment", {"flow": self.flow.key, "run": run}, compute)
        )
        starts, ends, velocity = flat.to(grid.x).tensor_split([2 * steps * self.count, 4 * steps * self.count])
        return Deployment(starts.view(steps, -1, 2), ends.view(steps, -1, 2), velocity.view(-1, POINTS, POINTS, 2))

    def _free_speed(self, belief: Gaussian | Ensemble, step: int, streams: Streams) -> Tensor:
        times = self.times[step] + np.array([0, self.free_run])
        end = beliefs_at(self.filter, belief, times, self._keep, streams["forecast"])
        squares = end.velocity(self._grid)[-1] ** 2 + end.velocity_std(self._grid)[-1] ** 2
        model, true = (x[:, self.water].mean((1, 2)) for x in (squares, self.truth.velocity.square().mean(0)))
        return (model / true).sqrt()

    def _compared(self, belief: Gaussian | Ensemble, step: int, leads: int, streams: Streams) -> dict[str, Tensor]:
        """Mean squared errors and other scores at lead 0 and at these `leads`, each `[runs, leads + 1]`."""
        ahead, grid = slice(step, step + leads * self.every + 1, self.every), self._grid
        times, truth = grid.x.new_tensor(self.times[ahead], dtype=torch.float64), self.truth.velocity[ahead]
        later = beliefs_at(self.filter, belief, self.times[ahead], self._keep, streams["forecast"])
        modes = {"persistence": later.mean[:1], "climatology": self.model.prior(times[:, None]).mean}
        if isinstance(self.linear, LinearFlow):
            law = self.linear.process.transition(times[:1].expand_as(times)[:, None], times[:, None] - times[0])
            modes["linear"] = law.factor * later.mean[0] + law.offset
        modes["forecast"] = later.mean
        errors = {name: (self.model.velocity(x, grid) - truth)[..., self.water, :] for name, x in modes.items()}
        pair = errors["forecast"].flatten(-2), later.velocity_std(grid)[..., self.water, :].flatten(-2).square()
        found = {name: error.square().sum(-1).mean(-1) for name, error in errors.items()}
        found |= {"covered": gaussian.coverage(*pair), "crps": gaussian.crps(*pair)}
        return {name: series.mT for name, series in found.items()}
