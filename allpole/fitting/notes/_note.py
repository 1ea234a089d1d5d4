"""A note, and what the readers of notes share."""

import math
from typing import NamedTuple

from allpole._errors import ArgumentError

MOST_NOTES = 100_000


class Note(NamedTuple):
    """A note. `midi_pitch` may be fractional; 69 is 440 Hz."""

    start_s: float
    duration_s: float
    midi_pitch: float


def check_note(note: Note) -> None:
    """Raise an error unless a synth can play the note."""
    if not 0 <= note.start_s < math.inf:
        raise ArgumentError(f"start_s is {note.start_s:g}, but must be 0 or more seconds")
    if not 0 < note.duration_s < math.inf:
        raise ArgumentError(f"duration_s is {note.duration_s:g}, but must be more than 0 seconds")
    if not 0 <= note.midi_pitch <= 127:
        raise ArgumentError(
            f"midi_pitch is {note.midi_pitch:g}, but must be a MIDI number from 0 to 127, not hertz"
        )


def check_count(count: int, limit: int, things: str) -> None:
    """Refuse a file that holds more `things` than `limit`."""
    if count > limit:
        raise ArgumentError(f"it passes the limit of {limit:,} {things}; export a shorter part")


def summarise(findings: list[tuple[str, float]], place: str) -> list[str]:
    """Return a sentence for each kind of finding, with its count and where it first occurs.

    A finding is a phrase with {} for "3 notes", and a number to put into the format `place`.
    """
    places: dict[str, list[float]] = {}
    for phrase, where in findings:
        places.setdefault(phrase, []).append(where)
    return [
        f"{phrase.format('1 note')}, {place.format(found[0])}."
        if len(found) == 1
        else f"{phrase.format(f'{len(found)} notes')}, the first {place.format(min(found))}."
        for phrase, found in places.items()
    ]
