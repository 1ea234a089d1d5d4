"""Runs one row's filter, or its adjoint, on evenly spaced windows of time.

To a kernel the windows are batch rows: only the table of where each row lies is different.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from allpole.protocol import Array
from allpole_backends.numba._choice import Choice
from allpole_backends.numba._layout import (
    CARRIED,
    GRAD_A,
    GRAD_B,
    GRAD_X,
    GRAD_Y,
    STATE,
    A,
    B,
    X,
    Y,
    table,
)

Places = dict[int, tuple[Array, int, int]]
"""For some slots: a flat array or None, where the first window starts, and the step to the next."""


class Windows(NamedTuple):
    """Times count from where the pass begins, which for an adjoint is the signal's end."""

    start: int
    samples: int
    number: int = 1
    spacing: int = 0


class Pass:
    """The forward pass. States are `(windows, order)`, and each method returns the next ones."""

    is_backwards, source, result = False, X, Y
    longest_warm_up = 0.25
    """As a share of a stretch. The probe, the warm-up and the check each take as long."""

    def __init__(self, choice: Choice, row: Sequence[Array]) -> None:
        """`row` has a flat array or None for each slot."""
        self._choice, self._row = choice, row
        self.length, hop, self._frames, _ = choice.sizes
        self.hop, self.lanes = hop if self._frames > 1 else 1, choice.lanes
        self.dtype, self.order = row[STATE].dtype, row[STATE].size

    def first_state(self) -> np.ndarray:
        return self._row[CARRIED if self.is_backwards else STATE][None]

    def run(self, windows: Windows, states: np.ndarray, *, alone: bool = False) -> np.ndarray:
        """Compute the results. `alone` takes the kernel for one row, which may need compiling."""
        if not windows.samples:
            return states
        return self._launch(windows, states, self._place_sums(windows), alone)

    def rehearse(self, windows: Windows, states: np.ndarray) -> np.ndarray:
        """Like `run`, but only the states count. The windows must be run again."""
        return self._launch(windows, states, {}, False)

    def ring(self, windows: Windows, states: np.ndarray) -> np.ndarray:
        """Like `rehearse`, with no input."""
        silence, spare = np.zeros((2, windows.samples), self.dtype)
        places = {self.source: (silence, 0, 0), self.result: (spare, 0, 0)}
        return self._launch(windows, states, places, False)

    def keep_sums_apart(self, samples: int, count: int) -> None:
        """Give each stretch sums of its own, so that it can run on any thread, and run again."""

    def forget_sums(self, stretch: Windows) -> None:
        """Take back what a stretch added to the sums."""

    def finish(self, state: np.ndarray) -> None:
        """Hand over the last state and the sums."""
        if self._row[CARRIED] is not None:
            self._row[CARRIED][:] = state[0]

    def _place_sums(self, windows: Windows) -> Places:
        return {}

    def _place(self, windows: Windows) -> tuple[int, int]:
        """Return the first window's place in the signal, and the step to the next."""
        if self.is_backwards:
            return self.length - windows.start - windows.samples, -windows.spacing
        return windows.start, windows.spacing

    def _frame(self, sample: int) -> int:
        return sample // self.hop if self._frames > 1 else 0

    def _launch(self, windows: Windows, states: np.ndarray, given: Places, alone: bool) -> Array:
        row, (start, spacing), (_, samples, number, _) = self._row, self._place(windows), windows
        frame, frames, (taps, poles) = self._frame(start), self._frame(spacing), self._choice.widths
        carried = states.copy()
        places: Places = {slot: (row[slot], start, spacing) for slot in range(len(row))}
        places[B] = row[B], frame * taps, frames * taps
        places[A] = row[A], frame * poles, frames * poles
        places[STATE] = places[CARRIED] = carried.ravel(), 0, self.order
        if self.is_backwards:
            places[STATE] = self._past(start, spacing, number).ravel(), 0, self.order
            places[GRAD_B] = places[GRAD_A] = None, 0, 0
        arrays, firsts, steps = zip(*(places | given).values(), strict=True)
        layout = table((0 if a is None else a.nbytes for a in arrays), [], [[number, *steps]])
        arrays = tuple(None if a is None else a[i:] for a, i in zip(arrays, firsts, strict=True))
        frames_left = self._frames - self._frame(start + max(spacing, 0) * (number - 1))
        sizes = samples, self.hop if self._frames > 1 else samples, frames_left, taps + poles
        kernel, space = self._choice.compile(alone)
        kernel(arrays, np.empty(space, self.dtype), layout, sizes, 0, number)
        return carried

    def _past(self, start: int, spacing: int, number: int) -> np.ndarray:
        """Read the forward state out of the signals that are there, at evenly spaced samples."""
        past = np.tile(self._row[STATE], (number, 1))
        zeros, times = self.order - self._choice.widths[1], start + spacing * np.arange(number)
        for signal, part in ((self._row[X], past[:, :zeros]), (self._row[Y], past[:, zeros:])):
            if signal is not None and part.size:
                index = times[:, None] - 1 - np.arange(part.shape[1])
                older = part[0, np.maximum(-1 - index, 0)]
                part[:] = np.where(index >= 0, signal[np.maximum(index, 0)], older)
        return past


class SmoothPass(Pass):
    """`smooth` is not linear, but two runs approach each other at least at its slower rate."""

    longest_warm_up = 1.0

    def ring(self, windows: Windows, states: np.ndarray) -> np.ndarray:
        kept = np.maximum(abs(1 - self._row[B][0]), abs(1 - self._row[A][0]), dtype=float)
        return states * kept**windows.samples


class AdjointPass(Pass):
    """Its state is the gradient in the forward state."""

    is_backwards, source, result = True, GRAD_Y, GRAD_X

    def __init__(self, choice: Choice, row: Sequence[Array]) -> None:
        super().__init__(choice, row)
        widths = zip((GRAD_B, GRAD_A), choice.widths, strict=True)
        self._sums = [(slot, row[slot], width) for slot, width in widths if row[slot] is not None]
        self._stretch_samples, self._count = self.length + 1, 0

    def keep_sums_apart(self, samples: int, count: int) -> None:
        if self._choice.sum_type is not None:
            # Neighbours share the row of coefficients at their seam, so each gets one row more.
            self._stretch_samples, self._count = samples, count
            self._sums = [
                (slot, np.zeros((self._frames + count) * width, total.dtype), width)
                for slot, total, width in self._sums
            ]

    def forget_sums(self, stretch: Windows) -> None:
        first = self._sum_row(self._place(stretch)[0])
        for _, sums, width in self._sums if self._count else ():
            sums[first * width :][: self._sum_row(stretch.samples) * width] = 0

    def finish(self, state: np.ndarray) -> None:
        super().finish(state)
        frames, count = self._frame(self._stretch_samples), self._count
        for slot, sums, width in self._sums if count else ():
            total, sums = self._row[slot].reshape(-1, width), sums.reshape(-1, width)
            parts = sums[: count * (frames + 1)].reshape(count, frames + 1, width)
            total[count * frames :] += sums[count * (frames + 1) :]
            total[: count * frames] += parts[:, :-1].reshape(-1, width)
            np.add.at(total, frames * np.arange(1, count + 1), parts[:, -1])

    def _place_sums(self, windows: Windows) -> Places:
        start, spacing = self._place(windows)
        first, step = self._sum_row(start), -self._sum_row(-spacing)
        return {slot: (sums, first * width, step * width) for slot, sums, width in self._sums}

    def _sum_row(self, sample: int) -> int:
        return self._frame(sample) + min(sample // self._stretch_samples, self._count)
