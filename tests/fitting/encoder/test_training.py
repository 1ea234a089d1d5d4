import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest
import soundfile
import torch
from torch.nn import functional

from allpole import AllpoleError, FileError
from allpole.cli import main
from allpole.fitting import NoteSet, STFTLoss, cut_notes, fit_synth, train_encoder
from allpole.fitting.encoder._notes import generate_notes, transpose_notes
from allpole.models import AcidSynth, SynthEncoder
from support.synth_lines import RATE, known_line

LENGTH = 640


def make_encoder(width=2, **options):
    torch.manual_seed(0)
    return SynthEncoder(AcidSynth(RATE, **options), width=width)


def made_up(count, seed=0):
    like = NoteSet(
        torch.ones(count, LENGTH), torch.full((count,), 110.0), torch.full((count,), 0.04)
    )
    return generate_notes(like, RATE, torch.Generator().manual_seed(seed))


def weights(encoder):
    return torch.nn.utils.parameters_to_vector(encoder.parameters()).detach()


def test_the_full_width_has_the_papers_size_and_frame_rate():
    encoder = SynthEncoder(AcidSynth(48000))
    assert round(len(weights(encoder)), -3) == 730_000
    with torch.no_grad():
        assert encoder(torch.randn(6000), 55.0, 0.125).controls.shape == (188, 2)


def test_a_version_1_file_holds_the_documented_network(tmp_path):
    """Every later release must read these names, and compute the same from them."""
    shapes = {"row_head.weight": (1, 3), "row_head.bias": (1,)}
    for i in range(6):
        block = {"1.weight": (3, 3 if i else 1, 5, 7), "1.bias": (3,), "3.weight": (3,)}
        shapes |= {f"blocks.{i}.{name}": shape for name, shape in block.items()}
    for i in range(5):
        head = {"0.weight": (32, 3), "0.bias": (32,), "1.weight": (1,)}
        head |= {"2.weight": (1, 32), "2.bias": (1,)}
        shapes |= {f"note_heads.{i}.{name}": shape for name, shape in head.items()}
    torch.manual_seed(0)
    w = {name: 0.2 * torch.randn(shape) for name, shape in shapes.items()}
    synth = {"sample_rate": 48000.0, "filter": "lowpass", "hop": 32, "window": None}
    content = {"format": "allpole-encoder", "version": 1, "synth": synth, "width": 3, "weights": w}
    torch.save(content, tmp_path / "encoder.pt")

    audio = 0.1 * torch.randn(1, LENGTH)
    spectrum = torch.stft(
        audio / audio.abs().max(), 1024, 32, window=torch.hann_window(1024), return_complex=True
    )
    bins = 700 * (10 ** (np.linspace(0, np.log10(1 + 24000 / 700), 130)) - 1) * 1024 / 48000
    bank = [
        np.interp(range(513), [min(low, mid - 1), mid, max(high, mid + 1)], [0, 1, 0])
        for low, mid, high in np.lib.stride_tricks.sliding_window_view(bins, 3)
    ]
    x = (torch.tensor(np.array(bank)).float() @ spectrum.abs() ** 2).log()[:, None]
    for i, dilation in enumerate([1, 1, 2, 4, 8, 16]):
        kernel, bias, slope = (w[f"blocks.{i}.{n}"] for n in ("1.weight", "1.bias", "3.weight"))
        x = functional.layer_norm(x, x.shape[2:])
        x = functional.conv2d(x, kernel, bias, padding="same", dilation=(1, dilation))
        x = functional.prelu(torch.maximum(x[:, :, ::2], x[:, :, 1::2]), slope)
    frames = x.mean(2)[0].T
    share = functional.linear(frames, w["row_head.weight"], w["row_head.bias"]).sigmoid()
    hidden = functional.linear(frames.mean(0), w["note_heads.3.0.weight"], w["note_heads.3.0.bias"])
    hidden = functional.prelu(hidden, w["note_heads.3.1.weight"])
    raw_drive = functional.linear(hidden, w["note_heads.3.2.weight"], w["note_heads.3.2.bias"])

    patch = SynthEncoder.load(tmp_path / "encoder.pt")(audio, 55.0, 0.1)
    torch.testing.assert_close(patch.controls[0, :, :1], 100 * 80**share, rtol=1e-4, atol=0)
    torch.testing.assert_close(patch.drive, 0.01 + 3.99 * raw_drive.sigmoid(), rtol=1e-4, atol=0)
    assert patch.level == audio.abs().max()


@pytest.mark.parametrize("length", [1, 100])
def test_silence_and_very_short_notes_give_silence_and_finite_gradients(length):
    encoder = make_encoder()
    audio = encoder.synth(encoder(torch.zeros(3, length), 55.0, 0.1), length)
    audio.sum().backward()
    assert not audio.any()
    assert all(parameter.grad.isfinite().all() for parameter in encoder.parameters())


