"""Notes, and how they are read from a file."""

import codecs
import csv
import math
import re
from typing import NamedTuple

from allpole._errors import ArgumentError, FileError
from allpole._io.files import StrPath, check_input, file_errors
from allpole.fitting.notes._midi import parse_midi

_HEADER = "start_s,duration_s,midi_pitch"
_DELIMITERS = ",;\t| "
_COLUMN_NAMES = {
    "start_s": {"starts", "start", "startsec", "startseconds", "onset", "onsets"},
    "duration_s": {"durations", "duration", "durationsec", "durationseconds"},
    "midi_pitch": {"midipitch", "pitch", "midi", "midinote", "note"},
}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"\d{1,3}[,.'\s]\d{3}[,.]")
_NOTE_NAME = re.compile(r"([a-g])([#♯b♭]?)(-?\d)", re.IGNORECASE)
# A spreadsheet's error values, in any language, start with # as remarks do: #REF!, #NAME?, #N/A.
_ERROR_CELL = re.compile(r"#+(?=[,;\t|])|#[\w/¡¿]+[!?](?=[,;\t|])|#[A-Z/]+(?=[,;\t|])")
_UNITS_ROW = re.compile(r"\W*(s|secs?|seconds)\W*", re.IGNORECASE)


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


def read_notes(path: StrPath, *, part: int | None = None) -> list[Note]:
    """Read notes from a MIDI file, or a CSV with the columns `start_s,duration_s,midi_pitch`.

    Parameters
    ----------
    path
        The content tells the two formats apart. See docs/synth.md for the forms a CSV may take.
    part
        Which of a MIDI file's parts to read, counted from 1. It is needed only if several play
        at once, and the error then lists them.

    Returns
    -------
    list of Note
        At least one, in order of their starts.
    """
    with file_errors("read", path):
        content = check_input(path).read_bytes()
    try:
        if content.startswith(b"MThd"):
            notes = [Note(*note) for note in parse_midi(content, part)]
        elif part is None:
            notes = _parse_csv(content)
        else:
            raise ArgumentError("only a MIDI file has parts; name no part")
        if not notes:
            raise ArgumentError("it holds no notes")
    except ArgumentError as error:
        raise FileError(f"cannot read notes from {path}: {error}") from None
    return sorted(notes)


def _parse_csv(content: bytes) -> list[Note]:
    lines = [
        "" if _is_remark(line.lstrip()) else line
        for line in re.split(r"\r\n|\r|\n", _decode(content).replace("\x1a", ""))
    ]
    delimiter, columns, first_line = _find_layout(lines)
    header = _split(lines[first_line - 1], delimiter) if first_line else list(_COLUMN_NAMES)
    notes: list[Note] = []
    for number, line in enumerate(lines[first_line:], start=first_line + 1):
        cells = _split(line, delimiter)
        if not any(cells) or _match_columns(cells) == columns:
            continue
        try:
            if any(cells[len(header) :]):
                raise ArgumentError(
                    f"it has {len(cells)} values, not {len(header)}; "
                    "if the numbers have decimal commas, separate them with semicolons"
                )
            cells += [""] * len(header)
            if not notes and all(_UNITS_ROW.fullmatch(cells[column]) for column in columns[:2]):
                continue
            named = zip(_COLUMN_NAMES, columns, strict=True)
            notes.append(Note(*(_parse_number(name, cells[column]) for name, column in named)))
            check_note(notes[-1])
        except ArgumentError as error:
            raise ArgumentError(f"line {number}: {error}") from None
    return notes


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ArgumentError("it is a workbook or an archive; save the sheet as CSV")
    elif 0 in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    # All that matters is ASCII, so a legacy code page can spoil only titles and remarks.
    text = content.decode(encoding, errors="replace").replace("\ufeff", "")
    if "\0" in text.rstrip("\0"):
        raise ArgumentError(f"it is neither MIDI nor text; give a .mid file or a CSV of {_HEADER}")
    return text.rstrip("\0")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ArgumentError(f"it is not CSV ({error})") from None
    return [cell.strip().strip("'") for cell in cells]


def _match_columns(cells: list[str]) -> list[int] | None:
    """Return where each of the three columns is, if `cells` is a header."""
    names = [re.sub(r"[\W_]", "", cell.casefold()) for cell in cells]
    columns = []
    for column, spellings in _COLUMN_NAMES.items():
        exact = [i for i, name in enumerate(names) if name == column.replace("_", "")]
        columns.append(exact or [i for i, name in enumerate(names) if name in spellings])
    if not all(columns):
        return None
    for column, found in zip(_COLUMN_NAMES, columns, strict=True):
        if len(found) > 1:
            raise ArgumentError(f"{len(found)} columns could be {column}; rename all but one")
    return [found[0] for found in columns]


def _is_remark(line: str) -> bool:
    if not line.startswith("#") or _ERROR_CELL.match(line):
        return line.startswith("```")
    # The header that `numpy.savetxt` writes starts with # too.
    return not any(_match_columns(_split(line, delimiter)) for delimiter in _DELIMITERS[:-1])


def _find_layout(lines: list[str]) -> tuple[str, list[int], int]:
    """Return the delimiter, the three columns, and the index of the first line of notes."""
    for index, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            if columns := _match_columns(_split(line, delimiter)):
                return delimiter, columns, index + 1
    first = next((line for line in lines if line.strip()), "")
    for delimiter in _DELIMITERS:
        cells = _split(first, delimiter)
        if len(cells) == 3 and all(_NUMBER.fullmatch(cell.replace(",", ".")) for cell in cells):
            return delimiter, [0, 1, 2], 0
    raise ArgumentError(f"it starts with {first[:60]!r}, but needs the header {_HEADER}")


def _parse_number(name: str, cell: str) -> float:
    text = cell.replace(",", ".").replace("\N{MINUS SIGN}", "-")
    if name != "midi_pitch":
        text = text.removesuffix("s").rstrip()
    elif _NOTE_NAME.fullmatch(cell):
        raise ArgumentError(
            f"midi_pitch is {cell!r}, and programs number octaves differently; "
            "give the MIDI number, where 69 is 440 Hz"
        )
    if not _NUMBER.fullmatch(text):
        found = repr(cell[:40]) if cell else "empty"
        grouping = ", with no thousands separator" if _GROUPED.match(cell) else ""
        raise ArgumentError(f"{name} is {found}, but must be a plain number{grouping}")
    return float(text)
