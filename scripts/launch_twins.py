"""Measure how many drifters `plan_launches` saves, in paired twin experiments.

    python scripts/launch_twins.py logs/launches/own
    python scripts/launch_twins.py logs/launches/agulhas --field GLOBCURRENT_FOLDER

In each twin, a pilot fleet drifts through a square for some days. More drifters are then launched
in that square, by the planner or by one of three other designs. All the drifters move in the same
true current, and each design is scored by the error of the map that `assimilate` makes with it.

The true current is a draw from the map's own prior, or else GlobCurrent's maps of the Agulhas. Each
twin is added to `scores.csv` in the folder, so a run that was stopped goes on where it was.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
import torch
import xarray as xr
from scipy.cluster.vq import vq
from scipy.interpolate import RegularGridInterpolator
from scipy.stats import qmc

import torchlda as lda
from torchlda.cli.process import tuned_for_small_matrices
from torchlda.core.units import DAY, HOUR
from torchlda.data.points import Probes
from torchlda.geo.plane import Mercator
from torchlda.kriging.patch import Patch
from torchlda.products.planning.scatter import sites_in_area
from torchlda.stored.priors import prior_from_text

EPOCH = pd.Timestamp("2002-01-01")
PLANE = Mercator(25.0, -35.0)
FIX_INTERVAL = 6 * HOUR
STEPS_PER_FIX = 3
FIX_ERROR = 100.0  # metres
SLIP = 0.01  # m/s, new in each interval
SCORED_POINTS = 1024
TOLERANCE = 0.02  # of each map's solve, in its standard deviations. The default is 0.001.
EVEN_POINTS = 4096  # that stand for the square in the space-filling design
LLOYD_STEPS = 30
VARIANCE_SITES = 128
RESAMPLINGS = 2000
BASELINES = ("uniform", "space-filling", "largest variance")

OWN_PRIOR = f"""
format_version: 1
eddies:
- {{length_km: 15, std: 0.05, memory_hours: 48, onset_hours: 12, divergent_share: 0.1}}
- {{length_km: 40, std: 0.15, memory_hours: 192, onset_hours: 48, divergent_share: 0.02}}
- {{length_km: 80, std: 0.10, memory_hours: 5000, divergent_share: 0.0, lasting: true}}
slip: {{std: 0.0, memory_hours: 24, noise_std: {SLIP}, fix_error_metres: {FIX_ERROR}}}
"""
# The prior of the Agulhas is fitted once, to other drifters, in days that no twin uses.
FITTED_DRIFTERS = 50
FITTED_DAYS = 10
EDGE = 50e3  # metres, the least distance from a twin's square to the edge of the field

# A current takes positions `[N, 2]` on the plane and times `[N]`, and is NaN where it has no water.
Current = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class SetUp:
    """The sizes of the experiment. Lengths are in metres, and times in seconds."""

    side: float = 400e3
    pilot_drifters: int = 10
    pilot_time: float = 6 * DAY
    period: float = 8 * DAY
    planned: int = 10
    counts: tuple[int, ...] = (10, 14, 20)  # of the drifters that each other design launches
    samples: int = 16


@dataclass(frozen=True)
class Ocean:
    """A twin's true current, the corners `[2, 2]` of its square, and when its pilot starts."""

    current: Current
    box: np.ndarray
    start: float


class OwnPrior:
    """Oceans that are drawn from the prior with which they are then mapped."""

    prior = prior_from_text(OWN_PRIOR)

    def ocean(self, set_up: SetUp, random: np.random.Generator) -> Ocean:
        generator = torch.Generator().manual_seed(int(random.integers(2**32)))
        draw = self.prior.current.sample(1, generator)

        def current(position: np.ndarray, times: np.ndarray) -> np.ndarray:
            return draw(Probes(torch.tensor(position), torch.tensor(times)))[0].double().numpy()

        middle = PLANE.project(*np.array(PLANE.centre))
        return Ocean(current, middle + set_up.side / 2 * np.array([[-1], [1]]), 0.0)


