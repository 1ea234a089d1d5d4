"""A call that skips its checks must behave as the first one did."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

import allpole
from allpole import _calls
from allpole.protocol import Plan
from allpole_backends.numpy import NumpyBackend
from support.backends import register
from support.doc_examples import python_blocks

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


class Doubling(Plan):
    def run(self, inputs, want_state):
        y, state = super().run(inputs, want_state)
        return 2 * y, state


class Planning(NumpyBackend):
    def __init__(self, library):
        self.library, self.signatures = library, []

    def plan_filter(self, signature):
        self.signatures.append(signature)
        return Doubling(self, signature)


@pytest.mark.parametrize("library", ["numpy", None])
@pytest.mark.parametrize("kind", [np.asarray, torch.tensor])
@pytest.mark.parametrize("length", [3, 9000])
def test_a_plugin_plans_once_for_each_signature_whatever_its_size(library, kind, length):
    x, a = kind(np.ones((2, length))), kind(np.zeros(1))
    with register("planning", backend := Planning(library)), allpole.use_backend("planning"):
        for level in 1, 2:
            assert_array_equal(allpole.forward(level * x, a), 2 * level * x)
        allpole.forward(x[:1], a)
    expected = [((rows, length), (1, 1, 1), (1, 1)) for rows in (2, 1)]
    assert [(each.x, each.a, each.state) for each in backend.signatures] == expected


def test_a_backend_that_replaces_another_gets_its_own_plan():
    for backend, gain in (NumpyBackend(), 1), (Planning("numpy"), 2):
        with register("mine", backend):
            assert_array_equal(allpole.forward(X, np.zeros(1), backend="mine"), gain * X)


def test_the_same_shapes_with_other_strides():
    a = 0.3 * X[..., None] * [1, 0.5]
    layouts = [a, np.asfortranarray(a), a[::-1], a[:, ::-1], np.broadcast_to(a[:1, :1], a.shape)]
    for x in X, X[::-1], np.asfortranarray(X), np.broadcast_to(X[0], X.shape):
        for rows in layouts:
            y, expected = allpole.forward(x, rows), allpole.forward(x.copy(), rows.copy())
            assert_array_equal(y, expected)
            found = allpole.adjoint(x, rows, y), allpole.adjoint(x.copy(), rows.copy(), y)
            for pair in zip(*found, strict=True):
                assert_array_equal(*pair)


def test_the_guides_planning_backend():
    scope = {}
    for block in python_blocks("docs/writing-a-backend.md"):
        exec(block, scope)
    with register("guide", scope["PlanningBackend"]()):
        assert_array_equal(allpole.forward(X[0], np.zeros((3, 1, 0)), backend="guide"), [X[0]] * 3)
        assert allpole.forward([1, 0], [-0.5], backend="guide").tolist() == [1, 0.5]
