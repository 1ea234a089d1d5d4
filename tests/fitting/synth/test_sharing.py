"""Reading the recording's filter, and one Q for the notes that have one resonance."""

import json
from dataclasses import replace

import numpy as np
import pytest
import soundfile

from allpole.cli import main
from allpole.fitting import fit_synth
from allpole.fitting.synth._reading import FilterReading, Readings, read_filters
from allpole.fitting.synth._sharing import Trial, q_of, share_resonance
from allpole.fitting.synth._take import make_take
from support.synth_lines import RATE, foreign_line, known_line, ladder_line, ladder_response

PITCHES = [36, 48, 31, 43]


def read(audio, notes, rate=RATE):
    return read_filters(make_take(audio, rate, notes))


def peak_hz(cutoff_hz, feedback, stages=4):
    return abs(ladder_response(np.arange(RATE // 2), cutoff_hz, feedback, stages)).argmax()


@pytest.mark.parametrize(("stages", "step"), [(4, 1), (3, 1), (2, 1), (4, 2)])
def test_a_ladder_is_read_at_its_peak_with_one_resonance_wherever_its_cutoff_is(stages, step):
    cutoffs_hz = [700, 1200, 900, 2000]
    readings = read(*ladder_line(PITCHES, 2.8, stages=stages, cutoffs_hz=cutoffs_hz, step=step))
    assert list(readings.notes_by_q.values()) == [[0, 1, 2, 3]]
    pole = max(np.roots([1, 4, 6, 4, 1 + 2.8]), key=np.real)
    for reading, cutoff_hz in zip(readings.filters, cutoffs_hz, strict=True):
        assert reading.cutoff_hz == pytest.approx(peak_hz(cutoff_hz, 2.8, stages), rel=0.04)
        assert reading.q == pytest.approx(abs(pole) / (-2 * pole.real), rel=0.15)
        assert reading.slope_db_per_octave == 6 * stages


def test_a_filter_envelope_is_not_a_change_of_resonance():
    notes = [(0.0, 0.1, 45), (0.15, 0.3, 40), (0.5, 0.2, 52)]
    assert list(read(foreign_line(notes, RATE, 0.8), notes).notes_by_q.values()) == [[0, 1, 2]]


def test_hiss_is_not_read_as_treble():
    audio, notes = ladder_line(PITCHES, 2.8, rate=44100)
    audio += 0.7 * 10 ** (-40 / 20) * np.random.default_rng(0).normal(size=len(audio))
    for reading in read(audio, notes, 44100).filters:
        assert reading.cutoff_hz == pytest.approx(peak_hz(1200, 2.8), rel=0.04)


@pytest.mark.parametrize(
    ("feedbacks", "groups"),
    [
        ([1, 1, 3, 3], [[0, 1], [2, 3]]),
        ([1, 3, 1, 1], [[0, 2, 3], [1]]),
        ([0.5, 1.3, 2.2, 3.2], [[0], [1], [2], [3]]),
    ],
)
def test_a_change_of_resonance_parts_the_notes(feedbacks, groups):
    assert list(read(*ladder_line(PITCHES, feedbacks)).notes_by_q.values()) == groups


def test_notes_too_short_or_too_high_are_not_read():
    audio, notes = ladder_line([36, 96], 2.8)
    assert read(audio, [(0, 0.01, 36), notes[1]]).filters == (None, None)


def share(own_qs, rise, *, is_read=True, group=None):
    """Return the notes' Qs, where `rise(own, shared)` stands for a fit and the recording has 5."""
    note = known_line().notes[0]
    notes = [replace(note, curves={"q": np.array([q])}) for q in own_qs]
    filters = (FilterReading(1000, 5, 24) if is_read else None,) * len(notes)

    def follow(leaders):
        return {i: Trial(one, rise(own_qs[i], q_of(one))) for i, one in leaders.items()}

    shared = share_resonance(
        notes, Readings(filters, {5: group or list(range(len(notes)))}), follow
    )
    return [q_of(note) for note in shared]


def test_of_two_qs_that_score_alike_the_one_like_the_recordings_is_shared():
    assert share([0.7, 0.7, 0.7, 4.8], lambda own, shared: 0.03) == [4.8] * 4


def test_a_q_that_suits_the_group_clearly_better_is_shared():
    assert share([1.5, 1.5, 4], lambda own, shared: 0.2 * (shared > own)) == [1.5] * 3


@pytest.mark.parametrize(("rise", "is_read", "q"), [(0.3, True, 5), (2, True, 1), (0.3, False, 1)])
def test_a_note_keeps_its_own_q_if_its_loss_shows_a_change(rise, is_read, q):
    assert share([5, 1, 5], lambda own, shared: rise * (own != shared), is_read=is_read) == [
        5,
        q,
        5,
    ]


@pytest.mark.parametrize(("rise", "q"), [(0.02, 5), (0.3, 1)])
def test_notes_apart_share_only_if_it_costs_little(rise, q):
    assert share([5, 2, 1], lambda own, shared: rise * (own != shared), group=[0, 2]) == [5, 2, q]


@pytest.mark.slow
@pytest.mark.parametrize("filter", ["lowpass", "biquad"])
def test_a_fit_has_one_q_for_each_setting_of_a_ladder(filter):
    audio, notes = ladder_line(PITCHES, [0.8, 0.8, 3.2, 3.2], stages=2)
    fit = fit_synth(audio, RATE, notes, filter=filter, steps=60)
    qs = [q_of(note) for note in fit.model.notes]
    assert qs[1::2] == pytest.approx(qs[::2], rel=1e-9)
    assert qs[2] > 2 * qs[0]


@pytest.mark.slow
def test_the_report_gives_the_cutoff_that_is_heard(tmp_path, capsys):
    soundfile.write(tmp_path / "bass.wav", ladder_line(PITCHES, 2.4)[0], RATE, "FLOAT")
    command = ["fit", "synth", tmp_path / "bass.wav", "-o", tmp_path / "line.json", "--steps", 40]
    assert main([*map(str, command), "--json"]) == 0
    notes = json.loads(capsys.readouterr().out)["notes"]
    assert [note["q"] for note in notes] == pytest.approx([notes[0]["q"]] * 4, rel=1e-9)
    for note in notes:
        assert note["recorded_cutoff_hz"] == pytest.approx(peak_hz(1200, 2.4), rel=0.04)
