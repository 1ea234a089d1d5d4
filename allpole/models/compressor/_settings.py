"""The compressor's settings in users' units. Each is declared here, and nowhere else."""

from collections import namedtuple
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from allpole.models._fields import Fields, as_json
from allpole.models._setting import Dial, Search, Setting

TAP_COUNT = 8
MOST_DB = 300.0  # As a power, this still fits float32.

_DECIBELS = {"least": -MOST_DB, "most": MOST_DB}
_FROM_ZERO, _SHARE = {"least": 0.0}, {"least": 0.0, "most": 1.0}
_PLAIN_TAPS = np.eye(TAP_COUNT)[0]


def _time(meaning: str, start: float, part: str, first: float, dial: Dial | None = None) -> Setting:
    search = Search(part, first, 0, 20_000, "log")
    return Setting("ms", meaning, start, _FROM_ZERO, "time", search, dial)


# Saved effects hold their settings in this order, so a new one goes last. The first six are the
# paper's, at its starting point: at 44.1 kHz, 0.14 ms is its RMS coefficient of 0.3. At their
# starts, all the others leave the sound as it is.
SETTINGS = {
    "threshold_db": Setting(
        "dB",
        "where the curve bends, as the detector hears levels",
        -10.0,
        _DECIBELS,
        "decibels",
        Search("core", 0.0, -250, 250),
        Dial(0, "Threshold", -60, 0),
    ),
    "ratio": Setting(
        "",
        "the curve's steepness above that",
        2.0,
        {"least": 1.0},
        "ratio",
        Search("core", 1.0, 1, 1000, "slope"),
        Dial(1, "Ratio", 1, 20),
    ),
    "attack_ms": _time(
        "the smoother's time for more compression", 50.0, "core", 10.0, Dial(2, "Attack", 0, 200)
    ),
    "release_ms": _time("its time for less", 50.0, "core", 100.0, Dial(3, "Release", 0, 2000)),
    "rms_ms": _time("how long the detector averages", 0.14, "average", 1.0),
    "makeup_db": Setting(
        "dB",
        "the gain of quiet sound",
        0.0,
        _DECIBELS,
        "decibels",
        Search("core", 0.0, -250, 250),
        Dial(5, "Makeup", -24, 24),
    ),
    "slow_mix": Setting(
        "",
        "the share of a second, slower smoother",
        0.0,
        _SHARE,
        "share",
        Search("slow", 0.3, 0, 1),
    ),
    "slow_attack_ms": _time("that smoother's attack", 50.0, "slow", 50.0),
    "slow_release_ms": _time("that smoother's release", 1000.0, "slow", 1000.0),
    "highpass_hz": Setting(
        "Hz", "bass below this is cut", 0.0, _FROM_ZERO, "frequency", Search("tone", 0.0, 0)
    ),
    "shelf_hz": Setting(
        "Hz",
        "where the bass shelf's gain changes",
        500.0,
        _FROM_ZERO,
        "frequency",
        Search("tone", 500.0, 20, scale="log"),
    ),
    "shelf_db": Setting(
        "dB", "the bass shelf's gain", 0.0, _DECIBELS, "decibels", Search("tone", 0.0, -30, 30)
    ),
    "taps": Setting(
        "",
        "a short filter for the treble",
        _PLAIN_TAPS,
        scale="linear",
        search=Search("tone", _PLAIN_TAPS),
        longest=2**16,
    ),
    "knee_db": Setting(
        "dB",
        "the width of the curve's bend",
        0.0,
        {"least": 0.0, "most": 100.0},
        "width",
        Search("knee", 8.0, 0, 48),
        Dial(4, "Knee", 0, 24),
        since=2,
    ),
    "mix": Setting(
        "",
        "the compressed sound's share; the rest is dry",
        1.0,
        _SHARE,
        "share",
        Search("mix", 0.9, 0.01, 1),
        Dial(6, "Amount", 0, 1),
        since=2,
    ),
    "detector": Setting(
        "",
        "what attack and release act on",
        "paper",
        choices={"paper": 1, "peak": 2, "rms": 2, "envelope": 3, "decibel": 3, "decoupled": 3},
        since=2,
    ),
    "link": Setting(
        "",
        "how the channels' levels make one gain",
        "none",
        choices={"none": 1, "average": 2, "maximum": 2, "mid": 3},
        since=2,
    ),
    "lookahead_ms": Setting(
        "ms",
        "how early the detector hears the sound",
        0.0,
        {"least": 0.0, "most": 100.0},
        search=Search("lookahead", 1.0, 0, 25),
        since=2,
    ),
    "sidechain_hz": Setting(
        "Hz",
        "the detector does not hear bass below this",
        0.0,
        _FROM_ZERO,
        "frequency",
        Search("sidechain", 80.0, 5, 4000, "log"),
        Dial(7, "Side-chain High-pass", 0, 500),
        since=3,
    ),
}
# The optional settings, and the values at which they do nothing.
UNUSED = {name: each.start for name, each in SETTINGS.items() if each.is_optional}
UNTRAINED = [name for name, each in SETTINGS.items() if each.scale is None]
_ALWAYS = [name for name in SETTINGS if name not in UNUSED]
NAMES = {
    "default": _ALWAYS,
    "paper": _ALWAYS[:6],
    "frequency-sampling": [name for name in _ALWAYS[:6] if name != "release_ms"],
}

if TYPE_CHECKING:
    Settings: TypeAlias = Any
else:
    # The fields of the model file. None skips a part.
    Settings = namedtuple(
        "Settings",
        ["form", "inverted", *SETTINGS],
        defaults=[each.start if each.scale is None else None for each in SETTINGS.values()],
    )


def read_settings(fields: Fields) -> Settings:
    """Check the "parameters" of a model file."""
    form = fields.choice("form", ["default", "paper"])
    optional = [name for name in UNUSED if form == "default" and fields.has(name)]
    values = {name: SETTINGS[name].read(fields, name) for name in NAMES[form] + optional}
    return Settings(form, fields.flag("inverted"), **values)


def in_use(settings: Settings) -> dict[str, Any]:
    """Return the form's settings and the optional ones that have an effect, as plain values."""
    values = {name: as_json(getattr(settings, name)) for name in (*NAMES[settings.form], *UNUSED)}
    return {name: value for name, value in values.items() if value not in (None, UNUSED.get(name))}


def rounded(setting: Any) -> Any:
    """Keep 12 digits, so that a file says 100 where a conversion left 99.999...97."""
    if isinstance(setting, str):
        return setting
    return np.vectorize(lambda value: float(f"{value:.12g}"), [float])(setting).tolist()
