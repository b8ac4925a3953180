"""From drifter tracks to observations of the current."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.data.legs import Clock, legs_of, require_motion, with_wind
from torchlda.data.points import EVERY_QUANTITY, PointObservations, Probes, components_of
from torchlda.data.tracks import Tracks
from torchlda.geo.compass import compass_matrix
from torchlda.geo.frame import Frame
from torchlda.geo.plane import Flat, Plane


def frame_of(tracks: Tracks) -> Frame:
    """Return a frame in metres and seconds around the tracks, with time zero at the first fix."""
    plane = Plane.around(*tracks.coordinates()) if tracks.origin is None else Flat(*tracks.origin)
    return Frame(plane, tracks.fixes.time.min())


def velocities_of(
    tracks: Tracks, frame: Frame, clock: Clock, wind: bool, rotation: bool, fewest: int = 1
) -> PointObservations:
    """Return the velocity between each pair of fixes that are about one step of the `clock` apart.

    Args:
        wind: Whether to keep the wind, if the tracks have one that can be used.
        rotation: Whether to keep floes' rotation.
        fewest: The fewest velocities that will do.
    """
    require_same_kind(frame, Flat(0, 0) if tracks.origin is not None else None)
    legs = legs_of(tracks.fixes, clock)
    require_motion(legs, tracks.fixes, clock, fewest)
    legs = (with_wind(legs) if wind else legs).sort_values("time", kind="stable")
    position = frame.project(*replace(tracks, fixes=legs).coordinates())
    east = frame.east(position)

    def vectors(east_north: pd.Series) -> Tensor:
        return torch.view_as_real(torch.tensor(east_north.to_numpy()) * east) / frame.speed_unit

    def column(name: str, missing: float) -> Tensor:
        values = legs[name].fillna(missing) if name in legs else np.full(len(legs), missing)
        return torch.tensor(np.asarray(values, float))

    radius = column("radius", 0.0) / frame.length_unit
    turning = column("rotation", np.nan) * frame.time_unit
    return PointObservations(
        Probes(position, frame.time_of(legs.time), radius=radius if radius.any() else None),
        values=vectors(legs.u + 1j * legs.v),
        error=column("error", 0.0)[:, None].repeat(1, 2) / frame.speed_unit,
        platform=torch.tensor(pd.factorize(legs.id)[0]),
        duration=column("seconds", 0.0) / frame.time_unit,
        wind=vectors(legs.wind) if "wind" in legs else None,
        rotation=turning if rotation and turning.isfinite().any() else None,
        frame=frame,
    )


def require_same_kind(frame: Frame, plane: Plane | None) -> None:
    """Refuse to mix places on the Earth with a plain x and y."""
    if isinstance(frame.plane, Flat) != isinstance(plane, Flat):
        raise InputError(
            "Some positions are longitudes and latitudes, and others a plain x and y. "
            "Give the projection of x and y with `crs`."
        )


def in_frame(observations: PointObservations, frame: Frame) -> PointObservations:
    """Return the same observations as they are counted in another frame."""
    own = observations.frame
    if own is None:
        raise InputError("These PointObservations have no `frame`, so it is not known where they are.")
    if own == frame:
        return observations
    require_same_kind(frame, own.plane)
    probes = observations.probes
    position = frame.project(*own.locate(probes.position))
    change = compass_matrix(frame, position).inverse() @ compass_matrix(own, probes.position)
    turn = change[:, :2, :2]
    scale = change.diagonal(0, 1, 2)[:, probes.columns].clone()
    scale[:, :2] = own.speed_unit / frame.speed_unit
    seconds = own.time_unit / frame.time_unit

    def turned(vectors: Tensor) -> Tensor:
        # A component that is missing spoils the other only if the axes really turn.
        terms = turn * vectors[:, None]
        return terms.where(turn.abs() > 1e-12 * scale[:, :1, None], 0).sum(-1)

    radius = None if probes.radius is None else probes.radius * own.length_unit / frame.length_unit
    return replace(
        observations,
        probes=Probes(position, frame.time_of(own.date_of(probes.time)), probes.quantities, radius),
        values=torch.cat([turned(observations.velocity), (observations.values * scale)[:, 2:]], -1),
        error=observations.error * scale,
        duration=observations.duration * seconds,
        wind=None if observations.wind is None else turned(observations.wind),
        rotation=None if observations.rotation is None else observations.rotation / seconds,
        frame=frame,
    )


def merged(sets: Sequence[PointObservations]) -> PointObservations:
    """Return several sets of observations in one frame as one set. No two share a platform."""
    quantities = tuple(x for x in EVERY_QUANTITY if any(x in each.probes.quantities for each in sets))
    names = components_of(quantities)

    def optional(columns: list[Tensor | None], missing: float, *shape: int) -> Tensor | None:
        if all(column is None for column in columns):
            return None
        blanks = (torch.full((len(each), *shape), missing, dtype=torch.float64) for each in sets)
        return torch.cat([blank if x is None else x for x, blank in zip(columns, blanks, strict=True)])

    def widened(each: PointObservations, values: Tensor, missing: float) -> Tensor:
        wide = torch.full((len(each), len(names)), missing, dtype=torch.float64)
        wide[:, [names.index(name) for name in each.probes.components]] = values.double()
        return wide

    numbers = [each.platform.unique(return_inverse=True)[1] for each in sets]
    firsts = np.cumsum([0] + [int(number.max()) + 1 for number in numbers[:-1]])
    events = torch.cat([each.probes.events.double() for each in sets])
    radius = optional([each.probes.radius for each in sets], 0.0)
    together = PointObservations(
        Probes(events[:, :2], events[:, 2], quantities, radius),
        values=torch.cat([widened(each, each.values, np.nan) for each in sets]),
        error=torch.cat([widened(each, each.error, 0.0) for each in sets]),
        platform=torch.cat([number + first for number, first in zip(numbers, firsts, strict=True)]),
        duration=torch.cat([each.duration.double() for each in sets]),
        wind=optional([each.wind for each in sets], 0.0, 2),
        rotation=optional([each.rotation for each in sets], np.nan),
        frame=sets[0].frame,
    )
    return together[together.probes.time.argsort(stable=True)]
