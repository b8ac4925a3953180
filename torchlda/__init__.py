"""Lagrangian data assimilation in PyTorch.

The names below are the public interface. Each is imported on first use, so the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from torchlda._version import __version__ as __version__

_PUBLIC = {
    "errors": ["DivergenceError", "InputError"],
    "spectral.lattice": ["Grid"],
    "spectral.basis": ["Basis"],
    "spectral.families": [
        "BalancedBasis",
        "DivergentBasis",
        "GravityBasis",
        "IncompressibleBasis",
        "ShearBasis",
        "UniformBasis",
    ],
    "flows.forcing": ["HarmonicForcing"],
    "flows.process": ["OrnsteinUhlenbeck"],
    "flows.linear": ["LinearFlow"],
    "particles.observations": ["Observations"],
    "particles.tracers": ["Tracers"],
    "particles.simulator": ["Simulator", "simulate"],
    "filters.gaussian": ["Gaussian"],
    "filters.conditional": ["ConditionalGaussianFilter"],
    "filters.euler": ["EulerFilter"],
    "filters.posterior": ["Posterior"],
    "filters.driver": ["run"],
    "filters.smoother": ["sample_paths", "smooth"],
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchlda' has no attribute {name!r}")
    return getattr(import_module(f"torchlda.{_HOMES[name]}"), name)
