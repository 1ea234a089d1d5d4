"""Chooses a kernel for a call's shapes. Plans are remembered, since shapes repeat in training."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from allpole.protocol import Timing
from allpole_backends.numba import (
    _blocked,
    _cascade,
    _first_order,
    _looped,
    _smoothing,
    _unrolled,
)
from allpole_backends.numba._compile import Kernel, compile_kernel
from allpole_backends.numba._layout import Shape, lay_out

_VECTOR_BYTES = 32
_MIN_ROWS_TO_INTERLEAVE = 3
_MAX_INTERLEAVED_ROW_BYTES = 12  # With more for each sample, the copying costs more than it saves.
_WORK_PER_THREAD = 2_000_000  # In samples x (taps + 1). With less, waking it costs what it saves.
_MIN_SAMPLES_TO_CUT = 2**17  # With fewer, preparing the stretches costs what they save.
_MIN_HOP_PER_TAP = 5  # With less, each stretch's own sums would take too much memory.
_MAX_HOP = 2**53

_remembered = functools.lru_cache(maxsize=256)


class Plan(NamedTuple):
    kernel: Any
    """None if there are no samples: an empty block should not wait for a compiler."""
    entry: Kernel
    """The kernel's compiled code, which spares each call a search by its arguments' types."""
    layout: np.ndarray
    sizes: Shape
    """The samples, the hop, the coefficient rows, and the coefficients in a row."""
    signal_shape: Shape
    state_shape: Shape
    rows: int
    lanes: int
    useful_threads: int
    widths: tuple[int, int]
    """The coefficients in a row of `b` and of `a`."""
    single: Callable[[], Kernel]
    """Compiles the kernel for one row, which a plan that cuts time falls back on."""
    cuts_time: bool
    sum_type: np.dtype | None
    """The type in which coefficient gradients are summed, or None if each is written once."""
    shared: tuple[bool, ...]
    """For `b` and `a`, whether several batch rows add to the same gradient."""


def fuses(b: Shape, a: Shape) -> bool:
    """Whether one kernel can run both halves of `iir`."""
    return b[-2] == a[-2] and _is_unrolled(b[-1], a[-1])


@_remembered
def plan_filter(
    grad_y: Shape | None,
    dtype: np.dtype,
    x: Shape,
    b: Shape | None,
    a: Shape | None,
    state: Shape,
    timing: Timing,
) -> Plan:
    """Plan `iir`, or its half whose shape is not None. With `grad_y`, plan the adjoint."""
    batch, layout = lay_out(x, b, a, state, grad_y)
    length, frames = x[-1], (b or a or ())[-2]
    taps, poles = (shape[-1] if shape else 0 for shape in (b, a))
    # A constant filter is one row, held for the whole signal.
    varies = frames > 1
    hop = min(timing.hop, _MAX_HOP) if varies else max(length, 1)
    per_sample, linear = varies and hop == 1, varies and timing.linear

    shared = tuple(shape is not None and shape[:-2] != batch for shape in (b, a))
    unrolled = _is_unrolled(taps, poles)
    blocked = not (taps or per_sample) and poles >= _blocked.MIN_ORDER
    streams = per_sample and (taps + poles) * dtype.itemsize > _MAX_INTERLEAVED_ROW_BYTES
    summed = not (unrolled and per_sample and frames == length) or any(shared)
    scans = (taps, poles, dtype) == (0, 1, np.float32) and not (summed and grad_y)
    scans = scans and per_sample and length >= _first_order.MIN_SAMPLES
    interleaves = (unrolled or blocked) and not (streams or scans)
    # Long sums along time need double precision. Sums over the batch alone do not.
    sum_type = None if grad_y is None else dtype if per_sample else _double(dtype)
    has_few_sums = not (summed and grad_y) or hop >= _MIN_HOP_PER_TAP * (taps + poles)
    cuts_time = interleaves and poles > 0 and has_few_sums and _is_long(dtype, batch, length)

    def kernel_for(lanes: int) -> Any:
        home: Any
        constants: tuple[int, ...]
        if scans:
            home, constants = _first_order, ()
        elif blocked and lanes > 1:
            home, constants = _blocked, (lanes, linear)
        elif unrolled:
            home, constants = _unrolled, (lanes, taps, poles, per_sample, linear)
            constants += (summed,) if grad_y else ()
        else:
            home, constants = _looped, (b is None, linear)
        return compile_kernel(home.adjoint if grad_y else home.forward, constants, dtype, sum_type)

    lanes = _lanes(dtype, batch, cuts_time) if interleaves else 1
    sums = sum_type if summed or 0 in (*batch, length) else None, shared
    sizes = (length, hop, frames, taps + poles)
    return _plan(kernel_for, layout, sizes, batch, state, lanes, (taps, poles), cuts_time, *sums)


@_remembered
def plan_smooth(
    grad_y: Shape | None, dtype: np.dtype, x: Shape, attack: Shape, release: Shape, state: Shape
) -> Plan:
    batch, layout = lay_out(x, attack, release, state, grad_y, own_sums=True)
    make, sum_type = (_smoothing.adjoint, _double(dtype)) if grad_y else (_smoothing.forward, None)

    def kernel_for(lanes: int) -> Any:
        return compile_kernel(make, (lanes,), dtype, sum_type)

    cuts_time, sums = _is_long(dtype, batch, x[-1]), (sum_type, (False, False))
    lanes = _lanes(dtype, batch, cuts_time)
    return _plan(
        kernel_for, layout, (x[-1], 1, 1, 2), batch, state, lanes, (1, 1), cuts_time, *sums
    )


def cascades(dtype: np.dtype, x: Shape, b: Shape, a: Shape) -> bool:
    """Whether one kernel can run these sections, and is quicker than a loop."""
    if b[0] == 1 or not b[-2] == a[-2] == 1 or max(b[-1] - 1, a[-1]) > _cascade.MAX_ORDER:
        return False
    batch = np.broadcast_shapes(x[:-1], b[1:-2], a[1:-2])
    # A section by itself cuts a long row in time, which gains more.
    return math.prod(batch) >= _MIN_ROWS_TO_INTERLEAVE or not _is_long(dtype, batch, x[-1])


@_remembered
def plan_cascade(dtype: np.dtype, x: Shape, b: Shape, a: Shape, state: Shape) -> Plan:
    """`b`, `a` and `state` have their sections on the last axis but one."""
    batch, layout = lay_out(x, b, a, state, None)
    lanes, (count, taps), poles = _lanes(dtype, batch, False), b[-2:], a[-1]

    def kernel_for(lanes: int) -> Any:
        return compile_kernel(_cascade.cascade, (lanes, taps, poles), dtype)

    sizes = (x[-1], 1, count, count * (taps + poles))
    return _plan(kernel_for, layout, sizes, batch, state, lanes, (taps, poles), False, None, ())


def _is_unrolled(taps: int, poles: int) -> bool:
    return max(taps - 1, poles) <= _unrolled.MAX_ORDER


def _is_long(dtype: np.dtype, batch: Shape, length: int) -> bool:
    """Whether the rows are long, and would leave half of the lanes empty."""
    return length >= _MIN_SAMPLES_TO_CUT and 2 * math.prod(batch) * dtype.itemsize <= _VECTOR_BYTES


def _lanes(dtype: np.dtype, batch: Shape, cuts_time: bool) -> int:
    is_wide = cuts_time or math.prod(batch) >= _MIN_ROWS_TO_INTERLEAVE
    return _VECTOR_BYTES // dtype.itemsize if is_wide else 1


def _double(dtype: np.dtype) -> np.dtype:
    return np.promote_types(dtype, np.float64)


def _entry(kernel: Any) -> Kernel:
    return kernel and kernel.get_overload(kernel.signatures[0])


def _plan(
    kernel_for: Callable[[int], Any],
    layout: np.ndarray,
    sizes: Shape,
    batch: Shape,
    state: Shape,
    lanes: int,
    widths: tuple[int, int],
    cuts_time: bool,
    *sums: Any,
) -> Plan:
    rows, length = math.prod(batch), sizes[0]
    kernel = kernel_for(lanes) if rows and length else None
    signal, last = (*batch, length), (*batch, state[-1])
    row_work = length * (sizes[3] + 1) / _WORK_PER_THREAD
    threads = int(row_work if cuts_time else min(-(-rows // lanes), rows * row_work))
    single = functools.cache(lambda: _entry(kernel_for(1)))
    work: Any = rows, lanes, threads, widths, single, cuts_time
    return Plan(kernel, _entry(kernel), layout, sizes, signal, last, *work, *sums)
