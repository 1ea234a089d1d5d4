"""Finds the slides of a line, and fits their times.

A slide may last only a few periods, too few for a pitch in each frame. So a whole course of the
pitch is tested at once: on the right one, each sample equals the sample one cycle before it.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize, signal

from allpole.fitting.notes._note import Note
from allpole.fitting.notes._pitch import PERIODIC, LowBand
from allpole.fitting.notes._transcription import note_pitch
from allpole.models.synth._pitch import Glide, midi_to_hz

_LEAST_SEMITONES, _MOST_SEMITONES = 0.4, 25.0
_LONGEST_GAP_S = 0.12  # A quick slide has no pitch, and is found as a gap between notes.
_REST = 0.03  # Of the loudest moment around a change of note.
_MOST_PIECES = 8  # A slow slide is found as a staircase of notes.
_REACH_S = 0.35
# The band ends just above the fundamental, since a moving filter shifts the harmonics' phases.
_BAND_TOP_PER_FUNDAMENTAL = 1.2
_TIMES_S = np.geomspace(0.015, 0.8, 11)
_SHARES_BEFORE_THE_CHANGE = (0.0, 0.2, 0.45)
_CURVES, _CURVE_RANGE = (0.0, 4.0), (-3.0, 8.0)
_SHORTEST_NOTE_S = 0.02
# A step that restarts the wave looks like a slide of one period.
_LEAST_PERIODS, _LEAST_S = 1.3, 0.012
# The slide's misfit as a share of a step's. Notes that overlap need less proof.
_CONVINCING, _CONVINCING_IF_OVERLAPPING = 0.55, 0.8
_MOST_MISFIT = 0.3  # Of the sound's RMS.
_STILL_MOVING_SEMITONES = 0.15
_WAVER_WINDOW_S, _WAVER_SEMITONES, _WAVERING_SHARE = 0.06, (0.3, 5.0), 0.3

Course = Callable[[np.ndarray], np.ndarray]
"""The MIDI pitch at each time."""


class Played(NamedTuple):
    """A note as the recording plays it. It is tied if the next note slides from it."""

    note: Note
    glide: Glide | None = None
    is_tied: bool = False

    def pitch_at(self, seconds: np.ndarray) -> np.ndarray:
        return self.note.midi_pitch + (self.glide or Glide()).at(np, seconds - self.note.start_s)


def find_slides(
    mono: np.ndarray, low: LowBand, notes: list[Note], sample_rate: float, *, may_join: bool
) -> dict[int, Played]:
    """Return the notes under their indices, with each slide's start and pitch as they are heard.

    With `may_join`, notes that are only the steps of one slide give way to it.
    """
    audio = signal.resample_poly(mono, 1, round(sample_rate / low.sample_rate))
    line, last, index = {0: Played(notes[0])} if notes else {}, 0, 1
    while index < len(notes):
        before, slid, count = line[last], None, 1
        for count in range(
            _count_pieces(before.note, notes[index:][: _MOST_PIECES if may_join else 1]), 0, -1
        ):
            next_s = notes[index + count].start_s if index + count < len(notes) else math.inf
            if slid := _fit_slide(audio, low, before, notes[index : index + count], next_s):
                until = before.note._replace(duration_s=slid.note.start_s - before.note.start_s)
                line[last] = before._replace(note=until, is_tied=True)
                break
        line[index], last, index = slid or Played(notes[index]), index, index + count
    return line


def wavers(low: LowBand, played: Played) -> bool:
    """Tell whether the pitch moves about within a note, once any slide is over."""
    start_s, duration_s, _ = played.note
    first_s = start_s + (played.glide.time_s if played.glide else _SHORTEST_NOTE_S)
    times_s = np.arange(first_s, start_s + duration_s - _WAVER_WINDOW_S, _WAVER_WINDOW_S / 3)
    frames = [low.pitch(time_s, time_s + _WAVER_WINDOW_S) for time_s in times_s.tolist()]
    pitches = np.array([frame.midi_pitch for frame in frames if frame.aperiodicity < PERIODIC])
    if len(pitches) < 5:
        return False
    off = abs(pitches - np.median(pitches))
    return bool(
        np.mean((off > _WAVER_SEMITONES[0]) & (off < _WAVER_SEMITONES[1])) > _WAVERING_SHARE
    )


def _count_pieces(before: Note, notes: list[Note]) -> int:
    """Count the notes that follow with hardly a gap, and in one direction."""
    steps = []
    for one, other in itertools.pairwise([before, *notes]):
        steps.append(other.midi_pitch - one.midi_pitch)
        turns = max(steps) > _LEAST_SEMITONES and min(steps) < -_LEAST_SEMITONES
        if turns or other.start_s - one.start_s - one.duration_s > _LONGEST_GAP_S:
            return len(steps) - 1
    return len(steps)


class _Change:
    """The fundamental around a change of note, at an even level."""

    def __init__(
        self, audio: np.ndarray, rate: float, span_s: tuple[float, float], pitches: list[float]
    ) -> None:
        first, last = (min(round(time_s * rate), len(audio)) for time_s in span_s)
        self.period_s, self.seconds = 1 / midi_to_hz(min(pitches)), np.arange(first, last) / rate
        self.rate, self._first = rate, round(1.2 * self.period_s * rate)
        self.is_unbroken = last - first > max(3 * self._first, 32)
        if self.is_unbroken:
            top_hz = min(_BAND_TOP_PER_FUNDAMENTAL * midi_to_hz(max(pitches)), 0.3 * rate)
            band = signal.sosfiltfilt(
                signal.butter(2, top_hz, fs=rate, output="sos"), audio[first:last]
            )
            power = ndimage.gaussian_filter1d((band - band.mean()) ** 2, self._first / 2)
            self._size = np.sqrt(power) + 1e-30
            self._band = (band - band.mean()) / np.maximum(self._size, _REST * self._size.max())

    def rests(self, start_s: float, end_s: float) -> bool:
        """Tell whether the sound stops between two times."""
        between = self._size[
            (self.seconds >= start_s - self.period_s) & (self.seconds <= end_s + self.period_s)
        ]
        return not between.size or between.min() < _REST * self._size.max()

    def misfits(self, course: Course) -> np.ndarray:
        """Return how far each sample is from the one a cycle before it."""
        cycles = np.cumsum(np.exp2((course(self.seconds) - 69) / 12)) * (440 / self.rate)
        misfits = abs(self._band - np.interp(cycles - 1, cycles, self._band))
        misfits[: self._first] = 0
        return misfits


def _fit_slide(
    audio: np.ndarray, low: LowBand, before: Played, pieces: list[Note], next_s: float
) -> Played | None:
    """Return the one note that slides through `pieces`, if the sound clearly shows a slide."""
    change_s, goal = pieces[0].start_s, pieces[-1]
    end_s = min(goal.start_s + goal.duration_s, next_s)
    before_end_s = min(before.note.start_s + before.note.duration_s, change_s)
    origin = before.note.midi_pitch if before.glide else _heard(low, before.note, before_end_s, 0.0)
    target = _heard(low, goal, end_s, 0.5)
    if not _LEAST_SEMITONES <= abs(target - origin) <= _MOST_SEMITONES:
        return None
    span_s = (
        max(before.note.start_s, before_end_s - _REACH_S),
        min(end_s, goal.start_s + 2 * _REACH_S),
    )
    change = _Change(audio, low.sample_rate, span_s, [origin, target])
    earliest_s, latest_s = (
        span_s[0] + _SHORTEST_NOTE_S,
        min(change_s + _LONGEST_GAP_S / 4, end_s - _SHORTEST_NOTE_S),
    )
    if not change.is_unbroken or earliest_s >= latest_s or change.rests(before_end_s, change_s):
        return None

    def tuned(pitch: float) -> Played:
        return before._replace(note=before.note._replace(midi_pitch=pitch))

    def slide(p: np.ndarray) -> tuple[Played, Course]:
        start_s, log_time, curve, first, last = p.tolist()
        semitones = float(tuned(first).pitch_at(np.array(start_s))) - last
        after = Played(
            Note(start_s, end_s - start_s, last), Glide(semitones, math.exp(log_time), curve)
        )
        return after, lambda t: np.where(t < start_s, tuned(first).pitch_at(t), after.pitch_at(t))

    def misfit(p: np.ndarray) -> float:
        return float(change.misfits(slide(p)[1]).mean())

    limits = np.array(
        [
            (earliest_s, latest_s),
            np.log([0.005, 2]),
            _CURVE_RANGE,
            (origin - 1, origin + 1),
            (target - 3, target + 3),
        ]
    )
    grid = itertools.product({change_s, before_end_s}, _SHARES_BEFORE_THE_CHANGE, _TIMES_S, _CURVES)
    starts = [
        np.clip([at_s - share * time_s, math.log(time_s), curve, origin, target], *limits.T)
        for at_s, share, time_s, curve in grid
    ]
    best = _refine(misfit, min(starts, key=misfit), limits)
    after, course = slide(best)
    overlaps = before.note.start_s + before.note.duration_s > change_s + 0.001
    share = _CONVINCING_IF_OVERLAPPING if overlaps else _CONVINCING
    return after if _beats_steps(change, best[3], after, course, pieces, share) else None


def _refine(
    misfit: Callable[[np.ndarray], float], best: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """Improve a slide's start, log time, curve and two pitches."""
    for _ in range(2):  # A fresh simplex gets out of where the first one stalled.
        steps = np.diag([math.exp(best[1]) / 10, 0.3, 1.5, 0.1, 0.2])
        options = {"xatol": 0.02, "fatol": 1e-4, "maxfev": 250}
        best = optimize.minimize(
            misfit,
            best,
            method="Nelder-Mead",
            bounds=limits,
            options=options | {"initial_simplex": [best, *(best + steps)]},
        ).x
    return best