class Agulhas:
    """Squares of open water at random places and dates in GlobCurrent's daily maps."""

    def __init__(self, folder: Path, prior_file: Path) -> None:
        names = [f"{way}_eulerian_current_velocity" for way in ("eastward", "northward")]
        maps = xr.concat([xr.load_dataset(path) for path in sorted(folder.glob("*.nc"))], "time")
        times = DAY * (maps.time.values - maps.time.values[0])
        values = np.stack([maps[name].values for name in names], -1)
        axes = times, maps.lat.values, maps.lon.values
        self.interpolate = RegularGridInterpolator(axes, values, bounds_error=False)
        self.box = PLANE.project(maps.lon.values[[0, -1]], maps.lat.values[[0, -1]])
        self.end = times[-1]
        if not prior_file.exists():
            lda.save_prior(self._fitted_prior(), prior_file)
        self.prior = lda.load_prior(prior_file)

    def current(self, position: np.ndarray, times: np.ndarray) -> np.ndarray:
        lon, lat = PLANE.locate(*position.T)
        return self.interpolate((times, lat, lon))

    def ocean(self, set_up: SetUp, random: np.random.Generator) -> Ocean:
        latest = self.end - set_up.pilot_time - set_up.period
        start = DAY * random.integers(FITTED_DAYS, int(latest / DAY))
        while True:
            low = random.uniform(self.box[0] + EDGE, self.box[1] - EDGE - set_up.side)
            box = np.stack([low, low + set_up.side])
            points = qmc.scale(qmc.Sobol(2, scramble=False).random(EVEN_POINTS), *box)
            if np.isfinite(self.current(points, np.full(len(points), start))).all():
                return Ocean(self.current, box, float(start))

    def _fitted_prior(self) -> lda.MapPrior:
        random = np.random.default_rng(0)
        sites = random.uniform(*self.box, (4 * FITTED_DRIFTERS, 2))
        sites = sites[np.isfinite(self.current(sites, np.zeros(len(sites)))).all(-1)]
        fixes = drift(self.current, sites[:FITTED_DRIFTERS], 0.0, FITTED_DAYS * DAY, random)
        return lda.assimilate(lda.read_tracks(fixes), coast="none", vary=False).prior


def drift(
    current: Current, sites: np.ndarray, start: float, duration: float, random: np.random.Generator
) -> pd.DataFrame:
    """Return the fixes of drifters from `sites` `[N, 2]`. One that leaves the water is lost."""

    def rate(position: np.ndarray, now: float) -> np.ndarray:
        velocity = current(position, np.full(len(position), now)) + slip
        return velocity * PLANE.stretch(*position.T)[:, None]

    times = start + FIX_INTERVAL * np.arange(round(duration / FIX_INTERVAL) + 1)
    dt = FIX_INTERVAL / STEPS_PER_FIX
    path = [sites]
    for last_fix in times[:-1]:
        slip = SLIP * random.standard_normal(sites.shape)
        here = path[-1]
        for now in last_fix + dt * np.arange(STEPS_PER_FIX):
            here = here + dt * rate(here + dt / 2 * rate(here, now), now + dt / 2)
        path.append(here)
    x, y = (
        np.concatenate(path) + FIX_ERROR * random.standard_normal((len(path) * len(sites), 2))
    ).T
    lon, lat = PLANE.locate(x, y)
    columns = {
        "id": np.tile(np.arange(len(sites)), len(times)),
        "time": EPOCH + pd.to_timedelta(times.repeat(len(sites)), "s"),
        "lon": lon,
        "lat": lat,
    }
    return pd.DataFrame(columns)[np.isfinite(x)]


