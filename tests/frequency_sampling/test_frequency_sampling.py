import numpy as np
import pytest
import torch
from scipy import signal

import allpole
from allpole import frequency_sampling
from allpole.protocol import Timing


def noise(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


def frame_by_frame(x, b, a, timing, window, frame_hop):
    """Filter each windowed piece of x in the time domain, with the rows at its centre."""
    centres = range(0, len(x) - 1 + frame_hop, frame_hop)
    offsets = np.arange(len(x)) - np.array(centres)[:, None] + window // 2
    weights = np.sin(np.pi * offsets / window) ** 2 * (offsets >= 0) * (offsets < window)
    return sum(
        signal.lfilter(timing.row_at(b, n), [1, *timing.row_at(a, n)], weight * x)
        for n, weight in zip(centres, weights / weights.sum(0), strict=True)
    )


@pytest.mark.parametrize(
    ("rows", "options", "timing", "window", "frame_hop"),
    [
        (13, {"hop": 8}, Timing(8, True), 32, 8),
        (14, {"hop": 8, "window": 64}, Timing(8, True), 64, 8),
        (13, {"hop": 8, "window": 12}, Timing(8, True), 12, 3),
        (13, {"hop": 8, "window": 12, "interpolation": "hold"}, Timing(8), 12, 3),
        (100, {"window": 21, "frame_hop": 10}, Timing(), 21, 10),
        (100, {"window": 2}, Timing(), 2, 1),
        (100, {"window": 3}, Timing(), 3, 1),
        (100, {"window": 128}, Timing(), 128, 32),
    ],
)
@pytest.mark.parametrize("turn", [1, np.exp(0.7j)])
def test_each_frame_is_filtered_with_its_own_row(rows, options, timing, window, frame_hop, turn):
    x, b, a = noise(100), noise(rows, 3), 0.2 * np.tanh(noise(rows, 2)) * turn
    y = frequency_sampling(x, b, a, fft_size=255, **options)
    np.testing.assert_allclose(y, frame_by_frame(x, b, a, timing, window, frame_hop), atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"window": 128}, {"window": 100, "frame_hop": 33}])
@pytest.mark.parametrize("taps", [1, 3, 40])
def test_constant_filter_that_dies_out_in_the_padding_is_exact(options, taps):
    x, b, a = noise(2, 300), noise(taps), [-0.5, 0.2]
    y = frequency_sampling(x, b, a, **options)
    np.testing.assert_allclose(y, signal.lfilter(b, [1, *a], x), atol=1e-12)


@pytest.mark.parametrize("group_samples", [1, 3 * 64, 5 * 64])
@pytest.mark.parametrize("rows", [1, 13])
def test_grouping_the_frames_changes_nothing(monkeypatch, group_samples, rows):
    x, b, a = noise(100), noise(3), 0.3 * noise(rows, 2)
    whole = frequency_sampling(x, b, a, hop=8, window=32)
    monkeypatch.setattr("allpole._frequency_sampling._spectral._CPU_GROUP_SAMPLES", group_samples)
    np.testing.assert_allclose(frequency_sampling(x, b, a, hop=8, window=32), whole, atol=1e-12)


def test_ringing_wraps_round_twice_the_next_power_of_two():
    y = frequency_sampling([1, 0, 0, 0, 0], None, [-0.9])
    np.testing.assert_allclose(y, 0.9 ** np.arange(5) / (1 - 0.9**16))


@pytest.mark.parametrize("options", [{}, {"window": 8}])
def test_no_zeros_and_no_poles_is_the_identity(options):
    x = noise(2, 30)[:, ::-1]
    np.testing.assert_allclose(frequency_sampling(x, None, None, **options), x, atol=1e-14)


def test_batch_axes_broadcast():
    x, b, a = noise(40), noise(3, 1, 1, 2), 0.1 * noise(2, 5, 2)
    y = frequency_sampling(x, b, a, hop=8)
    assert y.shape == (3, 2, 40)
    np.testing.assert_allclose(y[2, 1], frequency_sampling(x, b[2, 0], a[1], hop=8), atol=1e-14)


@pytest.mark.parametrize("shape", [(0,), (2, 0), (0, 5), (1,)])
@pytest.mark.parametrize("options", [{}, {"window": 8}])
def test_empty_and_short_signals(shape, options):
    x, a = torch.ones(shape), torch.zeros(1, requires_grad=True)
    y = frequency_sampling(x, [2], a, **options)
    torch.testing.assert_close(y, 2 * x.double())
    assert torch.autograd.grad(y.sum(), a)[0].item() == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize(("rows", "options"), [(1, {}), (4, {"hop": 3, "window": 8})])
def test_gradients(rows, options):
    arrays = noise(10), noise(rows, 2), 0.2 * noise(rows, 1)
    tensors = [torch.tensor(array, requires_grad=True) for array in arrays]
    assert torch.autograd.gradcheck(lambda *t: frequency_sampling(*t, **options), tensors)
    assert torch.autograd.gradgradcheck(lambda *t: frequency_sampling(*t, **options), tensors)


def test_autocast_changes_nothing():
    x, a = torch.tensor(noise(64)).float(), torch.tensor(0.1 * noise(8, 2)).float()
    with torch.autocast("cpu", torch.bfloat16):
        y = frequency_sampling(x, None, a, hop=8)
    assert torch.equal(y, frequency_sampling(x, None, a, hop=8))


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (16, {}, "window is missing"),
        (3, {"hop": 4}, "3 rows for 16 samples"),
        (1, {"window": 1}, "window is 1"),
        (1, {"window": 8.0}, "whole number"),
        (1, {"window": 8, "frame_hop": 5}, "at most 4"),
        (1, {"frame_hop": 2}, "without window"),
        (1, {"fft_size": 8}, "fft_size is 8; expected at least 16"),
    ],
)
def test_mistakes_are_named(rows, options, message):
    with pytest.raises(allpole.AllpoleError, match=message):
        frequency_sampling(np.ones(16), None, np.zeros((rows, 2)), **options)
