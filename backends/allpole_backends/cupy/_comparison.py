"""Runs the trials on a device, and compares each with the NumPy reference."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from allpole.protocol import Array, Backend
from allpole_backends.cupy._kernels import Kernel
from allpole_backends.cupy._launcher import Launcher
from allpole_backends.cupy._operands import Chunks
from allpole_backends.cupy._recursion import ChunkRule
from allpole_backends.cupy._trials import Arguments, Trial, trials
from allpole_backends.numpy import NumpyBackend

Rebuild = Callable[[Launcher, ChunkRule], Backend]
"""Returns the backend under test, with another launcher and rule."""


@np.errstate(all="ignore")
def first_mismatch(launcher: Launcher, rebuild: Rebuild) -> str | None:
    """Say which path is the first to differ on the current device, and by how much."""
    for trial in trials():
        try:
            difference = _difference(trial, launcher, rebuild)
        except Exception as error:
            difference = f"raised {describe(error)}"
        if difference:
            return f"the path '{trial.path}' {difference}"
    return None


def describe(error: Exception) -> str:
    """An exception on one line. A compiler's log can be very long."""
    return f"{type(error).__name__} ({' '.join(str(error).split())[:300]})"


def _difference(trial: Trial, launcher: Launcher, rebuild: Rebuild) -> str | None:
    watcher = _Watcher(launcher)
    backend = rebuild(watcher, lambda rows, length, order: trial.chunk or length)
    results = _call(backend, trial.method, _map(backend.from_numpy, trial.arguments))
    widened = _map(lambda v: v.astype(np.promote_types(v.dtype, np.float64)), trial.arguments)
    for result, expected in zip(results, _call(NumpyBackend(), trial.method, widened), strict=True):
        precision = np.finfo(result.dtype)
        # Below the smallest normal number, a rounding shrinks no further.
        scale = max(abs(expected).max(), float(precision.smallest_normal))
        error, allowed = abs(result - expected).max() / scale, trial.roundings * precision.eps
        if not error <= allowed:
            return (
                f"differs from the NumPy reference by {error:.1e} of its largest value, "
                f"where rounding explains {allowed:.1e}"
            )
    if trial.rounds is not None:
        for last in backend.to_numpy(watcher.pending).tolist():
            if last not in trial.rounds:
                bound = "at least" if last < trial.rounds.start else "at most"
                expected_round = trial.rounds[0 if last < trial.rounds.start else -1]
                return f"asks for round {last}, where right kernels take {bound} {expected_round}"
    return None


def _map(convert: Callable[[np.ndarray], Array], arguments: Arguments) -> list[Any]:
    return [convert(value) if isinstance(value, np.ndarray) else value for value in arguments]


def _call(backend: Backend, method: str, arguments: list[Any]) -> list[np.ndarray]:
    results = getattr(backend, method)(*arguments)
    results = results if isinstance(results, tuple) else (results,)
    return [backend.to_numpy(result) for result in results if result is not None]


class _Watcher(Launcher):
    """Passes everything on, and keeps the array that holds each row's last round."""

    def __init__(self, launcher: Launcher) -> None:
        self._launcher = launcher
        self.pending: Array | None = None

    def launch(self, kernel: Kernel, items: int, per_block: int, *arguments: Any) -> None:
        for argument in arguments:
            if isinstance(argument, Chunks):
                self.pending = argument.pending
        self._launcher.launch(kernel, items, per_block, *arguments)

    def device_of(self, array: Array) -> AbstractContextManager[Any]:
        return self._launcher.device_of(array)

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        return self._launcher.empty(shape, dtype)

    def address(self, array: Array) -> int:
        return self._launcher.address(array)

    def enqueue(self, kernel: Kernel, blocks: int, arguments: tuple[Any, ...]) -> None:
        self._launcher.enqueue(kernel, blocks, arguments)
