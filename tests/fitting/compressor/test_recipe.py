"""The paper's recipe for the compressor, and the audio that it needs."""

import warnings

import numpy as np
import pytest
import torch

from allpole import AllpoleWarning
from allpole.fitting import fit_compressor, train_paper_compressor
from allpole.models import Compressor
from support.compressor_takes import FF_A, compress, esr, plucks

RATE = 44100


def staircase(range_db):
    """Sixteen drum beats of 50 ms, whose levels lie from -10 dB down in a random order."""
    rng, t = np.random.default_rng(0), np.arange(RATE // 20) / RATE
    beats = np.sin(2 * np.pi * rng.uniform(50, 200, (16, 1)) * t)
    beats += 2 * rng.standard_normal(beats.shape) * np.exp(-80 * t)
    levels_db = -10 - rng.permutation(np.linspace(0, range_db, 16))[:, None]
    return (beats / beats.std(-1, keepdims=True) * 10 ** (levels_db / 20)).ravel()


def train(dry, epochs):
    model = Compressor(RATE, form="paper", dtype=torch.float64)
    train_paper_compressor(model, dry, compress(dry, FF_A, RATE), epochs=epochs)
    return model


def unseen_esr(model):
    x = 2 * plucks(1, RATE)
    return esr(model.render(x), compress(x, FF_A, RATE))


@pytest.mark.filterwarnings("error::allpole.AllpoleWarning")
def test_a_simulated_compressor_is_recovered_from_the_papers_start():
    model = train(staircase(40), 1000)
    # The steps never shrink, so the recipe ends near the settings and not on them.
    assert unseen_esr(model) < 0.005
    found = model.settings()
    assert found["threshold_db"] == pytest.approx(-20, abs=2)
    assert found["makeup_db"] == pytest.approx(0, abs=0.5)
    assert 1 / found["ratio"] == pytest.approx(1 / 3, abs=0.1)
    assert found["release_ms"] == pytest.approx(100, rel=0.25)
    assert 0.5 < found["attack_ms"] < 2


@pytest.mark.slow
def test_the_same_beats_fail_when_they_are_loud_throughout():
    with pytest.warns(AllpoleWarning, match="loud throughout"):
        assert unseen_esr(train(staircase(10), 1000)) > 0.02


@pytest.mark.parametrize(
    ("dry", "warns"),
    [
        pytest.param(staircase(15), True, id="15 dB of range"),
        pytest.param(staircase(20), False, id="20 dB of range"),
        pytest.param(np.pad(staircase(10), RATE), True, id="loud amid silence"),
        pytest.param(staircase(0) * np.array([[1], [0.1]]), True, id="a loud and a faint row"),
        pytest.param(staircase(0)[:100], True, id="shorter than a block"),
        pytest.param(staircase(0) * np.array([[1], [0.28]]), False, id="a loud and a quiet row"),
        pytest.param(np.zeros(100), False, id="silent"),
    ],
)
def test_only_audio_that_is_loud_throughout_draws_a_warning(dry, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train_paper_compressor(Compressor(RATE, form="paper"), dry, dry + 0.1, epochs=1)
    seen = [each.filename for each in caught if each.category is AllpoleWarning]
    assert seen == [__file__] * warns


@pytest.mark.parametrize(("range_db", "remarks"), [(10, True), (40, False)])
def test_a_fit_by_the_recipe_says_so_in_its_remarks(range_db, remarks):
    dry = staircase(range_db)
    fit = fit_compressor(dry, compress(dry, FF_A, RATE), RATE, method="paper", epochs=1)
    assert any("loud throughout" in remark for remark in fit.remarks) == remarks
