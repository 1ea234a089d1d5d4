"""Inputs on which a fast kernel can part from the plain loop."""

import sys

import numpy as np
import pytest
import scipy.signal
import torch
from numpy.testing import assert_allclose, assert_array_equal

import allpole
from support.fresh_python import run_python

pytestmark = pytest.mark.xdist_group("stretches")

EPS = np.finfo("f").eps


def one_pole(x, a):
    """The plain loop in float64, along the last axis."""
    y, last = np.empty(x.shape), np.zeros(x.shape[:-1])
    for n in range(x.shape[-1]):
        y[..., n] = last = x[..., n] - a[..., n] * last
    return y


def grad_x_of_sum(b, a):
    x = torch.ones(len(a), requires_grad=True)
    allpole.iir(x, torch.tensor(b), torch.tensor(a[:, None])).sum().backward()
    return x.grad.numpy()


def test_a_seam_is_checked_on_the_whole_state():
    a = np.full(131_073, -0.5, "f")
    a[16_383], a[16_384 : 16_384 + 1999] = 0, -1
    driven = one_pole(np.ones(len(a)), np.roll(a, -1)[::-1])[::-1]
    expected = 0.5 * (driven + np.append(driven[1:], 0))
    assert expected[16_382] == 1001
    # Every partial sum is a whole number, or within a rounding of 2.
    assert_allclose(grad_x_of_sum(np.full((len(a), 2), 0.5, "f"), a), expected, rtol=4 * EPS)


def test_a_slow_pole_that_resets_just_before_each_seam():
    samples = np.arange(131_073)
    rows = [
        np.where(samples % 16_383 == place, 0, np.where((samples - place) % 16_383 < 900, -1, -0.5))
        for place in (0, 1, 2, 16_382)
    ]
    driven = one_pole(np.ones(np.shape(rows)), np.roll(rows, -1, -1)[:, ::-1])[:, ::-1]
    for a, own in zip(rows, driven, strict=True):
        found = grad_x_of_sum(np.full((len(a), 2), 0.5, "f"), a.astype("f"))
        assert_allclose(found, 0.5 * (own + np.append(own[1:], 0)), rtol=4 * EPS)


@pytest.mark.skipif(sys.platform != "linux", reason="it calls mprotect")
def test_the_backward_pass_reads_no_signal_that_it_was_not_given():
    code = """
        import ctypes, mmap, numpy as np, torch, allpole

        def before_a_guard_page(make):
            def made(*arguments, **options):
                array = make(*arguments, **options)
                if not 0 < array.nbytes <= 1024:
                    return array
                memory = np.frombuffer(mmap.mmap(-1, 9 * mmap.PAGESIZE), np.uint8)
                guard = ctypes.c_void_p(memory.ctypes.data + mmap.PAGESIZE)
                assert not ctypes.CDLL(None).mprotect(guard, 8 * mmap.PAGESIZE, 0)
                placed = memory[: mmap.PAGESIZE][-array.nbytes :].view(array.dtype)
                placed[:] = array.ravel()
                return placed.reshape(array.shape)
            return made

        def step(rows):
            x = torch.ones(rows, 4096, requires_grad=True)
            allpole.fir(x, torch.ones(64)).sum().backward()
            return x.grad[0, [0, -1]].tolist()

        step(2)  # It compiles the kernels.
        np.zeros, np.full = map(before_a_guard_page, (np.zeros, np.full))
        print(step(1))
    """
    assert run_python(code) == "[64.0, 1.0]\n"


@pytest.mark.parametrize("length", [131_071, 144_000])
def test_an_order_that_is_longer_than_a_probe(length):
    x, a = np.ones(length, "f"), np.zeros(4800, "f")
    a[-1] = -0.5
    expected = 2 - 0.5 ** (np.arange(length) // 4800)
    y = allpole.forward(x, a)
    assert_allclose(y, expected, rtol=2 * EPS)
    assert_allclose(allpole.adjoint(x, a, y).x, expected[::-1], rtol=2 * EPS)


@pytest.mark.parametrize("rows", [1, 2, 5])
def test_a_filter_at_rest_stays_there(rows):
    x = np.ones((rows, 480_000), "f")
    assert_array_equal(allpole.smooth(x, 0.009, 0.000458), x)
    rate, one = np.float32(2**-9), np.ones(1, "f")
    assert_array_equal(allpole.forward(rate * x, [rate - 1] * one, state=one), x)


@pytest.mark.parametrize("pole", [-1e5, 1e30, -1.5])
@pytest.mark.parametrize("shift", [0, 3])
def test_a_huge_pole_on_silence_overflows_nothing(pole, shift):
    quiet = np.arange(1100) < 1000 + shift
    x, a = np.where(quiet, 0, 1).astype("f"), np.where(quiet, pole, -0.5).astype("f")
    expected = one_pole(x, a)
    assert_allclose(allpole.forward(x, a[:, None]), expected, rtol=4 * EPS)
    backwards = allpole.adjoint(x[::-1], np.roll(a[::-1], 1)[:, None], x).x
    assert_allclose(backwards[::-1], expected, rtol=4 * EPS)


def test_tiny_and_huge_poles_whose_product_is_one():
    a = np.tile(np.float32([-(2.0**-50), -(2.0**-50), -(2.0**-50), -(2.0**75), -(2.0**75)]), 20)
    x, state = np.zeros(100, "f"), np.float32([2.0**100])
    assert_array_equal(allpole.forward(x, a[:, None], state=state)[4::5], state[0])


@pytest.mark.parametrize(("order", "level"), [(16, 0.1), (8, 1e-21)])
@pytest.mark.parametrize("rows", [1, 4])
@pytest.mark.parametrize("signal", ["noise", "burst"])
def test_subnormal_numbers_that_are_signal_are_kept(order, level, rows, signal):
    sos = scipy.signal.butter(order, 60, fs=48_000, output="sos").astype("f")
    x = level * np.random.default_rng(0).standard_normal((rows, 12_000), "f")
    x[:, 2000:] *= signal == "noise"
    exact = scipy.signal.sosfilt(sos.astype(float), x.astype(float))
    found, plain = allpole.compat.sosfilt(sos, x), scipy.signal.sosfilt(sos, x)
    errors = [np.linalg.norm(each - exact) / np.linalg.norm(exact) for each in (found, plain)]
    assert errors[0] <= 4 * errors[1] < 0.5


@pytest.mark.parametrize("name", ["forward", "smooth"])
def test_a_subnormal_signal_keeps_its_values_and_gradients(name):
    tiny = np.float32(2.0**-135)
    x, half = torch.full((700,), tiny.item(), requires_grad=True), torch.tensor(0.5)
    if name == "forward":
        y, gain = allpole.forward(x, -half[None]), 2
    else:
        y, gain = allpole.smooth(x, half, half, state=torch.zeros(1)), 1
    y.backward(x.detach())
    # The numbers here lie 2**-149 apart.
    assert_allclose([y[-1].item(), x.grad[0].item()], gain * float(tiny), rtol=2**-13)


@pytest.mark.parametrize("rows", [1, 5])
def test_smooth_keeps_attacking_on_digital_silence(rows):
    x = torch.zeros(rows, 3000, requires_grad=True)
    allpole.smooth(x, 0.1, 0.001).sum().backward()
    # The output never reaches the input, so the filter is the linear one of `attack` throughout.
    expected = 1 - 0.9 ** np.arange(3000, 0, -1)
    assert_allclose(x.grad, np.tile(expected, (rows, 1)), rtol=20 * EPS)