@pytest.mark.slow
def test_training_on_few_notes_learns_to_tell_unseen_notes_apart():
    encoder, unseen = make_encoder(width=4, hop=64), made_up(24, seed=1)
    train_encoder(
        encoder, made_up(5), steps=120, learning_rate=0.01, holdout=0, generated_share=0.9
    )
    with torch.no_grad():
        patch, loss = encoder(*unseen), STFTLoss(unseen.audio)
        swapped = patch._replace(controls=patch.controls.roll(1, 0), decay=patch.decay.roll(1))
        assert loss(encoder.synth(patch, LENGTH)) < 0.8 * loss(encoder.synth(swapped, LENGTH))


@pytest.mark.parametrize("options", [{"filter": "biquad", "window": 128}, {"filter": "lstm"}])
def test_other_filters_train_and_are_saved_whole(tmp_path, options):
    encoder, notes = make_encoder(**options), made_up(3)
    before = weights(encoder)
    train_encoder(encoder, notes, steps=2, batch_size=3, holdout=0, generated_share=0)
    assert (weights(encoder) != before).float().mean() > 0.9
    encoder.save(tmp_path / "encoder.pt")
    copies = (
        e.synth(e(*notes), LENGTH) for e in (encoder, SynthEncoder.load(tmp_path / "encoder.pt"))
    )
    assert torch.equal(*copies)


@pytest.mark.slow
def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    def interrupt(done, _):
        if done > 0.6:
            raise KeyboardInterrupt

    options = {"notes": made_up(6), "steps": 7, "batch_size": 4, "validate_every": 3}
    whole, resumed, path = make_encoder(), make_encoder(), tmp_path / "encoder.pt"
    expected = train_encoder(whole, **options)
    assert list(expected.validation_mss) == [0, 3, 6, 7]
    assert (expected.training_notes, expected.validation_notes) == (4, 2)
    assert expected.generated_share > 0.2
    with pytest.raises(KeyboardInterrupt):
        train_encoder(make_encoder(), **options, checkpoint=path, progress=interrupt)
    done = []
    options |= {"checkpoint": path, "resume": True}
    assert train_encoder(resumed, **options, progress=lambda d, _: done.append(d)) == expected
    assert done[0] == 4 / 7
    assert torch.equal(weights(resumed), weights(whole))
    assert torch.equal(weights(SynthEncoder.load(path)), weights(whole))

    saved = path.read_bytes()
    for encoder, change, words in [
        (make_encoder(), {"resume": False}, "exists"),
        (make_encoder(), {"notes": made_up(6, seed=1)}, "other notes"),
        (make_encoder(width=3), {}, "'width': 2"),
    ]:
        with pytest.raises(FileError, match=words):
            train_encoder(encoder, **options | change)
    assert path.read_bytes() == saved
    torch.save(torch.load(path) | {"training": {}}, path)
    with pytest.raises(FileError, match="training state is damaged"):
        train_encoder(make_encoder(), **options)


def test_a_transposed_note_has_the_pitch_and_the_length_that_it_is_given():
    times_s = torch.arange(LENGTH) / RATE
    tone = torch.sin(2 * torch.pi * 400 * times_s).expand(3, -1)
    notes = NoteSet(tone, torch.full((3,), 400.0), torch.full((3,), 0.03))
    moved = transpose_notes(notes, torch.tensor([-12.0, 0, 12]), RATE)
    assert moved.frequency_hz.tolist() == [200, 400, 800]
    np.testing.assert_allclose(moved.duration_s, [LENGTH / RATE, 0.03, 0.015])
    expected = torch.sin(2 * torch.pi * moved.frequency_hz[:, None] * times_s)
    np.testing.assert_allclose(moved.audio[:, 20:300], expected[:, 20:300], atol=0.005)
    assert not moved.audio[2, LENGTH // 2 :].any()


def test_a_spread_transposes_the_training_notes_alone_and_follows_the_seed():
    def pitches_heard():
        encoder, heard = make_encoder(), []
        encoder.register_forward_pre_hook(lambda _, given: heard.append(given[1]))
        train_encoder(encoder, notes, steps=2, generated_share=0, spread_semitones=4)
        return 12 * (torch.cat(heard) / 110).log2()

    notes = made_up(3)._replace(frequency_hz=torch.full((3,), 110.0))
    first, *trained, last = semitones = pitches_heard()
    assert first == last == 0
    assert -4.1 < min(trained) < -2 < 2 < max(trained) < 4.1
    assert torch.equal(pitches_heard(), semitones)


def test_a_quiet_recording_trains_as_a_loud_one_does():
    loud = made_up(3)
    quiet = loud._replace(audio=loud.audio / 2**12)
    first, second = (train_encoder(make_encoder(), notes, steps=2) for notes in (loud, quiet))
    assert first == second


def test_the_best_weights_are_kept_when_training_goes_wrong():
    encoder = make_encoder()
    before = weights(encoder)
    history = train_encoder(encoder, made_up(4), steps=3, batch_size=4, learning_rate=1e6)
    assert history.best_step == 0
    assert torch.equal(weights(encoder), before)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"holdout": 1}, "holdout"),
        ({"batch_size": 0}, "batch_size"),
        ({"generated_share": 2}, "generated_share"),
        ({"spread_semitones": 13}, "spread_semitones"),
        ({"spread_semitones": float("nan")}, "spread_semitones"),
        ({"learning_rate": -1}, "learning_rate"),
        ({"notes": NoteSet(torch.zeros(2, 9), torch.full((2,), 55), torch.ones(2))}, "silent"),
        ({"resume": True}, "needs a checkpoint"),
        ({"notes": torch.ones(2, 9)}, "cut_notes"),
        ({"notes": NoteSet(torch.ones(2, 9), torch.ones(3), torch.ones(2))}, "shapes"),
        ({"notes": NoteSet(torch.ones(2, 9), torch.zeros(2), torch.ones(2))}, "above 1 Hz"),
    ],
)
def test_mistakes_are_named(change, words):
    with pytest.raises(AllpoleError, match=words):
        train_encoder(make_encoder(), **{"notes": made_up(3)} | change)


