"""The arithmetic of the cookbook's biquads, with its derivatives by hand for CPU tensors.

The bilinear transform maps `s = 1j` to an angle. With the sine and cosine of half that angle, which
avoid the cancellation in `1 - cos`, the factors of `s**2`, `s` and 1 in an analogue polynomial are
weighted by `cosine**2`, `sine * cosine` and `sine**2`. The products are `high`, `band` and `low`,
and the digital polynomial is `(high + low + band, 2 * (low - high), high + low - band)`.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from allpole._core.arrays import namespace
from allpole._core.operands import Namespace, clamp, namespace_of
from allpole._dispatch import view_on_host
from allpole.design._arrays import as_tensor, columns, cpu_views
from allpole.protocol import Array

SHELVES = ("lowshelf", "highshelf")
KINDS_WITH_GAIN = ("peaking", *SHELVES)
_LOG_AMPLITUDE_PER_DB = math.log(10) / 40

Arrays = Sequence[Array]


def amplitude_of(xp: Namespace, gain_db: Array) -> Array:
    """The cookbook's `A`, which is the square root of the gain."""
    return xp.exp(gain_db * _LOG_AMPLITUDE_PER_DB)


class Bilinear:
    """Maps the frequency in hertz, the width and any gain in decibels to `b` and `a`.

    The width is Q if `is_q`, and otherwise the damping `1 / Q`.
    """

    def __init__(self, kind: str, nyquist_hz: float, epsilon: float, is_q: bool) -> None:
        self.kind, self.is_q = kind, is_q
        # The least angle and the least Q. Any nearer to an end, the cosine rounds to 1.
        self.margin = math.sqrt(epsilon)
        self.half_angles = self.margin / 2, (math.pi - self.margin) / 2
        self.half_angle_per_hz = math.pi / 2 / nyquist_hz

    def rows(
        self, xp: Namespace, frequency_hz: Array, width: Array, *gain_db: Array
    ) -> tuple[Array, Array]:
        half_angle = clamp(xp, frequency_hz * self.half_angle_per_hz, *self.half_angles)
        if self.is_q:
            damping = xp.reciprocal(xp.where(width < self.margin, self.margin, width))
        else:
            damping = xp.where(width > 1 / self.margin, 1 / self.margin, width)
        gain = self._gain(xp, *gain_db)
        terms = _terms(self.kind, damping, xp.sin(half_angle), xp.cos(half_angle), *gain)
        return xp.stack(terms[:3], axis=-1), xp.stack(terms[3:], axis=-1)

    def rows_in_blocks(
        self, shape: tuple[int, ...], inputs: Arrays, views: Arrays
    ) -> tuple[Array, Array, bool]:
        """Return the same bits as `rows`, and whether all are well inside the triangle."""
        from allpole.design._blocks import Design

        inside: list[bool] = []
        forward = partial(self._forward, inside)
        design = Design(self._formula, forward, self._adjoint, shape, (), (3, 2), self._prepare)
        b, a = design.run(inputs, views)
        return b, a, all(inside)

    def _formula(self, *tensors: Array) -> tuple[Array, Array]:
        return self.rows(namespace_of(tensors[0]), *tensors)

    def _gain(self, xp: Namespace, gain_db: Array = None) -> Arrays:
        """Return the amplitude if there is one and, for a shelf, its square root."""
        if gain_db is None:
            return []
        amplitude = amplitude_of(xp, gain_db)
        return [amplitude, xp.sqrt(amplitude)] if self.kind in SHELVES else [amplitude]

    def _prepare(self, frequency_hz: Array, _: Array, *gain_db: Array) -> Arrays:
        """Return the sine, cosine and gain, by Torch. NumPy's would differ in the last bit."""
        half_angle = as_tensor((frequency_hz * self.half_angle_per_hz).clip(*self.half_angles))
        gain = self._gain(namespace("torch"), *[as_tensor(each.copy()) for each in gain_db])
        return half_angle.sin(), half_angle.cos_(), *gain

    def _factors(self, inputs: Arrays) -> Arrays:
        """Return what `_terms` takes, from a block of the inputs and of what `_prepare` made."""
        width, prepared = inputs[1], inputs[3 if self.kind in KINDS_WITH_GAIN else 2 :]
        if self.is_q:
            return np.reciprocal(width.clip(self.margin, math.inf)), *prepared
        return width.clip(0, 1 / self.margin), *prepared

    def _forward(self, inside: list[bool], inputs: Arrays, outputs: Arrays) -> None:
        (b, a), terms = outputs, _terms(self.kind, *self._factors(inputs))
        b[0], b[1], b[2], a[0], a[1] = terms
        inside.append(_is_well_inside(*terms[3:]))

    def _adjoint(self, inputs: Arrays, grad_outputs: Arrays, grad_inputs: Arrays) -> None:
        (b, a), (grad_hz, grad_width, *grad_gain_db) = grad_outputs, grad_inputs
        (frequency_hz, width), (damping, *others) = inputs[:2], self._factors(inputs)
        by_angle, by_damping, by_log_amplitude = _terms_adjoint(
            self.kind, (b[0], b[1], b[2], a[0], a[1]), damping, *others
        )
        if grad_hz is not None:
            np.multiply(by_angle, self.half_angle_per_hz, out=grad_hz)
            half_angle, (low, high) = frequency_hz * self.half_angle_per_hz, self.half_angles
            _zero(grad_hz, (half_angle < low) | (half_angle > high))
        if grad_width is not None:
            np.multiply(by_damping, -damping * damping if self.is_q else 1, out=grad_width)
            _zero(grad_width, width < self.margin if self.is_q else width > 1 / self.margin)
        if grad_gain_db and grad_gain_db[0] is not None:
            np.multiply(by_log_amplitude, _LOG_AMPLITUDE_PER_DB, out=grad_gain_db[0])


