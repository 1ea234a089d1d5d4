"""Differentiable time-varying all-pole filters: `y[n] = x[n] - sum(a[n, i-1] * y[n-i])`."""

from allpole._errors import (
    AllpoleError,
    ArgumentError,
    ArgumentTypeError,
    FileError,
    UnavailableError,
)
from allpole._filters import adjoint, fir, forward, iir, smooth, tangent
from allpole._registry import list_backends, use_backend

__version__ = "0.1.0"

__all__ = [
    "AllpoleError",
    "ArgumentError",
    "ArgumentTypeError",
    "FileError",
    "UnavailableError",
    "adjoint",
    "fir",
    "forward",
    "iir",
    "list_backends",
    "smooth",
    "tangent",
    "use_backend",
]