def space_filling(
    box: np.ndarray, fleet: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """Return sites in the gaps that the `fleet` leaves, each at the centroid of its own cell."""
    points = qmc.scale(qmc.Sobol(2, seed=random).random(EVEN_POINTS), *box)
    centres = fleet
    for _ in range(count):  # Each starts as far as it can from the others.
        _, distance = vq(points, centres) if len(centres) else (None, points[:, 0])
        centres = np.vstack([centres, points[distance.argmax()]])
    for _ in range(LLOYD_STEPS):
        cell, _ = vq(points, centres)
        for site in range(len(fleet), len(centres)):
            centres[site] = points[cell == site].mean(0)
    return centres[len(fleet) :]


def largest_variance(pilot: lda.Analysis, box: np.ndarray, launch: float, count: int) -> np.ndarray:
    """Return sites in turn, each where the variance is largest once those before it report."""
    sites = sites_in_area(shapely.box(*box.ravel()), VARIANCE_SITES, seed=0)
    probes = probes_in(pilot, sites, np.full(len(sites), launch))
    model = pilot.model
    kernel = model.kernel.at_coriolis(pilot.observations.coriolis.mean())
    patch = Patch(kernel, model.errors, model.evidence)
    cross = patch.cross_covariance(probes).flatten(0, 1).double()
    explained = cross @ torch.cholesky_solve(cross.mT, patch.factor.double())
    covariance = (kernel.matrix(probes, probes) - explained).numpy()
    noise = float(pilot.prior.slip.variance + pilot.prior.slip.white_variance(FIX_INTERVAL))
    chosen = []
    for _ in range(count):
        chosen.append(covariance.diagonal().reshape(2, -1).sum(0).argmax())
        with_site = covariance[:, chosen[-1] :: len(sites)]
        own = with_site[chosen[-1] :: len(sites)] + noise * np.eye(2)
        covariance = covariance - with_site @ np.linalg.solve(own, with_site.T)
    return sites[chosen]


def probes_in(analysis: lda.Analysis, position: np.ndarray, times: np.ndarray) -> Probes:
    """Return the probes in an analysis's own frame, given places and times of the twin."""
    dates = EPOCH + pd.to_timedelta(times, "s")
    events = analysis.frame.events(*PLANE.locate(*position.T), dates)
    return Probes(events[:, :2], events[:, 2])


class Twin:
    """One true current with its pilot fleet, in which any launches can be tried."""

    def __init__(self, world: OwnPrior | Agulhas, set_up: SetUp, seed: int) -> None:
        self.prior = world.prior
        self.set_up = set_up
        self.seed = seed
        self.random = np.random.default_rng(seed)
        self.ocean = ocean = world.ocean(set_up, self.random)
        self.launch = ocean.start + set_up.pilot_time
        self.at = EPOCH + pd.Timedelta(seconds=self.launch)

        sites = self.random.uniform(*ocean.box, (set_up.pilot_drifters, 2))
        duration = set_up.pilot_time + set_up.period
        self.fleet = drift(ocean.current, sites, ocean.start, duration, self.random)
        self.pilot = self.analysis_of(self.fleet[self.fleet.time <= self.at])

        points = qmc.Sobol(3, seed=self.random).random(SCORED_POINTS)
        self.scored = (
            qmc.scale(points[:, :2], *ocean.box),
            self.launch + set_up.period * points[:, 2],
        )
        self.truth = ocean.current(*self.scored)

    def analysis_of(self, fixes: pd.DataFrame) -> lda.Analysis:
        # Cleaning is off, since these fixes have no faults.
        return self.assimilate(lda.read_tracks(fixes, keep="all"))

    def assimilate(self, observations: lda.Tracks | lda.PointObservations) -> lda.Analysis:
        return lda.assimilate(observations, prior=self.prior, coast="none", tolerance=TOLERANCE)

    def plan(self) -> pd.DataFrame:
        """Return the product's plan, which is made from the pilot's tracks until the launch."""
        (west, east), (south, north) = PLANE.locate(*self.ocean.box.T)
        square = west, east, south, north
        set_up = self.set_up
        return lda.plan_launches(
            self.pilot,
            set_up.planned,
            self.at,
            region=square,
            within=square,
            period=(None, self.at + pd.Timedelta(seconds=set_up.period)),
            samples=set_up.samples,
            seed=self.seed,
        )

    def baselines(self) -> dict[tuple[str, int], np.ndarray]:
        """Return the sites of each other design, for each number of drifters."""
        box = self.ocean.box
        most = max(self.set_up.counts)
        afloat = self.fleet[self.fleet.time == self.at]
        fleet = PLANE.project(afloat.lon.to_numpy(), afloat.lat.to_numpy())
        uniform = self.random.uniform(*box, (most, 2))
        by_variance = largest_variance(self.pilot, box, self.launch, most)
        designs = {}
        for count in self.set_up.counts:
            sites = (
                uniform[:count],
                space_filling(box, fleet, count, self.random),
                by_variance[:count],
            )
            designs |= {(name, count): each for name, each in zip(BASELINES, sites, strict=True)}
        return designs

    def errors(self, designs: list[np.ndarray]) -> list[float]:
        """Return the mean squared error of the map with each set of launches, in m²/s²."""
        sites, numbers = np.unique(np.concatenate(designs), axis=0, return_inverse=True)
        launched = drift(self.ocean.current, sites, self.launch, self.set_up.period, self.random)
        # The tracks are read once, and each map takes its own drifters' velocities.
        pilots = self.set_up.pilot_drifters
        survey = self.analysis_of(
            pd.concat([self.fleet, launched.assign(id=launched.id + pilots)])
        ).survey
        site_of = np.array(survey.ids, int)[survey.observations.platform] - pilots
        errors = []
        for own in np.split(numbers, np.cumsum([len(each) for each in designs])[:-1]):
            is_used = (site_of < 0) | np.isin(site_of, own)
            analysis = self.assimilate(survey.observations[torch.from_numpy(is_used)])
            mean = analysis.mean_at(probes_in(analysis, *self.scored)).numpy()
            errors.append(float(np.nanmean(np.square(mean - self.truth).sum(-1))))
        return errors

    def scores(self) -> pd.DataFrame:
        """Return a row for each design and number of drifters."""
        designs = {("none", 0): np.empty((0, 2))} | self.baselines()
        began = time.process_time()
        plan = self.plan()
        seconds = time.process_time() - began
        designs["planned", len(plan)] = PLANE.project(plan.lon.to_numpy(), plan.lat.to_numpy())
        rows = pd.DataFrame(designs.keys(), columns=["design", "drifters"])
        rows = rows.assign(seed=self.seed, error=self.errors(list(designs.values())))
        return rows.assign(expected_gain=plan.cumulative_gain.iloc[-1], seconds=seconds)


def drifters_needed(errors: pd.Series, design: str) -> float:
    """Return how many drifters a design needs to reach the planned launches' mean error.

    The logarithm of its error is interpolated between the counts, and continued beyond the last.
    """
    curve = pd.concat([errors["none"], errors[design]]).sort_index()
    counts, levels = curve.index.to_numpy(float), np.log(curve.to_numpy())
    wanted = np.log(errors["planned"].item())
    after = next((row for row in range(1, len(levels)) if levels[row] <= wanted), len(levels) - 1)
    share = (levels[after - 1] - wanted) / (levels[after - 1] - levels[after])
    return float(counts[after - 1] + share * (counts[after] - counts[after - 1]))


def savings(scores: pd.DataFrame, resamplings: int = RESAMPLINGS) -> pd.DataFrame:
    """Return the share of each design's drifters that the plan saves, with its standard error.

    That error comes from resampling whole twins, so the designs stay paired.
    """
    errors = scores.pivot(index="seed", columns=["design", "drifters"], values="error")
    (planned,) = errors["planned"].columns
    errors = errors.sort_index(axis=1)
    picks = np.random.default_rng(0).integers(len(errors), size=(resamplings, len(errors)))
    means = [pd.Series(errors.to_numpy()[rows].mean(0), errors.columns) for rows in picks]
    rows = {}
    for design in BASELINES:
        needed = drifters_needed(errors.mean(), design)
        resampled = [1 - planned / drifters_needed(mean, design) for mean in means]
        rows[design] = {
            "drifters needed": needed,
            "saving": 1 - planned / needed,
            "standard error": np.std(resampled),
            "twins won": (errors["planned", planned] < errors[design, planned]).sum(),
        }
    return pd.DataFrame(rows).T


def report(scores: pd.DataFrame) -> str:
    """Return the tables of errors and of savings, and how the expected gain came true."""
    errors = scores.pivot_table(values="error", index="design", columns="drifters")
    none, planned = (
        scores[scores.design == name].set_index("seed") for name in ("none", "planned")
    )
    expected = (planned.expected_gain * none.error).sum() / none.error.sum()
    return (
        f"{len(none)} twins. Root mean square error in m/s, by drifters launched:\n"
        f"{np.sqrt(errors).to_string(float_format='%.4f', na_rep='')}\n\n"
        f"{savings(scores).to_string(float_format='%.3f')}\n\n"
        f"The plans expected a gain of {expected:.3f}, and had "
        f"{1 - planned.error.sum() / none.error.sum():.3f}. "
        f"Each took {planned.seconds.mean():.1f} CPU seconds."
    )


def run(world: OwnPrior | Agulhas, set_up: SetUp, seeds: range, path: Path) -> pd.DataFrame:
    """Return the scores of these twins. Those that the file lacks are run, and added to it."""
    done = set(pd.read_csv(path).seed) if path.exists() else set()
    for seed in seeds:
        if seed not in done:
            scores = Twin(world, set_up, seed).scores()
            scores.to_csv(path, mode="a", header=not path.exists(), index=False)
    scores = pd.read_csv(path)
    return scores[scores.seed.isin(seeds)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path, help="the folder for the scores")
    parser.add_argument("--field", type=Path, help="the folder of GlobCurrent's daily maps")
    parser.add_argument("--twins", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    seeds = range(options.first_seed, options.first_seed + options.twins)
    with tuned_for_small_matrices():
        world = Agulhas(options.field, options.out / "prior.yaml") if options.field else OwnPrior()
        print(report(run(world, SetUp(), seeds, options.out / "scores.csv")))


if __name__ == "__main__":
    main()
