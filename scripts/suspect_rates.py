#!/usr/bin/env python
"""Measure how often an update warns of a drifter, without cause and with it.

The last steps of a record are replayed one at a time. Every warning on the record as it is counts
as a false alarm, although some real drifters do lose their drogues. Then drifters are given an
extra velocity in turn, to see how many are found.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
import torch

import torchlda as lda
from torchlda.analysis.model import SurveyModel
from torchlda.analysis.updating.suspects import WINDOW, suspects_in
from torchlda.core.units import DAY

STEPS_SINCE_FAULT = 6
TRIALS = 20


def window_until(model: SurveyModel, end: float) -> lda.PointObservations:
    """Return the observations that an update at the time `end` would test."""
    time = model.evidence.probes.time
    return model.evidence[(time > end - WINDOW * model.survey.step) & (time <= end)]


def reporting(window: lda.PointObservations, since: float) -> list[int]:
    """Return the drifters that have a velocity after a time."""
    return window.platform[window.probes.time > since].unique().tolist()


def false_alarms(model: SurveyModel, ends: np.ndarray) -> tuple[int, float]:
    """Return the number of warnings, and the drifter-days in which they were given."""
    step = model.survey.step
    last_suspected: dict[int, float] = {}
    alarms, tests = 0, 0
    for end in ends:
        window = window_until(model, end)
        tested = reporting(window, end - step)
        tests += len(tested)
        for suspect in suspects_in(model, window, tested):
            alarms += end - last_suspected.get(suspect.platform, -np.inf) > DAY
            last_suspected[suspect.platform] = end
    return alarms, tests * step / DAY


def share_found(model: SurveyModel, ends: np.ndarray, speed: float) -> float:
    """Return the share of drifters that are named once they have had an extra `speed` a while."""
    random = np.random.default_rng(0)
    step = model.survey.step
    found = 0
    for end in random.choice(ends, TRIALS):
        window = window_until(model, end)
        tested = reporting(window, end - step)
        faulty = random.choice(tested)
        is_changed = window.platform == faulty
        is_changed &= window.probes.time > end - STEPS_SINCE_FAULT * step
        angle = random.uniform(0, 2 * np.pi)
        extra = speed * torch.tensor([np.cos(angle), np.sin(angle)]) * is_changed[:, None]
        suspects = suspects_in(model, replace(window, values=window.values + extra), tested)
        found += any(each.platform == faulty for each in suspects)
    return found / TRIALS


def main() -> None:
    """Print both rates for the tracks that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tracks")
    parser.add_argument("--prior", help="by default, it is fitted")
    parser.add_argument("--end", help="leave out the fixes after this time")
    parser.add_argument("--steps", type=int, default=48, help="how many to replay")
    parser.add_argument("--speeds", type=float, nargs="*", default=[0.1, 0.3, 1.0], help="in m/s")
    options = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):
        tracks = lda.read_tracks(options.tracks)
        model = lda.assimilate(tracks, prior=options.prior, period=(None, options.end)).model
    last = float(model.evidence.probes.time.max())
    ends = last - model.survey.step * np.arange(options.steps)[::-1]
    with torch.no_grad():
        alarms, days = false_alarms(model, ends)
        print(f"{alarms} false alarms in {days:.0f} drifter-days", flush=True)
        for speed in options.speeds:
            print(f"{100 * share_found(model, ends, speed):.0f} % found at {speed:g} m/s")


if __name__ == "__main__":
    main()
