"""`sections` is `iir` filters in series."""

import numpy as np
import pytest
import torch

import allpole
from allpole import iir, sections

RANDOM = np.random.default_rng(0)
X = RANDOM.standard_normal((5, 600))


def coefficients(count, *shape):
    return RANDOM.uniform(-1, 1, (count, *shape, 3)), RANDOM.uniform(-0.4, 0.4, (count, *shape, 2))


def in_series(x, b, a, state, **options):
    states = []
    for s in range(len(b)):
        x, last = iir(x, b[s], a[s], state=state[s], return_state=True, backend="numpy", **options)
        states.append(last)
    return x, np.stack(states)


@pytest.mark.parametrize(
    ("count", "rows", "shape", "options"),
    [
        (1, 5, (), {}),
        (3, 5, (), {}),
        (4, 1, (), {}),
        (4, 1, (5, 1), {}),
        (2, 5, (600,), {}),
        (3, 5, (5, 7), {"hop": 100}),
        (3, 1, (6,), {"hop": 100, "interpolation": "hold"}),
    ],
)
def test_it_equals_a_loop_over_iir(count, rows, shape, options, backend):
    (b, a), state = coefficients(count, *shape), RANDOM.standard_normal((count, 4))
    expected = in_series(X[:rows], b, a, state, **options)
    results = sections(X[:rows], b, a, state=state, return_state=True, **options)
    for result, wanted in zip(results, expected, strict=True):
        # A section's gain is at most 15, and it rounds five times a sample.
        bound = 5 * count * 15 * np.finfo(float).eps * abs(wanted).max()
        np.testing.assert_allclose(result, wanted, rtol=0, atol=bound, strict=True)


@pytest.mark.parametrize("cut", [0, 1, 2, 300, 600])
def test_blocks_equal_one_call(cut, backend):
    b, a = coefficients(3)
    head, state = sections(X[:, :cut], b, a, return_state=True)
    tail = sections(X[:, cut:], b, a, state=state)
    np.testing.assert_allclose(np.hstack([head, tail]), sections(X, b, a), rtol=0, atol=1e-12)


def test_no_sections_pass_the_signal_on():
    y, state = sections(X[0], np.ones((0, 5, 1, 3)), np.ones((0, 2)), return_state=True)
    assert (y == X[0]).all()
    assert (y.shape, state.shape) == ((5, 600), (0, 5, 4))


def test_gradients_in_both_modes_and_twice():
    arrays = X[:2, :7], *coefficients(2, 3), X[:2, :4]
    leaves = [torch.tensor(array, requires_grad=True) for array in arrays]

    def run(x, b, a, state):
        return sections(x, b, a, state=state, return_state=True, hop=3, backend="numpy")

    assert torch.autograd.gradcheck(run, leaves, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(run, leaves, fast_mode=True)


@pytest.mark.parametrize(
    ("b", "a", "state", "words"),
    [
        ((3,), (2,), None, "^b has shape .* use iir"),
        ((2, 3), (3, 2), None, r"^a has shape \(3, 2\); expected .* same first axis"),
        ((2, 3), (2, 2), (2, 3), r"^state .* expected \(..., 4\)"),
        ((2, 7, 3), (2, 2), None, "7 rows for 600 samples"),
    ],
)
def test_wrong_shapes_are_named(b, a, state, words):
    with pytest.raises(allpole.ArgumentError, match=words):
        sections(X, np.zeros(b), np.zeros(a), state=state and np.zeros(state))
