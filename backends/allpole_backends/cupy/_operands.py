"""The kernels' arguments. Each structure mirrors its namesake in the `.cuh` and `.cu` files.

Every field is 8 bytes wide, so there is no padding for the two languages to disagree about.
"""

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
    batch: bytes
    """The size and stride of each axis, the fastest first. Packed once, for many launches."""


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
    first_moving: Array | None = None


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
    step_stride, tap_stride = (*strides[rank:], 0)[:2]
    packed = struct.pack(f"{len(merged)}q", *merged)
    return Strided(array, step_stride, tap_stride, max(len(merged) // 2, 1), packed)


def _layout(fields: str) -> tuple[struct.Struct, np.dtype]:
    layout = struct.Struct(fields)
    return layout, np.dtype([("words", np.int64, (layout.size // 8,))])


_LAYOUTS = {
    Strided: _layout(f"4q{16 * MAX_AXES}s"),
    Timeline: _layout("3qd"),
    Chunks: _layout("5q"),
    Links: _layout("4q"),
    Reduction: _layout("6q"),
}
_PLAIN = (int, float, bytes)


def pack(argument: Any, address: Callable[[Array], int]) -> np.ndarray | np.int64:
    """Return a kernel argument as CuPy passes it by value: a scalar, or an array of one record.

    An array becomes its address, and None a null pointer.
    """
    fields = argument if isinstance(argument, tuple) else (argument,)
    words = [f if isinstance(f, _PLAIN) else 0 if f is None else address(f) for f in fields]
    if fields is not argument:
        return np.int64(words[0])
    layout, record = _LAYOUTS[type(argument)]
    return np.frombuffer(bytearray(layout.pack(*words)), record)
