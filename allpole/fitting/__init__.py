"""Fit the models to recordings."""

from importlib import import_module
from typing import Any

from allpole._extras import require

# Loaded on first use: these need Torch, and the demo's fit, which lives here too, does not.
_HOMES = {
    "EffectFit": "_effect",
    "fit_compressor": "_compressor",
    "fit_phaser": "_phaser",
    "train_paper_phaser": "_phaser_paper",
    "SynthFit": "_synth",
    "fit_synth": "_synth",
    "Note": "_notes",
    "read_notes": "_notes",
    "find_notes": "_transcription",
    "STFTLoss": "_stft_loss",
    "NoteSet": "_encoder_notes",
    "cut_notes": "_encoder_notes",
    "EncoderTraining": "_encoder_training",
    "train_encoder": "_encoder_training",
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
