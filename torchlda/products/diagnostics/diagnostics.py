"""The one class through which the diagnostics are asked for."""

from collections.abc import Mapping
from functools import cached_property
from os import PathLike

import xarray as xr
from numpy.typing import ArrayLike

from torchlda.analysis.analysis import Analysis, load_analysis
from torchlda.core.errors import InputError, as_count
from torchlda.data.selection import Period, Region
from torchlda.products.diagnostics.cut_maps import warn_if_cut
from torchlda.products.diagnostics.eddies import eddies
from torchlda.products.diagnostics.energy import energy
from torchlda.products.diagnostics.kinematics import kinematics
from torchlda.products.diagnostics.paths.connectivity import connectivity
from torchlda.products.diagnostics.paths.lyapunov import lyapunov
from torchlda.products.diagnostics.paths.tracks.report import TrackChoices, track_statistics
from torchlda.products.diagnostics.paths.tracks.simulation import DrifterModel
from torchlda.products.diagnostics.places import Shape
from torchlda.products.diagnostics.samples import CurrentSamples
from torchlda.products.diagnostics.series.components import WindDriven, components
from torchlda.products.diagnostics.series.ellipses import tidal_ellipses
from torchlda.products.diagnostics.times import Times, thinned, times_in, times_of
from torchlda.products.diagnostics.transport import transport

FEWEST_SAMPLES = 20  # With fewer, the most extreme two hold less than a 90 % interval.
MOST_SAMPLES = 10_000
EDDY_TIMES = 24  # By default, eddies are followed through at most this many times.
LARGEST_SEED = 2**63


