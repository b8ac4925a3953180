"""Mapping one piece, which is one span of the times of one tile, on its part of the grid."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from scipy.sparse import csr_array

from torchlda.analysis.analysis import Analysis
from torchlda.analysis.assimilation import under_given_prior
from torchlda.analysis.gridding.maps import fields_at_each_time
from torchlda.analysis.gridding.summary import drifter_statistics
from torchlda.core.units import HOUR
from torchlda.geo.grid import Grid
from torchlda.geo.plane import Polar
from torchlda.globe.spans import TimeSpan
from torchlda.globe.statistics import prior_stds
from torchlda.globe.surveys import TileInputs
from torchlda.globe.tiles import Tile, east_of
from torchlda.priors.map_prior import MapPrior
from torchlda.stored.conventions import FIELDS
from torchlda.stored.priors import prior_from_text
from torchlda.stored.stores import CHUNKS, Workshop, create_array, rounded

Fields = dict[str, np.ndarray]  # by name, at one time
PIECE_CHUNKS = (CHUNKS["time"], len(FIELDS), 64, 64)
# A polar tile is computed on its plane, and interpolated from there. That grid's spacing is this
# share of the distance between two rows of the map.
POLAR_SPACING = 0.7
SAME_MERIDIAN = 8  # the decimals of a degree to which -180° and 180° agree


@dataclass(frozen=True)
class PieceNotes:
    """What a finished piece says of itself.

    Attributes:
        velocities: How many it took in.
        slip_variance: That of one component of a drifter's velocity about the current.
        has_wind: Whether the wind drift was taken out.
        constants: If it had no velocity, the value of each field. It then has no array.
    """

    velocities: int
    slip_variance: float
    has_wind: bool = False
    constants: list[float] | None = None

    @staticmethod
    def read(folder: Path) -> "PieceNotes":
        """Return the notes in a piece's folder."""
        return PieceNotes(**json.loads((folder / "notes.json").read_bytes()))


def piece_entry(tile: Tile, span: TimeSpan) -> str:
    """Return the name of a piece's folder in the workshop."""
    return f"{tile.name}.{span.start}"


def map_piece(
    entry: str,
    inputs: TileInputs,
    prior_text: str,
    axes: tuple[np.ndarray, np.ndarray, np.ndarray],
    spacing: float,
    device: torch.device,
    workshop: Workshop,
) -> None:
    """Write a piece's folder: its notes, and its `fields`, `[times, fields, rows, columns]`.

    Args:
        axes: The piece's dates, latitudes and longitudes.
        spacing: The distance between two rows of the map, in metres.
    """
    times, lat, lon = axes
    prior = prior_from_text(prior_text)
    with workshop.making(entry) as folder:
        folder.mkdir()
        survey = inputs.survey(1, times)
        if survey is None:
            assert inputs.settings.step is not None
            notes = _without_observations(prior, HOUR * inputs.settings.step)
        else:
            survey = under_given_prior(survey, prior)
            analysis = Analysis(survey, prior, inputs.settings, device)
            with torch.no_grad():
                fields = _fields_in_degrees(analysis, lon, lat, spacing)
                _write(folder / "fields", fields, (len(times), len(FIELDS), len(lat), len(lon)))
            slip_variance = float(drifter_statistics(survey, prior).slip_std) ** 2
            has_wind = survey.observations.wind is not None
            notes = PieceNotes(len(survey.observations), slip_variance, has_wind)
        (folder / "notes.json").write_text(json.dumps(asdict(notes)))


def _without_observations(prior: MapPrior, step: float) -> PieceNotes:
    """Return the notes of a piece whose posterior is its prior."""
    velocity, divergence, vorticity = prior_stds(prior)
    stds = {
        "u_std": velocity,
        "v_std": velocity,
        "divergence_std": divergence,
        "vorticity_std": vorticity,
    }
    slip_variance = float(prior.slip.variance + prior.slip.white_variance(step))
    return PieceNotes(0, slip_variance, constants=[stds.get(name, 0.0) for name in FIELDS])


def _write(path: Path, fields: Iterator[Fields], shape: tuple[int, ...]) -> None:
    """Write the fields a few times at once, so that they need never all be in memory."""
    array = create_array(path, shape, PIECE_CHUNKS)
    count = PIECE_CHUNKS[0]
    for first in range(0, shape[0], count):
        some = np.stack(
            [[rounded(name, each[name]) for name in FIELDS] for each in islice(fields, count)]
        )
        if not np.isfinite(some).all():
            raise FloatingPointError("its current is not finite.")
        array[first : first + count] = some


def _fields_in_degrees(
    analysis: Analysis, lon: np.ndarray, lat: np.ndarray, spacing: float
) -> Iterator[Fields]:
    """Yield the fields at each of the survey's times, as `[lat, lon]`."""
    frame = analysis.frame
    if isinstance(frame.plane, Polar):
        yield from _fields_near_pole(analysis, lon, lat, POLAR_SPACING * spacing)
        return
    # On Mercator's plane, meridians and parallels make a grid. Its columns must go eastward.
    meridian = frame.plane.centre[0]
    offsets, column = np.unique(east_of(lon, meridian).round(SAME_MERIDIAN), return_inverse=True)
    x = frame.project(meridian + offsets, 0.0)[:, 0]
    y = frame.project(meridian, lat)[:, 1]
    for fields in _fields_on(analysis, Grid(x.contiguous(), y.contiguous())):
        yield {name: values[:, column] for name, values in fields.items()}


def _fields_near_pole(
    analysis: Analysis, lon: np.ndarray, lat: np.ndarray, spacing: float
) -> Iterator[Fields]:
    """Yield the fields from a grid on the plane, interpolated linearly."""
    frame = analysis.frame
    places = frame.project(lon, lat[:, None]).flatten(0, 1).numpy()
    corner = places.min(0)
    indices = (places - corner) / spacing
    sizes = indices.max(0).astype(int) + 2
    x, y = (torch.tensor(corner[axis] + spacing * np.arange(sizes[axis])) for axis in (0, 1))
    grid = Grid(x, y)
    interpolate = _bilinear_matrix(indices, sizes)
    east_on_grid = frame.east(grid.points).numpy()
    east_at_places = frame.plane.east(lon)
    for fields in _fields_on(analysis, grid):
        # East turns quickly near the pole, so the velocity is interpolated along the plane's axes.
        on_plane = (fields.pop("u") + 1j * fields.pop("v")).ravel() * east_on_grid
        velocity = (interpolate @ on_plane).reshape(len(lat), -1) / east_at_places
        others = {name: interpolate @ values.ravel() for name, values in fields.items()}
        others = {name: values.reshape(velocity.shape) for name, values in others.items()}
        yield others | {"u": velocity.real, "v": velocity.imag}


def _bilinear_matrix(indices: np.ndarray, sizes: np.ndarray) -> csr_array:
    """Return the matrix from a flattened grid to places with fractional columns and rows."""
    cell, fraction = np.divmod(indices, 1)
    corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    weights = np.where(corners, fraction[:, None], 1 - fraction[:, None]).prod(-1)
    column, row = np.moveaxis(cell[:, None].astype(int) + corners, -1, 0)
    place = np.arange(len(indices)).repeat(len(corners))
    entries = weights.ravel(), (place, (row * sizes[0] + column).ravel())
    return csr_array(entries, shape=(len(indices), sizes.prod()))


def _fields_on(analysis: Analysis, grid: Grid) -> Iterator[Fields]:
    return fields_at_each_time(analysis, grid, analysis.survey.times, lambda share: None)
