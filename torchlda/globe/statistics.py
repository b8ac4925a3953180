"""The statistics of each tile. They are fitted once, and all its pieces share them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from torchlda.analysis.assimilation import FEWEST_TO_FIT
from torchlda.analysis.fitting import fit_prior
from torchlda.analysis.model import SurveyModel
from torchlda.analysis.resolution import lag_covariance
from torchlda.analysis.survey import Survey
from torchlda.core.errors import InputError
from torchlda.core.layout import diagonal
from torchlda.data.points import EVERY_QUANTITY, Probes
from torchlda.geo.sphere import vertical_at
from torchlda.globe.layout import TileRecord
from torchlda.globe.steady import with_steady_current
from torchlda.globe.surveys import TileInputs
from torchlda.globe.tiles import BandTile, OnlyTile, Tile
from torchlda.priors.map_prior import MapPrior
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.priors.parts import Oscillations, Parts
from torchlda.stored.priors import prior_as_text
from torchlda.stored.stores import Workshop

# A tile with fewer fixes or drifters borrows its statistics, unless no tile has many more.
FEWEST_FIXES = 300
FEWEST_DRIFTERS = 4
# Currents change more with latitude than with longitude. So in the choice of a lender, a distance
# along the Earth's axis counts this many times.
AXIS_WEIGHTS = (1, 1, 3)


def prior_entry(tile: Tile) -> str:
    """Return the name of a tile's prior in the workshop."""
    return f"{tile.name}.yaml"


def worth_fitting(records: Sequence[TileRecord]) -> list[TileRecord]:
    """Return the records that are to have statistics of their own."""

    def share_of_enough(record: TileRecord) -> float:
        if record.fixes is None:
            return 1.0
        drifters = record.fixes.table.id.nunique()
        return min(len(record.fixes) / FEWEST_FIXES, drifters / FEWEST_DRIFTERS, 1.0)

    shares = [share_of_enough(record) for record in records]
    least = 1.0 if max(shares) == 1 else max(shares) / 2
    return [record for record, share in zip(records, shares, strict=True) if share >= least]


def fit_tile(inputs: TileInputs, device: torch.device, workshop: Workshop) -> None:
    """Write a tile's prior in the workshop. The file is empty if there are too few velocities."""
    with workshop.making(prior_entry(inputs.tile)) as path:
        survey = inputs.survey(FEWEST_TO_FIT)
        text = ""
        if survey is not None:
            prior = fit_prior(survey, inputs.settings, False, device)
            if not isinstance(inputs.tile, OnlyTile):
                prior = _without_inertial_oscillations(prior, survey)
            text = prior_as_text(with_steady_current(SurveyModel(survey, prior, inputs.settings)))
        path.write_text(text, encoding="utf-8")


def _without_inertial_oscillations(prior: MapPrior, survey: Survey) -> MapPrior:
    """Return the prior with the variance of its inertial oscillations moved to the slip.

    Their frequency changes greatly across one of the world's tiles, and is zero at the equator.
    Mapping them would take a solve for every few degrees of latitude. Yet drifters that are
    hundreds of kilometres apart say almost nothing of them.
    """
    assert isinstance(prior.current, MultiscaleKernel)
    kept: list[Parts] = []
    inertial: list[Parts] = []
    for family in prior.current.families:
        if isinstance(family, Oscillations):
            inertial += family.take(family.inertial)
            family = family.take(~family.inertial)
        kept += [family] if len(family) else []
    if not (inertial and kept):
        return prior
    usual_coriolis = survey.observations.coriolis.abs().median()
    oscillations = MultiscaleKernel(inertial).at_coriolis(usual_coriolis)
    variance, covariance = lag_covariance(oscillations, survey.observations, survey.step)
    # What lasts for a step joins the slip's slow motion, and the rest joins its white noise.
    slow = min(max(covariance, 0.0), variance)
    slip = prior.slip
    slip = replace(slip, variance=slip.variance + slow, noise=slip.noise + variance - slow)
    return replace(prior, current=MultiscaleKernel(kept), slip=slip)


def with_borrowed(fitted: Mapping[Tile, MapPrior], tiles: Sequence[Tile]) -> dict[Tile, MapPrior]:
    """Return a prior for every tile. One that was not `fitted` gets that of the nearest that was.

    A calm neighbour is no proof of calm. So a borrowed prior is widened, if need be, to the mean
    variance of all the fitted ones.
    """
    if not fitted:
        raise InputError(
            f"No tile has the {FEWEST_TO_FIT} velocities that are needed to fit its statistics. "
            "Give a `prior`, or a shorter `step`."
        )
    usual_variance = float(np.mean([prior_stds(prior)[0] ** 2 for prior in fitted.values()]))

    def borrowed(tile: Tile) -> MapPrior:
        nearest = min(fitted, key=lambda lender: np.linalg.norm(_middle(lender) - _middle(tile)))
        prior = fitted[nearest]
        widening = max(1.0, usual_variance / prior_stds(prior)[0] ** 2)
        return replace(prior, calibration=widening * prior.calibration)

    return {tile: fitted.get(tile) or borrowed(tile) for tile in tiles}


def prior_stds(prior: MapPrior) -> tuple[float, float, float]:
    """Return the standard deviations where nothing is known: velocity, divergence and vorticity."""
    origin = torch.zeros(1, 3, dtype=torch.float64)
    anywhere = Probes(origin[:, :2], origin[:, 2], EVERY_QUANTITY)
    variances = prior.calibration * diagonal(prior.current.variance(anywhere))[0]
    u, v, divergence, vorticity = variances.tolist()
    return ((u + v) / 2) ** 0.5, divergence**0.5, vorticity**0.5


def _middle(tile: Tile) -> np.ndarray:
    """Return the middle of a tile, as a vector between which distances are measured."""
    lon, lat = tile.plane.centre
    if not isinstance(tile, BandTile):
        lat = 90 * np.sign(lat)
    return vertical_at(np.array(lon), np.array(lat)) * AXIS_WEIGHTS
