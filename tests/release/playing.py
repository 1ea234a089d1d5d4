"""How each stored object is built and played. Editing this changes what the sounds mean."""

import contextlib
import dataclasses
import gzip
import io
from pathlib import Path

import numpy as np
import soundfile
import torch

from allpole import fitting, models
from allpole.cli import main

FOLDER = Path(__file__).parent / "7d702f5"
RATE, OTHER_RATE = 8000, 11025
EXCERPT = 400

EFFECT_FILES = ["compressor", "compressor-paper", "phaser", "phaser-drift", "phaser-paper"]
LINE_FILES = ["line-lowpass", "line-biquad"]
ENCODER_FILES = ["encoder-saved", "encoder-checkpoint"]
PROGRAMS = ["program-filters", "program-compressor"]
TRAINING = {"batch_size": 2, "validate_every": 1, "holdout": 0.25, "seed": 3}


def _compressor(form, dtype, **settings):
    return lambda: models.Compressor(RATE, form=form, dtype=getattr(torch, dtype), **settings)


def _line(filter):
    curves = {"cutoff_hz": np.geomspace(2500, 300, 9), "q": np.linspace(5, 2, 4)}
    if filter == "biquad":
        curves |= {"low": np.array([0.9]), "band": np.array([0.3, 0.1]), "high": np.array([0.05])}
    notes = [
        models.LineNote(0.01, 0.08, 45.2, 0.3, 0.7, 1.5, 0.6, 2.0, 0.8, curves),
        models.LineNote(0.07, 0.05, 52.0, 0.6, 0.2, 0.8, 0.4, 1.2, 0.5, curves),
    ]
    return models.SynthLine(RATE, notes, length=1200, filter=filter, hop=40)


# Each module with only what its `state_dict` leaves out, ready to receive one.
BLANKS = {
    **{
        f"compressor-{form}-{dtype}": _compressor(form, dtype)
        for form in ("default", "paper", "frequency-sampling")
        for dtype in ("float32", "float64")
    },
    "compressor-rows": _compressor("default", "float64", ratio=[2, 2], attack_ms=[9, 9]),
    "phaser": lambda: models.Phaser(RATE, stages=6, sweep_hz=[500] * 3),
    "phaser-drift": lambda: models.Phaser(
        RATE, stages=2, sweep_hz=[500] * 3, drift_cycles=[0] * 4, drift_step_s=0.03
    ),
    "phaser-paper": lambda: models.PaperPhaser(RATE, hop_ms=5),
    "synth-lowpass": lambda: models.AcidSynth(RATE, hop=20),
    "synth-windowed": lambda: models.AcidSynth(RATE, hop=20, window=128),
    "synth-biquad": lambda: models.AcidSynth(RATE, filter="biquad", hop=20),
    "synth-lstm": lambda: models.AcidSynth(RATE, filter="lstm", hop=20),
    "line-lowpass": lambda: _line("lowpass"),
    "line-biquad": lambda: _line("biquad"),
    "encoder": lambda: models.SynthEncoder(models.AcidSynth(RATE, hop=50), width=1),
}


def unpickle(name, *, weights_only=False):
    """Read what `torch.save` wrote. It is kept gzipped, since much of it is padding."""
    content = gzip.decompress((FOLDER / f"{name}.pt.gz").read_bytes())
    return torch.load(io.BytesIO(content), weights_only=weights_only)


def play(module, x):
    """Return the sound of any module. `x`, float64 of shape `(2, T)`, is its input or its knobs."""
    x = x[:, :EXCERPT].to(next(module.parameters(), x).dtype)
    if isinstance(module, models.SynthLine):
        return module()
    if isinstance(module, models.SynthEncoder):
        return module.synth(module(x, 110.0, 0.04), EXCERPT)
    if isinstance(module, models.AcidSynth):
        per_note, per_row = module.raw_sizes
        rows = x[:, : 21 * per_row].reshape(2, 21, per_row)
        return module(module.constrain(x[:, :per_note], rows, 110.0, 0.04), EXCERPT)
    return module(x)


def stream_on(effect, x, state):
    return effect(x[:, EXCERPT : 2 * EXCERPT], state=state)


def program_inputs(name, x):
    x = x[:, :EXCERPT].clone()
    if name == "program-compressor":
        return (x,)
    return x, x[:, :63].reshape(2, 21, 3).clone(), 0.3 * x[:, 63:105].reshape(2, 21, 2).tanh()


def apply(name, x, rate, folder):
    """Return what `allpole apply` writes."""
    soundfile.write(folder / "in.wav", x, rate, subtype="FLOAT")
    return _written(["apply", FOLDER / f"{name}.json", folder / "in.wav"], folder, rate)


def render(name, folder):
    """Return what `allpole render` writes."""
    flags = ["--transpose", "3", "--cutoff-shift", "-0.5"]
    return _written(["render", *flags, FOLDER / f"{name}.json"], folder, RATE)


def _written(arguments, folder, rate):
    assert main([*map(str, arguments), str(folder / "out.wav")]) == 0
    sound, written_rate = soundfile.read(folder / "out.wav", dtype="float32")
    assert written_rate == rate
    return sound


def resume(checkpoint):
    """Take the third step of the stored training run."""
    notes = unpickle("values")["NoteSet"]
    return fitting.train_encoder(
        BLANKS["encoder"](), notes, steps=3, checkpoint=checkpoint, resume=True, **TRAINING
    )


def plain(value, like=None):
    """Return a value as JSON holds it. With `like`, read only the fields that it has."""
    if isinstance(value, torch.nn.Module):
        return type(value).__name__
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        names = like or getattr(value, "_fields", None) or vars(value)
        return {name: plain(getattr(value, name), like and like[name]) for name in names}
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, like[0] if like else None) for item in value]
    with contextlib.suppress(AttributeError):
        return value.tolist()
    return value
