"""The tuned CPU backend: allocates the results, and runs a compiled kernel on a few threads."""

import functools
import sys
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np

from allpole.protocol import Array, Backend, Timing
from allpole_backends.numba._layout import Shape, compact
from allpole_backends.numba._outputs import empty, recycled
from allpole_backends.numba._plans import (
    Plan,
    cascades,
    fuses,
    plan_cascade,
    plan_filter,
    plan_smooth,
)
from allpole_backends.numba._short import prepare
from allpole_backends.numba._threads import allowed_threads, run_together, share_rows
from allpole_backends.numba.stretches._seams import run_in_stretches
from allpole_backends.numba.stretches._windows import AdjointPass, Pass, SmoothPass
from allpole_backends.numpy import HostBackend

Flat = tuple[np.ndarray, ...]


class NumbaBackend(HostBackend):
    def __init__(self, thread_limit: int = sys.maxsize) -> None:
        self._thread_limit = thread_limit

    def unavailable_reason(self) -> str | None:
        if numba.config.DISABLE_JIT:
            return "NUMBA_DISABLE_JIT is set, but its kernels only run compiled; unset it"
        return None

    def with_thread_limit(self, threads: int) -> Backend:
        return _limited(threads)

    def _prepare(self, dtype: np.dtype, shapes: Any, timing: Timing) -> Any:
        # A subclass may have replaced the methods that this would pass by.
        return prepare(dtype, shapes, timing) if type(self) is NumbaBackend else None

    def forward(self, x: Array, a: Array, state: Array, timing: Timing) -> Array:
        a, state = compact(a, state)
        plan = plan_filter(None, x.dtype, x.shape, None, a.shape, state.shape, timing)
        return self._filter(plan, x, a, a, state)

    def fir(self, x: Array, b: Array, state: Array, timing: Timing) -> Array:
        b, state = compact(b, state)
        plan = plan_filter(None, x.dtype, x.shape, b.shape, None, state.shape, timing)
        return self._filter(plan, x, b, b, state)

    def iir(self, x: Array, b: Array, a: Array, state: Array, timing: Timing) -> Array:
        b, state = compact(b, state)
        a, state = compact(a, state)
        if not fuses(b.shape, a.shape):
            return super().iir(x, b, a, state, timing)
        plan = plan_filter(None, x.dtype, x.shape, b.shape, a.shape, state.shape, timing)
        return self._filter(plan, x, b, a, state)

    def sections(
        self, x: Array, b: Array, a: Array, state: Array, timing: Timing, want_state: bool
    ) -> tuple[Array, Array | None]:
        if not cascades(x.dtype, x.shape, b.shape, a.shape):
            return super().sections(x, b, a, state, timing, want_state)
        b, a, state = (np.moveaxis(each, 0, -2) for each in (b[..., 0, :], a[..., 0, :], state))
        batch = np.broadcast_shapes(x.shape[:-1], *(each.shape[:-2] for each in (b, a, state)))
        state = np.broadcast_to(state, batch + state.shape[-2:]).copy()
        plan = plan_cascade(x.dtype, x.shape, b.shape, a.shape, state.shape)
        return self._filter(plan, x, b, a, state), np.moveaxis(state, -2, 0)

    def smooth(self, x: Array, attack: Array, release: Array, state: Array) -> Array:
        plan = plan_smooth(None, x.dtype, x.shape, attack.shape, release.shape, state.shape)
        return self._filter(plan, x, attack, release, state, SmoothPass)

    def adjoint(
        self, grad_y: Array, a: Array, y: Array, state: Array, timing: Timing, want_a: bool
    ) -> tuple[Array, Array | None, Array]:
        grad_x, _, grad_a, grad_state = self._adjoint(
            grad_y, None, a, None, y, state, timing, False, want_a
        )
        return grad_x, grad_a, grad_state

    def fir_adjoint(
        self, grad_y: Array, b: Array, x: Array, state: Array, timing: Timing, want_b: bool
    ) -> tuple[Array, Array | None, Array]:
        grad_x, grad_b, _, grad_state = self._adjoint(
            grad_y, b, None, x, None, state, timing, want_b, False
        )
        return grad_x, grad_b, grad_state

    def iir_adjoint(self, grad_y: Array, b: Array, a: Array, *rest: Any) -> Any:
        method = self._adjoint if fuses(b.shape, a.shape) else super().iir_adjoint
        return method(grad_y, b, a, *rest)

    def smooth_adjoint(
        self, grad_y: Array, x: Array, attack: Array, release: Array, y: Array, state: Array
    ) -> tuple[Array, Array, Array, Array]:
        plan = plan_smooth(y.shape, x.dtype, x.shape, attack.shape, release.shape, state.shape)
        inputs, shape = (grad_y, x, attack, release, state, y), plan.state_shape
        return self._gradients(plan, inputs, shape, shape)

    def _adjoint(
        self,
        grad_y: Array,
        b: Array | None,
        a: Array | None,
        x: Array,
        y: Array,
        state: Array,
        timing: Timing,
        want_b: bool,
        want_a: bool,
    ) -> tuple[Array, Array | None, Array | None, Array]:
        """The adjoint of `iir`, or of its half whose coefficients are not None."""
        b_shape, a_shape = None if b is None else b.shape, None if a is None else a.shape
        # An array that the kernel will not read is replaced by one that is there anyway.
        grad_y = np.ascontiguousarray(grad_y)
        x, y = x if want_b else grad_y, y if want_a else grad_y
        inputs = (grad_y, x, a if b is None else b, b if a is None else a, state, y)
        plan = plan_filter(grad_y.shape, x.dtype, x.shape, b_shape, a_shape, state.shape, timing)
        return self._gradients(
            plan, inputs, b_shape if want_b else None, a_shape if want_a else None
        )

    def _filter(
        self, plan: Plan, x: Array, b: Array, a: Array, state: Array, kind: type[Pass] = Pass
    ) -> Array:
        y = empty(plan.signal_shape, x.dtype)
        self._run(plan, (x.ravel(), b.ravel(), a.ravel(), state.ravel()), (y.ravel(),), (), kind)
        return y

    def _gradients(
        self, plan: Plan, inputs: Sequence[Array], b_shape: Shape | None, a_shape: Shape | None
    ) -> tuple[Array, Array, Array, Array]:
        """Return the gradients in x, b, a and state. One with no shape is not computed."""
        dtype = inputs[0].dtype
        grad_x, grad_state = empty(plan.signal_shape, dtype), np.zeros(plan.state_shape, dtype)
        allocate, wide = (recycled, dtype) if plan.sum_type is None else (np.zeros, plan.sum_type)
        grad_b, grad_a = allocate(b_shape or 0, wide), allocate(a_shape or 0, wide)
        read = tuple([array.ravel() for array in inputs])
        written = grad_x.ravel(), grad_state.ravel()
        self._run(plan, read, written, (grad_b.ravel(), grad_a.ravel()), AdjointPass)
        if wide != dtype:
            with np.errstate(over="ignore", under="ignore"):
                grad_b, grad_a = grad_b.astype(dtype), grad_a.astype(dtype)
        return grad_x, grad_b if b_shape else None, grad_a if a_shape else None, grad_state

    def _run(self, plan: Plan, read: Flat, written: Flat, sums: Flat, kind: type[Pass]) -> None:
        """Share the batch rows out among threads. Different rows may add to the same `sums`."""
        if plan.kernel is None:
            return
        threads = plan.useful_threads
        if threads > 1:
            threads = min(threads, self._thread_limit, allowed_threads())
        if plan.cuts_time:
            for row in range(plan.rows):
                run_in_stretches(kind(plan, row, read, written + sums), max(threads, 1))
            return
        if threads <= 1:
            plan.entry(read, written + sums, plan.layout, plan.sizes, 0, plan.rows)
            return
        tasks: list[Any] = []
        shares: list[tuple[Array, Array]] = []
        for first, end in share_rows(plan.rows, plan.lanes, threads):
            pairs = zip(sums, plan.shared, strict=False)
            own = tuple(np.zeros_like(s) if tasks and shared else s for s, shared in pairs)
            arguments = read, written + own, plan.layout, plan.sizes, first, end
            tasks.append(functools.partial(plan.entry, *arguments))
            shares += zip(sums, own, strict=True)
        run_together(tasks)
        with np.errstate(over="ignore", invalid="ignore"):
            for total, share in shares:
                if share is not total:
                    total += share


_limited = functools.cache(NumbaBackend)
