import math

import numpy as np
import pytest
import torch
from scipy import signal

import allpole
from allpole import design, stability
from allpole._stability._frozen import largest_pole
from allpole.protocol import Timing
from support.exact_stability import is_stable

ALTERNATING = np.tile([[-1.5, 0.75], [1.5, 0.75]], (100, 1))


@pytest.fixture
def reference_kernel():
    """For short tests of other orders and types, each of which Numba would have to compile."""
    with allpole.use_backend("numpy"):
        yield


def radius_of(row):
    return abs(np.roots([1, *row])).max()


@pytest.mark.parametrize("backend", ["numpy", "numba"])
def test_stable_rows_that_diverge(backend):
    report = stability(ALTERNATING[:41], backend=backend)
    assert not report.stable
    assert not report
    assert report.max_radius == pytest.approx(math.sqrt(0.75))
    assert report.growth == pytest.approx(1.07e11, rel=5e-3)
    assert (report.growth_from, report.growth_at) == ((0,), (40,))
    assert "each row is stable, but the changes" in str(report)
    assert "1.07e+11 at sample 40" in str(report)


def test_finds_a_late_burst_in_one_filter_of_a_batch():
    a = np.tile([-0.5, 0.1], (1, 2, 20000, 1))
    a[0, 1, 15000:15012] = ALTERNATING[:12]
    a[0, 0] = np.poly([0.9999999] * 2)[1:]  # Louder than the burst, but stable.
    report = stability(a)
    assert not report.stable
    assert report.growth_at[:2] == (0, 1)
    assert 14995 < report.growth_from[2] < report.growth_at[2] < 15015
    impulse = np.arange(20000) == report.growth_from[2]
    assert abs(allpole.forward(impulse, a[0, 1])[report.growth_at[2]]) == pytest.approx(
        report.growth
    )


def test_says_where_float32_overflows():
    a = np.tile(ALTERNATING, (20, 1))  # Long enough to overflow float64 too.
    report = stability(a)
    impulse = allpole.forward(np.arange(200) == 0, ALTERNATING)
    expected = np.argmax(abs(impulse) > np.finfo(np.float32).max)
    assert report.float32_overflow_at[0] == pytest.approx(expected, abs=6)
    assert 1e98 < report.growth < 1e103
    assert not report.float32_ok
    assert f"overflows at sample {report.float32_overflow_at[0]}" in str(report)


@pytest.mark.parametrize("q", [0.5, 5, 50])
@pytest.mark.parametrize("interpolation", ["linear", "hold"])
def test_a_resonant_sweep_is_not_mistaken_for_divergence(q, interpolation):
    cutoff_hz = 600 * 20 ** np.sin(np.linspace(0, 30, 1500))
    _, a = design.biquad("lowpass", cutoff_hz, q=q, sample_rate=48000)
    report = stability(a, hop=32, interpolation=interpolation)
    assert report.stable
    assert report.growth > 20


def test_slow_parametric_resonance():
    # A swing: the frequency is pumped at twice its own rate.
    angle = 0.1 * (1 + 0.02 * np.sin(0.2 * np.arange(30000)))
    a = np.stack([-2 * 0.9998 * np.cos(angle), np.full(30000, 0.9998**2)], axis=-1)
    report = stability(a)
    assert report.max_radius == pytest.approx(0.9998)
    assert not report.stable
    # Mathieu's equation: the exponent is depth * angle / 2, less the damping.
    samples = report.growth_at[0] - report.growth_from[0]
    assert math.log(report.growth * 0.1) / samples == pytest.approx(0.001 - 0.0002, rel=0.05)


def test_constant_filter_agrees_with_its_impulse_response():
    a = [-1.8, 0.9]
    report = stability(a)
    assert report.growth == pytest.approx(signal.lfilter([1], [1, *a], np.arange(99) == 0).max())
    assert report.modulation_gain == pytest.approx(1)
    assert report.float32_error < 1e-5
    assert str(report).startswith("Stable, and float32 is precise enough.")


@pytest.mark.usefixtures("reference_kernel")
def test_coefficients_that_rounding_makes_unstable():
    a = signal.butter(5, 48, "high", fs=16000)[1][1:]
    report = stability(a, length=500)
    assert (report.stable, report.float32_ok) == (True, False)
    assert (round(report.max_radius, 3), round(report.float32_radius, 3)) == (0.994, 1.037)
    assert "float64" in str(report)
    assert not stability(np.float32(a), length=500).stable


@pytest.mark.slow
def test_crowded_poles_are_not_mistaken_for_divergence():
    a = signal.butter(4, 1e-4)[1][1:]
    report = stability(a)
    assert (report.stable, report.float32_ok) == (True, False)
    assert report.modulation_gain == pytest.approx(1)


