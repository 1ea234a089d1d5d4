"""Which input levels a recording pins down for a fitted compressor, and what is left in doubt."""

from collections.abc import Sequence

import numpy as np

from allpole.fitting._effect import render
from allpole.fitting._verdict import Findings
from allpole.fitting.compressor._starts import WARM_UP_S
from allpole.fitting.compressor._tones import Meter, measure
from allpole.fitting.recordings._pair import Pair
from allpole.models.compressor._plain import PlainCompressor

QUIET_DOUBT = (
    "The take never shows the uncompressed level, so the threshold and the make-up gain are "
    "guesses; record a quiet passage too, or the signal of allpole probe compressor."
)
_LOUD_DOUBT = (
    "The take hardly passes the threshold, so the ratio is a guess; record a louder passage too, "
    "or the signal of allpole probe compressor."
)
_ADVICE = (
    ", so the device does something that the model lacks, such as distorting or filtering its "
    "side-chain; switch that off if you can, and record the signal of allpole probe compressor."
)

_FRAME_S = 0.02
_FRAMES_IN_A_BLOCK = 64
_LEAST_FRAMES = 4  # A level counts once the take has spent this long beyond it.
_MATCHED_ESR = 0.03  # With more error than this, a frame says little about its gain.
_HEARD_RANGE_DB = 80.0
_GENTLE_SLOPE = 0.01
_MARGIN_DB = 1.5
_UNCOMPRESSED_DB = 0.2


def examine(
    model: PlainCompressor, pair: Pair, output: np.ndarray, esrs: Sequence[float | None]
) -> Findings:
    """Measure a model, and see whether the take was loud enough to show its ratio."""
    low_db, high_db = covered_db(model, pair)
    measured = measure(model, high_db)
    threshold_db = measured["threshold_db"]
    is_timid = threshold_db is None or high_db < threshold_db + _MARGIN_DB + model.knee_db / 4
    return Findings(
        _ADVICE, [_LOUD_DOUBT] * bool(is_timid), measured=measured, covered_db=(low_db, high_db)
    )


def shows_quiet_gain(model: PlainCompressor, pair: Pair) -> bool:
    """Tell whether the take falls clearly below the level at which the model compresses."""
    return bool(Meter(model).steady([covered_db(model, pair)[0] + _MARGIN_DB]) < _UNCOMPRESSED_DB)


def covered_db(model: PlainCompressor, pair: Pair) -> tuple[float, float]:
    """Return the lowest and the highest level at which the model matches the fitted part.

    A level is that of the test tone which the model's detector takes for the same. So a gap
    that is shorter than the release does not count as quiet.
    """
    size = max(round(min(_FRAME_S * pair.sample_rate, (pair.split - pair.start) / 32)), 1)
    count = pair.split // size

    def frames(signal: np.ndarray) -> np.ndarray:
        return signal[:, : count * size].reshape(len(signal), -1, size)

    # With its threshold below everything, a compressor's reduction follows the level that it hears.
    peak_db = 20 * np.log10(abs(pair.dry_channels).max())
    curve = {"threshold_db": peak_db - _HEARD_RANGE_DB, "ratio": 1 / (1 - _GENTLE_SLOPE)}
    meter = Meter(model, **curve, knee_db=0, mix=1)
    dry, step = pair.dry_channels[:, : count * size], size * _FRAMES_IN_A_BLOCK
    blocks = np.split(dry, range(step, dry.shape[1], step), axis=1)
    reduction_db = np.hstack([frames(meter.read(block)).mean(-1) for block in blocks])
    level_db = peak_db + (reduction_db - meter.steady([peak_db])) / _GENTLE_SLOPE

    wet, error = frames(pair.wet_channels), frames(render(model, pair) - pair.wet_channels)
    energy, missed = (np.einsum("ijk,ijk->ij", each, each) for each in (wet, error))
    warm_up_s = min(
        max(WARM_UP_S, meter.settling_s("attack") / 2),
        (pair.split - pair.start) / pair.sample_rate / 4,
    )
    is_settled = np.arange(count) * size >= pair.start + warm_up_s * pair.sample_rate
    is_matched = is_settled & (missed < _MATCHED_ESR * energy)
    if is_matched.sum() < 2 * _LEAST_FRAMES:
        is_matched = is_settled & np.ones_like(is_matched)
    levels_db = np.sort(np.broadcast_to(level_db, energy.shape)[is_matched])
    beyond = min(_LEAST_FRAMES * len(energy), len(levels_db) // 2)
    return float(levels_db[beyond]), float(levels_db[-1 - beyond])
