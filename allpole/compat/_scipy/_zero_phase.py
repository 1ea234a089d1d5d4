"""SciPy's `filtfilt` and `sosfiltfilt`: a filter run forwards, and then backwards."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from allpole._core.arrays import on_own_device
from allpole._core.operands import Namespace, check_count, check_range, pad_last_axis
from allpole._dispatch import view_on_host
from allpole._errors import ArgumentError
from allpole._filters import fir, forward, iir, sections
from allpole.compat._scipy._arguments import (
    check_axis,
    from_polynomials,
    from_sos,
    promote,
    swap_time,
)
from allpole.compat._scipy._causal import continue_filter
from allpole.protocol import Array

_PAD_PER_TAP = 3


@on_own_device
def filtfilt(
    b: Array,
    a: Array,
    x: Array,
    axis: int = -1,
    padtype: str | None = "odd",
    padlen: int | None = None,
    method: str = "pad",
    irlen: int | None = None,
    *,
    backend: str | None = None,
) -> Array:
    """Filter as `scipy.signal.filtfilt` does. Differentiable in `b`, `a` and `x` on tensors.

    Parameters
    ----------
    b, a, x, axis, backend
        As in `lfilter`.
    padtype : {"odd", "even", "constant", None}
        How the signal is extended at both ends.
    padlen : int, optional
        By how many samples, fewer than it has. The default is `3 * max(len(a), len(b))`.
    method : {"pad", "gust"}
        "gust" does not extend the signal. It takes the initial states for which the order of the
        two passes matters least, after Gustafsson.
    irlen : int, optional
        For "gust": the samples after which the impulse response counts as zero.

    Examples
    --------
    >>> filtfilt([0.5, 0.5], [1.0], [0.0, 0.0, 1.0, 0.0, 0.0], padlen=1)
    array([0.  , 0.25, 0.5 , 0.25, 0.  ])
    """
    if method not in ("pad", "gust"):
        raise ArgumentError(f"method is {method!r}; expected 'pad' or 'gust'.")
    xp, (b, a, x) = promote({"b": b, "a": a, "x": x})
    (b, a), axis = from_polynomials(b, a), check_axis(axis, x)
    x, order = swap_time(xp, x, axis), max(len(b) - 1, len(a))
    if method == "gust":
        return swap_time(xp, _with_best_states(xp, b, a, x, order, irlen, backend), axis)
    most = _check_padding(x, padtype, _PAD_PER_TAP * (order + 1) if padlen is None else padlen)
    if len(a):
        run = partial(_settled, xp, b[None], a[None], backend)
    else:
        run = partial(_settled_fir, xp, b, backend)
    return swap_time(xp, _both_ways(xp, run, x, padtype, most, most), axis)


@on_own_device
def sosfiltfilt(
    sos: Array,
    x: Array,
    axis: int = -1,
    padtype: str | None = "odd",
    padlen: int | None = None,
    *,
    backend: str | None = None,
) -> Array:
    """Filter as `scipy.signal.sosfiltfilt` does. Differentiable in `sos` and `x` on tensors.

    Parameters
    ----------
    sos, x, axis, backend
        As in `sosfilt`.
    padtype, padlen
        As in `filtfilt`. The default `padlen` is three times the taps of the whole filter.

    Examples
    --------
    >>> sosfiltfilt([[0.5, 0.5, 0.0, 1.0, 0.0, 0.0]], [0.0, 0.0, 1.0, 0.0, 0.0], padlen=1)
    array([0.  , 0.25, 0.5 , 0.25, 0.  ])
    """
    xp, (sos, x) = promote({"sos": sos, "x": x})
    (b, a), axis = from_sos(sos), check_axis(axis, x)
    x, edge = swap_time(xp, x, axis), padlen
    if padlen is None and padtype is not None:
        longest = _PAD_PER_TAP * (2 * len(b) + 1)
        edge = longest - _PAD_PER_TAP * xp.minimum(xp.sum(b[:, 2] == 0), xp.sum(a[:, 1] == 0))
        known = view_on_host(edge)
        # A traced graph cannot take a length from values, so it makes room for the longest.
        padlen = min(longest, max(x.shape[-1] - 1, 0)) if known is None else (edge := int(known))
    most = _check_padding(x, padtype, padlen)
    run = partial(_settled, xp, b, a, backend)
    return swap_time(xp, _both_ways(xp, run, x, padtype, edge, most), axis)


def _check_padding(x: Array, padtype: str | None, padlen: Any) -> int:
    """Return how many samples are added at each end."""
    if padtype not in ("odd", "even", "constant", None):
        raise ArgumentError(f"padtype is {padtype!r}; expected 'odd', 'even', 'constant' or None.")
    padlen = 0 if padtype is None else max(check_count("padlen", padlen, -(2**63)), 0)
    if x.shape[-1] <= padlen:
        raise ArgumentError(
            f"x has {x.shape[-1]} samples; expected more than padlen, which is {padlen}. "
            "Pass a smaller padlen."
        )
    return padlen


def _both_ways(
    xp: Namespace, run: Callable[[Array], Array], x: Array, padtype: Any, edge: Any, most: int
) -> Array:
    """Extend `x` by `edge` samples at each end, and filter it in both directions.

    The ends then hold their values up to `most` samples, which a settled filter does not notice.
    """
    length = x.shape[-1]
    if most == 0:
        return xp.flip(run(xp.flip(run(x), axis=-1)), axis=-1)
    reach = xp.arange(1, most + 1, device=x.device)
    if not isinstance(edge, int):
        reach = xp.where(reach > edge, edge, reach)

    def beyond(inwards: Array) -> Array:
        end, mirrored = inwards[..., :1], xp.take(inwards, reach, axis=-1)
        if padtype == "constant":
            return xp.broadcast_to(end, mirrored.shape)
        return 2 * end - mirrored if padtype == "odd" else mirrored

    before = xp.flip(beyond(x[..., : most + 1]), axis=-1)
    after = beyond(xp.flip(x[..., length - most - 1 :], axis=-1))
    y = run(xp.concat([before, x, after], axis=-1))[..., most:]
    if not isinstance(edge, int):
        y = xp.concat([y[..., :length], xp.take(y, length - 1 + reach, axis=-1)], axis=-1)
    return xp.flip(run(xp.flip(y, axis=-1))[..., most:], axis=-1)


def _settled(xp: Namespace, b: Array, a: Array, backend: str | None, x: Array) -> Array:
    """Run sections as if the first sample had held for ever: only its changes set them moving."""
    at_zero = 1 + xp.sum(a, axis=-1)
    check_range("sum(a)", at_zero, at_zero == 0, "non-zero: a pole at 0 Hz never settles")
    level, gain = x[..., :1], xp.prod(xp.sum(b, axis=-1) / at_zero)
    y = sections(x - level, b, a, backend=backend) + level * gain
    # Feedback carries a bad sample to the end, so the second pass loses the whole row. All that is
    # left to match is which samples are infinite and which NaN, and no device is stalled for that.
    last = view_on_host(y[..., -1])
    if last is None or np.isfinite(last).all():
        return y
    return xp.where(xp.isfinite(y[..., -1:]), y, _settled_by_states(xp, b, a, backend, x))


def _settled_by_states(xp: Namespace, b: Array, a: Array, backend: str | None, x: Array) -> Array:
    """`_settled` with SciPy's own products, down to those with the zeros that pad `b` or `a`."""
    order, level = max(b.shape[-1] - 1, a.shape[-1]), x[..., :1]
    b = pad_last_axis(xp, b, 0, order + 1 - b.shape[-1])
    a = pad_last_axis(xp, a, 0, order - a.shape[-1])
    for s in range(len(b)):
        gain = xp.sum(b[s]) / (1 + xp.sum(a[s]))
        zi = level * _tail_sums(xp, b[s, 1:] - gain * a[s])
        x, level = continue_filter(xp, b[s], a[s], x, zi, backend)[0], level * gain
    return x


