"""Where each setting of a phaser stands in the vector that Gauss-Newton moves.

The settings that declare a `Search` come first, in their table's order. Those that it moves by
their logarithm are in log2 Hz, as is the sweep. Other modules import this one as `at`.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from allpole.models._setting import Search
from allpole.models.phaser._settings import SETTINGS

SWEEP_POINTS = 32

SEARCHES = {name: each.search for name, each in SETTINGS.items() if each.search}
_EDGES = [0, *itertools.accumulate(int(np.size(each.first)) for each in SEARCHES.values())]
PLACES = dict(zip(SEARCHES, map(slice, _EDGES, _EDGES[1:]), strict=True))


def _entries(*names: str) -> list[int]:
    return [entry for name in names for entry in range(PLACES[name].start, PLACES[name].stop)]


RATE, PHASE, STEREO = _entries("rate_hz", "phase_cycles", "stereo_phase_degrees")
FEEDBACK, LOOP_HIGHPASS, LOOP_DELAY = _entries("feedback", "loop_highpass_hz", "loop_delay_samples")
DRY, LOOP, WET = _entries("dry_gain", "loop_gain", "wet_gain")
HIGHPASS, BASS_HZ, TREBLE_HZ, AIR_HZ = _entries("highpass_hz", "shelf_hz")
BASS_GAIN, TREBLE_GAIN, AIR_GAIN = _entries("shelf_gain")
DELAY = _EDGES[-1]
"""How many samples the wet recording lies behind the phaser's output."""

MIX = slice(DRY, WET + 1)
TONE = slice(HIGHPASS, AIR_GAIN + 1)
CORNERS = slice(HIGHPASS, AIR_HZ + 1)
SHELF_GAINS = PLACES["shelf_gain"]
SWEEP = slice(DELAY + 1, DELAY + 1 + SWEEP_POINTS)
DRIFT = slice(SWEEP.stop, None)
"""The drift between the two ends of the fitted part, where it is zero. Empty for a steady LFO."""


def _column(pick: Callable[[Search], Any]) -> np.ndarray:
    """Return a value of each search, as the entries before `DELAY`."""
    column = np.zeros(DELAY)
    for name, each in SEARCHES.items():
        column[PLACES[name]] = np.log2(pick(each)) if each.scale == "log" else pick(each)
    return column


LEAST, MOST = _column(lambda each: each.least), _column(lambda each: each.most)
LOWEST_CORNER = LEAST[HIGHPASS]


def plain_vector() -> np.ndarray:
    """Return a phaser with a flat tone stage, an even mix and no feedback, standing still."""
    return np.r_[_column(lambda each: each.first), 0, np.full(SWEEP_POINTS, np.log2(600))]
