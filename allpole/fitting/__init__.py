"""Fit the models to recordings."""

from functools import partial
from typing import TYPE_CHECKING

from allpole._core.lazy import find, keep_old_paths

if TYPE_CHECKING:
    from allpole.fitting._effect import EffectFit as EffectFit
    from allpole.fitting._esr import esr as esr
    from allpole.fitting._stft_loss import STFTLoss as STFTLoss
    from allpole.fitting.compressor._fit import fit_compressor as fit_compressor
    from allpole.fitting.compressor._recipe import train_paper_compressor as train_paper_compressor
    from allpole.fitting.encoder._notes import NoteSet as NoteSet
    from allpole.fitting.encoder._notes import cut_notes as cut_notes
    from allpole.fitting.encoder._training import EncoderTraining as EncoderTraining
    from allpole.fitting.encoder._training import train_encoder as train_encoder
    from allpole.fitting.notes._file import Note as Note
    from allpole.fitting.notes._file import read_notes as read_notes
    from allpole.fitting.notes._transcription import find_notes as find_notes
    from allpole.fitting.phaser._fit import fit_phaser as fit_phaser
    from allpole.fitting.phaser._paper import train_paper_phaser as train_paper_phaser
    from allpole.fitting.synth._fit import SynthFit as SynthFit
    from allpole.fitting.synth._fit import fit_synth as fit_synth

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
    "train_paper_compressor": "compressor._recipe",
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
