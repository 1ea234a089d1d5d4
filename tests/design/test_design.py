import math
from typing import get_args

import numpy as np
import pytest
import torch
from scipy import signal

import allpole
from allpole import design
from allpole.design._cookbook import Kind
from support.exact_stability import is_stable

RATE = 48000
KINDS = get_args(Kind)


def gain_for(kind, gain_db=6.0):
    return {"gain_db": gain_db} if kind == "peaking" or "shelf" in kind else {}


def response(b, a, frequency_hz):
    return signal.freqz(b, [1, *a], worN=frequency_hz, fs=RATE)[1]


def uniform(*shape, low=-0.9, high=0.9):
    return np.random.default_rng(shape).uniform(low, high, shape)


def joined(pair):
    return (torch.cat if torch.is_tensor(pair[0]) else np.concatenate)(pair, -1)


# Each takes values from 0.1 to 0.9, of shape (..., 4).
DESIGNS = {
    "triangle": lambda v: design.stability_triangle(v[..., :2]),
    "stable": lambda v: design.stable_coefficients(4 * v),
    "step_up": design.reflection_to_direct,
    "step_down": lambda v: design.direct_to_reflection(v / 4),
    "to_coefficient": lambda v: design.time_to_coefficient(v, sample_rate=10),
    "to_time": lambda v: design.coefficient_to_time(v, sample_rate=10),
    "cascade": lambda v: joined(design.cascade([(v, v[..., :2]), (None, v[..., 1:]), (v, None)])),
    "response": lambda v: abs(design.frequency_response(v, v / 4, 3, sample_rate=10)),
    "lowpass": lambda v: joined(design.biquad("lowpass", v[..., 0], q=v[..., 1], sample_rate=2)),
    "peaking": lambda v: joined(
        design.biquad("peaking", 0.3, bandwidth_octaves=v[..., 0], gain_db=v[..., 1], sample_rate=2)
    ),
    "shelf": lambda v: joined(
        design.biquad("lowshelf", v[..., 0], shelf_slope=v[..., 1], gain_db=6, sample_rate=2)
    ),
}


@pytest.mark.parametrize("name", DESIGNS)
class TestEveryDesign:
    values = uniform(2, 4, low=0.1)

    def test_tensors_match_arrays_and_vmap(self, name):
        expected, tensor = DESIGNS[name](self.values), torch.tensor(self.values)
        np.testing.assert_allclose(DESIGNS[name](tensor).numpy(), expected, atol=1e-13)
        np.testing.assert_allclose(torch.vmap(DESIGNS[name])(tensor).numpy(), expected, atol=1e-13)

    def test_cupy_matches_numpy(self, name):
        try:
            allpole._registry.load("cupy")
        except allpole.UnavailableError as error:
            pytest.skip(str(error))
        single = self.values.astype(np.float32)
        result = DESIGNS[name](pytest.importorskip("cupy").asarray(single)).get()
        np.testing.assert_allclose(result, DESIGNS[name](single), 1e-5, 1e-5, strict=True)

    def test_float32_stays_float32(self, name):
        single = self.values.astype(np.float32)
        assert DESIGNS[name](single).dtype == np.float32
        assert DESIGNS[name](torch.tensor(single)).dtype == torch.float32

    def test_first_and_second_derivatives(self, name):
        tensor = torch.tensor(self.values, requires_grad=True)
        assert torch.autograd.gradcheck(DESIGNS[name], tensor)
        assert torch.autograd.gradgradcheck(DESIGNS[name], tensor)

    @pytest.mark.slow
    @pytest.mark.filterwarnings("error::UserWarning")
    def test_compiles_as_one_graph(self, name):
        compiled = torch.compile(DESIGNS[name], backend="eager", fullgraph=True)
        tensor = torch.tensor(self.values)
        torch.testing.assert_close(compiled(tensor), DESIGNS[name](tensor))

    def test_stays_on_the_device(self, name):
        assert DESIGNS[name](torch.empty(2, 4, device="meta")).device.type == "meta"

    def test_empty_batch(self, name):
        assert DESIGNS[name](np.zeros((0, 4))).shape == (0, *DESIGNS[name](self.values).shape[1:])

    def test_nan_stays_in_its_row(self, name):
        result = DESIGNS[name](torch.tensor(self.values * [[np.nan], [1]]))
        assert result[0].isnan().any()
        assert result[1].isfinite().all()


