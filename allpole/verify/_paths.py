"""Calls that are chosen to take every path through a backend, and to be hard on each.

Most use kernels that the covering variants compile anyway.
"""

from allpole.verify._recipes import HARD_SCENES, PLANES, Recipe, landmarks
from allpole.verify._scenes import PARTS
from allpole.verify._variants import COVERING, Variant

_CUT_SAMPLES = 2**17
_SMALL_CUT_SAMPLES = 2**11
_HEAVY_ROW = 32  # Three rows are cut from this many coefficients for each of those samples.
_SAMPLE_TAPS_FOR_TWO_THREADS = 4_000_000

_ONE_POLE = Variant("forward", "float32", False, 1, "per-sample")
_SIX_POLES = Variant("forward", "float64", False, 6, "hold")
_MANY_POLES = Variant("forward", "float32", False, 32, "linear")
_WIDE_POLES = Variant("forward", "float64", True, 40, "constant")
_MANY_ZEROS = Variant("fir", "float64", False, zeros=33, b_rows="hold")
_CONSTANT_IIR = Variant("iir", "float32", False, 1, "constant", 1, "constant")
_MOVING_IIR = Variant("iir", "float32", False, 1, "per-sample", 1, "per-sample")
_SMOOTH = Variant("smooth", "float32", False)
_TWO_POLES = Variant("forward", "float32", True, 2, "per-sample")
_SIX_MOVING_POLES = Variant("forward", "float64", False, 6, "per-sample")
_TWO_TAPS = Variant("fir", "float32", True, zeros=1, b_rows="per-sample")
_COMPLEX_TAPS = Variant("fir", "complex64", False, zeros=4, b_rows="per-sample")
# A row of `a` just fills a vector, and one of `b` falls one short.
_VECTOR_IIR = Variant("iir", "float64", False, 4, "per-sample", 2, "per-sample")
_RAMPED_FIR = Variant("fir", "complex64", False, zeros=5, b_rows="linear")
_RAMPED_IIR = Variant("iir", "float32", False, 3, "linear", 2, "linear")
_BIQUAD = Variant("iir", "float32", True, 2, "constant", 2, "constant")
_COMPLEX_IIR = _CONSTANT_IIR._replace(dtype="complex64")
# In a long series of sections, the bounds of single precision would exceed the signal.
_DOUBLE_BIQUAD = _BIQUAD._replace(dtype="float64", wide=False)
_SVF = Variant("svf", "float32", True, b_rows="linear")
_DELAY = Variant("delay", "float64", False, delay_rows="per-sample", fraction="cubic")
_PLAIN_COMB = Variant("comb", "float64", False, 0, None, 0, "constant", "per-sample", "linear")
_FILTERED_COMB = _PLAIN_COMB._replace(a_rows="constant")


