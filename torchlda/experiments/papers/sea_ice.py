"""The twin experiment of the ocean under sea-ice floes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.core.layout import to_real
from torchlda.core.records import Record
from torchlda.experiments.base import Experiment, Report, Streams
from torchlda.experiments.kalman import require_kalman
from torchlda.experiments.measured import Series
from torchlda.experiments.papers.ice_scores import IceScorer, Sums, score_names, surface
from torchlda.experiments.twin import RECENT
from torchlda.filters.base import Filter
from torchlda.filters.driver import advance
from torchlda.filters.ensemble.posterior import Ensemble, moments
from torchlda.filters.schedule import Schedule
from torchlda.flows.base import Flow
from torchlda.flows.ocean.quasigeostrophic import QuasiGeostrophicFlow
from torchlda.flows.recorded import RecordedFlow
from torchlda.flows.running import first_state, trajectory
from torchlda.flows.spectral import SpectralFlow
from torchlda.inference.calibration import Noise, calibrate, lower_layer_factors, record
from torchlda.metrics.pooled import agreement
from torchlda.particles.ice.clouds import Cloud
from torchlda.particles.ice.cubature import Clusters
from torchlda.particles.ice.floes import Floes
from torchlda.particles.ice.system import SeaIce
from torchlda.plots import twins
from torchlda.sensors.base import Sensor
from torchlda.sensors.fixes import Fixes
from torchlda.sensors.observing import observe

TRUE_DT, TRUE_SUBSTEPS, TRUE_CUBATURE = 1 / 16, 24, Clusters(64)  # floes step 1/384 day
SHOWN = ["a floe's u\n(km/day)", "its spin\n(1/day)", "ocean mode\n{}", "wind's u\n(km/day)", "wind wave\n(km/day)"]


@dataclass(frozen=True)
class SeaIceState(Record):
    """The true state, the ensemble, the floes `under` any cloud, and what is kept for scores and pictures."""

    truth: Tensor
    belief: Ensemble
    under: Tensor
    sums: Sums
    daily: Tensor
    recent: Series


class SeaIceExperiment(Experiment[SeaIceState]):
    """Follow finely integrated floes with a cheap model, as in Chen, Fu and Manucharyan (2021). Units are km and days.

    The filter's ocean and wind are calibrated on free runs of the true ones. The ocean is scored once a day, and
    the floes and the wind at every fix.

    Args:
        filter: Makes an ensemble Kalman filter from the model and the fixes.
        forecast: Makes the model from its ocean, its wind and the floes.
        model: The model's ocean, if it is not to be calibrated.
        kmax: The calibrated ocean has the modes with `|k|` up to this.
        noise: Of the model's wind. Its ocean's is additive.
        calibration: The days of free running that the model is calibrated on.
        perfect_model: The truth has the model's ocean and wind too.
        hours: Between fixes: a day, or a whole share of one. The first is at day 0.
        burn_in: The first day that is scored.

    >>> from functools import partial
    >>> import torchlda as lda
    >>> ocean, letkf = lda.QuasiGeostrophicFlow(), partial(lda.LETKF, members=200, radius=38.0)
    >>> SeaIceExperiment(ocean, lda.StochasticWind(), lda.Floes.random(30), lda.Fixes(0.3, 0.35), letkf).chunks
    50
    """

    curve_names = (
        *("day", "daily_correlation", "daily_rmse"),
        *("wavenumber", "velocity_correlation_up_to", "vorticity_correlation_up_to"),
    )

    def __init__(
        self,
        ocean: SpectralFlow,
        wind: SpectralFlow | None,
        floes: Floes,
        fixes: Fixes,
        filter: Callable[[Flow, Sensor], Filter],
        forecast: Callable[[SpectralFlow, SpectralFlow | None, Floes], SeaIce] = SeaIce,
        model: SpectralFlow | None = None,
        kmax: float = 12,
        noise: Noise = "multiplicative",
        calibration: float = 1500,
        perfect_model: bool = False,
        collisions: bool = False,
        cloud: Cloud | None = None,
        hours: float = 24,
        days: int = 50,
        burn_in: int = 10,
    ) -> None:
        super().__init__()
        if not (0 < hours <= 24 and abs(24 / hours - round(24 / hours)) < 1e-6):
            raise InputError(f"hours must divide a day into equal parts, not be {hours}.")
        if not (0 <= burn_in <= days and days >= 1 and kmax >= 1 and calibration >= 20):
            raise InputError("Need burn_in from 0 to days, days and kmax of 1 or more, and calibration of 20 or more.")
        require_kalman(filter(forecast(model or ocean, wind, floes), fixes))
        for flow in ocean, wind:
            if isinstance(flow, RecordedFlow) and flow.duration < days:
                raise InputError(f"The record lasts {flow.duration:g} days, so days cannot be {days}.")
        self.ocean, self.model_ocean, self.wind = ocean, model, wind
        self.floes, self.fixes, self.cloud = floes, fixes, cloud
        self.make_filter, self.make_model, self.kmax, self.noise = filter, forecast, kmax, noise
        self.calibration, self.perfect_model, self.collisions = calibration, perfect_model, collisions
        self.chunks, self.burn_in, self.daily_fixes = days, burn_in, round(24 / hours)
        self.two_layers = (
            all(isinstance(x, QuasiGeostrophicFlow) for x in (ocean, model or ocean)) and not perfect_model
        )
        self.score_names = [*score_names(wind, self.two_layers), "tracked"]

    def start(self, streams: Streams) -> SeaIceState:
        self._build()
        runs, time = torch.Size([len(streams.seeds)]), self.ocean.domain.new_zeros(1, dtype=torch.float64)
        truth = first_state(self.truth, 0.0, runs, streams["truth"])
        first = observe(self.truth, self.fixes, truth.expand(2, -1, -1), np.zeros(2), streams["errors"])
        belief = self.filter(self.filter.init(runs, generator=streams["filter"]), first, streams["filter"])[0]
        sums = self.scorer.quick(truth, belief.members) | self.scorer.slow(truth, belief.members)
        nothing = {name: torch.zeros_like(x) for name, x in sums.items()} | {"tracked": time.new_zeros(runs)}
        under = torch.zeros_like(self.truth.poses_of(truth)[..., 0], dtype=torch.bool)
        return SeaIceState(truth, belief, under, nothing, sums["speed"][:, None], self._shown(time, truth, belief))

    @torch.inference_mode()
    def advance(self, state: SeaIceState, chunk: int, streams: Streams) -> tuple[SeaIceState, Report]:
        times, under, today, shown = chunk + np.linspace(0, 1, self.daily_fixes + 1), state.under, [], [state.recent]
        states = trajectory(self.truth, state.truth, times, streams["truth"])
        seen = observe(self.truth, self.fixes, states, times, streams["errors"])
        if self.cloud is not None:
            if chunk < self.cloud.start:
                under = self.cloud.covers(self.truth.positions_of(states[-1]) % self.ocean.domain)
            seen = self.cloud.hide(seen, under)

        def visit(step: int, now: Ensemble) -> None:
            today.append(self.scorer.quick(states[step], now.members))
            shown.append(self._shown(seen.edges[step : step + 1], states[step], now))

        schedule = Schedule(self.filter, seen, None, earlier=chunk * self.daily_fixes, generator=streams["filter"])
        belief, diagnostics = advance(schedule, state.belief, visit)
        added = {name: torch.stack([one[name] for one in today]).sum(0) for name in today[0]}
        added |= self.scorer.slow(states[-1], belief.members)
        added["tracked"] = diagnostics.count / self.fixes.each / self.daily_fixes
        sums = {name: x + added[name] * (chunk + 1 >= self.burn_in) for name, x in state.sums.items()}
        scores = self._scores(added, days=1)
        scalars = {f"skill/{name}": x for name, x in scores.items() if name != "extreme_wind_rmse"}
        scalars["filter/innovation"] = diagnostics.misfit / diagnostics.count.clamp(min=1)
        daily = torch.cat([state.daily, added["speed"][:, None]], 1)
        recent = Series.combine(lambda parts: torch.cat(parts)[-RECENT:], shown)
        return SeaIceState(states[-1], belief, under, sums, daily, recent), Report(chunk + 1, scalars)

    def scores(self, state: SeaIceState) -> dict[str, Tensor]:
        return self._scores(state.sums, self.chunks + 1 - max(self.burn_in, 1))

    def curves(self, state: SeaIceState) -> dict[str, Tensor]:
        correlation, rmse = agreement(state.daily)
        day = torch.arange(float(rmse.shape[1])).expand_as(rmse)
        return {"day": day, "daily_correlation": correlation, "daily_rmse": rmse} | self.scorer.by_scale(state.sums)

    def pictures(self, state: SeaIceState, run: int) -> dict[str, Figure]:
        truth, recent, basis = state.truth[run], state.recent, surface(self.model.flow)
        members, day = self.model.flow_of(state.belief.members[:, run]), float(recent.time[-1])
        ocean = Ensemble(members[..., : basis.modes])
        fields = twins.Fields(self.truth.flow.basis, self.truth.flow_of(truth), basis, ocean.mean, ocean.covariance)
        hidden = state.under[run] & (self.cloud is not None and self.cloud.start <= day < self.cloud.end)
        outlines = self.floes.outlines(self.truth.poses_of(truth))
        names = [name.format(tuple(basis.wavenumbers[self._mode].tolist())) for name in SHOWN]
        series = (x[:, run] for x in (recent.truth, recent.mean, recent.variance))
        return {
            "fields": twins.plot_floes(fields, outlines, hidden.tolist(), day),
            "values": twins.plot_series(names[: recent.truth.shape[-1]], recent.time, *series),
        }

    def _build(self) -> None:
        """Calibrate the model, which is too slow for `__init__`."""
        like, ocean, wind, lower = self.ocean.domain, self.model_ocean, self.wind, None
        if ocean is None:
            recorded = self.ocean
            if not isinstance(recorded, RecordedFlow):
                recorded = record(recorded, self.calibration, 0.5, kmax=self.kmax)
            ocean = calibrate(recorded := recorded.truncated(self.kmax))
            lower = lower_layer_factors(recorded) if self.two_layers else None
        if wind is not None:
            runs = max(1, round(self.calibration / 100))
            winds = wind if isinstance(wind, RecordedFlow) else record(wind, self.calibration, 1 / 12, runs=runs)
            wind = calibrate(winds, self.noise)
        true = (ocean, wind) if self.perfect_model else (self.ocean, self.wind)
        self.truth = SeaIce(
            *true, self.floes, dt=TRUE_DT, substeps=TRUE_SUBSTEPS, cubature=TRUE_CUBATURE, collisions=self.collisions
        )
        self.model = self.make_model(ocean, wind, self.floes)
        self.filter = self.make_filter(self.model, self.fixes).to(like)
        self.scorer = IceScorer(self.truth, self.model, lower)
        self._mode = int((ocean.prior(like.new_zeros(())).variance * ocean.basis.gain).argmax())

    def _scores(self, sums: Sums, days: int) -> dict[str, Tensor]:
        scores = self.scorer.scores({name: x for name, x in sums.items() if name != "tracked"})
        return {name: scores[name] for name in self.score_names[:-1]} | {"tracked": sums["tracked"] / days}

    def _shown(self, time: Tensor, truth: Tensor, belief: Ensemble) -> Series:
        def values(system: SeaIce, state: Tensor, mode: Tensor | int) -> Tensor:
            parts = [system.motions_of(state)[..., 0, ::2], system.flow_of(state)[..., mode, None].real]
            if system.wind is not None:
                parts.append(to_real(system.wind_of(state))[..., [0, -2]])
            return torch.cat(parts, -1)

        true = values(self.truth, truth, int(self.scorer.resolved[self._mode]))
        mean, variance = moments(values(self.model, belief.members, self._mode), None)
        return Series(time, true[None], mean[None], variance[None])
