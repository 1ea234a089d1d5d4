"""Differentiable time-varying all-pole filters: `y[n] = x[n] - sum(a[n, i-1] * y[n-i])`."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from allpole import compat, design
from allpole._delays import comb, delay
from allpole._errors import (
    AllpoleError,
    AllpoleWarning,
    ArgumentError,
    ArgumentTypeError,
    FileError,
    UnavailableError,
)
from allpole._filters import adjoint, fir, forward, iir, sections, smooth, svf, tangent
from allpole._frequency_sampling import frequency_sampling
from allpole._registry import list_backends, use_backend
from allpole._stability import StabilityReport, stability

__version__ = "0.1.0"

__all__ = [
    "AllpoleError",
    "AllpoleWarning",
    "ArgumentError",
    "ArgumentTypeError",
    "FileError",
    "StabilityReport",
    "UnavailableError",
    "adjoint",
    "comb",
    "compat",
    "delay",
    "design",
    "fir",
    "forward",
    "frequency_sampling",
    "iir",
    "list_backends",
    "sections",
    "smooth",
    "stability",
    "svf",
    "tangent",
    "use_backend",
]


def __getattr__(name: str) -> _ModuleType:
    """Import the modules that need an extra only when they are used."""
    if name not in ("fitting", "models", "verify"):
        raise AttributeError(f"module 'allpole' has no attribute {name!r}")
    return _importlib.import_module(f"allpole.{name}")
