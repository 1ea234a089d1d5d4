"""The contract of the public filters, on every backend, with answers worked out by hand."""

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

import allpole

pytestmark = pytest.mark.usefixtures("backend")

X = np.array([1.0, 2, 3, 4])
A = np.array([[0.1, 0.2], [-0.5, 0.25], [0.5, -0.25], [-1, 0.5]])
B = np.array([[1.0, 2, 3], [0.5, -1, 2], [2, 0.5, -1], [1, 1, 0.5]])
FILTERS = {
    "forward": lambda x, rows=slice(None), **options: allpole.forward(x, A[rows], **options),
    "fir": lambda x, rows=slice(None), **options: allpole.fir(x, B[rows], **options),
    "iir": lambda x, rows=slice(None), **options: allpole.iir(x, B[rows], A[rows], **options),
    "smooth": lambda x, rows=None, **options: allpole.smooth(np.cos(2 * x), 0.5, 0.25, **options),
}
each_filter = pytest.mark.parametrize("run", FILTERS.values(), ids=FILTERS)


def assert_same(actual, expected):
    """Equal but for a few roundings of numbers below 16."""
    assert np.shape(actual) == np.shape(expected)
    assert_allclose(actual, expected, rtol=0, atol=64 * np.finfo(float).eps)


def test_a_decaying_impulse_and_its_gradients():
    y = allpole.forward([1, 0, 0, 0], [-0.5])
    gradients = allpole.adjoint(np.ones(4), [-0.5], y)
    assert_array_equal(y, [1, 0.5, 0.25, 0.125])
    assert_array_equal(gradients.x, [1.875, 1.75, 1.5, 1])
    assert_array_equal(gradients.a, [-2.75])
    assert_array_equal(gradients.state, [0.9375])
    assert allpole.tangent(None, [1], [-0.5], y).sum() == -2.75


def test_time_varying_rows():
    y, state = allpole.forward(X, A, return_state=True)
    assert_array_equal(y, [1, 2.5, 2, 4.75])
    assert_array_equal(state, [4.75, 2])
    assert_array_equal(allpole.fir(X, B), [1, 0, 6, 8])
    assert_array_equal(allpole.iir(X, B, A), [1, 0.5, 6, 13.75])


@pytest.mark.parametrize(
    ("rows", "interpolation", "expected"),
    [
        ([0, 1], "linear", [0, 0.5, 1, 1]),
        ([0, 1, 3], "linear", [0, 0.5, 1, 2]),
        ([0, 1, 3], "hold", [0, 0, 1, 1]),
        ([2], "linear", [2, 2, 2, 2]),
    ],
)
def test_row_k_holds_at_sample_k_times_hop(rows, interpolation, expected):
    y = allpole.fir(np.ones(4), np.c_[rows], hop=2, interpolation=interpolation)
    assert_array_equal(y, expected)


def test_smooth_attacks_only_while_the_input_is_below_the_output():
    y, state = allpole.smooth([0, 0, 1, 0.4375], 0.5, 0.25, return_state=True)
    assert_array_equal(y, [0.5, 0.25, 0.4375, 0.4375])
    assert_array_equal(state, [0.4375])
    assert_array_equal(allpole.smooth([0.0], [0.5, 0.25], 1, state=[2]), [[1], [1.5]])


@each_filter
@pytest.mark.parametrize("cut", range(5))
def test_cutting_anywhere_gives_the_same_output_and_state(run, cut):
    whole, final = run(X, return_state=True)
    head, state = run(X[:cut], slice(cut), return_state=True)
    tail, state = run(X[cut:], slice(cut, None), state=state, return_state=True)
    assert_same(np.r_[head, tail], whole)
    assert_same(state, final)


@pytest.mark.parametrize("cut", range(5))
def test_cutting_anywhere_gives_the_same_gradients_and_tangents(cut):
    start, grad_y, da = np.array([0.5, -1]), np.cos(X), np.sin(A)
    y = allpole.forward(X, A, state=start)
    whole = allpole.adjoint(grad_y, A, y, state=start)
    middle = allpole.forward(X[:cut], A[:cut], state=start, return_state=True)[1]
    tail = allpole.adjoint(grad_y[cut:], A[cut:], y[cut:], state=middle)
    head = allpole.adjoint(grad_y[:cut], A[:cut], y[:cut], state=start, grad_state=tail.state)
    assert_same(np.r_[head.x, tail.x], whole.x)
    assert_same(np.r_[head.a, tail.a], whole.a)
    assert_same(head.state, whole.state)

    first, dstate = allpole.tangent(
        X[:cut], da[:cut], A[:cut], y[:cut], state=start, return_state=True
    )
    second = allpole.tangent(X[cut:], da[cut:], A[cut:], y[cut:], state=middle, dstate=dstate)
    assert_same(np.r_[first, second], allpole.tangent(X, da, A, y, state=start))


def test_a_block_shorter_than_the_order_keeps_the_older_state():
    assert_array_equal(allpole.forward(X[:1], A[:1], return_state=True)[1], [1, 0])
    assert_array_equal(allpole.fir(X[:1], B[:1], state=[7, 8], return_state=True)[1], [1, 7])


