"""Checked access to the fields of a model file. Every error names its field."""

import json
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from allpole._errors import ArgumentError

_LONGEST_QUOTE = 40
_LARGEST = 1e308
_DECIMAL = re.compile(r"[+-]?(\d++\.?\d*+|\.\d++)(e[+-]?\d++)?", re.IGNORECASE)


class Fields:
    """One JSON object, read field by field.

    A missing or bad field raises an `ArgumentError`, which `load` turns into a `FileError` that
    names the file. Numbers must be finite. Their bounds are `least` and `most`, which are
    allowed values, and `above` and `below`, which are not.

    `lenient` is for files: names and words may have any letter case, and values may be in quotes.
    """

    def __init__(self, values: Any, path: str = "", *, lenient: bool = False) -> None:
        if not isinstance(values, dict):
            raise _bad_value(path or "the top level", values, "an object in braces")
        self._values = _in_lower_case(values) if lenient else values
        self._lenient = lenient
        self._prefix = f"{path}." if path else ""
        self._read: set[str] = set()
        self._children: list[Fields] = []

    def has(self, name: str) -> bool:
        """Tell whether an optional field is there."""
        return name in self._values

    def number(self, name: str, **bounds: float) -> float:
        return self._number(self._prefix + name, self._take(name), bounds)

    def integer(self, name: str, **bounds: float) -> int:
        value = self.number(name, **bounds)
        if not value.is_integer():
            raise self.error(name, "a whole number")
        return int(value)

    def flag(self, name: str) -> bool:
        """Read true or false."""
        value = self._word(self._take(name))
        if self._lenient and value in ("true", "false"):
            return value == "true"
        if not isinstance(value, bool):
            raise self.error(name, "true or false")
        return value

    def choice(self, name: str, options: Sequence[str]) -> str:
        """Read one of a few words."""
        value = self._word(self._take(name))
        if value not in options:
            raise self.error(name, " or ".join(json.dumps(option) for option in options))
        return value

    def array(self, name: str, shape: Sequence[int], **bounds: float) -> np.ndarray:
        """Read nested lists of numbers as float64."""
        return self._array(self._prefix + name, self._take(name), shape, bounds)

    def series(self, name: str, longest: int, **bounds: float) -> np.ndarray:
        """Read a list of one to `longest` numbers as float64."""
        items = self._list(name, longest, "a list of one or more numbers")
        if not items:
            raise self.error(name, "a list of one or more numbers")
        return self._array(self._prefix + name, items, [len(items)], bounds)

    def section(self, name: str) -> "Fields":
        """Read a nested object."""
        return self._adopt(self._take(name), self._prefix + name)

    def sections(self, name: str, longest: int) -> list["Fields"]:
        """Read a list of up to `longest` objects."""
        items = self._list(name, longest, "a list of objects")
        return [self._adopt(item, f"{self._prefix}{name}[{i}]") for i, item in enumerate(items)]

    def error(self, name: str, expected: str) -> ArgumentError:
        """Make the error for a field that fails a check of the model's own."""
        return _bad_value(self._prefix + name, self._values[name], expected)

    def reject_unread(self) -> None:
        """Raise on a field that nothing read, so that a misspelt one is never ignored."""
        for name in self._values:
            if name not in self._read:
                raise ArgumentError(
                    f"{_quote(self._prefix + name)} is not a field of this model; "
                    "correct its spelling or remove it"
                )
        for child in self._children:
            child.reject_unread()

    def _take(self, name: str) -> Any:
        if name not in self._values:
            raise ArgumentError(f"the field {self._prefix}{name} is missing")
        self._read.add(name)
        return self._values[name]

    def _adopt(self, values: Any, path: str) -> "Fields":
        self._children.append(Fields(values, path, lenient=self._lenient))
        return self._children[-1]

    def _word(self, value: Any) -> Any:
        return value.strip().lower() if self._lenient and isinstance(value, str) else value

    def _list(self, name: str, longest: int, expected: str) -> list[Any]:
        items = self._take(name)
        if not isinstance(items, list):
            raise self.error(name, expected)
        if len(items) > longest:
            raise ArgumentError(
                f"{self._prefix}{name} has {len(items):,} items, but the limit is {longest:,}"
            )
        return items

    def _number(self, path: str, value: Any, bounds: dict[str, float]) -> float:
        number, kind = value, "a finite number"
        if isinstance(value, str):
            if not self._lenient:
                kind = "a number without quotes"
            elif _DECIMAL.fullmatch(value.strip()):
                number = float(value.strip())
            elif "," in value:
                kind = "a number with a decimal point and no comma"
        is_number = isinstance(number, int | float) and not isinstance(number, bool)
        if is_number and _is_within(number, **bounds):
            return float(number)
        words = {"least": "at least", "above": "above", "most": "at most", "below": "below"}
        limits = {word: bounds.get(key, math.inf) for key, word in words.items()}
        stated = [f"{word} {limit:.10g}" for word, limit in limits.items() if math.isfinite(limit)]
        raise _bad_value(path, value, ", ".join([kind, *stated]))

    def _array(
        self, path: str, value: Any, shape: Sequence[int], bounds: dict[str, float]
    ) -> np.ndarray:
        length, *inner = shape
        if not isinstance(value, list) or len(value) != length:
            raise _bad_value(path, value, f"a list of {length} {'lists' if inner else 'numbers'}")
        if inner:
            rows = [self._array(f"{path}[{i}]", row, inner, bounds) for i, row in enumerate(value)]
            return np.array(rows)
        # A long line has millions of numbers, too many to check one by one.
        if set(map(type, value)) <= {int, float}:
            with suppress(OverflowError):
                numbers = np.array(value, float)
                extremes = numbers.item(numbers.argmin()), numbers.item(numbers.argmax())
                if all(_is_within(extreme, **bounds) for extreme in extremes):
                    return numbers
        return np.array([self._number(f"{path}[{i}]", v, bounds) for i, v in enumerate(value)])


def repeated_field(name: str) -> ArgumentError:
    """Make the error for a name that one object holds twice."""
    return ArgumentError(f"the field {_quote(name)} appears twice; remove one")


def _in_lower_case(values: dict[str, Any]) -> dict[str, Any]:
    lowered = {}
    for written, value in values.items():
        if (name := written.strip().lower()) in lowered:
            raise repeated_field(name)
        lowered[name] = value
    return lowered


def _quote(value: Any) -> str:
    text = ""
    # Piece by piece, since the value may be huge or deeply nested.
    for piece in json.JSONEncoder(default=repr).iterencode(value):
        text += piece
        if len(text) > _LONGEST_QUOTE:
            return text[:_LONGEST_QUOTE] + "..."
    return text


def _bad_value(path: str, value: Any, expected: str) -> ArgumentError:
    return ArgumentError(f"{path} is {_quote(value)}, but must be {expected}")


def _is_within(
    number: float,
    least: float = -math.inf,
    most: float = math.inf,
    above: float = -math.inf,
    below: float = math.inf,
) -> bool:
    return least <= number <= most and above < number < below and abs(number) < _LARGEST


def as_fields(**arguments: Any) -> Fields:
    """Wrap a constructor's arguments, so that they are checked as those in a file are."""
    return Fields({name: as_json(value) for name, value in arguments.items() if value is not None})


def as_json(value: Any) -> Any:
    """Turn the arrays and tensors anywhere in a value into lists and numbers."""
    if isinstance(value, dict):
        return {name: as_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value
