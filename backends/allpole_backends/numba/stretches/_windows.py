"""Runs one row's filter, or its adjoint, on evenly spaced windows of time.

To a kernel the windows are batch rows: only the table of where each row lies is different.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from allpole_backends.numba._layout import GRAD_A, GRAD_B, GRAD_STATE, STATE, A, B, X, Y, starts_of
from allpole_backends.numba._plans import Plan

Arrays = Sequence[np.ndarray]


class Windows(NamedTuple):
    """Times count from where the pass begins, which for an adjoint is the signal's end."""

    start: int
    samples: int
    number: int = 1
    spacing: int = 0


class Pass:
    """The forward pass. States are `(windows, order)`, and each method returns the next ones."""

    is_backwards = False
    longest_warm_up = 0.25
    """As a share of a stretch. The probe, the warm-up and the check each take as long."""

    def __init__(self, plan: Plan, row: int, read: Arrays, written: Arrays) -> None:
        self._plan, self._starts = plan, starts_of(plan.layout, row)
        self.length, hop, self._frames, _ = plan.sizes
        self.hop, self.lanes = hop if self._frames > 1 else 1, plan.lanes
        self.dtype, self.order, self.poles = read[0].dtype, plan.state_shape[-1], plan.widths[1]
        self._take(read, written)

    def first_state(self) -> np.ndarray:
        return self._state[None, : self.order]

    def run(self, windows: Windows, states: np.ndarray, *, alone: bool = False) -> np.ndarray:
        """Compute the results. `alone` takes the kernel for one row, which may need compiling."""
        if not windows.samples:
            return states
        return self._advance(windows, states, self._x, alone)

    def rehearse(self, windows: Windows, states: np.ndarray) -> np.ndarray:
        """Like `run`, but only the states count. The windows must be run again."""
        return self.run(windows, states)

    def ring(self, windows: Windows, states: np.ndarray) -> np.ndarray:
        """Like `rehearse`, with no input."""
        self._silence(self._y, windows)
        states = self._advance(windows, states, self._y, False)
        states[:, : self.order - self.poles] = 0
        return states

    def keep_sums_apart(self, samples: int, count: int) -> None:
        """Give each stretch sums of its own, so that it can run on any thread, and run again."""

    def forget_sums(self, stretch: Windows) -> None:
        """Take back what a stretch added to the sums."""

    def finish(self, state: np.ndarray) -> None:
        """Hand over the last state and the sums."""

    def _take(self, read: Arrays, written: Arrays) -> None:
        arrays = self._own((*read, *written), (X, B, A, STATE, Y))
        self._x, self._b, self._a, self._state, self._y = arrays

    def _own(self, arrays: Arrays, slots: Sequence[int]) -> list[np.ndarray]:
        return [array[self._starts[slot] :] for array, slot in zip(arrays, slots, strict=True)]

    def _advance(
        self, windows: Windows, states: np.ndarray, x: np.ndarray, alone: bool
    ) -> np.ndarray:
        start, spacing = self._place(windows)
        read = x[start:], *self._coefficients(start), states.ravel()
        self._launch(windows, read, (self._y[start:],), (0, 0), alone)
        return self._past(start + windows.samples, spacing, windows.number)

    def _place(self, windows: Windows) -> tuple[int, int]:
        """Return the first window's place in the signal, and the step to the next."""
        if self.is_backwards:
            return self.length - windows.start - windows.samples, -windows.spacing
        return windows.start, windows.spacing

    def _frame(self, sample: int) -> int:
        return sample // self.hop if self._frames > 1 else 0

    def _coefficients(self, sample: int) -> tuple[np.ndarray, np.ndarray]:
        frame, (taps, poles) = self._frame(sample), self._plan.widths
        return self._b[frame * taps :], self._a[frame * poles :]

    def _silence(self, signal: np.ndarray, windows: Windows) -> None:
        _view(signal, *self._place(windows), windows.number, windows.samples)[...] = 0

    def _past(self, sample: int, spacing: int, number: int) -> np.ndarray:
        """Read the forward state out of the signals, at evenly spaced samples."""
        past, zeros = np.empty((number, self.order), self.dtype), self.order - self.poles
        if sample + (number - 1) * spacing == 0:  # The signal's start comes last, if at all.
            number -= 1
            past[number] = self._state[: self.order]
        for signal, part in ((self._x, past[:number, :zeros]), (self._y, past[:number, zeros:])):
            if part.size:
                lags = part.shape[1]
                part[:] = _view(signal, sample - lags, spacing, number, lags)[:, ::-1]
        return past

    def _launch(
        self, windows: Windows, read: Arrays, written: Arrays, sum_steps: Sequence[int], alone: bool
    ) -> None:
        plan, (start, spacing), (_, samples, number, _) = self._plan, self._place(windows), windows
        frames, (taps, poles), order = self._frame(spacing), plan.widths, self.order
        steps = [number, spacing, frames * taps, frames * poles, order, spacing, order, *sum_steps]
        frames_left = self._frames - self._frame(start + max(spacing, 0) * (number - 1))
        sizes = samples, self.hop if self._frames > 1 else samples, frames_left, taps + poles
        kernel = plan.single() if alone else plan.entry
        kernel(tuple(read), tuple(written), np.array([steps]), sizes, 0, number)


