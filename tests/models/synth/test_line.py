import json

import numpy as np
import pytest
import soundfile
import torch
from scipy import signal

from allpole import FileError
from allpole.cli import main
from allpole.models import Compressor, load, save
from support.synth_lines import cookbook_lowpass, hertz, plain_note

# Every later release must read this text, and play it the same.
VERSION_1 = """{
  "format": "allpole-model", "version": 1, "model": "synth", "sample_rate": 8000,
  "parameters": {
    "filter": "lowpass", "length_samples": 4000, "hop_samples": 40,
    "notes": [
      {"start_s": 0.01, "duration_s": 0.1, "midi_pitch": 45, "phase_cycles": 0.25, "shape": 1,
       "decay": 0.5, "gain": 0.8, "drive": 2, "level": 0.5,
       "cutoff_hz": [1800, 1200, 600], "q": [4]},
      {"start_s": 0.05, "duration_s": 0.03, "midi_pitch": 52.5, "phase_cycles": 0, "shape": 0.2,
       "decay": 2, "gain": 1, "drive": 0.5, "level": 1.5, "cutoff_hz": [300], "q": [8, 2]}
    ]
  }
}"""


def expected_audio(semitones=0, octaves=0, design=cookbook_lowpass):
    first = design(np.array([1800, 1200, 600]) * 2.0**octaves, 4, 8000)
    second = design(np.array([300, 300]) * 2.0**octaves, [8, 2], 8000)
    notes = [
        plain_note(first, 40, 8000, 320, hertz(45 + semitones), 0.1, 1, 0.5, 0.8, 2, 0.5, 0.25),
        plain_note(second, 40, 8000, 2240, hertz(52.5 + semitones), 0.03, 0.2, 2, 1, 0.5, 1.5, 0),
    ]
    return np.pad(np.concatenate(notes), (80, 1360))


@pytest.fixture(autouse=True)
def model_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "line.json").write_text(VERSION_1)
    return tmp_path / "line.json"


def test_a_version_1_file_plays_as_documented_and_is_saved_unchanged(model_file):
    line = load(model_file)
    np.testing.assert_allclose(line(), expected_audio(), atol=1e-11)
    save(line, model_file)
    assert json.loads(model_file.read_text()) == json.loads(VERSION_1)


def test_a_version_1_biquad_mixes_the_three_analogue_prototypes(model_file):
    def design(cutoffs_hz, q, rate):
        rows = []
        for cutoff_hz, damping in np.broadcast(cutoffs_hz, 1 / np.array(q)):
            warp = 0.5 / np.tan(np.pi * cutoff_hz / rate)
            b, a = signal.bilinear([0.1, -0.3 * damping, 0.7], [1, damping, 1], warp)
            rows.append([*b, *a[1:]])
        return np.array(rows)

    mix = '"low": [0.7], "band": [-0.3], "high": [0.1], "q"'
    model_file.write_text(VERSION_1.replace("lowpass", "biquad").replace('"q"', mix))
    audio = load(model_file)(cutoff_octaves=1)
    np.testing.assert_allclose(audio, expected_audio(0, 1, design), atol=1e-11)


def test_notes_can_be_edited_in_any_order(model_file):
    line = load(model_file)
    line.notes.reverse()
    np.testing.assert_allclose(line(), expected_audio(), atol=1e-11)
    line.notes[0].start_s = 60
    assert line().shape == (4000,)
    line.notes.clear()
    assert not line().any()


def test_a_cutoff_stops_short_of_nyquist(model_file):
    line = load(model_file)
    assert line(cutoff_octaves=10).isfinite().all()
    assert torch.equal(line(cutoff_octaves=10), line(cutoff_octaves=5))


def test_render_transposes_and_shifts_the_cutoff():
    assert (
        main(["render", "line.json", "out.wav", "--transpose", "-7", "--cutoff-shift", ".5"]) == 0
    )
    audio, rate = soundfile.read("out.wav")
    assert (rate, soundfile.info("out.wav").subtype) == (8000, "FLOAT")
    np.testing.assert_allclose(audio, expected_audio(-7, 0.5), atol=1e-7)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("1800", "4000", r"notes\[0\].cutoff_hz\[0\] is 4000"),
        ("[8, 2]", "[]", r"notes\[1\].q"),
        ('"decay": 2', '"decay": 2, "high": [1]', "not a field"),
        ("lowpass", "biquad", r"notes\[0\].low is missing"),
        ("lowpass", "lstm", "filter"),
        ('"duration_s": 0.1', '"duration_s": 0', "duration_s"),
    ],
)
def test_a_bad_edit_is_named(model_file, old, new, words):
    model_file.write_text(VERSION_1.replace(old, new))
    with pytest.raises(FileError, match=words):
        load(model_file)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("render line.json out.wav --transpose 200", "transpose by less"),
        ("render line.json out.wav --transpose nan", "transpose by less"),
        ("render line.json out.wav --cutoff-shift 500", "octaves"),
        ("render line.json out.txt", "audio format"),
        ("render effect.json out.wav", "use allpole apply"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(model_file, capsys, command, words):
    save(Compressor(8000), "effect.json")
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
    assert sorted(path.name for path in model_file.parent.iterdir()) == ["effect.json", "line.json"]
