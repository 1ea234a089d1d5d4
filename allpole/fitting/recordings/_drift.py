"""Follows the latency through a take, and removes the slip between two devices' clocks."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from allpole.fitting.recordings._alignment import whitened_spectra

_WINDOWS = 16
_WINDOW_SAMPLES = 2**13
_MOST_DRIFT = 5e-4  # Crystals are made to within 1e-4.
_LEAST_REACH_SAMPLES = 64
_OVERSAMPLING = 8
_SPLINE_ORDER = 5
_LEAST_SHARE_OF_WINDOWS = 0.6
_LEAST_WINDOWS = 6
_MOST_WANDER_SAMPLES = 32
_LEAST_LIKENESS = 0.2  # Other notes in the same rhythm line up too, but reach half of this.

# A drift is believed if most windows lie on one line, which climbs far more than they scatter.
_ON_THE_LINE_SAMPLES = 1.0
_ON_THE_LINE_PER_SLIP = 0.1  # A phaser's sweep moves the peak by a few samples.
_LEAST_SLIP_SAMPLES = 1.0
_LEAST_SLIP_PER_SCATTER = 15.0


class Drift(NamedTuple):
    """The wet signal at `n + latency + slope * n` goes with `dry[n]`."""

    latency: float
    slope: float


def find_drift(dry: np.ndarray, wet: np.ndarray, latency: int) -> Drift | None:
    """Return the drift, if there clearly is one, given the latency somewhere in the take."""
    rough, is_clear = _measure(dry, wet, latency)
    if not is_clear:
        return None
    # The drift blurs each window's peak, so measure what is left once it has mostly gone.
    steady, latency = remove_drift(wet, rough)
    rest, stretch = _measure(dry, steady, latency)[0], 1 + rough.slope
    return Drift(
        rough.latency + stretch * (rest.latency - latency), rough.slope + stretch * rest.slope
    )


def stays_lined_up(dry: np.ndarray, wet: np.ndarray, latency: int) -> bool:
    """Tell whether most of the take lies near a guessed latency.

    A phaser with no dry path is a vibrato: its delay wanders, and leaves no peak in the whole.
    """
    times, lags, likenesses = _window_lags(dry, wet, latency)
    is_near = np.abs(lags - latency) < _MOST_WANDER_SAMPLES
    if not _is_most(is_near) or np.median(likenesses[is_near]) < _LEAST_LIKENESS:
        return False
    # The windows of a short stretch overlap, so one note that the takes share would fill them all.
    return bool(np.ptp(times) > max(min(dry.size, wet.size) / 2, _LEAST_WINDOWS * _WINDOW_SAMPLES))


def remove_drift(wet: np.ndarray, drift: Drift) -> tuple[np.ndarray, int]:
    """Return the wet signal on the dry one's clock, and the whole latency that remains."""
    latency, stretch = round(drift.latency), 1 + drift.slope
    origin = drift.latency - stretch * latency
    length = math.floor((wet.size - 1 - origin) / stretch) + 1
    steady = ndimage.affine_transform(
        wet, [[stretch]], origin, (length,), order=_SPLINE_ORDER, mode="grid-constant"
    )
    return steady, latency


def _measure(dry: np.ndarray, wet: np.ndarray, latency: int) -> tuple[Drift, bool]:
    """Fit a line to the latencies of short windows, and tell whether it clearly climbs."""
    times, lags, _ = _window_lags(dry, wet, latency)
    if times.size < _LEAST_WINDOWS or not _is_most(on_line := _on_one_line(times, lags)):
        return Drift(latency, 0), False
    times, lags = times[on_line], lags[on_line]
    slope, intercept = np.polyfit(times, lags, 1)
    least_slip = max(_LEAST_SLIP_SAMPLES, _LEAST_SLIP_PER_SCATTER * np.std(lags - slope * times))
    return Drift(float(intercept), float(slope)), abs(slope) * np.ptp(times) >= least_slip


def _is_most(windows: np.ndarray) -> bool:
    return bool(windows.sum() >= max(_LEAST_WINDOWS, _LEAST_SHARE_OF_WINDOWS * windows.size))


def _window_lags(dry: np.ndarray, wet: np.ndarray, latency: int) -> np.ndarray:
    """Return the centre, latency and likeness of windows across the take. Skip silent ones."""
    first, last = max(-latency, 0), min(dry.size, wet.size - latency) - _WINDOW_SAMPLES
    if last - first < _WINDOW_SAMPLES:
        return np.empty((3, 0))
    reach = _LEAST_REACH_SAMPLES + math.ceil(_MOST_DRIFT * (last - first))
    points = []
    for start in np.linspace(first, last, _WINDOWS).astype(int):
        wet_start = max(start + latency - reach, 0)
        x = dry[start : start + _WINDOW_SAMPLES]
        y = wet[wet_start : start + latency + _WINDOW_SAMPLES + reach]
        if np.ptp(x) and np.ptp(y):
            lag, likeness = _match_window(x, y)
            points.append((start + _WINDOW_SAMPLES / 2, lag + wet_start - start, likeness))
    return np.reshape(points, (-1, 3)).T


def _match_window(dry: np.ndarray, wet: np.ndarray) -> tuple[float, float]:
    dry_spectrum, wet_spectrum, size = whitened_spectra(dry, wet)
    strength = np.abs(fft.irfft(wet_spectrum * dry_spectrum.conj(), _OVERSAMPLING * size))
    lag = strength.argmax() / _OVERSAMPLING
    # The peak of identical signals, counting only as much of the wet one as the dry one covers.
    perfect = 2 * np.linalg.norm(dry_spectrum) * np.linalg.norm(wet_spectrum) / strength.size
    perfect *= math.sqrt(dry.size / wet.size)
    return float(lag if lag < wet.size else lag - size), float(strength.max() / perfect)


def _on_one_line(times: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Mark the points near the Theil-Sen line, which windows of noise or of one tone miss."""
    one, other = np.triu_indices(times.size, 1)
    slope = np.median((lags[one] - lags[other]) / (times[one] - times[other]))
    slope = np.clip(slope, -_MOST_DRIFT, _MOST_DRIFT)
    intercepts, slip = lags - slope * times, abs(slope) * np.ptp(times)
    distances = np.abs(intercepts - np.median(intercepts))
    return distances < max(_ON_THE_LINE_SAMPLES, _ON_THE_LINE_PER_SLIP * slip)
