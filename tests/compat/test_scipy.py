import inspect

import numpy as np
import pytest
import torch
from scipy import signal

import allpole
from allpole.compat import lfilter

B, A = np.array([0.3, -0.2, 0.5]), np.array([2.0, -1.2, 0.6])


@pytest.fixture(params=["numpy", "numba"])
def each_kernel(request):
    with allpole.use_backend(request.param):
        yield


@pytest.fixture
def reference_kernel():
    """For tests of many orders and types, each of which Numba would have to compile."""
    with allpole.use_backend("numpy"):
        yield


def noise(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


def assert_matches_scipy(*arguments, **options):
    ours, theirs = lfilter(*arguments, **options), signal.lfilter(*arguments, **options)
    pairs = zip(ours, theirs, strict=True) if "zi" in options else [(ours, theirs)]
    for result, expected in pairs:
        tolerance = 100 * np.finfo(expected.dtype).eps * abs(expected).max(initial=1)
        np.testing.assert_allclose(result, expected, rtol=0, atol=tolerance, strict=True)


def test_signature_starts_as_scipys():
    def described(function):
        return [
            (p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()
        ]

    assert described(lfilter)[:5] == described(signal.lfilter)


@pytest.mark.usefixtures("reference_kernel")
class TestAgainstScipy:
    @pytest.mark.parametrize("length", [1, 2, 4, 5, 30])
    @pytest.mark.parametrize(("taps", "poles"), [(1, 0), (5, 0), (1, 3), (2, 4), (6, 1), (3, 2)])
    def test_orders_and_blocks_shorter_than_them(self, taps, poles, length):
        b, a, x = noise(taps), [-3, *np.tanh(noise(poles)) / 2], noise(2, length)
        assert_matches_scipy(b, a, x)
        assert_matches_scipy(b, a, x, zi=noise(2, max(taps - 1, poles)))

    @pytest.mark.parametrize("axis", [0, 1, 2, -1, -3, np.int64(1)])
    def test_axis_and_broadcast_zi(self, axis):
        x, shape = noise(3, 4, 5), [3, 1, 5]
        shape[axis] = 2
        assert_matches_scipy(B, A, x, axis)
        assert_matches_scipy(B, A, x, axis, zi=noise(*shape))

    @pytest.mark.parametrize("x_type", ["?", "u1", "i2", "i4", "f2", "f4", ">f8", "c8", "c16"])
    @pytest.mark.parametrize("coefficient_type", ["f4", "f8", "c8"])
    def test_types(self, x_type, coefficient_type):
        x = np.arange(9).astype(x_type)
        assert_matches_scipy(B.astype(coefficient_type), A.astype(coefficient_type), x)

    def test_complex_values(self):
        assert_matches_scipy(B * 1j, A + 0.3j, noise(9) + 1j, zi=[1j, 2])
        assert_matches_scipy(B, A, noise(9), zi=[1j, 2])

    def test_scalar_coefficients(self):
        assert_matches_scipy(0.1, np.float32(A), np.float32(noise(9)))
        assert_matches_scipy(B, 2, noise(9))

    def test_nan_leaves_an_fir_filter(self):
        y, zf = lfilter([1, 1], 1, [1, np.nan, 1, 1], zi=[0])
        np.testing.assert_array_equal([*y, *zf], [1, np.nan, np.nan, 2, 1])


@pytest.mark.usefixtures("each_kernel")
class TestReportedFaults:
    @pytest.mark.parametrize("cut", range(7))
    def test_state_passes_to_and_from_scipy(self, cut):
        x, zi = noise(6), signal.lfilter_zi(B, A)
        head, middle = lfilter(B, A, x[:cut], zi=zi)
        tail, zf = lfilter(B, A, x[cut:], zi=middle)
        np.testing.assert_allclose(
            [*head, *tail, *zf], np.concatenate(signal.lfilter(B, A, x, zi=zi)), atol=1e-14
        )

    def test_empty_input_keeps_the_state(self):
        zi = np.array([0.25, 1])
        y, zf = lfilter(B, A, [], zi=zi)
        assert (y.shape, zf.tolist()) == ((0,), [0.25, 1])
        assert not np.shares_memory(zi, zf)
        assert lfilter(B, A, np.zeros((0, 5))).shape == (0, 5)

    def test_integer_audio_does_not_wrap(self):
        assert lfilter([1], [1, -0.5], np.int16([30000, 30000])).tolist() == [30000, 45000]
        assert lfilter([2], [2, -1], np.int16([30000, 30000])).tolist() == [30000, 45000]

    def test_reversed_read_only_view(self):
        x = np.array([1.0, 2, 3, 4])[::-1]
        x.flags.writeable = False
        assert lfilter([1], [1, -0.5], x).tolist() == [4, 5, 4.5, 3.25]

    @pytest.mark.parametrize("convert", [np.asarray, torch.tensor])
    def test_coefficients_are_not_rounded_to_the_audio(self, convert):
        b, a = signal.butter(5, 48, "high", fs=16000)
        x = np.float32(noise(2000))
        # Rounding is amplified by sum(|a|) / |A(1)|, which is 1e10 here.
        tolerance = np.finfo(float).eps * abs(a).sum() / a.sum()
        y = np.asarray(lfilter(b, a, convert(x)))
        np.testing.assert_allclose(y, signal.lfilter(b, a, x), atol=tolerance * abs(x).max())


@pytest.mark.usefixtures("reference_kernel")
class TestTensors:
    @pytest.mark.parametrize(
        ("taps", "length", "turn"), [(3, 4, 1), (1, 1, 1), (3, 0, 1), (2, 3, 1 + 0.5j)]
    )
    def test_gradients_in_every_argument(self, taps, length, turn):
        arrays = B[:taps], A, noise(4, 2), noise(2, 1)
        tensors = [torch.tensor(array * turn, requires_grad=True) for array in arrays]

        def both(b, a, x, zi):
            x = x[:length]
            return torch.cat([*lfilter(b, a, x, 0, zi), lfilter(b, a, x, 0)])

        assert torch.autograd.gradcheck(both, tensors, fast_mode=True, check_forward_ad=True)
        assert torch.autograd.gradgradcheck(both, tensors, fast_mode=True)

    def test_values_match_scipy(self):
        x, zi = noise(7, 2), noise(2, 2)
        results = lfilter(B, A, torch.tensor(x), 0, zi)
        expected = signal.lfilter(B, A, x, 0, zi)
        np.testing.assert_allclose(torch.cat(results).numpy(), np.concatenate(expected))

    def test_a_python_number_does_not_widen_tensors(self):
        assert lfilter(torch.ones(2), 1, torch.ones(4)).dtype == torch.float32

    def test_vmap_over_filters(self):
        x, filters = torch.tensor(noise(5)), np.array([A, 2 * A])
        y = torch.vmap(lambda a: lfilter(B, a, x))(torch.tensor(filters))
        np.testing.assert_allclose(y.numpy(), [signal.lfilter(B, a, x.numpy()) for a in filters])
        _, zf = torch.vmap(lambda a: lfilter(B, a, x, zi=[1, 2]))(torch.tensor(filters))
        np.testing.assert_allclose(zf[1].numpy(), signal.lfilter(B, 2 * A, x.numpy(), zi=[1, 2])[1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"a": [0, 1]}, r"a\[0\] holds 0"),
        ({"a": []}, "a has shape"),
        ({"b": [[1, 2]]}, "b has shape"),
        ({"b": None}, "b is None"),
        ({"x": 1.0}, r"x has shape \(\)"),
        ({"x": ["one"]}, "x has the type"),
        ({"axis": 2}, "axis is 2"),
        ({"axis": 0.0}, "axis is 0.0"),
        ({"zi": [0, 0]}, r"expected \(3, 2\)"),
        ({"zi": np.zeros((3, 1))}, r"expected \(3, 2\)"),
        ({"zi": np.zeros((2, 2))}, r"expected \(3, 2\)"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(allpole.AllpoleError, match=message):
        lfilter(**{"b": B, "a": A, "x": np.ones((3, 5))} | changes)
