"""Why a filter blows up: its rows held still, its response in motion, and rounding."""

from allpole._stability._check import stability
from allpole._stability._report import StabilityReport

__all__ = ["StabilityReport", "stability"]
