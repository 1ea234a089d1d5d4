"""Notes in a table of text: a CSV, a spreadsheet's export, or Audacity's labels."""

import codecs
import csv
import itertools
import re
from typing import NamedTuple

from allpole._errors import ArgumentError
from allpole.fitting.notes._cells import parse_pitch, parse_seconds, read_number
from allpole.fitting.notes._note import MOST_NOTES, Note, check_count, check_note, summarise

MOST_LINES = 300_000
MOST_LINE_LENGTH = 10_000

_HEADER = "start_s,duration_s,midi_pitch"
_DELIMITERS = ",;\t| "
_MOST_TITLE_LINES = 1000
_UNITS = ("", "s", "sec", "secs", "seconds")


def _spell(*words: str) -> set[str]:
    return {word + time + unit for word in words for time in ("", "time") for unit in _UNITS}


# The names of each column, in groups from the surest down.
_COLUMN_NAMES = {
    "start_s": [
        {"starts"},
        {"start", "startsec", "startseconds", "onset", "onsets"},
        _spell("start", "onset", "begin"),
    ],
    "duration_s": [
        {"durations"},
        {"duration", "durationsec", "durationseconds"},
        _spell("duration", "dur"),
    ],
    "end_s": [{"ends"}, _spell("end", "stop", "finish"), _spell("offset", "off")],
    "midi_pitch": [
        {"midipitch"},
        {"pitch", "midi", "midinote", "note"},
        {"notename", "pitchname", "notenumber", "midinumber"},
        {"label", "name"},
    ],
}
_START_WORD = re.compile("start|onset|begin", re.IGNORECASE)
_AUDACITY_TIME = re.compile(r"\d+[.,]\d{6}")
# A spreadsheet's error values, in any language, start with # as remarks do: #REF!, #NAME?, #N/A.
_ERROR_CELL = re.compile(r"#+(?=[,;\t|])|#[\w/¡¿]+[!?](?=[,;\t|])|#[A-Z/]+(?=[,;\t|])")
_UNITS_ROW = re.compile(r"\W*(s|secs?|seconds)\W*", re.IGNORECASE)


class _Layout(NamedTuple):
    delimiter: str
    columns: tuple[int, ...] = (0, 1, 2)
    has_ends: bool | None = None  # None without a header.
    width: int = 3
    first_line: int = 0


class _Row(NamedTuple):
    line: int
    start_s: float
    second_s: float  # A duration or an end.
    pitch: str
    is_label: bool  # Written as Audacity writes it.


def parse_text(content: bytes) -> tuple[list[Note], list[str]]:
    """Return the notes of a table, and remarks on what was left out."""
    text = _decode(content).replace("\x1a", "").replace("\r\n", "\n").replace("\r", "\n")
    check_count(text.count("\n"), MOST_LINES, "lines")
    lines = text.split("\n")
    check_count(max(map(len, lines)), MOST_LINE_LENGTH, "characters in a line")
    # Audacity puts a label's range of frequencies on a line that starts with a backslash.
    lines = ["" if line.startswith("\\") or _is_remark(line.lstrip()) else line for line in lines]
    layout = _find_layout(lines)
    rows = _read_rows(lines, layout)
    has_ends = layout.has_ends
    if has_ends is None:
        has_ends = _holds_ends(rows, layout.delimiter, is_spectral="\n\\\t" in text)
    notes, findings = [], []
    for row in rows:
        try:
            found = _make_note(row, has_ends)
        except ArgumentError as error:
            raise ArgumentError(f"line {row.line}: {error}") from None
        if isinstance(found, Note):
            notes.append(found)
        else:
            findings.append((found, float(row.line)))
    return notes, summarise(findings, "on line {:.0f}")


def _make_note(row: _Row, has_ends: bool) -> Note | str:
    """Return the row's note, or a phrase that says why it is left out."""
    duration_s = row.second_s
    if has_ends:
        if row.second_s < row.start_s:
            raise ArgumentError(f"end_s is {row.second_s:g}, before the start at {row.start_s:g}")
        duration_s = round(row.second_s - row.start_s, 12)  # So that 0.7 - 0.5 is 0.2.
        if duration_s == 0:
            return "Left out {} of no length, such as a point label"
    try:
        pitch = parse_pitch(row.pitch)
    except ArgumentError:
        if has_ends and row.is_label:
            return "Left out {} whose label is no pitch"
        raise
    note = Note(row.start_s, duration_s, pitch)
    check_note(note)
    return note


