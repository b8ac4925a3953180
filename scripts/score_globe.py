"""Score a map of the whole ocean on drifters that it never saw, beside a binned climatology.

    python scripts/score_globe.py gdp_global_2016.csv.gz --out withheld.zarr --workers 2

Every fifth drifter is withheld, and the others are mapped. A store that is already that map is not
made again. The error is the root mean square of the vector difference, in m/s, from the velocities
between the withheld drifters' successive fixes. Where the map has no value, it predicts zero.

The climatology is tuned on the withheld drifters themselves, which favours it.
"""

import argparse
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd
from scipy.ndimage import map_coordinates

import torchlda as lda
from torchlda.cli.process import tuned_for_small_matrices
from torchlda.cli.values import period, region
from torchlda.data.legs import Clock, legs_of
from torchlda.data.selection import select_tracks
from torchlda.stored.conventions import LAND_MASK, VELOCITY
from torchlda.stored.lookup import grid_indices, interpolate_map
from torchlda.stored.stores import CHUNKS

FOLDS = 5
HALF_WIDTH_90 = 1.645  # standard deviations
MOST_TUNED = 60_000  # withheld velocities, on which the climatology is tuned
HEIGHTS = (0.5, 1, 1.5, 2, 3, 5)  # of a bin, in degrees
ASPECTS = (1, 2, 4, 8)  # its width over its height
SEASONS = (1, 4, 12)  # in a year
SHRINKAGES = (3, 10, 30, 100, 300)  # velocities of zero that are added to each bin
LAYERS = 3
# The west, east, south and north of the regions that are scored on their own.
REGIONS = {
    "Gulf Stream": (-82, -45, 25, 45),
    "Kuroshio": (120, 165, 22, 42),
    "Agulhas": (10, 50, -45, -25),
    "equator": (-180, 180, -10, 10),
    "Southern Ocean": (-180, 180, -90, -45),
}


@dataclass(frozen=True)
class Bins:
    """The bins of a climatology, whose values are interpolated linearly between their middles."""

    height: float
    aspect: int
    seasons: int

    @property
    def shape(self):
        return self.seasons, round(180 / self.height), round(360 / (self.height * self.aspect))

    def indices(self, legs):
        """Return the fractional season, row and column of each velocity, `[3, N]`."""
        shares = legs.share_of_year, (legs.lat + 90) / 180, (legs.lon + 180) % 360 / 360
        return np.stack([share * size for share, size in zip(shares, self.shape, strict=True)])

    def totals(self, legs, velocity):
        """Return the sum of the complex `velocity` in each bin, and the count."""
        flat = np.ravel_multi_index(self.indices(legs).astype(int), self.shape, mode="clip")
        u, v, count = (
            np.bincount(flat, weights, np.prod(self.shape)).reshape(self.shape)
            for weights in (velocity.real, velocity.imag, None)
        )
        return u + 1j * v, count

    def interpolated(self, values, legs):
        return map_coordinates(values, self.indices(legs) - 0.5, order=1, mode="grid-wrap")


def velocities(tracks):
    legs = legs_of(tracks.fixes, Clock.of(tracks.fixes))
    return legs.assign(velocity=legs.u + 1j * legs.v, share_of_year=legs.time.dt.day_of_year / 367)


def error(difference):
    return float(np.sqrt(np.mean(np.abs(difference) ** 2)))


def climatologies(known, withheld):
    """Yield a description and the predictions of the best climatology of 1, 2, ... layers.

    Each layer is a binned mean of what the earlier ones leave. So broad currents can have large
    bins while jets have small ones, and seasons count only where they help.
    """
    left = known.velocity.to_numpy()
    prediction = np.zeros(len(withheld), complex)
    rows = np.random.default_rng(0).permutation(len(withheld))[:MOST_TUNED]
    tuning = withheld.iloc[rows]
    for _ in range(LAYERS):
        wanted = tuning.velocity.to_numpy() - prediction[rows]
        least = np.inf
        for bins in (Bins(*choice) for choice in product(HEIGHTS, ASPECTS, SEASONS)):
            total, count = bins.totals(known, left)
            for shrinkage in SHRINKAGES:
                means = total / (count + shrinkage)
                found = error(wanted - bins.interpolated(means, tuning))
                if found < least:
                    least, best = found, (bins, means)
        bins, means = best
        left = left - bins.interpolated(means, known)
        prediction = prediction + bins.interpolated(means, withheld)
        yield (
            f"{bins.height * bins.aspect:g}° × {bins.height:g}°, {bins.seasons} a year",
            prediction,
        )


