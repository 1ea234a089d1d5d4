"""Allocates a call's results, and launches the kernel that suits the strides of its arrays."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from allpole.protocol import Array, Backend, Inputs, Plan, Signature, Wanted
from allpole_backends.numba._choice import Tuning, choose, reads_planes
from allpole_backends.numba._launch import Launch
from allpole_backends.numba._layout import (
    GRAD_B,
    GRAD_Y,
    WITH_ROWS,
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
        most = max(math.prod(shape or ()) for shape in (self._signal_shape, *signature.shapes))
        self._allocate = allocator_for(most * self._dtype.itemsize)
        self._launches: dict[tuple[object, ...], tuple[Launch | None]] = {}

    def run(self, inputs: Inputs, want_state: bool) -> tuple[Array, Array | None]:
        (x, b, a, state), samples = inputs[:4], inputs[4] if len(inputs) > 4 else None
        state = self._rest if state is None else state
        rows = b is None or b.strides, a is None or a.strides, samples is None or samples.strides
        key, read = (x.strides, rows, state.strides), (x, b, a, state, samples)
        (launch,) = self._launches.get(key) or self._prepare(key, (*read, None))
        if launch is None:
            return super().run(inputs, want_state)
        y = np.empty(self._signal_shape, self._dtype)
        carried = np.empty(self._state_shape, self._dtype) if want_state else None
        launch.run((*read, y, carried), self._tuning)
        return y, carried

    def adjoint(
        self, grad_y: Array, inputs: Inputs, y: Array, wanted: Wanted, grad_state: Array = None
    ) -> Inputs:
        (x, b, a, state, samples), dtype = (*inputs, None)[:5], self._dtype
        reads_x, reads_y = self.signature.reads(wanted)
        x, y, state = (
            x if reads_x else None,
            y if reads_y else None,
            self._rest if state is None else state,
        )
        read, signals = (
            (x, b, a, state, samples, y),
            (x is None or x.strides, y is None or y.strides),
        )
        rows = b is None or b.strides, a is None or a.strides, samples is None or samples.strides
        wants = wanted[1], wanted[2], samples is not None and wanted[4]
        key = wants, grad_y.strides, signals, rows, state.strides
        (launch,) = self._launches.get(key) or self._prepare(key, read, grad_y, *wants)
        if launch is None:
            return super().adjoint(grad_y, inputs, y, wanted, grad_state)
        grad_x, carried = np.empty(self._signal_shape, dtype), np.zeros(self._state_shape, dtype)
        if grad_state is not None:
            carried[...] = grad_state
        sums: list[Array] = [None, None, None]
        for index, like in enumerate((b, a, samples)):
            if wants[index]:
                sums[index] = self._new_sum(launch, index, like)
        launch.run((*read, carried, grad_y, grad_x, *sums), self._tuning)
        if launch.has_wide_sums:
            with np.errstate(over="ignore", under="ignore"):
                sums = [None if each is None else each.astype(dtype, copy=False) for each in sums]
        return (grad_x, sums[0], sums[1], carried, sums[2])[: len(inputs)]

    def _new_sum(self, launch: Launch, index: int, like: Array) -> Array:
        """Allocate the gradient in `b`, `a` or `samples`, which `index` counts."""
        shape, sum_types = (
            self._state_shape if self._switches else like.shape,
            launch.choice.sum_types,
        )
        if sum_types is not None:
            return np.zeros(shape, sum_types[index])
        if launch.inner_steps[
            GRAD_B + index
        ]:  # It lies as its argument does, or autograd would copy it.
            return in_planes(self._allocate, shape, self._dtype)
        return self._allocate(shape, self._dtype)

    def _prepare(self, key: tuple[object, ...], *arguments: Any) -> tuple[Launch | None]:
        if len(self._launches) >= _MOST_LAUNCHES:
            self._launches.clear()
        found = self._launches[key] = (self._lay_out(*arguments),)
        return found

    def _lay_out(self, read: Sequence[Array], grad_y: Array = None, *wants: bool) -> Launch | None:
        signature, back = self.signature, grad_y is not None
        arrays, copies, planes = [*read, None, grad_y], [], []
        for slot, array in enumerate(arrays):
            has_rows = slot in WITH_ROWS and not self._switches
            # Rows that repeat along time are one constant row, unless each needs its gradient.
            may_merge = has_rows and not (back and wants[WITH_ROWS.index(slot)])
            if array is not None and has_rows and reads_planes(signature) and has_planes(array):
                planes.append(slot)
            elif array is not None and (kept := kept_part(array, has_rows, may_merge)):
                arrays[slot] = np.empty(array[kept].shape, self._dtype)  # It stands for the copy.
                copies.append((slot, kept))
        placed: list[Array] = [*signature.complete(arrays[:Y]), None][:Y]
        rows = (placed[slot] for slot in WITH_ROWS)
        frames = [
            None if each is None else 1 if self._switches else each.shape[-2] for each in rows
        ]
        choice = choose(signature, frames, bool(planes), back, self._tuning)
        if choice is None:
            self._tuning.tell(back, "in parts")
            return None
        signal, carried = self._signal_shape, self._state_shape
        placed += [arrays[Y] if back else signal, carried]
        if back:
            sums: list[Array] = [carried, carried] if self._switches else [signature.b, signature.a]
            for slot in planes if choice.sum_types is None else ():
                sums[slot - B] = in_planes(np.empty, placed[slot].shape, self._dtype)
            placed += [arrays[GRAD_Y], signal, *sums, signature.samples]
        layout = lay_out(placed, self._batch, self._dtype, signature.is_stacked)
        return Launch(signature, choice, layout, copies)
