"""Turning drifter tracks into observations of the current, and joining sets of those."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlda.core.errors import InputError
from torchlda.data.kinds import DRIFTERS
from torchlda.data.legs import Clock, legs_of, require_motion, with_wind
from torchlda.data.points import EVERY_QUANTITY, PointObservations, Probes, components_of
from torchlda.data.tracks import Tracks
from torchlda.geo.compass import compass_matrix
from torchlda.geo.frame import Frame
from torchlda.geo.plane import Flat, Plane

LEAST_TURN = 1e-12  # radians: two frames whose axes differ by less differ only by rounding


def frame_of(tracks: Tracks) -> Frame:
    """Return a frame in metres and seconds around the tracks, with time zero at the first fix."""
    plane = Plane.around(*tracks.coordinates()) if tracks.origin is None else Flat(*tracks.origin)
    return Frame(plane, tracks.fixes.time.min())


def velocities_of(
    tracks: Tracks, frame: Frame, clock: Clock, wind: bool, rotation: bool, fewest: int = 1
) -> PointObservations:
    """Return the velocity between each pair of fixes that are about one time step apart.

    Args:
        tracks: The fixes.
        frame: The projection, epoch and units of the result.
        clock: The time steps.
        wind: Whether to keep the wind, if the tracks have one that can be used.
        rotation: Whether to keep floes' rotation.
        fewest: The fewest velocities that will do.
    """
    return typed_velocities_of(tracks, frame, clock, wind, rotation, fewest)[0]


def typed_velocities_of(
    tracks: Tracks, frame: Frame, clock: Clock, wind: bool, rotation: bool, fewest: int
) -> tuple[PointObservations, np.ndarray, list[str]]:
    """Return the result of `velocities_of`, the type of each one's drifter, and the drifters' ids.

    The ids are in the order of the platforms' numbers.
    """
    require_same_kind(frame, planar=tracks.origin is not None)
    legs = legs_of(tracks.fixes, clock)
    require_motion(legs, tracks.fixes, clock, fewest)
    if wind:
        legs = with_wind(legs)
    in_order = legs.sort_values("time", kind="stable")
    types = in_order["type"] if "type" in in_order else pd.Series(index=legs.index, dtype=object)
    names = types.astype(object).fillna(DRIFTERS.name).to_numpy(str)
    observations = observations_of_legs(replace(tracks, fixes=in_order), frame, rotation)
    return observations, names, [str(name) for name in in_order.id.unique()]


def observations_of_legs(middles: Tracks, frame: Frame, rotation: bool) -> PointObservations:
    """Return an observation for each row of tracks whose `fixes` are the result of `legs_of`."""
    legs = middles.fixes
    position = frame.project(*middles.coordinates())
    east = frame.east(position)

    def on_plane(velocity: pd.Series) -> Tensor:
        """Return velocities `u + iv`, east and north in m/s, along the frame's axes: `[N, 2]`."""
        return torch.view_as_real(torch.tensor(velocity.to_numpy()) * east) / frame.speed_unit

    def column(name: str, missing: float) -> Tensor:
        """Return a column of the legs, with `missing` where it has no value or does not exist."""
        values = legs[name].fillna(missing) if name in legs else np.full(len(legs), missing)
        return torch.tensor(np.asarray(values, float))

    radius = column("radius", 0.0) / frame.length_unit
    rotation_rate = column("rotation", np.nan) * frame.time_unit
    drifter_numbers, _ = pd.factorize(legs.id)
    return PointObservations(
        Probes(position, frame.time_of(legs.time), radius=radius if radius.any() else None),
        values=on_plane(legs.u + 1j * legs.v),
        error=column("error", 0.0)[:, None].repeat(1, 2) / frame.speed_unit,
        platform=torch.tensor(drifter_numbers),
        duration=column("seconds", 0.0) / frame.time_unit,
        wind=on_plane(legs.wind) if "wind" in legs else None,
        rotation=rotation_rate if rotation and rotation_rate.isfinite().any() else None,
        frame=frame,
    )


def require_same_kind(frame: Frame, planar: bool) -> None:
    """Refuse to mix places on the Earth with `planar` ones, which are a plain x and y."""
    if isinstance(frame.plane, Flat) != planar:
        raise InputError(
            "Some positions are longitudes and latitudes, and others a plain x and y. "
            "Give the projection of x and y with `crs`."
        )


