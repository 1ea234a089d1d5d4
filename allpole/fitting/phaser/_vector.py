"""Where each setting of a phaser stands in the vector that Gauss-Newton moves.

Frequencies, but the LFO's, are in log2 Hz. Other modules import this one as `at`.
"""

import numpy as np

SWEEP_POINTS = 32

RATE, PHASE, FEEDBACK, LOOP_HIGHPASS, LOOP_DELAY = range(5)
DRY, LOOP, WET = range(5, 8)
HIGHPASS, BASS_HZ, TREBLE_HZ, AIR_HZ = range(8, 12)
BASS_GAIN, TREBLE_GAIN, AIR_GAIN = range(12, 15)
DELAY = 15
"""How many samples the wet recording lies behind the phaser's output."""

MIX = slice(DRY, WET + 1)
TONE = slice(HIGHPASS, AIR_GAIN + 1)
CORNERS = slice(HIGHPASS, AIR_HZ + 1)
SHELF_GAINS = slice(BASS_GAIN, AIR_GAIN + 1)
SWEEP = slice(DELAY + 1, DELAY + 1 + SWEEP_POINTS)
DRIFT = slice(SWEEP.stop, None)
"""The drift between the two ends of the fitted part, where it is zero. Empty for a steady LFO."""

LOWEST_CORNER = np.log2(0.01)


def plain_vector() -> np.ndarray:
    """Return a phaser with a flat tone stage, an even mix and no feedback, standing still."""
    vector = np.zeros(SWEEP.stop)
    vector[RATE], vector[LOOP_HIGHPASS], vector[SWEEP] = 1, np.log2(50), np.log2(600)
    vector[MIX] = 0.5, 0, 0.5
    vector[CORNERS], vector[SHELF_GAINS] = np.log2([10, 200, 4000, 12000]), 1
    return vector
