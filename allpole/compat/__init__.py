"""Drop-ins with their originals' signatures, differentiable and on allpole's kernels.

torchlpc's and SciPy's are here, and the others in the modules `torchaudio` and `torchcomp`.
`patch` puts those for Torch in place of their originals, throughout a program.
"""

from types import ModuleType as _ModuleType

from allpole._core.extras import require as _require
from allpole.compat._patch import patch
from allpole.compat._scipy._causal import lfilter, sosfilt
from allpole.compat._scipy._zero_phase import filtfilt, sosfiltfilt
from allpole.compat._torchlpc import linear_recurrence, sample_wise_lpc

__all__ = [
    "filtfilt",
    "lfilter",
    "linear_recurrence",
    "patch",
    "sample_wise_lpc",
    "sosfilt",
    "sosfiltfilt",
]


def __getattr__(name: str) -> _ModuleType:
    """Import the modules that need Torch only when they are used."""
    if name not in ("torchaudio", "torchcomp"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _require(f"{__name__}.{name}", "this drop-in")
