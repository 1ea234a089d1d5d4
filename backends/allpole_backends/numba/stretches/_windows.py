"""Runs one row's filter, or its adjoint, on evenly spaced windows of time.

To a kernel the windows are batch rows: only the table of where each row lies is different.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from allpole.protocol import Array
from allpole_backends.numba import _layout as slots
from allpole_backends.numba._choice import Choice
from allpole_backends.numba._layout import CARRIED, GRAD_A, GRAD_B, STATE, A, B, X, Y

Places = dict[int, tuple[Array, int, int]]
"""For some slots: a flat array or None, where the first window starts, and the step to the next."""


class Windows(NamedTuple):
    """Times count from where the pass begins, which for an adjoint is the signal's end."""

    start: int
    samples: int
    number: int = 1
    spacing: int = 0


class Pass:
    """States are `(windows, order)`. An adjoint's state is the gradient in the forward state."""

    def __init__(
        self, choice: Choice, row: Sequence[Array], planes: list[int], switches: bool
    ) -> None:
        """`row` has a flat array or None for each slot, and `planes` the step between its planes.

        `switches` tells that the filter is `smooth`.
        """
        self._choice, self._row, self.is_backwards = choice, row, len(row) == slots.SLOTS
        self.length, hop, self._frames = choice.sizes[:3]
        self.hop, self.lanes = hop if self._frames > 1 else 1, choice.lanes
        self.dtype, self.order = row[STATE].dtype, row[STATE].size
        self.first_state = row[CARRIED if self.is_backwards else STATE][None]
        self._switches, self._is_linear = switches, self.is_backwards or not switches
        # As a share of a stretch. Where ringing is computed, a probe and a check each take as long.
        self.longest_warm_up = 0.25 if self._is_linear else 1.0
        widths = zip((B, A, GRAD_B, GRAD_A), 2 * choice.widths, strict=True)
        self._planes, self._row_steps = planes, [1 if planes[slot] else n for slot, n in widths]
        sums = zip((GRAD_B, GRAD_A), row[GRAD_B:], self._row_steps[2:], strict=False)
        self._sums = [(slot, total, width) for slot, total, width in sums if total is not None]
        self._stretch_samples, self._count = self.length + 1, 0

    def run(self, windows: Windows, states: np.ndarray, *, alone: bool = False) -> np.ndarray:
        """Return the next states. `alone` takes the kernel for one row, and may compile it."""
        start, spacing = self._place(windows)
        first, step = self._sum_row(start), -self._sum_row(-spacing)
        places = {slot: (sums, first * width, step * width) for slot, sums, width in self._sums}
        return self._launch(windows, states, places, alone) if windows.samples else states

    def rehearse(self, windows: Windows, states: np.ndarray) -> np.ndarray:
        """Like `run`, but only the states count. The windows must be run again."""
        return self._launch(windows, states, {}, False)

    def ring(self, windows: Windows, states: np.ndarray) -> np.ndarray:
        """Like `rehearse`, with no input. Two runs of `smooth` meet at least at its slower rate."""
        if not self._is_linear:
            kept = np.maximum(abs(1 - self._row[B][0]), abs(1 - self._row[A][0]), dtype=float)
            return states * kept**windows.samples
        source, result = (slots.GRAD_Y, slots.GRAD_X) if self.is_backwards else (X, Y)
        silence, spare = np.zeros((2, windows.samples), self.dtype)
        return self._launch(
            windows, states, {source: (silence, 0, 0), result: (spare, 0, 0)}, False
        )

    def keep_sums_apart(self, samples: int, count: int) -> None:
        """Give each stretch sums of its own, so that it can run on any thread, and run again."""
        if self._choice.sum_types is not None:
            # Neighbours share the row of coefficients at their seam, so each gets one row more.
            self._stretch_samples, self._count, rows = samples, count, self._frames + count
            self._sums = [(slot, np.zeros(rows * n, sums.dtype), n) for slot, sums, n in self._sums]

    def forget_sums(self, stretch: Windows) -> None:
        first = self._sum_row(self._place(stretch)[0])
        for _, sums, width in self._sums if self._count else ():
            sums[first * width :][: self._sum_row(stretch.samples) * width] = 0

    def finish(self, state: np.ndarray) -> None:
        """Hand over the last state and the sums."""
        if self._row[CARRIED] is not None:
            self._row[CARRIED][:] = state[0]
        frames, count = self._frame(self._stretch_samples), self._count
        for slot, sums, width in self._sums if count else ():
            total, sums = self._row[slot].reshape(-1, width), sums.reshape(-1, width)
            parts = sums[: count * (frames + 1)].reshape(count, frames + 1, width)
            total[count * frames :] += sums[count * (frames + 1) :]
            total[: count * frames] += parts[:, :-1].reshape(-1, width)
            np.add.at(total, frames * np.arange(1, count + 1), parts[:, -1])

    def _place(self, windows: Windows) -> tuple[int, int]:
        """Return the first window's place in the signal, and the step to the next."""
        if self.is_backwards:
            return self.length - windows.start - windows.samples, -windows.spacing
        return windows.start, windows.spacing

    def _frame(self, sample: int) -> int:
        return sample // self.hop if self._frames > 1 else 0

    def _sum_row(self, sample: int) -> int:
        return self._frame(sample) + min(sample // self._stretch_samples, self._count)

    def _launch(self, windows: Windows, states: np.ndarray, given: Places, alone: bool) -> Array:
        row, (start, spacing), (_, samples, number, _) = self._row, self._place(windows), windows
        frame, frames = self._frame(start), self._frame(spacing)
        places: Places = {slot: (array, start, spacing) for slot, array in enumerate(row)}
        for slot, step in zip((B, A), self._row_steps, strict=False):
            places[slot] = row[slot], frame * step, frames * step
        places[STATE] = places[CARRIED] = (carried := states.copy()).ravel(), 0, self.order
        if self.is_backwards:
            places[GRAD_B] = places[GRAD_A] = None, 0, 0
            if self._switches or GRAD_B in given or GRAD_A in given:
                places[STATE] = self._past(start, spacing, number).ravel(), 0, self.order
        arrays, firsts, steps = zip(*(places | given).values(), strict=True)
        sizes_bytes = (0 if array is None else array.nbytes for array in arrays)
        layout = slots.table(sizes_bytes, self._planes, [[number, *steps]])
        arrays = tuple(None if a is None else a[i:] for a, i in zip(arrays, firsts, strict=True))
        frames_left = self._frames - self._frame(start + max(spacing, 0) * (number - 1))
        sizes = (
            samples,
            self.hop if self._frames > 1 else samples,
            frames_left,
            self._choice.sizes[3],
        )
        kernel, space = self._choice.compile(alone)
        kernel(arrays, np.empty(space, self.dtype), layout, sizes, 0, number)
        return carried

    def _past(self, start: int, spacing: int, number: int) -> np.ndarray:
        """Read the forward state out of the signals that are there, at evenly spaced samples."""
        past = np.repeat(self._row[STATE][None], number, 0)
        zeros, times = self.order - self._choice.widths[1], start + spacing * np.arange(number)
        for signal, part in ((self._row[X], past[:, :zeros]), (self._row[Y], past[:, zeros:])):
            if signal is not None and part.size:
                index = times[:, None] - np.arange(1, part.shape[1] + 1)
                older = part[0].take(-1 - index, mode="clip")
                part[:] = np.where(index < 0, older, signal.take(index, mode="clip"))
        return past
