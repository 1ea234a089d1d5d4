"""Chooses the kernel for a call's shapes, and how to share out its work."""

import functools
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from allpole.protocol import Signature
from allpole_backends.numba import (
    _blocked,
    _cascade,
    _delay_line,
    _first_order,
    _looped,
    _smoothing,
    _sparse,
    _state_variable,
    _unrolled,
    _wavefront,
)
from allpole_backends.numba._coefficients import PLANES, RAMPS, ROWS
from allpole_backends.numba._compile import Kernel, compile_kernel
from allpole_backends.numba._threads import allowed_threads
from allpole_backends.numba.vectors._memory import VECTOR_BYTES

_MIN_ROWS_TO_INTERLEAVE = 3
_MAX_INTERLEAVED_ROW_BYTES = 12  # With more for each sample, the copying costs more than it saves.
_MIN_HOP_TO_SUM_APART = (
    8  # Plus one for each tap. With less, the stretches' own sums cost too much.
)
_MIN_WIDTH_FOR_RAMPS = 6  # With fewer coefficients, interpolating them one by one is as quick.
_MAX_HOP_SUMMED_SINGLY = 32
_HEAVY_ROW = 32  # Coefficients, in a row of the shortest length that is cut.
_MAX_HOP = 2**53
_DELAY_WORK = 8  # Reading a delay line takes as long as this many taps.


class Tuning(NamedTuple):
    thread_limit: int = sys.maxsize
    count_threads: Callable[[], int] = allowed_threads
    work_per_thread: int = 2_000_000
    """In samples x (taps + 1). With less, waking a thread costs what it saves."""
    min_samples_to_cut: int = 2**17
    """With fewer, preparing the stretches costs what they save."""
    first_probe_samples: int = 384
    report: Callable[[str], None] | None = None
    """Is told the name of each path that a call takes."""

    def tell(self, back: bool, *paths: str) -> None:
        for path in paths:
            if path and self.report:
                self.report(f"{path} {'adjoint' if back else 'forward'}")


SMALL = Tuning(sys.maxsize, lambda: 3, 4000, 2**11, 8)


def _both_ways(*paths: str) -> list[str]:
    return [f"{path} {way}" for path in paths for way in ("forward", "adjoint")]


_ANY = "copy", "threads"
_PLANES = "unrolled, planes", "unrolled, interleaved, planes"
_UNROLLED = *_PLANES, *_ANY, "unrolled", "unrolled, interleaved", "unrolled, ramps"
_STACKED = *_ANY, "cascade", "cascade, interleaved", "wavefront", "in parts"
_CUT = "stretches", "repair", "uncut", "uncut, interleaved"
PATHS = {
    "forward": _both_ways(*_UNROLLED, *_CUT, "scan", "looped", "blocked, interleaved"),
    "fir": _both_ways(*_UNROLLED, "looped"),
    "iir": _both_ways(*_UNROLLED, *_CUT, "in parts"),
    "smooth": _both_ways(*_ANY, *_CUT, "smoothing", "smoothing, interleaved"),
    "svf": _both_ways(*_ANY, "state-variable", "state-variable, interleaved"),
    "delay": _both_ways(*_ANY, "delay line"),
    "comb": _both_ways(*_ANY, "delay line", "in parts", "sparse"),
    "sections": [f"{path} forward" for path in _STACKED],
    "transposed": [f"{path} forward" for path in _STACKED],
}


class Choice(NamedTuple):
    path: str
    compile: Callable[[bool], tuple[Kernel, int]]
    """Gives the kernel, and the numbers of scratch space that it needs. True: for a lone row."""
    sizes: tuple[int, ...]
    """The samples, the hop, the coefficient rows or sections, and the coefficients in them.

    A delay line has the samples, the hop, the size of the state, and the rows of each array."""
    widths: tuple[int, int]
    """The coefficients in a row of `b` and of `a`."""
    lanes: int
    useful_threads: int
    cuts_time: bool
    sum_types: tuple[np.dtype, ...] | None
    """The types in which `b`, `a` and `samples` sum their gradients. None: each is written once."""
    shared: tuple[bool, ...]
    """For `b`, `a` and `samples`, whether several batch rows add to the same gradient."""


