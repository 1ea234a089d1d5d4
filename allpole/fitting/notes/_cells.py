"""Times and pitches as people type them."""

import re

from allpole._errors import ArgumentError

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"\d{1,3}[,.'\s]\d{3}[,.]")
_SEMITONES = {"c": 0, "d": 2, "e": 4, "f": 5, "g": 7, "a": 9, "b": 11}
_ACCIDENTALS = {"#": 1, "♯": 1, "b": -1, "♭": -1, "♮": 0, "x": 2, "𝄪": 2, "𝄫": -2}
# The first letter is always the note, so "b2" is B and "bb2" is B flat.
_NOTE_NAME = re.compile(rf"([a-g]) ?([{''.join(_ACCIDENTALS)}]{{0,2}}) ?(-?[0-9]{{1,2}})")
_PLAIN = str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{EN DASH}": "-",
        "\N{NO-BREAK SPACE}": " ",
        "\ufe0e": "",
        "\ufe0f": "",
    }
)


def read_number(cell: str) -> float | None:
    """Return the number in a cell, with a decimal point or comma, or None."""
    text = cell.replace(",", ".").replace("\N{MINUS SIGN}", "-")
    return float(text) if _NUMBER.fullmatch(text) else None


def parse_seconds(column: str, cell: str) -> float:
    """Return a time, which may carry the unit s."""
    seconds = read_number(cell.removesuffix("s").rstrip())
    if seconds is None:
        grouping = ", with no thousands separator" if _GROUPED.match(cell) else ""
        raise ArgumentError(f"{column} is {_show(cell)}, but must be a plain number{grouping}")
    return seconds


def parse_pitch(cell: str) -> float:
    """Return the MIDI number of a number or a note name, where A4 is 69."""
    if (number := read_number(cell)) is not None:
        return number
    name = _NOTE_NAME.fullmatch(cell.lower().translate(_PLAIN))
    if name is None:
        raise ArgumentError(
            f"midi_pitch is {_show(cell)}, but must be a plain number or a name such as C#2"
        )
    letter, signs, octave = name.groups()
    pitch = 12 * (int(octave) + 1) + _SEMITONES[letter] + sum(_ACCIDENTALS[sign] for sign in signs)
    if not 0 <= pitch <= 127:
        raise ArgumentError(f"midi_pitch is {cell!r}, but must lie from C-1 to G9, where A4 is 69")
    return float(pitch)


def _show(cell: str) -> str:
    return repr(cell[:40]) if cell else "empty"
