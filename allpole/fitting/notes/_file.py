"""How notes are read from a file."""

import warnings

from allpole._errors import AllpoleWarning, ArgumentError, FileError
from allpole._io.files import StrPath, check_input, file_errors
from allpole.fitting.notes._midi import parse_midi
from allpole.fitting.notes._midi_events import find_header
from allpole.fitting.notes._note import Note, check_count, check_note
from allpole.fitting.notes._text import parse_text

# Pickles and older imports look for the first two here.
__all__ = ["Note", "check_note", "read_notes", "read_notes_with_remarks"]

MOST_BYTES = 16_000_000


def read_notes(path: StrPath, *, part: int | None = None) -> list[Note]:
    """Read notes from a MIDI file, or a CSV with the columns `start_s,duration_s,midi_pitch`.

    Parameters
    ----------
    path
        The content tells the two formats apart. See docs/notes.md for their forms and limits.
    part
        Which of a MIDI file's parts to read, counted from 1. It is needed only if several play
        at once, and the error then lists them.

    Returns
    -------
    list of Note
        At least one, in order of their starts.

    Warns
    -----
    AllpoleWarning
        For each kind of note that was left out, or whose end was guessed.
    """
    notes, remarks = read_notes_with_remarks(path, part)
    for remark in remarks:
        warnings.warn(remark, AllpoleWarning, stacklevel=2)
    return notes


def read_notes_with_remarks(path: StrPath, part: int | None) -> tuple[list[Note], list[str]]:
    """Return what `read_notes` does, and its warnings as sentences for a report."""
    with file_errors("read", path), check_input(path).open("rb") as stream:
        content = stream.read(MOST_BYTES + 1)
    try:
        check_count(len(content), MOST_BYTES, "bytes")
        if (start := find_header(content)) is not None:
            notes, remarks = parse_midi(content[start:], part)
        elif part is None:
            notes, remarks = parse_text(content)
        else:
            raise ArgumentError("only a MIDI file has parts; name no part")
        if not notes:
            raise ArgumentError(". ".join(["it holds no notes", *remarks[:1]]))
    except ArgumentError as error:
        raise FileError(f"cannot read notes from {path}: {error}") from None
    return sorted(notes), [f"{path}: {remark}" for remark in remarks]
