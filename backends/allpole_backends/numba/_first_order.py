"""`forward` and its adjoint for one float32 pole that moves at every sample.

A vector holds neighbouring samples of one row, so nothing is interleaved and nothing guessed.
"""

from typing import Any

from allpole_backends.numba._compile import Kernel
from allpole_backends.numba._rows import ONWARDS, begin_call, is_wanted, locate, lone_row
from allpole_backends.numba.vectors._memory import advanced, load, store
from allpole_backends.numba.vectors._registers import negated
from allpole_backends.numba.vectors._scan import scan

NAME, MIN_SAMPLES = "scan", 32
_WIDTH = 8


def forward(lanes: int) -> Kernel:
    def kernel(arrays: Any, space: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        length, whole = sizes[0], sizes[0] // _WIDTH
        call, starts = begin_call(arrays, layout, 1, ONWARDS)
        for row in range(first, end):
            locate(starts, layout, row, end)
            x, a = lone_row(call, "x", _WIDTH), lone_row(call, "a", _WIDTH)
            y, last = lone_row(call, "y", _WIDTH), 1.0 * lone_row(call, "state", 1)[0]
            for k in range(whole):
                outputs, last = scan(load(x, k, 1), negated(load(a, k, 1)), last, 1)
                store(y, k, outputs)
            for n in range(whole * _WIDTH, length):
                y[n] = x[n] - a[n] * y[n - 1]
            if is_wanted(call, "carried"):
                lone_row(call, "carried", 1)[0] = y[length - 1]

    return kernel


def adjoint(lanes: int) -> Kernel:
    """The gradient in `a` overwrites its array."""

    def kernel(arrays: Any, space: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        # The first and the last sample each lack a neighbour, so vectors lie between them.
        length, whole = sizes[0], (sizes[0] - 2) // _WIDTH
        call, starts = begin_call(arrays, layout, 1, ONWARDS)
        head, want_a = length - 1 - whole * _WIDTH, is_wanted(call, "grad_a")
        for row in range(first, end):
            locate(starts, layout, row, end)
            grad_y = advanced(lone_row(call, "grad_y", _WIDTH), head)
            grad_x = advanced(lone_row(call, "grad_x", _WIDTH), head)
            grad_a = advanced(lone_row(call, "grad_a", _WIDTH), head)
            a_next = advanced(lone_row(call, "a", _WIDTH), head + 1)
            y_before = advanced(lone_row(call, "y", _WIDTH), head - 1)
            state, grad_state = lone_row(call, "state", 1)[0], lone_row(call, "carried", 1)

            n = whole * _WIDTH
            grad_x[n] = grad = 1.0 * grad_y[n] + grad_state[0]
            if want_a:
                grad_a[n] = -grad * y_before[n]
            for k in range(whole - 1, -1, -1):
                grads, grad = scan(load(grad_y, k, 1), negated(load(a_next, k, 1)), grad, -1)
                store(grad_x, k, grads)
                if want_a:
                    store(grad_a, k, negated(grads) * load(y_before, k, 1))
            for n in range(-1, -head - 1, -1):
                grad_x[n] = grad_y[n] - a_next[n] * grad_x[n + 1]
                if want_a:
                    grad_a[n] = -grad_x[n] * (y_before[n] if n > -head else state)
            grad_state[0] = -a_next[-head - 1] * grad_x[-head]

    return kernel