def test_an_empty_signal_passes_its_state_on_in_both_directions():
    y, state = allpole.forward([], [-0.5], state=[0.25], return_state=True)
    gradients = allpole.adjoint([], [-0.5], y, state=[0.25], grad_state=[3.0])
    assert (y.shape, gradients.x.shape) == ((0,), (0,))
    assert (state.tolist(), gradients.a.tolist(), gradients.state.tolist()) == ([0.25], [0], [3])


@each_filter
def test_an_empty_batch(run):
    y, state = run(np.empty((0, 3, 4)), return_state=True)
    assert (y.shape, state.shape[:-1]) == ((0, 3, 4), (0, 3))


def test_an_empty_batch_gives_shared_coefficients_no_gradient():
    assert_array_equal(allpole.adjoint(np.empty((0, 4)), A, np.empty((0, 4))).a, 0 * A)


def test_order_zero_copies_the_signal():
    y = allpole.forward(X, [])
    assert_array_equal(y, X)
    assert not np.shares_memory(y, X)


def test_batch_axes_broadcast_and_gradients_keep_their_shapes():
    x, a, state = np.stack([X, -X])[:, None], np.stack([A]), np.array([0.5, 1])
    y = allpole.forward(x, a, state=state)
    gradients = allpole.adjoint(y, a, y, state=state)
    rows = [allpole.adjoint(row, A, row, state=state) for row in y[:, 0]]
    assert_same(y[1, 0], allpole.forward(-X, A, state=state))
    assert_same(gradients.x, np.stack([row.x for row in rows])[:, None])
    assert_allclose(gradients.a, [rows[0].a + rows[1].a], rtol=4 * np.finfo(float).eps)
    assert_same(gradients.state, rows[0].state + rows[1].state)


def test_integer_audio_does_not_overflow():
    x = np.array([30000, 30000], np.int16)
    y = allpole.forward(x, [-0.5])
    assert (y.dtype, y.tolist()) == (np.float64, [30000, 45000])
    assert allpole.fir(x, np.array([1, 1], np.int16)).tolist() == [30000, 60000]
    assert allpole.iir(x, [1, 1], [-0.5]).tolist() == [30000, 75000]
    assert allpole.smooth(x, 0.5, 0.5).tolist() == [15000.5, 22500.25]


@pytest.mark.parametrize(
    ("signal", "coefficients", "result"),
    [
        ("float32", "float32", "float32"),
        ("float32", "float64", "float64"),
        ("float16", "float16", "float32"),
        ("bool", "float32", "float64"),
        (">f8", "float32", "float64"),
        ("float64", "complex64", "complex128"),
    ],
)
def test_types_are_promoted(signal, coefficients, result):
    y = allpole.forward(np.array([1, 0], signal), np.array([-0.5], coefficients))
    assert (y.dtype, y.tolist()) == (result, [1, 0.5])


def test_double_coefficients_are_not_rounded_to_a_single_signal():
    b, a = scipy.signal.butter(5, 48, "high", fs=16000)
    x = np.random.default_rng(0).standard_normal(4000, np.float32)
    assert np.abs(np.roots(a.astype(np.float32))).max() > 1.03
    assert np.abs(allpole.iir(x, b, a[1:])).max() < 2 * np.abs(x).max()


def test_views_and_read_only_arrays():
    assert_array_equal(allpole.forward(X[::-1], [-0.5]), [4, 5, 4.5, 3.25])
    x, a = np.repeat(X, 2)[::2], np.asfortranarray(A)
    x.flags.writeable = a.flags.writeable = False
    assert_array_equal(allpole.forward(x, a), [1, 2.5, 2, 4.75])
    expanded = np.broadcast_to([-0.5], (2, 4, 1))
    y = allpole.forward([1, 0, 0, 0], expanded)
    assert_array_equal(y, [[1, 0.5, 0.25, 0.125]] * 2)
    assert_array_equal(
        allpole.adjoint(y * 0 + 1, expanded, y).a[..., 0], [[0, -1.75, -0.75, -0.25]] * 2
    )


@each_filter
def test_a_reversed_view_equals_its_copy_and_is_left_alone(run):
    x = X.copy()
    assert_array_equal(run(x[::-1]), run(X[::-1].copy()))
    assert_array_equal(x, X)


def test_nan_propagates():
    assert_array_equal(allpole.forward([1, np.nan, 0], [-0.5]), [1, np.nan, np.nan])
    assert_array_equal(allpole.fir([1, np.nan, 0, 0], [1, 0]), [1, np.nan, np.nan, 0])
    assert_array_equal(allpole.smooth([1, np.nan, 0], 0.5, 0.5), [1, np.nan, np.nan])


@each_filter
def test_nan_stays_in_its_row(run):
    x = np.tile(X, (5, 1))
    x[1, 0] = np.nan
    y = run(x)
    assert np.isnan(y[:, 0]).tolist() == [False, True, False, False, False]
    assert_same(np.delete(y, 1, 0), np.tile(run(X), (4, 1)))


def test_nothing_is_clipped_and_overflow_is_silent():
    with np.errstate(all="raise"):
        y = allpole.forward(np.ones(1100), [-2.0])
    assert (y[40], y[-1]) == (2.0**41 - 1, np.inf)
