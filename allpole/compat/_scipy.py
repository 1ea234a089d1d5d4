"""SciPy's `lfilter`, on allpole's direct form I kernels."""

from numbers import Integral
from typing import Any

import numpy as np

from allpole._core.arguments import fits_within
from allpole._core.arrays import on_own_device
from allpole._core.operands import Namespace, as_operands, check_range, pad_last_axis
from allpole._errors import ArgumentError, ArgumentTypeError
from allpole._filters import fir, forward, iir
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
    given = {"b": b, "a": a, "x": x} | ({} if zi is None else {"zi": zi})
    xp, (b, a, x, *initial) = _promote_as_scipy(given)
    b, a = _check_polynomial("b", b), _check_polynomial("a", a)
    check_range("a[0]", a[:1], a[:1] == 0, "non-zero: it divides the other coefficients")
    _check_axis(axis, x)
    b, a = b / a[0], a[1:] / a[0]
    axes = list(range(x.ndim))
    axes[axis], axes[-1] = axes[-1], axes[axis]

    def swap_time(array: Array) -> Array:
        return xp.permute_dims(array, tuple(axes))  # torch.vmap has no rule for moveaxis.

    if zi is None:
        return swap_time(iir(swap_time(x), b, a, backend=backend))
    zi = _broadcast_zi(xp, initial[0], x, axis, max(len(b) - 1, len(a)))
    y, zf = _continue(xp, b, a, swap_time(x), swap_time(zi), backend)
    return swap_time(y), swap_time(zf)


def _continue(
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
    from_outputs = fir(silence, pad_last_axis(xp, a, 1, 0), state=past_outputs, backend=backend)
    unspent = pad_last_axis(xp, zi[..., length:], 0, min(length, order))
    return y, from_inputs - from_outputs + unspent


def _promote_as_scipy(given: dict[str, Any]) -> tuple[Namespace, list[Array]]:
    """In SciPy a Python number widens float32 to float64, and an int16 array does not."""
    xp, arrays = as_operands(real=False, **given)
    if isinstance(arrays[0], np.ndarray):
        originals = [np.asarray(value) for value in given.values()]
        dtype = np.result_type(*originals)
        if dtype != arrays[0].dtype and dtype.char in "fdFD":
            return xp, [original.astype(dtype) for original in originals]
    return xp, list(arrays)


def _check_polynomial(name: str, coefficients: Array) -> Array:
    if coefficients.ndim > 1 or 0 in coefficients.shape:
        raise ArgumentError(
            f"{name} has shape {tuple(coefficients.shape)}; expected one axis with at least one "
            "coefficient. For a batch of filters, or one that varies, use allpole.iir."
        )
    return coefficients.reshape(-1)


def _check_axis(axis: int, x: Array) -> None:
    if not isinstance(axis, Integral):
        raise ArgumentTypeError(f"axis is {axis!r}; expected an integer, the time axis of x.")
    if not -x.ndim <= axis < x.ndim:
        raise ArgumentError(
            f"axis is {axis}, but x has shape {tuple(x.shape)}; expected one of its axes. "
            "Name the one that is time."
        )


def _broadcast_zi(xp: Namespace, zi: Array, x: Array, axis: int, order: int) -> Array:
    shape = list(x.shape)
    shape[axis] = order
    if zi.ndim != x.ndim or zi.shape[axis] != order or not fits_within(zi.shape, shape):
        raise ArgumentError(
            f"zi has shape {tuple(zi.shape)}; expected {tuple(shape)}, that of x with "
            "max(len(a), len(b)) - 1 entries along axis. Any other axis may have size 1."
        )
    return xp.broadcast_to(zi, tuple(shape))
