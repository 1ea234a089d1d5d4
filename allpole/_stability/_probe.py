"""The filter in motion, measured on the kernels. `a` is a NumPy array, `(filters, rows, M)`."""

from typing import NamedTuple

import numpy as np

from allpole._dispatch import run
from allpole.protocol import Array, Timing

_BLOCK_SAMPLES = 2**21
_LARGEST_FOLLOWED = 1e100  # Its square is still finite.


class Response(NamedTuple):
    """Each field has an entry for each filter."""

    growth: Array
    growth_from: Array
    growth_at: Array
    noise_gain: Array
    float32_error: Array
    float32_overflow_at: Array
    """The signal's length where nothing overflows."""


def probe(a: Array, timing: Timing, length: int, backend: str | None) -> Response:
    """Measure each filter's growth and its float32 error.

    Noise excites the filter at every sample, so its output peaks where the filter amplifies most,
    however late the growth starts. The adjoint of that one output sample is then its exact
    response to an impulse at each earlier sample.
    """
    noise = np.random.default_rng(0).uniform(-1, 1, (1, length)).astype(np.float32)
    filters = max(_BLOCK_SAMPLES // length, 1)
    blocks = [
        _probe_block(a[first : first + filters], noise, timing, backend)
        for first in range(0, len(a), filters)
    ]
    return Response(*map(np.concatenate, zip(*blocks, strict=True)))


def round_to_single(a: Array) -> Array:
    return a.astype(np.complex64 if np.iscomplexobj(a) else np.float32, copy=False)


def _probe_block(a: Array, noise: Array, timing: Timing, backend: str | None) -> Response:
    def respond(a: Array) -> Array:
        x = noise.astype(a.dtype, copy=False)
        return run("forward", backend, "numpy", x, a, rest.astype(a.dtype), timing)

    a = a.astype(np.promote_types(a.dtype, float), copy=False)
    rest = np.zeros((1, a.shape[-1]), a.dtype)
    y, single = respond(a), respond(round_to_single(a))
    error = np.linalg.norm(single - y, axis=-1) / np.linalg.norm(y, axis=-1)
    finite = np.isfinite(single)

    peak_at = np.fmin(abs(y), _LARGEST_FOLLOWED).argmax(axis=-1)
    selector = np.zeros_like(y)
    selector[np.arange(len(y)), peak_at] = 1
    responses = abs(run("adjoint", backend, "numpy", selector, a, y, rest, timing, False)[0])
    responses[np.isnan(responses)] = np.inf
    return Response(
        growth=responses.max(axis=-1),
        growth_from=responses.argmax(axis=-1),
        growth_at=peak_at,
        noise_gain=np.linalg.norm(responses, axis=-1),
        float32_error=np.where(np.isnan(error), np.inf, error),
        float32_overflow_at=np.where(finite.all(axis=-1), y.shape[-1], finite.argmin(axis=-1)),
    )
