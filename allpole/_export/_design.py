"""Turns a model into what the engine takes: the name of a C++ class, its settings and its knobs."""

import hashlib
import json
from typing import Any, NamedTuple

import numpy as np

from allpole import design
from allpole._errors import ArgumentError
from allpole._export._knobs import Knob, knobs_of
from allpole.models._file import as_document
from allpole.models._model import Model
from allpole.models.phaser._paper_path import hop_samples

_NOTE_FIELDS = (
    "duration_s",
    "midi_pitch",
    "phase_cycles",
    "shape",
    "decay",
    "gain",
    "drive",
    "level",
)
_GLIDE_FIELDS = ("glide_semitones", "glide_s", "glide_curve")
_LOWPASS_CURVES = {"cutoff_hz": [], "q": [], "low": [1.0], "band": [0.0], "high": [0.0]}
_TOUCHING_S = 0.002  # Notes this close may overlap once a host has rounded their times.


class Note(NamedTuple):
    """The fields of `Note` in the engine, in its order."""

    numbers: list[float]
    glide: list[float]
    curves: np.ndarray
    key: int
    overlaps: bool


class Design(NamedTuple):
    """`digest` depends on the model's values alone, and gives the plug-in its IDs."""

    engine: str
    settings: dict[str, Any]
    knobs: list[Knob]
    digest: str

    @property
    def is_synth(self) -> bool:
        return self.engine == "Instrument"

    @property
    def label(self) -> str:
        return f"allpole_{self.digest[:16]}"

    @property
    def uri(self) -> str:
        return f"urn:allpole:{self.digest[:16]}"

    @property
    def bundle_id(self) -> str:
        return f"allpole.model.{self.digest[:16]}"


def design_of(model: Model) -> Design:
    """Describe a plain effect or a synth line."""
    document = as_document(model)
    fields = dict(document["parameters"])
    form = fields.pop("form", None)
    if model.kind == "synth":
        engine, fields = "Instrument", _line(fields)
    elif model.kind == "compressor":
        engine = "Compressor"
    elif form == "paper":
        engine, fields = "PaperPhaser", _paper_phaser(model, fields)
    else:
        engine, sweep_hz = "Phaser", fields["sweep_hz"]
        fields |= {"sweep_low_hz": min(sweep_hz), "sweep_high_hz": max(sweep_hz)}
    frame = {name: document[name] for name in ("sample_rate", "offset_samples") if name in document}
    digest = hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()
    return Design(engine, frame | fields, knobs_of(engine, fields), digest)


def _paper_phaser(model: Any, fields: dict[str, Any]) -> dict[str, Any]:
    units = [np.column_stack([layer["weight"], layer["bias"]]) for layer in fields["mlp"]]
    kept = {name: fields[name] for name in fields if name not in ("hop_ms", "raw_biquad_a")}
    return kept | {
        "hop_samples": hop_samples(model, model.sample_rate),
        "biquad_a": design.stability_triangle(fields["raw_biquad_a"]).tolist(),
        "mlp": np.concatenate(units, axis=None).tolist(),
    }


def _line(fields: dict[str, Any]) -> dict[str, Any]:
    if not fields["notes"]:
        raise ArgumentError("the synth has no notes, so a key would have nothing to play")
    notes, last_end_s = [], -np.inf
    for note in sorted(fields["notes"], key=lambda note: note["start_s"]):
        curves = [note.get(name, plain) for name, plain in _LOWPASS_CURVES.items()]
        points = np.arange(max(map(len, curves)))
        notes.append(
            Note(
                [note[name] for name in _NOTE_FIELDS],
                [note.get(name, 0.0) for name in _GLIDE_FIELDS],
                np.column_stack([np.take(curve, points, mode="clip") for curve in curves]),
                min(max(round(note["midi_pitch"]), 0), 127),
                note["start_s"] < last_end_s + _TOUCHING_S,
            )
        )
        last_end_s = note["start_s"] + note["duration_s"]
    timing = {name: fields[name] for name in ("hop_samples", "crossfade_s") if name in fields}
    return timing | {"notes": notes}
