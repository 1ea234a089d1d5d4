"""Fit the models to recordings."""

from functools import partial

from allpole._core.lazy import find, keep_old_paths

_HOMES = {
    "EffectFit": "_effect",
    "EncoderTraining": "encoder._training",
    "Note": "notes._file",
    "NoteSet": "encoder._notes",
    "STFTLoss": "_stft_loss",
    "SynthFit": "synth._fit",
    "cut_notes": "encoder._notes",
    "esr": "_esr",
    "find_notes": "notes._transcription",
    "fit_compressor": "compressor._fit",
    "fit_phaser": "phaser._fit",
    "fit_synth": "synth._fit",
    "read_notes": "notes._file",
    "train_encoder": "encoder._training",
    "train_paper_phaser": "phaser._paper",
}

__all__ = list(_HOMES)
__getattr__ = partial(find, __name__, _HOMES)
__dir__ = __all__.copy

keep_old_paths(
    __name__,
    {
        "_encoder_notes": "encoder._notes",
        "_encoder_training": "encoder._training",
        "_notes": "notes._file",
        "_synth": "synth._fit",
    },
)
