"""The biquads of Robert Bristow-Johnson's Audio EQ Cookbook."""

import math
from collections.abc import Sequence
from typing import Any, Literal, get_args

import numpy as np

from allpole._core.arrays import library_of, on_own_device
from allpole._core.operands import (
    Namespace,
    as_operands,
    as_real_type,
    check_range,
    check_sample_rate,
    clamp,
    common_shape,
)
from allpole._errors import ArgumentError
from allpole.design._arrays import cpu_views
from allpole.design._bilinear import KINDS_WITH_GAIN, SHELVES, Bilinear, amplitude_of, into_triangle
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
    check_options(kind, list(given), has_gain=gain_db is not None)
    width_name, width = next(iter(given.items())) if given else ("q", math.sqrt(0.5))
    named = {"frequency_hz": frequency_hz, width_name: width}
    if gain_db is not None:
        named["gain_db"] = gain_db
    arrays: Sequence[Array] = list(named.values())
    is_q = width_name == "q"
    # CPU tensors and plain numbers need no conversion, which would take much of a short call.
    views = cpu_views(*arrays) if is_q else []
    if not views:
        xp, arrays = as_operands(real=True, **named)
    shapes = {name: array.shape for name, array in zip(named, views or arrays, strict=True)}
    shape = common_shape("shapes", shapes)
    nyquist_hz = check_sample_rate(sample_rate) / 2
    epsilon = np.finfo(views[0].dtype).eps if views else xp.finfo(arrays[0].dtype).eps
    bilinear = Bilinear(kind, nyquist_hz, epsilon, is_q)

    if not views:
        check_ranges(nyquist_hz, width_name, *arrays[:2])
        if not is_q:
            arrays = [arrays[0], _damping(xp, bilinear, width_name, *arrays), *arrays[2:]]
        views = cpu_views(*arrays)
    if views:
        b, a, is_inside = bilinear.rows_in_blocks(shape, arrays, views)
    else:
        (b, a), is_inside = bilinear.rows(xp, *arrays), False
    if dtype is not None:
        b, a, is_inside = as_real_type(b, dtype), as_real_type(a, dtype), False
    return b, a if is_inside else into_triangle(a)


def check_ranges(nyquist_hz: float, width_name: str, frequency_hz: Array, width: Array) -> None:
    if library_of(width) == "numpy":  # Other arrays are clamped.
        is_outside = (frequency_hz <= 0) | (frequency_hz >= nyquist_hz)
        expected = f"above 0 and below half the sample rate, {nyquist_hz:g} Hz"
        check_range("frequency_hz", frequency_hz, is_outside, expected)
        check_range(width_name, width, width <= 0, "above 0")


def check_options(kind: str, widths: list[str], has_gain: bool) -> None:
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ArgumentError(f"kind is {kind!r}; pass one of {', '.join(_KINDS)}")
    if len(widths) > 1:
        raise ArgumentError(f"{' and '.join(widths)} set the same thing; pass only one")
    if "shelf_slope" in widths and kind not in SHELVES:
        raise ArgumentError(f"shelf_slope is for shelves, but kind is {kind!r}; pass q instead")
    if has_gain and kind not in KINDS_WITH_GAIN:
        raise ArgumentError(f"a {kind} filter has no gain_db; leave it out and scale b instead")
    if not has_gain and kind in KINDS_WITH_GAIN:
        raise ArgumentError(f"a {kind} filter needs gain_db; pass its boost or cut in decibels")


def _damping(
    xp: Namespace,
    bilinear: Bilinear,
    name: str,
    frequency_hz: Array,
    width: Array,
    gain_db: Array = None,
) -> Array:
    """Return `1 / Q` from a bandwidth or a slope."""
    epsilon = float(xp.finfo(width.dtype).eps)
    width = _clamp(xp, width, bilinear.margin)
    if name == "bandwidth_octaves":
        angle = 2 * _clamp(xp, frequency_hz * bilinear.half_angle_per_hz, *bilinear.half_angles)
        # The correction for frequency warping has no bound at Nyquist, where sinh would overflow.
        warped = math.log(2) / 2 * width * angle / xp.sin(angle)
        return 2 * xp.sinh(_clamp(xp, warped, 0, -math.log(epsilon)))
    amplitude = amplitude_of(xp, gain_db)
    squared = (amplitude + 1 / amplitude) * (1 / width - 1) + 2
    if library_of(width) == "numpy":
        slopes = xp.broadcast_to(width, squared.shape)
        check_range(name, slopes, squared <= 0, "less steep at this gain; any slope up to 1 works")
    return xp.sqrt(_clamp(xp, squared, epsilon))


def _clamp(xp: Namespace, values: Array, low: float, high: float = math.inf) -> Array:
    """`clamp`, unless a CPU tensor is in range. Looking costs far less."""
    views = cpu_views(values)
    if views and low <= views[0].min() and views[0].max() <= high:
        return values
    return clamp(xp, values, low, high)
