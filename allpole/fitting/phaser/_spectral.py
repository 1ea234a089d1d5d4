"""Compares a phaser, as if frozen at each moment, with a measured response.

That is only approximate, but some hundred times as quick as running the phaser, and blind to how
loud each frequency was played. It serves to try many circuits and sweeps.
"""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
from scipy import sparse

from allpole.fitting.phaser import _vector as at
from allpole.fitting.phaser._parameters import Guess, Linearised, by_cost, sweep_at
from allpole.fitting.phaser._response import Response, ratio
from allpole.fitting.phaser._vector import SWEEP_POINTS, plain_vector

_POINTS = np.arange(SWEEP_POINTS) / SWEEP_POINTS
_NO_SHAPES = np.zeros((SWEEP_POINTS, 0))

# The grid of sweeps and circuits. Frequencies are in log2 Hz, and depths in octaves either way.
_PHASES = np.arange(24) / 24
_CENTRES = np.arange(6.5, 12.6, 1 / 3)
_DEPTHS = (0.2, 0.5, 0.85, 1.25, 1.7, 2.3, 3.0)
_BREAK_STEP = 1 / 8
_FEEDBACKS = (-0.6, 0.0, 0.6)

_LEADS = 256
_FAINT = 0.1

TRIANGLE = np.abs(4 * _POINTS - 2) - 1
OUTLINES = (
    TRIANGLE,
    np.tanh(3 * TRIANGLE),
    1 - 2 * np.sin(np.pi * _POINTS),
    2 * np.sin(np.pi * _POINTS) - 1,
    np.interp(_POINTS, (0, 0.125, 1), (1, -1, 1)),
    np.interp(_POINTS, (0, 0.875, 1), (1, -1, 1)),
)
"""One cycle, from -1 to 1, of a triangle, a square, valleys, arches and the two ramps."""

BENDS = np.column_stack([TRIANGLE, np.cos(2 * np.pi * np.outer(_POINTS, range(3)))])
"""What turns a triangle into a sine or a lopsided sweep, which still goes up as it came down."""


