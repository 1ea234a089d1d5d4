"""Where the compressor's fit looks: the stretch of the recording, and the first settings."""

import itertools
import math

import numpy as np

import allpole
from allpole import design as filter_design
from allpole.fitting.compressor._parameters import Design, decibels
from allpole.fitting.compressor._problem import CompressorProblem, Span
from allpole.fitting.recordings._pair import Pair
from allpole.models.compressor._path import linked

RUN_IN_SAMPLES = 2**17
WARM_UP_S = 0.1  # A recording may begin with the device already compressing.

_EXCERPT_SAMPLES = 2**19
# Thresholds are placed so that these shares of the signal's energy lie below them.
_ENERGY_SHARES = (0.02, 0.3, 0.7, 0.97)
_AVERAGE_TIMES_S = (1e-4, 2e-3, 3e-2)
_ATTACK_RELEASE_S = ((5e-4, 0.03), (5e-4, 0.3), (0.015, 0.03), (0.015, 0.3))
_FIRST_SLOPE = 0.7
_QUANTILE_STRIDE = 7


def span_of(pair: Pair, first: int, stop: int) -> Span:
    """Give a stretch the time that the model needs to settle before it."""
    warm_up = round(min(WARM_UP_S * pair.sample_rate, (pair.split - pair.start) / 10))
    return max(first - RUN_IN_SAMPLES, 0), max(first, pair.start + warm_up), stop


def choose_excerpt(pair: Pair) -> Span:
    """Choose the stretch that a plain gain of its own explains least."""
    if pair.split - pair.start <= _EXCERPT_SAMPLES + RUN_IN_SAMPLES:
        return span_of(pair, pair.start, pair.split)

    def unexplained(first: int) -> float:
        x, y = (signal[first : first + _EXCERPT_SAMPLES] for signal in (pair.dry, pair.wet))
        return float(y @ y - (x @ y) ** 2 / (x @ x)) if x.any() else -math.inf

    last = pair.split - _EXCERPT_SAMPLES
    first = max([*range(pair.start, last, _EXCERPT_SAMPLES // 2), last], key=unexplained)
    return span_of(pair, first, first + _EXCERPT_SAMPLES)


def promising_starts(pair: Pair, span: Span, detector: str, link: str) -> list[Design]:
    """Score a grid, and return the best point at each threshold and each averaging time, in order.

    Every threshold lies within the signal's levels. Above them the model is a plain gain, and
    no other parameter has a gradient.
    """
    heard = linked(np, pair.dry_channels[:, span[1] : span[2]], link)
    if not heard.any():
        return []
    best: dict[tuple[str, float | None], Design] = {}
    for average_s in _AVERAGE_TIMES_S if detector == "paper" else (None,):
        for times_s in _ATTACK_RELEASE_S:
            values = dict(zip(("attack", "release"), np.log(times_s), strict=True))
            values |= {"slope": _FIRST_SLOPE} | (
                {"average": math.log(average_s)} if average_s else {}
            )
            level_times_s = (average_s, average_s) if average_s else times_s
            thresholds_db = _thresholds_db(heard, detector, level_times_s, pair.sample_rate)
            for share, threshold_db in zip(_ENERGY_SHARES, thresholds_db, strict=True):
                point = Design(
                    values | {"threshold_db": threshold_db, "makeup_db": 0}, detector, link
                )
                point = with_best_makeup(pair, span, point)
                for key in (("threshold", share), ("average", average_s)):
                    best[key] = min(best.get(key, point), point, key=by_cost)
    return [
        next(same) for _, same in itertools.groupby(sorted(best.values(), key=by_cost), by_cost)
    ]


def by_cost(design: Design) -> float:
    return design.cost


def with_best_makeup(pair: Pair, span: Span, design: Design) -> Design:
    """Set the make-up gain by least squares, and return the design with its cost."""
    blocks = CompressorProblem(pair, span, design).blocks(np.zeros(0))
    own, shared, wanted = np.sum([(y @ y, y @ t, t @ t) for y, _, t in blocks], axis=0)
    makeup_db = design.values["makeup_db"] + decibels(shared / own)
    return design.changed(makeup_db=makeup_db)._replace(cost=wanted - shared**2 / own)


def _thresholds_db(
    heard: np.ndarray, detector: str, times_s: tuple[float, float], sample_rate: float
) -> np.ndarray:
    power, c = heard**2, filter_design.time_to_coefficient(times_s, sample_rate=sample_rate)
    exponent = 1 if detector == "peak" else 2
    levels = -allpole.smooth(-(abs(heard) ** exponent), *c, state=[0.0])
    few = np.s_[:, :: _QUANTILE_STRIDE if power[:, ::_QUANTILE_STRIDE].any() else 1]
    quantiles = np.quantile(levels[few], _ENERGY_SHARES, weights=power[few], method="inverted_cdf")
    return 20 / exponent * np.log10(quantiles)
