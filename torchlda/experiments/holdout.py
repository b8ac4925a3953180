"""The experiment on real tracks, whose truth is the drifters that it withholds."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchlda.analysis.analysis import Analysis
from torchlda.analysis.assimilation import FEWEST_TO_FIT, fit_prior
from torchlda.analysis.methods.choice import FilterMethod
from torchlda.analysis.methods.placing import Units, frame_of_model, in_model_frame
from torchlda.analysis.methods.setup import set_up_filter
from torchlda.analysis.settings import MapSettings
from torchlda.analysis.surveying import survey_of
from torchlda.core.errors import InputError, as_count
from torchlda.core.layout import repeat_for_parts
from torchlda.core.units import METRES_PER_KM
from torchlda.data.conversion import in_frame
from torchlda.data.measurements import Measurements
from torchlda.data.selection import select_tracks
from torchlda.data.tracks import Tracks
from torchlda.experiments.base import Report, Streams, with_aliases
from torchlda.experiments.holdout_scores import (
    CURVE_NAMES,
    SCORE_NAMES,
    SUM_NAMES,
    WithheldScorer,
    velocity_moments,
)
from torchlda.experiments.holdout_source import (
    HoldoutState,
    RealTrackSource,
    check_training_period,
    drifter_table,
    numbered_by_id,
    tracks_in,
    withheld_by,
)
from torchlda.experiments.loop import Chunk, FilterExperiment, require_filter
from torchlda.filters.base import Filter
from torchlda.filters.stepwise import belief_of
from torchlda.flows.base import Flow
from torchlda.flows.gridded import GriddedFlow
from torchlda.flows.process import Moments
from torchlda.geo.grid import Grid
from torchlda.io.coasts import land_around
from torchlda.plots.withheld import RecentTracks, plot_withheld
from torchlda.priors.local.surroundings import with_margin
from torchlda.sensors.base import Sensor
from torchlda.sensors.linear import Velocities

BURN_IN_DIVISOR = 6  # by default, the burn-in is the record's length over this
PICTURE_POINTS = 64  # along the longer side of a picture's grid
TAIL_STEPS = 16  # a picture shows this many steps of each track


class HoldoutExperiment(FilterExperiment[HoldoutState]):
    """Estimate the current from real `tracks` without some drifters, and score it on those.

    A seed chooses the withheld drifters, and it chooses the same ones for every method. The first
    `folds` seeds share none. A filter's estimate of a velocity uses the other drifters up to the
    same time. With neither a `filter` nor a `model`, the default map of `assimilate` is scored
    instead. That is a hindcast, because it also uses the other drifters' later fixes.

    The scores are `velocity_rmse`, the RMS vector error in m/s; `coverage`, the share of components
    in their 90 % interval; `spread`, the RMS error that was expected; `crps`; and `zero_rmse`, the
    error of no current at all. No wind drift is taken out of the velocities.

    Args:
        tracks: A track file, a folder or a list of them, or the result of `read_tracks`.
        filter: Makes the filter from the model and a sensor. By default a linear model gets the
            closed-form filter, and any other the LETKF.
        model: A flow with a velocity and a frame. By default a `filter` follows the strongest
            Fourier modes of a fitted prior, in km and days.
        flow: The gridded currents that the config's `models` learn from, which they name as
            `truth`. Their days must lie outside the scored period.
        error: For a `model`, the standard deviation in m/s of each component of a drifter's
            departure from the model's current. By default it follows from a fitted prior.
        folds: One in this many drifters is withheld.
        burn_in: The steps before scoring starts. By default it is a sixth of the record. Any prior
            that a filter needs is fitted to these steps alone.
        chunk: The steps between logs and checkpoints.
        region: Use only the fixes within (west, east, south, north), in degrees.
        period: Use only the fixes within (start, end), in UTC. Either may be None.
        settings: The settings of the map and of the prior, such as the `step` in hours.

    Raises:
        InputError: If a number is out of range, if the model has no frame or does not cover the
            tracks, or if the days of `flow` overlap the scored period.

    Examples:
        >>> import numpy as np, pandas as pd, torchlda as lda
        >>> hours = pd.DataFrame({"id": np.repeat(range(5), 9), "hour": np.tile(range(9), 5)})
        >>> time = pd.Timestamp("2024-05-01") + pd.to_timedelta(hours.hour, "h")
        >>> abreast = hours.assign(time=time, lon=0.01 * hours.hour, lat=0.5 + 0.01 * hours.id)
        >>> lda.HoldoutExperiment(lda.read_tracks(abreast), chunk=4).chunks
        2
    """

    rmse_name = "velocity_rmse"
    score_names = SCORE_NAMES
    curve_names = CURVE_NAMES
    summary_steps = 1
    source: RealTrackSource
    scorer: WithheldScorer
    like: Tensor  # this has the device and the precision of the run

    def __init__(
        self,
        tracks: str | list[str] | Tracks,
        filter: Callable[[Flow, Sensor], Filter] | None = None,
        model: Flow | None = None,
        *,
        flow: GriddedFlow | None = None,
        error: float | None = None,
        folds: int = 5,
        burn_in: int | None = None,
        chunk: int = 20,
        region: tuple[float, float, float, float] | None = None,
        period: tuple[str | None, str | None] | None = None,
        settings: MapSettings = MapSettings(),  # noqa: B008
    ) -> None:
        super().__init__()
        if error is not None and not (model is not None and 0 < error < math.inf):
            raise InputError("error must be positive, and is only for a model.")
        self.error = error
        self.folds = as_count("folds", folds, least=2)
        self.chunk_steps = as_count("chunk", chunk)
        self.settings = settings.changed(wind=False, rotation=False)
        self.method = FilterMethod.chosen(model, filter)
        self.register_buffer("like", torch.zeros(()), persistent=False)

        tracks = tracks if isinstance(tracks, Tracks) else tracks_in(tracks)
        tracks = select_tracks(tracks, region, period)
        self.drifters = tracks.fixes.id.nunique()
        if self.drifters < folds:
            raise InputError(f"There are {self.drifters} drifters, too few for {folds} folds.")
        plane = None if model is None else frame_of_model(model).plane
        survey = survey_of([tracks], self.settings, None, None, FEWEST_TO_FIT, plane)
        self.survey = numbered_by_id(survey, tracks)

        times = self.survey.observations.to_measurements(survey.step).time
        if burn_in is None:
            burn_in = len(times) // BURN_IN_DIVISOR
        if not 0 <= burn_in < len(times):
            raise InputError(f"burn_in must be from 0 to under the record's {len(times)} steps.")
        self.burn_in = burn_in
        self.scoring_starts = float(times[burn_in]) - survey.step / 2
        self.chunks = math.ceil(len(times) / chunk)
        first, last = map(pd.Timestamp, survey.domain.frame.date_of(times[[burn_in, -1]]))
        check_training_period(flow, model, first, last)
        if model is not None:
            in_model_frame(survey.observations, model)
            # This refuses a filter that does not suit. `start` makes it again, with its own error.
            self.filter, _ = self._filter_with_error(error or 1.0)

    def start(self, streams: Streams) -> HoldoutState:
        """Choose each run's withheld drifters, and make the filter and its first belief."""
        runs = len(streams.seeds)
        self.withheld = withheld_by(streams.seeds, self.drifters, self.folds)
        flow = None
        frame = self.survey.domain.frame
        own_variance = self.like.new_zeros(())
        if self.method is not None:
            self.filter, sensor = self._filter_and_sensor()
            flow = self.filter.flow
            frame = frame_of_model(flow)
            own_variance = _variance_of(sensor)

        observations = in_frame(self.survey.observations, frame)
        step = self.survey.step / frame.time_unit
        table = observations.to_measurements(step).to(self.like.device)
        drifter = drifter_table(observations, step)
        is_withheld = (self.withheld[:, drifter] & (drifter >= 0)).transpose(0, 1)
        if not is_withheld[self.burn_in :].any(-1).any(0).all():
            raise InputError("A seed's drifters all end in the burn-in: lower burn_in, or folds.")
        self.source = RealTrackSource(table, is_withheld.to(self.like.device), self.chunk_steps)
        self.scorer = WithheldScorer(flow, table, own_variance, self.burn_in, self.chunk_steps)

        belief = None if flow is None else self.start_filter(streams, float(table.times[0]))
        sums = {name: table.values.new_zeros(runs, len(table)) for name in SUM_NAMES}
        return HoldoutState(belief, torch.tensor(0), sums)

    def advance(
        self, state: HoldoutState, chunk: int, streams: Streams
    ) -> tuple[HoldoutState, Report]:
        """Filter and score one chunk. Without a filter, score the default map on it."""
        if self.method is not None:
            return super().advance(state, chunk, streams)
        state, made = self.source.make_chunk(state, chunk, streams)
        predicted = self._mapped(made).unbind(len(made.observations))
        summaries = dict(enumerate(predicted, start=1))
        state, report = self.scorer.add_chunk(state, made, summaries, None, streams)
        return state, Report(report.step, with_aliases(report.scalars, self.score_aliases))

    @torch.no_grad()
    def pictures(self, state: HoldoutState, run: int) -> dict[str, Figure]:
        """Return the latest map, with the tracks of the assimilated and the withheld drifters."""
        table = self.source.table
        assert table.places is not None
        assert table.frame is not None
        steps = int(state.steps_taken)
        time = table.time[steps - 1]
        grid = self._picture_grid(table)
        if self.method is None:
            velocity = self.maps[run].moments(grid.points, time)
        else:
            belief = belief_of(self.filter, state.belief)
            velocity = velocity_moments(self.filter.flow, belief, run, grid.points)
        speed_unit = table.frame.speed_unit
        in_si = Moments(velocity.mean * speed_unit, velocity.variance * speed_unit**2)
        on_grid = in_si.map(lambda values: values.cpu().reshape(len(grid.y), -1, 2))

        recent = slice(max(0, steps - TAIL_STEPS), steps)
        places = table.places.cpu()
        is_withheld = self.source.is_withheld[recent, run, ::2].cpu()
        tracks = RecentTracks(places[recent], is_withheld, places[places.isfinite().all(-1)])
        kind = "Kriged current (a hindcast)" if self.method is None else "Filtered current"
        title = f"{kind} at {pd.Timestamp(table.frame.date_of(time[None])[0]):%Y-%m-%d %H:%M}"
        domain = self.survey.domain
        land = self.survey.land or land_around(domain.frame, with_margin(domain.box.numpy()))
        return {"map": plot_withheld(table.frame, grid, on_grid, tracks, title, land)}

    @cached_property
    def maps(self) -> list[Analysis]:
        """The default map of each run, from the drifters that it keeps."""
        observations = self.survey.observations
        maps = []
        for withheld in self.withheld:
            kept = replace(self.survey, observations=observations[~withheld[observations.platform]])
            with torch.inference_mode(False), torch.enable_grad():
                prior = fit_prior(kept, self.settings, progress=False)
            maps.append(Analysis(kept, prior, self.settings, self.like.device))
        return maps

    def _mapped(self, chunk: Chunk) -> Moments:
        """Return the maps' moments of a chunk's withheld velocities, `[T, runs, 2 L]`."""
        table = self.source.table[chunk.first_step : chunk.last_step]
        assert table.places is not None
        mean = torch.zeros_like(chunk.truth[1:])
        variance = torch.zeros_like(mean)
        for run, analysis in enumerate(self.maps):
            wanted = chunk.truth[1:, run].isfinite()
            row, column = wanted[:, ::2].nonzero().mT
            if len(row):
                moments = analysis.moments(table.places[row, column], table.time[row])
                slip = analysis.prior.slip
                own_variance = float(slip.variance + slip.white_variance(self.survey.step))
                mean[:, run][wanted] = moments.mean.flatten().to(mean)
                variance[:, run][wanted] = moments.variance.flatten().to(mean) + own_variance
        return Moments(mean, variance)

    def _filter_and_sensor(self) -> tuple[Filter, Velocities]:
        """Return the filter and its sensor, on the run's device and in its precision."""
        assert self.method is not None
        if self.error is not None:
            made, sensor = self._filter_with_error(self.error)
            return made.to(self.like), sensor.to(self.like)

        survey = self.survey
        early = survey.observations[survey.observations.probes.time < self.scoring_starts]
        if len(early) < FEWEST_TO_FIT:
            raise InputError(
                f"A prior is fitted to the burn-in, which has {len(early)} velocities and needs "
                f"{FEWEST_TO_FIT}. Raise burn_in, or give a model and its error."
            )
        with torch.inference_mode(False), torch.enable_grad():
            # A filter's modes are the same everywhere, so this prior must be too.
            even = replace(survey, observations=early, land=None)
            prior = fit_prior(even, self.settings.changed(vary=False), progress=False)
        # No filter estimates slip, so that two filters differ in nothing but their method.
        setup = set_up_filter(
            self.method,
            prior,
            survey.observations,
            survey.domain,
            survey.step,
            self.settings,
            may_estimate_slip=False,
        )
        assert isinstance(setup.sensor, Velocities)  # the survey has only tracks
        return require_filter(setup.filter).to(self.like), setup.sensor.to(self.like)

    def _filter_with_error(self, error: float) -> tuple[Filter, Velocities]:
        """Return the model's filter, and its sensor of drifters that have this error in m/s."""
        assert self.method is not None
        model = self.method.model
        assert isinstance(model, Flow)
        sensor = Velocities(error / frame_of_model(model).speed_unit)
        # With no prior to give the size of the eddies, the taper reaches the nearest few drifters.
        area = float(self.survey.domain.extent.prod())
        afloat = len(self.survey.observations) / len(self.survey.times)
        spacing = math.sqrt(area / afloat) / METRES_PER_KM
        made = self.method.make_filter(self.settings, model, sensor, radius=spacing)
        return require_filter(made), sensor

    def _picture_grid(self, table: Measurements) -> Grid:
        """Return a grid over the area of the tracks, in the frame of the `table`."""
        assert table.frame is not None
        domain = self.survey.domain
        box = Units(domain.frame, table.frame).position_in_model(domain.box)
        counts = (PICTURE_POINTS * domain.extent / domain.extent.max()).ceil().clamp(min=2).long()
        x, y = (
            torch.linspace(low, high, count, dtype=torch.float64)
            for (low, high), count in zip(box.mT.tolist(), counts.tolist(), strict=True)
        )
        return Grid(x, y)


def _variance_of(sensor: Velocities) -> Tensor:
    """Return the variance of a drifter's departure from the model's current, in each component."""
    variance = sensor.error**2
    if sensor.slip is None:
        return variance
    lasting = sensor.slip.equilibrium(variance.new_zeros(())).variance
    return variance + repeat_for_parts(lasting / 2)
