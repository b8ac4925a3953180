"""Finding a drifter that has stopped agreeing with the others.

A drifter that loses its drogue, or is picked up, gains a velocity `b` that the water lacks. Let `y`
hold the velocities of a few drifters and their neighbours, and `P` be the inverse of their
covariance. Let `H` add `b` to one drifter's velocities from some onset on. Least squares gives

    b = (Hᵀ P H)⁻¹ Hᵀ P y,    score = bᵀ (Hᵀ P H) b.

The score is the square of the size of `b` in standard errors. The onset is the one with the highest
score. This is the generalised likelihood ratio test of Willsky and Jones (1976).

A drifter that meets a front or a jet is surprising in every way, and not by one steady velocity. So
the score is divided by the mean square of the drifter's standardised errors that `b` leaves.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree

from torchlda.analysis.model import SurveyModel
from torchlda.data.points import PointObservations
from torchlda.kriging.patch import Patch

WINDOW = 16  # steps, over which a drifter is compared with the others
FEWEST_BEFORE = 3  # of its velocities in the window come before an onset,
FEWEST_AFTER = 3  # and so many after it
MOST_WINDOWS = 6  # They overlap by half, and go back from the end to the first new velocity.
GROUP = 6  # drifters, which are tested in one patch
NEIGHBOURS = 96  # velocities of other platforms in that patch
FEWEST_PLATFORMS = 3  # Of two that disagree, either may be the wrong one.
# Real errors have far heavier tails than normal ones, so this limit comes from real drifters:
# `scripts/suspect_rates.py` measures its false alarms.
HIGHEST_SCORE = 50.0
LEAST_SPEED = 0.05  # m/s, which is about what a lost drogue adds in a moderate wind
USUAL_SCORE = 4.0  # about the median score. If a whole fleet's is higher, the limit rises with it.


@dataclass(frozen=True)
class Departure:
    """The likeliest lasting change in one drifter's velocity through the water.

    Attributes:
        platform: The drifter's number.
        onset: The time of its first changed velocity.
        end: The time of its last velocity in the window.
        speed: The size of the change, in m/s.
        score: The square of that size in standard errors.
    """

    platform: int
    onset: float
    end: float
    speed: float
    score: float

    def is_beyond(self, limit: float) -> bool:
        """Return whether the score is above a limit, and the change large enough to matter."""
        return self.score > limit and self.speed > LEAST_SPEED


def find_suspects(model: SurveyModel, since: float) -> list[Departure]:
    """Return the clear departures among drifters that have a velocity from the time `since` on."""
    evidence = model.evidence
    time = evidence.probes.time
    is_tested = (evidence.platform < len(model.survey.ids)) & (time >= since)
    duration = WINDOW * model.survey.step
    found: dict[int, Departure] = {}
    for number in reversed(range(MOST_WINDOWS)):
        end = float(time.max()) - number * duration / 2
        in_window = (time > end - duration) & (time <= end)
        tested = evidence.platform[in_window & is_tested].unique().tolist()
        for suspect in suspects_in(model, evidence[in_window], tested):
            found.setdefault(suspect.platform, suspect)
    return list(found.values())


def suspects_in(
    model: SurveyModel, window: PointObservations, tested: list[int]
) -> Iterator[Departure]:
    """Yield the clear departures in one window, the clearest first."""
    candidates = departures(model, window, tested)
    limit = HIGHEST_SCORE
    if len(candidates) >= FEWEST_PLATFORMS:  # A storm surprises every drifter, and blames none.
        limit *= max(1.0, np.median([each.score for each in candidates]) / USUAL_SCORE)
    while candidates := [each for each in candidates if each.is_beyond(limit)]:
        worst = max(candidates, key=lambda each: each.score)
        yield worst
        # A faulty drifter makes its neighbours look wrong too, so they are tried again without it.
        window = window[window.platform != worst.platform]
        others = [each.platform for each in candidates if each is not worst]
        candidates = departures(model, window, others)


def departures(model: SurveyModel, window: PointObservations, tested: list[int]) -> list[Departure]:
    """Return the likeliest departure of each of the `tested` drifters that has enough data."""
    platform = window.platform.numpy()
    tested = [each for each in tested if (platform == each).sum() >= FEWEST_BEFORE + FEWEST_AFTER]
    if not tested or len(np.unique(platform)) < FEWEST_PLATFORMS:
        return []
    # A lag counts as the distance that the water covers in it.
    events = window.probes.events.numpy() * [1, 1, window.speed]
    places = {each: events[platform == each].mean(0) for each in tested}
    found = []
    while places:
        first = next(iter(places.values()))
        group = sorted(places, key=lambda each: np.linalg.norm(places[each] - first))[:GROUP]
        places = {each: place for each, place in places.items() if each not in group}
        is_own = np.isin(platform, group)
        distance = np.where(is_own, -1, KDTree(events[is_own]).query(events)[0])
        rows = np.sort(distance.argsort()[: is_own.sum() + NEIGHBOURS])
        patch = Patch(model.kernel, model.errors, window[torch.from_numpy(rows)])
        precision = patch.precision.double() / model.prior.calibration
        found += [_departure(patch.observations, precision, each) for each in group]
    return found


def _departure(
    observations: PointObservations, precision: torch.Tensor, platform: int
) -> Departure:
    """Return one drifter's likeliest departure, given observations in order of time."""
    count, components = observations.values.shape
    own = (observations.platform == platform).nonzero()[:, 0]
    onsets = own[FEWEST_BEFORE : len(own) - FEWEST_AFTER + 1]
    is_changed = (observations.platform == platform) & (torch.arange(count) >= onsets[:, None])
    # H is `[onsets, values, 2]`. The values are every `u`, then every `v`, then any others.
    velocity_columns = torch.eye(components, 2, dtype=torch.float64)
    H = (velocity_columns[:, None] * is_changed[:, None, :, None]).flatten(1, 2)
    y = observations.values.mT.reshape(-1, 1).nan_to_num()

    weights = precision @ y
    evidence = H.mT @ weights
    offsets = torch.linalg.solve(H.mT @ precision @ H, evidence)
    scores = (offsets * evidence).sum((1, 2))
    best = int(scores.argmax())

    # This is the misfit of all the drifter's velocities, given those of the other platforms.
    rows = torch.cat([own, count + own])
    misfit = weights[rows].mT @ torch.linalg.solve(precision[rows][:, rows], weights[rows])
    roughness = max(1.0, float(misfit - scores[best]) / (len(rows) - 2))
    onset, end = observations.probes.time[torch.stack([onsets[best], own[-1]])].tolist()
    speed = float(offsets[best].norm())
    return Departure(platform, onset, end, speed, float(scores[best]) / roughness)