@pytest.mark.parametrize("kind", KINDS)
def test_biquad_is_the_bilinear_transform_of_the_cookbook_prototype(kind):
    q, big_a = 1.7, 10 ** (6 / 40)
    shelf = math.sqrt(big_a) / q
    numerator, denominator = {
        "lowpass": ([1], [1, 1 / q, 1]),
        "highpass": ([1, 0, 0], [1, 1 / q, 1]),
        "bandpass": ([1 / q, 0], [1, 1 / q, 1]),
        "bandpass_skirt": ([1, 0], [1, 1 / q, 1]),
        "notch": ([1, 0, 1], [1, 1 / q, 1]),
        "allpass": ([1, -1 / q, 1], [1, 1 / q, 1]),
        "peaking": ([1, big_a / q, 1], [1, 1 / (big_a * q), 1]),
        "lowshelf": (big_a * np.array([1, shelf, big_a]), [big_a, shelf, 1]),
        "highshelf": (big_a * np.array([big_a, shelf, 1]), [1, shelf, big_a]),
    }[kind]
    expected_b, expected_a = signal.bilinear(
        numerator, denominator, fs=0.5 / math.tan(math.pi * 3000 / RATE)
    )
    b, a = design.biquad(kind, 3000, q=q, sample_rate=RATE, **gain_for(kind))
    np.testing.assert_allclose([*b, 1, *a], [*expected_b, *expected_a], atol=1e-14)


@pytest.mark.parametrize("kind", ["lowpass", "highpass"])
def test_default_q_is_butterworth(kind):
    b, a = design.biquad(kind, 440, sample_rate=RATE)
    np.testing.assert_allclose([b, [1, *a]], signal.butter(2, 440, kind, fs=RATE), rtol=1e-12)


def test_bandwidth_spans_the_half_power_points():
    b, a = design.biquad("bandpass", 100, bandwidth_octaves=2, sample_rate=RATE)
    # The Cookbook's correction for warping is exact to the square of the edge's angle, 7e-4.
    np.testing.assert_allclose(abs(response(b, a, [50, 200])) ** 2, 0.5, rtol=7e-4)


def test_shelf_slope_of_one_is_the_steepest_without_overshoot():
    def peak_db(slope):
        b, a = design.biquad("lowshelf", 1000, gain_db=12, shelf_slope=slope, sample_rate=RATE)
        return 20 * np.log10(abs(response(b, a, np.linspace(0, 2000, 200))).max())

    assert peak_db(1) == pytest.approx(12, abs=1e-9)
    assert peak_db(1.1) > 12.001


@pytest.mark.parametrize("frequency_hz", [0, -1, RATE / 2, RATE, [100, 0]])
def test_cutoff_at_the_edge_is_an_error_for_arrays(frequency_hz):
    with pytest.raises(allpole.ArgumentError, match=r"frequency_hz holds .* 24000 Hz"):
        design.biquad("lowpass", frequency_hz, sample_rate=RATE)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("width_name", ["q", "bandwidth_octaves"])
@pytest.mark.parametrize("kind", KINDS)
def test_edges_give_stable_rows_and_finite_gradients_for_tensors(kind, width_name, dtype):
    cutoffs = [[-1], [0], [1e-3], [3], [1000], [RATE / 2 - 3], [RATE / 2], [RATE]]
    frequency_hz = torch.tensor(cutoffs, dtype=dtype, requires_grad=True)
    width = torch.tensor([-1, 0, 1e-6, 0.7, 1e4, 1e12], dtype=dtype, requires_grad=True)
    options = {width_name: width, **gain_for(kind, -40)}
    b, a = design.biquad(kind, frequency_hz, sample_rate=RATE, **options)
    gradients = torch.autograd.grad(b.sum() + a.sum(), [frequency_hz, width])
    assert all(value.isfinite().all() for value in (b, a, *gradients))
    assert all(map(is_stable, a.reshape(-1, 2).tolist()))


