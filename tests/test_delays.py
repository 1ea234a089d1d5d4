"""What `allpole verify` does not check of `delay` and `comb`."""

from functools import partial

import numpy as np
import pytest
import torch

import allpole
from allpole._core import delay_lines
from support.backends import register
from support.planted_backends import Minimal

X = np.random.default_rng(0).standard_normal(40)
FILTERS = {"delay": allpole.delay, "comb": partial(allpole.comb, b=[0.5])}
each_filter = pytest.mark.parametrize("name", FILTERS)
each_fraction = pytest.mark.parametrize("fraction", ["linear", "cubic"])


def test_a_cubic_delays_a_cubic_exactly(backend):
    n, samples = np.arange(40.0), 1 + 3 * np.random.default_rng(1).random(40)
    y = allpole.delay(n**3, samples, fraction="cubic")
    np.testing.assert_allclose(y[6:], (n - samples)[6:] ** 3, rtol=1e-13)


def test_at_a_whole_number_the_gradient_is_that_of_a_longer_delay():
    samples = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    allpole.delay(torch.tensor(X), samples)[9].backward()
    assert samples.grad.item() == pytest.approx(X[6] - X[7], rel=1e-15)


@each_filter
@pytest.mark.parametrize("samples", [42, 2**31 + 0.5, [1e300], 10**400], ids=range(4))
def test_a_delay_beyond_the_signal_reads_silence(name, samples, backend):
    np.testing.assert_array_equal(FILTERS[name](X, samples), X * (name == "comb"))


@each_filter
def test_a_delay_of_nan_spoils_only_its_row(name, backend):
    samples = np.full((2, 40), 3.5)
    samples[0, 20] = np.nan
    y = FILTERS[name](X, samples)
    assert np.argwhere(np.isnan(y))[0].tolist() == [0, 20]
    np.testing.assert_allclose(y[1], FILTERS[name](X, 3.5), rtol=0, atol=1e-14)


@each_filter
@each_fraction
@pytest.mark.parametrize("most", [9, None])
def test_a_delay_that_cannot_be_read_is_held_to_its_range(name, fraction, most):
    run = partial(FILTERS[name], torch.tensor(X), fraction=fraction, max_samples=most)
    shortest, longest = (name == "comb") + (fraction == "cubic"), most or 99
    wild = torch.tensor([-np.inf, -3, 1e30, np.inf], dtype=torch.float64, requires_grad=True)
    y = torch.func.vmap(run)(wild)
    expected = torch.stack([run(each) for each in (shortest, shortest, longest, longest)])
    torch.testing.assert_close(y, expected, rtol=0, atol=1e-14)
    assert not torch.autograd.grad(y.sum(), wild)[0].any()


@each_filter
@each_fraction
def test_blocks_may_be_far_shorter_than_the_delay(name, fraction, backend):
    run = partial(FILTERS[name], samples=17.25, fraction=fraction, max_samples=17.25)
    state, parts = None, []
    for block in np.split(X, [0, 1, 4, 4, 9, 30]):
        y, state = run(block, state=state, return_state=True)
        parts.append(y)
    np.testing.assert_allclose(np.concatenate(parts), run(X), rtol=0, atol=1e-14)


def test_the_generic_comb_joins_its_blocks_of_dense_rows(monkeypatch):
    monkeypatch.setattr(delay_lines, "_DENSE_NUMBERS", 60)  # Blocks are shorter than the delay.
    leaves = [torch.tensor(each, requires_grad=True) for each in (X, 9 + X, X[:2] / 4)]

    def results(name):
        y = allpole.comb(*leaves, backend=name)
        return y, *torch.autograd.grad(y, leaves, y.detach())

    with register("minimal", Minimal()):
        torch.testing.assert_close(results("minimal"), results("numpy"), rtol=0, atol=1e-13)


def test_a_loop_with_no_poles_keeps_the_batch_axes_of_a():
    with register("minimal", Minimal()):
        assert allpole.comb(X, 2, [0.5], np.zeros((3, 1, 0)), backend="minimal").shape == (3, 40)


@pytest.mark.slow
def test_a_huge_delay_reads_silence_where_float32_cannot_count_the_samples():
    x = np.zeros(2**26 + 2, np.float32)
    x[:4] = 1
    assert not allpole.delay(x, 1e9, backend="numba").any()


def test_a_number_adopts_the_type_of_the_signal():
    assert allpole.delay(X.astype("f"), 2.5).dtype == np.float32
    assert allpole.delay(X.astype("F"), np.float64(2.5)).dtype == np.complex128


@each_filter
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"samples": -1}, "samples holds -1; expected at least"),
        ({"samples": torch.tensor([-0.5])}, "samples holds -0.5"),
        ({"samples": np.inf}, "samples holds inf"),
        ({"samples": [0.5], "fraction": "cubic"}, 'with fraction="cubic"'),
        ({"samples": [np.nan, 12], "max_samples": 9}, "samples holds 12.0; .* max_samples, 9"),
        ({"samples": [4.3], "max_samples": 4.2}, "samples holds 4.3; .* max_samples, 4.2"),
        ({"samples": np.float32([9.000001]), "max_samples": 9}, "samples holds 9.000000?[19]"),
        ({"max_samples": 10**400}, "max_samples is 1000"),
        ({"samples": 2j}, "samples is complex"),
        ({"samples": None}, "samples is None"),
        ({"samples": np.ones(7)}, r"samples has shape \(7,\), so 7 rows for 40 samples"),
        ({"samples": np.ones((3, 1)), "x": np.ones((2, 9))}, "samples has the batch axes"),
        ({"fraction": "sinc"}, "fraction is 'sinc'"),
        ({"return_state": True}, "max_samples is None"),
        ({"state": np.ones(4)}, "max_samples is None"),
        ({"state": np.ones(4), "max_samples": 9}, r"expected \(..., 10\)"),
        ({"max_samples": -1}, "max_samples is -1"),
        ({"max_samples": "9"}, "max_samples is '9'"),
    ],
)
def test_a_mistake_is_named(name, arguments, message):
    with pytest.raises(allpole.AllpoleError, match=message):
        FILTERS[name](**{"x": X, "samples": 3} | arguments)


@pytest.mark.parametrize("options", [{}, {"return_state": True, "max_samples": 9}])
@pytest.mark.parametrize(("b", "message"), [(0.9, "a scalar"), (None, "None"), ([], "one tap")])
def test_a_mistake_in_the_loop_is_named(b, message, options):
    with pytest.raises(allpole.ArgumentError, match=f"b .*{message}"):
        allpole.comb(X, 3, b, **options)
