"""Short calls, with all that their shapes decide worked out beforehand."""

import functools
from typing import Any

import numpy as np

from allpole.protocol import Array, Timing
from allpole_backends.numba._plans import fuses, plan_filter


def prepare(dtype: np.dtype, shapes: Any, timing: Timing) -> tuple[Any, Any] | None:
    """See `Backend._prepare`."""
    _, b_shape, a_shape, state_shape = shapes
    if b_shape and a_shape and not fuses(b_shape, a_shape):
        return None
    plan = plan_filter(None, dtype, *shapes, timing)
    if plan.kernel is None or plan.useful_threads > 1:
        return None
    entry, layout, sizes, shape = plan.entry, plan.layout, plan.sizes, plan.signal_shape
    rows = plan.rows
    silence, empty = np.zeros(state_shape, dtype).ravel(), np.empty

    def run(x: Array, b: Array, a: Array, state: Array) -> Array:
        y, past = empty(shape, dtype), silence if state is None else state.ravel()
        b, a = silence if b is None else b.ravel(), silence if a is None else a.ravel()
        entry((x.ravel(), b, a, past), (y.ravel(),), layout, sizes, 0, rows)
        return y

    @functools.cache
    def plan_adjoint() -> tuple[Any, Any, Any, Array, Any]:
        back = plan_filter(shape, dtype, *shapes, timing)
        allocate, wide = (empty, dtype) if back.sum_type is None else (np.zeros, back.sum_type)
        return back.entry, back.state_shape, allocate, empty(0, wide), wide

    def go_back(grad_y: Array, x: Array, b: Array, a: Array, state: Array, y: Array) -> Any:
        adjoint, full_state_shape, allocate, unwanted, wide = plan_adjoint()
        grad_x, grad_state = empty(shape, dtype), np.zeros(full_state_shape, dtype)
        grad_b = unwanted if x is None else allocate(b.shape, wide)
        grad_a = unwanted if y is None else allocate(a.shape, wide)
        read = (
            grad_y.ravel(),
            silence if x is None else x.ravel(),
            silence if b is None else b.ravel(),
            silence if a is None else a.ravel(),
            silence if state is None else state.ravel(),
            silence if y is None else y.ravel(),
        )
        written = grad_x.ravel(), grad_state.ravel(), grad_b.ravel(), grad_a.ravel()
        adjoint(read, written, layout, sizes, 0, rows)
        if wide != dtype:
            with np.errstate(over="ignore", under="ignore"):
                grad_b, grad_a = grad_b.astype(dtype), grad_a.astype(dtype)
        return grad_x, grad_b, grad_a, grad_state

    return run, go_back