class CurrentDiagnostics:
    """Quantities for a paper, with error bars that come from samples of the posterior.

    Each method computes its quantities in every sample, and returns a dataset in SI units. A
    quantity `X` is the mean over the samples. It comes with `X_std`, with its 90 % interval from
    `X_low` to `X_high`, and with `X_explained`. The last is 0 where only the prior speaks, and 1
    where the data decide. The dataset's attribute `notes` says what the record cannot tell.

    Places are in degrees, or in metres for tracks that have no place on the Earth. Times are dates
    in UTC, or ISO 8601 text.

    Args:
        currents: An analysis, a map, or the file of either. The samples come from the whole
            analysis that a map carries, so cutting the map changes nothing, and gives a warning.
        samples: How many samples to use, which is an even number. All the methods use the same.
        seed: The seed of the samples.

    Raises:
        InputError: If the map does not carry its analysis, as those of format 1 do not. A method
            raises it for a place, a time or a scale that does not suit the map.

    Examples:
        >>> import numpy as np, pandas as pd, torchlda as lda
        >>> time = pd.date_range("2024-05-01", periods=12, freq="h")
        >>> eastward = pd.DataFrame({"time": time, "lon": 0.01 * np.arange(12), "lat": 45.0})
        >>> diagnostics = lda.CurrentDiagnostics(lda.assimilate(lda.read_tracks(eastward)))
        >>> diagnostics.kinematics(time[6], scale=2).vorticity_std.units
        's-1'
    """

    def __init__(
        self,
        currents: Analysis | xr.Dataset | str | PathLike[str],
        *,
        samples: int = 128,
        seed: int = 0,
    ) -> None:
        self._count = as_count("samples", samples, least=FEWEST_SAMPLES)
        if self._count % 2 or self._count > MOST_SAMPLES:
            raise InputError(f"samples must be even, and at most {MOST_SAMPLES}, not {samples}.")
        self._seed = as_count("seed", seed, least=0) % LARGEST_SEED
        if not isinstance(currents, Analysis | xr.Dataset | str | PathLike):
            given = type(currents).__name__
            raise InputError(f"Diagnostics need an analysis, a map or its file, not {given}.")
        self._analysis = currents if isinstance(currents, Analysis) else load_analysis(currents)
        if not isinstance(currents, Analysis):
            warn_if_cut(currents, self._analysis.survey)

    @cached_property
    def _samples(self) -> CurrentSamples:
        return CurrentSamples.of(self._analysis, self._count, self._seed)

    def kinematics(
        self, time: Times | None = None, *, region: Region | None = None, scale: float | None = None
    ) -> xr.Dataset:
        """Return the vorticity, the divergence, the strain and the Okubo-Weiss parameter.

        Args:
            time: One time or several. By default, the one with the most observations.
            region: West, east, south and north. By default, the whole map. Near a pole, it is
                widened to a rectangle of the map's grid.
            scale: The current is smoothed over this many km, which is the full width at half the
                height of a Gaussian. By default, the size of the map's eddies.

        Returns:
            `vorticity`, `divergence`, `strain` and `okubo_weiss` on a grid, at each time. On the
            Earth there are also `vorticity_over_f`, `divergence_over_f` and `strain_over_f`.
        """
        return kinematics(self._samples, times_of(self._samples, time), region, scale)

    def eddies(
        self,
        time: Times | None = None,
        *,
        region: Region | None = None,
        scale: float | None = None,
        least_probability: float = 0.5,
    ) -> xr.Dataset:
        """Return the eddies on which the samples agree, and follow them from time to time.

        Args:
            time: One time or several. By default, up to 24 that are spread through the record.
            region: As for `kinematics`.
            scale: As for `kinematics`. Much smaller eddies are not found.
            least_probability: The share of the samples that must have an eddy.

        Returns:
            Along `eddy` and `time`: the centre's `lon` and `lat` with its `centre_std`, the
            `radius`, the `vorticity` and the `probability`. They are NaN at a time when the eddy
            was not found. Its `sense` is 1 if anticlockwise, and its `polarity` 1 if cyclonic.
        """
        samples = self._samples
        usual = thinned(times_in(samples, None), EDDY_TIMES)
        times = usual if time is None else times_of(samples, time)
        return eddies(samples, times, region, scale, least_probability)

    def transport(self, section: Shape, *, period: Period | None = None) -> xr.Dataset:
        """Return the transport across a section, per metre of depth.

        It is positive to the right of the section, so eastward if that runs from south to north.

        Args:
            section: Two or more places as pairs of a longitude and a latitude, or a line as a
                Shapely geometry, or a GeoJSON, KML or GPX file. Any stretch over land is left out.
            period: Its start and its end. By default, the longest unbroken stretch of the record.

        Returns:
            The `transport` at each time and the `mean_transport`, in m²/s. Also the
            `mean_velocity` across the section at each `distance` along it, and the water's `width`.
        """
        return transport(self._samples, section, times_in(self._samples, period))

    def energy(self, *, period: Period | None = None, region: Region | None = None) -> xr.Dataset:
        """Return the kinetic energy of the mean current over a period, and of its changes.

        Args:
            period: As for `transport`.
            region: As for `kinematics`.

        Returns:
            `mean_kinetic_energy` and `eddy_kinetic_energy` on a grid, per unit of mass. Their
            means over its water are `area_mean_kinetic_energy` and `area_eddy_kinetic_energy`.
        """
        return energy(self._samples, times_in(self._samples, period), region)

    def components(
        self, sites: ArrayLike | None = None, *, period: Period | None = None
    ) -> xr.Dataset:
        """Return the current at some sites, split into parts that add up to it.

        The parts are `slow`, `tidal`, `inertial`, `wind_driven` if the map has a wind, and `fast`,
        which is the rest. The `notes` name the frequencies that the record cannot separate.

        Args:
            sites: Pairs of a longitude and a latitude. By default, 12 among the observations.
            period: As for `transport`.

        Returns:
            `u` and `v` along `part`, `time` and `site`, and each part's root-mean-square `speed`.
        """
        survey = self._analysis.survey
        wind = None
        if survey.observations.wind is not None:
            wind = WindDriven(survey, self._analysis.prior.wind_driven)
        return components(self._samples, sites, times_in(self._samples, period), wind, self._seed)

    def tidal_ellipses(
        self, sites: ArrayLike | None = None, *, period: Period | None = None
    ) -> xr.Dataset:
        """Return the ellipses of those of M2, K1, S2, O1, N2 and M4 that the record can separate.

        Args:
            sites: As for `components`.
            period: As for `transport`.

        Returns:
            `semi_major`, `semi_minor`, `inclination` and `phase`, along `constituent` and `site`.
            The minor axis is positive if the tide turns anticlockwise. The inclination is in
            degrees anticlockwise from east, and the phase is the Greenwich lag in degrees.
        """
        return tidal_ellipses(self._samples, sites, times_in(self._samples, period))

    def lyapunov(
        self,
        time: Times | None = None,
        *,
        hours: float | None = None,
        region: Region | None = None,
        spacing: float | None = None,
    ) -> xr.Dataset:
        """Return the finite-time Lyapunov exponents, which say how fast nearby water parts.

        Ridges of the forward exponent divide water with different futures. Ridges of the backward
        one are where floating things gather into lines.

        Args:
            time: One time or several. By default, a well observed one with `hours` on each side.
            hours: How long the water is followed, each way. By default, the time in which it
                crosses a few eddies, but at most half of the record.
            region: As for `kinematics`. The water is also followed outside it.
            spacing: That of the grid on which the samples are computed, in km. By default, it
                resolves the eddies if that takes no more than a few minutes.

        Returns:
            `forward` and `backward` on a grid, at each time. A path that strands or leaves the map
            is left out. `forward_afloat` and `backward_afloat` are the shares of the samples that
            remain, and an exponent is NaN where that is under a half.
        """
        return lyapunov(self._samples, time, hours, region, spacing)

    def connectivity(
        self,
        regions: Mapping[str, Shape],
        time: Times | None = None,
        *,
        hours: float | None = None,
        targets: Mapping[str, Shape] | None = None,
        spacing: float | None = None,
    ) -> xr.Dataset:
        """Return the chance that water from each region reaches each other one.

        Args:
            regions: Where the water starts, by name. Each is west, east, south and north, or a
                list of vertices, a Shapely polygon, or a GeoJSON or KML file.
            time: When it starts, once or several times. By default, a well observed time that
                leaves `hours` of the record.
            hours: How long it is followed. By default, long enough to travel twice across all the
                regions, but no longer than the record.
            targets: The regions that it may reach. By default, the same `regions`.
            spacing: As for `lyapunov`.

        Returns:
            Along `time`, `source`, `target` and `lag` in hours: the `probability` of having reached
            the target, and the `occupancy`, which is that of being in it. Also the mean
            `travel_time` in hours of the water that arrives, and the shares that have `stranded`
            or `gone` off the map.
        """
        return connectivity(self._samples, regions, time, hours, targets, spacing)

    def track_statistics(
        self,
        *,
        hours: float | None = None,
        separation: float | None = None,
        region: Region | None = None,
        period: Period | None = None,
        simulated: int = 48,
    ) -> xr.Dataset:
        """Return the drifters' rotary spectrum, diffusivity and pair dispersion.

        Each comes from the tracks alone, with a sampling error that allows for their dependence.
        Each is also computed for drifters that are simulated in 20 of the samples. Those samples
        were conditioned on the same tracks, so agreement is not a test on new data.

        Args:
            hours: The length of the stretches that the tracks are cut into. By default, a quarter
                of the record, but from 16 to 64 of the drifters' steps.
            separation: Two drifters become a pair within this many km. By default, the distance
                within which a quarter of the fixes have a neighbour.
            region: West, east, south and north. Only the fixes there are used.
            period: Its start and its end. By default, the whole record.
            simulated: How many stretches to simulate in each sample, or 0 for none. Up to half of
                them are in pairs. They take nearly all of the time.

        Returns:
            The `spectrum` along `rotation` and `frequency` in cycles a day, the `diffusivity` along
            `axis` and `lag` in hours, and the `dispersion` of any `pairs`. Each `X` has
            `X_simulated`, and `X_matched` from the real stretches that were simulated.
        """
        survey = self._analysis.survey
        wind_in_samples = 0j if survey.wind is None else self._analysis.prior.wind_driven.factor
        model = DrifterModel(self._analysis.model.errors, wind_in_samples)
        legs = survey.observations[survey.is_drifter()]
        choices = TrackChoices(hours, separation, region, period, simulated)
        return track_statistics(self._samples, legs, model, choices, self._seed)