def mapped(currents, legs):
    """Return the map's velocity, its errors and the local slip at each of the `legs`."""
    count = CHUNKS["time"]
    slab_of_leg = (currents.time.values.searchsorted(legs.time, "right") - 1).clip(0) // count
    tables = []
    for slab, own in legs.groupby(slab_of_leg):
        part = currents[[*VELOCITY, LAND_MASK]].isel(
            time=slice(slab * count, (slab + 1) * count + 1)
        )
        tables.append(interpolate_map(part.load(), own))
    indices = grid_indices(currents, legs.lon.to_numpy(), legs.lat.to_numpy())
    slip = map_coordinates(currents.local_slip_std.values, indices, order=1, mode="nearest")
    return pd.concat(tables).reindex(legs.index).assign(local_slip_std=slip)


def coverage(legs, found, slip):
    """Return whether each component is within the map's 90 % interval, `[N, 2]`."""
    std = np.hypot(found[["u_std", "v_std"]].to_numpy(), np.reshape(slip, (-1, 1)))
    return np.abs(legs[["u", "v"]].to_numpy() - found[["u", "v"]].to_numpy()) < HALF_WIDTH_90 * std


def scores(currents, known, withheld):
    """Return a table with a row for everywhere and for each region, and print the bins."""
    truth = withheld.velocity.to_numpy()
    found = mapped(currents, withheld)
    predictions = {"zero": 0 * truth}
    for layer, (bins, prediction) in enumerate(climatologies(known, withheld), 1):
        print(f"Layer {layer} of the climatology has bins of {bins}.")
        if layer in (1, LAYERS):
            predictions["binned" if layer == 1 else "layered"] = prediction
    predictions["map"] = np.nan_to_num(found.u + 1j * found.v)
    shares = {
        "cover90": coverage(withheld, found, found.local_slip_std.to_numpy()),
        "with one slip": coverage(withheld, found, float(currents.slip_std)),
        "unmapped": found.u.isna().to_numpy(),
    }
    table = {}
    for name, (west, east, south, north) in ({"all": (-180, 180, -90, 90)} | REGIONS).items():
        inside = (withheld.lon.between(west, east) & withheld.lat.between(south, north)).to_numpy()
        if inside.any():
            errors = {key: error((truth - x)[inside]) for key, x in predictions.items()}
            means = {key: flags[inside].mean() for key, flags in shares.items()}
            table[name] = {"velocities": inside.sum(), **errors, **means}
    return pd.DataFrame.from_dict(table, orient="index")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tracks")
    parser.add_argument("--out", required=True, help="the store of the other drifters")
    parser.add_argument("--fold", type=int, choices=range(FOLDS), default=0)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--scheduler")
    parser.add_argument("--region", type=region, help="like --region=120,180,15,45")
    parser.add_argument("--period", type=period)
    options = parser.parse_args()

    tracks = select_tracks(lda.read_tracks(options.tracks), options.region, options.period)
    fixes = tracks.fixes
    is_withheld = fixes.id.isin(sorted(fixes.id.unique())[options.fold :: FOLDS])
    known, withheld = (replace(tracks, fixes=fixes[rows]) for rows in (~is_withheld, is_withheld))
    with tuned_for_small_matrices():
        where = {"workers": options.workers, "scheduler": options.scheduler}
        currents = lda.map_ocean(known, options.out, progress=True, **where)
    print(scores(currents, velocities(known), velocities(withheld)).round(4).to_string())


if __name__ == "__main__":
    main()
