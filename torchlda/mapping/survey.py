"""Tracks as velocities on a plane and a clock."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.data.legs import Clock, legs_of, require_motion, with_wind
from torchlda.data.tracks import Tracks
from torchlda.geo.plane import Flat, Plane
from torchlda.inference.blocks import TrackVelocities
from torchlda.mapping.tiles import box_around

FEWEST_LEGS, MOST_STEPS = 10, 500_000
EARTH_ROTATION = 7.2921e-5


@dataclass(frozen=True)
class Survey:
    """The velocities `data` that tracks give, and the `steps` and the `box` of two corners that their map covers."""

    plane: Plane
    clock: Clock
    data: TrackVelocities
    steps: Tensor
    box: Tensor

    @staticmethod
    def of(tracks: Tracks, dt: float | None, wind: bool, rotation: bool) -> "Survey":
        """With steps of `dt` seconds or the usual ones, and the `wind` and the `rotation` if wanted and there."""
        fixes = tracks.fixes
        clock, lon, lat = Clock.of(fixes, dt), fixes.lon.to_numpy(), fixes.lat.to_numpy()
        legs, plane = legs_of(fixes, clock), Plane.around(lon, lat) if tracks.origin is None else Flat(tracks.origin)
        require_motion(legs, fixes, clock, FEWEST_LEGS)
        legs = (with_wind(legs) if wind else legs).drop(columns=["rotation"] * (not rotation), errors="ignore")
        data = _velocities(legs, plane)
        places = torch.cat([torch.tensor(plane.project(lon, lat)), data.position])
        if not places.abs().max() < 3e7:
            raise InputError("The tracks reach from near one pole to far across the equator: choose a `region`.")
        return Survey(plane, clock, data, _steps(fixes, legs, clock), box_around(places))


def _velocities(legs: pd.DataFrame, plane: Plane) -> TrackVelocities:
    lon, lat = legs.lon.to_numpy(), legs.lat.to_numpy()

    def turned(vectors: np.ndarray) -> Tensor:
        return torch.view_as_real(torch.tensor(vectors * plane.east(lon)))

    def column(name: str, missing: float) -> Tensor:
        values = legs[name].fillna(missing) if name in legs else np.full(len(legs), missing)
        return torch.tensor(np.asarray(values, float))

    return TrackVelocities(
        step=torch.tensor(legs.step.to_numpy()),
        drifter=torch.tensor(pd.factorize(legs.id)[0]),
        position=torch.tensor(plane.project(lon, lat)),
        velocity=turned((legs.u + 1j * legs.v).to_numpy()),
        wind=turned(legs.wind.to_numpy() if "wind" in legs else np.zeros(len(legs))),
        error=column("error", 0.0) ** 2,
        coriolis=2 * EARTH_ROTATION * torch.tensor(np.sin(np.radians(lat)) * (not isinstance(plane, Flat))),
        radius=column("radius", 0.0),
        rotation=column("rotation", np.nan),
    )


def _steps(fixes: pd.DataFrame, legs: pd.DataFrame, clock: Clock) -> Tensor:
    """The steps on either side of each fix and each leg. Long silences are skipped."""
    before = np.floor(clock.steps(fixes.time).to_numpy() - 0.5).astype(int)
    steps = np.unique(np.concatenate([before, before + 1, *(legs.step + shift for shift in (-1, 0, 1))]))
    if len(steps) > MOST_STEPS:
        raise InputError(f"That is {len(steps)} time steps, and the limit is {MOST_STEPS}: choose a longer `step`.")
    return torch.tensor(steps)