def in_frame(observations: PointObservations, frame: Frame) -> PointObservations:
    """Return the same observations in the projection, epoch and units of another frame."""
    old_frame = observations.frame
    if old_frame is None:
        raise InputError(
            "These PointObservations have no `frame`, so it is not known where they are."
        )
    if old_frame == frame:
        return observations
    require_same_kind(frame, planar=isinstance(old_frame.plane, Flat))
    probes = observations.probes
    position = frame.project(*old_frame.locate(probes.position))
    time = frame.time_of(old_frame.date_of(probes.time))
    radius = probes.radius
    if radius is not None:
        radius = radius * old_frame.length_unit / frame.length_unit

    # This takes u, v, the divergence and the vorticity from the old plane to the new: [N, 4, 4].
    change = compass_matrix(frame, position).inverse() @ compass_matrix(old_frame, probes.position)
    velocity_change = change[:, :2, :2]
    scale = change.diagonal(dim1=1, dim2=2)[:, probes.columns].clone()
    scale[:, :2] = old_frame.speed_unit / frame.speed_unit
    time_scale = old_frame.time_unit / frame.time_unit
    # A component that is missing spoils the other only if the axes really turn.
    contributes = velocity_change.abs() > LEAST_TURN * scale[:, :1, None]

    def convert(velocity: Tensor) -> Tensor:
        terms = velocity_change * velocity[:, None]
        return terms.where(contributes, 0).sum(-1)

    gradients = (observations.values * scale)[:, 2:]  # any divergence and vorticity
    velocity = convert(observations.velocity)
    angle = probes.angle
    if angle is not None:  # The components keep their directions on the Earth.
        velocity = observations.velocity * scale[:, :2]
        angle = angle + velocity_change[:, 1, 0].atan2(velocity_change[:, 0, 0])
    return replace(
        observations,
        probes=Probes(position, time, probes.quantities, radius, angle, probes.balanced),
        values=torch.cat([velocity, gradients], -1),
        error=observations.error * scale,
        duration=observations.duration * time_scale,
        wind=None if observations.wind is None else convert(observations.wind),
        rotation=None if observations.rotation is None else observations.rotation / time_scale,
        frame=frame,
    )


def merge_observations(sets: Sequence[PointObservations]) -> PointObservations:
    """Return several sets of observations in one frame as one set, in order of time.

    Platforms are numbered afresh, so that no two sets share one.
    """
    observed = {quantity for each in sets for quantity in each.probes.quantities}
    quantities = tuple(quantity for quantity in EVERY_QUANTITY if quantity in observed)
    components = components_of(quantities)

    def join_optional(columns: list[Tensor | None], missing: float, *shape: int) -> Tensor | None:
        """Join a column that some sets lack, and that then holds `missing`."""
        if all(column is None for column in columns):
            return None
        parts = []
        for each, column in zip(sets, columns, strict=True):
            if column is None:
                column = torch.full((len(each), *shape), missing, dtype=torch.float64)
            parts.append(column)
        return torch.cat(parts)

    def with_every_component(each: PointObservations, values: Tensor, missing: float) -> Tensor:
        """Return one set's values with `missing` for the components that only others have."""
        wide = torch.full((len(each), len(components)), missing, dtype=torch.float64)
        wide[:, [components.index(name) for name in each.probes.components]] = values.double()
        return wide

    events = torch.cat([each.probes.events.double() for each in sets])
    radius = join_optional([each.probes.radius for each in sets], 0.0)
    angle = join_optional([each.probes.angle for each in sets], 0.0)
    balanced = join_optional([each.probes.balanced for each in sets], 0.0)
    kind = join_optional([each.kind for each in sets], 0.0)
    balanced = None if balanced is None else balanced.bool()
    together = PointObservations(
        Probes(events[:, :2], events[:, 2], quantities, radius, angle, balanced),
        values=torch.cat([with_every_component(each, each.values, np.nan) for each in sets]),
        error=torch.cat([with_every_component(each, each.error, 0.0) for each in sets]),
        platform=_distinct_platforms(sets),
        duration=torch.cat([each.duration.double() for each in sets]),
        wind=join_optional([each.wind for each in sets], 0.0, 2),
        rotation=join_optional([each.rotation for each in sets], np.nan),
        frame=sets[0].frame,
        kind=None if kind is None else kind.long(),
    )
    return together[together.probes.time.argsort(stable=True)]


def _distinct_platforms(sets: Sequence[PointObservations]) -> Tensor:
    """Return the platform of every observation, numbered through one set after another."""
    numbers = []
    first_free = 0
    for each in sets:
        platforms, index = each.platform.unique(return_inverse=True)
        numbers.append(first_free + index)
        first_free += len(platforms)
    return torch.cat(numbers)
