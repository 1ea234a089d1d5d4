"""The fits' own Jacobians, against Torch's forward mode through the same signal paths."""

import numpy as np
import pytest
import torch
from scipy import linalg

import allpole
from allpole._core.operands import namespace_of
from allpole.fitting._effect import DC_BLOCKER
from allpole.fitting.compressor import _problem
from allpole.fitting.compressor._parameters import Vector, to_settings
from allpole.fitting.phaser import _vector as at
from allpole.fitting.phaser import _waveform
from allpole.fitting.phaser._parameters import Guess
from allpole.fitting.phaser._spectral import BENDS
from allpole.models.compressor._path import CompressorState, coefficients, gain, listen, tone
from allpole.models.phaser._path import process
from support.compressor_designs import TRIAL_DESIGNS
from support.compressor_takes import RATE, pair_of, plucks

DRY = plucks(0.4)
PAIR = pair_of(DRY, DRY, holdout=0)
# The phaser's fit drops a derivative once it has rung down to 1e-9. Rounding is far below that.
SHARE = 1e-9


def compressor_output(point, design, x):
    xp, values = namespace_of(x), Vector(design, design.values, RATE).values(namespace_of(x), point)
    c = coefficients(xp, to_settings(design, values, inverted=False), RATE, RATE)
    factor, state = gain(xp, allpole, c, *listen(xp, allpole, c, x, CompressorState()))
    return allpole.iir(tone(allpole, c, x * factor, state)[0], *DC_BLOCKER)


def phaser_guess(stages):
    vector = at.plain_vector()
    vector[: at.DELAY] += np.random.default_rng(0).uniform(0.2, 0.6, at.DELAY)
    vector[at.SWEEP] += BENDS[:, 2]
    return Guess(vector, stages).drifting(np.array([0, 0.02, -0.01, 0]), 0.31)


def phaser_output(vector, guess, x):
    xp, entries = namespace_of(x), list(vector)
    settings = guess.settings(xp, entries[: at.DRIFT.start])._replace(
        drift_step_s=guess.drift_step_s,
        drift_cycles=torch.nn.functional.pad(vector[at.DRIFT], (1, 1)),
    )
    samples = torch.arange(len(x), dtype=x.dtype)
    return process(xp, allpole, settings, x, samples, None, (RATE, RATE))[0]


def assert_same_rows(blocks, expected):
    errors = np.linalg.norm(np.hstack([rows for _, rows in blocks]) - expected, axis=1)
    assert (errors <= SHARE * np.linalg.norm(expected, axis=1)).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", TRIAL_DESIGNS)
def test_the_compressors_jacobian(name, monkeypatch):
    monkeypatch.setattr(_problem, "_BLOCK_SAMPLES", 700)
    design = TRIAL_DESIGNS[name]
    problem = _problem.CompressorProblem(PAIR, (0, 0, DRY.size), design, design.values)
    blocks, x = problem.blocks(problem.start, linearise=True), torch.tensor(PAIR.dry)
    expected = torch.func.jacfwd(compressor_output)(torch.tensor(problem.start), design, x)
    assert_same_rows((block[:2] for block in blocks), expected.numpy().T)


@pytest.mark.slow
@pytest.mark.parametrize("stages", [2, 6])
def test_the_phasers_jacobian(stages, monkeypatch):
    monkeypatch.setattr(_waveform, "_BLOCK_SAMPLES", 700)
    guess, wet = phaser_guess(stages), PAIR.wet[PAIR.start : PAIR.split]
    x = torch.tensor(PAIR.dry / np.linalg.norm(wet))
    expected = torch.func.jacfwd(phaser_output)(torch.tensor(guess.vector), guess, x).numpy()
    moves = linalg.block_diag(np.eye(at.SWEEP.start), BENDS, np.eye(guess.vector[at.DRIFT].size))
    blocks = _waveform.Waveform(PAIR, 1.0).linearise(guess, BENDS)
    assert_same_rows(blocks, (expected @ moves)[PAIR.start : PAIR.split].T)
