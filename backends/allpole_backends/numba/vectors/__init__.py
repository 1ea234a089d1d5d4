"""SIMD vectors for Numba. This layer knows nothing of filters."""
