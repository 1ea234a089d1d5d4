"""SciPy's `filtfilt` and `sosfiltfilt`: a filter run forwards, and then backwards."""

from collections.abc import Callable
from functools import partial
from typing import Any

from allpole._core.arrays import on_own_device
from allpole._core.operands import Namespace, check_count, check_range, pad_last_axis
from allpole._dispatch import view_on_host
from allpole._errors import ArgumentError
from allpole._filters import forward, iir, sections
from allpole.compat._scipy._arguments import (
    check_axis,
    from_polynomials,
    from_sos,
    promote,
    swap_time,
)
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
    run = partial(_settled, xp, b[None], a[None], backend)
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
    return sections(x - level, b, a, backend=backend) + level * gain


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
    first, second = (pad_last_axis(xp, v, 0, length - span) for v in (backwards(ringing), ringing))
    in_y = xp.concat([first, xp.flip(second, axis=-1)], axis=0)
    in_other = xp.concat([second, xp.flip(first, axis=-1)], axis=0)
    inverse = xp.linalg.pinv(in_y - in_other, rtol=2 * order * float(xp.finfo(x.dtype).eps))
    return y + (onwards(backwards(x)) - y) @ inverse @ in_y
