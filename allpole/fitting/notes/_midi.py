"""The notes of a MIDI file. A part is one channel of one track."""

import math
from bisect import bisect_right
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from allpole._errors import ArgumentError
from allpole.fitting.notes._bends import bend_notes
from allpole.fitting.notes._midi_events import (
    CONTROLLER,
    NOTE_OFF,
    NOTE_ON,
    Event,
    Track,
    read_tracks,
)
from allpole.fitting.notes._note import Note, summarise

_DRUM_CHANNEL = 9
_SILENCERS = (120, 123)  # The controllers "all sound off" and "all notes off".
# Parts that overlap for less of their time take turns, as the channels of one MPE voice do.
_MOST_OVERLAP = 0.2


class _Part(NamedTuple):
    name: str
    channel: int
    events: list[Event]  # With the controllers and pitch bends.
    notes: list[Note]
    findings: list[tuple[str, float]]


def parse_midi(content: bytes, part: int | None) -> tuple[list[Note], list[str]]:
    """Return the notes of one part, counted from 1, or of all if they make a line, and remarks."""
    tracks, remarks = read_tracks(content)
    end_s = max(track.end_s for track in tracks)
    parts = [one for track in tracks for one in _split_channels(track, end_s)]
    pitched = [one for one in parts if one.channel != _DRUM_CHANNEL]
    if any(one.notes for one in pitched):
        parts = pitched
    chosen = _choose([one for one in parts if one.notes], part)
    findings = [found for one in (parts if part is None else chosen) for found in one.findings]
    notes = [note for one in chosen for note in one.notes]
    return notes, remarks + summarise(findings, "at {:.3f} s")


def _choose(parts: list[_Part], part: int | None) -> list[_Part]:
    if not parts or (part is None and _take_turns(parts)):
        return parts
    if part is not None and part in range(1, len(parts) + 1):
        return [parts[int(part) - 1]]
    listing = "; ".join(
        f"{number} is {one.name}, with pitches {min(pitches):.4g} to {max(pitches):.4g}"
        for number, one in enumerate(parts, start=1)
        if (pitches := [pitch for _, _, pitch in one.notes])
    )
    problem = "several parts play at once" if part is None else f"it has no part {part!r}"
    raise ArgumentError(f"{problem} ({listing}); choose one with --part, or part= in Python")


def _split_channels(track: Track, file_end_s: float) -> Iterator[_Part]:
    channels: defaultdict[int, list[Event]] = defaultdict(list)
    for event in track.events:
        channels[event.channel].append(event)
    for channel, events in sorted(channels.items()):
        name = f"{repr(track.name) if track.name else 'a track'} on channel {channel + 1}"
        part = _Part(name, channel, events, [], [])
        keys: defaultdict[int, list[Event]] = defaultdict(list)
        stops_s = [track.end_s, file_end_s]
        for event in events:
            if event.kind in (NOTE_ON, NOTE_OFF):
                keys[event.number].append(event)
            elif event.kind == CONTROLLER and event.number in _SILENCERS:
                stops_s.append(event.time_s)
        stops_s.sort()
        for pitch, presses in keys.items():
            _add_notes(part, pitch, presses, stops_s)
        part.notes[:] = bend_notes(part.notes, events, part.findings)
        yield part


def _add_notes(part: _Part, pitch: int, events: list[Event], stops_s: list[float]) -> None:
    for start_s, end_s, is_released in _pair(events, stops_s):
        if pitch > 127:
            part.findings.append(("Left out {} with a pitch over 127", start_s))
        elif end_s <= start_s:
            part.findings.append(("Left out {} of no length", start_s))
        else:
            part.notes.append(Note(start_s, end_s - start_s, pitch))
            if not is_released:
                part.findings.append(("Guessed the end of {} with no release", start_s))


def _pair(events: list[Event], stops_s: list[float]) -> Iterator[tuple[float, float, bool]]:
    """Yield the start and end of each note of one key, and whether it was released."""
    unreleased = _find_unreleased(events)
    held: deque[float] = deque()
    stray_s = None
    for index, event in enumerate(events):
        now_s = event.time_s
        if event.kind == NOTE_OFF:
            if held:
                yield held.popleft(), now_s, True
            else:
                stray_s = now_s
        elif index not in unreleased:
            held.append(now_s)
        elif now_s == stray_s:  # Writers that sort releases first turn an empty note round.
            yield now_s, now_s, True
        else:
            # It lasts until its key is struck again, or everything stops.
            stop_s = stops_s[min(bisect_right(stops_s, now_s), len(stops_s) - 1)]
            later = (events[i] for i in range(index + 1, len(events)))
            again_s = next((one.time_s for one in later if one.kind == NOTE_ON), math.inf)
            yield now_s, min(stop_s, again_s), False


def _find_unreleased(events: list[Event]) -> set[int]:
    """Return the note-ons of one key that are left when each release takes the latest one.

    Were they queued with the others, each later note would get its successor's release.
    """
    earlier: list[int] = []
    fresh: list[int] = []  # A release prefers a note that did not start at the same instant.
    for index, event in enumerate(events):
        if fresh and events[fresh[0]].time_s < event.time_s:
            earlier += fresh
            fresh = []
        if event.kind == NOTE_ON:
            fresh.append(index)
        elif earlier or fresh:
            (earlier or fresh).pop()
    return {*earlier, *fresh}


def _take_turns(parts: list[_Part]) -> bool:
    apart_s = [_sounding_s(one.notes) for one in parts]
    together_s = _sounding_s(note for one in parts for note in one.notes)
    return sum(apart_s) - together_s <= _MOST_OVERLAP * (sum(apart_s) - max(apart_s))


def _sounding_s(notes: Iterable[Note]) -> float:
    total_s, until_s = 0.0, -math.inf
    for start_s, duration_s, _ in sorted(notes):
        total_s += max(0.0, start_s + duration_s - max(start_s, until_s))
        until_s = max(until_s, start_s + duration_s)
    return total_s
