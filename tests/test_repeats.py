"""A call that skips its checks must behave as the first one did."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

import allpole
from allpole import _calls

X = np.random.default_rng(0).standard_normal((2, 40))


@pytest.fixture(autouse=True)
def unknown(monkeypatch):
    monkeypatch.setattr(_calls, "_known", {})


@pytest.mark.parametrize("kind", [np.asarray, torch.tensor])
def test_a_repeat_has_the_values_and_the_state_of_the_general_way(kind):
    arrays = [kind(each) for each in (X, X[0, :3], 0.1 * X[:, None, :2], X[1, :4])]
    lists = [each.tolist() for each in arrays]
    expected = allpole.iir(*lists[:3], state=lists[3], return_state=True)
    _calls._known.clear()
    for _ in range(2):
        y, state = allpole.iir(*arrays[:3], state=arrays[3], return_state=True)
        assert_array_equal(y, expected[0])
        assert_array_equal(state, expected[1])
    assert len(_calls._known) == 1


@pytest.mark.parametrize("hop", [20.0, [20]])
def test_an_option_that_only_equals_a_good_one_is_still_refused(hop):
    allpole.forward(X, np.zeros((2, 2)), hop=20)
    with pytest.raises(allpole.ArgumentTypeError, match="hop"):
        allpole.forward(X, np.zeros((2, 2)), hop=hop)


def test_the_environment_is_still_read(monkeypatch):
    allpole.forward(X, np.zeros(2))
    monkeypatch.setenv("ALLPOLE_BACKEND", "nowhere")
    with pytest.raises(allpole.ArgumentError, match="nowhere"):
        allpole.forward(X, np.zeros(2))


@pytest.mark.parametrize("kind", [np.asarray, torch.tensor])
def test_a_leading_one_is_still_noticed(kind):
    allpole.forward(kind(X), kind(np.zeros(3)))
    with pytest.warns(allpole.AllpoleWarning, match="leading 1"):
        allpole.forward(kind(X), kind(np.array([1, -1.8, 0.9])))


def test_a_repeat_differentiates_twice_and_notices_a_change_in_place():
    x, a = (torch.tensor(each, requires_grad=True) for each in (X[:, :6], 0.1 * X[0, :2]))
    assert torch.autograd.gradcheck(allpole.forward, (x, a), check_forward_ad=True)
    assert torch.autograd.gradgradcheck(allpole.forward, (x, a))
    y = allpole.forward(x, a).mul_(2)
    with pytest.raises(RuntimeError, match="inplace"):
        y.sum().backward()
