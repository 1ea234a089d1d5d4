"""The phaser's settings in users' units. Those of the default form are each declared once, here."""

import itertools
from collections import namedtuple
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from allpole.models._fields import Fields
from allpole.models._setting import Dial, Search, Setting
from allpole.protocol import Array

MLP_WIDTHS = (1, 8, 8, 8, 1)

_MAX_SHELVES = 64
_MAX_POINTS = 2**16
_POSITIVE = {"above": 0.0}


def _highpass(meaning: str, start: float, first: float) -> Setting:
    search = Search("core", first, 0.01, 2**13, "log")
    return Setting("Hz", meaning, start, _POSITIVE, "octaves", search)


def _gain(meaning: str, start: float) -> Setting:
    return Setting("", meaning, start, scale="linear", search=Search("core", start))


# Saved effects hold their settings in this order, so a new one goes last. It starts as None, which
# leaves the sound as it is.
SETTINGS = {
    "stages": Setting("", "all-pass stages; two make one notch", 4, {"least": 1, "most": 24}),
    "rate_hz": Setting(
        "Hz",
        "sweeps in a second, the rate of the LFO",
        0.5,
        _POSITIVE,
        "octaves",
        Search("core", 1.0, 1e-4),
        Dial(0, "Rate", 0, 10),
    ),
    "phase_cycles": Setting(
        "cycles",
        "where in its sweep the LFO starts",
        0.0,
        scale="linear",
        search=Search("core", 0.0),
    ),
    "feedback": Setting(
        "",
        "the share that is fed back, which sharpens the peaks",
        0.0,
        {"above": -1.0, "below": 1.0},
        "feedback",
        Search("core", 0.0, -0.99, 0.99),
        Dial(1, "Feedback", -0.95, 0.95),
    ),
    "loop_highpass_hz": _highpass("bass below this is not fed back", 100.0, 50.0),
    "loop_delay_samples": Setting(
        "samples",
        "the delay in the feedback",
        0.0,
        {"least": 0.0, "most": 1.0},
        "share",
        Search("core", 0.0, 0, 1),
    ),
    "dry_gain": _gain("the gain of the plain sound", 0.5),
    "loop_gain": _gain("the gain of the stages' input", 0.0),
    "wet_gain": _gain("the gain of the stages' output", 0.5),
    "highpass_hz": _highpass("bass below this is cut", 10.0, 10.0),
    "shelf_hz": Setting(
        "Hz",
        "where a shelf filter's gain changes",
        (150.0, 5000.0),
        _POSITIVE,
        "octaves",
        Search("core", (200.0, 4000.0, 12000.0), 16, 2**17, "log"),
        longest=_MAX_SHELVES,
    ),
    "shelf_gain": Setting(
        "",
        "the gain above each corner",
        (1.0, 1.0),
        scale="linear",
        search=Search("core", (1.0, 1.0, 1.0)),
        longest=_MAX_SHELVES,
    ),
    "sweep_hz": Setting(
        "Hz",
        "the stages' frequency through one cycle of the LFO",
        (200.0, 2000.0),
        _POSITIVE,
        "octaves",
        longest=_MAX_POINTS,
    ),
    "drift_step_s": Setting("s", "the time between the points of the drift", 2.0, _POSITIVE),
    "drift_cycles": Setting(
        "cycles",
        "how far the LFO strayed from a steady rate",
        None,
        scale="linear",
        longest=_MAX_POINTS,
    ),
    "stereo_phase_degrees": Setting(
        "degrees",
        "how far the right channel's LFO leads the left's",
        None,
        scale="turns",
        search=Search("stereo", 0.0),
        dial=Dial(4, "Stereo Phase", 0, 360),
        since=3,
    ),
}
# A plug-in stretches the sweep between these.
SWEEP_ENDS = {
    "sweep_low_hz": Setting(
        "Hz", "the stages' lowest frequency", 200.0, dial=Dial(2, "Sweep Low", 20, 2000)
    ),
    "sweep_high_hz": Setting(
        "Hz", "their highest frequency", 2000.0, dial=Dial(3, "Sweep High", 100, 10_000)
    ),
}
LATER = [name for name, each in SETTINGS.items() if each.since > 1]

if TYPE_CHECKING:
    Settings: TypeAlias = Any
else:
    # The fields of the default form's file. None skips a part.
    Settings = namedtuple("Settings", ["form", *SETTINGS], defaults=[None] * len(SETTINGS))


class PaperSettings(NamedTuple):
    """The paper's form. `PaperPhaser` explains each field."""

    form: str
    hop_ms: float
    rate_hz: Array
    phase_radians: Array
    sigma: Array
    amplitude: Array
    depth: Array
    bias: Array
    through_gain: Array
    feedback: Array
    biquad_b: Array
    raw_biquad_a: Array
    mlp: list[dict[str, Array]]


def read_settings(fields: Fields) -> Settings | PaperSettings:
    """Check the "parameters" of a model file."""

    def numbers(*names: str, **bounds: float) -> dict[str, Array]:
        return {name: np.float64(fields.number(name, **bounds)) for name in names}

    form = fields.choice("form", ["default", "paper"])
    if form == "default":
        return _read_default(fields)
    return PaperSettings(
        form,
        fields.number("hop_ms", above=0, most=10_000),
        **numbers("rate_hz", "phase_radians", "sigma", "amplitude", "depth", "bias"),
        **numbers("through_gain") | numbers("feedback", above=-1, below=1),
        biquad_b=fields.array("biquad_b", [3]),
        raw_biquad_a=fields.array("raw_biquad_a", [2]),
        mlp=_read_layers(fields),
    )


def _read_default(fields: Fields) -> Settings:
    optional = [name for name, each in SETTINGS.items() if each.is_optional]
    if not fields.has("drift_cycles"):
        optional.append("drift_step_s")
    values = {
        name: each.read(fields, name)
        for name, each in SETTINGS.items()
        if name not in optional or fields.has(name)
    }
    fields.array("shelf_gain", [len(values["shelf_hz"])])  # A gain for each corner.
    return Settings("default", **values)


def _read_layers(fields: Fields) -> list[dict[str, Array]]:
    shapes = list(itertools.pairwise(MLP_WIDTHS))
    layers = fields.sections("mlp", len(shapes))
    if len(layers) != len(shapes):
        raise fields.error("mlp", f"a list of {len(shapes)} layers")
    return [
        {"weight": layer.array("weight", [outputs, inputs]), "bias": layer.array("bias", [outputs])}
        for layer, (inputs, outputs) in zip(layers, shapes, strict=True)
    ]