def test_a_damaged_or_foreign_file_is_refused(tmp_path):
    path = tmp_path / "encoder.pt"
    make_encoder().save(path)
    whole, content = path.read_bytes(), torch.load(path)
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(FileError, match="whole file"):
        SynthEncoder.load(path)
    for other, words in [
        (content | {"version": 2}, "newer allpole"),
        (content | {"width": 3}, "damaged"),
        (torch.nn.Linear(1, 1), "not an encoder"),
    ]:
        torch.save(other, path)
        with pytest.raises(FileError, match=words):
            SynthEncoder.load(path)


def test_notes_are_cut_or_padded_and_take_their_measured_pitch():
    audio = known_line()()
    notes = cut_notes(audio, RATE, [(0, 0.1, 57), (0.25, 0.25, 52)], length=3000)
    assert torch.equal(notes.audio[0], functional.pad(audio[:2400], (0, 600)).float())
    assert torch.equal(notes.audio[1], audio[4000:7000].float())
    np.testing.assert_allclose(notes.frequency_hz, [110, 167.7], rtol=5e-3)
    np.testing.assert_allclose(notes.duration_s, [0.1, 3000 / RATE])


@pytest.mark.parametrize("filter", ["lowpass", "biquad"])
def test_a_predicted_line_plays_what_the_encoder_does(filter):
    encoder, audio = make_encoder(filter=filter), known_line()()[:4000]
    line = fit_synth(audio, RATE, [(0, 0.2, 45)], encoder=encoder).model
    with torch.no_grad():
        patch = encoder(audio.float(), 440 * 2 ** ((line.notes[0].midi_pitch - 69) / 12), 0.2)
        expected = encoder.synth(patch._replace(controls=patch.controls.double()), 4000)
    torch.testing.assert_close(line(), expected, rtol=0, atol=1e-6)
    with pytest.raises(AllpoleError, match="resample"):
        fit_synth(audio, 2 * RATE, encoder=encoder)


def test_the_command_warns_if_training_did_not_help(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    soundfile.write("a.wav", known_line()().numpy(), RATE)
    command = "fit encoder a.wav --width 2 --length 640 --steps 2 --learning-rate 1e6 -o a.pt"
    assert main(command.split()) == 0
    assert "a.pt holds the untrained weights" in capsys.readouterr().err


@pytest.mark.slow
def test_two_processes_under_torchrun_train_as_one_does(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    audio = known_line()().numpy()
    soundfile.write("a.wav", audio, RATE)
    soundfile.write("b.wav", audio, 22050)
    command = "fit encoder a.wav b.wav --width 2 --length 640 --steps 6 --batch-size 5 --json -o"
    assert main([*command.split(), "one.pt", "--plot", "loss.svg"]) == 0
    alone = json.loads(capsys.readouterr().out)

    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    torchrun = (
        f"torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    result = subprocess.run(
        [sys.executable, "-m", *f"{torchrun} -m allpole {command} two.pt".split()],
        env=os.environ | loopback,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr
    together = json.loads(result.stdout)
    assert (together["processes"], together["training_notes"], together["best_step"]) == (2, 4, 6)
    first, last = alone["validation_mss"].values()
    assert abs(together["mss"] - last) < 0.01 * (first - last)
