"""The declaration of one of a model's settings, from which all of its uses are derived."""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from allpole.models._fields import Fields


class Dial(NamedTuple):
    """A setting's knob in a plug-in. Hosts save knobs by their `place`, so that never changes."""

    place: int
    name: str
    least: float
    most: float


class Search(NamedTuple):
    """How a fit looks for a setting. It adds or drops all the settings of a `part` together.

    It tries the value `first`, and keeps from `least` to `most`, all in the setting's unit. It
    moves the setting itself, its logarithm, or for a ratio the slope `1 - 1 / ratio`.
    """

    part: str
    first: Any
    least: float = -math.inf
    most: float = math.inf
    scale: Literal["linear", "log", "slope"] = "linear"


class Setting(NamedTuple):
    """The Torch module, the plain effect, the file, the fit, the report and the plug-in read this.

    Attributes
    ----------
    unit, meaning
        For the report and the knob.
    start
        The default. An optional setting has no effect at that value, which may be None. If it
        is an `int`, the setting is a whole number.
    bounds
        The range, as `Fields.number` takes it.
    scale
        Names the transform through which the Torch module trains it. None: it is chosen.
    choices
        The words that it may be, each with the first version of the model file that has it.
    longest
        If it is a list, the most numbers that it may hold.
    since
        The first version of the model file that has it. After 1 it is optional, and a file or a
        module holds it only while it is in use.
    """

    unit: str
    meaning: str
    start: Any
    bounds: Mapping[str, float] = {}
    scale: str | None = None
    search: Search | None = None
    dial: Dial | None = None
    choices: Mapping[str, int] = {}
    longest: int = 0
    since: int = 1

    @property
    def is_optional(self) -> bool:
        return self.since > 1 or self.start is None

    def read(self, fields: Fields, name: str) -> Any:
        """Check the setting's value in a file, or in a constructor's arguments."""
        if self.choices:
            return fields.choice(name, list(self.choices))
        if self.longest:
            return fields.series(name, self.longest, **self.bounds)
        if isinstance(self.start, int):
            return fields.integer(name, **self.bounds)
        number = fields.number(name, **self.bounds)
        return number if self.scale is None else np.float64(number)


def least_version(table: Mapping[str, Setting], in_use: Mapping[str, Any]) -> int:
    """Return the first version of the model file that has all of these settings and choices."""
    own = [(table[name], value) for name, value in in_use.items() if name in table]
    return max([1, *(each.choices[value] if each.choices else each.since for each, value in own)])
