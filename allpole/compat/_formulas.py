"""The coefficients of torchaudio's fixed filters, from a few settings.

Each formula takes `xp`, which is Torch or `NUMBERS`, and the `epsilon` of the type that will hold
its result. `allpole.design` is made for arrays, and on one number takes longer than a short filter.
"""

import cmath
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

Row = tuple[tuple[Any, ...], tuple[Any, ...]]
"""`b` and `a`, as `allpole.iir` takes them."""
Formula = Callable[..., Row]

# These are analytic, or choose by the real part, so a tiny imaginary part carries a derivative.
NUMBERS = SimpleNamespace(
    cos=cmath.cos,
    exp=cmath.exp,
    sin=cmath.sin,
    sqrt=cmath.sqrt,
    tan=cmath.tan,
    abs=lambda value: -value if value.real < 0 else value,
    clamp_min=lambda value, low: low if value.real < low.real else value,
    clamp_max=lambda value, high: high if value.real > high.real else value,
)


def normalised(xp: Any, epsilon: float, *coefficients: Any) -> Row:
    """Divide `b0, b1, b2, a0, a1, a2` by `a0`."""
    b0, b1, b2, a0, a1, a2 = coefficients
    return (b0 / a0, b1 / a0, b2 / a0), (a1 / a0, a2 / a0)


def one_pole(xp: Any, epsilon: float, pole: Any) -> Row:
    return (1.0,), (-pole,)


def cookbook(kind: str, xp: Any, epsilon: float, rate: Any, hz: Any, q: Any, db: Any = None) -> Row:
    """`allpole.design.biquad`, with the limits to which it holds tensors."""
    margin = math.sqrt(epsilon)
    half_angle = xp.clamp_min(hz / rate * math.pi, margin / 2)
    warped = xp.tan(xp.clamp_max(half_angle, (math.pi - margin) / 2))
    # The analogue filter's terms in s and in 1, beside a term in s**2 of 1.
    band, low = warped / xp.clamp_min(q, margin), warped * warped
    poles = 1, band, low
    if db is None:
        zeros = {
            "lowpass": (0, 0, low),
            "highpass": (1, 0, 0),
            "bandpass": (0, band, 0),
            "bandpass_skirt": (0, warped, 0),
            "notch": (1, 0, low),
            "allpass": (1, -band, low),
        }[kind]
    else:
        root = xp.exp(db * (math.log(10) / 80))
        gain = root * root
        if kind == "peaking":
            zeros, poles = (1, band * gain, low), (1, band / gain, low)
        elif kind == "lowshelf":
            zeros, poles = (1, band * root, low * gain), (1, band / root, low / gain)
        else:
            zeros = gain * gain, band * gain * root, low * gain
            poles = 1, band * root, low * gain
    b, a = normalised(xp, epsilon, *_bilinear(*zeros), *_bilinear(*poles))
    return b, _stable(xp, epsilon, *a)


def resonator(is_for_noise: bool, xp: Any, epsilon: float, rate: Any, hz: Any, q: Any) -> Row:
    """Two poles, `hz / q` wide. They keep the level of a tone at `hz`, or that of white noise."""
    margin = math.sqrt(epsilon)
    angle = xp.clamp_min(hz / rate * (2 * math.pi), margin)
    a2 = xp.exp(-angle / xp.clamp_min(q, margin))
    a1 = -4 * a2 / (1 + a2) * xp.cos(angle)
    # Sums of squares, which rounding cannot take below zero.
    gap = (1 - a2) * (1 - a2)
    if is_for_noise:
        sine, cosine = xp.sin(angle / 2), xp.cos(angle / 2)
        power = (gap + 8 * a2 * sine * sine) * (gap + 8 * a2 * cosine * cosine) / (1 + a2)
    else:
        sine = xp.sin(angle)
        power = (gap + 4 * a2 * sine * sine) * (1 - a2)
    b0 = xp.sqrt(power * (1 - a2)) / (1 + a2)
    return (b0,), _stable(xp, epsilon, a1, a2)


def _bilinear(high: Any, band: Any, low: Any) -> tuple[Any, Any, Any]:
    return high + low + band, 2 * (low - high), high + low - band


def _stable(xp: Any, epsilon: float, a1: Any, a2: Any) -> tuple[Any, Any]:
    """Keep far enough inside the stability triangle that rounding cannot leave it."""
    a1 = xp.clamp_max(xp.clamp_min(a1, 2 * epsilon - 2), 2 - 2 * epsilon)
    return a1, xp.clamp_max(xp.clamp_min(a2, xp.abs(a1) - (1 - epsilon)), 1 - epsilon)
