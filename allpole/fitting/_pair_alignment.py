"""Finds how far one recording lies behind another, and whether they are the same take."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

_EXCERPT_SAMPLES = 2**20
_ONSET_LEVEL = 0.05
_WHITENING_BANDS = 256
_WHITENING_FLOOR = 1e-4


class Match(NamedTuple):
    """`wet[n + latency]` goes with `dry[n]`; `likeness` is from 0, unrelated, to 1."""

    latency: int
    likeness: float


def find_match(dry: np.ndarray, wet: np.ndarray) -> Match:
    """Match two mono signals, neither silent, at the peak of their whitened correlation.

    Whitening leaves one sharp peak, at the first arrival, where a phaser's phase shift or a
    bass note's period would give several.
    """
    dry_start, wet_start = _excerpt_start(dry), _excerpt_start(wet)
    dry = dry[dry_start : dry_start + _EXCERPT_SAMPLES]
    wet = wet[wet_start : wet_start + _EXCERPT_SAMPLES]
    size = fft.next_fast_len(dry.size + wet.size, real=True)
    dry_spectrum, wet_spectrum = (fft.rfft(_normalised(x), size) for x in (dry, wet))
    power = np.sqrt(_smoothed_power(dry_spectrum) * _smoothed_power(wet_spectrum))
    weight = 1 / np.sqrt(power + _WHITENING_FLOOR * power.max())
    dry_spectrum *= weight
    wet_spectrum *= weight
    peak = int(np.abs(fft.irfft(wet_spectrum * dry_spectrum.conj(), size)).argmax())
    lag = peak if peak < wet.size else peak - size

    shortest = min(dry.size, wet.size)
    dry = fft.irfft(dry_spectrum, size)[max(-lag, 0) : dry.size]
    wet = fft.irfft(wet_spectrum, size)[max(lag, 0) : wet.size]
    overlap = min(dry.size, wet.size)
    dry, wet = dry[:overlap], wet[:overlap]
    energy = float(np.linalg.norm(dry) * np.linalg.norm(wet))
    correlation = abs(float(dry @ wet)) / energy if energy else 0.0
    # Any two takes can agree over a sliver, such as one note at the end of one of them.
    likeness = correlation * min(4 * overlap / shortest, 1)
    return Match(lag + wet_start - dry_start, likeness)


def _excerpt_start(x: np.ndarray) -> int:
    """Skip a long silence at the start, but keep the first attack."""
    level = np.abs(x)
    onset = int((level > _ONSET_LEVEL * level.max()).argmax())
    return max(min(onset - _EXCERPT_SAMPLES // 16, x.size - _EXCERPT_SAMPLES), 0)


def _normalised(x: np.ndarray) -> np.ndarray:
    x = x - x.mean()
    return (x / np.abs(x).max()).astype(np.float32)


def _smoothed_power(spectrum: np.ndarray) -> np.ndarray:
    power = np.abs(spectrum).astype(np.float64) ** 2
    width = max(spectrum.size // _WHITENING_BANDS, 1)
    return np.maximum(ndimage.uniform_filter1d(power, width), 0)
