"""The biquads of Robert Bristow-Johnson's Audio EQ Cookbook."""

import math
from typing import Any, Literal, get_args

from allpole._core.arrays import on_own_device
from allpole._core.operands import (
    Namespace,
    as_operands,
    as_real_type,
    check_range,
    check_sample_rate,
    clamp,
    common_shape,
    namespace_of,
)
from allpole._errors import ArgumentError
from allpole.protocol import Array

Kind = Literal[
    "lowpass",
    "highpass",
    "bandpass",
    "bandpass_skirt",
    "notch",
    "allpass",
    "peaking",
    "lowshelf",
    "highshelf",
]
_KINDS = get_args(Kind)
_SHELVES = ("lowshelf", "highshelf")
_KINDS_WITH_GAIN = ("peaking", *_SHELVES)

Polynomial = tuple[Array, Array, Array]


@on_own_device
def biquad(
    kind: Kind,
    frequency_hz: Array,
    *,
    sample_rate: float,
    q: Array | None = None,
    gain_db: Array | None = None,
    bandwidth_octaves: Array | None = None,
    shelf_slope: Array | None = None,
    dtype: Any = None,
) -> tuple[Array, Array]:
    """Design an Audio EQ Cookbook biquad. The array arguments broadcast to one shape, `(...)`.

    Parameters
    ----------
    kind : str
        "lowpass", "highpass", "bandpass" (peak gain 1), "bandpass_skirt" (peak gain `q`),
        "notch", "allpass", "peaking", "lowshelf" or "highshelf".
    frequency_hz : array
        The cutoff, centre or shelf midpoint, strictly between 0 and `sample_rate / 2`.
    sample_rate : float
        In hertz.
    q : array, optional
        The quality factor, above 0. The default is `1 / sqrt(2)`.
    gain_db : array, optional
        Required for "peaking" and the shelves, and refused by the rest.
    bandwidth_octaves : array, optional
        In place of `q`.
    shelf_slope : array, optional
        In place of `q`, for a shelf. 1 is the steepest that does not overshoot.
    dtype : NumPy or Torch type, optional
        Of the result, such as `x.dtype`. Plain numbers give float64, which would promote a float32
        signal. A Torch type gives tensors.

    Returns
    -------
    b : array, shape (..., 3)
    a : array, shape (..., 2)

    Notes
    -----
    A value out of range is an error among numbers and NumPy arrays. Once an argument is a tensor
    or CuPy array, it is moved just inside the range instead, and its gradient is zero.

    Examples
    --------
    >>> b, a = biquad("lowpass", [200, 400, 800], q=4, sample_rate=48000)
    >>> b.shape, a.shape
    ((3, 3), (3, 2))
    """
    widths = {"q": q, "bandwidth_octaves": bandwidth_octaves, "shelf_slope": shelf_slope}
    given = {name: value for name, value in widths.items() if value is not None}
    _check_options(kind, list(given), has_gain=gain_db is not None)
    width_name, width = next(iter(given.items())) if given else ("q", math.sqrt(0.5))
    named = {
        "frequency_hz": frequency_hz,
        width_name: width,
        "gain_db": 0 if gain_db is None else gain_db,
    }
    xp, arrays = as_operands(real=True, **named)
    common_shape("shapes", {name: array.shape for name, array in zip(named, arrays, strict=True)})
    frequency_hz, width, gain_db = arrays

    nyquist_hz = check_sample_rate(sample_rate) / 2
    is_outside = (frequency_hz <= 0) | (frequency_hz >= nyquist_hz)
    expected = f"above 0 and below half the sample rate, {nyquist_hz:g} Hz"
    check_range("frequency_hz", frequency_hz, is_outside, expected)
    check_range(width_name, width, width <= 0, "above 0")

    epsilon = float(xp.finfo(frequency_hz.dtype).eps)
    margin = math.sqrt(epsilon)  # Any nearer to an end, the cosine rounds to 1.
    angle = clamp(xp, frequency_hz * (math.pi / nyquist_hz), margin, math.pi - margin)
    amplitude = xp.exp(gain_db * (math.log(10) / 40))
    damping = _damping(xp, width_name, clamp(xp, width, margin), angle, amplitude)
    numerator, denominator = _prototype(xp, kind, clamp(xp, damping, 0, 1 / margin), amplitude)

    b0, b1, b2 = _bilinear(xp, numerator, angle)
    a0, a1, a2 = _bilinear(xp, denominator, angle)
    b0, b1, b2, a1, a2 = xp.broadcast_arrays(*(term / a0 for term in (b0, b1, b2, a1, a2)))
    if dtype is not None:
        b0, b1, b2, a1, a2 = (as_real_type(term, dtype) for term in (b0, b1, b2, a1, a2))
        xp = namespace_of(b0)
        epsilon = float(xp.finfo(b0.dtype).eps)
    # Near 0 Hz and Nyquist, or at a high q, rounding alone can leave the stability triangle.
    a1 = clamp(xp, a1, 2 * epsilon - 2, 2 - 2 * epsilon)
    a2 = clamp(xp, xp.maximum(a2, xp.abs(a1) - (1 - epsilon)), -1, 1 - epsilon)
    return xp.stack([b0, b1, b2], axis=-1), xp.stack([a1, a2], axis=-1)


