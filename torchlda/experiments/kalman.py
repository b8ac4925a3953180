"""The filters of experiments that take every member to have the same weight."""

from torchlda.core.errors import InputError
from torchlda.filters.base import Filter
from torchlda.filters.ensemble.kalman import KalmanEnsemble


def require_kalman(made: Filter) -> KalmanEnsemble:
    """What a config's `filter` has `made`, which must be an ensemble Kalman filter."""
    if not isinstance(made, KalmanEnsemble):
        raise InputError(f"filter must make an EnKF, ETKF, LETKF or EnKBF, not {type(made).__name__}.")
    return made