def _zero(grad: np.ndarray, is_clamped: np.ndarray) -> None:
    np.copyto(grad, 0, where=is_clamped)


def _terms(
    kind: str,
    damping: Array,
    sine: Array,
    cosine: Array,
    amplitude: Array = None,
    root: Array = None,
) -> list[Array]:
    """Return `b0`, `b1`, `b2`, `a1` and `a2`. The comments give each analogue filter."""
    high, cross, low = cosine * cosine, sine * cosine, sine * sine
    if kind in SHELVES:
        # A (A s**2 + m s + 1) / (s**2 + m s + A) is the high shelf, with m = sqrt(A) / Q.
        # The low shelf has 1 / s for s.
        middle = root * damping
        top_band, band = amplitude * middle * cross, middle * cross
        if kind == "lowshelf":
            top_low = amplitude * amplitude * low
            top_high = high = amplitude * high
        else:
            top_high = amplitude * amplitude * high
            top_low = low = amplitude * low
    else:  # The denominator is s**2 + s / Q + 1, with A Q for Q in a peak.
        band = (damping / amplitude if kind == "peaking" else damping) * cross
    ends = high + low
    a0 = ends + band
    a1, a2 = 2 * (low - high) / a0, (ends - band) / a0

    if kind == "lowpass":  # 1
        b0 = low / a0
        return [b0, b0 + b0, b0, a1, a2]
    if kind == "highpass":  # s**2
        b0 = high / a0
        return [b0, -2 * b0, b0, a1, a2]
    if kind in ("bandpass", "bandpass_skirt"):  # s / Q, and s
        b0 = (band if kind == "bandpass" else cross) / a0
        return [b0, 0 * b0, -b0, a1, a2]
    if kind == "notch":  # s**2 + 1
        b0 = ends / a0
        return [b0, a1, b0, a1, a2]
    if kind == "allpass":  # s**2 - s / Q + 1
        return [a2, a1, 0 * a2 + 1, a1, a2]
    if kind == "peaking":  # s**2 + s A / Q + 1
        top_band = damping * amplitude * cross
        return [(ends + top_band) / a0, a1, (ends - top_band) / a0, a1, a2]
    top_ends, b1 = top_high + top_low, 2 * (top_low - top_high) / a0
    return [(top_ends + top_band) / a0, b1, (top_ends - top_band) / a0, a1, a2]


