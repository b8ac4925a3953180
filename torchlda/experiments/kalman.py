"""A check for the experiments that take every member of an ensemble to have the same weight."""

from torchlda.core.errors import InputError
from torchlda.filters.base import Filter
from torchlda.filters.ensemble.kalman import KalmanEnsemble


def require_kalman(method: Filter) -> KalmanEnsemble:
    """Return the filter that a config has made, which must be an ensemble Kalman filter."""
    if not isinstance(method, KalmanEnsemble):
        raise InputError(
            f"filter must make an EnKF, ETKF, LETKF or EnKBF, not {type(method).__name__}."
        )
    return method
