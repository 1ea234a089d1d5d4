"""The route for CPU tensors, with its derivatives by hand, against the general formulas."""

import itertools
import math
from functools import partial
from typing import get_args

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

from allpole import design
from allpole.design import _bilinear, _blocks
from allpole.design._cookbook import Kind

RATE = 48000
each_type = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def blocks(monkeypatch):
    """Makes blocks short, and lists the runs over them."""
    runs, run = [], _blocks._in_blocks
    monkeypatch.setattr(_blocks, "BLOCK_VALUES", 100)
    monkeypatch.setattr(_blocks, "_in_blocks", lambda *given: runs.append(run(*given)))
    return runs


def uniform(*shape, low=0.2, high=0.8, dtype=torch.float64):
    return torch.tensor(np.random.default_rng(shape).uniform(low, high, shape), dtype=dtype)


def biquad(kind, frequency_hz, width, gain_db=None, *, name="q", **options):
    options[name] = width
    if kind in _bilinear.KINDS_WITH_GAIN:
        options["gain_db"] = gain_db
    return torch.cat(design.biquad(kind, frequency_hz, sample_rate=RATE, **options), -1)


def assert_routes_agree(runs, function, *inputs, roundings=0):
    """`torch.func` takes the general route. A gradient is some hundreds of roundings off."""
    expected, pull_back = torch.func.vjp(function, *inputs)
    weights = uniform(*expected.shape, low=-1, dtype=expected.dtype)
    expected_grads = pull_back(weights)
    assert not runs
    leaves = [tensor.detach().requires_grad_() for tensor in inputs]
    result = function(*leaves)
    forward_runs = len(runs)
    grads = torch.autograd.grad(result, leaves, weights, materialize_grads=True)
    assert len(runs) == 2 * forward_runs > 0
    assert result.is_contiguous()
    close = partial(torch.testing.assert_close, equal_nan=True)
    epsilon = torch.finfo(inputs[0].dtype).eps
    close(result, expected, rtol=0, atol=roundings * epsilon)
    close(function(*inputs), result, rtol=0, atol=0)
    for grad, reference in zip(grads, expected_grads, strict=True):
        typical = reference.nan_to_num().abs().mean().item()
        close(grad, reference, rtol=1000 * epsilon, atol=1000 * epsilon * typical)


@each_type
@pytest.mark.parametrize("kind", get_args(Kind))
class TestBiquad:
    @pytest.mark.parametrize("rows", [(33,), (2, 17)])
    def test_in_one_block_and_in_two(self, blocks, kind, dtype, rows):
        frequency_hz, q, gain_db = uniform(3, *rows, low=0, high=1, dtype=dtype)
        inputs = 20 * 1000**frequency_hz, 0.3 + 9 * q, 40 * gain_db - 20
        assert_routes_agree(blocks, partial(biquad, kind), *inputs)

    def test_clamps_and_nan(self, blocks, kind, dtype):
        cutoffs = [-1, 0, 1e-3, 3, 1000, RATE / 2 - 3, RATE / 2, math.inf, math.nan]
        grid = itertools.product(cutoffs, [-1, 0, 0.7, 1e4, 1e12, math.inf, math.nan], [-9, 6])
        inputs = torch.tensor(list(grid), dtype=dtype).unbind(-1)
        assert_routes_agree(blocks, partial(biquad, kind), *inputs)


@pytest.mark.parametrize(
    "function",
    [
        lambda v: biquad("peaking", 9000 * v, 2, 6.5),
        lambda v: biquad("lowshelf", 9000 * v[0, 0], v[0, 1], 9 * v[0, 2]),
        lambda v: biquad("highshelf", 900, v[:, :1], 9 * v[0]),
        lambda v: biquad("lowshelf", 900.0, 0.7, v.T),
        lambda v: biquad("lowpass", 9000 * v.detach(), v[0, 0]),
        lambda v: biquad("notch", 9000 * v.float().detach(), v),
        lambda v: biquad("notch", 9000 * v, [[1], [2], [3]]),
        lambda v: biquad("bandpass", 9000 * v, 4 * v - 1, name="bandwidth_octaves"),
        lambda v: biquad("bandpass", 9000 * v, 1e3 * (v > 0.5) + v, name="bandwidth_octaves"),
        lambda v: biquad("lowshelf", 9000 * v, v, 9 * v, name="shelf_slope"),
        lambda v: biquad("lowshelf", 9000 * v, 20 * v, 24, name="shelf_slope"),
        lambda v: biquad("lowpass", v, 1e4, dtype=torch.float32),
    ],
)
def test_numbers_broadcasts_and_other_widths(blocks, function):
    assert_routes_agree(blocks, function, uniform(3, 20))


@each_type
def test_the_triangle_at_its_edges_and_ties(blocks, dtype):
    steps = torch.finfo(dtype).eps * torch.arange(-1, 5, dtype=dtype)
    a1 = torch.cat([2 - steps, steps - 2, torch.tensor([0, 1.5, -1.5])])
    a = torch.cartesian_prod(a1, torch.cat([1 - steps, 0.5 + steps, steps - 1]))
    assert_routes_agree(blocks, _bilinear.into_triangle, a)


