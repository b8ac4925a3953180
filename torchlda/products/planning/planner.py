"""Making a plan: choosing the sites in some sampled flows, and judging them in others."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlda.analysis.analysis import Analysis
from torchlda.core.errors import InputError
from torchlda.core.limits import require_memory
from torchlda.geo.plane import Flat
from torchlda.products.diagnostics.samples import CurrentSamples
from torchlda.products.planning.futures import MOST_OBSERVATIONS, REPORTS, Futures, Journeys
from torchlda.products.planning.relevance import NearbyAnalysis
from torchlda.products.planning.search import exchange, launch_in_turn
from torchlda.products.planning.setting import PlanSetting
from torchlda.products.planning.targets import REGION_PROBES

CANDIDATES = 128
CANDIDATES_PER_DRIFTER = 3  # at least
# The best of many candidates has been lucky in the flows that chose it. So the gains that are
# reported come from this many others.
JUDGING_FLOWS = 8
# These are the shares of the time that the stages take, for the display of progress.
SAMPLING, PREPARING, SEARCHING, JUDGING = 0.3, 0.4, 0.2, 0.1


@dataclass(frozen=True)
class LaunchPlan:
    """N sites, the best first, with what their picture shows.

    Attributes:
        setting: Where and when it was made.
        sites: `[N, 2]`, on the map's plane.
        variances: The target's expected variance with no launch, and after each site, `[N + 1]`.
        journeys: Those of the N drifters, in the flows that judged them.
        candidates: All the sites that were tried, `[C, 2]`.
        lone_gains: The share of the variance that each of those would remove on its own, `[C]`.
        fleet: Where the drifters that are already out last were, `[F, 2]`.
    """

    setting: PlanSetting
    sites: Tensor
    variances: np.ndarray
    journeys: Journeys
    candidates: Tensor
    lone_gains: Tensor
    fleet: Tensor

    @property
    def table(self) -> pd.DataFrame:
        """The result of `plan_launches`."""
        frame = self.setting.survey.domain.frame
        names = ("x", "y") if isinstance(frame.plane, Flat) else ("lon", "lat")
        gains = (-np.diff(self.variances) / self.variances[0]).clip(min=0)
        columns = dict(zip(names, frame.locate(self.sites), strict=True)) | {
            "expected_gain": gains,
            "cumulative_gain": gains.cumsum(),
            "stranding_chance": self.journeys.stranded[..., -1].double().mean(0).numpy(),
            "time": frame.date_of(torch.full_like(self.sites[:, 0], self.setting.launch)),
        }
        return pd.DataFrame(columns, pd.RangeIndex(1, len(gains) + 1, name="site"))


def make_plan(
    analysis: Analysis,
    setting: PlanSetting,
    drifters: int,
    samples: int,
    seed: int,
    advance: Callable[[float], object] = lambda share: None,
) -> LaunchPlan:
    """Return the sites for so many `drifters` that gain the most in so many `samples` of the flow.

    `advance` is called with each share of the work that is done.
    """
    count = max(CANDIDATES, CANDIDATES_PER_DRIFTER * drifters)
    _require_room(count, drifters, samples)
    candidates = setting.candidates(count, seed)

    nearby = NearbyAnalysis.of(analysis, setting.scope)
    flows = replace(CurrentSamples.of(nearby, samples + JUDGING_FLOWS, seed), land=setting.land)
    generator = torch.Generator().manual_seed(seed + 1)
    futures = Futures(nearby, flows, setting.launch, setting.period[1], generator)
    journeys = futures.follow(candidates)
    advance(SAMPLING)

    # The samples come in pairs, with opposite errors. No pair is split between the two jobs.
    order = torch.arange(flows.count).view(2, -1).mT.flatten().tolist()
    tasks = list(zip(order, setting.targets(flows.count, seed + 1), strict=True))
    choosing = []
    for flow, target in tasks[:samples]:
        choosing.append(futures.gains(flow, journeys, target, drifters))
        advance(PREPARING / samples)
    variance = sum(flow.variance for flow in choosing)
    lone_gains = torch.stack([flow.gains() for flow in choosing]).sum(0) / variance
    if not (variance > 0 and lone_gains.max() > 0):
        raise InputError(
            "No launch would tell anything of that target. Either every drifter strands at once, "
            "or the current there is unrelated to that where launches are allowed."
        )

    def after_step() -> None:
        advance(SEARCHING / (2 * drifters))

    chosen, _ = launch_in_turn(choosing, drifters, after_step)
    chosen = exchange(choosing, chosen, after_step)
    del choosing  # to free its memory

    journeys = journeys.of(slice(None), chosen)
    judging = [futures.gains(flow, journeys, target, drifters) for flow, target in tasks[samples:]]
    ranking, variances = launch_in_turn(judging, drifters)
    advance(JUDGING)
    return LaunchPlan(
        setting,
        candidates[chosen][ranking],
        np.array(variances),
        journeys.of(order[samples:], ranking),
        candidates,
        lone_gains,
        futures.latest.probes.position,
    )


def _require_room(candidates: int, drifters: int, samples: int) -> None:
    """Refuse a plan whose covariances would not fit in the memory."""
    rows = 2 * REPORTS * candidates
    launched = 2 * REPORTS * drifters
    columns = 2 * MOST_OBSERVATIONS + 4 * REGION_PROBES + launched
    each_flow = torch.float32.itemsize * rows * columns + torch.float64.itemsize * launched**2
    advice = "Choose fewer `drifters` or fewer `samples`."
    require_memory(max(samples, JUDGING_FLOWS) * each_flow, "This plan", advice)
