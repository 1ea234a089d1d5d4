"""The compressor as a least-squares problem: its residual and exact Jacobian, block by block.

This is `Compressor` again, on NumPy arrays and in coordinates that suit Gauss-Newton. Each
signal travels with its derivatives in just the parameters that reach it, which makes a Jacobian
several times cheaper than forward-mode autograd, where every signal carries them all.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

import allpole
from allpole import design
from allpole.fitting._effect import DC_BLOCKER
from allpole.fitting.compressor._parameters import (
    ATTACK,
    MAKEUP_DB,
    PAPER_SIZE,
    RELEASE,
    RMS,
    SLOPE,
    SLOW_ATTACK,
    SLOW_MIX,
    SLOW_RELEASE,
    TAPS,
    THRESHOLD_DB,
    TONE_SIZE,
    tone_filter,
)
from allpole.fitting.recordings._pair import Pair
from allpole.models.compressor._curve import LOG_POWER_PER_DB

_BLOCK_SAMPLES = 2**14  # A block's Jacobian stays in the cache.
_COMPLEX_STEP = 1e-30


class CompressorProblem:
    """Matches `pair.wet[first:stop]` after the paper's DC blocker, running from `begin`.

    The model's output is compared with the wet signal `lead` samples earlier, which gives its
    taps room on both sides of the main one. `tap_penalty` weighs the taps' squared distance from
    a plain delay, and so keeps the response flat where the recording has no sound.
    """

    def __init__(
        self, pair: Pair, span: tuple[int, int, int], *, lead: int = 0, tap_penalty: float = 0.0
    ) -> None:
        self.pair, self.span, self.lead, self.tap_penalty = pair, span, lead, tap_penalty
        self.sign = math.copysign(1, pair.gain)

    def residuals(self, parameters: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the residual in blocks."""
        for output, _, target in self.blocks(parameters):
            yield output - target
        if parameters.size > PAPER_SIZE:
            yield self._penalty(parameters)[0]

    def linearise(self, parameters: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the residual and its Jacobian in blocks."""
        for output, jacobian, target in self.blocks(parameters, linearise=True):
            yield output - target, jacobian
        if parameters.size > PAPER_SIZE:
            yield self._penalty(parameters)

    def blocks(
        self, parameters: np.ndarray, *, linearise: bool = False
    ) -> Iterator[tuple[np.ndarray, Any, np.ndarray]]:
        """Yield the output, its Jacobian if asked for, and the target."""
        begin, first, stop = self.span
        rate = self.pair.sample_rate
        dynamics = _Dynamics(parameters, rate, linearise)
        tone = _Tone(parameters, rate, self.sign, linearise)
        blocker_state = None
        for start in range(begin, stop, _BLOCK_SAMPLES):
            end = min(start + _BLOCK_SAMPLES, stop)
            x = self.pair.dry[start:end]
            gain, d_gain = dynamics.run(x)
            output, jacobian = tone.run(x * gain, d_gain * x if linearise else None)
            wet = self.pair.wet[max(start - self.lead, 0) : max(end - self.lead, 0)]
            wet = np.concatenate([np.zeros(x.size - wet.size), wet])
            target, blocker_state = allpole.iir(
                wet, *DC_BLOCKER, state=blocker_state, return_state=True
            )
            if end > first:
                scored = np.s_[..., max(first - start, 0) :]
                yield output[scored], jacobian[scored] if linearise else None, target[scored]

    def _penalty(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        jacobian = math.sqrt(self.tap_penalty) * np.eye(parameters.size)[:, TAPS]
        return parameters @ jacobian - jacobian[TAPS.start + self.lead], jacobian


def _coefficients(log_times: Any, sample_rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Return one-pole coefficients, and their derivatives in the logarithm of the time."""
    c = design.time_to_coefficient(np.exp(log_times), sample_rate=sample_rate)
    return c, (1 - c) * np.log1p(-c)


class _Smoother:
    """`allpole.smooth` and its derivatives. Once it has run, it is a time-varying one-pole."""

    def __init__(self, log_times: np.ndarray, sample_rate: float) -> None:
        self._c, self._dc = _coefficients(log_times, sample_rate)
        self._state, self._d_state = np.ones(1), None

    def run(self, x: np.ndarray, dx: np.ndarray | None) -> tuple[np.ndarray, Any]:
        """Return the output, and its change for each row of `dx`, the attack and the release."""
        before = self._state
        y, self._state = allpole.smooth(x, *self._c, state=before, return_state=True)
        if dx is None:
            return y, None
        rise = x - np.concatenate([before, y[:-1]])
        c = np.where(rise < 0, *self._c)
        drive = np.empty((len(dx) + 2, x.size))
        np.multiply(dx, c, out=drive[:-2])
        drive[-2:] = self._dc[0] * np.minimum(rise, 0), self._dc[1] * np.maximum(rise, 0)
        # This is `tangent`, with the change in the coefficient already folded into the drive.
        a = (c - 1)[:, None]
        dy, self._d_state = allpole.forward(drive, a, state=self._d_state, return_state=True)
        return y, dy


class _Dynamics:
    """From the dry signal to the gain."""

    def __init__(self, parameters: np.ndarray, sample_rate: float, linearise: bool) -> None:
        self._parameters, self._linearise = parameters, linearise
        c, dc = _coefficients(parameters[RMS : RMS + 1], sample_rate)
        self._detector = _Filter(c, c - 1, dc[None], dc[None])
        self._fast = _Smoother(parameters[[ATTACK, RELEASE]], sample_rate)
        self._slow = None
        if parameters.size > TONE_SIZE:
            self._slow = _Smoother(parameters[[SLOW_ATTACK, SLOW_RELEASE]], sample_rate)

    def run(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        """Return the gain and its derivatives, in the order of the parameters that shape it."""
        target, d_target = self._curve(*self._detector.run(x * x, self._linearise))
        gain, d_gain = self._fast.run(target, d_target)
        if self._slow is None:
            return gain, d_gain
        slow, d_slow = self._slow.run(target, d_target)
        mix, gap = self._parameters[SLOW_MIX], slow - gain
        if self._linearise:
            d_gain = np.concatenate([(1 - mix) * d_gain, mix * d_slow[ATTACK:], gap[None]])
            d_gain[:ATTACK] += mix * d_slow[:ATTACK]
        return gain + mix * gap, d_gain

    def _curve(self, power: np.ndarray, d_power: Any) -> tuple[np.ndarray, Any]:
        threshold_db, slope = self._parameters[[THRESHOLD_DB, SLOPE]]
        threshold = math.exp(LOG_POWER_PER_DB * threshold_db)
        power = np.maximum(power, threshold)
        excess = np.log(power / threshold)
        gain = np.exp(-slope / 2 * excess)
        if not self._linearise:
            return gain, None
        fall = slope / 2 * gain * (excess > 0)
        rows = [LOG_POWER_PER_DB * fall, -0.5 * gain * excess, -fall * d_power[0] / power]
        return gain, np.stack(rows)


class _Filter:
    """A constant filter, with the change in its output for each row of `db` and `da`."""

    def __init__(self, b: np.ndarray, a: np.ndarray, db: np.ndarray, da: np.ndarray) -> None:
        self.b, self.a, self._db, self._da = b, a, db[:, None], da[:, None]
        self._state, self._d_state = np.zeros(b.size - 1 + a.size), None

    def run(self, x: np.ndarray, linearise: bool) -> tuple[np.ndarray, Any]:
        """Return the output, and its derivatives if asked for."""
        inputs, outputs = np.split(self._state, [self.b.size - 1])
        y, self._state = allpole.iir(x, self.b, self.a, state=self._state, return_state=True)
        if not linearise:
            return y, None
        dx = allpole.fir(x, self._db, state=inputs)
        dy, self._d_state = allpole.tangent(
            dx, self._da, self.a, y, state=outputs, dstate=self._d_state, return_state=True
        )
        return y, dy


class _Tone:
    """All that is linear after the gain, from the make-up to the DC blocker, as one filter."""

    def __init__(
        self, parameters: np.ndarray, sample_rate: float, sign: float, linearise: bool
    ) -> None:
        # A tiny imaginary step in each parameter gives derivatives that are exact to rounding.
        steps = np.eye(parameters.size)[MAKEUP_DB:TONE_SIZE]
        b, a = tone_filter(parameters + 1j * _COMPLEX_STEP * steps, sample_rate)
        b, a = design.cascade([(sign * b, a), DC_BLOCKER])
        self._filter = _Filter(
            b[0].real.copy(), a[0].real.copy(), b.imag / _COMPLEX_STEP, a.imag / _COMPLEX_STEP
        )
        self._linearise, self._d_state = linearise, None

    def run(self, x: np.ndarray, dx: Any) -> tuple[np.ndarray, Any]:
        """Return the output and the whole Jacobian, given the rows that reach `x`."""
        y, own_rows = self._filter.run(x, self._linearise)
        if not self._linearise:
            return y, None
        rows, self._d_state = allpole.iir(
            dx, self._filter.b, self._filter.a, state=self._d_state, return_state=True
        )
        return y, np.concatenate([rows[:MAKEUP_DB], own_rows, rows[MAKEUP_DB:]])
