"""Looks for structure in what a clone leaves over: by level, by band, and in its gain over time.

Only the error that follows the clone's own output counts. Hiss does not, but a missing part does.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from allpole.fitting.recordings._pair import Pair

BAND_EDGES_HZ = (0, 150, 600, 2000, 6000)
LEVEL_STEP_DB = 6

_FRAME_S, _WARM_UP_S = 0.04, 0.25
_FRAMES_IN_A_BLOCK = 128
_LEAST_FRAMES = 8  # For a level to count.
_RANGE_DB = 48  # Quieter sound is left out, unless the take is known to cover it.
_GAIN_QUANTILE = 0.98
_TINY = 1e-300


class Residual(NamedTuple):
    """Each error is an energy, as a share of the output's in the same place."""

    structured: float
    """Over the whole take."""
    by_level: dict[int, float]
    """Under the input level in dB, as that of a sine, rounded to `LEVEL_STEP_DB`."""
    by_band: dict[int, float]
    """Under the band's lower edge in Hz."""
    gain_error_db: float
    """What the error in the gain stays within, nearly all of the time."""


def inspect(pair: Pair, output: np.ndarray, covered_db: tuple[float, float] | None) -> Residual:
    """Compare a model's output with the wet channels, over the fitted and the held-out part."""
    size = max(round(_FRAME_S * pair.sample_rate), 2)
    first = pair.start + round(min(_WARM_UP_S * pair.sample_rate, (pair.split - pair.start) / 4))
    edges_hz = [hz for hz in BAND_EDGES_HZ if hz < pair.sample_rate / 2.5]
    starts = range(first, output.shape[-1] - size + 1, size * _FRAMES_IN_A_BLOCK)
    blocks = [_frames(pair, output, start, size, edges_hz) for start in starts]
    power, energy, shared = (np.concatenate(each) for each in zip(*blocks, strict=True))

    level_db = 10 * np.log10(2 * power + _TINY)
    is_heard = level_db >= min(
        level_db.max(), covered_db[0] if covered_db else level_db.max() - _RANGE_DB
    )
    level_db, energy, shared = level_db[is_heard], energy[is_heard] + _TINY, shared[is_heard]
    missed, steps = abs(shared) ** 2 / energy, np.round(level_db / LEVEL_STEP_DB).astype(int)
    by_level = {
        LEVEL_STEP_DB * step: float(missed[steps == step].sum() / energy[steps == step].sum())
        for step in np.unique(steps).tolist()
        if (steps == step).sum() >= _LEAST_FRAMES
    }
    gain_db = 20 * np.log10(abs(1 + shared.sum(-1).real / energy.sum(-1)) + _TINY)
    return Residual(
        float(missed.sum() / energy.sum()),
        by_level,
        dict(zip(edges_hz, (missed.sum(0) / energy.sum(0)).tolist(), strict=True)),
        float(np.quantile(abs(gain_db), _GAIN_QUANTILE)),
    )


def _frames(
    pair: Pair, output: np.ndarray, start: int, size: int, edges_hz: list[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each frame's input power and, by band, the output times itself and the error."""
    stop = start + size * min(_FRAMES_IN_A_BLOCK, (output.shape[-1] - start) // size)
    dry, found, wet = (
        each[:, start:stop].reshape(-1, size)
        for each in (pair.dry_channels, output, pair.wet_channels)
    )
    own, error = (fft.rfft(each * np.hanning(size + 2)[1:-1]) for each in (found, wet - found))
    # The first two bins hold any offset, which nobody hears.
    bins = np.clip(
        np.round(np.multiply(edges_hz, size / pair.sample_rate)).astype(int),
        min(2, size // 2),
        None,
    )
    energy, shared = (np.add.reduceat(own.conj() * each, bins, axis=-1) for each in (own, error))
    return (dry**2).mean(-1), energy.real, shared
