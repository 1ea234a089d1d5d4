"""The compressor as a least-squares problem: its residual and exact Jacobian, block by block."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

import allpole
from allpole.fitting import _dual
from allpole.fitting._effect import DC_BLOCKER
from allpole.fitting.compressor._parameters import PAPER_SIZE, TAPS, to_settings
from allpole.fitting.recordings._pair import Pair
from allpole.models.compressor._path import CompressorState, coefficients, gain

_BLOCK_SAMPLES = 2**14  # A block's Jacobian stays in the cache.
_BLOCKER = tuple(map(np.array, DC_BLOCKER))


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
        for output, _, target in self.blocks(parameters):
            yield output - target
        if parameters.size > PAPER_SIZE:
            yield self._penalty(parameters)[0]

    def linearise(self, parameters: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for output, jacobian, target in self.blocks(parameters, linearise=True):
            yield output - target, jacobian
        if parameters.size > PAPER_SIZE:
            yield self._penalty(parameters)

    def blocks(
        self, parameters: np.ndarray, *, linearise: bool = False
    ) -> Iterator[tuple[np.ndarray, Any, np.ndarray]]:
        """Yield the output, its Jacobian if asked for, and the target."""
        begin, first, stop = self.span
        xp, filters = (_dual, _dual) if linearise else (np, allpole)
        p = _dual.variables(parameters) if linearise else parameters
        rate = self.pair.sample_rate
        c = coefficients(xp, to_settings(xp, p, inverted=self.sign < 0), rate, rate)
        # As one filter, all that follows the gain takes one pass over the derivatives.
        b, a = _dual.cascade([*c.tone.values(), (self.sign * _BLOCKER[0], _BLOCKER[1])])
        state, toned, wet_blocked = CompressorState(), None, None
        for start in range(begin, stop, _BLOCK_SAMPLES):
            end = min(start + _BLOCK_SAMPLES, stop)
            x = self.pair.dry[start:end]
            factor, state = gain(xp, filters, c, x, state)
            y, toned = filters.iir(x * factor, b, a, state=toned, return_state=True)
            wet = self.pair.wet[max(start - self.lead, 0) : max(end - self.lead, 0)]
            wet = np.concatenate([np.zeros(x.size - wet.size), wet])
            target, wet_blocked = allpole.iir(wet, *_BLOCKER, state=wet_blocked, return_state=True)
            if end > first:
                scored = np.s_[..., max(first - start, 0) :]
                rows = _dual.jacobian(y, range(len(p)))[scored] if linearise else None
                yield _dual.value_of(y)[scored], rows, target[scored]

    def _penalty(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        jacobian = math.sqrt(self.tap_penalty) * np.eye(parameters.size)[:, TAPS]
        return parameters @ jacobian - jacobian[TAPS.start + self.lead], jacobian
