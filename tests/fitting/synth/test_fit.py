import json

import numpy as np
import pytest
import soundfile
import torch
from scipy import signal

from allpole import AllpoleError
from allpole.cli import main
from allpole.fitting import STFTLoss, fit_synth
from allpole.fitting.notes._hiss import hiss_level
from allpole.fitting.synth._batch import NoteBatch, group_by_length
from allpole.fitting.synth._take import make_take
from allpole.models import LineNote, SynthLine, load
from support.synth_lines import RATE, foreign_cutoff_hz, foreign_line, hertz, known_line


@pytest.fixture(scope="module")
def recording():
    return known_line()().numpy()


def mss(played, target):
    return float(STFTLoss(torch.as_tensor(target))(torch.as_tensor(played)))


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_biquad_fits_another_synths_quiet_line_with_no_notes_given():
    notes, rate = [(0.05, 0.07, 50), (0.12, 0.085, 38), (0.25, 0.3, 43)], 22050
    audio = foreign_line(notes, rate, 0.6)
    fit = fit_synth(0.01 * audio, rate, filter="biquad", steps=60)
    played = 100 * fit.model().numpy()
    found = [(note.start_s, note.midi_pitch) for note in fit.model.notes]
    assert (np.abs(np.subtract(found, np.array(notes)[:, ::2])) < [0.005, 0.2]).all()
    assert not played[:1000].any()
    assert np.std(played) == pytest.approx(np.std(audio), rel=0.15)
    # Two poles imitate four from a lower cutoff, but must follow its fall of 1.4 octaves.
    true_hz = foreign_cutoff_hz(0.005 * np.arange(10, 56))
    assert np.ptp(np.log2(fit.model.notes[2].curves["cutoff_hz"][10:56] / true_hz)) < 1 / 3


@pytest.mark.slow
def test_hiss_does_not_open_the_filter():
    rate = 44100
    sweep = {"cutoff_hz": np.geomspace(1500, 500, 21), "q": np.array([4.0])}
    note = LineNote(0.05, 0.1, 45.0, 0.3, 1.0, 0.5, 1.0, 0.5, 1.0, sweep)
    audio = SynthLine(rate, [note], length=rate // 4, filter="lowpass", hop=220)().numpy()
    audio += (
        np.abs(audio).max() * 10 ** (-50 / 20) * np.random.default_rng(0).normal(size=len(audio))
    )
    fit = fit_synth(audio, rate, [(0.05, 0.1, 45)], steps=80)
    cutoffs_hz = (one.curves["cutoff_hz"][4:16] for one in (fit.model.notes[0], note))
    np.testing.assert_allclose(*cutoffs_hz, rtol=0.1)
    assert "Ignored hiss 5" in fit.remarks[0]


@pytest.mark.parametrize("midi_pitch", [33, 57, 81])
def test_the_harmonics_of_a_bright_note_are_not_hiss(midi_pitch):
    assert (
        hiss_level(signal.sawtooth(2 * np.pi * hertz(midi_pitch) * np.arange(RATE) / RATE), RATE)
        == 0
    )


PATTERN = np.array([(0.1 + i / 8, 0.08, [45, 45, 52, 48][i % 4]) for i in range(8)])


@pytest.mark.parametrize("lag_s", [0, 0.025, -0.04, 0.5])
def test_notes_are_moved_to_a_recording_that_is_late_or_early(lag_s):
    played = PATTERN + np.array([lag_s, 0, 0])
    take = make_take(foreign_line(played, RATE, 1.7), RATE, PATTERN)
    starts_s = [slot.start / RATE for slot in take.slots]
    np.testing.assert_allclose(starts_s, played[:, 0], atol=0.003 if lag_s else 0)
    assert ["Moved the notes" in remark for remark in take.remarks] == [True] * (lag_s != 0)


def test_notes_at_another_tempo_are_questioned_and_not_moved():
    take = make_take(foreign_line(PATTERN, RATE, 1.7), RATE, PATTERN * [0.75, 0.75, 1])
    assert take.slots[0].start == 0.075 * RATE
    assert "check the notes' tempo" in " ".join(take.remarks)


@pytest.mark.slow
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
    assert [note.start_s for note in fit.model.notes] == [0, 0.25]
    assert [note.midi_pitch for note in fit.model.notes] == pytest.approx([45, 52.3], abs=0.5)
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


def test_the_report_fits_one_screen_and_the_details_hold_the_rest(folder, capsys):
    # Two wrong pitches, a chord, a note that is too high, one that is too late and one missing.
    rows = ["0,0.2,57", "0.001,0.2,60", "0.25,0.2,40", "0.3,0.1,127", "9,0.1,40"]
    (folder / "notes.csv").write_text("\n".join(["start_s,duration_s,midi_pitch", *rows]))
    command = "fit synth bass.wav --notes notes.csv -o line.json --steps 2"
    assert main(command.split()) == 0
    short = capsys.readouterr().out
    assert short.startswith("Verdict: ")
    assert sum(len(line) // 101 + 1 for line in short.splitlines()) <= 24
    for words in (
        "Corrected the pitch of 2 notes.",
        "Left out",
        "Cutoff",
        "Resonance",
        "--details",
    ):
        assert words in short
    assert main([*command.split(), "--details"]) == 0
    long = capsys.readouterr().out
    for words in ("Corrected the pitch at 0.250 s", "cutoff_hz", "Mean MSS"):
        assert words in long
        assert words not in short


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
        ("bass.wav --part 2 -o line.json", "--notes"),
        ("bass.wav --notes notes.csv --part 2 -o line.json", "only a MIDI file has parts"),
        ("bass.wav -o line.json --plot fit.txt", ".png"),
        ("bass.wav -o line.json --encoder notes.csv", "allpole fit encoder"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(folder, capsys, arguments, words):
    assert main(["fit", "synth", *arguments.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
    assert sorted(path.name for path in folder.iterdir()) == ["bass.wav", "notes.csv"]
