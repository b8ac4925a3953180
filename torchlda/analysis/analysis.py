"""A posterior of the real ocean, with all that made it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np
import torch
import xarray as xr
from numpy.typing import ArrayLike
from torch import Tensor

from torchlda.analysis.environment import Environment
from torchlda.analysis.filtering import FilteredCurrent
from torchlda.analysis.forecasting import Widening
from torchlda.analysis.gridding.maps import make_map
from torchlda.analysis.methods.choice import FilterChoice, FilterMethod, ModelChoice
from torchlda.analysis.methods.solving import solve
from torchlda.analysis.model import SurveyModel
from torchlda.analysis.settings import MapSettings
from torchlda.analysis.storage import read_contents, write_analysis
from torchlda.analysis.survey import Source, Survey
from torchlda.analysis.updating.deliveries import (
    Rows,
    read_delivery,
    sources_of,
    with_delivery,
    within,
)
from torchlda.core.devices import usable_device
from torchlda.core.layout import diagonal
from torchlda.data.points import COMPONENTS, PointObservations, Probes, Quantity
from torchlda.data.sources import Source as Unread
from torchlda.filters.posterior import FieldPosterior, probes_on_earth
from torchlda.flows.fields import Field, RandomErrors, RandomFields
from torchlda.flows.ocean.sampled_files import GridSources
from torchlda.geo.compass import compass_matrix
from torchlda.geo.domain import Domain
from torchlda.geo.frame import Frame
from torchlda.geo.grid import Grid
from torchlda.geo.plane import Flat
from torchlda.io.coasts.choice import Coast
from torchlda.kriging.posterior import KrigedPosterior
from torchlda.kriging.tiles import krige
from torchlda.priors.map_prior import MapPrior
from torchlda.stored.conventions import field_attributes


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(FieldPosterior):
    """What is known of a current, given observations. `assimilate` and `load_analysis` make one.

    It is one Gaussian in space and time. Its mean, its error bars, its samples and its map are all
    questions put to that Gaussian. Each piece of work is done when it is first needed, and kept.

    Attributes:
        survey: The observations, and the area and the times that they cover.
        prior: The statistics of the current and of the drifters.
        settings: The choices that it was made with.
        device: Where it computes.
        method: The model and the filter that were chosen, if any were.

    Examples:
        >>> import pandas as pd, torchlda as lda
        >>> time = pd.date_range("2024-05-01", periods=12, freq="h")
        >>> eastward = pd.DataFrame({"time": time, "lon": 0.01 * np.arange(12), "lat": 0.5})
        >>> analysis = lda.assimilate(lda.read_tracks(eastward))
        >>> round(analysis.at(0.06, 0.5, "2024-05-01 06:00").u.item(), 2)
        0.31
        >>> analysis.sample(50, generator=torch.Generator())([0.05, 0.06], 0.5, time[6]).shape
        (50, 2, 2)
    """

    survey: Survey
    prior: MapPrior
    settings: MapSettings
    device: torch.device = field(default=torch.device("cpu"))
    method: FilterMethod | None = None

    def __repr__(self) -> str:
        first, last = self.survey.period
        counts = f"{len(self.observations)} velocities of {self.survey.platforms_in_words()}"
        return f"<Analysis of {counts}, from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}>"

    def _repr_html_(self) -> str:
        """Show the interactive map in a notebook, if making it takes only seconds."""
        from torchlda.products.view.notebook import analysis_as_html  # It imports this module.

        return analysis_as_html(self)

    def __getstate__(self) -> dict[str, object]:
        """Leave the solved posterior out of a pickle. It is large, and the rest determines it."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def observations(self) -> PointObservations:
        """The observations that were taken in."""
        return self.survey.observations

    @property
    def domain(self) -> Domain:
        """The area of the map."""
        return self.survey.domain

    @property
    def frame(self) -> Frame:  # type: ignore[override]
        """What the positions and times of `moments` mean. Its units are metres and seconds."""
        return self.domain.frame

    @cached_property
    def model(self) -> SurveyModel:
        """The terms of the Gaussian model, as the prior gives them on this survey."""
        return SurveyModel(self.survey, self.prior, self.settings, self.device)

    @cached_property
    def _known(self) -> Field | None:
        """The current that the posterior corrects, if there is one."""
        return self.model.known_current(self.device)

    @cached_property
    def posterior(self) -> FieldPosterior:
        """The correction from kriging or the filter, before `calibration` scales its covariance."""
        if self.method is not None:
            return solve(self.method, self.survey, self.prior, self.settings, self.device)
        kernel, slip, evidence = self.model.on_device
        if self.settings.method == "filter":
            current = self.prior.current.to(self.device)
            return FilteredCurrent(
                current, slip, evidence, self.domain, self.survey.step, self.settings
            )
        return krige(kernel, slip, evidence, self.settings)

    @cached_property
    def widening(self) -> Widening:
        """What widens the posterior's covariance. The sea-ice model calibrates itself."""
        is_sea_ice = self.method is not None and self.method.is_sea_ice
        return Widening(self.model, 1.0 if is_sea_ice else self.prior.calibration, self.device)

    def mean_at(self, probes: Probes) -> Tensor:
        correction = self.posterior.mean_at(probes)
        if self._known is None:
            return correction
        return correction + self._known(probes.to(self.device)).to(correction)

    def covariance_at(self, probes: Probes) -> Tensor:
        """Return the covariance at each probe, `[N, Q, Q]`, calibrated, and wider in a forecast."""
        return self.widening.covariance(self.posterior.covariance_at(probes), probes)

    def draw(self, count: int, generator: torch.Generator) -> RandomFields:
        """Draw `count` currents, whose spread is widened as the covariance is."""
        errors = self.widening.errors(self._errors_after(count, generator), count, generator)

        def currents(probes: Probes, member: Tensor | None = None) -> Tensor:
            error = errors(probes, member)
            return self.mean_at(probes).to(error) + error

        return currents

    def draw_errors(self, count: int, generator: torch.Generator) -> RandomErrors:
        """Draw `count` errors of the mean, each beside what it would be without the observations.

        A filter cannot pair the two, so it gets draws from the prior that are unrelated.
        """
        if isinstance(self.posterior, KrigedPosterior):
            pairs = self.posterior.draw_errors(count, generator)
            return self.widening.errors(pairs, count, generator)
        errors = self._errors_after(count, generator)
        kernel = self.model.kernel.at_coriolis(self.observations.coriolis.mean())
        unobserved = kernel.to(self.device).sample(count, generator)

        def unpaired(probes: Probes, member: Tensor | None = None) -> Tensor:
            after = errors(probes, member)
            member = None if member is None else member.to(self.device)
            return torch.stack([unobserved(probes.to(self.device), member).to(after), after])

        return self.widening.errors(unpaired, count, generator)

    def _errors_after(self, count: int, generator: torch.Generator) -> RandomFields:
        """Return `count` draws from the posterior, less its mean."""
        if isinstance(self.posterior, KrigedPosterior):  # this saves an evaluation of the mean
            pairs = self.posterior.draw_errors(count, generator)
            return lambda probes, member=None: pairs(probes, member)[1]
        draws = self.posterior.draw(count, generator)

        def errors(probes: Probes, member: Tensor | None = None) -> Tensor:
            values = draws(probes, member)
            return values - self.posterior.mean_at(probes).to(values)

        return errors

    def mean_on_grid(self, grid: Grid, times: Tensor) -> Iterator[Tensor]:
        corrections = self.posterior.mean_on_grid(grid, times)
        if self._known is None:
            return corrections
        known = self._known.on_grid(grid.to(self.device), times.to(self.device))
        return (x + y.to(x) for x, y in zip(corrections, known, strict=True))

    def at(
        self, lon: ArrayLike, lat: ArrayLike, time: ArrayLike, quantity: Quantity = "velocity"
    ) -> xr.Dataset:
        """Return a quantity and its standard deviation at any places and times.

        Far from the observations, in space or in time, the result tends to the prior.

        Args:
            lon: Degrees east, or the `x` in metres of tracks that have no place on the Earth.
            lat: Degrees north, or their `y`.
            time: Dates in UTC, or ISO 8601 text. The three broadcast together to N points.
            quantity: `"velocity"`, `"vorticity"` or `"divergence"`.

        Returns:
            A dataset along `point`, with the map's names and units: `u`, `v`, `u_std` and `v_std`,
            or `vorticity` and `vorticity_std`, and so on.
        """
        probes, rows = probes_on_earth(self.frame, lon, lat, time, quantity)
        # This matrix turns components on the map's plane into those on the Earth.
        matrix = compass_matrix(self.frame, probes.position)[:, rows, : len(probes.components)]
        mean = (matrix @ self.mean_at(probes).to(matrix)[..., None])[..., 0]
        covariance = matrix @ self.covariance_at(probes).to(matrix) @ matrix.mT
        std = diagonal(covariance).clamp(min=0).sqrt()
        variables = {}
        for name, means, stds in zip(COMPONENTS[quantity], mean.mT, std.mT, strict=True):
            for key, values in (name, means), (f"{name}_std", stds):
                variables[key] = "point", values.numpy(), field_attributes(key, self.survey.maps)
        like_time = np.empty(np.shape(time))
        x, y, _ = np.broadcast_arrays(np.asarray(lon, float), np.asarray(lat, float), like_time)
        x_name, y_name = ("x", "y") if isinstance(self.frame.plane, Flat) else ("lon", "lat")
        coordinates = {
            x_name: ("point", x.ravel()),
            y_name: ("point", y.ravel()),
            "time": ("point", self.frame.date_of(probes.time)),
        }
        return xr.Dataset(variables, coordinates)

    def update(
        self,
        observations: Source | Unread | Rows | Sequence[Source | Unread | Rows],
        *,
        coast: Coast | None = None,
        background: GridSources | None = None,
        wind: GridSources | None = None,
        variables: Mapping[str, Sequence[str]] | None = None,
        progress: bool = False,
    ) -> "Analysis":
        """Return the analysis that also includes these observations. This one does not change.

        They may be late, out of order, or known already. One that comes again replaces the earlier
        one, but keeps the values that it now lacks. With the same prior, the result is what
        `assimilate` makes of them all at once. An `InputWarning` counts the new fixes that are
        dropped as faulty.

        A prior that was given is kept. A fitted one is fitted again when the record has doubled,
        or when it no longer describes the latest observations. An `InputWarning` says so. Another
        names any drifter that has stopped agreeing with the others.

        Args:
            observations: Anything that `assimilate` takes. Or files and tables, which are read and
                cleaned as the first tracks were. Those may have a single fix for each drifter.
                A table may also be one row, a dictionary, or a list of those.
            coast: As for `assimilate`. By default, the one that this analysis was made with. An
                analysis from a file needs a coast of your own again.
            background: The same, for the background current.
            wind: The same, for a gridded wind.
            variables: The names of the components in those grids, as for `assimilate`.
            progress: Whether to show the progress of a fit on standard error.

        Raises:
            InputError: If the observations cannot be read, or if a coast or a grid is not given
                again. Also if a prior that was given lacks the errors of a new instrument.

        Examples:
            >>> import pandas as pd, torchlda as lda
            >>> time = pd.date_range("2024-05-01", periods=13, freq="h")
            >>> eastward = pd.DataFrame({"time": time, "lon": 0.01 * np.arange(13), "lat": 0.5})
            >>> analysis = lda.assimilate(lda.read_tracks(eastward[:12]))
            >>> analysis.update(eastward[12:])
            <Analysis of 12 velocities of 1 drifter, from 2024-05-01 00:00 to 2024-05-01 12:00>
        """
        # That module makes analyses, so it imports this one.
        from torchlda.analysis.updating.update import environment_for, updated

        given = Environment(coast, background, wind, variables or {})
        environment = environment_for(self.survey, given)
        known = sources_of(self.survey)
        delivery = within(read_delivery(observations, known), *self.survey.lineage.limits)
        sources, news = with_delivery(known, delivery)
        if not news and all(each is None for each in (coast, background, wind)):
            return self
        return updated(self, sources, news, environment, progress)

    def to_dataset(
        self, out: str | PathLike[str] | None = None, progress: bool = False
    ) -> xr.Dataset:
        """Return the map: the current and its errors on a regular grid, at every time step.

        Args:
            out: Write the map to this file as it is made, and return it opened. A large map
                needs this.
            progress: Whether to show progress on standard error.

        Returns:
            A dataset with `u`, `v`, `vorticity`, `divergence` and each one's `_std`, in SI units.
        """
        return make_map(self, None if out is None else Path(out), progress)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the observations, the prior and the settings as one small NetCDF file.

        They determine the posterior, so `load_analysis` makes the same one again. A chosen model
        and filter are stored too, as numbers and names. The file holds no code.
        """
        write_analysis(Path(path), self.survey, self.prior, self.settings, self.method)


def load_analysis(
    source: str | PathLike[str] | xr.Dataset,
    device: str | torch.device = "cpu",
    *,
    model: ModelChoice = None,
    filter: FilterChoice = None,
) -> Analysis:
    """Return the analysis in a file from `Analysis.save`, or behind a map.

    Args:
        source: Such a file, a map's file, or a map.
        device: Where to compute.
        model: If the analysis had a model with code of your own, that model again.
        filter: If it had a filter of your own, what you gave to `assimilate`.

    Returns:
        The same posterior as was stored. It is solved again when it is first asked a question.

    Raises:
        InputError: If it is neither, or is a map of format 1, which kept only its grid. Also if
            a model or a filter of your own is not given again.

    Examples:
        >>> import numpy as np, pandas as pd, tempfile, torchlda as lda
        >>> time = pd.date_range("2024-05-01", periods=12, freq="h")
        >>> eastward = pd.DataFrame({"time": time, "lon": 0.01 * np.arange(12), "lat": 0.5})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     lda.assimilate(lda.read_tracks(eastward)).save(f"{folder}/analysis.nc")
        ...     len(lda.load_analysis(f"{folder}/analysis.nc").observations)
        11
    """
    survey, prior, settings, method = read_contents(source, model, filter)
    return Analysis(survey, prior, settings, usable_device(device), method)