def reads_planes(signature: Signature) -> bool:
    """Whether a kernel can read coefficients whose samples follow each other in memory."""
    shapes = [shape for shape in (signature.b, signature.a) if shape]
    if signature.filter not in ("forward", "fir", "iir") or signature.timing.hop > 1:
        return False
    order = max((signature.b or (1,))[-1] - 1, (signature.a or (0,))[-1])
    return order <= _unrolled.MAX_ORDER and all(each[-2] == signature.x[-1] for each in shapes)


def choose(
    signature: Signature, counts: Sequence[int | None], planes: bool, back: bool, tuning: Tuning
) -> Choice | None:
    """Return None if no single kernel serves. `counts` has the rows of `b`, `a` and `samples`."""
    if signature.samples:
        return _choose_delay_line(signature, counts, back, tuning)
    (name, dtype, x, b, a, _, timing, *_), frames = signature, {*counts} - {None}
    batch, length = signature.batch, x[-1]
    rows, (taps, poles) = math.prod(batch), (shape[-1] if shape else 0 for shape in (b, a))
    count, width = max(each or 0 for each in counts), taps + poles
    # A constant filter is one row, held for the whole signal.
    hop = min(timing.hop, _MAX_HOP) if count > 1 else max(length, 1)
    per_sample, linear = count > 1 and hop == 1, count > 1 and timing.linear
    # Long rows are cut in time if they would leave half of the lanes empty.
    is_long = length >= tuning.min_samples_to_cut and 2 * rows * dtype.itemsize <= VECTOR_BYTES
    if rows >= _MIN_ROWS_TO_INTERLEAVE:  # They share vectors anyway, so only heavy rows gain.
        is_long &= name != "smooth" and length * width >= _HEAVY_ROW * tuning.min_samples_to_cut
    unrolled = max(taps - 1, poles) <= _unrolled.MAX_ORDER
    interleaves, summed, shared, has_ramps = True, True, (False, False), False

    # A family is a module of kernels and their constants: for a lone row, and for several lanes.
    lone: tuple[Any, ...]
    wide: tuple[Any, ...]
    if name == "smooth":
        lone = wide = (_smoothing,)
    elif signature.is_stacked:
        sections, transposed = signature.state[0], name == "transposed"
        is_lone = rows < _MIN_ROWS_TO_INTERLEAVE
        has_wave = is_lone and sections >= _wavefront.MIN_SECTIONS
        is_low = max(taps - 1, poles) <= _cascade.MAX_ORDER
        if transposed:
            gains = unrolled and 0 < poles == taps - 1 and (is_low or sections == 1)
        else:  # A section by itself cuts a long row in time.
            gains = is_low and sections > 1 and (has_wave or not (is_lone and is_long))
        if not (gains and frames == {1} and sections and length):
            return None
        lone = wide = _cascade, taps, poles, transposed
        if has_wave:
            lone = _wavefront, taps, poles, transposed, 4 if sections <= 4 else 8
        count, width, is_long = sections, sections * width, False
    elif name == "svf":
        shared = (b or ())[:-2] != batch, False
        summed = back and (not (per_sample and count == length) or any(shared))
        lone = wide = _state_variable, linear, *([summed] if back else [])
        is_long = False
    elif name == "iir" and not (unrolled and len(frames) == 1):
        return None
    else:
        shared = b is not None and b[:-2] != batch, a is not None and a[:-2] != batch
        summed = back and (not (unrolled and per_sample and count == length) or any(shared))
        last = [summed] if back else []
        lone = wide = _unrolled, taps, poles, per_sample, linear, PLANES if planes else ROWS, *last
        if count > 1 and hop > 1 and width >= _MIN_WIDTH_FOR_RAMPS and (linear or hop < 16):
            lone, has_ramps = (_unrolled, taps, poles, True, linear, RAMPS, *last), unrolled
        if not unrolled:
            lone, interleaves = (_looped, b is None, linear), False
        if not (taps or per_sample) and poles >= _blocked.MIN_ORDER:
            wide, interleaves = (_blocked, linear), True
        if (
            per_sample or has_ramps
        ) and width * dtype.itemsize > _MAX_INTERLEAVED_ROW_BYTES * hop**2:
            interleaves = False
        scans = per_sample and not summed and length >= _first_order.MIN_SAMPLES
        if scans and (taps, poles, dtype) == (0, 1, np.float32):
            lone, interleaves = (_first_order,), False
        is_long = is_long and poles > 0 and (not summed or hop >= _MIN_HOP_TO_SUM_APART + width)

    cuts_time = interleaves and is_long
    is_wide = cuts_time or (interleaves and rows >= _MIN_ROWS_TO_INTERLEAVE)
    lanes = VECTOR_BYTES // dtype.itemsize if is_wide else 1
    sum_types = (_sum_type(dtype, count, hop, any(shared)),) * 3 if back else None
    sizes = length, hop, count, width
    compile_for = _compiler(lone, wide, lanes, sizes, dtype, sum_types)
    row_work = length * (width + 1) / tuning.work_per_thread
    threads = int(row_work if cuts_time else min(-(-rows // lanes), rows * row_work))
    path = f"{wide[0].NAME}, interleaved" if is_wide else lone[0].NAME
    path += ", planes" if planes else ", ramps" if has_ramps and not is_wide else ""
    sums = sum_types if summed or not (rows and length) else None
    return Choice(path, compile_for, sizes, (taps, poles), lanes, threads, cuts_time, sums, shared)


def _choose_delay_line(
    signature: Signature, counts: Sequence[int | None], back: bool, tuning: Tuning
) -> Choice | None:
    """Each row reads at its own delay, so these kernels take one row at a time."""
    dtype, batch, length = signature.dtype, signature.batch, signature.x[-1]
    shapes = signature.b, signature.a, signature.samples
    taps, poles, lags = (shape[-1] if shape else 0 for shape in shapes)
    hop, frames = min(signature.timing.hop, _MAX_HOP), [count or 1 for count in counts]
    family: tuple[Any, ...] = _delay_line, taps, poles, signature.cubic, signature.timing.linear
    if signature.filter == "sparse":
        family, poles = (_sparse,), lags
    elif max(taps - 1, poles) > _delay_line.MAX_ORDER:
        return None
    sizes = length, hop, poles if family[0] is _sparse else signature.state[-1], *frames
    shared = tuple(shape is not None and shape[:-2] != batch for shape in shapes)
    types = (
        _sum_type(dtype, n, hop, is_shared) for n, is_shared in zip(frames, shared, strict=True)
    )
    sum_types, rows = tuple(types) if back else None, math.prod(batch)
    compile_for = _compiler(family, family, 1, sizes, dtype, sum_types)
    threads = int(min(rows, rows * length * (taps + poles + _DELAY_WORK) / tuning.work_per_thread))
    name = family[0].NAME
    return Choice(name, compile_for, sizes, (taps, poles), 1, threads, False, sum_types, shared)


def _sum_type(dtype: np.dtype, frames: int, hop: int, is_shared: bool) -> np.dtype:
    """Long sums along time need double precision. Sums over the batch alone do not."""
    is_brief = frames > 1 and hop <= (1 if is_shared else _MAX_HOP_SUMMED_SINGLY)
    return dtype if is_brief else np.promote_types(dtype, np.float64)


def _compiler(
    lone: tuple[Any, ...],
    wide: tuple[Any, ...],
    lanes: int,
    sizes: tuple[int, ...],
    dtype: np.dtype,
    sum_types: tuple[np.dtype, ...] | None,
) -> Callable[[bool], tuple[Kernel, int]]:
    @functools.cache
    def compile_for(alone: bool) -> tuple[Kernel, int]:
        own_lanes = 1 if alone else lanes
        home, *constants = lone if own_lanes == 1 else wide
        make = home.forward if sum_types is None else home.adjoint
        kernel = compile_kernel(make, (own_lanes, *constants), dtype, sum_types, len(sizes))
        count = getattr(home, "count_space", None)
        if sum_types is not None:
            count = getattr(home, "count_adjoint_space", count)
        return kernel.get_overload(kernel.signatures[0]), own_lanes * count(*sizes) if count else 0

    return compile_for