def _check_options(kind: str, widths: list[str], has_gain: bool) -> None:
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ArgumentError(f"kind is {kind!r}; pass one of {', '.join(_KINDS)}")
    if len(widths) > 1:
        raise ArgumentError(f"{' and '.join(widths)} set the same thing; pass only one")
    if "shelf_slope" in widths and kind not in _SHELVES:
        raise ArgumentError(f"shelf_slope is for shelves, but kind is {kind!r}; pass q instead")
    if has_gain and kind not in _KINDS_WITH_GAIN:
        raise ArgumentError(f"a {kind} filter has no gain_db; leave it out and scale b instead")
    if not has_gain and kind in _KINDS_WITH_GAIN:
        raise ArgumentError(f"a {kind} filter needs gain_db; pass its boost or cut in decibels")


def _damping(xp: Namespace, name: str, width: Array, angle: Array, amplitude: Array) -> Array:
    """Return `1 / Q` from whichever measure of width was given."""
    if name == "q":
        return 1 / width
    epsilon = float(xp.finfo(width.dtype).eps)
    if name == "bandwidth_octaves":
        # The correction for frequency warping has no bound at Nyquist, where sinh would overflow.
        warped = math.log(2) / 2 * width * angle / xp.sin(angle)
        return 2 * xp.sinh(clamp(xp, warped, 0, -math.log(epsilon)))
    squared = (amplitude + 1 / amplitude) * (1 / width - 1) + 2
    slopes = xp.broadcast_to(width, squared.shape)
    check_range(name, slopes, squared <= 0, "less steep at this gain; any slope up to 1 works")
    return xp.sqrt(clamp(xp, squared, epsilon))


def _prototype(
    xp: Namespace, kind: Kind, damping: Array, amplitude: Array
) -> tuple[Polynomial, Polynomial]:
    """Return the analogue numerator and denominator, each as its factors of `s**2`, `s` and 1."""
    if kind == "peaking":
        return (1, damping * amplitude, 1), (1, damping / amplitude, 1)
    if kind in _SHELVES:
        middle = xp.sqrt(amplitude) * damping
        numerator = (amplitude, amplitude * middle, amplitude**2)
        denominator = (amplitude, middle, 1)
        if kind == "highshelf":
            return numerator[::-1], denominator[::-1]
        return numerator, denominator
    numerators = {
        "lowpass": (0, 0, 1),
        "highpass": (1, 0, 0),
        "bandpass": (0, damping, 0),
        "bandpass_skirt": (0, 1, 0),
        "notch": (1, 0, 1),
        "allpass": (1, -damping, 1),
    }
    return numerators[kind], (1, damping, 1)


def _bilinear(xp: Namespace, analogue: Polynomial, angle: Array) -> Polynomial:
    """Map `s = 1j` to `angle`. Half angles avoid `1 - cos`, which cancels at low frequencies."""
    sine, cosine = xp.sin(angle / 2), xp.cos(angle / 2)
    high = analogue[0] * (cosine * cosine)
    band = analogue[1] * (sine * cosine)
    low = analogue[2] * (sine * sine)
    return high + low + band, 2 * (low - high), high + low - band
