"""Small calls that reach every kernel, and how close to the reference each must come."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from allpole.protocol import Timing
from allpole_backends.cupy._recursion import NEWTON_STEPS, SINGLE_CORRECTIONS

# More rows than a warp has threads, and chunks longer than a tile, with a ragged end to each.
_ROWS, _LENGTH, _CHUNK = 35, 150, 40
_TIMING = Timing(hop=7, linear=True)
_OTHER_ROUNDINGS = 8  # Interpolating a row, a complex product, and storing the result.

Arguments = tuple[np.ndarray | Timing | bool, ...]


class Trial(NamedTuple):
    """One call of a protocol method."""

    path: str
    method: str
    arguments: Arguments
    roundings: float
    """The error allowed, in roundings of a result's largest value."""
    chunk: int | None = None
    """The samples in a chunk, or None to run whole rows."""
    rounds: range | None = None
    """Where a chunked call must end. Later rounds mend earlier ones, and would hide a fault."""


def trials() -> Iterator[Trial]:
    """Return the trials, with the simplest first so that a fault is named by its own path.

    They share types and orders where they can, since each has its own kernels to compile.
    """
    yield from _low_order()
    yield from _hard_for_chunks()
    yield from _corrections()
    yield from _high_order()
    yield from _taps()
    yield from _smooth()


def _low_order() -> Iterator[Trial]:
    x, a, state = _noise(_ROWS, _LENGTH), _slow_poles(), _noise(_ROWS, 2)
    roundings = _contracting(a)
    yield from _both_ways("sequential", x, a, state, _TIMING, roundings)
    yield from _both_ways("chunked scan", x, a, state, _TIMING, roundings, _CHUNK, range(1, 2))
    tiny = np.finfo(x.dtype).smallest_normal / 64
    for path, chunk in [("subnormal sequential", None), ("subnormal chunked", _CHUNK)]:
        yield from _both_ways(path, x * tiny, a, state * tiny, _TIMING, roundings, chunk)


def _hard_for_chunks() -> Iterator[Trial]:
    silence = np.zeros((1, 2), np.float32)

    # A kick to an unstable fixed point, where every operation of the plain recursion is exact.
    x, a = np.full((1, _LENGTH), -2, np.float32), np.array([[[-3, 0]]], np.float32)
    x[0, [0, -1]] = 1
    yield from _both_ways("chunks at rest", x, a, silence, Timing(), 1, _CHUNK, range(1, 2))

    # The transitions overflow where the signal is silent, and only a sequential run is right.
    x, a = _noise(1, _LENGTH), np.tile(np.array([-0.5, 0], np.float32), (1, _LENGTH, 1))
    roundings, last = _contracting(a), range(SINGLE_CORRECTIONS + 2, 2**31)
    x[0, 50:100], a[0, [50, 99], 0], a[0, 51:99, 0] = 0, 0, -1e30
    yield from _both_ways("sequential rerun", x, a, silence, Timing(), roundings, _CHUNK, last)


def _corrections() -> Iterator[Trial]:
    """An unstable filter, steered along whole numbers, where the plain recursion is exact.

    The scan cancels large terms at the start of the third chunk, so a correction must mend that.
    """
    pole, tail = 1.5 + 1.25j, 5
    y = np.round(9 * _noise(1, 2 * _CHUNK + tail, 2)) @ [1, 1j]
    x = y - pole * np.pad(y[:, :-1], [(0, 0), (1, 0)])
    a, state = np.array([[[-pole, 0]]]), np.zeros((1, 2), complex)
    limits = _roundings(a, abs(pole) ** tail), _CHUNK, range(2, 3)
    yield Trial("corrections forward", "forward", (x, a, state, Timing()), *limits)
    arguments = (x[:, ::-1].conj(), a, x, state, Timing(), False)
    yield Trial("corrections adjoint", "adjoint", arguments, *limits)


def _high_order() -> Iterator[Trial]:
    a = _noise(2, 8, 40) / 40
    yield from _both_ways("high order", _noise(2, 50), a, _noise(2, 40), _TIMING, _contracting(a))


def _taps() -> Iterator[Trial]:
    x, y, grad = _noise(3, _ROWS, _LENGTH)
    a, state = _slow_poles(), _noise(_ROWS, 2)
    b, roundings = _noise(*a.shape[:-1], 3), _contracting(a)
    yield Trial("taps forward", "fir", (x, b, state, _TIMING), _roundings(b, 1))
    yield Trial(
        "taps adjoint", "fir_adjoint", (grad, b, x, state, _TIMING, False), _roundings(b, 1)
    )
    yield Trial("coefficient gradient", "adjoint", (grad, a, y, state, _TIMING, True), roundings)
    shared = (grad, b[:1, :1], x, state, Timing(), True)
    yield Trial("shared coefficient gradient", "fir_adjoint", shared, _roundings(b, 1))
    changes = (x, b[..., 1:], state[::-1], a, y, state, _TIMING)
    yield Trial("tangent", "tangent", changes, roundings)


def _smooth() -> Iterator[Trial]:
    x, y, grad = _noise(3, _ROWS, _LENGTH)
    attack, release, state = _noise(3, _ROWS, 1) / 50
    attack, release = attack + 0.2, release + 0.05
    arguments, roundings = (x, attack, release, state), _contracting(1 - release)
    yield Trial("sequential smooth", "smooth", arguments, roundings)
    yield Trial(
        "chunked smooth", "smooth", arguments, roundings, _CHUNK, range(1, NEWTON_STEPS + 1)
    )
    yield Trial("smooth adjoint", "smooth_adjoint", (grad, x, attack, release, y, state), roundings)


def _both_ways(
    path: str,
    x: np.ndarray,
    a: np.ndarray,
    state: np.ndarray,
    timing: Timing,
    roundings: float,
    chunk: int | None = None,
    rounds: range | None = None,
) -> Iterator[Trial]:
    yield Trial(f"{path} forward", "forward", (x, a, state, timing), roundings, chunk, rounds)
    arguments = (x, a, x, state, timing, False)
    yield Trial(f"{path} adjoint", "adjoint", arguments, roundings, chunk, rounds)


def _noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(shape).uniform(-1, 1, shape).astype(np.float32)


def _slow_poles() -> np.ndarray:
    """Moving filters that remember their state for longer than a chunk."""
    return _noise(_ROWS, -(-_LENGTH // _TIMING.hop), 2) / 50 - np.array([0.7, 0.2], np.float32)


def _roundings(taps: np.ndarray, gain: float) -> float:
    """Each term of a sample is rounded at its own size, and the filter amplifies that by `gain`."""
    return (taps.shape[-1] + _OTHER_ROUNDINGS) * (1 + _feedback(taps)) * gain


def _contracting(a: np.ndarray) -> float:
    """The roundings of a filter whose feedback is below 1, which bounds its gain."""
    return _roundings(a, 1 / (1 - _feedback(a)))


def _feedback(taps: np.ndarray) -> float:
    return float(abs(taps).sum(axis=-1).max())
