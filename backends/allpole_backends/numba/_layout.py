"""Tells a kernel where each batch row lies in each of its arrays, so that none is expanded."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from allpole.protocol import Array

Shape = tuple[int, ...]
Kept = tuple[slice, ...]

SLOT_NAMES = (
    *("x", "b", "a", "state", "samples", "y", "carried"),
    *("grad_y", "grad_x", "grad_b", "grad_a", "grad_samples"),
)
SLOTS = len(SLOT_NAMES)
X, B, A, STATE, SAMPLES, Y, CARRIED, GRAD_Y, GRAD_X, GRAD_B, GRAD_A, GRAD_SAMPLES = range(SLOTS)
"""A forward kernel has the first seven, and writes the next state to `CARRIED`. An adjoint finds
the gradient in the next state there, and leaves that in `STATE`."""
WITH_ROWS = B, A, SAMPLES

LINE = 1 + SLOTS
LARGE, INNER_STEPS, AXES = 1, LINE + 1, 2 * LINE
_CACHED_BYTES = 2**21  # A smaller array is near at hand, and prefetching only slows its copying.


def table(
    sizes_bytes: Iterable[int], inner_steps: Sequence[int], axes: Sequence[Sequence[int]]
) -> np.ndarray:
    """Return the table that a kernel reads: lines of one number, and then one for each slot.

    The first line counts the batch axes, and tells which arrays are large. The second has the steps
    between sections, or between planes. Then each batch axis, the last first, has its size and the
    steps along it.
    """
    lines = [len(axes), *(size > _CACHED_BYTES for size in sizes_bytes)], [0, *inner_steps], *axes
    return np.array([[*line, *(0,) * (LINE - len(line))] for line in lines], np.int64)


def lay_out(placed: Sequence[Array], batch: Shape, dtype: np.dtype, is_stacked: bool) -> Array:
    """Each slot has an array with all its axes, the shape of a contiguous array, or None."""
    steps, sizes_bytes = [], []
    for slot, each in enumerate(placed):
        if isinstance(each, np.ndarray):
            shape, strides = each.shape, [stride // dtype.itemsize for stride in each.strides]
        else:
            shape = each or (1,) * (len(batch) + 1)
            strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        own = [step * (size > 1) for step, size in zip(strides, shape, strict=True)]
        has_sections = is_stacked and slot not in (X, Y)
        steps.append(own if has_sections else [own[-1] if own[-1] > 1 else 0, *own])
        sizes_bytes.append(math.prod(shape) * dtype.itemsize)
    axes = [[size, *(each[1 + axis] for each in steps)] for axis, size in enumerate(batch)]
    return table(sizes_bytes, [each[0] for each in steps], axes[::-1])


def has_planes(rows: np.ndarray) -> bool:
    """Whether each coefficient's samples follow each other, as in a transposed array."""
    size, strides = rows.itemsize, rows.strides
    if rows.ndim < 2 or min(rows.shape[-2:]) < 2 or not rows.size:
        return False
    return strides[-2] == size < strides[-1] and not any(stride % size for stride in strides)


def in_planes(allocate: Callable[..., np.ndarray], shape: Shape, dtype: np.dtype) -> np.ndarray:
    return allocate((*shape[:-2], shape[-1], shape[-2]), dtype).swapaxes(-1, -2)


def kept_part(array: np.ndarray, has_rows: bool, may_merge_rows: bool) -> Kept | None:
    """Return None if a kernel can read the array where it lies, or else the part to copy.

    A batch row must be contiguous. Batch axes may have any steps, and a copy leaves out repeats.
    """
    core = min(1 + has_rows, array.ndim)
    batch_strides = array.strides[:-core]
    is_whole = not any(stride % array.itemsize for stride in batch_strides)
    if not array.size or (is_whole and array[(0,) * len(batch_strides)].flags.c_contiguous):
        return None
    merged = array.strides[:-1] if may_merge_rows else batch_strides
    return (*(slice(None if stride else 1) for stride in merged), slice(None))


def row_of(array: Array, index: Shape, has_rows: bool) -> Array:
    """View one batch row of an array that a kernel can read, as a flat array."""
    if array is None:
        return None
    own = array.shape[: -1 - has_rows]
    place = zip(index[len(index) - len(own) :], own, strict=True)
    row = array[tuple(min(i, size - 1) for i, size in place)]
    if not (has_rows and has_planes(row)):
        return row.reshape(-1)
    span = (row.shape[1] - 1) * row.strides[1] // row.itemsize + row.shape[0]
    return np.lib.stride_tricks.as_strided(row, (span,), (row.itemsize,))
