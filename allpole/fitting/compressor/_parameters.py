"""The vector of parameters that the compressor's fit moves, and the model that it stands for."""

import math
from typing import Any

import numpy as np

from allpole import design
from allpole._core.operands import Namespace
from allpole.models.compressor._path import coefficients
from allpole.models.compressor._plain import PlainCompressor
from allpole.models.compressor._settings import NAMES, RANGES, TAP_COUNT, Settings

# Times and the shelf's corner are natural logarithms of seconds and hertz.
# A vector may end after the paper's six, after the tone stage or after the slow smoother.
THRESHOLD_DB, SLOPE, RMS, ATTACK, RELEASE, MAKEUP_DB, HIGHPASS_HZ, SHELF, SHELF_DB = range(9)
PAPER_SIZE = HIGHPASS_HZ
TAPS = slice(SHELF_DB + 1, SHELF_DB + 1 + TAP_COUNT)
TONE_SIZE = TAPS.stop
SLOW_ATTACK, SLOW_RELEASE, SLOW_MIX = range(TONE_SIZE, TONE_SIZE + 3)

_REFERENCE_HZ = 1000.0


def to_settings(xp: Namespace, p: Any, *, inverted: bool) -> Settings:
    """Return the settings of the stages that the parameters `p` reach."""

    def ms(index: int) -> Any:
        return 1000 * xp.exp(p[index])

    curve = p[THRESHOLD_DB], 1 / (1 - p[SLOPE])
    settings = Settings("paper", inverted, *curve, ms(ATTACK), ms(RELEASE), ms(RMS), p[MAKEUP_DB])
    if len(p) > PAPER_SIZE:
        settings = settings._replace(
            highpass_hz=p[HIGHPASS_HZ],
            shelf_hz=xp.exp(p[SHELF]),
            shelf_db=p[SHELF_DB],
            taps=xp.stack(p[TAPS]),
        )
    if len(p) > TONE_SIZE:
        settings = settings._replace(
            slow_mix=p[SLOW_MIX], slow_attack_ms=ms(SLOW_ATTACK), slow_release_ms=ms(SLOW_RELEASE)
        )
    return settings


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
) -> PlainCompressor:
    p = parameters.copy()
    fast, slow = [ATTACK, RELEASE], [SLOW_ATTACK, SLOW_RELEASE]
    if p.size > TONE_SIZE and p[fast].sum() > p[slow].sum():
        p[fast], p[slow], p[SLOW_MIX] = p[slow], p[fast], 1 - p[SLOW_MIX]
    if p.size > PAPER_SIZE:
        # The make-up takes all of the gain at the reference frequency.
        sections = coefficients(np, to_settings(np, p, inverted=False), rate, rate).tone
        b, a = design.cascade(sections.values())
        tone_db = decibels(design.frequency_response(b, a, _reference_hz(rate), sample_rate=rate))
        p[TAPS] /= 10 ** (tone_db / 20)
        p[MAKEUP_DB] += tone_db
    found = to_settings(np, p, inverted=inverted)._asdict()
    found |= {name: np.array(RANGES[name].start) for name in NAMES[form] if found[name] is None}
    model = PlainCompressor(rate, Settings(**found)._replace(form=form))
    model.offset_samples = -lead
    return model
