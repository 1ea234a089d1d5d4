"""The settings of both forms of the phaser, as the model file holds them."""

import itertools
from typing import NamedTuple

import numpy as np

from allpole.models._fields import Fields
from allpole.protocol import Array

MLP_WIDTHS = (1, 8, 8, 8, 1)

_MAX_STAGES = 24
_MAX_SHELVES = 64
_MAX_POINTS = 2**16


class Settings(NamedTuple):
    """The default form. `Phaser` explains each field."""

    form: str
    stages: int
    rate_hz: Array
    phase_cycles: Array
    feedback: Array
    loop_highpass_hz: Array
    loop_delay_samples: Array
    dry_gain: Array
    loop_gain: Array
    wet_gain: Array
    highpass_hz: Array
    shelf_hz: Array
    shelf_gain: Array
    sweep_hz: Array
    drift_step_s: Array = None
    drift_cycles: Array = None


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
    values = numbers("feedback", above=-1, below=1)
    if form == "paper":
        return PaperSettings(
            form,
            fields.number("hop_ms", above=0, most=10_000),
            **numbers("rate_hz", "phase_radians", "sigma", "amplitude", "depth", "bias"),
            **numbers("through_gain") | values,
            biquad_b=fields.array("biquad_b", [3]),
            raw_biquad_a=fields.array("raw_biquad_a", [2]),
            mlp=_read_layers(fields),
        )
    values |= numbers("rate_hz", "loop_highpass_hz", "highpass_hz", above=0)
    values |= numbers("phase_cycles", "dry_gain", "loop_gain", "wet_gain")
    values |= numbers("loop_delay_samples", least=0, most=1)
    values["sweep_hz"] = fields.series("sweep_hz", _MAX_POINTS, above=0)
    values["shelf_hz"] = fields.series("shelf_hz", _MAX_SHELVES, above=0)
    values["shelf_gain"] = fields.array("shelf_gain", [len(values["shelf_hz"])])
    if fields.has("drift_cycles"):
        values["drift_cycles"] = fields.series("drift_cycles", _MAX_POINTS)
    if fields.has("drift_cycles") or fields.has("drift_step_s"):
        values["drift_step_s"] = fields.number("drift_step_s", above=0)
    return Settings(form, fields.integer("stages", least=1, most=_MAX_STAGES), **values)


def _read_layers(fields: Fields) -> list[dict[str, Array]]:
    shapes = list(itertools.pairwise(MLP_WIDTHS))
    layers = fields.sections("mlp", len(shapes))
    if len(layers) != len(shapes):
        raise fields.error("mlp", f"a list of {len(shapes)} layers")
    return [
        {"weight": layer.array("weight", [outputs, inputs]), "bias": layer.array("bias", [outputs])}
        for layer, (inputs, outputs) in zip(layers, shapes, strict=True)
    ]
