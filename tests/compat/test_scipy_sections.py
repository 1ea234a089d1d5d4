"""`sosfilt`, `filtfilt` and `sosfiltfilt`, against SciPy."""

import numpy as np
import pytest
import torch
from scipy import signal

import allpole
from allpole import compat
from support.originals import assert_traces, described, for_seeds

X = np.random.default_rng(0).standard_normal((2, 40))
SOS = signal.cheby1(3, 1, 0.3, output="sos")  # One section is of first order.
B, A = signal.butter(2, 0.3)


@pytest.fixture(scope="module")
def reference_kernel():
    with allpole.use_backend("numpy"):
        yield


def assert_matches(name, *arguments, **options):
    ours, theirs = (getattr(home, name)(*arguments, **options) for home in (compat, signal))
    pairs = zip(ours, theirs, strict=True) if "zi" in options else [(ours, theirs)]
    for result, expected in pairs:
        # No filter here has a pole past 0.95, so each pass magnifies rounding 400 times at most.
        bound = 2e3 * np.finfo(expected.dtype).eps * abs(expected).max(initial=1)
        np.testing.assert_allclose(result, expected, rtol=0, atol=bound, strict=True)


def draw(random, shortest):
    """A signal, and its time axis."""
    shape = [random.randint(1, 3) for _ in range(random.randint(1, 3))]
    axis = random.randrange(-len(shape), len(shape))
    shape[axis] = random.choice([shortest, shortest + 1, shortest + 2, 60])
    x = np.random.default_rng(random.getrandbits(32)).standard_normal(shape)
    return x * random.choice([1, 1, 1j]), axis


@pytest.mark.parametrize("name", ["filtfilt", "sosfilt", "sosfiltfilt"])
def test_signature_starts_as_scipys(name):
    assert described(getattr(compat, name))[:-1] == described(getattr(signal, name))


@for_seeds(40)
def test_sosfilt_matches(reference_kernel, random):
    x, axis = draw(random, 1)
    sos = signal.butter(random.randint(1, 6), random.uniform(0.2, 0.8), output="sos")
    shape = [len(sos), *x.shape]
    shape[axis % x.ndim + 1] = 2
    assert_matches("sosfilt", sos, x, axis)
    assert_matches("sosfilt", sos, x, axis, zi=np.random.default_rng(0).standard_normal(shape))


@for_seeds(40)
def test_zero_phase_filters_match(reference_kernel, random):
    order, cutoff, (x, axis) = random.randint(1, 4), random.uniform(0.3, 0.7), draw(random, 16)
    padding = {"padtype": random.choice(["odd", "even", "constant", None])}
    padding["padlen"] = random.choice([None, 0, 1, 15])
    b, a = signal.butter(order, cutoff)
    assert_matches("filtfilt", 2 * b, 2 * a, x, axis, **padding)
    assert_matches("sosfiltfilt", signal.butter(order, cutoff, output="sos"), x, axis, **padding)
    assert_matches("filtfilt", b, a, x, axis, method="gust", irlen=random.choice([None, 12]))


@pytest.mark.parametrize("signal_type", ["float32", "float64", "int16", "complex64"])
@pytest.mark.parametrize("filter_type", ["float32", "float64"])
def test_result_types(signal_type, filter_type, reference_kernel):
    x, sos = (9 * X).astype(signal_type), SOS.astype(filter_type)
    for name, filter in [
        ("sosfilt", [sos]),
        ("sosfiltfilt", [sos]),
        ("filtfilt", [B.astype(filter_type), A.astype(filter_type)]),
    ]:
        types = (getattr(home, name)(*filter, x).dtype for home in (compat, signal))
        assert next(types) == next(types), name


def test_a_steep_filter_is_right_in_float32():
    sos, x = signal.ellip(14, 0.1, 80, 0.02, output="sos"), np.resize(X, 20_000) + 1
    x += np.sin(np.arange(x.size) * 0.03)
    expected = signal.sosfiltfilt(sos, x)
    y = compat.sosfiltfilt(sos.astype(np.float32), x.astype(np.float32))
    assert y.dtype == np.float32
    assert abs(y - expected).max() < 0.02 * abs(expected).max()


def test_odd_padding_does_not_overflow_integers():
    x = np.full(30, 30000, np.int16)
    np.testing.assert_allclose(compat.filtfilt(B, A, x), x)


FUNCTIONS = {
    "sosfilt": (compat.sosfilt, [SOS, X]),
    "with zi": (
        lambda sos, x, zi: torch.cat([part.flatten() for part in compat.sosfilt(sos, x, zi=zi)]),
        [SOS, X, X[:, :4].reshape(2, 2, 2)],
    ),
    "filtfilt": (compat.filtfilt, [B, A, X]),
    "gust": (lambda *given: compat.filtfilt(*given, method="gust"), [B, A, X]),
    "sosfiltfilt": (compat.sosfiltfilt, [SOS, X]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_tensors_have_gradients_and_trace(name, reference_kernel):
    function, arrays = FUNCTIONS[name]
    tensors = [torch.tensor(array) for array in arrays]
    assert_traces(function, *tensors)
    if name == "sosfiltfilt":  # A step off an exact zero would change the default padding.
        function = lambda sos, x: compat.sosfiltfilt(sos, x, padlen=12)  # noqa: E731
    leaves = [tensor.requires_grad_() for tensor in tensors]
    assert torch.autograd.gradcheck(function, leaves, fast_mode=True, check_forward_ad=True)


@pytest.mark.parametrize(
    ("name", "arguments", "options"),
    [
        ("sosfilt", (SOS[:, :5], X), {}),
        ("sosfilt", (2 * SOS, X), {}),
        ("sosfilt", (SOS, X), {"zi": np.zeros((2, 2))}),
        ("sosfilt", (SOS, X), {"axis": 2}),
        ("sosfilt", (SOS, 1.0), {}),
        ("sosfilt", (SOS, ["a"]), {}),
        ("sosfiltfilt", (SOS, X[:, :12]), {}),
        ("sosfiltfilt", (SOS, X), {"padtype": "wrap"}),
        ("filtfilt", (B, A, X), {"padlen": 40}),
        ("filtfilt", (B, A, X), {"method": "best"}),
        ("filtfilt", (B, [1, -1], X), {}),
    ],
)
def test_bad_arguments_raise_the_originals_kind(name, arguments, options):
    kinds = (ValueError, IndexError, NotImplementedError)
    with pytest.raises(kinds) as original:
        getattr(signal, name)(*arguments, **options)
    with pytest.raises(next(filter(original.errisinstance, kinds))) as caught:
        getattr(compat, name)(*arguments, **options)
    assert isinstance(caught.value, allpole.AllpoleError)