def _to_cut(variant: Variant, scene: str, least: int, batch: tuple[int, ...] = (1,)) -> Recipe:
    """A quick filter on `least` samples or more, whose likely cuts are those of the scene."""
    hop = 6 * (variant.order + variant.zeros) + 1 if variant.rows in ("linear", "hold") else 1
    frames = max(least // (PARTS * hop) + 1, 9) | 1
    return Recipe(variant, batch, PARTS * frames * hop + 1, hop, gain=0.3, scene=scene, slowest=0.5)


def _short(variant: Variant, rows: int, length: int) -> Recipe:
    return Recipe(variant, (rows,), length, hop=24)


def _planes(variant: Variant, rows: int, length: int = 277, layout: str = "planes") -> Recipe:
    return _short(variant, rows, length)._replace(layout=layout)


def _stack(name: str, variant: Variant, sections: int, rows: int = 2, length: int = 277) -> Recipe:
    return Recipe(variant, (rows,), length, hop=1, gain=0.3, sections=sections).stacked(name)


def _of_order(order: int) -> Variant:
    return _DOUBLE_BIQUAD._replace(order=order, zeros=order)


def _heavy(variant: Variant, cut_samples: int) -> list[Recipe]:
    """Three rows that are one sample too short to be cut, and three that are long enough."""
    least = -(-_HEAVY_ROW * cut_samples // (variant.order + variant.zeros + 1))
    return [_short(variant, 3, least + more)._replace(gain=0.3) for more in (-1, 0)]


def with_sections(recipes: list[Recipe]) -> list[Recipe]:
    """Add each call of `iir` in series. There the hard scenes would overflow or underflow."""
    own = [r for r in recipes if r.variant.filter == "iir" and r.scene == "noise"]
    return [*recipes, *(recipe.stacked("sections") for recipe in own)]


# For the quick effort. The two calls of a variant share their kernels.
QUICK_ROWS = [
    *(_planes(_SIX_MOVING_POLES, 2, length) for length in (277, 3)),
    *(_short(_RAMPED_IIR, 2, 277)._replace(hop=hop) for hop in (24, 3)),
]
QUICK_STACKS = [_stack("iir", _BIQUAD, 3, rows=11), _stack("iir", _COMPLEX_IIR, 3)]

HELD_SVF = landmarks(_SVF)
PLAIN_COMBS = landmarks(_PLAIN_COMB)
# At a whole number of samples, the gradient in a delay has a kink.
WHOLE_DELAYS = [
    r._replace(scene="whole delays") for v in (_DELAY, _PLAIN_COMB) for r in landmarks(v)
]

TRANSPOSED = [
    *(
        recipe.stacked("transposed")._replace(gain=0.3)
        for variant in (_BIQUAD, _COMPLEX_IIR)
        for recipe in landmarks(variant)
    ),
    # A block that is shorter than the order leaves some of the state unspent.
    *(_stack("transposed", _BIQUAD, 2, 3, length) for length in (0, 1, 2, 3)),
    *(_stack("transposed", _of_order(33), 2, length=length) for length in (20, 70)),
    _stack("transposed", _of_order(33)._replace(order=0), 1, length=70),
    _stack("transposed", _BIQUAD, 2, rows=0),
]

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
    "heavy rows": _heavy(_BIQUAD, _CUT_SAMPLES),
    "cut adjoint": [
        _short(_SIX_POLES, 1, _CUT_SAMPLES)._replace(hop=hop, gain=0.3) for hop in (13, 14)
    ],
    "planes": [_planes(_TWO_POLES._replace(order=order, wide=False), 2) for order in (33, 32)],
    "ramps": [_short(_SIX_POLES._replace(order=n), 2, 277)._replace(hop=7) for n in (5, 6)],
    "held ramps": [_short(_SIX_POLES, 2, 277)._replace(hop=hop) for hop in (16, 15)],
    "double sums": [_short(_MANY_POLES, 2, 277)._replace(hop=hop) for hop in (32, 33)],
    "wavefront": [_stack("sections", _CONSTANT_IIR, sections) for sections in (2, 3)],
    "lone wavefront": [_stack("transposed", _BIQUAD, 3, rows) for rows in (3, 2)],
    "eight lanes": [
        _stack("sections", _CONSTANT_IIR, 4),
        _stack("sections", _DOUBLE_BIQUAD, 5),
    ],
    "stack in parts": [_stack("transposed", _of_order(order), 2) for order in (4, 5)],
    "loop in parts": [_short(_FILTERED_COMB._replace(order=order), 2, 70) for order in (32, 33)],
    "section in parts": [_stack("transposed", _of_order(order), 1) for order in (32, 33)],
}

_SHARED = ("none", "all", "none"), ("none", "none", "all"), ("none", "no axes", "all")
_PLANES = [
    *(_planes(v, 11, length) for v in (_TWO_POLES, _TWO_TAPS, _MOVING_IIR) for length in (277, 3)),
    *(_planes(v, 2, length) for v in (_TWO_POLES, _COMPLEX_TAPS) for length in (277, 2)),
    *(_planes(_VECTOR_IIR, 2, 277, layout) for layout in PLANES),
    *(_planes(_VECTOR_IIR, 3, 600)._replace(sharing=(*each, "none")) for each in _SHARED),
    _planes(_TWO_POLES, 18, 600)._replace(sharing=("none", "all", "none")),
    *(
        _to_cut(variant, scene, 8000)._replace(layout="planes")
        for variant in (_TWO_POLES, _MOVING_IIR)
        for scene in ("noise", "resets", "held before", "held after", "rest")
    ),
]

_RAMPS = [
    _short(variant, 2, length)._replace(hop=hop, extra_row=extra_row)
    for variant in (_RAMPED_FIR, _RAMPED_IIR)
    for length, hop, extra_row in ((277, 24, False), (513, 2, True), (257, 32, True), (3, 7, False))
]

# The wave spans two samples for each lane but the first: 6 with four sections, 14 with eight.
_STACKS = [
    recipe
    for name, narrow in (("sections", _CONSTANT_IIR), ("transposed", _COMPLEX_IIR))
    for recipe in (
        *(_stack(name, narrow, sections) for sections in (2, 3, 4)),
        *(_stack(name, narrow, 4, length=length) for length in (1, 2, 5, 6, 7)),
        *(_stack(name, _DOUBLE_BIQUAD, sections, length=600) for sections in (5, 8, 9, 17)),
        *(_stack(name, _DOUBLE_BIQUAD, 11, length=length) for length in (1, 3, 13, 14, 15)),
        _stack(name, _BIQUAD, 4, rows=18, length=600),
    )
]

_UNCUT = [
    *(_to_cut(v, "rest", 4000, (2,)) for v in (_SIX_POLES, _MOVING_IIR, _SMOOTH)),
    _to_cut(_SMOOTH, "noise", _SMALL_CUT_SAMPLES, (2,))._replace(slowest=1e-3, seed=2),
    _to_cut(_SIX_POLES, "noise", 4000, (2,))._replace(ringing=True),
    # The first row is cut, and the others then run side by side.
    _to_cut(_CONSTANT_IIR, "slow rows", 22_000, (3,)),
    _to_cut(_TWO_POLES, "slow rows", 33_000, (3,))._replace(layout="planes"),
]

_SMALL = [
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
    _to_cut(_CONSTANT_IIR, "clicks", 22_000, (3,)),
    _to_cut(_CONSTANT_IIR, "noise", 4000),
    _to_cut(_SMOOTH, "rest", 30_000),
    _short(_FILTERED_COMB._replace(order=1, zeros=33, dtype="complex128"), 2, 70),
    # The order is longer than a stretch.
    _short(_WIDE_POLES._replace(order=600, wide=False), 1, 2100),
]

# For a backend whose thresholds have been lowered.
SMALL = [
    *with_sections(_SMALL),
    *(*QUICK_ROWS, *_PLANES, *_RAMPS, *_STACKS, *TRANSPOSED, *_UNCUT),
    *(recipe for pair in THRESHOLDS.values() for recipe in pair if recipe.length < 1000),
]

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
