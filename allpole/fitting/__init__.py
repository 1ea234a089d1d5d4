"""Fit the models to recordings."""

from importlib import import_module
from typing import Any

from allpole._core.extras import require

# Loaded on first use: these need Torch, and the demo's fit, which lives here too, does not.
_HOMES = {
    "EffectFit": "_effect",
    "fit_compressor": "compressor._fit",
    "fit_phaser": "phaser._fit",
    "train_paper_phaser": "phaser._paper",
    "SynthFit": "synth._fit",
    "fit_synth": "synth._fit",
    "Note": "notes._file",
    "read_notes": "notes._file",
    "find_notes": "notes._transcription",
    "STFTLoss": "_stft_loss",
    "NoteSet": "encoder._notes",
    "cut_notes": "encoder._notes",
    "EncoderTraining": "encoder._training",
    "train_encoder": "encoder._training",
}

__all__ = [
    "EffectFit",
    "EncoderTraining",
    "Note",
    "NoteSet",
    "STFTLoss",
    "SynthFit",
    "cut_notes",
    "find_notes",
    "fit_compressor",
    "fit_phaser",
    "fit_synth",
    "read_notes",
    "train_encoder",
    "train_paper_phaser",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require("torch", f"{__name__}.{name}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
