"""The pitch of a monophonic note, by the normalised difference function of YIN."""

from typing import NamedTuple

import numpy as np
from scipy import fft, signal

from allpole.models.synth._pitch import hz_to_midi, midi_to_hz

LOWEST_HZ = 25.0
HIGHEST_HZ = 1400.0
# A dip below this means that the signal repeats.
PERIODIC = 0.3
SAME_PITCH_SEMITONES = 0.6
# A filter's resonance repeats too, and would be taken for the pitch unless it is turned down.
_TILT_HZ = 300.0
_RUMBLE_HZ = 20.0
_ANALYSIS_RATE = 12000
# Multiples of the period dip as deep as the period: take the first dip this near the deepest.
_DIP_RATIO, _DIP_MARGIN = 1.5, 0.04
_LONGEST_EXCERPT_S = 0.5
_DIP_REACH = 0.2  # Periods.


class Pitch(NamedTuple):
    """An estimate. `aperiodicity` is 0 for a signal that repeats exactly and near 1 for noise."""

    midi_pitch: float
    aperiodicity: float


class LowBand:
    """The lowest harmonics of a recording, at a reduced `sample_rate`."""

    def __init__(self, audio: np.ndarray, sample_rate: float) -> None:
        factor = max(1, int(sample_rate // _ANALYSIS_RATE))
        self.sample_rate = sample_rate / factor
        band_hz = [_RUMBLE_HZ, _TILT_HZ]
        sections = signal.butter(2, band_hz, "bandpass", fs=self.sample_rate, output="sos")
        self.samples = signal.sosfilt(sections, signal.resample_poly(audio, 1, factor))

    def pitch(self, start_s: float, end_s: float) -> Pitch:
        """Estimate the pitch between two times. It takes nearly two periods to find one."""
        end_s = min(end_s, start_s + _LONGEST_EXCERPT_S)
        first, last = (max(0, round(time_s * self.sample_rate)) for time_s in (start_s, end_s))
        excerpt = self.samples[first:last]
        shortest = max(2, int(self.sample_rate / HIGHEST_HZ))
        longest = min(int(self.sample_rate / LOWEST_HZ), int(0.6 * len(excerpt)))
        if longest <= shortest + 2 or not excerpt.any():
            return Pitch(np.nan, 1.0)

        difference = _difference(excerpt, longest + 2)
        lags = np.arange(len(difference))
        relative = difference * lags / np.maximum(np.cumsum(difference), 1e-12)
        dips = signal.argrelmin(relative)[0]
        dips = dips[dips >= shortest]
        if not dips.size:
            return Pitch(np.nan, 1.0)
        lag = dips[np.argmax(relative[dips] <= _DIP_RATIO * relative[dips].min() + _DIP_MARGIN)]
        period = _interpolate_dip(difference, lag)
        return Pitch(hz_to_midi(self.sample_rate / period), float(relative[lag]))

    def refine(self, start_s: float, end_s: float, midi_pitch: float) -> float:
        """Sharpen a pitch on ever more periods, until it keeps in phase over the whole note."""
        excerpt = self.samples[round(start_s * self.sample_rate) : round(end_s * self.sample_rate)]
        period = self.sample_rate / midi_to_hz(midi_pitch)
        if not excerpt.any():
            return midi_pitch
        difference = _difference(excerpt, len(excerpt))
        count = 2
        while (count + 0.5) * period < len(excerpt) / 2:
            first, last = (round((count + side * _DIP_REACH) * period) for side in (-1, 1))
            lag = first + int(difference[first : last + 1].argmin())
            if lag in (first, last) or difference[lag] > PERIODIC:
                break
            period = _interpolate_dip(difference, lag) / count
            count *= 2
        return hz_to_midi(self.sample_rate / period)


def _interpolate_dip(difference: np.ndarray, lag: int) -> float:
    before, at, after = difference[lag - 1 : lag + 2]
    return lag + np.clip((before - after) / max(2 * (before - 2 * at + after), 1e-12), -1, 1)


def _difference(excerpt: np.ndarray, lag_count: int) -> np.ndarray:
    """Return 1 minus the correlation coefficient at each lag, which a decay does not raise."""
    size = fft.next_fast_len(len(excerpt) + lag_count, real=True)
    correlation = fft.irfft(np.abs(fft.rfft(excerpt, size)) ** 2, size)[:lag_count]
    head = np.cumsum(excerpt**2)[::-1][:lag_count]
    tail = np.cumsum(excerpt[::-1] ** 2)[::-1][:lag_count]
    return np.maximum(1 - correlation / np.maximum(np.sqrt(head * tail), 1e-6 * head[0]), 0)
