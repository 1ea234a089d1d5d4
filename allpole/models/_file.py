"""The model file: versioned JSON. docs/model-files.md gives the format."""

import json
from collections.abc import Callable
from typing import Any

from allpole._core.extras import is_installed
from allpole._core.lazy import find
from allpole._errors import ArgumentError, ArgumentTypeError, FileError
from allpole._io.files import StrPath, atomic_write, check_input, file_errors
from allpole.models._fields import Fields, as_json
from allpole.models._model import Effect, Model
from allpole.models._plain import PlainEffect
from allpole.models._text import MOST_BYTES, check_size, parse
from allpole.models.compressor._plain import PlainCompressor
from allpole.models.phaser._plain import PlainPhaser

HOMES = {
    "AcidSynth": "synth._module",
    "Compressor": "compressor._module",
    "LineNote": "synth._line",
    "PaperPhaser": "phaser._paper_module",
    "Patch": "synth._module",
    "Phaser": "phaser._module",
    "SynthEncoder": "synth._encoder",
    "SynthLine": "synth._line",
}
"""The classes that need Torch, and their modules."""

_FORMAT = "allpole-model"
_NEWEST_VERSION = 3
_CLASS_NAMES = {"compressor": "Compressor", "phaser": "Phaser", "synth": "SynthLine"}
_PLAIN: dict[str, type[PlainEffect]] = {"compressor": PlainCompressor, "phaser": PlainPhaser}
_MAX_OFFSET_SAMPLES = 2**16


def save(model: Model, path: StrPath) -> None:
    """Write a model as JSON, replacing `path` only once the new file is whole.

    Parameters
    ----------
    model
        A `Compressor`, `Phaser` or `SynthLine`. One that `load` would reject, such as one with
        a NaN parameter, raises an error and writes nothing.
    path
        Where to write.
    """
    if not isinstance(model, Model):
        raise ArgumentTypeError(
            f"model is {type(model).__name__}, but must be one of "
            f"{', '.join(_CLASS_NAMES.values())}; call save(model, path)"
        )
    document = as_document(model)
    try:
        _build(Fields(document), plain=True)
        content = (_lay_out(document) + "\n").encode()
        check_size(content)
    except ArgumentError as error:
        raise ArgumentError(f"the {model.kind} cannot be saved: {error}") from None
    with atomic_write(path) as draft:
        draft.write_bytes(content)


def load(path: StrPath) -> Any:
    """Read a model file. Nothing in it is executed.

    Parameters
    ----------
    path
        A file from `save` or `allpole fit`, in UTF-8, UTF-16 or UTF-32, with or without a
        byte-order mark. It may have been edited by hand, with comments and trailing commas.

    Returns
    -------
    Compressor, Phaser or SynthLine
        The model, on the CPU, with float64 parameters. Where Torch is not installed, a compressor
        or a phaser has the same settings and methods, but takes NumPy arrays and does not train.

    Examples
    --------
    >>> from allpole.models import Compressor, save
    >>> save(Compressor(48000, threshold_db=-20), "model.json")
    >>> load("model.json").settings()["threshold_db"]
    -20.0
    """
    return _load(path, lambda fields: _build(fields, plain=not is_installed("torch")))


def load_plain_effect(path: StrPath) -> Any:
    """Read a compressor or a phaser without Torch. For a synth, return None."""
    return _load(path, lambda top: _build(top, plain=True) if _kind(top) in _PLAIN else None)


def _load(path: StrPath, build: Callable[[Fields], Any]) -> Any:
    source = check_input(path)
    with file_errors("read", path), source.open("rb") as stream:
        content = stream.read(MOST_BYTES + 1)
    try:
        document = parse(content)
        model = build(Fields(document if isinstance(document, dict) else {}, lenient=True))
    except ArgumentError as error:
        raise FileError(f"cannot load the model {path}: {error}") from None
    if isinstance(model, Effect):
        model._check_settings()
    return model


def converted(effect: Effect, *, plain: bool) -> Any:
    """Return a copy of an effect, as a plain effect or as a Torch module."""
    return _build(Fields(as_document(effect)), plain=plain)


def as_document(model: Model) -> dict[str, Any]:
    """Return what a model's file holds, as plain values."""
    offset = {"offset_samples": model.offset_samples} if isinstance(model, Effect) else {}
    frame = {"format": _FORMAT, "version": model._least_version(), "model": model.kind}
    rest = {"sample_rate": model.sample_rate, **offset, "parameters": model._to_fields()}
    return as_json(frame | rest)


def _kind(fields: Fields) -> str:
    """Check the format and the version, and return the model's kind."""
    if not fields.has("format"):
        raise ArgumentError(f'it lacks "format": "{_FORMAT}"; give a file that allpole fit wrote')
    fields.choice("format", [_FORMAT])
    if not 1 <= fields.integer("version") <= _NEWEST_VERSION:
        raise fields.error(
            "version", f"1 to {_NEWEST_VERSION}; a later version needs a newer allpole"
        )
    return fields.choice("model", list(_CLASS_NAMES))


def _build(fields: Fields, *, plain: bool) -> Model:
    kind = _kind(fields)
    sample_rate = fields.number("sample_rate", least=1, most=1e8)
    parameters = fields.section("parameters")
    if plain and kind in _PLAIN:
        model = _PLAIN[kind](sample_rate, _PLAIN[kind]._read(parameters))
    else:
        is_paper = kind == "phaser" and parameters.choice("form", ["default", "paper"]) == "paper"
        name = "PaperPhaser" if is_paper else _CLASS_NAMES[kind]
        model = find("allpole.models", HOMES, name)._from_fields(parameters, sample_rate)
    if isinstance(model, Effect) and fields.has("offset_samples"):
        model.offset_samples = fields.integer(
            "offset_samples", least=-_MAX_OFFSET_SAMPLES, most=_MAX_OFFSET_SAMPLES
        )
    fields.reject_unread()
    if fields.integer("version") < (needed := model._least_version()):
        raise fields.error(
            "version", f"{needed}, since earlier versions lack some of these parameters"
        )
    return model


def _lay_out(value: Any, indent: str = "") -> str:
    """Write JSON with a field on each line, but a list of numbers on one."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(name)}: {_lay_out(v, inner)}" for name, v in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and any(isinstance(item, dict | list) for item in value):
        return "[\n" + ",\n".join(inner + _lay_out(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value)
