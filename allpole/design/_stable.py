"""Parametrisations whose poles stay inside the unit circle."""

import math
from numbers import Real

from allpole._core.arrays import is_complex, on_own_device
from allpole._core.devices import send, widened
from allpole._core.operands import Namespace, as_operands, check_coefficient_axis, clamp
from allpole._errors import ArgumentError
from allpole.protocol import Array

_TRIANGLE_SCALE = 0.999
# The share of its range over which `stable_coefficients` leaves raw values as they are.
_LINEAR_SHARE = 0.75


@on_own_device
def stability_triangle(raw: Array) -> Array:
    """Map any pair of values `(u, v)` to the denominator of a stable biquad.

    `a1 = 2 tanh(u)` and `a2 = ((2 - |a1|) tanh(v) + |a1|) / 2`, with each `tanh` scaled by 0.999.
    The triangle is convex, so rows interpolated between such rows are stable too.

    Parameters
    ----------
    raw : array, shape (..., 2)
        Unconstrained real values.

    Returns
    -------
    a : array, shape (..., 2)

    Examples
    --------
    >>> stability_triangle([100.0, 100.0]).round(6)
    array([1.998   , 0.999999])
    """
    xp, (raw,) = as_operands(raw=raw, real=True)
    if tuple(raw.shape[-1:]) != (2,):
        raise ArgumentError(
            f"raw has shape {tuple(raw.shape)}, but must be (..., 2); "
            "for other orders use stable_coefficients"
        )
    squashed = _TRIANGLE_SCALE * xp.tanh(raw)
    a1 = 2 * squashed[..., 0]
    a2 = ((2 - xp.abs(a1)) * squashed[..., 1] + xp.abs(a1)) / 2
    return xp.stack([a1, a2], axis=-1)


@on_own_device
def stable_coefficients(
    raw: Array, *, max_radius: float = 0.9999, max_range_db: float = 140.0
) -> Array:
    """Map any values to a denominator of that order which is stable even once rounded.

    The reflection coefficients are `tanh(raw)`. That alone is stable only in exact arithmetic: a
    few values near 1 give poles that rounding throws out of the unit circle. So a row is scaled
    down smoothly as `sum(abs(raw))` nears the limit that `max_range_db` sets.

    Parameters
    ----------
    raw : array, shape (..., M)
        Unconstrained real values, such as a network's outputs.
    max_radius : float
        Every pole is multiplied by this, from above 0 to 1.
    max_range_db : float
        A bound on the ratio of the filter's largest gain to its smallest. Up to 140 dB, rounding
        to float32 cannot make the row unstable. In float64 about 270 dB is as safe.

    Returns
    -------
    a : array, shape (..., M)

    Notes
    -----
    Each row is stable, but rows that change quickly can still diverge: see `allpole.stability`.

    Examples
    --------
    >>> a = stable_coefficients(np.full(8, 100.0))
    >>> bool(abs(np.roots([1, *a])).max() < 1)
    True
    """
    xp, (raw,) = as_operands(raw=raw, real=True)
    check_coefficient_axis("raw", raw)
    if not isinstance(max_radius, Real) or not 0 < max_radius <= 1:
        raise ArgumentError(f"max_radius is {max_radius!r}; pass a number above 0 and at most 1")
    if not isinstance(max_range_db, Real) or not 0 < max_range_db < math.inf:
        raise ArgumentError(f"max_range_db is {max_range_db!r}; pass a positive number of decibels")

    # On the unit circle |A| >= prod(1 - |k|), and sum(|a|) <= prod(1 + |k|). Their ratio is
    # exp(2 sum(|raw|)). While it is below 1 / roundoff, Rouché's theorem keeps the poles inside.
    # That allows for one rounding, so the work is done in float64.
    wide = widened(raw)
    limit = max_range_db * math.log(10) / 40
    knee, headroom = _LINEAR_SHARE * limit, (1 - _LINEAR_SHARE) * limit
    total = clamp(xp, xp.sum(xp.abs(wide), axis=-1, keepdims=True), knee)
    scale = (knee + headroom * xp.tanh((total - knee) / headroom)) / total
    a = _step_up(xp, xp.tanh(scale * wide))
    lags = xp.arange(1, a.shape[-1] + 1, dtype=xp.float64, device=a.device)
    return send(a * max_radius**lags, raw.device, raw.dtype)


@on_own_device
def reflection_to_direct(reflection: Array) -> Array:
    """Convert reflection coefficients to direct form, by Levinson's step-up recursion.

    Parameters
    ----------
    reflection : array, shape (..., M)
        Real or complex. The filter is stable when all have a magnitude below 1. The sign is such
        that the last one equals the last entry of `a`.

    Returns
    -------
    a : array, shape (..., M)
    """
    xp, (reflection,) = as_operands(reflection=reflection)
    check_coefficient_axis("reflection", reflection)
    return _step_up(xp, reflection)


@on_own_device
def direct_to_reflection(a: Array) -> Array:
    """Convert direct form to reflection coefficients: the inverse of `reflection_to_direct`.

    Parameters
    ----------
    a : array, shape (..., M)
        Without the leading 1.

    Returns
    -------
    reflection : array, shape (..., M)
        An unstable row has an entry of magnitude 1 or more. Where one is exactly 1, those before
        it are undefined, and come out as NaN or infinite.
    """
    xp, (a,) = as_operands(a=a)
    check_coefficient_axis("a", a)
    found = []
    while a.shape[-1] > 1:
        a, k = a[..., :-1], a[..., -1:]
        found.append(k)
        a = (a - k * _mirror(xp, a)) / (1 - k * xp.conj(k))
    return xp.concat([a, *reversed(found)], axis=-1)


def _step_up(xp: Namespace, reflection: Array) -> Array:
    a = 1 * reflection[..., :1]  # A copy, so that order 1 does not return a view of its input.
    for order in range(1, reflection.shape[-1]):
        k = reflection[..., order : order + 1]
        a = xp.concat([a + k * _mirror(xp, a), k], axis=-1)
    return a


def _mirror(xp: Namespace, a: Array) -> Array:
    flipped = xp.flip(a, axis=-1)
    return xp.conj(flipped) if is_complex(a) else flipped
