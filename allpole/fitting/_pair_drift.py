"""Finds and removes the slow slip between two devices that share no clock."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from allpole.fitting._pair_alignment import whitened_spectra

_WINDOWS = 16
_WINDOW_SAMPLES = 2**13
_MOST_DRIFT = 5e-4  # Crystals are made to within 1e-4.
_LEAST_REACH_SAMPLES = 64
_OVERSAMPLING = 8
_SPLINE_ORDER = 5

# A drift is believed if most windows lie on one line, which climbs far more than they scatter.
_ON_THE_LINE_SAMPLES = 1.0
_ON_THE_LINE_PER_SLIP = 0.1  # A phaser's sweep moves the peak by a few samples.
_LEAST_SHARE_ON_THE_LINE = 0.6
_LEAST_WINDOWS_ON_THE_LINE = 6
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


def _measure(dry: np.ndarray, wet: np.ndarray, latency: int) -> tuple[Drift, bool]:
    """Fit a line to the latencies of short windows, and tell whether it clearly climbs."""
    first, last = max(-latency, 0), min(dry.size, wet.size - latency) - _WINDOW_SAMPLES
    if last - first < _WINDOW_SAMPLES:
        return Drift(latency, 0), False
    reach = _LEAST_REACH_SAMPLES + math.ceil(_MOST_DRIFT * (last - first))
    points = []
    for start in np.linspace(first, last, _WINDOWS).astype(int):
        wet_start = max(start + latency - reach, 0)
        x = dry[start : start + _WINDOW_SAMPLES]
        y = wet[wet_start : start + latency + _WINDOW_SAMPLES + reach]
        if np.ptp(x) and np.ptp(y):
            points.append((start + _WINDOW_SAMPLES / 2, _fine_lag(x, y) + wet_start - start))
    if len(points) < _LEAST_WINDOWS_ON_THE_LINE:
        return Drift(latency, 0), False
    times, lags = np.transpose(points)
    on_line = _on_one_line(times, lags)
    if on_line.sum() < max(_LEAST_WINDOWS_ON_THE_LINE, _LEAST_SHARE_ON_THE_LINE * times.size):
        return Drift(latency, 0), False
    times, lags = times[on_line], lags[on_line]
    slope, intercept = np.polyfit(times, lags, 1)
    scatter = np.std(lags - slope * times)
    least_slip = max(_LEAST_SLIP_SAMPLES, _LEAST_SLIP_PER_SCATTER * scatter)
    return Drift(float(intercept), float(slope)), abs(slope) * np.ptp(times) >= least_slip


def remove_drift(wet: np.ndarray, drift: Drift) -> tuple[np.ndarray, int]:
    """Return the wet signal on the dry one's clock, and the whole latency that remains."""
    latency, stretch = round(drift.latency), 1 + drift.slope
    origin = drift.latency - stretch * latency
    length = math.floor((wet.size - 1 - origin) / stretch) + 1
    steady = ndimage.affine_transform(
        wet, [[stretch]], origin, (length,), order=_SPLINE_ORDER, mode="grid-constant"
    )
    return steady, latency


def _fine_lag(dry: np.ndarray, wet: np.ndarray) -> float:
    dry_spectrum, wet_spectrum, size = whitened_spectra(dry, wet)
    strength = np.abs(fft.irfft(wet_spectrum * dry_spectrum.conj(), _OVERSAMPLING * size))
    lag = strength.argmax() / _OVERSAMPLING
    return float(lag if lag < wet.size else lag - size)


def _on_one_line(times: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Mark the points near the Theil-Sen line, which windows of noise or of one tone miss."""
    one, other = np.triu_indices(times.size, 1)
    slope = np.median((lags[one] - lags[other]) / (times[one] - times[other]))
    slope = np.clip(slope, -_MOST_DRIFT, _MOST_DRIFT)
    intercepts, slip = lags - slope * times, abs(slope) * np.ptp(times)
    distances = np.abs(intercepts - np.median(intercepts))
    return distances < max(_ON_THE_LINE_SAMPLES, _ON_THE_LINE_PER_SLIP * slip)
