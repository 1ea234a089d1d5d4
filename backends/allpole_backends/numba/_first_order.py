"""`forward` and its adjoint for one float32 pole that moves at every sample.

A vector holds neighbouring samples of one row, so nothing is interleaved and nothing guessed.
"""

from typing import Any

from allpole_backends.numba._compile import Kernel, flush_subnormals, restore_mode
from allpole_backends.numba._layout import GRAD_A, GRAD_STATE, SLOTS, STATE, A, X, Y
from allpole_backends.numba._rows import locate
from allpole_backends.numba.vectors._memory import advanced, load, on_stack, store, tile_of
from allpole_backends.numba.vectors._registers import negated
from allpole_backends.numba.vectors._scan import scan

MIN_SAMPLES = 32
_WIDTH = 8


def forward() -> Kernel:
    def kernel(read: Any, written: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        (x, _, a, state), (y,) = read, written
        length, whole = sizes[0], sizes[0] // _WIDTH
        mode = flush_subnormals()
        starts = on_stack(tile_of(layout, 1), SLOTS)
        for row in range(first, end):
            locate(starts, layout, row, end)
            x_row = advanced(tile_of(x, _WIDTH), starts[X])
            a_row = advanced(tile_of(a, _WIDTH), starts[A])
            y_row = advanced(tile_of(y, _WIDTH), starts[Y])
            last = 1.0 * state[starts[STATE]]
            for k in range(whole):
                outputs, last = scan(load(x_row, k, 1), negated(load(a_row, k, 1)), last, 1)
                store(y_row, k, outputs)
            for n in range(whole * _WIDTH, length):
                y_row[n] = last = x_row[n] - a_row[n] * last
        restore_mode(mode)

    return kernel


def adjoint() -> Kernel:
    """The gradient in `a` overwrites its array, unless that is empty."""

    def kernel(read: Any, written: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        grad_y, _, _, a, state, y = read
        grad_x, grad_state, _, grad_a = written
        # The first and the last sample each lack a neighbour, so vectors lie between them.
        length, whole = sizes[0], (sizes[0] - 2) // _WIDTH
        head = length - 1 - whole * _WIDTH
        mode = flush_subnormals()
        starts = on_stack(tile_of(layout, 1), SLOTS)
        for row in range(first, end):
            locate(starts, layout, row, end)
            grad_y_row = advanced(tile_of(grad_y, _WIDTH), starts[Y] + head)
            grad_x_row = advanced(tile_of(grad_x, _WIDTH), starts[Y] + head)
            grad_a_row = advanced(tile_of(grad_a, _WIDTH), starts[GRAD_A] + head)
            a_next = advanced(tile_of(a, _WIDTH), starts[A] + head + 1)
            y_before = advanced(tile_of(y, _WIDTH), starts[Y] + head - 1)

            n = whole * _WIDTH
            grad_x_row[n] = grad = 1.0 * grad_y_row[n] + grad_state[starts[GRAD_STATE]]
            if grad_a.size:
                grad_a_row[n] = -grad * y_before[n]
            for k in range(whole - 1, -1, -1):
                grads, grad = scan(load(grad_y_row, k, 1), negated(load(a_next, k, 1)), grad, -1)
                store(grad_x_row, k, grads)
                if grad_a.size:
                    store(grad_a_row, k, negated(grads) * load(y_before, k, 1))
            for n in range(-1, -head - 1, -1):
                grad_x_row[n] = grad = grad_y_row[n] - a_next[n] * grad
                if grad_a.size:
                    grad_a_row[n] = -grad * (y_before[n] if n > -head else state[starts[STATE]])
            grad_state[starts[GRAD_STATE]] = -a[starts[A]] * grad
        restore_mode(mode)

    return kernel
