"""The phaser's error sample by sample, with its exact Jacobian from the library's forward mode."""

from collections.abc import Iterator

import numpy as np
import torch

import allpole
from allpole import design
from allpole.fitting.phaser._parameters import (
    CORNERS,
    DELAY,
    DRY,
    FEEDBACK,
    LOOP,
    LOOP_DELAY,
    LOOP_HIGHPASS,
    MIX,
    PHASE,
    RATE,
    SWEEP,
    SWEEP_POINTS,
    TONE,
    WET,
    Guess,
    Linearised,
    sweep_at,
)
from allpole.fitting.phaser._response import spread_evenly
from allpole.fitting.recordings._pair import Pair
from allpole.models.phaser._circuit import Loop, pole, pole_slope, tone_sections

_EXCERPTS, _EXCERPT_SAMPLES, _SETTLING_S = 32, 2**15, 0.2
_DRAFT_EXCERPTS, _DRAFT_EXCERPT_SAMPLES, _DRAFT_SETTLING_S = 12, 2**13, 0.1
_BLOCK_SAMPLES = 2**12
_DIED_AWAY = 1e-9


class Waveform:
    """The ESR against `pair.wet / level`, on the fitted part or, if long, on excerpts of it.

    A `draft` takes a few seconds in all, which is enough to tell good starts from bad.
    """

    def __init__(self, pair: Pair, level: float, *, draft: bool = False) -> None:
        self._pair, self._level = pair, level
        self._settling = round((_DRAFT_SETTLING_S if draft else _SETTLING_S) * pair.sample_rate)
        count = _DRAFT_EXCERPTS if draft else _EXCERPTS
        samples = _DRAFT_EXCERPT_SAMPLES if draft else _EXCERPT_SAMPLES
        is_short = pair.split - pair.start <= count * (samples + self._settling)
        self._spans = [(pair.start, pair.split)] if is_short else _spread(pair, count, samples)
        energy = sum(np.sum(pair.wet[first:stop] ** 2) for first, stop in self._spans)
        self._scale = level / np.sqrt(energy)

    def residuals(self, guess: Guess) -> Iterator[np.ndarray]:
        """Yield the error of the model itself."""
        model = guess.build(self._pair.sample_rate)
        for position, dry, target in self._excerpts(guess):
            with torch.no_grad():
                output = model(torch.from_numpy(dry), state=model.state_at(position)).numpy()
            yield self._scale * (output[dry.size - target.size :] - target)

    def linearise(self, guess: Guess, shapes: np.ndarray) -> Iterator[Linearised]:
        """Yield the error and its Jacobian, in blocks that stay in the processor's cache."""
        for position, dry, target in self._excerpts(guess):
            done = target.size - dry.size
            blocks = _linearise(guess, shapes, self._scale * dry, position, self._pair.sample_rate)
            for output, jacobian in blocks:
                skip, done = max(-done, 0), done + output.size
                if done > 0:
                    wanted = self._scale * target[max(done - output.size, 0) : done]
                    yield output[skip:] - wanted, jacobian[:, skip:]

    def _excerpts(self, guess: Guess) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield where a stretch of input starts, that input, and the target for the end of it."""
        pair, delay = self._pair, round(guess.vector[DELAY])
        for first, stop in self._spans:
            first, stop = max(first, delay), min(stop, pair.dry.size + delay)
            position = max(first - delay - self._settling, 0)
            yield position, pair.dry[position : stop - delay], pair.wet[first:stop] / self._level


def _spread(pair: Pair, count: int, samples: int) -> list[tuple[int, int]]:
    """Spread excerpts over all of a long take, which pins the rate down, but avoid its silences."""
    firsts = np.arange(pair.start, pair.split - samples + 1, samples)
    loudness = np.cumsum([pair.wet[first : first + samples].std() for first in firsts])
    chosen = np.unique(np.searchsorted(loudness, loudness[-1] * spread_evenly(count)))
    return [(first, first + samples) for first in firsts[chosen].tolist()]


def _linearise(
    guess: Guess, shapes: np.ndarray, dry: np.ndarray, position: int, sample_rate: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the output from rest, and its Jacobian.

    The tangent of the loop is the same all-pole filter with another input for each parameter.
    `allpole.tangent` would form those inputs from a change in every coefficient for each one;
    few coefficients change, so they are formed here.
    """
    vector, stages = guess.vector, guess.stages
    q = pole(torch.tensor(vector[LOOP_HIGHPASS]), sample_rate)
    feedback, delay = torch.tensor(vector[[FEEDBACK, LOOP_DELAY]])
    toned, tone_changes = _linearise_tone(vector, np.append(0, dry), sample_rate)
    size = vector.size - SWEEP_POINTS + shapes.shape[1]
    swept = np.r_[RATE, PHASE, SWEEP.start : size]
    at_input = np.r_[FEEDBACK, LOOP_HIGHPASS, LOOP_DELAY, TONE]
    state, last_values = None, np.zeros((2, stages + 1))
    dstate = np.zeros((size, stages + 2))

    for first in range(0, dry.size, _BLOCK_SAMPLES):
        # These start one sample early.
        x, dx = (each[..., first : first + _BLOCK_SAMPLES + 1] for each in (toned, tone_changes))
        seconds = (position + first + np.arange(x.size - 1)) / sample_rate
        log2_hz, moves = sweep_at(guess, seconds, shapes)
        p = pole(torch.from_numpy(log2_hz), sample_rate)
        loop = Loop(p, q, feedback, delay, stages)
        result, state = loop.run(torch.from_numpy(x[1:]), state)
        values = result.numpy()
        history = np.vstack([last_values, values])
        past, last_values = history[1:-1], history[-2:]

        # Most points of the sweep have no part in a given block.
        ringing = np.abs(dstate[swept]).max(1) > _DIED_AWAY * np.abs(values).max()
        moving = moves.any(1) | ringing
        rows = np.append(at_input, swept[moving])
        drive = np.zeros((rows.size, *values.shape))
        drive[: at_input.size, :, 0] = _drive_at_input(loop, vector, history, x, dx)
        per_octave = _drive_per_octave(loop, values, past)
        np.einsum("jt,tk->jtk", moves[moving], per_octave, out=drive[at_input.size :])
        changes, dstate[rows] = allpole.forward(
            drive.reshape(rows.size, -1), loop.a.numpy(), state=dstate[rows], return_state=True
        )
        changes = changes.reshape(drive.shape)

        jacobian = np.zeros((size, len(values)))
        jacobian[rows] = vector[LOOP] * changes[..., 0] + vector[WET] * changes[..., -1]
        jacobian[TONE] += vector[DRY] * dx[:, 1:]
        jacobian[MIX] = x[1:], values[:, 0], values[:, -1]
        yield vector[MIX] @ jacobian[MIX], jacobian


