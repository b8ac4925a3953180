"""The main job on made-up drifters, scored against the current that carried them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from torch.utils.tensorboard import SummaryWriter

from torchlda.core.files import replacing
from torchlda.data.tracks import read_tracks
from torchlda.metrics.points import interval_coverage, vector_error
from torchlda.plots.currents import plot_currents
from torchlda.plots.saving import save_figure
from torchlda.products.currents import map_currents
from torchlda.products.synthetic import SyntheticSea
from torchlda.stored.maps import sample, save_map

TRACKS, MAP, PICTURE = "drifters.csv", "currents.nc", "currents.png"
REACH = 0.05  # degrees: how far from a drifter the map is scored


@dataclass(frozen=True)
class Skill:
    """The true current's speed and the map's error (RMS, m/s), and the coverage of its 90 % intervals."""

    speed: float
    error: float
    cover90: float


def run_demo(folder: Path, progress: bool = False) -> Skill:
    """Write the tracks, their map, its picture and TensorBoard logs into `folder`."""
    sea = SyntheticSea.make()
    with replacing(folder / TRACKS) as temporary:
        sea.fixes.to_csv(temporary, index=False, float_format="%.5f")
    tracks = read_tracks(folder / TRACKS)
    currents = map_currents(tracks, progress=progress)
    save_map(currents, folder / MAP)
    figure = plot_currents(currents, tracks)
    save_figure(figure, folder / PICTURE)

    offsets = np.random.default_rng(0).uniform(-REACH, REACH, (2, len(sea.fixes)))
    points = sea.fixes.assign(lon=sea.fixes.lon + offsets[0], lat=sea.fixes.lat + offsets[1])
    points = points.join(sample(currents, points)).dropna()

    def skill(points: pd.DataFrame) -> Skill:
        estimate, std, truth = (
            points[["u", "v"]].to_numpy(),
            points[["u_std", "v_std"]].to_numpy(),
            sea.velocity(points),
        )
        return Skill(
            vector_error(0 * truth, truth), vector_error(estimate, truth), interval_coverage(estimate, std, truth)
        )

    with SummaryWriter(folder, purge_step=0) as writer:
        writer.add_figure("map", figure, 0, close=False)
        for hour, (_, simultaneous) in enumerate(points.groupby("time")):
            for name, value in vars(skill(simultaneous)).items():
                writer.add_scalar(f"skill/{name}", value, hour)
    return skill(points)