def _settled_fir(xp: Namespace, b: Array, backend: str | None, x: Array) -> Array:
    """`_settled` without feedback, where a bad first sample spoils only one sample for each tap."""
    first, middle = x[..., :1], x[..., x.shape[-1] // 2, None]
    level = xp.where(xp.isfinite(first), first, xp.where(xp.isfinite(middle), middle, 0))
    y = fir(x - level, b, backend=backend) + level * xp.sum(b)
    y[..., : len(b) - 1] += (first - level) * _tail_sums(xp, b[1:])[: x.shape[-1]]
    return y


def _tail_sums(xp: Namespace, terms: Array) -> Array:
    """Return the sum of each term and those after it: SciPy's `zi` for a steady input of 1."""
    return xp.flip(xp.cumulative_sum(xp.flip(terms, axis=-1)), axis=-1)


def _with_best_states(
    xp: Namespace, b: Array, a: Array, x: Array, order: int, irlen: Any, backend: str | None
) -> Array:
    """Gustafsson's method. Both orders of the passes are linear in the two initial states."""

    def onwards(signal: Array) -> Array:
        return iir(signal, b, a, backend=backend)

    def backwards(signal: Array) -> Array:
        return xp.flip(onwards(xp.flip(signal, axis=-1)), axis=-1)

    length, y = x.shape[-1], backwards(onwards(x))
    if order == 0 or length == 0:
        return y
    span = length if irlen is None or length <= 2 * irlen else check_count("irlen", irlen)
    ringing = forward(xp.eye(order, span, dtype=x.dtype, device=x.device), a, backend=backend)
    # What each entry of the forward state adds, when its pass comes first and when it comes second.
    far = 0 if span == length else span
    first, second = (pad_last_axis(xp, v, 0, far) for v in (backwards(ringing), ringing))
    in_y = xp.concat([first, xp.flip(second, axis=-1)], axis=0)
    in_other = xp.concat([second, xp.flip(first, axis=-1)], axis=0)
    inverse = xp.linalg.pinv(in_y - in_other, rtol=2 * order * float(xp.finfo(x.dtype).eps))
    mismatch = onwards(backwards(x)) - y
    if span == length:
        return y + mismatch @ inverse @ in_y
    # Only the ends take part, so a bad sample between them spreads no further than the filter does.
    ends = xp.concat([mismatch[..., :span], mismatch[..., -span:]], axis=-1) @ inverse @ in_y
    between = pad_last_axis(xp, ends[..., :span], 0, length - 2 * span)
    return y + xp.concat([between, ends[..., span:]], axis=-1)
