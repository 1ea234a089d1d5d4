"""Runs a kernel on a call's arrays: in one piece, with its rows on threads, or cut in time."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from allpole.protocol import Array, Signature
from allpole_backends.numba._choice import Choice, Tuning
from allpole_backends.numba._layout import CARRIED, GRAD_A, GRAD_B, STATE, A, B, Kept, row_of
from allpole_backends.numba._threads import run_together, share_rows
from allpole_backends.numba.stretches._seams import run_in_stretches
from allpole_backends.numba.stretches._windows import AdjointPass, Pass, SmoothPass


class Launch:
    """All that follows from a signature and its arrays' strides."""

    def __init__(
        self,
        signature: Signature,
        choice: Choice,
        tuning: Tuning,
        layout: np.ndarray,
        copies: list[tuple[int, Kept]],
        back: bool,
    ) -> None:
        self.choice, self._tuning, self._layout, self._copies = choice, tuning, layout, copies
        self._batch, self._dtype, self._back = signature.batch, signature.dtype, back
        self._rows, self._switches = math.prod(self._batch), signature.filter == "smooth"
        # An empty block should not wait for a compiler.
        is_empty = not (self._rows and signature.x[-1])
        self._kernel, self._space = (_carry_state, 0) if is_empty else choice.compile(False)

    def run(self, arrays: tuple[Array, ...]) -> None:
        """`arrays` has an array or None for each slot."""
        choice, tuning = self.choice, self._tuning
        if self._copies:
            tidied = list(arrays)
            for slot, kept in self._copies:
                tidied[slot] = arrays[slot][kept].copy()
            arrays = tuple(tidied)
        threads = choice.useful_threads
        if threads > 1:
            threads = min(threads, tuning.thread_limit, tuning.count_threads())
        if tuning.report:
            tuning.tell(
                self._back, choice.path, "copy" * bool(self._copies), "threads" * (threads > 1)
            )
        if choice.cuts_time:
            self._run_in_stretches(arrays, max(threads, 1))
        elif threads > 1:
            self._run_on_threads(arrays, threads)
        else:
            self._run_rows(arrays, 0, self._rows)

    def _run_rows(self, arrays: tuple[Array, ...], first: int, end: int) -> None:
        space = np.empty(self._space, self._dtype) if self._space else None
        self._kernel(arrays, space, self._layout, self.choice.sizes, first, end)

    def _run_on_threads(self, arrays: tuple[Array, ...], threads: int) -> None:
        """Where batch rows add to the same gradient, each thread but the first gets its own."""
        pairs = zip((GRAD_B, GRAD_A), self.choice.shared, strict=True)
        shared = [
            slot for slot, is_so in pairs if is_so and self._back and arrays[slot] is not None
        ]
        shares = share_rows(self._rows, self.choice.lanes, threads)
        own = [arrays] + [
            tuple(
                np.zeros_like(each) if slot in shared else each for slot, each in enumerate(arrays)
            )
            for _ in shares[1:]
        ]
        work = zip(own, shares, strict=True)
        run_together([functools.partial(self._run_rows, each, *share) for each, share in work])
        with np.errstate(over="ignore", invalid="ignore"):
            for slot in shared:
                for each in own[1:]:
                    np.add(arrays[slot], each[slot], out=arrays[slot])

    def _run_in_stretches(self, arrays: tuple[Array, ...], threads: int) -> None:
        kind = AdjointPass if self._back else SmoothPass if self._switches else Pass
        with_rows = () if self._switches else (B, A, GRAD_B, GRAD_A)
        for index in np.ndindex(self._batch):
            row = [row_of(each, index, slot in with_rows) for slot, each in enumerate(arrays)]
            probe_samples = self._tuning.first_probe_samples
            paths = run_in_stretches(kind(self.choice, row), threads, probe_samples)
            self._tuning.tell(self._back, *paths)


def _carry_state(arrays: Sequence[Array], *_: object) -> None:
    """The kernel for no samples. An adjoint's results are zeros already."""
    if len(arrays) == CARRIED + 1 and arrays[CARRIED] is not None and arrays[CARRIED].size:
        arrays[CARRIED][...] = arrays[STATE]
