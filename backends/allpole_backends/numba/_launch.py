"""Runs a kernel on a call's arrays: in one piece, with its rows on threads, or cut in time."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from allpole.protocol import Array, Signature
from allpole_backends.numba._choice import Choice, Tuning
from allpole_backends.numba._compile import Kernel
from allpole_backends.numba._layout import (
    CARRIED,
    GRAD_A,
    GRAD_B,
    INNER_STEPS,
    SLOTS,
    STATE,
    A,
    B,
    Kept,
    row_of,
)
from allpole_backends.numba._threads import run_together, share_rows
from allpole_backends.numba.stretches._seams import run_in_stretches
from allpole_backends.numba.stretches._windows import Pass, Windows

Copies = list[tuple[int, Kept]]
"""The slots whose arrays a kernel cannot read where they lie, and the part of each to copy."""


class Launch:
    """All that follows from a signature and its arrays' strides."""

    def __init__(self, signature: Signature, choice: Choice, layout: Array, copies: Copies) -> None:
        self.choice, self._layout, self._copies = choice, layout, copies
        self._batch, self._dtype = signature.batch, signature.dtype
        self._rows, self._switches = math.prod(self._batch), signature.filter == "smooth"
        self.inner_steps = layout.ravel()[INNER_STEPS:][:SLOTS].tolist()
        self.has_wide_sums = any(each != self._dtype for each in choice.sum_types or ())
        self._kernel: Kernel = _carry_state  # An empty block should not wait for a compiler.
        self._space = 0
        if self._rows and signature.x[-1]:
            self._kernel, self._space = choice.compile(False)

    def run(self, arrays: tuple[Array, ...], tuning: Tuning) -> None:
        """`arrays` has an array or None for each slot."""
        choice = self.choice
        if self._copies:
            tidied = list(arrays)
            for slot, kept in self._copies:
                tidied[slot] = arrays[slot][kept].copy()
            arrays = tuple(tidied)
        threads = choice.useful_threads
        if threads > 1:
            threads = min(threads, tuning.thread_limit, tuning.count_threads())
        if tuning.report:
            paths = choice.path, "copy" * bool(self._copies), "threads" * (threads > 1)
            tuning.tell(len(arrays) == SLOTS, *paths)
        if choice.cuts_time:
            self._run_in_stretches(arrays, max(threads, 1), tuning)
        elif threads > 1:
            self._run_on_threads(arrays, threads)
        else:
            space = np.empty(self._space, self._dtype) if self._space else None
            self._kernel(arrays, space, self._layout, choice.sizes, 0, self._rows)

    def _run_on_threads(self, arrays: tuple[Array, ...], threads: int) -> None:
        """Where batch rows add to the same gradient, each thread but the first gets its own."""
        sums = zip(range(GRAD_B, SLOTS), arrays[GRAD_B:], self.choice.shared, strict=False)
        shared = [slot for slot, total, is_shared in sums if is_shared and total is not None]
        shares, own = share_rows(self._rows, self.choice.lanes, threads), [arrays]
        for _ in shares[1:]:
            own.append(tuple(np.zeros_like(a) if i in shared else a for i, a in enumerate(arrays)))
        tasks, plan = [], (self._layout, self.choice.sizes)
        for each, share in zip(own, shares, strict=True):
            space = np.empty(self._space, self._dtype)
            tasks.append(functools.partial(self._kernel, each, space, *plan, *share))
        run_together(tasks)
        with np.errstate(over="ignore", invalid="ignore"):
            for slot in shared:
                for each in own[1:]:
                    np.add(arrays[slot], each[slot], out=arrays[slot])

    def _run_in_stretches(self, arrays: tuple[Array, ...], threads: int, tuning: Tuning) -> None:
        with_rows = () if self._switches else (B, A, GRAD_B, GRAD_A)
        for number, index in enumerate(np.ndindex(self._batch)):
            row = [row_of(each, index, slot in with_rows) for slot, each in enumerate(arrays)]
            one = Pass(self.choice, row, self.inner_steps, self._switches)
            if paths := run_in_stretches(one, threads, tuning.first_probe_samples):
                tuning.tell(one.is_backwards, *paths)
            elif number + 1 < self._rows:  # Rows that are not cut are quicker side by side.
                space, sizes = np.empty(self._space, self._dtype), self.choice.sizes
                self._kernel(arrays, space, self._layout, sizes, number, self._rows)
                return tuning.tell(one.is_backwards, "uncut, interleaved")
            else:
                one.finish(one.run(Windows(0, one.length), one.first_state, alone=True))
                tuning.tell(one.is_backwards, "uncut")


def _carry_state(arrays: Sequence[Array], *_: object) -> None:
    """The kernel for no samples. An adjoint's results are zeros already."""
    if len(arrays) < SLOTS and arrays[CARRIED] is not None and arrays[CARRIED].size:
        arrays[CARRIED][...] = arrays[STATE]
