"""The kernels' arguments. Each structure mirrors its namesake in the `.cuh` and `.cu` files.

Every field is 8 bytes wide, so there is no padding for the two languages to disagree about.
"""

import functools
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from allpole.protocol import Array, Timing

# Only axes of size 2 or more count, so a batch that needed more would have 2**33 rows.
MAX_AXES = 32


class Strided(NamedTuple):
    data: Array
    step_stride: int
    tap_stride: int
    axes: int
    batch: tuple[int, ...]
    """Size and stride of each of `MAX_AXES` axes, the fastest first."""


class Timeline(NamedTuple):
    length: int
    frames: int
    hop: int
    ramp: float


class Chunks(NamedTuple):
    rows: int
    per_row: int
    length: int
    round: int = 0
    pending: Array | None = None


class Links(NamedTuple):
    transitions: Array | None = None
    drives: Array | None = None
    starts: Array | None = None


class Reduction(NamedTuple):
    outputs: int
    taps: int
    sharers: int
    groups: int
    pieces: int
    team: int


def timeline(timing: Timing, length: int, coefficients: Array) -> Timeline:
    """A constant filter becomes one held frame, and a hop of any size comes to fit 64 bits."""
    frames, longest = coefficients.shape[-2], max(length, 1)
    if frames == 1:
        return Timeline(length, 1, longest, 0.0)
    ramp = 1 / timing.hop if timing.linear else 0.0
    return Timeline(length, frames, min(timing.hop, longest), ramp)


def strided(array: Array, batch: Sequence[int], order: Sequence[int] | None = None) -> Strided:
    """Describe an array, broadcast to `batch`, whose axes are flattened in the given order."""
    rank = len(batch)
    order = range(rank) if order is None else order
    shape, strides = array.shape, array.strides
    merged: list[int] = []
    for axis in reversed(order):
        if batch[axis] == 1:
            continue
        stride = strides[axis] if shape[axis] > 1 else 0
        if merged and stride == merged[-2] * merged[-1]:
            merged[-2] *= batch[axis]
        else:
            merged += [batch[axis], stride]
    if len(merged) > 2 * MAX_AXES:
        raise MemoryError(f"a batch of shape {tuple(batch)} is too large for one call; split it.")
    padding = (0,) * (2 * MAX_AXES - len(merged))
    step_stride, tap_stride = (*strides[rank:], 0)[:2]
    return Strided(array, step_stride, tap_stride, max(len(merged) // 2, 1), (*merged, *padding))


def pack(argument: Any, address: Callable[[Array], int]) -> np.ndarray | np.int64:
    """Return a kernel argument as CuPy passes it by value: a scalar, or one record.

    An array becomes its address, and None a null pointer.
    """

    def word(field: Any) -> int | float:
        if field is None:
            return 0
        return field if isinstance(field, int | float) else address(field)

    if not isinstance(argument, tuple):
        return np.int64(word(argument))
    words = [w for f in argument for w in (f if isinstance(f, tuple) else (word(f),))]
    layout = "qqqd" if isinstance(argument, Timeline) else f"{len(words)}q"
    return np.frombuffer(bytearray(struct.pack(layout, *words)), _record_type(len(words)))


@functools.cache
def _record_type(words: int) -> np.dtype:
    return np.dtype([(f"word{index}", np.int64) for index in range(words)])
