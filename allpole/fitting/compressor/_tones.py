"""What test tones through a compressor show. docs/compressor.md gives the definitions.

A tone's level is that of its peak, so a full-scale sine is at 0 dB.
"""

import math
from collections.abc import Iterable

import numpy as np

import allpole
from allpole.models.compressor._path import CompressorState, coefficients, gain, listen
from allpole.models.compressor._plain import PlainCompressor
from allpole.models.compressor._settings import Settings

_TONE_HZ = 997.0  # No usual sample rate is a multiple of it, so the samples meet every phase.
_READING_S, _LONGEST_S = 0.05, 20.0
_SETTLING_TIMES = 8
_RATIO_SPAN_DB, _STEP_DB = 6.0, 10.0
_LEAST_REDUCTION_DB = 1e-3
_HIGHEST_RATIO = 100.0


class Meter:
    """Reads how far a compressor turns its input down, in dB."""

    def __init__(self, model: PlainCompressor, **changes: float) -> None:
        values = {name: np.float64(value) for name, value in (changes | {"makeup_db": 0}).items()}
        self._settings: Settings = model._values._replace(taps=None, **values)
        self.sample_rate = model.sample_rate
        self._c = coefficients(np, self._settings, self.sample_rate, self.sample_rate)
        self.rest()

    def rest(self) -> None:
        self._state = CompressorState()

    def read(self, x: np.ndarray) -> np.ndarray:
        """Return the reduction at each sample of the next block of audio."""
        heard, state = listen(np, allpole, self._c, x, self._state)
        factor, self._state = gain(np, allpole, self._c, heard, state)
        return -20 * np.log10(factor)

    def settling_s(self, stage: str) -> float:
        """Return a time within which the "attack" or the "release" is over."""
        settings = self._settings._asdict()
        slow_ms = settings[f"slow_{stage}_ms"] if settings["slow_mix"] else 0
        longest_ms = max(settings[f"{stage}_ms"], slow_ms, settings["rms_ms"])
        return min(_SETTLING_TIMES * float(longest_ms) / 1000, _LONGEST_S)

    def play(self, level_db: float, stage: str = "attack") -> tuple[np.ndarray, float]:
        """Play a tone until the stage is over. Return the reduction over time, and at the end."""
        reading = max(round(_READING_S * self.sample_rate), 1)
        samples = np.arange(round(self.settling_s(stage) * self.sample_rate) + 2 * reading)
        cycles = min(_TONE_HZ / self.sample_rate, 0.2393)
        reduction_db = self.read(10 ** (level_db / 20) * np.sin(2 * np.pi * cycles * samples))
        return reduction_db, float(reduction_db[-reading:].mean())

    def steady(self, levels_db: Iterable[float]) -> np.ndarray:
        """Return the settled reduction for a tone at each level, each from rest."""
        reductions_db = []
        for level_db in levels_db:
            self.rest()
            reductions_db.append(self.play(level_db)[1])
        return np.array(reductions_db)


def measure(model: PlainCompressor, loudest_db: float) -> dict[str, float | None]:
    """Return the threshold, ratio, attack and release of the compressed path, without the mix."""
    meter, half_knee_db = Meter(model, mix=1), float(model.knee_db) / 2
    # A tone's RMS is 3 dB below its level, so this one is clear of the knee for any detector.
    above_db = float(model.threshold_db) + half_knee_db + _RATIO_SPAN_DB
    low_db = max(loudest_db - _RATIO_SPAN_DB, above_db)
    low, high = meter.steady([low_db, low_db + _RATIO_SPAN_DB]).tolist()
    if high - low < _LEAST_REDUCTION_DB:
        return {"threshold_db": None, "ratio": 1.0, "attack_ms": None, "release_ms": None}
    slope = min((high - low) / _RATIO_SPAN_DB, 1 - 1 / _HIGHEST_RATIO)
    threshold_db = low_db - low / slope
    meter.rest()
    quiet_db = meter.play(threshold_db - half_knee_db - _STEP_DB)[1]
    attack, loud_db = meter.play(threshold_db + _STEP_DB)
    release, _ = meter.play(threshold_db - half_knee_db - _STEP_DB, "release")
    shares = (attack - quiet_db) / (loud_db - quiet_db), (loud_db - release) / (loud_db - quiet_db)
    attack_ms, release_ms = (_rise_ms(share, model.sample_rate) for share in shares)
    ratio = 1 / (1 - slope)
    return {
        "threshold_db": threshold_db,
        "ratio": ratio,
        "attack_ms": attack_ms,
        "release_ms": release_ms,
    }


def _rise_ms(share: np.ndarray, sample_rate: float) -> float:
    """Return the time from the first sample past 10% of a change to the first past 90%."""
    start, end = np.searchsorted(np.maximum.accumulate(share), [0.1, 0.9])
    return 1000 * float(end - start) / sample_rate if math.isfinite(share[-1]) else math.nan
