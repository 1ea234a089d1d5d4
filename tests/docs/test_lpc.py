"""The recipe of docs/lpc.md, on vowels whose formants are known."""

import numpy as np
import pytest
import soundfile
from scipy import signal

import allpole
from support.doc_examples import python_blocks

RATE = 8000
FORMANTS_HZ = [(700, 1200, 2600), (300, 2200, 3000)]
PITCH_HZ = 100
VOWEL = RATE // 4


def vowel(formants_hz):
    poles = np.exp((-np.pi * 80 + 2j * np.pi * np.array(formants_hz)) / RATE)
    pulses = np.arange(VOWEL) % (RATE // PITCH_HZ) == 0
    sound = signal.lfilter([1], np.poly([*poles, *poles.conj()]), pulses)
    return 0.5 * sound / abs(sound).max()


def test_recipe_finds_the_formants_and_gives_the_speech_back(tmp_path, monkeypatch, capsys):
    first, second = map(vowel, FORMANTS_HZ)
    speech = np.concatenate([first, second, np.zeros(801)])
    monkeypatch.chdir(tmp_path)
    soundfile.write("speech.wav", speech, RATE, subtype="DOUBLE")
    made = {}
    with allpole.use_backend("numpy"):  # Quicker than compiling kernels for this one order.
        exec(python_blocks("docs/lpc.md")[0], made)

    np.testing.assert_allclose(made["rebuilt"], speech, atol=1e-12)
    assert capsys.readouterr().out.startswith("Stable")
    whisper, _ = soundfile.read("whisper.wav")
    for index, formants_hz in enumerate(FORMANTS_HZ):
        steady = slice(index * VOWEL + 200, (index + 1) * VOWEL - 200)
        poles = np.roots([1, *made["a"][(steady.start + 800) // made["hop"]]])
        found_hz = np.angle(poles[(abs(poles) > 0.9) & (poles.imag > 0)]) * RATE / (2 * np.pi)
        assert sorted(found_hz) == pytest.approx(formants_hz, abs=PITCH_HZ / 4)
        # The residual is the pulse train again: one sample a period holds its energy.
        energy = np.sort(made["residual"][steady] ** 2)
        assert energy[-20:].sum() > 0.9 * energy.sum()
        assert 0.7 < whisper[steady].std() / speech[steady].std() < 1.4
    assert abs(whisper[-200:]).max() < 1e-6
