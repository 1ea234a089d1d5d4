"""Drop-ins with their originals' signatures, differentiable and on allpole's kernels."""

from allpole.compat._scipy import lfilter
from allpole.compat._torchlpc import sample_wise_lpc

__all__ = ["lfilter", "sample_wise_lpc"]
