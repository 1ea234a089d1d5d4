"""The knobs that each model shows in a host."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

_LARGEST = 1e9  # A host keeps a knob in single precision.


class Knob(NamedTuple):
    """`symbol` is the setting in the engine. Hosts save by it and by the order, so keep both."""

    symbol: str
    name: str
    unit: str
    least: float
    most: float
    start: float = 0.0
    kind: Literal["continuous", "whole_number", "bypass"] = "continuous"


_BYPASS = Knob("bypass", "Bypass", "", 0, 1, kind="bypass")
_OF_EFFECTS = (Knob("mix_percent", "Mix", "%", 0, 100, 100), _BYPASS)
_OF_PHASERS = (Knob("rate_hz", "Rate", "Hz", 0, 10), Knob("feedback", "Feedback", "", -0.95, 0.95))
_KNOBS = {
    "Compressor": (
        Knob("threshold_db", "Threshold", "dB", -60, 0),
        Knob("ratio", "Ratio", "", 1, 20),
        Knob("attack_ms", "Attack", "ms", 0, 200),
        Knob("release_ms", "Release", "ms", 0, 2000),
        Knob("knee_db", "Knee", "dB", 0, 24),
        Knob("makeup_db", "Makeup", "dB", -24, 24),
        Knob("mix", "Amount", "", 0, 1, 1),
        *_OF_EFFECTS,
    ),
    "Phaser": (
        *_OF_PHASERS,
        Knob("sweep_low_hz", "Sweep Low", "Hz", 20, 2000),
        Knob("sweep_high_hz", "Sweep High", "Hz", 100, 10_000),
        *_OF_EFFECTS,
    ),
    "PaperPhaser": (
        *_OF_PHASERS,
        Knob("depth", "Depth", "", 0, 1),
        Knob("bias", "Bias", "", -0.5, 0.5),
        *_OF_EFFECTS,
    ),
    "Instrument": (
        Knob("patch", "Patch", "", 0, 1, kind="whole_number"),
        Knob("cutoff_octaves", "Cutoff", "oct", -4, 4),
        Knob("resonance_percent", "Resonance", "%", 10, 400, 100),
        Knob("decay_percent", "Decay", "%", 10, 800, 100),
        Knob("drive_db", "Drive", "dB", -24, 24),
        Knob("slide_ms", "Slide", "ms", 0, 500, 60),
        Knob("volume_db", "Volume", "dB", -36, 12),
        _BYPASS,
    ),
}


def knobs_of(engine: str, settings: Mapping[str, Any]) -> list[Knob]:
    """Return an engine's knobs at the fitted values, with each range widened to hold its value."""
    knobs = []
    for knob in _KNOBS[engine]:
        start = min(max(float(settings.get(knob.symbol, knob.start)), -_LARGEST), _LARGEST)
        most = len(settings["notes"]) if knob.symbol == "patch" else max(knob.most, start)
        knobs.append(knob._replace(least=min(knob.least, start), most=most, start=start))
    return knobs
