"""What users saved with release 7d702f5 still opens, and sounds as it did."""

import gzip
import io
import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch

import allpole
import allpole.protocol
import allpole_backends.torch  # noqa: F401  Registers the operators of exported programs.
from allpole import fitting, models

from . import playing
from .playing import BLANKS, EXCERPT, FOLDER, OTHER_RATE, RATE, play, unpickle

with np.load(FOLDER / "sounds.npz") as stored:
    SOUNDS = dict(stored)
VALUES = json.loads((FOLDER / "values.json").read_text())
EFFECTS = [name for name in BLANKS if f"offset/{name}" in SOUNDS]

# Shares of the peak. Arithmetic may be reordered, and a filter here adds up its roundings over as
# many as 1000 samples: 1000 eps in float32. Float64 also has room for the 12 digits in a file.
TOLERANCES = {"float32": 1000 * np.finfo(np.float32).eps, "float64": 1e-10}


@pytest.fixture
def x():
    return torch.from_numpy(SOUNDS["input"]).double()


def assert_sounds_like(sound, name):
    expected = SOUNDS[name]
    tolerance = TOLERANCES[expected.dtype.name] * np.abs(expected).max()
    sound = torch.as_tensor(sound).detach().numpy()
    np.testing.assert_allclose(sound, expected, rtol=0, atol=tolerance, strict=True)


@pytest.mark.parametrize("rate", [RATE, OTHER_RATE])
@pytest.mark.parametrize("name", playing.EFFECT_FILES)
def test_an_effect_file(name, rate, x, tmp_path):
    effect = models.load(FOLDER / f"{name}.json")
    assert_sounds_like(effect.render(x[0], sample_rate=rate), f"file/{name}/{rate}")
    written = playing.apply(name, x[0, :1000].numpy(), rate, tmp_path)
    assert_sounds_like(written, f"apply/{name}/{rate}")


@pytest.mark.parametrize("name", playing.LINE_FILES)
def test_a_line_file(name, tmp_path):
    assert_sounds_like(models.load(FOLDER / f"{name}.json")(), f"file/{name}")
    assert_sounds_like(playing.render(name, tmp_path), f"render/{name}")


@pytest.mark.parametrize("name", playing.ENCODER_FILES)
def test_an_encoder_file(name, x):
    assert_sounds_like(play(models.SynthEncoder.load(FOLDER / f"{name}.pt"), x), f"file/{name}")


def test_a_checkpoint_resumes(tmp_path):
    losses = playing.resume(shutil.copy(FOLDER / "encoder-checkpoint.pt", tmp_path)).validation_mss
    assert list(losses) == [0, 1, 2, 3]
    assert [losses[step] for step in range(3)] == [
        *VALUES["EncoderTraining"]["validation_mss"].values()
    ]
    assert_sounds_like(np.float32(list(losses.values())), "resumed")


@pytest.mark.parametrize("name", BLANKS)
def test_a_state_dict(name, x):
    module = BLANKS[name]()
    module.load_state_dict(unpickle(f"{name}.weights", weights_only=True))
    assert_sounds_like(play(module, x), f"module/{name}")
    if isinstance(module, models.Compressor):
        assert module.offset_samples == SOUNDS[f"offset/{name}"]


@pytest.mark.parametrize("name", BLANKS)
def test_a_whole_module(name, x):
    module = unpickle(f"{name}.whole")
    assert type(module) is type(BLANKS[name]())
    assert_sounds_like(play(module, x), f"module/{name}")
    if name in EFFECTS:
        assert module.offset_samples == SOUNDS[f"offset/{name}"]


def test_whole_modules_open_where_only_torch_is_imported(x, tmp_path):
    script = """
import gzip, io, pathlib, sys, torch
folder, scratch, *names = sys.argv[1:]
x, sounds = torch.load(pathlib.Path(scratch, "x.pt")), []
for name in names:
    content = gzip.decompress(pathlib.Path(folder, f"{name}.whole.pt.gz").read_bytes())
    sounds.append(torch.load(io.BytesIO(content), weights_only=False)(x).detach())
torch.save(sounds, pathlib.Path(scratch, "sounds.pt"))
"""
    names = ["compressor-default-float64", "phaser-drift", "phaser-paper"]
    torch.save(x[:, :EXCERPT], tmp_path / "x.pt")
    subprocess.run([sys.executable, "-c", script, FOLDER, tmp_path, *names], check=True)
    for name, sound in zip(names, torch.load(tmp_path / "sounds.pt"), strict=True):
        assert_sounds_like(sound, f"module/{name}")


@pytest.mark.parametrize(
    "name",
    ["compressor-default-float64", "compressor-paper-float64", "phaser-drift", "phaser-paper"],
)
def test_a_whole_effect_trains_and_saves_again(name, x, tmp_path):
    effect = unpickle(f"{name}.whole")
    before = play(effect, x).square().mean()
    before.backward()
    with torch.no_grad():
        for parameter in effect.parameters():
            parameter -= 1e-3 * parameter.grad
    assert play(effect, x).square().mean() < before
    models.save(effect, tmp_path / "model.json")
    again = models.load(tmp_path / "model.json")
    torch.testing.assert_close(again.render(x), effect.render(x), rtol=0, atol=1e-10)


def test_a_whole_loss(x):
    loss = unpickle("stft-loss")
    assert type(loss) is fitting.STFTLoss
    assert_sounds_like(loss(x[1, :EXCERPT]), "stft-loss")


@pytest.mark.parametrize("name", playing.EFFECT_FILES)
def test_a_stream_goes_on_from_its_state(name, x):
    effect = models.load(FOLDER / f"{name}.json")
    assert_sounds_like(playing.stream_on(effect, x, unpickle("states")[name]), f"stream/{name}")


@pytest.mark.parametrize("name", VALUES)
def test_a_value_keeps_its_class_and_fields(name):
    value = unpickle("values")[name]
    home = next(m for m in (allpole, allpole.protocol, models, fitting) if name in m.__all__)
    assert type(value) is getattr(home, name)
    assert playing.plain(value, like=VALUES[name]) == VALUES[name]
    assert repr(value)


def test_results_still_work(x):
    values = unpickle("values")
    assert_sounds_like(play(values["EffectFit"].model, x), "module/phaser")
    assert_sounds_like(values["SynthFit"].model(), "value/SynthFit")
    assert values["SynthFit"].mss == VALUES["SynthFit"]["note_mss"][0]
    assert values["EncoderTraining"].best_step in range(3)
    assert values["StabilityReport"].stable


@pytest.mark.xdist_group("tracing")  # One process pays for importing the compiler.
@pytest.mark.parametrize("name", playing.PROGRAMS)
def test_an_exported_program_plays_and_gives_gradients(name, x):
    content = gzip.decompress((FOLDER / f"{name}.pt2.gz").read_bytes())
    inputs = [tensor.requires_grad_() for tensor in playing.program_inputs(name, x)]
    sound = torch.export.load(io.BytesIO(content)).module()(*inputs)
    assert_sounds_like(sound, name)
    for gradient in torch.autograd.grad(sound.square().sum(), inputs):
        assert gradient.isfinite().all()
        assert gradient.any()
