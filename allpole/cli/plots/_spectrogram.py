"""The spectrogram that the pictures share."""

import numpy as np
from scipy import fft, signal


def spectrogram(
    x: np.ndarray, seconds: np.ndarray, sample_rate: float, window_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies above 0, and all channels' level in dB by frequency and time."""
    window = signal.get_window("hann", max(round(window_s * sample_rate), 16))
    firsts = np.round(seconds * sample_rate).astype(int) - window.size // 2
    frames = firsts[:, None] + np.arange(window.size)
    spectra = (fft.rfft(row.take(frames, mode="clip") * window) for row in np.atleast_2d(x))
    power = np.asarray(sum(np.abs(spectrum) ** 2 for spectrum in spectra))
    return fft.rfftfreq(window.size, 1 / sample_rate)[1:], 10 * np.log10(power.T[1:] + 1e-60)
