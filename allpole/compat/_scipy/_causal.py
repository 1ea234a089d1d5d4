"""SciPy's `lfilter` and `sosfilt`, on allpole's direct form I kernels."""

from typing import Any

from allpole._core.arguments import fits_within
from allpole._core.arrays import on_own_device
from allpole._core.operands import Namespace, pad_last_axis
from allpole._errors import ArgumentError
from allpole._filters import fir, forward, iir, sections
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
    y, zf = _continue_sections(xp, b, a, swap_time(xp, x, axis), swap_time(xp, zi, axis), backend)
    return swap_time(xp, y, axis), swap_time(xp, zf, axis)


def _if_given(zi: Array | None) -> dict[str, Array]:
    return {} if zi is None else {"zi": zi}


def _continue_sections(
    xp: Namespace, b: Array, a: Array, x: Array, zi: Array, backend: str | None
) -> tuple[Array, Array]:
    """`zi` acts on two samples. Each section's first two inputs and outputs are then its state."""
    length = x.shape[-1]
    if length == 0 or len(b) == 0:
        return 1 * x, 1 * zi
    shape = (len(b), *(1,) * (x.ndim - 1), 2)
    b_past, a_past = xp.reshape(b[:, 1:], shape), xp.reshape(a, shape)
    head, states = x[..., :2], []
    for s in range(len(b)):
        driven = b[s, 0] * head + zi[s, ..., : min(length, 2)]
        handed_on = b[s, 1] * head[..., :1] - a[s, 0] * driven[..., :1]
        y = xp.concat([driven[..., :1], driven[..., 1:] + handed_on], axis=-1)
        states.append(xp.concat([head[..., 1:], head[..., :1], y[..., 1:], y[..., :1]], axis=-1))
        head = y
    state = xp.stack(states)
    if length == 1:
        spent = b_past * state[..., :1] - a_past * state[..., 1:]
        return head, spent + pad_last_axis(xp, zi[..., 1:], 0, 1)
    tail, state = sections(x[..., 2:], b, a, state=state, return_state=True, backend=backend)
    from_newest = b_past * state[..., :1] - a_past * state[..., 2:3]
    from_older = b_past[..., 1:] * state[..., 1:2] - a_past[..., 1:] * state[..., 3:]
    return xp.concat([head, tail], axis=-1), from_newest + pad_last_axis(xp, from_older, 0, 1)


def continue_filter(
    xp: Namespace, b: Array, a: Array, x: Array, zi: Array, backend: str | None
) -> tuple[Array, Array]:
    """`zi[n]` is all that the past adds to the difference equation at sample `n`."""
    length, order = x.shape[-1], zi.shape[-1]
    driven, past_inputs = fir(x, b, return_state=True, backend=backend)
    driven = xp.concat([driven[..., :order] + zi[..., :length], driven[..., order:]], axis=-1)
    y, past_outputs = forward(driven, a, return_state=True, backend=backend)

    # So zf is what both sides of the equation go on to give in silence, and the unspent zi.
    silence = xp.zeros_like(zi)
    from_inputs = fir(silence, b, state=past_inputs, backend=backend)
    # SciPy pads a short `a` with zeros, through which a bad output reaches every entry of zf.
    spare = order - len(a) if len(a) else 0
    taps, past_outputs = pad_last_axis(xp, a, 1, spare), pad_last_axis(xp, past_outputs, 0, spare)
    from_outputs = fir(silence, taps, state=past_outputs, backend=backend)
    unspent = pad_last_axis(xp, zi[..., length:], 0, min(length, order))
    return y, from_inputs - from_outputs + unspent


def _broadcast_zi(xp: Namespace, zi: Array, x: Array, axis: int, order: int) -> Array:
    shape = list(x.shape)
    shape[axis] = order
    if zi.ndim != x.ndim or zi.shape[axis] != order or not fits_within(zi.shape, shape):
        raise ArgumentError(
            f"zi has shape {tuple(zi.shape)}; expected {tuple(shape)}, that of x with "
            "max(len(a), len(b)) - 1 entries along axis. Any other axis may have size 1."
        )
    return xp.broadcast_to(zi, tuple(shape))
