"""The compressor's settings in users' units: their names, ranges and starting values."""

import math
from typing import Any, NamedTuple

import numpy as np

from allpole.models._fields import Fields, as_json
from allpole.protocol import Array

TAP_COUNT = 8
MOST_DB = 300.0  # As a power, this still fits float32.

_MOST_TAPS = 2**16


class Settings(NamedTuple):
    """The fields of the model file. The paper's form ends at `makeup_db`; None skips a part."""

    form: str
    inverted: bool
    threshold_db: Array
    ratio: Array
    attack_ms: Array
    release_ms: Array
    rms_ms: Array
    makeup_db: Array
    slow_mix: Array = None
    slow_attack_ms: Array = None
    slow_release_ms: Array = None
    highpass_hz: Array = None
    shelf_hz: Array = None
    shelf_db: Array = None
    taps: Array = None
    knee_db: Array = None
    mix: Array = None
    detector: str = "paper"
    link: str = "none"
    lookahead_ms: float = 0.0


class Range(NamedTuple):
    """The values that a setting may take, and the one that it starts at."""

    start: Any
    least: float = 0
    most: float = math.inf


# The paper's starting point. At 44.1 kHz, 0.14 ms is its RMS coefficient of 0.3.
_PAPER = {
    "threshold_db": Range(-10.0, -MOST_DB, MOST_DB),
    "ratio": Range(2.0, 1),
    "attack_ms": Range(50.0),
    "release_ms": Range(50.0),
    "rms_ms": Range(0.14),
    "makeup_db": Range(0.0, -MOST_DB, MOST_DB),
}
# At their starting values, these leave the sound as it is.
RANGES = _PAPER | {
    "slow_mix": Range(0.0, 0, 1),
    "slow_attack_ms": Range(50.0),
    "slow_release_ms": Range(1000.0),
    "highpass_hz": Range(0.0),
    "shelf_hz": Range(500.0),
    "shelf_db": Range(0.0, -MOST_DB, MOST_DB),
    "taps": Range(np.eye(TAP_COUNT)[0], -math.inf),
}
NAMES = {
    "default": list(RANGES),
    "paper": list(_PAPER),
    "frequency-sampling": [name for name in _PAPER if name != "release_ms"],
}

# The default form's optional settings. A file or a module holds one only while it is in use, so
# a model without them is stored as it was before they existed.
RANGES |= {
    "knee_db": Range(0.0, 0, 100),
    "mix": Range(1.0, 0, 1),
    "lookahead_ms": Range(0.0, 0, 100),
}
CHOICES = {"detector": ("paper", "peak", "rms"), "link": ("none", "average", "maximum")}
UNTRAINED = (*CHOICES, "lookahead_ms")
UNUSED: dict[str, Any] = {name: options[0] for name, options in CHOICES.items()} | {
    name: RANGES[name].start for name in ("lookahead_ms", "knee_db", "mix")
}


def read_settings(fields: Fields) -> Settings:
    """Check the "parameters" of a model file."""
    form = fields.choice("form", ["default", "paper"])
    optional = [name for name in UNUSED if form == "default" and fields.has(name)]
    values = {name: read_setting(fields, name) for name in NAMES[form] + optional}
    return Settings(form, fields.flag("inverted"), **values)


def read_setting(fields: Fields, name: str) -> Any:
    """Check one setting."""
    if name in CHOICES:
        return fields.choice(name, CHOICES[name])
    if name == "taps":
        return fields.series(name, _MOST_TAPS)
    number = fields.number(name, least=RANGES[name].least, most=RANGES[name].most)
    return number if name in UNTRAINED else np.float64(number)


def in_use(settings: Settings) -> dict[str, Any]:
    """Return the form's settings and the optional ones that have an effect, as plain values."""
    values = {name: as_json(getattr(settings, name)) for name in (*NAMES[settings.form], *UNUSED)}
    return {name: value for name, value in values.items() if value not in (None, UNUSED.get(name))}


def rounded(setting: Any) -> Any:
    """Keep 12 digits, so that a file says 100 where a conversion left 99.999...97."""
    if isinstance(setting, str):
        return setting
    return np.vectorize(lambda value: float(f"{value:.12g}"), [float])(setting).tolist()
