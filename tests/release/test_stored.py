"""What users saved with each release still opens, and sounds as it did."""

import gzip
import io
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
from .playing import BLANKS, EXCERPT, OTHER_RATE, RATE, play
from .releases import RELEASES, each

each_release = pytest.mark.parametrize("release", RELEASES.values(), ids=str)


@pytest.fixture
def x(release):
    return torch.from_numpy(release.sounds["input"]).double()


@pytest.mark.parametrize("rate", [RATE, OTHER_RATE])
@each("effect_files")
def test_an_effect_file(release, name, rate, x, tmp_path):
    effect = models.load(release.file(name))
    release.assert_sounds_like(effect.render(x[0], sample_rate=rate), f"file/{name}/{rate}")
    written = playing.apply(release.file(name), x[0, :1000].numpy(), rate, tmp_path)
    release.assert_sounds_like(written, f"apply/{name}/{rate}")


@each("line_files")
def test_a_line_file(release, name, tmp_path):
    release.assert_sounds_like(models.load(release.file(name))(), f"file/{name}")
    release.assert_sounds_like(playing.render(release.file(name), tmp_path), f"render/{name}")


@each_release
@pytest.mark.parametrize("name", playing.ENCODER_FILES)
def test_an_encoder_file(release, name, x):
    release.assert_sounds_like(
        play(models.SynthEncoder.load(release.folder / f"{name}.pt"), x), f"file/{name}"
    )


@each_release
def test_a_checkpoint_resumes(release, tmp_path):
    checkpoint = shutil.copy(release.folder / "encoder-checkpoint.pt", tmp_path)
    losses = playing.resume(checkpoint, release.unpickle("values")["NoteSet"]).validation_mss
    assert list(losses) == [0, 1, 2, 3]
    assert [losses[step] for step in range(3)] == [
        *release.values["EncoderTraining"]["validation_mss"].values()
    ]
    release.assert_sounds_like(np.float32(list(losses.values())), "resumed")


@each("modules")
def test_a_state_dict(release, name, x):
    module = BLANKS[name]()
    module.load_state_dict(release.unpickle(f"{name}.weights", weights_only=True))
    release.assert_sounds_like(play(module, x), f"module/{name}")
    if isinstance(module, models.Compressor):
        assert module.offset_samples == release.sounds[f"offset/{name}"]


@each("modules")
def test_a_whole_module(release, name, x):
    module = release.unpickle(f"{name}.whole")
    assert type(module) is type(BLANKS[name]())
    release.assert_sounds_like(play(module, x), f"module/{name}")
    if f"offset/{name}" in release.sounds:
        assert module.offset_samples == release.sounds[f"offset/{name}"]


@pytest.mark.slow
@each_release
def test_whole_modules_open_where_only_torch_is_imported(release, x, tmp_path):
    script = """
import gzip, io, pathlib, sys, torch
folder, scratch, *names = sys.argv[1:]
x, sounds = torch.load(pathlib.Path(scratch, "x.pt")), []
for name in names:
    content = gzip.decompress(pathlib.Path(folder, f"{name}.whole.pt.gz").read_bytes())
    sounds.append(torch.load(io.BytesIO(content), weights_only=False)(x).detach())
torch.save(sounds, pathlib.Path(scratch, "sounds.pt"))
"""
    names = release.trainable
    torch.save(x[:, :EXCERPT], tmp_path / "x.pt")
    subprocess.run([sys.executable, "-c", script, release.folder, tmp_path, *names], check=True)
    for name, sound in zip(names, torch.load(tmp_path / "sounds.pt"), strict=True):
        release.assert_sounds_like(sound, f"module/{name}")


@each("trainable")
def test_a_whole_effect_trains_and_saves_again(release, name, x, tmp_path):
    effect = release.unpickle(f"{name}.whole")
    before = play(effect, x).square().mean()
    before.backward()
    with torch.no_grad():
        for parameter in effect.parameters():
            parameter -= 1e-3 * parameter.grad
    assert play(effect, x).square().mean() < before
    models.save(effect, tmp_path / "model.json")
    again = models.load(tmp_path / "model.json")
    torch.testing.assert_close(again.render(x), effect.render(x), rtol=0, atol=1e-10)


@each_release
def test_a_whole_loss(release, x):
    loss = release.unpickle("stft-loss")
    assert type(loss) is fitting.STFTLoss
    release.assert_sounds_like(loss(x[1, :EXCERPT]), "stft-loss")


@each("effect_files")
def test_a_stream_goes_on_from_its_state(release, name, x):
    effect = models.load(release.file(name))
    release.assert_sounds_like(
        playing.stream_on(effect, x, release.unpickle("states")[name]), f"stream/{name}"
    )


@each("plain_effects")
def test_an_effect_made_without_torch_goes_on_from_its_state(release, name, x):
    effect, state = release.unpickle("plain-effects")[name]
    release.assert_sounds_like(playing.stream_on(effect, x.numpy(), state), f"stream/{name}")


@each("values")
def test_a_value_keeps_its_class_and_fields(release, name):
    value = release.unpickle("values")[name]
    home = next(m for m in (allpole, allpole.protocol, models, fitting) if name in m.__all__)
    assert type(value) is getattr(home, name)
    assert playing.plain(value, like=release.values[name]) == release.values[name]
    assert repr(value)


@each_release
def test_results_still_work(release, x):
    values = release.unpickle("values")
    release.assert_sounds_like(play(values["EffectFit"].model, x), "module/phaser")
    release.assert_sounds_like(values["SynthFit"].model(), "value/SynthFit")
    assert values["SynthFit"].mss == release.values["SynthFit"]["note_mss"][0]
    assert values["EncoderTraining"].best_step in range(3)
    assert values["StabilityReport"].stable


@each("filter_programs")
def test_the_source_of_a_program_still_agrees_with_it(release, name, x):
    sound = playing.FILTER_PROGRAMS[name]()(*playing.program_inputs(name, x))
    release.assert_sounds_like(sound, f"program-{name}")


@pytest.mark.xdist_group("tracing")  # One process pays for importing the compiler.
@each("programs")
def test_an_exported_program_plays_and_gives_gradients(release, name, x):
    content = gzip.decompress((release.folder / f"program-{name}.pt2.gz").read_bytes())
    inputs = [tensor.requires_grad_() for tensor in playing.program_inputs(name, x)]
    sound = torch.export.load(io.BytesIO(content)).module()(*inputs)
    release.assert_sounds_like(sound, f"program-{name}")
    for gradient in torch.autograd.grad(sound.square().sum(), inputs):
        assert gradient.isfinite().all()
        assert gradient.any()
