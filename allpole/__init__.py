"""Differentiable time-varying all-pole filters: `y[n] = x[n] - sum(a[n, i-1] * y[n-i])`."""

from allpole import design
from allpole._errors import (
    AllpoleError,
    ArgumentError,
    ArgumentTypeError,
    FileError,
    UnavailableError,
)
from allpole._filters import adjoint, fir, forward, iir, smooth, tangent
from allpole._frequency_sampling import frequency_sampling
from allpole._registry import list_backends, use_backend
from allpole._stability import StabilityReport, stability

__version__ = "0.1.0"

__all__ = [
    "AllpoleError",
    "ArgumentError",
    "ArgumentTypeError",
    "FileError",
    "StabilityReport",
    "UnavailableError",
    "adjoint",
    "design",
    "fir",
    "forward",
    "frequency_sampling",
    "iir",
    "list_backends",
    "smooth",
    "stability",
    "tangent",
    "use_backend",
]
