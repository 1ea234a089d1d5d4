"""Filters that chunking handles badly, and their outputs in extended precision.

`PYTHONPATH=tests python -m support.cuda_harness.hard_filters` prints the table in `docs/cuda.md`.
"""

from typing import NamedTuple

import numpy as np
from scipy import signal

from allpole.protocol import Timing
from allpole_backends.cupy._recursion import DOUBLE_CORRECTIONS, SINGLE_CORRECTIONS
from support.cuda_harness import HarnessBackend, RecordingLauncher, whole_rows

_RATE_HZ = 44_100


def _resonator(cutoff_hz, q):
    angle = 2 * np.pi * np.asarray(cutoff_hz) / _RATE_HZ
    damping = np.sin(angle) / (2 * q)
    return np.stack([-2 * np.cos(angle), 1 - damping], -1) / (1 + damping)[..., None]


def _four_poles(radius):
    p = np.asarray(radius)
    return np.stack([-4 * p, 6 * p**2, -4 * p**3, p**4], -1)


def _sweep(length, low, high):
    return low + (high - low) * np.sin(np.arange(length) * (2 * np.pi / _RATE_HZ)) ** 2


# Each gives the coefficient rows for a length.
FILTERS = {
    ("biquad at 100 Hz, Q 8", "float32"): lambda n: _resonator([100], 8),
    ("biquad at 100 Hz, Q 8", "float64"): lambda n: _resonator([100], 8),
    ("biquad swept 20 to 200 Hz, Q 30", "float32"): lambda n: _resonator(_sweep(n, 20, 200), 30),
    ("biquad swept 20 to 200 Hz, Q 30", "float64"): lambda n: _resonator(_sweep(n, 20, 200), 30),
    ("two poles at 1", "float64"): lambda n: np.array([[-2.0, 1.0]]),
    ("two poles at 0.999 exp(0.1j)", "complex128"): lambda n: np.poly([0.999 * np.exp(0.1j)] * 2)[
        None, 1:
    ],
    ("four poles at 0.5", "float64"): lambda n: _four_poles([0.5]),
    ("four poles at 0.98", "float64"): lambda n: _four_poles([0.98]),
    ("four poles swept 0.9 to 0.99", "float64"): lambda n: _four_poles(_sweep(n, 0.9, 0.99)),
    ("four poles at 0.995", "float64"): lambda n: _four_poles([0.995]),
    ("four poles at 0.999", "float64"): lambda n: _four_poles([0.999]),
    ("Butterworth, order 6, 400 Hz", "float64"): lambda n: signal.butter(6, 400, fs=_RATE_HZ)[1][
        None, 1:
    ],
}


class Errors(NamedTuple):
    """The largest errors, relative to the largest output."""

    sequential: float
    default: float
    corrections: int | None
    """None if the default path ended by running the row sequentially."""


def extended(x, a, *, adjoint):
    """The filter or its adjoint in long double, from rest."""
    precise = np.promote_types(x.dtype, np.longdouble)
    order, rows = a.shape[-1], np.broadcast_to(a.astype(precise), (len(x), a.shape[-1]))[:, ::-1]
    y = np.concatenate([np.zeros(order, precise), x])
    if len(a) == 1:
        poles = np.concatenate([[1], a[0]]).astype(precise)
        if adjoint:
            return signal.lfilter([1], poles.conj(), y[order:][::-1])[::-1]
        return signal.lfilter([1], poles, y[order:])
    for n in reversed(range(len(x))) if adjoint else range(len(x)):
        if adjoint:
            y[n : n + order] -= rows[n].conj() * y[n + order]
        else:
            y[n + order] -= rows[n] @ y[n : n + order]
    return y[order:]


def run(backend, x, a, *, adjoint):
    x, a, state = (backend.from_numpy(v) for v in (x, a, np.zeros(a.shape[-1], x.dtype)))
    if adjoint:
        return backend.to_numpy(backend.adjoint(x, a, x, state, Timing(), False)[0])
    return backend.to_numpy(backend.forward(x, a, state, Timing()))


def relative_error(got, exact):
    return float(abs(got - exact).max() / abs(exact).max())


def example(name, dtype, length, seed=0):
    x = np.random.default_rng(seed).standard_normal(length)
    return x.astype(dtype), FILTERS[name, dtype](length).astype(dtype)


def measure(x, a, *, adjoint=False):
    launcher, exact = RecordingLauncher(run=True), extended(x, a, adjoint=adjoint)
    backends = HarnessBackend(whole_rows), HarnessBackend(launcher=launcher)
    errors = [relative_error(run(backend, x, a, adjoint=adjoint), exact) for backend in backends]
    corrections = int(launcher.last_rounds()[0]) - 1
    most = DOUBLE_CORRECTIONS if np.finfo(x.dtype).bits == 64 else SINGLE_CORRECTIONS
    return Errors(*errors, corrections if corrections <= most else None)


if __name__ == "__main__":
    print("| filter | type | sequential | default | corrections |\n|---|---|---|---|---|")
    for name, dtype in FILTERS:
        sequential, default, corrections = measure(*example(name, dtype, 65_536))
        outcome = "ran sequentially" if corrections is None else corrections
        print(f"| {name} | {dtype} | {sequential:.0e} | {default:.0e} | {outcome} |")
