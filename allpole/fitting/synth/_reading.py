"""Reads the recording's own filter from its harmonics, and which notes have one resonance.

The synth's loss cannot tell. It mostly measures the treble, where a sharp resonance at one cutoff
and none at a higher one can score alike.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, signal

from allpole.fitting.synth._take import Slot, Take
from allpole.models.synth._pitch import Glide, midi_to_hz

_FRAME_PERIODS, _SHORTEST_FRAME_S = 4, 0.02
_MOST_FRAMES = 8
_STEADY_SEMITONES = 0.3
_HIGHEST_HZ = 12000.0
_RANGE_DB = 30.0
_ABOVE_HISS = 10.0  # In power.
_LEAST_HARMONICS = 5

_CUTOFFS_HZ = 80 * 2 ** (np.arange(176) / 24)
_QS = 0.5 * 2 ** (np.arange(21) / 4)
# Two poles alone, then a four-pole ladder as heard after its second, third and fourth stage.
_SLOPES_DB = (12, 12, 18, 24)
_LOG_RATIOS = np.linspace(-10, 8, 18 * 96 + 1)  # Of a frequency to the cutoff, in octaves.

_SLIGHT_MISFIT_DB = 0.5
_MOST_MISFIT_DB = 2.0
# A change of resonance must lower the logarithms of the notes' misfits by this much in all.
_CHANGE_COST = 0.25


_Frame = tuple[float, np.ndarray, np.ndarray]
"""A pitch in hertz, the numbers of some harmonics, and their levels in dB over a saw's."""


class FilterReading(NamedTuple):
    """The low-pass that a note's harmonics show, if the wave is a saw or a square.

    `cutoff_hz` and `q` are those of the resonant poles, so a resonance is heard at `cutoff_hz`
    whatever the slope. The cutoff is the note's median.
    """

    cutoff_hz: float
    q: float
    slope_db_per_octave: int


class Readings(NamedTuple):
    """Each note's filter, where one explains it, and the notes that have each resonance."""

    filters: tuple[FilterReading | None, ...]
    notes_by_q: dict[float, list[int]]


def read_filters(take: Take) -> Readings:
    """Read every note's filter, with a resonance that holds until the notes show a change."""
    responses_db = _responses_db()
    hiss = take.hiss * float(abs(take.audio).max())
    trials = [
        _try_filters(_harmonics(slot, take.sample_rate, hiss), responses_db) for slot in take.slots
    ]
    misfits_db = np.array([misfit_db for misfit_db, _ in trials])
    path = _steady_path(np.log(misfits_db.min(1) + _SLIGHT_MISFIT_DB))
    filters: list[FilterReading | None] = []
    notes_by_q: dict[float, list[int]] = {}
    for index, ((misfit_db, cutoffs_hz), step) in enumerate(zip(trials, path, strict=True)):
        form, q = misfit_db[:, step].argmin(), float(_QS[step])
        reading = FilterReading(float(cutoffs_hz[form, step]), q, _SLOPES_DB[form])
        filters.append(reading if misfit_db[form, step] < _MOST_MISFIT_DB else None)
        notes_by_q.setdefault(q, []).append(index)
    return Readings(tuple(filters), notes_by_q)


