"""Looks for the cause of a fitted phaser's error: an LFO that drifted, or another effect."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage, optimize

from allpole.fitting._verdict import CLOSE_ESR, Findings, percent
from allpole.fitting.recordings._pair import Pair
from allpole.models.phaser._plain import PlainPhaser

_ADVICE = (
    ", so the pedal does something that the model lacks, such as distorting or hissing; record "
    "the signal of allpole probe phaser at a moderate level."
)
_ECHO = (
    ", and the wet recording holds a delayed copy of the dry one, as from a flanger or a chorus; "
    "no phaser can clone that, so record a phaser instead."
)

_CHUNKS, _CHUNK_S, _RUN_IN_S = 5, 0.7, 0.05
_PHASES = 16
_FRAME_S, _FRAMES = 0.04, 200
_ECHO_DELAYS_S = (0.0004, 0.02)
_WHITENING_FLOOR = 1e-5  # Of a frame's strongest band.
_WHITENING_HZ = 100.0
_ECHO_LIKENESS, _ECHO_GAIN = 0.3, 0.05


def examine(
    model: PlainPhaser, pair: Pair, output: np.ndarray, esrs: Sequence[float | None]
) -> Findings:
    """Name the cause of the error, where that can be found."""
    fitted, held_out = esrs
    if _has_echo(output, pair):
        return Findings(_ADVICE, cause=_ECHO, is_other_effect=True)
    if fitted is not None and held_out is not None and held_out >= max(CLOSE_ESR, 2 * fitted):
        in_step = _esr_in_step(model, pair)
        if in_step < min(max(CLOSE_ESR, 2 * fitted), held_out / 2):
            cause = (
                f" only because the pedal's LFO drifted out of step, and {percent(in_step)} with "
                "that undone; the tone is right, so play the clone, or fit a shorter take."
            )
            return Findings(_ADVICE, cause=cause)
    return Findings(_ADVICE)


def _esr_in_step(model: PlainPhaser, pair: Pair) -> float:
    """Score pieces of the held-out part, each at the LFO's best phase for it."""
    size = min(round(_CHUNK_S * pair.sample_rate), pair.dry.size - pair.split)
    run_in = min(round(_RUN_IN_S * pair.sample_rate), pair.split)
    cycle = pair.sample_rate / max(abs(float(model.rate_hz)), 1e-3)

    def error(cycles: float, start: int) -> float:
        state = model.state_at(start - run_in + round(cycles * cycle))
        output = model(pair.dry[start - run_in : start + size], state=state)[run_in:]
        return float(((output - pair.wet[start : start + size]) ** 2).sum())

    missed = energy = 0.0
    for start in np.linspace(pair.split, pair.dry.size - size, _CHUNKS).astype(int).tolist():
        rough = min(np.arange(_PHASES) / _PHASES - 0.5, key=lambda cycles: error(cycles, start))
        near = {"bounds": (rough - 1 / _PHASES, rough + 1 / _PHASES), "options": {"xatol": 1e-3}}
        missed += optimize.minimize_scalar(error, args=(start,), **near).fun
        energy += float((pair.wet[start : start + size] ** 2).sum())
    return missed / energy if energy else np.inf


def _has_echo(output: np.ndarray, pair: Pair) -> bool:
    """Tell whether, frame by frame, much of the error is the input at one delay.

    Both are whitened first. Otherwise any error near a note's harmonics would resemble a delay.
    """
    size, rate = round(_FRAME_S * pair.sample_rate), pair.sample_rate
    shortest, longest = (round(delay_s * rate) for delay_s in _ECHO_DELAYS_S)
    if size < 32 or pair.split - pair.start < 2 * size:
        return False
    starts = np.linspace(pair.start, pair.split - size, _FRAMES).astype(int)
    places = starts[:, None] + np.arange(size)
    signals = pair.dry, pair.wet, pair.wet - output[0]
    dry, wet, error = (fft.rfft(x[places] * np.hanning(size), 2 * size) for x in signals)
    power = ndimage.uniform_filter1d(abs(dry) ** 2, max(round(2 * _WHITENING_HZ * _FRAME_S), 1))
    is_loud = power.max(-1) > _WHITENING_FLOOR * power.max()
    weight = 1 / (power + _WHITENING_FLOOR * power.max(-1, keepdims=True))[is_loud]
    dry, wet, error = dry[is_loud], wet[is_loud], error[is_loud]
    dry_size, wet_size, error_size = (
        np.sqrt(fft.irfft(weight * abs(each) ** 2)[:, 0]) + 1e-150 for each in (dry, wet, error)
    )
    echo = abs(fft.irfft(weight * error * dry.conj())[:, shortest:longest]).max(-1) / dry_size
    return bool(
        np.median(echo / error_size) > _ECHO_LIKENESS and np.median(echo / wet_size) > _ECHO_GAIN
    )
