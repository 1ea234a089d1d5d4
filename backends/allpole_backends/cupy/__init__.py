"""CUDA kernels, compiled at run time through CuPy. `docs/cuda.md` explains the design."""

from allpole_backends.cupy._backend import CupyBackend

__all__ = ["CupyBackend"]
