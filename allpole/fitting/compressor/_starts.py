"""The first settings from which the compressor's fit descends."""

import itertools

import numpy as np

import allpole
from allpole import design as filter_design
from allpole.fitting.compressor._excerpt import Excerpt
from allpole.fitting.compressor._parameters import Design
from allpole.models.compressor._path import linked

# Thresholds are placed so that these shares of the signal's energy lie below them.
_ENERGY_SHARES = (0.02, 0.3, 0.7, 0.97)
# For each detector, the averaging times to try. None: no average.
AVERAGES_MS: dict[str, tuple[float | None, ...]] = {
    "paper": (0.1, 2, 30),
    "peak": (None,),
    "rms": (None,),
    "envelope": (20,),
    "decibel": (None, 20),
    "decoupled": (None,),
}
_SMOOTH_THE_LEVEL = ("peak", "rms")
_ATTACK_RELEASE_MS = ((1, 30), (1, 300), (15, 30), (15, 300))
_FIRST_RATIO = 3.3
_QUANTILE_STRIDE = 7


def promising_starts(excerpt: Excerpt, like: Design) -> list[Design]:
    """Score a grid, and return the best point at each threshold and each averaging time, in order.

    Each has the detector, the link and the settings of `like`. Every threshold lies within the
    signal's levels. Above them the model is a plain gain, and no other parameter has a gradient.
    """
    pair, (_, first, stop) = excerpt.pair, excerpt.span
    heard, detector = linked(np, pair.dry_channels[:, first:stop], like.link), like.detector
    if not heard.any():
        return []
    best: dict[tuple[str, float | None], Design] = {}
    for average_ms, times_ms in itertools.product(AVERAGES_MS[detector], _ATTACK_RELEASE_MS):
        values = {"ratio": _FIRST_RATIO, "attack_ms": times_ms[0], "release_ms": times_ms[1]}
        values |= {"makeup_db": 0} | ({"rms_ms": average_ms} if average_ms else {})
        level_ms = times_ms if detector in _SMOOTH_THE_LEVEL else (average_ms or 0.01,) * 2
        thresholds_db = _thresholds_db(heard, detector, np.divide(level_ms, 1000), pair.sample_rate)
        for share, threshold_db in zip(_ENERGY_SHARES, thresholds_db, strict=True):
            point = excerpt.with_best_makeup(like.changed(threshold_db=threshold_db, **values))
            for key in (("threshold", share), ("average", average_ms)):
                best[key] = min(best.get(key, point), point, key=by_cost)
    return [
        next(same) for _, same in itertools.groupby(sorted(best.values(), key=by_cost), by_cost)
    ]


def by_cost(design: Design) -> float:
    return design.cost


def _thresholds_db(
    heard: np.ndarray, detector: str, times_s: np.ndarray, sample_rate: float
) -> np.ndarray:
    power, c = heard**2, filter_design.time_to_coefficient(times_s, sample_rate=sample_rate)
    exponent = 1 if detector == "peak" else 2
    levels = -allpole.smooth(-(abs(heard) ** exponent), *c, state=[0.0])
    few = np.s_[:, :: _QUANTILE_STRIDE if power[:, ::_QUANTILE_STRIDE].any() else 1]
    quantiles = np.quantile(levels[few], _ENERGY_SHARES, weights=power[few], method="inverted_cdf")
    return 20 / exponent * np.log10(quantiles)
