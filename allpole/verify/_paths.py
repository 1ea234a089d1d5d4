"""Calls that are chosen to take every path through a backend, and to be hard on each.

Nearly all use kernels that the covering variants compile anyway.
"""

from allpole.verify._recipes import HARD_SCENES, Recipe, landmarks
from allpole.verify._scenes import PARTS
from allpole.verify._variants import COVERING, Variant

_CUT_SAMPLES = 2**17
_SAMPLE_TAPS_FOR_TWO_THREADS = 4_000_000

_ONE_POLE = Variant("forward", "float32", False, 1, "per-sample")
_SIX_POLES = Variant("forward", "float64", False, 6, "hold")
_MANY_POLES = Variant("forward", "float32", False, 32, "linear")
_WIDE_POLES = Variant("forward", "float64", True, 40, "constant")
_MANY_ZEROS = Variant("fir", "float64", False, zeros=33, b_rows="hold")
_CONSTANT_IIR = Variant("iir", "float32", False, 1, "constant", 1, "constant")
_MOVING_IIR = Variant("iir", "float32", False, 1, "per-sample", 1, "per-sample")
_SMOOTH = Variant("smooth", "float32", False)


def _to_cut(variant: Variant, scene: str, least: int, batch: tuple[int, ...] = (1,)) -> Recipe:
    """A quick filter on `least` samples or more, whose likely cuts are those of the scene."""
    hop = 6 * (variant.order + variant.zeros) + 1 if variant.rows in ("linear", "hold") else 1
    frames = max(least // (PARTS * hop) + 1, 9) | 1
    return Recipe(variant, batch, PARTS * frames * hop + 1, hop, gain=0.3, scene=scene, slowest=0.5)


def _short(variant: Variant, rows: int, length: int) -> Recipe:
    return Recipe(variant, (rows,), length, hop=24)


HARD = [
    *(
        landmarks(variant)[0]._replace(scene=scene)
        for variant in (_ONE_POLE, _SIX_POLES, _MOVING_IIR)
        for scene in HARD_SCENES
    ),
    *(
        landmarks(variant)[0]._replace(scene=scene)
        for variant in (_MANY_ZEROS, _SMOOTH)
        for scene in ("clicks", "rest")
    ),
    *(
        landmarks(variant)[1]._replace(scene="still", layout="expanded")
        for variant in (Variant("forward", "float32", True, 2, "per-sample"), _MANY_ZEROS)
    ),
]

HIGH_ORDERS = [
    _short(_WIDE_POLES._replace(order=300), 3, 650),
    _short(_WIDE_POLES._replace(order=2001, wide=False), 1, 150),
    _short(_MANY_ZEROS._replace(zeros=300), 1, 650),
    _short(_MANY_ZEROS._replace(zeros=2001), 1, 150),
]

# For a backend whose thresholds have been lowered.
SMALL = [
    *(recipe for variant in COVERING for recipe in landmarks(variant)),
    *(landmarks(v)[0]._replace(layout="transposed") for v in (_ONE_POLE, _CONSTANT_IIR, _SMOOTH)),
    *(landmarks(v)[1]._replace(layout="expanded") for v in COVERING if v.order <= 2 and v.wide),
    # Threads that add to the same gradient.
    *(landmarks(v)[1]._replace(length=600, batch=(3, 6)) for v in COVERING if v.wide),
    *(_to_cut(_SIX_POLES, scene, 4000) for scene in ("noise", *HARD_SCENES)),
    *(_to_cut(_MOVING_IIR, scene, 8000) for scene in HARD_SCENES),
    *(_to_cut(_SMOOTH, scene, 4000) for scene in ("noise", "clicks", "rest")),
    *(_to_cut(_ONE_POLE, scene, 2000) for scene in ("resets", "rest", "silence")),
    _to_cut(_SIX_POLES, "held before", 4000, (2,))._replace(sharing=("none", "all", "none")),
    _to_cut(_MANY_POLES, "noise", 4000),
    _to_cut(_CONSTANT_IIR, "clicks", 8000, (3,)),
    _to_cut(_CONSTANT_IIR, "noise", 4000),
    _to_cut(_SMOOTH, "rest", 30_000),
    # The order is longer than a stretch.
    _short(_WIDE_POLES._replace(order=600, wide=False), 1, 2100),
]

# The last call before each of the Numba backend's own thresholds, and the first one after it.
_ONE_THREAD = _SAMPLE_TAPS_FOR_TWO_THREADS // (8 * (_WIDE_POLES.order + 1))
THRESHOLDS = {
    "scan": [_short(_ONE_POLE, 2, length) for length in (31, 32)],
    "blocked": [_short(_WIDE_POLES._replace(order=order), 3, 277) for order in (11, 12)],
    "looped": [
        _short(_MANY_POLES, 2, 277),
        _short(_MANY_POLES._replace(order=33), 2, 277),
    ],
    "interleaved": [_short(_CONSTANT_IIR, rows, 277) for rows in (2, 3)],
    "stretches": [_short(_CONSTANT_IIR, 1, _CUT_SAMPLES + more) for more in (-1, 0)],
    "threads": [_short(_WIDE_POLES, 8, _ONE_THREAD + more) for more in (0, 1)],
}

# For a backend with its own thresholds.
LONG_AND_HARD = [
    _to_cut(_MOVING_IIR, "resets", _CUT_SAMPLES),
    *(_to_cut(variant, "rest", _CUT_SAMPLES) for variant in (_SIX_POLES, _MOVING_IIR, _SMOOTH)),
    Recipe(
        _WIDE_POLES._replace(order=1),
        batch=(8400,),
        length=16,
        hop=1,
        sharing=("none", "no axes", "none"),
        scene="echo",
    ),
]
