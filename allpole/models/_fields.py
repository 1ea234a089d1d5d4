"""Checked access to the fields of a model file. Every error names its field."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from allpole._errors import ArgumentError

_LONGEST_QUOTE = 40


class Fields:
    """One JSON object, read field by field.

    A missing or bad field raises an `ArgumentError`, which `load` turns into a `FileError` that
    names the file. Numbers must be finite. Their bounds are `least` and `most`, which are
    allowed values, and `above` and `below`, which are not.
    """

    def __init__(self, values: Any, path: str = "") -> None:
        if not isinstance(values, dict):
            raise _bad_value(path or "the top level", values, "an object in braces")
        self._values = values
        self._prefix = f"{path}." if path else ""
        self._read: set[str] = set()
        self._children: list[Fields] = []

    def has(self, name: str) -> bool:
        """Tell whether an optional field is there."""
        return name in self._values

    def number(self, name: str, **bounds: float) -> float:
        return _check_number(self._prefix + name, self._take(name), **bounds)

    def integer(self, name: str, **bounds: float) -> int:
        value = self.number(name, **bounds)
        if not value.is_integer():
            raise self.error(name, "a whole number")
        return int(value)

    def flag(self, name: str) -> bool:
        """Read true or false."""
        value = self._take(name)
        if not isinstance(value, bool):
            raise self.error(name, "true or false")
        return value

    def choice(self, name: str, options: Sequence[str]) -> str:
        """Read one of a few words."""
        value = self._take(name)
        if value not in options:
            raise self.error(name, " or ".join(json.dumps(option) for option in options))
        return value

    def array(self, name: str, shape: Sequence[int | None], **bounds: float) -> np.ndarray:
        """Read nested lists of numbers as float64. None in `shape` is any length but zero."""
        return _check_array(self._prefix + name, self._take(name), shape, bounds)

    def section(self, name: str) -> "Fields":
        """Read a nested object."""
        return self._adopt(self._take(name), self._prefix + name)

    def sections(self, name: str) -> list["Fields"]:
        items = self._take(name)
        if not isinstance(items, list):
            raise self.error(name, "a list of objects")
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
        self._children.append(Fields(values, path))
        return self._children[-1]


def _quote(value: Any) -> str:
    text = json.dumps(value, default=repr)
    return text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "..."


def _bad_value(path: str, value: Any, expected: str) -> ArgumentError:
    return ArgumentError(f"{path} is {_quote(value)}, but must be {expected}")


def _check_number(
    path: str,
    value: Any,
    *,
    least: float = -math.inf,
    most: float = math.inf,
    above: float = -math.inf,
    below: float = math.inf,
) -> float:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if is_number and least <= value <= most and above < value < below and abs(value) < 1e308:
        return float(value)
    limits = {"at least": least, "above": above, "at most": most, "below": below}
    stated = [f"{word} {limit:g}" for word, limit in limits.items() if math.isfinite(limit)]
    kind = "a number without quotes" if isinstance(value, str) else "a finite number"
    raise _bad_value(path, value, ", ".join([kind, *stated]))


def _check_array(
    path: str, value: Any, shape: Sequence[int | None], bounds: dict[str, float]
) -> np.ndarray:
    length, *inner = shape
    if not isinstance(value, list) or (not value if length is None else len(value) != length):
        count = "one or more" if length is None else length
        raise _bad_value(path, value, f"a list of {count} {'lists' if inner else 'numbers'}")
    if not inner:
        return np.array([_check_number(f"{path}[{i}]", v, **bounds) for i, v in enumerate(value)])
    rows: list[np.ndarray] = []
    for i, row in enumerate(value):
        rows.append(_check_array(f"{path}[{i}]", row, rows[0].shape if rows else inner, bounds))
    return np.array(rows)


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