def _terms_adjoint(
    kind: str,
    grads: Arrays,
    damping: Array,
    sine: Array,
    cosine: Array,
    amplitude: Array = None,
    root: Array = None,
) -> tuple[Array, Array, Array]:
    """Return the gradients of the half angle, the damping and the amplitude's logarithm.

    With `a2` as `1 - 2 * band / a0`, the terms' sum, weighted by `grads`, is a constant plus
    `(by_high * high + by_band * band + by_low * low) / a0`, in the denominator's three products.
    """
    b0, b1, b2, a1, a2 = grads
    high, cross, low = cosine * cosine, sine * cosine, sine * sine
    cross_slope, band_per_damping = high - low, cross
    by_low = 2 * (a1 + b1 if kind in ("notch", "allpass", "peaking") else a1)
    by_high, by_band = -by_low, -2 * (a2 + b0 if kind == "allpass" else a2)
    if kind == "lowpass":
        by_low += b0 + b2 + 2 * b1
    elif kind == "highpass":
        by_high += b0 + b2 - 2 * b1
    elif kind == "bandpass":
        by_band += b0 - b2
    elif kind == "notch":
        by_band -= b0 + b2
    elif kind == "peaking":
        top_band = amplitude * amplitude * (b0 - b2)
        by_band += top_band - (b0 + b2)
        band_per_damping, cross_slope = cross / amplitude, cross_slope / amplitude
    elif kind in SHELVES:
        ends, middle = b0 + b2, 2 * b1
        top_high, top_band, top_low = ends - middle, amplitude * (b0 - b2), ends + middle
        if kind == "lowshelf":
            high, top_low = amplitude * high, amplitude * amplitude * top_low
        else:
            low, top_high = amplitude * low, amplitude * amplitude * top_high
        by_high, by_band, by_low = by_high + top_high, by_band + top_band, by_low + top_low
        band_per_damping, cross_slope = cross * root, cross_slope * root

    band = damping * band_per_damping
    a0 = high + low + band
    total = by_high * high + by_band * band + by_low * low
    if kind == "bandpass_skirt":  # Its numerator alone is none of the three.
        total += (b0 - b2) * cross
    total /= a0
    by_band -= total
    if kind in SHELVES:
        by_high, by_low = by_high - total, by_low - total
        tilt = by_low - amplitude * by_high if kind == "lowshelf" else amplitude * by_low - by_high
    else:
        tilt = by_low - by_high
    by_angle = 2 * cross * tilt + by_band * damping * cross_slope
    if kind == "bandpass_skirt":
        by_angle += (b0 - b2) * cross_slope

    by_log_amplitude = None
    if kind == "peaking":
        by_log_amplitude = (2 * top_band - by_band) * band / a0
    elif kind in SHELVES:
        if kind == "lowshelf":
            at_ends = by_high * high + 2 * top_low * low
        else:
            at_ends = by_low * low + 2 * top_high * high
        by_log_amplitude = (at_ends + (by_band / 2 + top_band) * band) / a0
    return by_angle / a0, by_band * band_per_damping / a0, by_log_amplitude


def into_triangle(a: Array) -> Array:
    """Near 0 Hz and Nyquist, or at a high q, rounding alone can leave the stability triangle."""
    xp, values = namespace_of(a), view_on_host(a)
    if values is not None and values.size and _is_well_inside(values[..., 0], values[..., 1]):
        return a
    epsilon = float(xp.finfo(a.dtype).eps)
    formula = partial(_held_rows, xp, epsilon)
    if not (views := cpu_views(a)):
        return formula(a)[0]
    from allpole.design._blocks import Design

    forward, adjoint = partial(_held_forward, epsilon), partial(_held_adjoint, epsilon)
    return Design(formula, forward, adjoint, views[0].shape[:-1], (2,), (2,)).run([a], views)[0]


def _is_well_inside(a1: np.ndarray, a2: np.ndarray) -> bool:
    """Tell whether `_held` would leave every row, and its gradient, as it is."""
    return np.maximum(abs(a1) - a2, a2).max() < 1 - 2 * np.finfo(a1.dtype).eps


def _held(xp: Namespace, epsilon: float, a1: Array, a2: Array) -> list[Array]:
    a1 = clamp(xp, a1, 2 * epsilon - 2, 2 - 2 * epsilon)
    a2 = xp.maximum(a2, xp.abs(a1) - (1 - epsilon))
    return [a1, xp.where(a2 > 1 - epsilon, 1 - epsilon, a2)]


def _held_rows(xp: Namespace, epsilon: float, a: Array) -> tuple[Array]:
    return (xp.stack(_held(xp, epsilon, *columns(a)), axis=-1),)


def _held_forward(epsilon: float, inputs: Arrays, outputs: Arrays) -> None:
    outputs[0][0], outputs[0][1] = _held(np, epsilon, *inputs[0].copy())


def _held_adjoint(
    epsilon: float, inputs: Arrays, grad_outputs: Arrays, grad_inputs: Arrays
) -> None:
    (a1, a2), (grad_a1, grad_a2) = inputs[0].copy(), grad_outputs[0].copy()
    floor = np.minimum(abs(a1), 2 - 2 * epsilon) - (1 - epsilon)
    _zero(grad_a2, a2 > 1 - epsilon)
    # A tie shares the gradient equally, as in Torch's `maximum`.
    to_floor = grad_a2 * (1 + np.sign(floor - a2)) / 2
    grad_a1 += to_floor * np.sign(a1)
    _zero(grad_a1, abs(a1) > 2 - 2 * epsilon)
    grad_inputs[0][0], grad_inputs[0][1] = grad_a1, grad_a2 - to_floor
