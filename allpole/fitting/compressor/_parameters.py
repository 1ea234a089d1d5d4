"""The vector of parameters that the compressor's fit moves, and the module that it stands for."""

import math
from typing import Any

import numpy as np
import torch

from allpole import design
from allpole.models import Compressor
from allpole.models.compressor._tone import TAP_COUNT, low_shelf

# Times and the shelf's corner are natural logarithms of seconds and hertz.
# A vector may end after the paper's six, after the tone stage or after the slow smoother.
THRESHOLD_DB, SLOPE, RMS, ATTACK, RELEASE, MAKEUP_DB, HIGHPASS_HZ, SHELF, SHELF_DB = range(9)
PAPER_SIZE = HIGHPASS_HZ
TAPS = slice(SHELF_DB + 1, SHELF_DB + 1 + TAP_COUNT)
TONE_SIZE = TAPS.stop
SLOW_ATTACK, SLOW_RELEASE, SLOW_MIX = range(TONE_SIZE, TONE_SIZE + 3)

_REFERENCE_HZ = 1000.0


def tone_filter(parameters: np.ndarray, sample_rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Return `(b, a)` of the make-up gain and the tone stage, for `(..., size)` parameters."""
    makeup = 10 ** (parameters[..., MAKEUP_DB, None] / 20)
    if parameters.shape[-1] == PAPER_SIZE:
        return makeup, makeup[..., :0]
    shelf_gain = 10 ** (parameters[..., SHELF_DB] / 20)
    return design.cascade(
        [
            (makeup * parameters[..., TAPS], None),
            low_shelf(np.exp(parameters[..., SHELF]), shelf_gain, sample_rate),
            low_shelf(parameters[..., HIGHPASS_HZ], 0, sample_rate),
        ]
    )


def bounds(sample_rate: float, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the upper limits of a vector of `size` parameters."""
    limits = np.tile([-np.inf, np.inf], (SLOW_MIX + 1, 1))
    limits[[THRESHOLD_DB, MAKEUP_DB]] = -250, 250
    limits[SLOPE] = 0, 0.999  # Ratios of 1 to 1000.
    # Below a quarter of a sample, a smoother follows at once and its time has no gradient.
    limits[[RMS, ATTACK, RELEASE, SLOW_ATTACK, SLOW_RELEASE]] = np.log([0.25 / sample_rate, 20])
    limits[HIGHPASS_HZ] = 0, sample_rate / 8
    limits[SHELF] = np.log([sample_rate / 2000, sample_rate / 4])
    limits[SHELF_DB] = -30, 30
    limits[SLOW_MIX] = 0, 1
    return limits[:size, 0], limits[:size, 1]


def with_tone_stage(parameters: np.ndarray, sample_rate: float, lead: int = 0) -> np.ndarray:
    """Append a tone stage that does nothing, unless there is one."""
    if parameters.size > PAPER_SIZE:
        return parameters
    shelf = math.log(_reference_hz(sample_rate) / 2)
    return np.concatenate([parameters, [0, shelf, 0], np.eye(TAP_COUNT)[lead]])


def _reference_hz(sample_rate: float) -> float:
    return min(_REFERENCE_HZ, sample_rate / 8)


def decibels(gain: float) -> float:
    """Return the size of a gain in dB, finite even for zero."""
    return 20 * math.log10(max(abs(gain), 1e-12))


def to_model(
    parameters: np.ndarray, rate: float, form: Any, *, inverted: bool, lead: int
) -> Compressor:
    """Return the float64 module that the parameters describe."""
    p = parameters.copy()
    settings: dict[str, Any] = {}
    if p.size > TONE_SIZE:
        fast, slow = [ATTACK, RELEASE], [SLOW_ATTACK, SLOW_RELEASE]
        if p[fast].sum() > p[slow].sum():
            p[fast], p[slow], p[SLOW_MIX] = p[slow], p[fast], 1 - p[SLOW_MIX]
        settings["slow_attack_ms"], settings["slow_release_ms"] = 1000 * np.exp(p[slow])
        settings["slow_mix"] = p[SLOW_MIX]
    if p.size > PAPER_SIZE:
        # The make-up takes all of the gain at the reference frequency.
        response = design.frequency_response(
            *tone_filter(p, rate), _reference_hz(rate), sample_rate=rate
        )
        makeup_db = decibels(abs(response))
        settings["taps"] = p[TAPS] * 10 ** ((p[MAKEUP_DB] - makeup_db) / 20)
        settings["highpass_hz"], settings["shelf_db"] = p[[HIGHPASS_HZ, SHELF_DB]]
        settings["shelf_hz"] = math.exp(p[SHELF])
        p[MAKEUP_DB] = makeup_db
    model = Compressor(
        rate,
        form=form,
        inverted=inverted,
        dtype=torch.float64,
        threshold_db=p[THRESHOLD_DB],
        ratio=1 / (1 - p[SLOPE]),
        attack_ms=1000 * math.exp(p[ATTACK]),
        release_ms=1000 * math.exp(p[RELEASE]),
        rms_ms=1000 * math.exp(p[RMS]),
        makeup_db=p[MAKEUP_DB],
        **settings,
    )
    model.offset_samples = -lead
    return model
