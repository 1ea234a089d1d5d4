"""`forward` and `fir` and their adjoints at any order, with a loop over the taps.

The kernels take the same arguments as the unrolled ones, but serve one filter at a time: that of
`a` if `recursive`, else that of `b`. They keep a row's signal in reversed time, followed by its
state, so the samples that a coefficient row meets are contiguous and in its order.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from allpole_backends.numba._compile import Kernel, flush_subnormals, restore_mode, subroutine
from allpole_backends.numba._layout import GRAD_A, GRAD_B, GRAD_STATE, SLOTS, STATE, A, B, X, Y
from allpole_backends.numba._rows import locate
from allpole_backends.numba.vectors._memory import advanced, on_stack, tile_of


# Summing in any order lets this loop use vector instructions. NaN and infinity still propagate.
@register_jitable(fastmath={"contract", "reassoc"})
def _dot(coefficients: Any, history: Any, width: int) -> Any:
    total = coefficients[0] * history[0]
    for tap in range(width - 1):
        total += coefficients[tap + 1] * history[tap + 1]
    return total


@register_jitable(fastmath={"contract"})
def _add_conjugates(totals: Any, values: Any, factor: Any, width: int) -> None:
    for tap in range(width):
        totals[tap] += values[tap].conjugate() * factor


@subroutine
def _reverse(line: Any, signal: Any, length: int, state: Any, lags: int) -> None:
    for n in range(length):
        line[length - 1 - n] = signal[n]
    for lag in range(lags):
        line[length + lag] = state[lag]


def forward(recursive: bool, linear: bool) -> Kernel:
    def kernel(read: Any, written: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        (x, b, a, state), (y,) = read, written
        length, hop, frames, width = sizes
        space = np.empty(length + width, x.dtype)
        mode = flush_subnormals()
        line, starts = tile_of(space, 1), on_stack(tile_of(layout, 1), SLOTS)
        for row in range(first, end):
            locate(starts, layout, row, end)
            rows = advanced(tile_of(a if recursive else b, 1), starts[A if recursive else B])
            signal = advanced(tile_of(x, 1), starts[X])
            past = advanced(tile_of(state, 1), starts[STATE])
            _reverse(line, signal, length, past, width - 1 + recursive)
            for n in range(length):
                k, now = n // hop, length - 1 - n
                history = advanced(line, now + recursive)
                total = _dot(advanced(rows, k * width), history, width)
                if linear and k + 1 < frames:
                    later = _dot(advanced(rows, (k + 1) * width), history, width)
                    total += (later - total) * ((n - k * hop) / hop)
                if recursive:
                    total = space[now] = signal[n] - total
                y[starts[Y] + n] = total
        restore_mode(mode)

    return kernel


def adjoint(recursive: bool, linear: bool) -> Kernel:
    """The coefficients' gradient is added to its array, unless that is empty."""

    def kernel(read: Any, written: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        grad_y, x, b, a, state, y = read
        grad_x, grad_state, grad_b, grad_a = written
        length, hop, frames, width = sizes
        lags, grad_rows = width - 1 + recursive, grad_a if recursive else grad_b
        space, grad_space = np.empty(length + width, x.dtype), np.empty(length + width, x.dtype)
        mode = flush_subnormals()
        line, starts = tile_of(space, 1), on_stack(tile_of(layout, 1), SLOTS)
        for row in range(first, end):
            locate(starts, layout, row, end)
            start, sum_start = (
                starts[A if recursive else B],
                starts[GRAD_A if recursive else GRAD_B],
            )
            signal = advanced(tile_of(y if recursive else x, 1), starts[Y if recursive else X])
            _reverse(line, signal, length, advanced(tile_of(state, 1), starts[STATE]), lags)
            for now in range(length + lags):
                feeds_back = recursive and now < length
                grad_space[now] = grad_y[starts[Y] + length - 1 - now] if feeds_back else 0
            for lag in range(lags if recursive else 0):
                grad_space[lag] += grad_state[starts[GRAD_STATE] + lag]
            for now in range(length):
                n = length - 1 - now
                k = n // hop
                grad = -grad_space[now] if recursive else grad_y[starts[Y] + n]
                ends = 2 if linear and k + 1 < frames else 1
                share = x.dtype.type((n - k * hop) / hop * (ends - 1)) * grad
                for side in range(ends):
                    place, factor = (k + side) * width, share if side else grad - share
                    coefficients = advanced(tile_of(a if recursive else b, 1), start + place)
                    gathered = advanced(tile_of(grad_space, 1), now + recursive)
                    _add_conjugates(gathered, coefficients, factor, width)
                    if grad_rows.size:
                        totals = advanced(tile_of(grad_rows, 1), sum_start + place)
                        _add_conjugates(totals, advanced(line, now + recursive), factor, width)
                grad_x[starts[Y] + n] = grad_space[now]
            for lag in range(lags):
                grad_state[starts[GRAD_STATE] + lag] = grad_space[length + lag]
        restore_mode(mode)

    return kernel
