"""The main job on made-up drifters, scored against the current that carried them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from torch.utils.tensorboard import SummaryWriter

from torchlda.core.files import replacing
from torchlda.data.tracks import read_tracks
from torchlda.metrics.points import interval_coverage, vector_rmse
from torchlda.plots.saving import save_figure
from torchlda.plots.truth import plot_beside_truth
from torchlda.products.currents import map_currents
from torchlda.products.synthetic import SyntheticSea
from torchlda.stored.lookup import interpolate_map
from torchlda.stored.maps import save_map

TRACKS = "drifters.csv"
MAP = "currents.nc"
PICTURE = "currents.png"
REACH = 0.05  # The map is scored within this many degrees of the drifters.


@dataclass(frozen=True)
class DemoScores:
    """How well the map matches the true current near the drifters.

    Attributes:
        speed: The root-mean-square speed of the true current, in m/s.
        error: The root-mean-square error of the map, in m/s.
        cover90: The share of true components within the map's 90 % intervals.
    """

    speed: float
    error: float
    cover90: float


def run_demo(folder: Path, progress: bool = False, picture: str = PICTURE) -> DemoScores:
    """Write made-up tracks, their map, its picture and TensorBoard logs into `folder`."""
    sea = SyntheticSea.make()
    with replacing(folder / TRACKS) as temporary:
        sea.fixes.to_csv(temporary, index=False, float_format="%.5f")
    tracks = read_tracks(folder / TRACKS)
    currents = map_currents(tracks, progress=progress)
    save_map(currents, folder / MAP)
    figure = plot_beside_truth(currents, tracks.fixes, sea.velocity)
    save_figure(figure, folder / picture)

    offsets = np.random.default_rng(0).uniform(-REACH, REACH, (2, len(sea.fixes)))
    points = sea.fixes.assign(lon=sea.fixes.lon + offsets[0], lat=sea.fixes.lat + offsets[1])
    points = points.join(interpolate_map(currents, points)).dropna()
    with SummaryWriter(folder, purge_step=0) as writer:
        writer.add_figure("map", figure, 0, close=False)
        for hour, (_, simultaneous) in enumerate(points.groupby("time")):
            for name, value in vars(_score(sea, simultaneous)).items():
                writer.add_scalar(f"skill/{name}", value, hour)
    return _score(sea, points)


def _score(sea: SyntheticSea, points: pd.DataFrame) -> DemoScores:
    """Compare the map's values at some points with the truth there."""
    truth = sea.velocity(points)
    estimate = points[["u", "v"]].to_numpy()
    std = points[["u_std", "v_std"]].to_numpy()
    return DemoScores(
        speed=vector_rmse(np.zeros_like(truth), truth),
        error=vector_rmse(estimate, truth),
        cover90=interval_coverage(estimate, std, truth),
    )
