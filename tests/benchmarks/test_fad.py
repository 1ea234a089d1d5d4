"""The benchmarks' Fréchet Audio Distance."""

import numpy as np
import pytest
import torch

from _paper import fad


def sample(mean, covariance, rows, seed):
    """Rows that have exactly this mean and this covariance."""
    noise = np.random.default_rng(seed).standard_normal((rows, len(mean)))
    white = np.linalg.qr(noise - noise.mean(0))[0] * np.sqrt(rows - 1)
    return mean + white @ np.linalg.cholesky(covariance).T


def notes(pitch_hz, seed):
    phases = np.random.default_rng(seed).random((16, 1))
    return (np.arange(6000) * pitch_hz / 48000 + phases) % 1 - 0.5


def test_two_gaussians_have_the_closed_form_distance():
    one, other = np.array([[2.0, 0.9], [0.9, 1]]), np.array([[0.5, -0.3], [-0.3, 3]])
    # For a 2 x 2 matrix, the square root's trace follows from the trace and the determinant.
    root_trace = np.sqrt(np.trace(one @ other) + 2 * np.sqrt(np.linalg.det(one @ other)))
    expected = 3**2 + 4**2 + np.trace(one + other) - 2 * root_trace
    found = fad.frechet_distance(sample([1, 2], one, 50, 0), sample([4, -2], other, 80, 1))
    assert found == pytest.approx(expected, rel=1e-12)


def test_the_distance_holds_with_fewer_rows_than_features():
    x = np.random.default_rng(0).standard_normal((5, 40))
    x -= x.mean(0)
    assert fad.frechet_distance(x, 3 * x) == pytest.approx(2**2 * x.var(0, ddof=1).sum(), rel=1e-12)


def test_notes_are_joined_with_fades_of_32_samples():
    ramp = np.arange(32) / 32
    expected = np.tile(np.r_[ramp, np.ones(36), ramp[::-1]], 2)
    np.testing.assert_array_equal(fad.join_notes(np.ones((2, 100))), expected)


@pytest.mark.slow
def test_whisper_hears_a_new_pitch_as_further_than_new_phases():
    try:
        embed = fad.EMBEDDINGS["whisper-tiny"]()
    except OSError as error:
        pytest.skip(f"openai/whisper-tiny cannot be downloaded: {error}")
    assert embed(np.zeros(fad.RATE)).shape == (50, 384)
    near, far = (fad.audio_distance(embed, notes(110, 0), notes(hz, 1), 48000) for hz in (110, 440))
    assert 0 < 3 * near < far


def test_vggish_loads_weights_in_the_published_layout(tmp_path):
    widths = {
        0: (64, 1),
        3: (128, 64),
        6: (256, 128),
        8: (256, 256),
        11: (512, 256),
        13: (512, 512),
    }
    shapes = {f"features.{index}": (*pair, 3, 3) for index, pair in widths.items()}
    dense = {0: (4096, 12288), 2: (4096, 4096), 4: (128, 4096)}
    shapes |= {f"embeddings.{index}": shape for index, shape in dense.items()}
    state = {}
    for name, shape in shapes.items():  # Each layer takes a mean, which keeps the file small.
        state[f"{name}.weight"] = torch.tensor(1 / np.prod(shape[1:])).float().expand(shape)
        state[f"{name}.bias"] = torch.zeros(shape[0])
    torch.save(state, tmp_path / "weights.pth")
    noise = np.random.default_rng(0).standard_normal(fad.RATE)
    quiet, loud = fad.load_vggish(str(tmp_path / "weights.pth"))(np.r_[noise, 10 * noise])
    assert quiet.shape == (128,)
    assert (loud > quiet).all()


def test_a_tone_falls_in_its_mel_band():
    mel = np.log1p(np.array([125, 1000, 7500]) / 700)
    patches = fad.vggish_patches(np.sin(2 * np.pi * 1000 / fad.RATE * np.arange(fad.RATE)))
    assert patches.shape == (1, 96, 64)
    assert (patches.argmax(-1) == round(65 * (mel[1] - mel[0]) / (mel[2] - mel[0])) - 1).all()