class Spectra:
    """The weighted error against a response, relative to that response."""

    def __init__(self, response: Response, sample_rate: float) -> None:
        self.response = response
        self._radians = 2 * np.pi * response.frequency_hz / sample_rate
        self._s = 1j * sample_rate / np.pi * np.tan(self._radians / 2)  # In Hz; bilinear.
        self._step = np.exp(-1j * self._radians) - 1
        energy = np.sum(response.weight * np.abs(response.gain) ** 2)
        self._scale = np.sqrt(ratio(response.weight, energy))

    def residuals(self, guess: Guess) -> Iterator[np.ndarray]:
        """Yield the error's real and imaginary parts."""
        gain = self._gain(guess, self.response.seconds)
        yield (self._scale * (gain - self.response.gain)).view(float).ravel()

    def linearise(self, guess: Guess, shapes: np.ndarray) -> Iterator[Linearised]:
        vector = guess.vector
        log2_hz, moves = sweep_at(guess, self.response.seconds, shapes)
        chain, u = self._loop(guess, log2_hz)
        tone = self._scale * self._tone(vector)
        looped = tone * (vector[at.LOOP] + vector[at.WET] * chain) * u
        gain = tone * vector[at.DRY] + looped

        jacobian = np.empty((at.SWEEP.start + shapes.shape[1], *gain.shape), complex)
        jacobian[at.TONE.stop : at.DELAY] = 0  # The later parts are fitted on the waveform.
        jacobian[at.MIX] = tone, tone * u, tone * u * chain
        highpass, stage = self._highpass(vector[at.LOOP_HIGHPASS]), self._highpass(log2_hz)
        path, per_path = self._path(vector), looped * u * chain
        jacobian[at.FEEDBACK] = per_path * path
        fed_back = vector[at.FEEDBACK] * path
        jacobian[at.LOOP_HIGHPASS] = per_path * (fed_back * np.log(2) * (highpass - 1))
        jacobian[at.LOOP_DELAY] = per_path * (vector[at.FEEDBACK] * highpass * self._step)
        per_chain = u * (tone * vector[at.WET] + looped * fed_back)
        per_stage = guess.stages * chain / (2 * stage - 1)
        per_octave = per_chain * per_stage * (2 * np.log(2)) * stage * (stage - 1)
        np.multiply(moves[:2, :, None], per_octave, out=jacobian[at.RATE : at.PHASE + 1])
        np.multiply(moves[2:, :, None], per_octave, out=jacobian[at.SWEEP.start :])

        highs, sections = self._sections(vector)
        steps = np.append(1, vector[at.SHELF_GAINS] - 1)[:, None]
        per_corner = steps * np.log(2) * highs * (highs - 1) / sections
        relative = np.vstack([per_corner, highs[1:] / sections[1:]])
        np.multiply(relative[:, None], gain, out=jacobian[at.TONE])
        np.multiply(-1j * self._radians, gain, out=jacobian[at.DELAY])
        error = gain - self._scale * self.response.gain
        yield error.view(float).ravel(), jacobian.view(float).reshape(len(jacobian), -1)

    def best_sweeps(
        self, rate_hz: float, outline: np.ndarray, stages: Sequence[int], delay_radians: np.ndarray
    ) -> list[tuple[float, Guess]]:
        """Return each circuit with its best sweep on a grid, and the variation that explains.

        Only what varies in time is compared, so a fixed filter on the dry path does no harm. The
        delays that are tried turn the typical frequency by `delay_radians`.
        """
        seconds, _, gain, weight = self.response
        grids = np.meshgrid(_PHASES, _CENTRES, _DEPTHS, indexing="ij")
        phase, centre, depth = (grid.reshape(-1, 1) for grid in grids)
        heights = np.interp(rate_hz * seconds + phase, _POINTS, outline, period=1)
        tracks = np.round((centre + depth * heights) / _BREAK_STEP)
        breaks = _BREAK_STEP * np.arange(tracks.min(), tracks.max() + 1)
        # A row of `along` adds up a table of moments by break frequencies along one sweep.
        cells = (tracks - tracks.min()).astype(int) + breaks.size * np.arange(seconds.size)
        along = sparse.csr_array(
            (
                np.ones(cells.size, np.float32),
                cells.ravel(),
                range(0, cells.size + 1, seconds.size),
            ),
            shape=(len(cells), breaks.size * seconds.size),
        )
        band_weight = weight.sum(0)
        delays = delay_radians / np.average(self._radians, weights=band_weight)
        shifts = np.exp(1j * np.outer(self._radians, delays))
        variation = (weight * self.response.variation())[:, None] * shifts.T

        found = []
        for count in stages:
            for feedback in _FEEDBACKS:
                guess = Guess(plain_vector(), count)
                guess.vector[[at.RATE, at.FEEDBACK]] = rate_hz, feedback
                chain, u = self._loop(guess, breaks)
                wet = chain * u
                matches = along @ (wet.conj() @ variation.mT).real.reshape(-1, delays.size)
                terms = (weight[:, None] * wet).astype(np.complex64).reshape(-1, wet.shape[1])
                sums = (along @ terms.view(np.float32)).view(np.complex64)
                means = ratio(sums, band_weight)
                energy = along @ (weight @ np.abs(wet.T) ** 2).ravel()
                spread = energy * (1 + 1e-4) - np.abs(means) ** 2 @ band_weight
                explained = ratio(matches**2, spread[:, None])
                best, shift = np.unravel_index(explained.argmax(), explained.shape)

                wet_gain = ratio(matches[best, shift], spread[best])
                rest = (weight * gain).sum(0) * shifts[:, shift] - wet_gain * sums[best]
                guess.vector[at.MIX] = rest.sum().real / band_weight.sum(), 0, wet_gain
                guess.vector[[at.PHASE, at.DELAY]] = phase[best, 0], delays[shift]
                guess.vector[at.SWEEP] = centre[best] + depth[best] * outline
                found.append((float(explained[best, shift]), guess))
        return found

    def best_still(self, stages: Sequence[int]) -> Guess:
        """Return the circuit on a grid that, with no sweep, is closest to the mean response."""
        _, _, gain, weight = self.response
        root = np.sqrt(weight.sum(0))
        target = ratio((weight * gain).sum(0), root).view(float)
        found = []
        for count, feedback in product(stages, _FEEDBACKS):
            guess = Guess(plain_vector(), count).changed({at.FEEDBACK: feedback})
            breaks = np.arange(_CENTRES[0], _CENTRES[-1], _BREAK_STEP)
            chain, u = self._loop(guess, breaks)
            paths = (root * np.stack([np.ones_like(u), chain * u], 1)).view(float).mT
            mixes = np.linalg.pinv(paths) @ target
            errors = np.sum((np.einsum("bfk,bk->bf", paths, mixes) - target) ** 2, 1)
            best = errors.argmin()
            guess.vector[[at.DRY, at.WET]], guess.vector[at.SWEEP] = mixes[best], breaks[best]
            found.append(guess._replace(cost=errors[best]))
        return min(found, key=by_cost)

    def phase_leads(self, guess: Guess, block_s: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the times of the blocks that show the LFO's phase, and its lead on the guess's."""
        seconds, _, measured, weight = self.response
        rate_hz, leads = guess.vector[at.RATE], np.arange(_LEADS)
        gains = self._gain(guess, leads / _LEADS / rate_hz)
        times, errors = [], []
        for block in np.array_split(np.arange(seconds.size), max(seconds[-1] // block_s, 1)):
            by_phase = weight[block] @ np.abs(gains.T) ** 2
            by_phase -= 2 * ((weight[block] * measured[block]) @ gains.conj().T).real
            expected = np.round(seconds[block, None] * rate_hz * _LEADS).astype(int)
            errors.append(np.take_along_axis(by_phase, (expected + leads) % _LEADS, 1).sum(0))
            times.append(seconds[block].mean())
        contrast = np.ptp(errors, axis=1)
        clear = contrast >= _FAINT * contrast.max()
        return np.array(times)[clear], np.unwrap(np.argmin(errors, 1)[clear] / _LEADS, period=1)

    def _gain(self, guess: Guess, seconds: np.ndarray) -> np.ndarray:
        vector = guess.vector
        chain, u = self._loop(guess, sweep_at(guess, seconds, _NO_SHAPES)[0])
        looped = (vector[at.LOOP] + vector[at.WET] * chain) * u
        return self._tone(vector) * (vector[at.DRY] + looped)

    def _highpass(self, log2_hz: np.ndarray) -> np.ndarray:
        return self._s / (self._s + np.exp2(log2_hz)[..., None])

    def _loop(self, guess: Guess, log2_hz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the response of the chain, and that from the loop's input to the chain's."""
        chain = (2 * self._highpass(log2_hz) - 1) ** guess.stages
        return chain, 1 / (1 - guess.vector[at.FEEDBACK] * self._path(guess.vector) * chain)

    def _path(self, vector: np.ndarray) -> np.ndarray:
        """Return the response of the high-pass and the delay in the loop."""
        return self._highpass(vector[at.LOOP_HIGHPASS]) * (1 + vector[at.LOOP_DELAY] * self._step)

    def _sections(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a high-pass at each of the tone stage's corners, and each section's response."""
        highs = self._highpass(vector[at.CORNERS])
        return highs, np.vstack([highs[0], 1 + (vector[at.SHELF_GAINS, None] - 1) * highs[1:]])

    def _tone(self, vector: np.ndarray) -> np.ndarray:
        return self._sections(vector)[1].prod(0) * np.exp(-1j * vector[at.DELAY] * self._radians)