@pytest.mark.parametrize(("frequency_hz", "runs"), [(20, 1), (0, 2)])
def test_only_rows_near_the_triangles_edge_pay_for_it(blocks, frequency_hz, runs):
    biquad("lowpass", torch.tensor([frequency_hz, *[1000.0] * 40]), 1)
    assert len(blocks) == runs


@each_type
@pytest.mark.parametrize("shape", [(5,), (21, 5), (2, 7, 9), (9, 22), (2, 101)])
def test_reflection_to_direct(blocks, dtype, shape):
    reflection = uniform(*shape, low=-0.5, high=0.5, dtype=dtype)
    assert_routes_agree(blocks, design.reflection_to_direct, reflection)


def test_a_short_step_up_takes_the_formula(blocks):
    reflection = uniform(3, 4)
    a = design.reflection_to_direct(reflection)
    assert not blocks
    padded = design.reflection_to_direct(torch.nn.functional.pad(reflection, (0, 1)))
    assert blocks
    assert torch.equal(a, padded[:, :4])


@each_type
@pytest.mark.parametrize("shape", [(1,), (5,), (60, 1), (51, 2), (2, 7, 9), (9, 22), (2, 101)])
def test_stable_coefficients(blocks, dtype, shape):
    values = uniform(*shape, low=-1, high=1, dtype=dtype)
    # Rows lie on both sides of the knee. A sum in another order moves each value by a rounding.
    raw = values * uniform(*shape[:-1], 1, low=0, high=30 / shape[-1], dtype=dtype)
    stable = partial(design.stable_coefficients, max_radius=0.99)
    assert_routes_agree(blocks, stable, raw, roundings=200)


def test_numpys_settings_are_left_alone():
    before = np.getbufsize(), np.geterr()
    raw = torch.tensor([[math.inf, 1], [0, 1]], requires_grad=True)
    design.stable_coefficients(raw).sum().backward()
    assert raw.grad.isnan().tolist() == [[True, True], [False, False]]
    assert (np.getbufsize(), np.geterr()) == before


DESIGNS = {
    # Each argument is made from the one before, and a derivative must count each path once.
    "biquad": lambda v: biquad("peaking", f := 9000 * v, q := f / 2000, 3 * q),
    "numbers": lambda v: biquad("lowshelf", 9000 * v, 2, 6),
    "stable": lambda v: design.stable_coefficients(4 * v),
    "step_up": lambda v: design.reflection_to_direct(torch.cat([v, v / 2], -1)),
    "triangle": lambda v: design.stability_triangle(v[..., :2]),
}


class Module(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, values):
        return self.function(values)


@pytest.mark.parametrize("function", DESIGNS.values(), ids=DESIGNS)
class TestAutograd:
    @pytest.fixture
    def v(self):
        return uniform(2, 4).requires_grad_()

    def test_forward_mode_batches_and_second_derivatives(self, function, v):
        assert torch.autograd.gradcheck(
            function, v, check_forward_ad=True, check_batched_grad=True, fast_mode=True
        )
        assert torch.autograd.gradgradcheck(function, v, check_fwd_over_rev=True, fast_mode=True)

    def test_a_backward_pass_alone_is_transformed(self, function, v):
        y = function(v)
        weights = uniform(2, *y.shape)

        def pull_back(weight):
            return torch.autograd.grad(y, v, weight, retain_graph=True)[0]

        expected = torch.stack([pull_back(weight) for weight in weights])
        torch.testing.assert_close(torch.vmap(pull_back)(weights), expected)
        with forward_ad.dual_level():
            dual = forward_ad.unpack_dual(pull_back(forward_ad.make_dual(*weights.unbind())))
        torch.testing.assert_close(torch.stack(dual), expected)

    def test_a_gradient_penalty_in_a_checkpoint(self, function, v):
        def penalty(v):
            (grad,) = torch.autograd.grad(function(v).square().sum(), v, create_graph=True)
            return grad.square().sum()

        results = penalty(v), checkpoint(penalty, v, use_reentrant=False)
        torch.testing.assert_close(*(torch.autograd.grad(result, v) for result in results))

    @pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
    def test_a_trace_keeps_the_clamps(self, function, v):
        other = uniform(3, 4, low=-1, high=4)
        torch.testing.assert_close(torch.jit.trace(function, v)(other), function(other))

    @pytest.mark.slow
    def test_an_exported_program_keeps_the_clamps(self, function, v):
        program = torch.export.export(Module(function), (v.detach(),)).module()
        other = uniform(2, 4, low=-1, high=4)
        torch.testing.assert_close(program(other), function(other))


@pytest.mark.parametrize(
    "function",
    [lambda v: design.biquad("notch", v, q=v, sample_rate=2)[0], design.stable_coefficients],
)
def test_arguments_and_results_may_be_changed_in_place(function):
    v = uniform(2, 4).requires_grad_()
    argument = v.clone()
    result = function(argument)
    argument *= 3
    result *= 2
    expected = torch.autograd.grad(2 * function(v).sum(), v)
    torch.testing.assert_close(torch.autograd.grad(result.sum(), v), expected)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.int64])
def test_other_types_are_converted_first(dtype):
    frequency_hz = torch.tensor([512, 4096], dtype=dtype)
    working = frequency_hz.float() if dtype.is_floating_point else frequency_hz.double()
    expected = biquad("lowpass", working, 2)
    torch.testing.assert_close(biquad("lowpass", frequency_hz, 2), expected, rtol=0, atol=0)
