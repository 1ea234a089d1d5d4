"""A likely mistake gets one warning and keeps its result. Correct code stays quiet."""

import warnings

import numpy as np
import pytest
import torch
from scipy import signal

import allpole
from allpole import AllpoleWarning, compat, design, forward, iir, smooth
from allpole.models import Compressor, PaperPhaser, Phaser, load, save

X = np.random.default_rng(0).standard_normal(4000)
STEREO = np.stack([X, -X], axis=-1)
B, A = signal.butter(2, 0.1)
WILD = {"rate_hz": 250, "sweep_hz": (100, 8000), "feedback": 0.9}


def warned(call):
    """Return the call's result, and the warnings that it gave."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        return call(), [w for w in caught if w.category is AllpoleWarning]


MISTAKES = {
    "leading 1": (lambda: iir(X, B, A), "leading 1.*compat.lfilter"),
    "in a short signal": (lambda: forward(X[:20], A.tolist()), "leading 1"),
    "in tensors": (lambda: iir(*map(torch.tensor, (X[:99], B, A))), "leading 1"),
    "in every row": (lambda: forward(X, np.tile(A, (X.size, 1))), "leading 1"),
    "of an integrator": (lambda: forward(X, [1, -1]), "leading 1"),
    "of an FIR filter": (lambda: iir(X, [0.5, 0.5], [1]), "leading 1"),
    "in a response": (lambda: design.frequency_response(B, A, 1, sample_rate=8), "leading 1"),
    "in a report": (lambda: allpole.stability(A), "leading 1"),
    "by spectra": (lambda: allpole.frequency_sampling(X, B, A), "leading 1"),
    "channels last": (lambda: forward(STEREO, [-0.5]), "time comes last"),
    "one channel last": (lambda: allpole.fir(torch.tensor(X)[:, None], B), "time comes last"),
    "channels to smooth": (lambda: smooth(STEREO, 0.1, 0.1), "time comes last"),
    "channels to an effect": (lambda: Compressor(8000).render(STEREO), "time comes last"),
    "a coefficient a sample": (lambda: smooth(X[:50], np.full(50, 0.1), 0.1), "T rows"),
    "milliseconds": (lambda: smooth(X, 10, 100), "milliseconds.*time_to_coefficient"),
    "in a tensor": (lambda: smooth(torch.tensor(X), 0.1, torch.tensor(50.0)), "milliseconds"),
    "a wild phaser": (lambda: Phaser(48000, **WILD), "diverges"),
    "one made wild": (
        lambda: setattr(Phaser(48000, **WILD | {"rate_hz": 1}), "rate_hz", 250),
        "diverges",
    ),
}


@pytest.mark.parametrize(("call", "words"), MISTAKES.values(), ids=MISTAKES)
def test_a_mistake_gets_one_warning_at_the_callers_line(call, words):
    with pytest.warns(AllpoleWarning, match=words) as caught:
        call()
    assert [w.filename for w in caught if w.category is AllpoleWarning] == [__file__]


CORRECT = {
    "a stable filter that starts with 1": lambda: iir(X, B, [1, 0.5]),
    "a pole at Nyquist": lambda: forward(X, [1.0]),
    "an unstable filter": lambda: forward(X, [-1.1]),
    "one sample of many voices": lambda: forward(X[:, None], [-0.5], state=np.ones((4000, 1))),
    "their first sample": lambda: smooth(X[:, None], 0.1, 0.1, return_state=True),
    "a filter for each short row": lambda: forward(STEREO, np.full((4000, 1, 1), -0.5)),
    "a time for each row": lambda: smooth(X[:400].reshape(20, 20), np.full(20, 0.1), 1),
    "the drop-in": lambda: compat.lfilter(B, [1, 1, 2], STEREO),
    "a usual phaser": lambda: Phaser(48000, rate_hz=10, sweep_hz=(100, 8000), feedback=0.95),
    "a fast one without feedback": lambda: Phaser(48000, **WILD | {"feedback": 0.3}),
    "the paper's phaser": lambda: PaperPhaser(48000, rate_hz=30),
    "vmap": lambda: torch.vmap(lambda a: forward(torch.ones(9), a))(torch.ones(3, 1) / 2),
    "meta tensors": lambda: forward(torch.ones(9, device="meta"), torch.ones(3, device="meta")),
}


@pytest.mark.parametrize("call", CORRECT.values(), ids=CORRECT)
def test_correct_code_is_quiet(call):
    assert warned(call)[1] == []


def test_the_results_stay_as_they_were():
    y, _ = warned(lambda: iir(X[:40], B, A))
    np.testing.assert_allclose(y, signal.lfilter(B, [1, *A], X[:40]), rtol=1e-12)
    y, _ = warned(lambda: forward(STEREO, [-0.5]))
    np.testing.assert_array_equal(y, np.stack([X, -X / 2], axis=-1))
    y, _ = warned(lambda: smooth(np.zeros(9), np.full(9, 0.5), 0.1))
    np.testing.assert_array_equal(y, np.tile(0.5 ** np.arange(1, 10), (9, 1)))
    assert warned(lambda: smooth([0.0, 0.0], 10, 10))[0].tolist() == [-9, 81]


def test_a_mistake_in_a_loop_is_shown_once():
    with warnings.catch_warnings(record=True, action="default") as caught:
        for length in (10, 20, 30):
            iir(X[:length], B, A)
    assert len(caught) == 1


def test_a_traced_graph_is_whole_and_quiet():
    def mistaken(x, a):
        return forward(x, a), smooth(x, 10.0, 10.0)

    compiled = torch.compile(mistaken, fullgraph=True, backend="aot_eager")
    assert warned(lambda: compiled(torch.tensor(STEREO), torch.tensor(A)))[1] == []


def test_loading_a_phaser_that_diverges_warns_once(tmp_path):
    phaser, _ = warned(lambda: Phaser(48000, **WILD))
    assert not np.isfinite(phaser.render(np.tile(X, 50).astype(np.float32))).all()
    assert warned(lambda: save(phaser, tmp_path / "wild.json"))[1] == []
    assert len(warned(lambda: load(tmp_path / "wild.json"))[1]) == 1


def test_no_phaser_within_the_safe_range_diverges():
    random, impulse = np.random.default_rng(0), np.eye(1, 2**15)[0]
    for _ in range(10):
        low_hz, octaves, feedback = random.uniform([20, 1, 0.8], [100, 7, 0.99])
        rate_hz = 1000 * (1 - feedback) / feedback / (2 * octaves)
        sweep = {"sweep_hz": (low_hz, low_hz * 2**octaves), "rate_hz": rate_hz}
        y = abs(Phaser(16000, feedback=feedback, loop_highpass_hz=1, **sweep).render(impulse))
        assert y[-4096:].max() < y[4096:8192].max()
