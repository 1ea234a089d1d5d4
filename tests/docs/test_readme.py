"""The README's first call."""

import numpy as np
import soundfile

from support.doc_examples import python_blocks


def test_the_first_call_writes_a_sweep_that_darkens(tmp_path, monkeypatch):
    first = python_blocks("README.md")[0]
    monkeypatch.chdir(tmp_path)
    exec(first, {})
    sound, rate = soundfile.read("sweep.wav")
    assert (len(sound), 0.1 < abs(sound).max() < 1) == (2 * rate, True)
    bright, dark = (np.diff(part).std() / part.std() for part in (sound[:9600], sound[-9600:]))
    assert bright > 5 * dark
