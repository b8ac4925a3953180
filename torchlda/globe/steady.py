"""Adding the steady mean current to a fitted prior.

The fit looks at lags of up to a few hundred steps, and gives its lasting eddies one memory. In the
ocean that comes out at a month or two. So between two drifters' visits the map would forget even
the Gulf Stream. Here the prior gets parts that never change, and the lasting eddies are rescaled:

    C = C_fixed + θ₀ C_lasting + Σ θₖ C_steady,k.

The factors `θ` maximise the likelihood of blocks that hold all the visits to one place.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlda.analysis.model import SurveyModel
from torchlda.core.units import DAY
from torchlda.data.points import PointObservations
from torchlda.kriging.patch import observed_covariance
from torchlda.priors.map_prior import MapPrior
from torchlda.priors.multiscale import MultiscaleKernel
from torchlda.priors.parts import Eddies, Parts

MEMORY = 100 * 365 * DAY  # of a steady part
LEAST_MEMORIES = 2  # A record must last so many of the lasting eddies' memories to tell them apart.
# The lengths of the steady parts, over that of the smallest lasting eddies. Some have the shape of
# those eddies. The others are four times as long as wide, eastward, like most of the ocean's jets.
LENGTHS = (1.0, 4.0)
JET_LENGTHS = (2.0, 6.0)
JET_ELONGATION = (float(np.sinh(np.log(4))), 0.0)
FIRST_SHARE = 0.1  # of the lasting eddies' variance, which is the first guess for each steady part
FAINTEST_SHARE = 0.01  # of the current's variance. A fainter steady part is not worth its cost.
BLOCKS = 48
BLOCK_SIZE = 128
THINNING = 3  # A block is drawn from one velocity in so many, since successive ones say the same.
ITERATIONS = 12


def with_steady_current(model: SurveyModel) -> MapPrior:
    """Return the model's prior with steady parts, if its record is long enough to show them."""
    prior = model.prior
    assert isinstance(prior.current, MultiscaleKernel)
    lasting = [x for x in prior.current.families if isinstance(x, Eddies) and x.lasting]
    fixed = [x for x in prior.current.families if not (isinstance(x, Eddies) and x.lasting)]
    first, last = model.survey.span
    if not (lasting and fixed) or last - first < LEAST_MEMORIES * lasting[0].memory.max():
        return prior

    steady = _first_guesses(lasting[0])
    factors = _most_likely_factors(model, fixed, [lasting, *([part] for part in steady)])
    faintest = FAINTEST_SHARE * sum(float(part.variance) for part in prior.current)
    rescaled = [x.rescaled(speed=factors[0] ** 0.5) for x in lasting]
    found = [x.rescaled(speed=factor**0.5) for x, factor in zip(steady, factors[1:], strict=True)]
    kept = [part for part in found if part.variance >= faintest]
    return replace(prior, current=MultiscaleKernel([*fixed, *rescaled, *kept]))


def _first_guesses(lasting: Eddies) -> list[Eddies]:
    """Return the steady parts that are tried."""
    smallest = lasting.take(lasting.length.argmin()[None])
    like_eddies = replace(
        smallest,
        variance=FIRST_SHARE * lasting.variance.sum()[None],
        memory=torch.full_like(smallest.memory, MEMORY),
    )
    like_jets = replace(like_eddies, elongation=lasting.elongation.new_tensor(JET_ELONGATION))
    return [
        *(like_eddies.rescaled(length=factor) for factor in LENGTHS),
        *(like_jets.rescaled(length=factor) for factor in JET_LENGTHS),
    ]


def _most_likely_factors(
    model: SurveyModel, fixed: list[Parts], terms: list[list[Eddies]]
) -> list[float]:
    """Return the factor on each term's covariance.

    At the likelihood's maximum, `yᵀ C⁻¹ Cₖ C⁻¹ y = tr(C⁻¹ Cₖ)` for each term. Each iteration
    multiplies a factor by the ratio of those two sides, so it stays positive.
    """
    coriolis = model.evidence.coriolis.mean()
    of_fixed = model.place(MultiscaleKernel(fixed).at_coriolis(coriolis))
    of_terms = [model.place(MultiscaleKernel(term)) for term in terms]
    blocks = _blocks_of(model.evidence, model.settings.seed)
    values = torch.stack([block.values.mT.reshape(-1, 1) for block in blocks]).float()
    seen = values.isfinite()
    values = values.nan_to_num()
    base = torch.stack([observed_covariance(of_fixed, model.errors, block) for block in blocks])
    matrices = torch.stack(
        [torch.stack([term.matrix(x.probes, x.probes) for x in blocks]) for term in of_terms]
    )
    matrices = matrices.float().mul_(seen & seen.mT)  # `[terms, blocks, values, values]`

    factors = torch.ones(len(terms))
    for _ in range(ITERATIONS):
        factor, failed = torch.linalg.cholesky_ex(base + torch.tensordot(factors, matrices, 1))
        if failed.any():  # Rounding has spoilt a record that has almost no errors.
            break
        precision = torch.cholesky_inverse(factor)
        weights = precision @ values
        factors *= _traces(matrices, weights @ weights.mT) / _traces(matrices, precision)
    return factors.tolist()


def _traces(matrices: Tensor, symmetric: Tensor) -> Tensor:
    """Return `tr(Cₖ S)` for each term, summed over the blocks."""
    return matrices.flatten(1) @ symmetric.flatten()


def _blocks_of(evidence: PointObservations, seed: int) -> list[PointObservations]:
    """Return blocks of observations from any time, each around a random one.

    The chance of taking an observation falls as one over its rank in distance.
    """
    random = np.random.default_rng(seed)
    position = evidence.probes.position.numpy()
    size = min(BLOCK_SIZE, len(position))
    candidates = max(size, len(position) // THINNING)
    blocks = []
    for centre in position[random.integers(len(position), size=BLOCKS)]:
        rows = random.permutation(len(position))[:candidates]
        nearest_first = rows[np.linalg.norm(position[rows] - centre, axis=-1).argsort()]
        scores = np.arange(1, candidates + 1) * random.uniform(size=candidates)
        blocks.append(evidence[torch.from_numpy(np.sort(nearest_first[scores.argsort()[:size]]))])
    return blocks
