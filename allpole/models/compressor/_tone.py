"""The coefficients of the compressor's tone stage and side chain, at any sample rate."""

import math
from functools import lru_cache

import numpy as np

from allpole._core.operands import Namespace, clamp
from allpole._errors import ArgumentError
from allpole.protocol import Array

_SPARE_TAPS = 8
_MOST_RESAMPLED_TAPS = 1024
_CORNER = 0.05  # Of the lower rate. Errors count less and less above it, as music's power does.
_LEAST_WEIGHT = 1e-3
_HIGHEST_CORNER = 0.45  # Of the sample rate.


def low_shelf(
    xp: Namespace, corner_hz: Array, low_gain: Array, sample_rate: float
) -> tuple[Array, Array]:
    """Return `(b, a)` of the first-order filter with `low_gain` at 0 Hz and 1 at the top.

    A `low_gain` of zero makes it a high-pass. The corner is not pre-warped, so any frequency is
    stable at any rate.
    """
    k = corner_hz * (math.pi / sample_rate)
    b = xp.stack([(low_gain * k + 1) / (k + 1), (low_gain * k - 1) / (k + 1)], axis=-1)
    return b, ((k - 1) / (k + 1))[..., None]


def highpass(xp: Namespace, corner_hz: Array, sample_rate: float) -> Array:
    """Return the `svf` row of a second-order Butterworth high-pass. At 0 Hz it passes all."""
    g = xp.tan(math.pi * clamp(xp, corner_hz / sample_rate, 0, _HIGHEST_CORNER))
    one = xp.ones_like(g)
    return xp.stack([g, math.sqrt(2) * one, one, -math.sqrt(2) * one, -one], axis=-1)


@lru_cache(maxsize=16)
def tap_resampler(count: int, old_rate: float, new_rate: float, delay: float) -> np.ndarray:
    """Return the matrix `M` for which `taps @ M` sounds at `new_rate` as `taps` did before.

    Row `k` is the causal least-squares delay by `k` old samples and `delay` new ones.
    """
    stretch = new_rate / old_rate
    new_count = math.ceil(count * stretch) + _SPARE_TAPS
    if new_count > _MOST_RESAMPLED_TAPS:
        raise ArgumentError(
            f"the sample rate {new_rate:g} Hz is too far above the model's {old_rate:g} Hz for its "
            f"{count} taps; resample the audio, or fit at a higher rate"
        )
    cycles = np.linspace(0, 0.5, 8 * new_count)[:, None]
    shared = min(1 / stretch, 1)
    weight = _LEAST_WEIGHT + (cycles < 0.45 * shared) / np.hypot(1, cycles / (_CORNER * shared))

    def responses(delays: np.ndarray) -> np.ndarray:
        angles = 2 * np.pi * cycles * delays
        return np.concatenate([weight * np.cos(angles), weight * np.sin(angles)])

    wanted = responses(np.arange(count) * stretch + delay)
    return np.linalg.lstsq(responses(np.arange(new_count)), wanted)[0].T
