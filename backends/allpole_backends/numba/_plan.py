"""Allocates a call's results, and launches the kernel that suits the strides of its arrays."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from allpole.protocol import Array, Backend, Inputs, Plan, Signature
from allpole_backends.numba._choice import Tuning, choose, reads_planes
from allpole_backends.numba._launch import Launch
from allpole_backends.numba._layout import (
    GRAD_A,
    GRAD_B,
    GRAD_Y,
    A,
    B,
    Y,
    has_planes,
    in_planes,
    kept_part,
    lay_out,
)
from allpole_backends.numba._outputs import allocator_for

_MOST_LAUNCHES = 16


class KernelPlan(Plan):
    """Where no single kernel serves, it runs the filter in parts, on the methods of `backend`."""

    def __init__(self, backend: Backend, signature: Signature, tuning: Tuning) -> None:
        super().__init__(backend, signature)
        self._tuning, self._dtype = tuning, signature.dtype
        self._switches = signature.filter == "smooth"
        self._rest = np.full(signature.state, self._switches, signature.dtype)
        self._batch = signature.batch
        self._signal_shape = (*self._batch, signature.x[-1])
        sections = signature.state[: signature.is_stacked]
        self._state_shape = (*sections, *self._batch, signature.state[-1])
        most = max(
            math.prod(shape or ()) for shape in (self._signal_shape, signature.b, signature.a)
        )
        self._allocate = allocator_for(most * self._dtype.itemsize)
        self._launches: dict[tuple[object, ...], tuple[Launch | None]] = {}

    def run(self, inputs: Inputs, want_state: bool) -> tuple[Array, Array | None]:
        x, b, a, state = inputs
        state = self._rest if state is None else state
        key = x.strides, b is None or b.strides, a is None or a.strides, state.strides
        (launch,) = self._launches.get(key) or self._prepare(key, (x, b, a, state, None))
        if launch is None:
            return super().run(inputs, want_state)
        y = np.empty(self._signal_shape, self._dtype)
        carried = np.empty(self._state_shape, self._dtype) if want_state else None
        launch.run((x, b, a, state, y, carried), self._tuning)
        return y, carried

    def adjoint(
        self, grad_y: Array, inputs: Inputs, y: Array, want_b: bool, want_a: bool
    ) -> tuple[Array, Array | None, Array | None, Array]:
        (x, b, a, state), dtype, switches = inputs, self._dtype, self._switches
        state = self._rest if state is None else state
        x, y = x if want_b or switches else None, y if want_a or switches else None
        read, signals = (x, b, a, state, y), (x is None or x.strides, y is None or y.strides)
        rows = b is None or b.strides, a is None or a.strides
        key = want_b, want_a, grad_y.strides, signals, rows, state.strides
        (launch,) = self._launches.get(key) or self._prepare(key, read, grad_y, want_b, want_a)
        if launch is None:
            return super().adjoint(grad_y, inputs, y, want_b, want_a)
        grad_x, grad_state = np.empty(self._signal_shape, dtype), np.zeros(self._state_shape, dtype)
        wide = launch.choice.sum_type
        allocate, wide = (self._allocate, dtype) if wide is None else (np.zeros, wide)
        for_b = for_a = allocate
        if launch.has_planes:  # A gradient lies as its argument does, or autograd would copy it.
            transposed = functools.partial(in_planes, allocate)
            for_b, for_a = (
                transposed if launch.inner_steps[i] else allocate for i in (GRAD_B, GRAD_A)
            )
        grad_b = for_b(self._state_shape if switches else b.shape, wide) if want_b else None
        grad_a = for_a(self._state_shape if switches else a.shape, wide) if want_a else None
        launch.run((*read, grad_state, grad_y, grad_x, grad_b, grad_a), self._tuning)
        if wide is not dtype and wide != dtype:
            with np.errstate(over="ignore", under="ignore"):
                grad_b = None if grad_b is None else grad_b.astype(dtype)
                grad_a = None if grad_a is None else grad_a.astype(dtype)
        return grad_x, grad_b, grad_a, grad_state

    def _prepare(self, key: tuple[object, ...], *arguments: Any) -> tuple[Launch | None]:
        if len(self._launches) >= _MOST_LAUNCHES:
            self._launches.clear()
        found = self._launches[key] = (self._lay_out(*arguments),)
        return found

    def _lay_out(self, read: Sequence[Array], grad_y: Array = None, *wants: bool) -> Launch | None:
        signature, back = self.signature, grad_y is not None
        arrays, copies, planes = [*read, None, grad_y], [], []
        for slot, array in enumerate(arrays):
            has_rows = slot in (B, A) and not self._switches
            # Rows that repeat along time are one constant row, unless each needs its gradient.
            may_merge = has_rows and not (back and wants[slot - B])
            if array is not None and has_rows and reads_planes(signature) and has_planes(array):
                planes.append(slot)
            elif array is not None and (kept := kept_part(array, has_rows, may_merge)):
                arrays[slot] = np.empty(array[kept].shape, self._dtype)  # It stands for the copy.
                copies.append((slot, kept))
        x, b, a, state = signature.complete(arrays[:4])
        frames = {1 if self._switches else each.shape[-2] for each in (b, a) if each is not None}
        choice = choose(signature, frames, bool(planes), back, self._tuning)
        if choice is None:
            self._tuning.tell(back, "in parts")
            return None
        signal, carried = self._signal_shape, self._state_shape
        placed: list[Array] = [x, b, a, state, arrays[Y] if back else signal, carried]
        if back:
            sums: list[Array] = [carried, carried] if self._switches else [signature.b, signature.a]
            for slot in planes if choice.sum_type is None else ():
                sums[slot - B] = in_planes(np.empty, placed[slot].shape, self._dtype)
            placed += [arrays[GRAD_Y], signal, *sums]
        layout = lay_out(placed, self._batch, self._dtype, signature.is_stacked)
        return Launch(signature, choice, layout, copies)