def _beats_steps(
    change: _Change, origin: float, after: Played, course: Course, pieces: list[Note], share: float
) -> bool:
    """Tell whether a slide is long enough to hear, and has under `share` of any step's misfit."""
    seconds, target = change.seconds, after.note.midi_pitch
    left = abs(after.pitch_at(seconds) - target)
    moving_s = seconds[(seconds >= after.note.start_s) & (left > abs(target - origin) / 10)]
    if len(moving_s) < change.rate * max(_LEAST_PERIODS * change.period_s, _LEAST_S):
        return False
    if len(pieces) > 1 and np.interp(pieces[-1].start_s, seconds, left) < _STILL_MOVING_SEMITONES:
        return False
    zone = (seconds >= moving_s[0]) & (seconds <= moving_s[-1] + change.period_s)
    pitches = np.array([origin, *(piece.midi_pitch for piece in pieces[:-1]), target])

    def as_steps(first_s: float) -> float:
        steps_s = sorted([first_s, *(piece.start_s for piece in pieces[1:])])
        return change.misfits(lambda t: pitches[np.searchsorted(steps_s, t)])[zone].mean()

    firsts_s = pieces[0].start_s, *np.linspace(moving_s[0], moving_s[-1], 9)
    return change.misfits(course)[zone].mean() < min(
        share * min(map(as_steps, firsts_s)), _MOST_MISFIT
    )


def _heard(low: LowBand, note: Note, end_s: float, skipped: float) -> float:
    """Return a note's pitch without the share `skipped` at its start, or else the listed one."""
    heard = note_pitch(low, note.start_s + skipped * (end_s - note.start_s), end_s)
    return note.midi_pitch if heard is None or abs(abs(heard - note.midi_pitch) - 12) < 1 else heard