def _linearise_tone(
    vector: np.ndarray, dry: np.ndarray, sample_rate: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the tone stage's output, and its derivative in each of the stage's parameters."""

    def coefficients(tone: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        corners, gains = tone.tensor_split([CORNERS.stop - CORNERS.start])
        return design.cascade(zip(*tone_sections(pole(corners, sample_rate), gains), strict=True))

    tone = torch.tensor(vector[TONE])
    b, a = (each.numpy() for each in coefficients(tone))
    db, da = (
        each.T[:, None].numpy() for each in torch.autograd.functional.jacobian(coefficients, tone)
    )
    x = allpole.iir(dry, b, a)
    return x, allpole.tangent(allpole.fir(dry, db), da, a, x)


def _drive_at_input(
    loop: Loop,
    vector: np.ndarray,
    history: np.ndarray,
    x: np.ndarray,
    dx: np.ndarray,
) -> np.ndarray:
    """Differentiate the loop's input in the feedback, its high-pass, its delay and the tone stage.

    `history` holds the loop's values from two samples before the block.
    """
    q, rises = float(loop.q), np.diff(history[:, -1]) / 2
    bend = rises[:-1] - rises[1:]
    rise = rises[1:] + vector[LOOP_DELAY] * bend
    per_feedback = (1 + q) * rise
    per_highpass = float(pole_slope(loop.q)) * (vector[FEEDBACK] * rise + history[1:-1, 0] - x[:-1])
    per_delay = (1 + q) * vector[FEEDBACK] * bend
    per_tone = dx[:, 1:] - q * dx[:, :-1]
    return loop.drive_gain.numpy() * np.vstack([per_feedback, per_highpass, per_delay, per_tone])


def _drive_per_octave(loop: Loop, values: np.ndarray, past: np.ndarray) -> np.ndarray:
    """Differentiate each of the loop's equations in log2 of the break frequency."""
    stages = pole_slope(loop.powers[1]).numpy() * (values[:, :-1] + past[:, 1:]).T
    at_output = sum(s * gain.numpy() for s, gain in zip(stages, loop.powers[-2::-1], strict=True))
    return np.column_stack([(loop.at_once * loop.drive_gain).numpy() * at_output, *stages])
