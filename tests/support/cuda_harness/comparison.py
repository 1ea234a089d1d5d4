"""Compares a backend with the NumPy reference on calls that reach every kernel.

Run as a module, it makes those calls with AddressSanitizer, whose library must be preloaded.
"""

import sys

import numpy as np

from allpole.protocol import Timing
from allpole_backends.cupy._kernels import source
from allpole_backends.numpy import NumpyBackend
from support.cuda_harness import SANITIZED, CpuLauncher, HarnessBackend, short_chunks, whole_rows


def noise(shape, dtype, seed=0):
    values = np.random.default_rng(seed).uniform(-1, 1, (*shape, 2)) @ [1, 1j]
    return (values if np.dtype(dtype).kind == "c" else values.real).astype(dtype)


def calls(dtype, order, batch, length, timing=Timing(), frames=None, shared=()):  # noqa: B008
    """Return `(method, arguments)` for each kernel method. `a` has size 1 on the `shared` axes."""
    frames = -(-length // timing.hop) if frames is None else frames
    own = tuple(1 if axis in shared else size for axis, size in enumerate(batch))
    x, y = noise((*batch, length), dtype, 1), noise((*batch, length), dtype, 2)
    a = noise((*own, frames, order), dtype, 3) / (2 * max(order, 1))
    b = noise((*own, frames, order + 1), dtype, 4) / (order + 1)
    state = noise((*batch, order), dtype, 5)
    found = [
        ("forward", (x, a, state, timing)),
        ("adjoint", (x, a, y, state, timing, True)),
        ("tangent", (x, b[..., 1:], state, a, y, state, timing)),
        ("fir", (x, b, state, timing)),
        ("fir_adjoint", (x, b, y, state, timing, True)),
    ]
    if np.dtype(dtype).kind == "f":
        attack, release = (0.6 + noise((*own, 1), dtype, seed) / 3 for seed in (6, 7))
        start = noise((*batch, 1), dtype, 8)
        found.append(("smooth", (x, attack, release, start)))
        found.append(("smooth_adjoint", (noise(y.shape, dtype, 9), x, attack, release, y, start)))
    return found


def as_tuple(result):
    return result if isinstance(result, tuple) else (result,)


def assert_agrees(results, method, arguments):
    """The filters of `calls` have a gain below 4, so errors are a few roundings of each term."""
    dtype, signal, coefficients = arguments[0].dtype, *arguments[:2]
    precise = np.promote_types(dtype, np.float64)
    widened = [v.astype(precise) if isinstance(v, np.ndarray) else v for v in arguments]
    expected = as_tuple(getattr(NumpyBackend(), method)(*widened))
    for got, want in zip(as_tuple(results), expected, strict=True):
        assert (got.shape, got.dtype) == (want.shape, dtype), method
        terms = max(signal.size * coefficients.shape[-1] / max(want.size, 1), 1)
        tolerance = 4 * 8 * np.finfo(dtype).eps * terms
        np.testing.assert_allclose(got, want, rtol=0, atol=tolerance, err_msg=method)


def check(backend, found):
    for method, arguments in found:
        sent = [backend.from_numpy(v) if isinstance(v, np.ndarray) else v for v in arguments]
        results = tuple(map(backend.to_numpy, as_tuple(getattr(backend, method)(*sent))))
        assert_agrees(results, method, arguments)


def edge_calls(dtype, order):
    """Ragged tiles, blocks, frames and chunks; nothing at all; and sums of every plan."""
    return [
        *calls(dtype, order, (35,), 70),
        *calls(dtype, order, (2, 3), 101, Timing(7, True), shared=(0,)),
        *calls(dtype, order, (3,), 96, Timing(32, True), frames=4),
        *calls(dtype, order, (2,), 67, Timing(2, False)),
        *calls(dtype, order, (70,), 40, frames=1, shared=(0,)),
        *calls(dtype, order, (), 5, Timing(2**70, True), frames=2),
        *calls(dtype, order, (2,), 1),
        *calls(dtype, order, (2,), 0),
        *calls(dtype, order, (2,), 0, frames=1),
        *calls(dtype, order, (0,), 9, shared=(0,)),
    ]


def _run_sanitized(plant_fault):
    def read_source(file):
        text = source(file)
        return text.replace("step < this->spans", "step <= this->spans") if plant_fault else text

    launcher = CpuLauncher(flags=SANITIZED, read_source=read_source)
    for rule in (short_chunks, whole_rows):
        for dtype, order in [("float32", 3), ("complex128", 16), ("float64", 33)]:
            check(HarnessBackend(rule, launcher), edge_calls(dtype, order))


if __name__ == "__main__":
    _run_sanitized("--plant-fault" in sys.argv)