class SmoothPass(Pass):
    """`smooth` is not linear, but two runs approach each other at least at its slower rate."""

    longest_warm_up = 1.0

    def ring(self, windows: Windows, states: np.ndarray) -> np.ndarray:
        kept = np.maximum(abs(1 - self._b[0]), abs(1 - self._a[0]), dtype=float)
        return states * kept**windows.samples


class AdjointPass(Pass):
    """Its state is the gradient in the forward state."""

    is_backwards = True

    def first_state(self) -> np.ndarray:
        return np.zeros((1, self.order), self.dtype)

    def run(self, windows: Windows, states: np.ndarray, *, alone: bool = False) -> np.ndarray:
        if not windows.samples:
            return states
        start, spacing = self._place(windows)
        first, step, widths = self._sum_row(start), -self._sum_row(-spacing), self._plan.widths
        sums = [each[first * width :] for each, width in zip(self._sums, widths, strict=True)]
        return self._go_back(windows, states, self._grad_y, sums, step, alone)

    def rehearse(self, windows: Windows, states: np.ndarray) -> np.ndarray:
        return self._go_back(windows, states, self._grad_y, self._no_sums, 0, False)

    def ring(self, windows: Windows, states: np.ndarray) -> np.ndarray:
        self._silence(self._grad_x, windows)
        return self._go_back(windows, states, self._grad_x, self._no_sums, 0, False)

    def keep_sums_apart(self, samples: int, count: int) -> None:
        if self._plan.sum_type is not None:
            # Neighbours share the row of coefficients at their seam, so each gets one row more.
            self._stretch_samples, self._count = samples, count
            self._sums = [
                np.zeros((self._frames + count) * width * bool(total.size), total.dtype)
                for total, width in zip(self._totals, self._plan.widths, strict=True)
            ]

    def forget_sums(self, stretch: Windows) -> None:
        if self._count:
            first = self._sum_row(self._place(stretch)[0])
            for sums, width in zip(self._sums, self._plan.widths, strict=True):
                sums[first * width :][: self._sum_row(stretch.samples) * width] = 0

    def finish(self, state: np.ndarray) -> None:
        self._grad_state[: self.order] = state[0]
        frames, count = self._frame(self._stretch_samples), self._count
        for total, sums, width in zip(self._totals, self._sums, self._plan.widths, strict=True):
            if count and total.size:
                parts, rest = np.split(sums, [count * (frames + 1) * width])
                parts = parts.reshape(count, -1)
                total[count * frames * width :][: rest.size] += rest
                if not frames:
                    total[:width] += parts.sum(0)
                    continue
                _view(total, 0, frames * width, count, frames * width)[...] += parts[:, :-width]
                _view(total, frames * width, frames * width, count, width)[...] += parts[:, -width:]

    def _take(self, read: Arrays, written: Arrays) -> None:
        arrays = self._own(read, (Y, X, B, A, STATE, Y))
        self._grad_y, self._x, self._b, self._a, self._state, self._y = arrays
        arrays = self._own(written, (Y, GRAD_STATE, GRAD_B, GRAD_A))
        self._grad_x, self._grad_state, *self._totals = arrays
        self._sums, self._no_sums = self._totals, [total[:0] for total in self._totals]
        self._stretch_samples, self._count = self.length + 1, 0

    def _sum_row(self, sample: int) -> int:
        return self._frame(sample) + min(sample // self._stretch_samples, self._count)

    def _go_back(
        self,
        windows: Windows,
        states: np.ndarray,
        grad_y: np.ndarray,
        sums: Arrays,
        sum_step: int,
        alone: bool,
    ) -> np.ndarray:
        (start, spacing), states = self._place(windows), states.copy()
        past = self._past(start, spacing, windows.number)
        read = grad_y[start:], self._x[start:], *self._coefficients(start), past.ravel()
        written = self._grad_x[start:], states.ravel(), *sums
        steps = [sum_step * width for width in self._plan.widths]
        self._launch(windows, (*read, self._y[start:]), written, steps, alone)
        return states


def _view(array: np.ndarray, start: int, spacing: int, number: int, size: int) -> np.ndarray:
    """View evenly spaced pieces of a flat array. NumPy checks that they lie within it."""
    step = array.itemsize
    return np.ndarray((number, size), array.dtype, array, start * step, (spacing * step, step))