def _read_rows(lines: list[str], layout: _Layout) -> list[_Row]:
    body = enumerate(lines[layout.first_line :], start=layout.first_line + 1)
    filled = [(number, line) for number, line in body if line.strip(_DELIMITERS)]
    check_count(len(filled), MOST_NOTES, "notes")
    rows: list[_Row] = []
    for number, line in filled:
        cells = _split(line, layout.delimiter)
        if not any(cells) or _match_header(line, layout.delimiter) == layout[1:3]:
            continue
        try:
            if any(cells[layout.width :]):
                raise ArgumentError(
                    f"it has {len(cells)} values, not {layout.width}; "
                    "if the numbers have decimal commas, separate them with semicolons"
                )
            start, second, pitch = (cells[i] if i < len(cells) else "" for i in layout.columns)
            if not rows and _UNITS_ROW.fullmatch(start) and _UNITS_ROW.fullmatch(second):
                continue
            start_s = parse_seconds("start_s", start)
            second_s = parse_seconds("end_s" if layout.has_ends else "duration_s", second)
        except ArgumentError as error:
            raise ArgumentError(f"line {number}: {error}") from None
        is_label = layout.delimiter == "\t" and all(map(_AUDACITY_TIME.fullmatch, (start, second)))
        rows.append(_Row(number, start_s, second_s, pitch, is_label))
    return rows


def _holds_ends(rows: list[_Row], delimiter: str, *, is_spectral: bool) -> bool:
    """Tell whether the second column of a table without a header holds ends or durations."""
    if is_spectral:
        return True
    if not rows or any(row.second_s < row.start_s for row in rows):
        return False
    points = sum(row.second_s == row.start_s for row in rows)
    spans = sorted((row.start_s, row.second_s) for row in rows)
    durations_overlap = any(
        start_s < next_s < start_s + duration_s - 1e-5
        for (start_s, duration_s), (next_s, _) in itertools.pairwise(spans)
    )
    # Six decimals between tabs are Audacity's, unless they also make a line as durations.
    if all(row.is_label for row in rows) and (
        durations_overlap or points == len(rows) or not all(map(_has_duration_reading, rows))
    ):
        return True
    # Only a label may end where it starts. Notes that all start at 0 read the same both ways.
    if (points and not (delimiter == "\t" and durations_overlap)) or spans[-1][0] == 0:
        return False
    raise ArgumentError(
        "its second column could hold durations or ends; "
        f"add the header {_HEADER} or start_s,end_s,midi_pitch as its first line"
    )


def _has_duration_reading(row: _Row) -> bool:
    try:
        parse_pitch(row.pitch)
    except ArgumentError:
        return False
    return row.second_s > 0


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
    # A line is too short to pass the csv module's limit, and holds no line break or NUL.
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip().strip("'") for cell in cells]


def _match_header(line: str, delimiter: str) -> tuple[tuple[int, ...], bool] | None:
    """Return where the three columns are and whether the second holds ends, if this is a header."""
    if not _START_WORD.search(line):
        return None
    names = [re.sub(r"[\W_]", "", cell.casefold()) for cell in _split(line, delimiter)]
    found = {
        column: [i for i, name in enumerate(names) if name in group]
        for column, groups in _COLUMN_NAMES.items()
        for group in reversed(groups)
        if not group.isdisjoint(names)
    }
    wanted = ["start_s", "duration_s" if "duration_s" in found else "end_s", "midi_pitch"]
    if not all(column in found for column in wanted):
        return None
    for column in wanted:
        if (count := len(found[column])) > 1:
            raise ArgumentError(f"{count} columns could be {column}; rename all but one")
    return tuple(found[column][0] for column in wanted), "end_s" in wanted


def _is_remark(line: str) -> bool:
    if not line.startswith("#") or _ERROR_CELL.match(line):
        return line.startswith("```")
    # The header that `numpy.savetxt` writes starts with # too.
    return not any(_match_header(line, delimiter) for delimiter in _DELIMITERS[:-1])


def _find_layout(lines: list[str]) -> _Layout:
    filled = ((index, line) for index, line in enumerate(lines) if line.strip(_DELIMITERS))
    top = list(itertools.islice(filled, _MOST_TITLE_LINES))
    for index, line in top:
        for delimiter in _DELIMITERS:
            if header := _match_header(line, delimiter):
                width = len(_split(line, delimiter))
                # A header that was typed above a table may have other delimiters than its rows.
                below = next((row for i, row in top if i > index), delimiter)
                own = _find_delimiter(below) if width == 3 else None
                return _Layout(own or delimiter, *header, width, index + 1)
    first = top[0][1] if top else ""
    if found := _find_delimiter(first):
        return _Layout(found)
    raise ArgumentError(f"it starts with {first[:60]!r}, but needs the header {_HEADER}")


def _find_delimiter(line: str) -> str | None:
    """Return the delimiter that splits a line into two numbers and a pitch or a label."""
    for delimiter in "\t;|, ":
        cells = _split(line, delimiter)
        if len(cells) < (2 if delimiter == "\t" else 3) or any(cells[3:]):
            continue
        if all(read_number(cell) is not None for cell in cells[:2]):
            return delimiter
    return None