@pytest.mark.usefixtures("reference_kernel")
def test_float32_error_is_what_a_user_would_measure():
    a, x = np.poly([0.95] * 4)[1:], np.random.default_rng(1).standard_normal(3000)
    y, single = allpole.forward(x, a), allpole.forward(np.float32(x), np.float32(a))
    report = stability(a, length=3000)
    assert 0.5 < report.float32_error * np.linalg.norm(y) / np.linalg.norm(single - y) < 2
    assert (report.stable, report.float32_ok) == (True, False)


@pytest.mark.usefixtures("reference_kernel")
def test_unstable_between_two_stable_rows():
    a = np.array([np.poly([0.9] * 3), np.poly([0.9j, -0.9j, -0.9])])[:, 1:]
    assert stability(a, hop=16, interpolation="hold").max_radius < 0.91
    radii = [radius_of(Timing(16, True).row_at(a, n)) for n in range(32)]
    report = stability(a, hop=16)
    assert report.max_radius == pytest.approx(max(radii))
    assert report.max_radius_at == (np.argmax(radii),)
    assert "outside the unit circle" in str(report)


def test_a_last_row_counts_only_as_far_as_it_is_reached():
    report = stability([[0, 0], [0, 2]], hop=10, length=3)
    assert (report.max_radius, report.max_radius_at) == (pytest.approx(math.sqrt(0.4)), (2,))


@pytest.mark.parametrize("a", [[-1, 0], [-2, 1], [0, 1], [-2 * math.cos(0.3), 1], [1e200, 1e300]])
def test_poles_on_the_circle_or_far_outside(a):
    report = stability(a, length=100)
    assert not report.stable
    assert str(report).startswith("Unstable: a pole")


@pytest.mark.parametrize("order", [1, 2, 3, 8])
@pytest.mark.parametrize("timing", [Timing(), Timing(7, False), Timing(7, True)])
@pytest.mark.parametrize("turn", [1, np.exp(0.7j)])
def test_search_finds_what_solving_every_row_finds(order, timing, turn):
    rng = np.random.default_rng(order)
    a = design.reflection_to_direct(rng.uniform(-0.7, 0.7, (3, -(-90 // timing.hop), order)) * turn)
    radii = np.array([[radius_of(timing.row_at(own, n)) for n in range(90)] for own in a])
    pole = largest_pole(a, timing, 90)
    assert pole.radius == pytest.approx(radii.max(), abs=1e-8)
    assert radii[pole.filter, pole.sample] == pytest.approx(pole.radius)


@pytest.mark.parametrize("poles", [[0.0] * 3, [0.9, 0.5], [0.99] * 4])
def test_one_outlier_among_many_ties(poles):
    a = np.tile(np.poly(poles)[1:], (2, 40000, 1))
    a[1, 34567] = np.poly([poles[0] + 0.005, *poles[1:]])[1:]
    pole = largest_pole(a, Timing(), 40000)
    assert pole[1:] == (1, 34567)
    assert is_stable(a[1, 34567], pole.radius + 1e-6)
    assert not is_stable(a[1, 34567], pole.radius - 1e-6)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_points_at_the_first_coefficient_that_is_not_finite(bad):
    a = np.zeros((2, 9, 2))
    a[0, 7, 0] = a[1, 4, 1] = bad
    report = stability(a, hop=10)
    assert (report.stable, report.float32_ok, report.max_radius_at) == (False, False, (1, 40))
    assert "NaN or infinite at sample 40 of batch row [1]" in str(report)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_tensors_give_the_same_report(dtype):
    tensor = torch.tensor(ALTERNATING[:41], dtype=dtype, requires_grad=True)
    assert stability(tensor) == stability(ALTERNATING[:41])


@pytest.mark.usefixtures("reference_kernel")
def test_complex_pole():
    report = stability(torch.tensor([0.5j]).conj(), length=100)
    assert (report.max_radius, report.growth, report.stable) == (0.5, 1, True)
    assert report.modulation_gain <= 1 + 1e-12


@pytest.mark.parametrize("shape", [(0,), (0, 2), (0, 5, 2), (5, 0)])
def test_nothing_to_filter(shape):
    report = stability(np.zeros(shape))
    assert (report.stable, report.float32_ok, report.max_radius_at) == (True, True, None)
    assert "nothing" in str(report)


@pytest.mark.parametrize(
    ("a", "options", "message"),
    [
        (None, {}, "a is None"),
        (0.5, {}, "a is a scalar"),
        ([0.5], {"hop": 0}, "hop is 0"),
        ([0.5], {"length": -1}, "length is -1"),
        ([0.5], {"backend": "nmba"}, "unknown backend"),
        (ALTERNATING, {"length": 7}, "200 rows for 7 samples"),
    ],
)
def test_mistakes_are_named(a, options, message):
    with pytest.raises(allpole.AllpoleError, match=message):
        stability(a, **options)