def _responses_db() -> np.ndarray:
    """Return the gains by form, Q and `_LOG_RATIOS`."""
    s, q = 1j * 2**_LOG_RATIOS, _QS[:, None]
    # With a feedback of `4 * r**4`, a ladder's resonant poles are at `r - 1 ± r * 1j`.
    tangent = np.sqrt(4 * q**2 - 1)
    r = tangent / (1 + tangent)
    stage = 1 + s * np.hypot(r - 1, r)
    ladders = [stage ** (4 - slope // 6) / (stage**4 + 4 * r**4) for slope in _SLOPES_DB[1:]]
    return 20 * np.log10(abs(np.stack([1 / (1 + s / q + s**2), *ladders]))).astype(np.float32)


def _try_filters(
    frames: Iterator[_Frame], responses_db: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the RMS misfit and the median cutoff, by form and Q. Each frame has its own cutoff.

    A note that cannot be read has the same misfit throughout, too large to be trusted.
    """
    misfits, cutoffs_hz = [], []
    for pitch_hz, numbers, levels_db in frames:
        octaves = np.log2(numbers * pitch_hz / _CUTOFFS_HZ[:, None])
        places = np.searchsorted(_LOG_RATIOS[:-1], octaves)
        errors_db = responses_db[..., places] - levels_db.astype(np.float32)
        weights = (1 / np.maximum(numbers, 3)).astype(np.float32)  # Each octave counts alike.
        squares = errors_db**2 @ weights
        # The odd and the even harmonics each have a free gain, which covers any wave's shape.
        for chosen in (weights * (numbers % 2 == parity) for parity in (0, 1)):
            if chosen.any():
                squares -= (errors_db @ chosen) ** 2 / chosen.sum()
        misfits.append(squares.min(-1).clip(0) / weights.sum())
        cutoffs_hz.append(_CUTOFFS_HZ[squares.argmin(-1)])
    if not misfits:
        unread = np.full(responses_db.shape[:2], _MOST_MISFIT_DB)
        return unread, unread * np.nan
    return np.sqrt(np.mean(misfits, 0)), np.median(cutoffs_hz, 0)


def _harmonics(slot: Slot, sample_rate: float, hiss: float) -> Iterator[_Frame]:
    """Yield the frames of a note in which the pitch is steady and enough harmonics are strong."""
    pitch, glide = slot.heard_pitch or slot.midi_pitch, slot.glide or Glide()
    length = min(len(slot.audio), round(slot.duration_s * sample_rate))
    size = round(sample_rate * max(_FRAME_PERIODS / midi_to_hz(pitch), _SHORTEST_FRAME_S))
    size = min(size, length)
    if size * midi_to_hz(pitch) < _FRAME_PERIODS / 2 * sample_rate:
        return
    window, padded = signal.get_window("hann", size), fft.next_fast_len(4 * size)
    count = min(_MOST_FRAMES, 2 * length // size - 1)
    for first in np.linspace(0, length - size, count).astype(int):
        bends = glide.at(np, np.array([first, first + size]) / sample_rate)
        pitch_hz = float(midi_to_hz(pitch + bends.mean()))
        numbers = np.arange(1, int(min(_HIGHEST_HZ, 0.45 * sample_rate) / pitch_hz))
        frame = slot.audio[first : first + size] * window
        if np.ptp(bends) > _STEADY_SEMITONES or len(numbers) < _LEAST_HARMONICS:
            continue
        power = abs(fft.rfft(frame, padded)) ** 2
        edges = np.round((np.append(0, numbers) + 0.5) * pitch_hz * padded / sample_rate)
        powers = np.add.reduceat(power, edges.astype(int))[:-1]
        powers *= numbers**2 * (powers > _ABOVE_HISS * hiss**2 * (window @ window) * np.diff(edges))
        is_strong = powers > powers.max() * 10 ** (-_RANGE_DB / 10)
        if is_strong.sum() >= _LEAST_HARMONICS:
            yield pitch_hz, numbers[is_strong], 10 * np.log10(powers[is_strong])


def _steady_path(costs: np.ndarray) -> list[int]:
    """Choose a column in each row, at a cost for every change, by Viterbi's algorithm."""
    totals = costs.copy()
    for row in range(1, len(costs)):
        totals[row] += np.minimum(totals[row - 1], totals[row - 1].min() + _CHANGE_COST)
    path = [int(totals[-1].argmin())]
    for row in totals[-2::-1]:
        path.append(path[-1] if row[path[-1]] <= row.min() + _CHANGE_COST else int(row.argmin()))
    return path[::-1]
