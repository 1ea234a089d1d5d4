"""Signals that break a careless scan, against the plain loop, sample by sample.

Filters have order 2 throughout, often with a zero, so that there are few kernels to compile.
"""

import numpy as np
import pytest
from scipy import signal
from scipy.ndimage import maximum_filter1d

from allpole.protocol import Timing
from allpole_backends.cupy._recursion import chunk_length
from allpole_backends.numpy import NumpyBackend
from support import cuda_harness
from support.cuda_harness import HarnessBackend
from support.cuda_harness.comparison import noise

pytestmark = [
    pytest.mark.skipif(bool(cuda_harness.MISSING), reason=str(cuda_harness.MISSING)),
    pytest.mark.skipif(np.finfo(np.longdouble).eps > 2e-19, reason="needs a wide long double"),
    pytest.mark.xdist_group("cuda-harness"),
    pytest.mark.parametrize("dtype", ["float32", "float64"]),
]

LENGTH = 3000
CHUNK = chunk_length(1, LENGTH, 2)


def _forward(backend, x, a):
    return backend.forward(x, a, np.zeros((1, 2), x.dtype), Timing())


def _adjoint(backend, x, a):
    """Mirrored in time, so that it meets the samples and the chunks' edges as `_forward` does."""
    state = np.zeros((1, 2), x.dtype)
    grad_x, _, grad_state = backend.adjoint(x[:, ::-1], a[:, ::-1], x, state, Timing(), False)
    return np.concatenate([grad_x[:, ::-1], grad_state], axis=-1)


def _smooth(backend, *arguments):
    return backend.smooth(*arguments)


both_ways = pytest.mark.parametrize("run", [_forward, _adjoint], ids=["forward", "adjoint"])


def _one_pole(poles):
    return np.stack([-poles, 0 * poles], axis=-1)


def _assert_as_accurate_as_the_loop(run, dtype, *arguments):
    """Errors are relative to the signal nearby, and every sample may be rounded once."""
    arguments, precision = [np.array(value, dtype) for value in arguments], np.finfo(dtype)
    exact = run(NumpyBackend(), *(value.astype(np.longdouble) for value in arguments))
    nearby = maximum_filter1d(abs(exact).astype(float), 33) + precision.smallest_normal
    kernels, loop = (
        (abs(run(backend, *arguments) - exact) / nearby).max()
        for backend in (HarnessBackend(), NumpyBackend())
    )
    assert kernels <= 10 * loop + precision.eps


@both_ways
def test_huge_poles_on_silence(run, dtype):
    x, poles = noise((2, LENGTH), dtype), np.full((2, LENGTH), 0.5)
    x[:, :1001], poles[:, :1000] = 0, [[1e5], [1e30]]
    _assert_as_accurate_as_the_loop(run, dtype, x, _one_pole(poles))


@both_ways
@pytest.mark.parametrize("sign", [1, -1], ids=["overflow", "underflow"])
def test_products_out_of_range_on_a_signal_in_range(run, dtype, sign):
    largest = float(np.finfo(dtype).max)
    x, poles = np.zeros((1, LENGTH)), np.ones((1, LENGTH))
    x[0, 0], poles[0, 100:104] = largest ** (-0.9 * sign), largest ** (0.3 * sign)
    _assert_as_accurate_as_the_loop(run, dtype, x, _one_pole(poles))


@both_ways
def test_a_pole_that_resets_and_goes_to_1_around_a_chunks_edge(run, dtype):
    poles = np.full((5, LENGTH), 0.5)
    for row, reset in zip(poles, range(4 * CHUNK - 2, 4 * CHUNK + 3), strict=True):
        row[reset], row[reset + 1 : reset + 2000] = 0, 1
    _assert_as_accurate_as_the_loop(run, dtype, np.ones_like(poles), _one_pole(poles))


@pytest.mark.slow
@both_ways
@pytest.mark.parametrize("lag", [1, 2])
def test_random_resets_of_a_slow_pole(run, dtype, lag):
    poles = np.where(np.random.default_rng(0).random((40, LENGTH)) < 0.002, 0, 0.9995)
    a = np.roll(_one_pole(poles), lag - 1, axis=-1)
    _assert_as_accurate_as_the_loop(run, dtype, noise(poles.shape, dtype), a)


@both_ways
def test_a_loud_entry_of_the_state_hides_no_error_in_a_quiet_one(run, dtype):
    """At lag 2, even and odd samples never meet. The odd ones are unstable for one chunk."""
    y, poles = np.round(9 * noise((1, LENGTH), dtype)), np.ones((1, LENGTH), dtype)
    y[:, ::2], poles[:, ::2], poles[:, CHUNK + 1 : 2 * CHUNK : 2] = 1e30, 0, 3.25
    x = y - poles * np.pad(y[:, :-2], [(0, 0), (2, 0)])
    if run is _adjoint:  # It takes each coefficient from the sample that feeds back.
        poles = np.roll(poles, -2)
    got = run(HarnessBackend(), x, _one_pole(poles)[..., ::-1])[:, :LENGTH]
    np.testing.assert_allclose(got, y, rtol=0, atol=9 * np.finfo(dtype).eps)


@both_ways
def test_a_filter_that_starts_at_rest_stays_there(run, dtype):
    poles = np.array([[0.99], [1 - 0.000458], [1 - 1e-7], [1 + 2**-5], [3]], dtype)
    x = np.tile(1 - poles, LENGTH)
    x[:, 0] = 1
    np.testing.assert_array_equal(run(HarnessBackend(), x, _one_pole(poles))[:, :LENGTH], 1)


@both_ways
def test_a_later_rest_drifts_by_less_than_one_rounding_times_the_gain(run, dtype):
    poles = np.array([[0.99], [1 - 0.000458]], dtype)
    x = np.tile(1 - poles, LENGTH)
    x[:, :500], x[:, 500] = 0, 1
    drift = abs(run(HarnessBackend(), x, _one_pole(poles))[:, 500:LENGTH] - 1)
    assert (drift <= np.finfo(dtype).eps / (1 - poles)).all()


def test_smooth_stays_at_rest(dtype):
    one = np.ones(1, dtype)
    y = HarnessBackend().smooth(np.ones(480_000, dtype), 0.009 * one, 0.000458 * one, one)
    np.testing.assert_array_equal(y, 1)


@both_ways
def test_a_subnormal_signal(run, dtype):
    x = noise((1, LENGTH), dtype) * np.finfo(dtype).smallest_normal / 100
    _assert_as_accurate_as_the_loop(run, dtype, x, [[[-1.99, 0.9901]]])


def test_smooth_on_a_subnormal_signal(dtype):
    x = abs(noise((1, LENGTH), dtype)) * np.finfo(dtype).smallest_normal / 100
    _assert_as_accurate_as_the_loop(_smooth, dtype, x, [[0.2]], [[0.01]], [[0]])


def test_sections_whose_first_has_all_the_gain(dtype):
    """The first section's output is subnormal, and the others bring it back."""
    sos = signal.butter(16, 60, fs=48_000, output="sos").astype(dtype)
    x = noise((LENGTH,), dtype) * (np.finfo(dtype).smallest_normal / sos[0, 0] / 10)
    exact = signal.sosfilt(sos.astype(np.longdouble), x.astype(np.longdouble))
    b, a, state = sos[:, None, :3], sos[:, None, 4:], np.zeros((8, 4), dtype)
    kernels, loop = (
        abs(backend.sections(x, b, a, state, Timing(), False)[0] - exact).max()
        for backend in (HarnessBackend(), NumpyBackend())
    )
    assert kernels <= 10 * loop < abs(exact).max()