def raw_values(order):
    """Outputs of a network, from tame to saturated, with the signs that pile poles up."""
    noise = np.random.default_rng(order).standard_normal((4, order))
    patterns = [*noise, np.ones(order), -np.ones(order), (-1.0) ** np.arange(order)]
    return np.concatenate([scale * np.array(patterns) for scale in (0.3, 2, 1e4)]).astype("f")


@pytest.mark.parametrize("order", [1, 2, 3, 6, 16])
@pytest.mark.parametrize("max_radius", [0.9999, 1])
def test_network_outputs_give_stable_float32_rows(order, max_radius):
    raw = torch.tensor(raw_values(order), requires_grad=True)
    a = design.stable_coefficients(raw, max_radius=max_radius)
    assert a.dtype == torch.float32
    assert all(map(is_stable, a.tolist()))
    assert torch.autograd.grad(a.sum(), raw)[0].isfinite().all()


def test_network_outputs_stay_in_the_triangle():
    a = design.stability_triangle(raw_values(2))
    assert all(map(is_stable, a.tolist()))
    np.testing.assert_allclose(design.stability_triangle([1e4, -1e4]), [1.998, 0.998001])


def test_small_raw_values_are_plain_reflection_coefficients():
    raw = uniform(3, 5)
    a = design.stable_coefficients(raw, max_radius=1)
    np.testing.assert_allclose(design.direct_to_reflection(a), np.tanh(raw), atol=1e-13)


def test_max_radius_bounds_the_poles():
    a = design.stable_coefficients([1e4, -1e4, 1e4], max_radius=0.5)
    assert abs(np.roots([1, *a])).max() == pytest.approx(0.5, abs=1e-3)


def test_reflection_coefficients_by_hand():
    np.testing.assert_allclose(design.reflection_to_direct([0.5, -0.25]), [0.375, -0.25])


@pytest.mark.parametrize("order", [0, 1, 2, 8])
@pytest.mark.parametrize("turn", [1, np.exp(0.7j)])
def test_reflection_round_trip(order, turn):
    reflection = uniform(3, order) * turn
    a = design.reflection_to_direct(reflection)
    assert all((abs(np.roots([1, *row])) < 1).all() for row in a)
    np.testing.assert_allclose(design.direct_to_reflection(a), reflection, atol=1e-11)
    assert not np.shares_memory(a, reflection)


def test_cascade_multiplies_each_row():
    b1, a1, a2, b3 = uniform(5, 3), uniform(2), uniform(4, 1, 3), uniform(2)
    b, a = design.cascade([(b1, a1), (None, a2), (b3, None)])
    np.testing.assert_allclose(b, [np.convolve(row, b3) for row in b1])
    np.testing.assert_allclose(a[:, 0], [np.convolve([1, *a1], [1, *r])[1:] for r in a2[:, 0]])


def test_cascade_of_nothing_is_the_identity():
    b, a = design.cascade([(None, None)])
    assert (b.tolist(), a.tolist()) == ([1], [])


def test_frequency_response_matches_scipy():
    b, a, frequency_hz = uniform(2, 4), uniform(2, 2) / 2, np.linspace(0, RATE / 2, 9)
    expected = [response(*row, frequency_hz) for row in zip(b, a, strict=True)]
    result = design.frequency_response(b, a, frequency_hz, sample_rate=RATE)
    np.testing.assert_allclose(result, expected, atol=1e-13)
    assert design.frequency_response(None, [-0.5], 0, sample_rate=RATE) == 2


def test_time_is_the_rise_from_10_to_90_percent():
    c = design.time_to_coefficient(0.01, sample_rate=RATE)
    step = signal.lfilter([c], [1, c - 1], np.ones(2000))
    assert np.count_nonzero((step > 0.1) & (step < 0.9)) == pytest.approx(480, abs=1)


