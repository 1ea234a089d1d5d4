"""What `allpole verify` does not check of `svf` and `design.svf`."""

from typing import get_args

import numpy as np
import pytest
import torch

import allpole
from allpole import design
from allpole.design._bilinear import KINDS_WITH_GAIN
from allpole.design._cookbook import Kind
from support.backends import register
from support.planted_backends import Minimal

RATE = 48000
NOISE = np.random.default_rng(0).standard_normal(12000)
JUMPS_HZ = 20 * 1000 ** np.random.default_rng(1).random(NOISE.size)


@pytest.mark.parametrize("name", ["numpy", "numba", "minimal"])
@pytest.mark.parametrize("cutoff_hz", [10.0, JUMPS_HZ], ids=["low", "jumping"])
def test_single_precision_is_enough(name, cutoff_hz):
    c = design.svf("lowpass", cutoff_hz, q=20, sample_rate=RATE)
    exact = allpole.svf(NOISE, c, backend="numpy")
    with register("minimal", Minimal()):
        single = allpole.svf(NOISE.astype("f"), c.astype("f"), backend=name)
    assert single.dtype == np.float32
    assert np.linalg.norm(single - exact) < 1e-3 * np.linalg.norm(exact)


def test_no_movement_adds_energy(backend):
    c = design.svf("lowpass", JUMPS_HZ[:400], q=1e6, sample_rate=RATE)
    _, state = allpole.svf(np.zeros(400), c, state=[0.6, 0.8], return_state=True)
    assert 0.99 < np.linalg.norm(state) <= 1


def test_nan_stays_in_its_row(backend):
    x = np.ones((4, 9), np.float32)
    x[2, 3] = np.nan
    y = allpole.svf(x, design.svf("notch", np.full(2, 900), sample_rate=RATE, dtype=x.dtype), hop=8)
    assert np.argwhere(np.isnan(y)).tolist() == [[2, n] for n in range(3, 9)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"c": np.ones(4)}, r"c has shape \(4,\); expected rows of \(g, k, m0, m1, m2\)"),
        ({"c": np.ones((7, 5))}, "c has shape .* 7 rows for 9 samples"),
        ({"c": None}, "c is None"),
        ({"state": np.ones(3)}, r"state has shape \(3,\); expected \(..., 2\)"),
        ({"x": np.ones((2, 9)), "c": np.ones((3, 1, 5))}, "c has the batch axes"),
        ({"x": np.ones(9) * 1j}, "complex"),
    ],
)
def test_a_mistake_is_named(arguments, message):
    with pytest.raises(allpole.AllpoleError, match=message):
        allpole.svf(**{"x": np.ones(9), "c": np.ones(5)} | arguments)


@pytest.mark.parametrize("kind", get_args(Kind))
def test_the_design_broadcasts_and_is_differentiable(kind):
    def rows(frequency_hz, q, gain_db):
        gain_db = gain_db if kind in KINDS_WITH_GAIN else None
        return design.svf(kind, frequency_hz, q=q, gain_db=gain_db, sample_rate=8)

    arrays = np.array([[0.5], [3.0]]), np.array([0.6, 2, 9]), np.array(-4.0)
    tensors = [torch.tensor(each, requires_grad=True) for each in arrays]
    assert rows(*arrays).shape == (2, 3, 5)
    np.testing.assert_allclose(rows(*tensors).detach(), rows(*arrays), rtol=1e-14)
    assert torch.autograd.gradcheck(rows, tensors)


def test_the_design_refuses_numbers_out_of_range_and_holds_tensors_to_it():
    with pytest.raises(allpole.ArgumentError, match="frequency_hz holds 30000"):
        design.svf("lowpass", 30000, sample_rate=RATE)
    c = design.svf("lowpass", torch.tensor([-5.0, 30000]), q=torch.tensor(0.0), sample_rate=RATE)
    assert c.isfinite().all()
    assert (c[:, :2] > 0).all()
