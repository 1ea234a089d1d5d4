"""The knobs that each model shows in a host."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from allpole.models._setting import Setting
from allpole.models.compressor._settings import SETTINGS as COMPRESSOR_SETTINGS
from allpole.models.phaser._settings import SETTINGS as PHASER_SETTINGS
from allpole.models.phaser._settings import SWEEP_ENDS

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
_TABLES = {"Compressor": COMPRESSOR_SETTINGS, "Phaser": PHASER_SETTINGS | SWEEP_ENDS}
_LAST_FIXED_VERSION = 2
_KNOBS = {
    "PaperPhaser": (
        Knob("rate_hz", "Rate", "Hz", 0, 10),
        Knob("feedback", "Feedback", "", -0.95, 0.95),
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
    for knob in _declared(_TABLES[engine], settings) if engine in _TABLES else _KNOBS[engine]:
        start = min(max(float(settings.get(knob.symbol, knob.start)), -_LARGEST), _LARGEST)
        most = len(settings["notes"]) if knob.symbol == "patch" else max(knob.most, start)
        knobs.append(knob._replace(least=min(knob.least, start), most=most, start=start))
    return knobs


def _declared(table: Mapping[str, Setting], settings: Mapping[str, Any]) -> list[Knob]:
    """A later setting has a knob only in a model that uses it, so older plug-ins keep theirs."""
    placed: list[list[tuple[int, Knob]]] = [[], []]
    for symbol, each in table.items():
        is_later = each.since > _LAST_FIXED_VERSION
        if (dial := each.dial) and (symbol in settings or not is_later):
            knob = Knob(symbol, dial.name, each.unit, dial.least, dial.most, each.start)
            placed[is_later].append((dial.place, knob))
    first, later = ([knob for _, knob in sorted(each)] for each in placed)
    return [*first, *_OF_EFFECTS, *later]
