"""Measures a phaser's response over time, and the rate at which that response repeats."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, signal, sparse

MAX_RATE_HZ = 20.0

_LOWEST_HZ, _HIGHEST_HZ = 30.0, 18000.0
_BANDS_PER_OCTAVE = 8
_HOPS_PER_WINDOW = 3
_CHUNK_SAMPLES = 2**19
_QUIET_BAND = 1e-3  # Shares of the loudest band's power, and of a band's own mean power,
_QUIET_MOMENT = 0.1  # below which a measurement counts for less.

_RATES_PER_CYCLE = 24
_MULTIPLES = 48
_SHORT_OVERLAP = 0.03
_AS_ALIKE = 0.75
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Response(NamedTuple):
    """Wet over dry as a complex `gain`, `(times, bands)`, and the `weight` each value deserves."""

    seconds: np.ndarray
    frequency_hz: np.ndarray
    gain: np.ndarray
    weight: np.ndarray

    def variation(self) -> np.ndarray:
        """Return what is left of `gain` once each band's mean, a fixed filter, is taken out."""
        return self.gain - ratio((self.weight * self.gain).sum(0), self.weight.sum(0))


def spread_evenly(count: int) -> np.ndarray:
    """Return numbers from 0 to 1 that leave no large gap, yet keep step with no period."""
    return (0.5 + _GOLDEN_RATIO * np.arange(count)) % 1


