"""How each stored object is built and played. Editing this changes what the sounds mean."""

import contextlib
import dataclasses

import numpy as np
import soundfile
import torch

import allpole
from allpole import compat, fitting, models
from allpole.cli import main

RATE, OTHER_RATE = 8000, 11025
EXCERPT = 400

ENCODER_FILES = ["encoder-saved", "encoder-checkpoint"]
TRAINING = {"batch_size": 2, "validate_every": 1, "holdout": 0.25, "seed": 3}


def _compressor(form, dtype, **settings):
    return lambda: models.Compressor(RATE, form=form, dtype=getattr(torch, dtype), **settings)


def _line(filter, *slides):
    curves = {"cutoff_hz": np.geomspace(2500, 300, 9), "q": np.linspace(5, 2, 4)}
    if filter == "biquad":
        curves |= {"low": np.array([0.9]), "band": np.array([0.3, 0.1]), "high": np.array([0.05])}
    notes = [
        models.LineNote(0.01, 0.08, 45.2, 0.3, 0.7, 1.5, 0.6, 2.0, 0.8, curves),
        models.LineNote(0.07, 0.05, 52.0, 0.6, 0.2, 0.8, 0.4, 1.2, 0.5, curves),
    ]
    for start_s, semitones, curve in slides:
        glide = {"glide_semitones": semitones, "glide_s": 0.015, "glide_curve": curve}
        notes.append(dataclasses.replace(notes[0], start_s=start_s, duration_s=0.02, **glide))
    return models.SynthLine(RATE, notes, length=1200, filter=filter, hop=40)


# Each module with only what its `state_dict` leaves out, ready to receive one.
BLANKS = {
    **{
        f"compressor-{form}-{dtype}": _compressor(form, dtype)
        for form in ("default", "paper", "frequency-sampling")
        for dtype in ("float32", "float64")
    },
    "compressor-rows": _compressor("default", "float64", ratio=[2, 2], attack_ms=[9, 9]),
    "compressor-peak": _compressor("default", "float64"),
    "compressor-rms": _compressor("default", "float32"),
    "compressor-knee": _compressor("default", "float64"),
    "phaser": lambda: models.Phaser(RATE, stages=6, sweep_hz=[500] * 3),
    "phaser-drift": lambda: models.Phaser(
        RATE, stages=2, sweep_hz=[500] * 3, drift_cycles=[0] * 4, drift_step_s=0.03
    ),
    "phaser-paper": lambda: models.PaperPhaser(RATE, hop_ms=5),
    "synth-lowpass": lambda: models.AcidSynth(RATE, hop=20),
    "synth-windowed": lambda: models.AcidSynth(RATE, hop=20, window=128),
    "synth-biquad": lambda: models.AcidSynth(RATE, filter="biquad", hop=20),
    "synth-lstm": lambda: models.AcidSynth(RATE, filter="lstm", hop=20),
    "synth-coarse-lstm": lambda: models.AcidSynth(RATE, filter="lstm", hop=20),
    "line-lowpass": lambda: _line("lowpass"),
    "line-biquad": lambda: _line("biquad"),
    "slides-lowpass": lambda: _line("lowpass", (0.1, 6.8, 3.0), (0.125, -5.0, 0.0)),
    "slides-biquad": lambda: _line("biquad", (0.0, -2.0, 1.5), (0.11, 6.8, -2.0)),
    "encoder": lambda: models.SynthEncoder(models.AcidSynth(RATE, hop=50), width=1),
}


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


class Filters(torch.nn.Module):
    def forward(self, x, b, a):
        y = allpole.forward(x, a, hop=20)
        y = allpole.fir(y, b, hop=20, interpolation="hold")
        return allpole.smooth(allpole.iir(y, b, a, hop=20), 0.4, 0.05)


class Sections(torch.nn.Module):
    """A state goes in and comes out, so the sound depends on its layout."""

    def forward(self, x, b, a):
        b, a = torch.stack([b, b.flip(-1)]), torch.stack([a, -a])
        state = x[:, :8].reshape(2, 2, 4)
        y, state = allpole.sections(x, b, a, hop=20, state=state, return_state=True)
        return torch.cat([y, *state], -1)


class DropIns(torch.nn.Module):
    def forward(self, x, b, a):
        from allpole.compat import torchaudio, torchcomp  # The first release lacks them.

        y = compat.sample_wise_lpc(x, a.repeat_interleave(20, 1)[:, :EXCERPT])
        y = torchaudio.lfilter(y, torch.cat([torch.ones_like(a[:, 0, :1]), a[:, 0]], -1), b[:, 0])
        return torchcomp.compressor_core(y, x[:, 0], *b[:, 1, :2].T.sigmoid())


# Any other program is a stored compressor.
FILTER_PROGRAMS = {"filters": Filters, "sections": Sections, "drop-ins": DropIns}


def program_inputs(name, x):
    x = x[:, :EXCERPT].clone()
    if name not in FILTER_PROGRAMS:
        return (x,)
    return x, x[:, :63].reshape(2, 21, 3).clone(), 0.3 * x[:, 63:105].reshape(2, 21, 2).tanh()


def apply(model, x, rate, folder):
    """Return what `allpole apply` writes."""
    soundfile.write(folder / "in.wav", x, rate, subtype="FLOAT")
    return _written(["apply", model, folder / "in.wav"], folder, rate)


def render(model, folder):
    """Return what `allpole render` writes."""
    flags = ["--transpose", "3", "--cutoff-shift", "-0.5"]
    return _written(["render", *flags, model], folder, RATE)


def _written(arguments, folder, rate):
    assert main([*map(str, arguments), str(folder / "out.wav")]) == 0
    sound, written_rate = soundfile.read(folder / "out.wav", dtype="float32")
    assert written_rate == rate
    return sound


def resume(checkpoint, notes):
    """Take the third step of the stored training run."""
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
