"""SciPy's `lfilter` and `sosfilt`, on allpole's kernels."""

from typing import Any

from allpole._calls import run_filter
from allpole._core.arguments import fits_within
from allpole._core.arrays import on_own_device
from allpole._core.operands import Namespace, pad_last_axis
from allpole._errors import ArgumentError
from allpole._filters import iir, sections
from allpole.compat._scipy._arguments import (
    check_axis,
    from_polynomials,
    from_sos,
    promote,
    swap_time,
)
from allpole.protocol import Array


@on_own_device
def lfilter(
    b: Array,
    a: Array,
    x: Array,
    axis: int = -1,
    zi: Array | None = None,
    *,
    backend: str | None = None,
) -> Any:
    """Filter as `scipy.signal.lfilter` does. Differentiable in `b`, `a`, `x` and `zi` on tensors.

    Parameters
    ----------
    b, a : array or tensor, one axis
        The numerator and the denominator, with its leading `a[0]`, which divides both.
    x : array or tensor
        The signal.
    axis : int
        The time axis of `x`.
    zi : array or tensor, optional
        SciPy's state, as from `scipy.signal.lfilter_zi` or `lfiltic`. It is shaped like `x`, with
        `max(len(a), len(b)) - 1` entries along `axis`. Other axes of size 1 broadcast.
    backend : str, optional
        As in `allpole.forward`.

    Returns
    -------
    y
        Shaped like `x`.
    zf
        The state that continues the signal. Only if `zi` was given.

    Examples
    --------
    >>> lfilter([2.0], [2.0, -1.0], [1.0, 0.0], zi=[1.0])
    (array([2., 1.]), array([0.5]))
    """
    xp, (b, a, x, *initial) = promote({"b": b, "a": a, "x": x, **_if_given(zi)})
    (b, a), axis = from_polynomials(b, a), check_axis(axis, x)
    if zi is None:
        return swap_time(xp, iir(swap_time(xp, x, axis), b, a, backend=backend), axis)
    zi = _broadcast_zi(xp, initial[0], x, axis, max(len(b) - 1, len(a)))
    y, zf = continue_filter(xp, b, a, swap_time(xp, x, axis), swap_time(xp, zi, axis), backend)
    return swap_time(xp, y, axis), swap_time(xp, zf, axis)


@on_own_device
def sosfilt(
    sos: Array, x: Array, axis: int = -1, zi: Array | None = None, *, backend: str | None = None
) -> Any:
    """Filter as `scipy.signal.sosfilt` does. Differentiable in `sos`, `x` and `zi` on tensors.

    Parameters
    ----------
    sos : array or tensor, shape (n_sections, 6)
        A row `[b0, b1, b2, 1, a1, a2]` for each second-order section.
    zi : array or tensor, optional
        SciPy's state, as from `scipy.signal.sosfilt_zi`. Its shape is `n_sections`, then that of
        `x` with 2 entries along `axis`.
    x, axis, backend
        As in `lfilter`.

    Returns
    -------
    y, zf
        As in `lfilter`: `zf` only if `zi` was given.

    Examples
    --------
    >>> sosfilt([[1.0, 0.0, 0.0, 1.0, -0.5, 0.0]] * 2, [1.0, 0.0, 0.0])
    array([1.  , 1.  , 0.75])
    """
    xp, (sos, x, *initial) = promote({"sos": sos, "x": x, **_if_given(zi)})
    (b, a), axis = from_sos(sos), check_axis(axis, x)
    if zi is None:
        return swap_time(xp, sections(swap_time(xp, x, axis), b, a, backend=backend), axis)
    zi, shape = initial[0], [len(b), *x.shape]
    shape[axis] = 2
    if list(zi.shape) != shape:
        raise ArgumentError(
            f"zi has shape {tuple(zi.shape)}; expected {tuple(shape)}: the number of sections, "
            "then the shape of x with 2 entries along axis."
        )
    inputs = swap_time(xp, x, axis), b, a, swap_time(xp, zi, axis)
    y, zf = run_filter("transposed", inputs, True, None, "hold", backend)
    return swap_time(xp, y, axis), swap_time(xp, zf, axis)


def _if_given(zi: Array | None) -> dict[str, Array]:
    return {} if zi is None else {"zi": zi}


def continue_filter(
    xp: Namespace, b: Array, a: Array, x: Array, zi: Array, backend: str | None
) -> tuple[Array, Array]:
    """Run one filter from SciPy's state, and return the output and the next state."""
    # SciPy pads the shorter polynomial with zeros, through which a bad sample spreads too.
    order = zi.shape[-1]
    b = b if b.shape[0] > order else pad_last_axis(xp, b, 0, order + 1 - b.shape[0])
    a = a if a.shape[0] in (0, order) else pad_last_axis(xp, a, 0, order - a.shape[0])
    y, zf = run_filter("transposed", (x, b[None], a[None], zi[None]), True, None, "hold", backend)
    return y, zf[0]


def _broadcast_zi(xp: Namespace, zi: Array, x: Array, axis: int, order: int) -> Array:
    shape = list(x.shape)
    shape[axis] = order
    if list(zi.shape) == shape:
        return zi
    if zi.ndim != x.ndim or zi.shape[axis] != order or not fits_within(zi.shape, shape):
        raise ArgumentError(
            f"zi has shape {tuple(zi.shape)}; expected {tuple(shape)}, that of x with "
            "max(len(a), len(b)) - 1 entries along axis. Any other axis may have size 1."
        )
    return xp.broadcast_to(zi, tuple(shape))
