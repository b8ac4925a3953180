"""The three stages of a map: fitting each tile, mapping each piece, and blending each block.

Each job leaves its result in the workshop. A stage hands out only the jobs whose result is not
there, so a run that was stopped goes on from where it was.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch

from torchlda.analysis.environment import Environment
from torchlda.analysis.gridding.grid import USUAL_POINTS, choose_grid
from torchlda.core.workers import Workers
from torchlda.core.workers.jobs import WorkerJob
from torchlda.globe.blending import GridBlock, PlacedPiece, blend_block
from torchlda.globe.grid import DegreeGrid
from torchlda.globe.layout import MapLayout, TileRecord, has_no_coast
from torchlda.globe.pace import Pace, cost_of_block, cost_of_fit, cost_of_piece
from torchlda.globe.pieces import PieceNotes, map_piece, piece_entry
from torchlda.globe.skeleton import land_of, skeleton_of_store
from torchlda.globe.spans import TimeSpan
from torchlda.globe.statistics import fit_tile, prior_entry, with_borrowed, worth_fitting
from torchlda.globe.surveys import TileInputs
from torchlda.globe.tiles import OnlyTile, Tile
from torchlda.priors.map_prior import MapPrior
from torchlda.stored.priors import prior_as_text, prior_from_text
from torchlda.stored.stores import Workshop


@dataclass(frozen=True, eq=False)
class Stages:
    """The work on one map. `prior` is the one that was given for all its tiles, if any was."""

    layout: MapLayout
    prior: MapPrior | None
    environment: Environment
    device: torch.device
    workshop: Workshop

    def run(self, workers: Workers, origin: Mapping[str, str], progress: bool) -> None:
        """Do all that is not done. The workshop's entry `map` is then the whole store."""
        layout = self.layout
        fits = self._fits_to_do()
        fit_costs = [cost_of_fit(layout.settings, self._has_coast)] * len(fits)
        pieces = self._pieces_to_do()
        points = (
            USUAL_POINTS if layout.grid is None else len(layout.grid.lat) * len(layout.grid.lon)
        )
        cost = sum(fit_costs) + sum(pieces.values()) + cost_of_block(points * len(layout.times))
        pace = Pace(workers, cost, progress)
        pace.say(self._announcement(len(fits), len(pieces), pace))

        pace.run("fitting the tiles' statistics", map(self._fit_job, fits), fit_costs)
        priors = self._priors()
        grid = layout.grid or self._grid_of_region(priors[layout.tiles[0]])
        jobs = (self._piece_job(record, span, priors[record.tile], grid) for record, span in pieces)
        pace.run("solving and mapping", jobs, list(pieces.values()))

        land = land_of(layout, grid, self.environment)
        if not self.workshop.has("map"):
            skeleton = skeleton_of_store(layout, grid, land, priors, self._notes(), origin)
            self.workshop.begin_store(skeleton)
        is_land, _ = land
        blocks = [x for x in GridBlock.covering(*is_land.shape) if not self.workshop.has(x.entry)]
        costs = [cost_of_block(is_land[x.rows, x.columns].size * len(layout.times)) for x in blocks]
        pace.run("blending", self._block_jobs(blocks, grid, is_land), costs)

    @cached_property
    def _has_coast(self) -> bool:
        return not has_no_coast(self.environment)

    @cached_property
    def _fitted(self) -> list[TileRecord]:
        """The records that get statistics of their own."""
        return worth_fitting(self.layout.records) if self.prior is None else []

    def _fits_to_do(self) -> list[TileRecord]:
        return [each for each in self._fitted if not self.workshop.has(prior_entry(each.tile))]

    def _pieces_to_do(self) -> dict[tuple[TileRecord, TimeSpan], float]:
        """Return their costs. The dearest come first, so that the workers finish together."""
        grid = self.layout.grid
        costs = {}
        for record in self.layout.records:
            area = USUAL_POINTS if grid is None else grid.footprint(record.tile).points
            for span, count in zip(record.spans, record.counts, strict=True):
                if not self.workshop.has(piece_entry(record.tile, span)):
                    points = area * len(span.reach)
                    cost = cost_of_piece(count, points, self.layout.settings, self._has_coast)
                    costs[record, span] = cost
        return dict(sorted(costs.items(), key=lambda item: -item[1]))

    def _announcement(self, fits: int, pieces: int, pace: Pace) -> str:
        """Return what the map will cover, what is done already, and how long the rest will take."""
        layout = self.layout
        first, last = np.datetime_as_string(layout.times[[0, -1]], "m")
        all_pieces = sum(len(record.spans) for record in layout.records)
        words = f"Mapping {len(layout.times)} times from {first} to {last} UTC"
        if layout.grid is not None:
            words += f" on {len(layout.grid.lat)} × {len(layout.grid.lon)} points"
        words += f", in {all_pieces} piece{'s' * (all_pieces > 1)}. "
        if pieces < all_pieces:
            words += f"Resuming, with {all_pieces - pieces} of them done. "
        elif fits < len(self._fitted):
            words += f"Resuming, with {len(self._fitted) - fits} of {len(self._fitted)} fits done. "
        return f"{words}Expect roughly {pace.time_left(pieces)}."

    def _fit_job(self, record: TileRecord) -> WorkerJob:
        layout = self.layout
        inputs = TileInputs(
            record.tile, layout.sample_of(record), layout.settings, self.environment
        )
        work = partial(fit_tile, inputs, self.device, self.workshop)
        return WorkerJob(f"the statistics of {_in_words(record.tile)}", work)

    def _priors(self) -> dict[Tile, MapPrior]:
        """Return the prior of each tile, once the fits are done."""
        if self.prior is not None:
            return dict.fromkeys(self.layout.tiles, self.prior)
        paths = {each.tile: self.workshop.path(prior_entry(each.tile)) for each in self._fitted}
        texts = {tile: path.read_bytes() for tile, path in paths.items()}
        fitted = {tile: prior_from_text(text) for tile, text in texts.items() if text}
        return with_borrowed(fitted, self.layout.tiles)

    def _grid_of_region(self, prior: MapPrior) -> DegreeGrid:
        """Return the grid that the region's `.nc` map would have."""
        region = self.layout.region
        assert region is not None
        grid = choose_grid(region, prior.current, self.layout.settings)
        return DegreeGrid.as_fine_as(grid, region)

    def _piece_job(
        self, record: TileRecord, span: TimeSpan, prior: MapPrior, grid: DegreeGrid
    ) -> WorkerJob:
        layout = self.layout
        tile = record.tile
        inputs = TileInputs(
            tile, layout.sources_of(record, span), layout.settings, self.environment
        )
        footprint = grid.footprint(tile)
        times = layout.times[span.reach]
        axes = times, grid.lat[footprint.rows], grid.lon[footprint.columns]
        arguments = inputs, prior_as_text(prior), axes, grid.spacing, self.device, self.workshop
        name = f"{_in_words(tile)} from {np.datetime_as_string(times[0], 'D')}"
        return WorkerJob(name, partial(map_piece, piece_entry(tile, span), *arguments))

    def _notes(self) -> dict[Tile, list[PieceNotes]]:
        """Return the notes of each tile's pieces."""

        def notes(tile: Tile, span: TimeSpan) -> PieceNotes:
            return PieceNotes.read(self.workshop.path(piece_entry(tile, span)))

        return {x.tile: [notes(x.tile, span) for span in x.spans] for x in self.layout.records}

    def _block_jobs(
        self, blocks: list[GridBlock], grid: DegreeGrid, is_land: np.ndarray
    ) -> Iterator[WorkerJob]:
        footprints = {record: grid.footprint(record.tile) for record in self.layout.records}
        for block in blocks:
            pieces = [
                PlacedPiece(piece_entry(record.tile, span), footprint, span)
                for record, footprint in footprints.items()
                if block.meets(footprint)
                for span in record.spans
            ]
            own_land = is_land[block.rows, block.columns]
            corner = f"row {block.rows.start} and column {block.columns.start}"
            work = partial(blend_block, block, pieces, own_land, self.workshop)
            yield WorkerJob(f"the block at {corner}", work)


def _in_words(tile: Tile) -> str:
    return "the region" if isinstance(tile, OnlyTile) else f"the tile {tile.name}"
