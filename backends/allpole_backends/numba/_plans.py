"""Chooses a kernel for a call's shapes. Plans are remembered, since shapes repeat in training."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from allpole.protocol import Timing
from allpole_backends.numba import _cascade, _looped, _smoothing, _unrolled
from allpole_backends.numba._compile import Kernel, compile_kernel
from allpole_backends.numba._layout import Shape, lay_out

_VECTOR_BYTES = 32
_MIN_ROWS_TO_INTERLEAVE = 3
_MAX_INTERLEAVED_ROW_BYTES = 12  # With more for each sample, the copying costs more than it saves.
_WORK_PER_THREAD = 2_000_000  # In samples x (taps + 1). With less, waking it costs what it saves.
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

    unrolled = _is_unrolled(taps, poles)
    streams = per_sample and (taps + poles) * dtype.itemsize > _MAX_INTERLEAVED_ROW_BYTES
    lanes = _lanes(dtype, batch) if unrolled and not streams else 1
    shared = tuple(shape is not None and shape[:-2] != batch for shape in (b, a))
    summed = not (unrolled and per_sample and frames == length) or any(shared)
    # Long sums along time need double precision. Sums over the batch alone do not.
    sum_type = dtype if per_sample else _double(dtype)
    constants = (lanes, taps, poles, per_sample, linear) if unrolled else (b is None, linear)
    if 0 in (*batch, length):
        kernel, summed = None, True
    elif grad_y is None:
        kernel = compile_kernel((_unrolled if unrolled else _looped).forward, constants, dtype)
    elif unrolled:
        kernel = compile_kernel(_unrolled.adjoint, (*constants, summed), dtype, sum_type)
    else:
        kernel = compile_kernel(_looped.adjoint, constants, dtype, sum_type)
    sizes = (length, hop, frames, taps + poles)
    return _plan(kernel, layout, sizes, batch, state, lanes, sum_type if summed else None, shared)


@_remembered
def plan_smooth(
    grad_y: Shape | None, dtype: np.dtype, x: Shape, attack: Shape, release: Shape, state: Shape
) -> Plan:
    batch, layout = lay_out(x, attack, release, state, grad_y)
    lanes, sum_type = _lanes(dtype, batch), _double(dtype)
    if 0 in (*batch, x[-1]):
        kernel = None
    elif grad_y is None:
        kernel = compile_kernel(_smoothing.forward, (lanes,), dtype)
    else:
        kernel = compile_kernel(_smoothing.adjoint, (lanes,), dtype, sum_type)
    return _plan(kernel, layout, (x[-1], 1, 1, 2), batch, state, lanes, sum_type, (False, False))


def cascades(b: Shape, a: Shape) -> bool:
    """Whether one kernel can run these sections, and is quicker than a loop."""
    return b[0] > 1 and b[-2] == a[-2] == 1 and max(b[-1] - 1, a[-1]) <= _cascade.MAX_ORDER


@_remembered
def plan_cascade(dtype: np.dtype, x: Shape, b: Shape, a: Shape, state: Shape) -> Plan:
    """`b`, `a` and `state` have their sections on the last axis but one."""
    batch, layout = lay_out(x, b, a, state, None)
    lanes, (count, taps), poles = _lanes(dtype, batch), b[-2:], a[-1]
    is_empty = 0 in (*batch, x[-1])
    kernel = None if is_empty else compile_kernel(_cascade.cascade, (lanes, taps, poles), dtype)
    sizes = (x[-1], 1, count, count * (taps + poles))
    return _plan(kernel, layout, sizes, batch, state, lanes, None, ())


def _is_unrolled(taps: int, poles: int) -> bool:
    return max(taps - 1, poles) <= _unrolled.MAX_ORDER


def _lanes(dtype: np.dtype, batch: Shape) -> int:
    return _VECTOR_BYTES // dtype.itemsize if math.prod(batch) >= _MIN_ROWS_TO_INTERLEAVE else 1


def _double(dtype: np.dtype) -> np.dtype:
    return np.promote_types(dtype, np.float64)


def _plan(
    kernel: Any, layout: Any, sizes: Shape, batch: Shape, state: Shape, lanes: int, *sums: Any
) -> Plan:
    rows, length, width = math.prod(batch), sizes[0], sizes[3]
    threads = min(-(-rows // lanes), rows * length * (width + 1) // _WORK_PER_THREAD)
    shapes = (*batch, length), (*batch, state[-1])
    entry = kernel and kernel.get_overload(kernel.signatures[0])
    return Plan(kernel, entry, layout, sizes, *shapes, rows, lanes, threads, *sums)
