"""The level of a recording's hiss, which is neither a note nor a part of the patch."""

import numpy as np
from scipy import fft, signal

# Short enough to fall between the edges of a bass wave, where the top octave holds only noise.
_FRAME_S = 0.004
_TOP_HZ = 15000.0
_TOP_SHARE = 0.45  # Of the sample rate.
# Hiss is steady: the quietest frames lie close together.
_QUIET_QUANTILES = (0.05, 0.25)
_STEADY_DB = 4.0
# Below the peak. Anything quieter is not heard, and anything louder is the harmonics of high notes.
_AUDIBLE_DB = (-70.0, -35.0)


def hiss_level(mono: np.ndarray, sample_rate: float) -> float:
    """Return the RMS of white noise like the recording's, over its peak, or 0 if none is heard."""
    size = round(_FRAME_S * sample_rate)
    frames = mono[: len(mono) // size * size].reshape(-1, size) / np.abs(mono).max()
    frames = frames[frames.any(axis=1)]
    if not frames.size:
        return 0.0
    window = signal.get_window("blackmanharris", size)
    top = round(min(_TOP_HZ / sample_rate, _TOP_SHARE) * size)
    power = np.abs(fft.rfft(frames * window)[:, top // 2 : top]) ** 2 / (window @ window)
    lowest_db, level_db = 10 * np.log10(np.quantile(power.mean(axis=1), _QUIET_QUANTILES) + 1e-30)
    is_hiss = level_db - lowest_db < _STEADY_DB and _AUDIBLE_DB[0] < level_db < _AUDIBLE_DB[1]
    return float(10 ** (level_db / 20)) if is_hiss else 0.0
