"""Drop-ins with their originals' signatures, differentiable and on allpole's kernels."""

from allpole.compat._scipy import lfilter

__all__ = ["lfilter"]
