import json

import numpy as np
import pytest
import soundfile
import torch

from allpole import AllpoleError
from allpole.cli import main
from allpole.fitting import STFTLoss, fit_synth
from allpole.fitting._synth_batch import NoteBatch, group_by_length
from allpole.models import LineNote, load
from synth_lines import RATE, foreign_line, known_line


@pytest.fixture(scope="module")
def recording():
    return known_line()().numpy()


def mss(played, target):
    return float(STFTLoss(torch.as_tensor(target))(torch.as_tensor(played)))


def test_a_known_patch_is_recovered_and_wrong_pitches_are_corrected():
    line = known_line()
    # Descent alone takes this resonance's third harmonic for the cutoff.
    sharp = {"cutoff_hz": np.geomspace(1800, 700, 41), "q": np.array([7.5])}
    line.notes.append(LineNote(0.75, 0.2, 50.0, 0.4, 0.85, 0.3, 1.0, 2.5, 0.6, sharp))
    line.length = RATE
    fit = fit_synth(line(), RATE, [(0, 0.2, 57), (0.25, 0.2, 52), (0.5, 0.2, 33), (0.75, 0.2, 50)])
    np.testing.assert_allclose(fit.corrections, [(0, 57, 45), (0.5, 33, 36)], atol=0.05)
    for found, true in zip(fit.model.notes, line.notes, strict=True):
        assert found.midi_pitch == pytest.approx(true.midi_pitch, abs=0.05)
        assert found.shape == pytest.approx(true.shape, abs=0.03)
        np.testing.assert_allclose(
            [
                found.duration_s,
                found.decay,
                found.gain * found.drive,
                found.level,
                *found.curves["q"],
            ],
            [true.duration_s, true.decay, true.gain * true.drive, true.level, *true.curves["q"]],
            rtol=0.05,
        )
        # Little can be heard of the cutoff before the first edge, or as the note dies.
        sweeps = (note.curves["cutoff_hz"][4:36] for note in (found, true))
        np.testing.assert_allclose(*sweeps, rtol=0.05)

    edits = {"transpose_semitones": 5, "cutoff_octaves": -0.5}
    edited = line(**edits)
    assert mss(fit.model(**edits), edited) < 0.25 * mss(fit.model(), edited)


def test_the_biquad_fits_another_synths_quiet_line_with_no_notes_given():
    notes, rate = [(0.05, 0.07, 50), (0.12, 0.085, 38), (0.25, 0.3, 43)], 22050
    audio = foreign_line(notes, rate, 0.6)
    fit = fit_synth(0.01 * audio, rate, filter="biquad", steps=60)
    played = 100 * fit.model().numpy()
    found = [(note.start_s, note.midi_pitch) for note in fit.model.notes]
    assert (np.abs(np.subtract(found, np.array(notes)[:, ::2])) < [0.005, 0.2]).all()
    assert not played[:1000].any()
    assert np.std(played) == pytest.approx(np.std(audio), rel=0.15)
    # It is nearer than the very same sound is, 6 dB down.
    assert mss(played, audio) < mss(audio / 2, audio)


def test_notes_that_cannot_be_played_are_left_out_and_reported(recording):
    audio = np.pad(recording, (0, RATE))
    notes = [
        (0, 5, 45),
        (0.001, 0.2, 52),
        (0.25, 0.01, 52),
        (0.4, 1, 127),
        (1.5, 0.1, 40),
        (9, 1, 40),
    ]
    fit = fit_synth(audio, RATE, notes, steps=1)
    assert [(note.start_s, round(note.midi_pitch)) for note in fit.model.notes] == [
        (0, 45),
        (0.25, 52),
    ]
    assert fit.model.notes[0].duration_s <= 0.25
    for words in ("too high", "after the end", "in chords", "is silent", "outside the notes"):
        assert words in " ".join(fit.remarks)


def test_groups_hold_every_note_once_with_little_padding():
    lengths = np.random.default_rng(0).integers(100, 300_000, 200).tolist()
    groups = list(group_by_length(lengths))
    assert sorted(index for group in groups for index in group) == list(range(200))
    assert all(lengths[group[-1]] <= 1.3 * lengths[group[0]] for group in groups)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"notes": []}, "empty"),
        ({"notes": "notes.csv"}, "read_notes"),
        ({"notes": [(0, 1, 45), (0, -1, 45)]}, r"notes\[1\]: duration_s"),
        ({"notes": [(250, 200, 45)]}, "times in seconds"),
        ({"filter": "lstm"}, "lowpass or biquad"),
        ({"steps": 0}, "steps is 0"),
        ({"encoder": "encoder.pt"}, "SynthEncoder.load"),
    ],
)
def test_mistakes_are_named(recording, arguments, words):
    with pytest.raises(AllpoleError, match=words):
        fit_synth(recording, RATE, **arguments)


@pytest.fixture
def folder(tmp_path, monkeypatch, recording):
    monkeypatch.chdir(tmp_path)
    soundfile.write("bass.wav", np.stack([recording, recording], -1), RATE, "FLOAT")
    (tmp_path / "notes.csv").write_text("start_s;duration_s;midi_pitch\n0;0,2;57\n0,25;0,2;52")
    return tmp_path


def test_the_command_reports_the_loss_of_what_render_plays(folder, capsys, recording):
    command = "fit synth bass.wav --notes notes.csv -o line.json --steps 12 --plot fit.png --json"
    assert main(command.split()) == 0
    printed = capsys.readouterr()
    report = json.loads(printed.out)
    assert main(["render", "line.json", "out.wav"]) == 0
    played, rate = soundfile.read("out.wav")
    assert (played.shape, rate, printed.err) == (recording.shape, RATE, "")
    assert report["notes"][0]["mss"] == pytest.approx(mss(played[:4000], recording[:4000]), 1e-4)
    assert [entry["given_pitch"] for entry in report["corrections"]] == [57]
    assert (folder / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_an_interrupted_fit_saves_the_best_so_far(folder, capsys, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(NoteBatch, "descend", interrupt)
    assert main(["fit", "synth", "bass.wav", "--notes", "notes.csv", "-o", "line.json"]) == 130
    printed = capsys.readouterr()
    assert "Corrected the pitch at 0.000 s from 57 to 45.0." in printed.out
    assert "line.json holds the best model so far" in printed.err
    assert len(load("line.json").notes) == 2


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("absent.wav -o line.json", "no such file"),
        ("notes.csv -o line.json", "not audio"),
        ("bass.wav --notes bass.wav -o line.json", "neither MIDI nor text"),
        ("bass.wav --notes notes.csv -o notes.csv", "also an input"),
        ("bass.wav -o line.json --plot fit.txt", ".png"),
        ("bass.wav -o line.json --encoder notes.csv", "allpole fit encoder"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(folder, capsys, arguments, words):
    assert main(["fit", "synth", *arguments.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
    assert sorted(path.name for path in folder.iterdir()) == ["bass.wav", "notes.csv"]
