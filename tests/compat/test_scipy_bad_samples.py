"""NaN and infinity spread through the drop-ins as they do through SciPy's filters."""

import itertools

import numpy as np
import pytest
import torch
from scipy import signal

import allpole
from allpole import compat

pytestmark = pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")

LENGTH = 60
FIR = signal.firwin(11, 0.2)
POLYNOMIALS = {
    "fir": (FIR, [1.0]),
    "fir of both signs": ([0.5, -1, 0, 2, -0.25], [2.0]),
    "gain": ([2.0, 0.0], [1.0]),
    "first order": signal.butter(1, 0.2),
    "second order": signal.butter(2, 0.3),
    "short b": ([0.5], [1, -0.5]),
    "short a": ([0.2, 0.3, 0.1, 0.4], [1, -0.5]),
    "fir with a padded a": ([0.5, 0.5], [1.0, 0.0]),
}
SECTIONS = {
    "low-pass": signal.butter(4, 0.3, output="sos"),
    "odd order": signal.cheby1(3, 1, 0.3, output="sos"),
    "no poles": np.array([[0.25, 0.5, 0.25, 1, 0, 0]]),
    "no change of sign": np.array([[0.25, 0.5, 0.25, 1, -0.3, -0.2]] * 2),
}
FILTERS = POLYNOMIALS | {name: (sos,) for name, sos in SECTIONS.items()}

each_filter = pytest.mark.parametrize("name", FILTERS)
each_library = pytest.mark.parametrize("convert", [np.asarray, torch.tensor])


@pytest.fixture(autouse=True, params=["numpy", pytest.param("numba", marks=pytest.mark.slow)])
def _each_kernel(request):
    with allpole.use_backend(request.param):
        yield


def spoilt():
    """A row for each kind of bad sample in each place, and a last row that has none."""
    places = [[0], [1], [LENGTH // 2], [-2], [-1], [0, -1], [0, LENGTH // 2]]
    cases = list(itertools.product([np.nan, np.inf, -np.inf], places))
    x = np.random.default_rng(0).standard_normal((len(cases) + 1, LENGTH))
    for row, (value, place) in zip(x, cases, strict=False):
        row[place] = value
    return x


def assert_same(result, expected):
    """NaN and each infinity must be in the same places. No pole here is past 0.8."""
    np.testing.assert_allclose(np.asarray(result), expected, rtol=0, atol=1e-12)


def only_finite(values):
    return np.where(np.isfinite(np.asarray(values)), np.asarray(values), np.nan)


def test_a_bad_first_sample_spoils_as_many_as_there_are_taps():
    x = np.append(np.nan, np.ones(99))
    assert_same(compat.filtfilt(FIR, 1, x), [np.nan] * 11 + [1] * 89)


@each_filter
@each_library
@pytest.mark.parametrize("padtype", ["odd", "even", "constant", None])
def test_zero_phase_filters(name, padtype, convert):
    function = "sosfiltfilt" if name in SECTIONS else "filtfilt"
    for padlen in (None, 1):
        options = {"padtype": padtype, "padlen": padlen}
        expected = getattr(signal, function)(*FILTERS[name], spoilt(), **options)
        y = getattr(compat, function)(*FILTERS[name], convert(spoilt()), **options)
        assert_same(y, expected)


@each_filter
def test_values_that_cannot_be_read_lose_the_same_samples(name):
    function = "sosfiltfilt" if name in SECTIONS else "filtfilt"
    y = torch.vmap(lambda x: getattr(compat, function)(*FILTERS[name], x))(torch.tensor(spoilt()))
    assert_same(only_finite(y), only_finite(getattr(signal, function)(*FILTERS[name], spoilt())))


@each_filter
@each_library
@pytest.mark.parametrize("length", [1, 2, LENGTH])
def test_causal_filters_and_their_states(name, length, convert):
    x, filter = spoilt()[:, :length], FILTERS[name]
    if name in SECTIONS:
        function, zi = "sosfilt", np.ones((len(*filter), len(x), 2))
    else:
        function, zi = "lfilter", np.ones((len(x), max(map(len, filter)) - 1))
    ours, theirs = getattr(compat, function), getattr(signal, function)
    results = ours(*filter, convert(x)), *ours(*filter, convert(x), zi=zi)
    expected = theirs(*filter, x), *theirs(*filter, x, zi=zi)
    # SciPy pads the shorter of b and a with zeros, and their products turn infinity into NaN.
    seen = only_finite if name.startswith("short") else np.asarray
    for result, wanted in zip(results, expected, strict=True):
        assert_same(seen(result), seen(wanted))


@each_library
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_gustafssons_method_keeps_a_bad_sample_from_the_ends(value, convert):
    x, b, options = spoilt()[-1], [0.5, 0.3, 0.1], {"method": "gust", "irlen": 10}
    x[LENGTH // 2] = value
    assert_same(compat.filtfilt(b, 1, convert(x), **options), signal.filtfilt(b, 1, x, **options))


@pytest.mark.parametrize("first", [0, np.nan])
def test_a_large_offset_costs_no_precision(first):
    b, changes = np.float32([0.375, -0.75, 0.375]), np.round(8 * spoilt()[-1]) / 8
    changes[0] = first
    y = compat.filtfilt(b, np.float32(1), np.float32(changes + 2**20))
    bound = 10 * np.finfo(np.float32).eps * np.nanmax(abs(changes))
    np.testing.assert_allclose(y, signal.filtfilt(np.float64(b), 1, changes), rtol=0, atol=bound)


def test_the_good_samples_keep_their_gradients():
    x = torch.tensor(spoilt()[0], requires_grad=True)
    (gradient,) = torch.autograd.grad(compat.filtfilt(FIR, 1, x)[11:].sum(), x)
    assert_same(gradient, signal.filtfilt(FIR, 1, np.eye(LENGTH))[:, 11:].sum(-1))


@pytest.mark.parametrize("taps", [1, 4])
def test_an_fir_filter_has_its_gradients(taps):
    leaves = [torch.tensor(v, requires_grad=True) for v in (FIR[4:][:taps], spoilt()[-1, :15])]
    assert torch.autograd.gradcheck(
        lambda b, x: compat.filtfilt(b, 1, x), leaves, fast_mode=True, check_forward_ad=True
    )