def measure(dry: np.ndarray, wet: np.ndarray, sample_rate: float, window_s: float) -> Response:
    """Compare short-time spectra, of signals about equally loud, in bands of equal octaves."""
    hop = fft.next_fast_len(max(round(window_s * sample_rate / _HOPS_PER_WINDOW), 4), real=True)
    window = signal.get_window("hann", _HOPS_PER_WINDOW * hop)
    bin_hz = fft.rfftfreq(window.size, 1 / sample_rate)
    # A constant offset leaks into the first two bins.
    lowest, highest = max(_LOWEST_HZ, bin_hz[2]), min(_HIGHEST_HZ, 0.45 * sample_rate)
    bins = np.flatnonzero((lowest <= bin_hz) & (bin_hz <= highest))
    edges = np.unique(np.floor(_BANDS_PER_OCTAVE * np.log2(bin_hz[bins])), return_index=True)[1]

    frames = [np.lib.stride_tricks.sliding_window_view(x, window.size)[::hop] for x in (dry, wet)]
    powers, crosses, step = [], [], max(_CHUNK_SAMPLES // window.size, 1)
    wet_level = np.zeros(edges.size)
    for first in range(0, len(frames[0]), step):
        x, y = (fft.rfft(each[first : first + step] * window)[:, bins] for each in frames)
        powers.append(np.add.reduceat(x.real**2 + x.imag**2, edges, axis=1))
        crosses.append(np.add.reduceat(x.conj() * y, edges, axis=1))
        wet_level += np.add.reduceat((y.real**2 + y.imag**2).mean(0), edges) * len(y)
    power, cross = np.concatenate(powers), np.concatenate(crosses)

    # Where the wet recording is much the louder, it holds noise or hum.
    level = np.maximum(power.mean(0), wet_level / len(power))
    floor = _QUIET_MOMENT * (level + _QUIET_BAND * level.max())
    return Response(
        (hop * np.arange(len(power)) + window.size / 2) / sample_rate,
        np.add.reduceat(bin_hz[bins], edges) / np.diff(edges, append=bins.size),
        ratio(cross, power),
        ratio(power, power + floor),
    )


def fold(response: Response, rate_hz: float, *, phases: int, groups: int) -> Response:
    """Average the cycles of the LFO into at most `groups` cycles of `phases` moments each."""
    cycle, phase = np.divmod(response.seconds * rate_hz, 1)
    group = (cycle * groups / max(cycle[-1] + 1, groups)).astype(int)
    _, cell = np.unique(group * phases + (phase * phases).astype(int), return_inverse=True)
    merge = sparse.csr_array((np.ones(cell.size), (cell, np.arange(cell.size))))
    count, weight = merge.sum(1), merge @ response.weight
    return Response(
        (np.round(merge @ cycle / count) + merge @ phase / count) / rate_hz,
        response.frequency_hz,
        ratio(merge @ (response.weight * response.gain), weight),
        weight,
    )


def likely_rates(response: Response, count: int) -> list[tuple[float, float]]:
    """Return up to `count` rates in Hz, the likeliest first, each with a likeness up to 1.

    A rate is likely if moments a whole number of its cycles apart have the same response. That
    assumes nothing about the circuit or the shape of the LFO.
    """
    agreement, energy = _lagged_products(response)
    lags = response.seconds - response.seconds[0]
    duration = lags[-1]
    rates = np.arange(1, MAX_RATE_HZ * duration, 1 / _RATES_PER_CYCLE) / duration

    def likeness(rate_hz: np.ndarray) -> np.ndarray:
        sums = np.zeros((2, rate_hz.size))
        for share in spread_evenly(_MULTIPLES):
            lag = np.floor(1 + share * np.floor(duration * rate_hz)) / rate_hz
            sums += np.interp(lag, lags, agreement), np.interp(lag, lags, energy)
        # The two ends of a recording can be alike by chance.
        return ratio(sums[0], sums[1] + _SHORT_OVERLAP * _MULTIPLES * energy[0])

    scores = likeness(rates)
    found: list[tuple[float, float]] = []
    while len(found) < count and scores.size and scores.max() > 0:
        # What repeats every cycle also repeats every second cycle: take the fastest as good.
        peak = _sharpen(likeness, rates[scores.argmax()], duration)
        multiples = peak * np.arange(1, MAX_RATE_HZ // peak + 2)
        alike = likeness(multiples)
        best = np.flatnonzero(alike >= _AS_ALIKE * alike[0])[-1]
        rate_hz = _sharpen(likeness, multiples[best], duration)
        if all(abs(rate_hz - other) * duration > 0.25 for other, _ in found):
            found.append((rate_hz, float(likeness(np.array([rate_hz]))[0])))
        scores[np.abs(rates - peak) * duration < 0.5] = 0
        divisor = np.maximum(np.round(rate_hz / rates), 1)
        scores[np.abs(rates - rate_hz / divisor) * duration < 0.25] = 0
    return found


def strongest_line(response: Response) -> float:
    """Return the rate in Hz at which the response swings most: the LFO's, or a harmonic."""
    agreement, _ = _lagged_products(response)
    size = fft.next_fast_len(_RATES_PER_CYCLE * agreement.size)
    rates = fft.rfftfreq(size, response.seconds[1] - response.seconds[0])
    searched = (rates > 0.5 / response.seconds[-1]) & (rates <= MAX_RATE_HZ)
    return float(rates[searched][fft.rfft(agreement, size).real[searched].argmax()])


def _sharpen(
    likeness: Callable[[np.ndarray], np.ndarray], rate_hz: float, duration: float
) -> float:
    nearby = rate_hz + np.linspace(-2, 2, 65) / (_RATES_PER_CYCLE * duration)
    return float(nearby[likeness(nearby).argmax()])


def _lagged_products(response: Response) -> tuple[np.ndarray, np.ndarray]:
    """Correlate the response with itself at each lag; and return what a perfect match gives."""
    times = len(response.seconds)
    size = fft.next_fast_len(2 * times)
    agreement, energy = np.zeros(size), np.zeros(size)
    for change, weight in zip(response.variation().T, response.weight.T, strict=True):
        agreement += np.abs(fft.fft(weight * change, size)) ** 2
        energy += (fft.fft(weight * np.abs(change) ** 2, size) * fft.fft(weight, size).conj()).real
    return fft.ifft(agreement).real[:times], fft.ifft(energy).real[:times]


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Divide, with 0 where there is nothing to divide by."""
    return numerator / np.where(denominator > 0, denominator, np.inf)
