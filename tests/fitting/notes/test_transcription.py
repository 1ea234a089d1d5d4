import numpy as np
import pytest
from scipy import signal

from allpole import AllpoleError
from allpole.fitting import find_notes
from support.synth_lines import foreign_line, hertz

# A late start, a repeated pitch, an octave, a rest, a low note and a long one.
NOTES = [
    (0.1, 0.125, 45),
    (0.225, 0.125, 45),
    (0.35, 0.08, 57.4),
    (0.5, 0.2, 28),
    (0.7, 0.6, 40),
    (1.3, 0.1, 69),
]


def check(found, expected, seconds):
    assert len(found) == len(expected)
    errors = np.abs(np.subtract(found, expected)).max(0)
    assert (errors < [seconds, 2 * seconds, 0.2]).all()


@pytest.mark.parametrize(("rate", "level"), [(8000, 1), (22050, 1e-3), (44100, 3e4), (96000, 1)])
def test_notes_are_found_at_any_rate_and_level(rate, level):
    audio = foreign_line(NOTES, rate, 1.5)
    audio += 1e-4 * np.random.default_rng(0).standard_normal(len(audio))
    check(find_notes(level * audio, rate), NOTES, 0.005)


def test_a_change_of_pitch_without_an_attack_is_a_note():
    pitches = np.repeat([40, 43, 36], 3200)
    saw = signal.sawtooth(2 * np.pi * np.cumsum(hertz(pitches)) / 16000)
    audio = signal.lfilter(*signal.butter(2, 600, fs=16000), saw)
    check(find_notes([audio, audio], 16000), [(0, 0.2, 40), (0.2, 0.2, 43), (0.4, 0.2, 36)], 0.02)


@pytest.mark.parametrize("hiss", [0, 3e-3])
def test_a_low_note_that_repeats_after_a_brief_rest_starts_and_ends_on_time(hiss):
    notes = [(0.11 * i, 0.08, 36) for i in range(1, 5)]
    audio = foreign_line(notes, 44100, 0.7)
    audio += hiss * np.random.default_rng(0).standard_normal(len(audio))
    check(find_notes(audio, 44100), notes, 0.005)


def test_noise_has_no_notes():
    assert find_notes(np.random.default_rng(0).standard_normal(16000), 16000) == []


@pytest.mark.parametrize(
    ("audio", "rate", "words"),
    [
        (np.zeros(900), 8000, "silent"),
        ([np.arange(900.0), -np.arange(900.0)], 8000, "channels cancel"),
        (np.ones((900, 2)), 8000, r"\(channels, T\)"),
        ([0.0, np.nan], 8000, "NaN"),
        ([0.0, 1.0], 1000, "resample"),
        ([0.0, 1.0], None, "sample_rate"),
        ("bass.wav", 8000, "array of samples"),
    ],
)
def test_mistakes_are_named(audio, rate, words):
    with pytest.raises(AllpoleError, match=words):
        find_notes(audio, rate)
