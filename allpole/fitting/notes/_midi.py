"""The notes of a MIDI file. A part is one channel of one track."""

import io
import math
from collections import defaultdict, deque
from collections.abc import Iterable
from typing import Any, NamedTuple

from allpole._core.extras import require
from allpole._errors import ArgumentError

_Row = tuple[float, float, float]  # The fields of a `Note`.

_DRUM_CHANNEL = 9
# Parts that overlap for less of their time take turns, as the channels of one MPE voice do.
_MOST_OVERLAP = 0.2


class _Part(NamedTuple):
    name: str
    channel: int
    notes: list[_Row]


def parse_midi(content: bytes, part: int | None) -> list[_Row]:
    """Return the notes of one part, counted from 1, or of all if they make a single line."""
    parts = _read_parts(content)
    parts = [one for one in parts if one.channel != _DRUM_CHANNEL] or parts
    if not parts or (part is None and _take_turns(parts)):
        return [note for one in parts for note in one.notes]
    if part is not None and part in range(1, len(parts) + 1):
        return parts[int(part) - 1].notes
    listing = "; ".join(
        f"{number} is {one.name}, with pitches {min(pitches)} to {max(pitches)}"
        for number, one in enumerate(parts, start=1)
        if (pitches := [pitch for _, _, pitch in one.notes])
    )
    problem = "several parts play at once" if part is None else f"it has no part {part!r}"
    raise ArgumentError(f"{problem} ({listing}); choose one with --part, or part= in Python")


def _read_parts(content: bytes) -> list[_Part]:
    mido = require("mido", "reading a MIDI file")
    try:
        midi = mido.MidiFile(file=io.BytesIO(content), clip=True)
        # Any track's tempo rules them all. Merging and iterating turn ticks into seconds.
        now_ticks, last_ticks, tempi = 0, 0, []
        for message in midi.merged_track:
            now_ticks += message.time
            if message.type == "set_tempo":
                tempi.append(message.copy(time=now_ticks - last_ticks))
                last_ticks = now_ticks
        tracks = [
            list(mido.MidiFile(ticks_per_beat=midi.ticks_per_beat, tracks=[track, tempi]))
            for track in midi.tracks
        ]
    except Exception as error:  # mido has no error class; damage raises half a dozen built-in ones.
        cause = str(error) or "it ends too early"
        raise ArgumentError(f"the MIDI data cannot be played ({cause}); export it again") from None
    if midi.ticks_per_beat < 0:
        raise ArgumentError("it is timed in SMPTE frames; export it with timing in beats")
    return [
        _Part(f"{repr(track.name) if track.name else 'a track'} on channel {key + 1}", key, notes)
        for track, messages in zip(midi.tracks, tracks, strict=True)
        for key, notes in sorted(_pair_messages(messages).items())
    ]


def _pair_messages(messages: Iterable[Any]) -> dict[int, list[_Row]]:
    """Return each channel's notes. One that is never released lasts to the end."""
    notes: defaultdict[int, list[_Row]] = defaultdict(list)
    held: defaultdict[tuple[int, int], deque[float]] = defaultdict(deque)
    now_s = 0.0

    def release(channel: int, pitch: int) -> None:
        start_s = held[channel, pitch].popleft()
        if now_s > start_s:
            notes[channel].append((start_s, now_s - start_s, pitch))

    for message in messages:
        now_s += message.time
        if message.type == "note_on" and message.velocity > 0:
            held[message.channel, message.note].append(now_s)
        elif message.type in ("note_on", "note_off") and held[message.channel, message.note]:
            release(message.channel, message.note)
    for key, starts in held.items():
        while starts:
            release(*key)
    return notes


def _take_turns(parts: list[_Part]) -> bool:
    apart_s = [_sounding_s(one.notes) for one in parts]
    together_s = _sounding_s(note for one in parts for note in one.notes)
    return sum(apart_s) - together_s <= _MOST_OVERLAP * (sum(apart_s) - max(apart_s))


def _sounding_s(notes: Iterable[_Row]) -> float:
    total_s, until_s = 0.0, -math.inf
    for start_s, duration_s, _ in sorted(notes):
        total_s += max(0.0, start_s + duration_s - max(start_s, until_s))
        until_s = max(until_s, start_s + duration_s)
    return total_s
