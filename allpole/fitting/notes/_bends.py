"""Applies MIDI pitch bends. A bend to a new pitch becomes a note that overlaps the first."""

import itertools
import math
import statistics
from bisect import bisect_left, bisect_right
from collections.abc import Iterator

from allpole.fitting.notes._midi_events import CONTROLLER, PITCH_BEND, Event
from allpole.fitting.notes._note import Note

_FULL_BEND = 8192
_USUAL_RANGE_SEMITONES = 2
_PARAMETER, _OTHER_PARAMETER, _SEMITONES, _CENTS, _RESET = (101, 100), (99, 98), 6, 38, 121
_AT_ONCE_S = 0.001
_HELD_S = 0.08
_SHORTEST_S = 0.03
_NEW_NOTE_SEMITONES = 0.5
_AUDIBLE_SEMITONES = 0.2


def bend_notes(
    notes: list[Note], events: list[Event], findings: list[tuple[str, float]]
) -> list[Note]:
    """Return one channel's notes at their bent pitches, and add to `findings` what is ignored."""
    bends = list(_bends(events))
    if len(bends) == 1:
        return notes
    times_s, semitones = map(list, zip(*bends, strict=True))
    notes, bent = sorted(notes), []
    for note, next_s in zip(notes, [*(one.start_s for one in notes[1:]), math.inf], strict=False):
        # The synth has one voice, so a bend after the next note's start is that note's.
        stop_s = min(note.start_s + note.duration_s, next_s)
        first = bisect_right(times_s, note.start_s + _AT_ONCE_S)
        last = max(bisect_left(times_s, stop_s - _AT_ONCE_S), first)
        values = semitones[first - 1 : last]
        pieces = _split(note, [note.start_s, *times_s[first:last], stop_s], values)
        if pieces is None and max(values) - min(values) >= _AUDIBLE_SEMITONES:
            findings.append(("Ignored a pitch bend that wavers within {}", note.start_s))
        bent += pieces or [_bent(note, statistics.median(values))]
    return bent


def _bends(events: list[Event]) -> Iterator[tuple[float, float]]:
    """Yield the time of each change, and the bend in semitones from then on."""
    sensitivity, chosen, last = {_SEMITONES: _USUAL_RANGE_SEMITONES, _CENTS: 0}, {}, 0.0
    yield -math.inf, last
    for time_s, kind, _, number, value in events:
        if kind == PITCH_BEND or (kind, number) == (CONTROLLER, _RESET):
            reach = sensitivity[_SEMITONES] + sensitivity[_CENTS] / 100
            bend = round(reach * value / _FULL_BEND, 3) if kind == PITCH_BEND else 0.0
            if bend != last:
                yield time_s, (last := bend)
        elif kind == CONTROLLER and number in _PARAMETER:
            chosen[number] = value
        elif kind == CONTROLLER and number in _OTHER_PARAMETER:
            chosen = {}
        elif kind == CONTROLLER and number in sensitivity and list(chosen.values()) == [0, 0]:
            sensitivity[number] = value


def _split(note: Note, edges_s: list[float], values: list[float]) -> list[Note] | None:
    """Give each held value a note. Return None unless the bend moves straight between them."""
    held = [i for i in range(len(values) - 1) if edges_s[i + 1] - edges_s[i] >= _HELD_S]
    held.append(len(values) - 1)
    moves = (values[first : last + 1] for first, last in itertools.pairwise([0, *held]))
    if any(move not in (sorted(move), sorted(move, reverse=True)) for move in moves):
        return None
    pieces, end_s = [_bent(note, values[held[0]])], note.start_s + note.duration_s
    for left, reached in itertools.pairwise(held):
        start_s, before = edges_s[left + 1], pieces[-1]
        piece = _bent(Note(start_s, end_s - start_s, note.midi_pitch), values[reached])
        if (
            abs(piece.midi_pitch - before.midi_pitch) >= _NEW_NOTE_SEMITONES
            and edges_s[-1] - start_s >= _SHORTEST_S
        ):
            pieces[-1:] = before._replace(duration_s=edges_s[reached] - before.start_s), piece
    return pieces


def _bent(note: Note, semitones: float) -> Note:
    return note._replace(midi_pitch=min(max(note.midi_pitch + semitones, 0), 127))