def test_long_times_survive_float32():
    time_s = np.float32([1e-4, 0.1, 1000])
    c = design.time_to_coefficient(time_s, sample_rate=RATE)
    np.testing.assert_allclose(design.coefficient_to_time(c, sample_rate=RATE), time_s, rtol=1e-6)


@pytest.mark.parametrize(
    ("convert", "values", "expected"),
    [
        (design.time_to_coefficient, [-1, 0, math.inf], [1, 1, 0]),
        (design.coefficient_to_time, [-1.0, 0, 1, 2], [math.inf, math.inf, 0, 0]),
    ],
)
def test_ends_of_the_time_range_have_finite_gradients(convert, values, expected):
    tensor = torch.tensor(values, requires_grad=True)
    result = convert(tensor, sample_rate=RATE)
    assert result.tolist() == expected
    assert torch.autograd.grad(result.sum(), tensor)[0].isfinite().all()


def cookbook(kind, frequency_hz=100, sample_rate=RATE, **options):
    return design.biquad(kind, frequency_hz, sample_rate=sample_rate, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cookbook("low"), "kind is 'low'"),
        (lambda: cookbook("peaking"), "needs gain_db"),
        (lambda: cookbook("notch", gain_db=3), "no gain_db"),
        (lambda: cookbook("notch", q=0), "q holds 0"),
        (lambda: cookbook("notch", q=1, bandwidth_octaves=1), "only one"),
        (lambda: cookbook("notch", shelf_slope=1), "for shelves"),
        (lambda: cookbook("lowshelf", gain_db=24, shelf_slope=9), "less steep"),
        (lambda: cookbook("notch", [1, 2], q=[1, 2, 3]), "do not broadcast"),
        (lambda: cookbook("notch", 1j), "frequency_hz is complex"),
        (lambda: cookbook("notch", None), "frequency_hz is None"),
        (lambda: cookbook("notch", sample_rate=0), "sample_rate is 0"),
        (lambda: design.stability_triangle([1, 2, 3]), r"\(\.\.\., 2\)"),
        (lambda: design.stable_coefficients([1], max_radius=2), "max_radius"),
        (lambda: design.stable_coefficients([1], max_range_db=0), "max_range_db"),
        (lambda: design.reflection_to_direct(0.5), "reflection is a scalar"),
        (lambda: design.cascade([]), "empty"),
        (lambda: design.cascade([np.ones(3)]), "not a pair"),
        (lambda: design.cascade([([], [1])]), "no coefficients"),
        (lambda: design.frequency_response([1], [0], [[1]], sample_rate=8), "frequency_hz has"),
        (lambda: design.time_to_coefficient(-1, sample_rate=8), "time_s holds -1"),
        (lambda: design.coefficient_to_time(2, sample_rate=8), "coefficient holds 2"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(allpole.AllpoleError, match=message):
        call()


@pytest.mark.parametrize("x", [np.ones(4, np.float32), torch.ones(4)])
def test_biquad_gives_the_type_that_is_asked_for(x):
    wide = design.biquad("lowpass", 1000, sample_rate=RATE)
    own = design.biquad("lowpass", 1000, sample_rate=RATE, dtype=x.dtype)
    assert wide[0].dtype == np.float64
    assert allpole.iir(x, *own, backend="numpy").dtype == x.dtype
    for rounded, exact in zip(own, wide, strict=True):
        assert type(rounded) is type(x)
        assert rounded.tolist() == exact.astype(np.float32).tolist()


def test_biquad_stays_stable_in_the_narrower_type():
    _, a = design.biquad("lowpass", 0.01, q=1e4, sample_rate=RATE, dtype="float32")
    assert is_stable(a.tolist())
    with pytest.raises(allpole.ArgumentTypeError, match="dtype is int16"):
        design.biquad("lowpass", 1000, sample_rate=RATE, dtype=np.int16)
