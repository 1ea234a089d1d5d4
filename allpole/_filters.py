"""The public filters."""

from typing import Any, Literal

from allpole._calls import run_filter
from allpole._core.arguments import (
    PAST_OUTPUTS,
    check_batches,
    check_rows,
    check_same_shape,
    check_signal,
    check_size,
    check_timing,
    check_within_batch,
    shapes_of,
)
from allpole._core.arrays import filled, is_complex, namespace, on_own_device, unify
from allpole._core.generic import next_state
from allpole._core.signature import Signature, with_rank
from allpole._dispatch import run
from allpole._errors import ArgumentTypeError
from allpole.protocol import Array, Gradients

Interpolation = Literal["linear", "hold"]


def forward(
    x: Array,
    a: Array,
    *,
    state: Array | None = None,
    return_state: bool = False,
    hop: int | None = None,
    interpolation: Interpolation = "linear",
    backend: str | None = None,
) -> Any:
    """Run the all-pole filter `y[n] = x[n] - sum(a[n, i-1] * y[n-i] for i in 1..M)`.

    Parameters
    ----------
    x : array or tensor, shape (..., T)
        The signal.
    a : array or tensor, shape (..., T, M)
        The coefficients, without the leading 1. `(M,)` and `(..., 1, M)` are constant in time.
        Batch axes broadcast.
    state : array or tensor, shape (..., M), optional
        The outputs before the first sample, the newest first. Zeros by default. It is not
        SciPy's `zi`; for that see `allpole.compat.lfilter`.
    return_state : bool
        Also return the state that continues the signal.
    hop : int, optional
        Samples between rows of `a`, which then has `ceil(T / hop)` rows, or one more. Row `k`
        holds at sample `k * hop`, and the last row holds to the end.
    interpolation : {"linear", "hold"}
        What happens between rows.
    backend : str, optional
        Overrides `use_backend` and `ALLPOLE_BACKEND`.

    Returns
    -------
    y : shape (..., T)
        Of the inputs' library and device. Differentiable in `x`, `a` and `state` on tensors.
    state : shape (..., M)
        Only with `return_state`.

    Examples
    --------
    >>> allpole.forward([1.0, 0.0, 0.0], [-0.5])
    array([1.  , 0.5 , 0.25])
    """
    return run_filter("forward", (x, None, a, state), return_state, hop, interpolation, backend)


@on_own_device
def adjoint(
    grad_y: Array,
    a: Array,
    y: Array,
    *,
    state: Array | None = None,
    grad_state: Array | None = None,
    hop: int | None = None,
    interpolation: Interpolation = "linear",
    backend: str | None = None,
) -> Gradients:
    """Return the exact gradients of a loss through `forward`, from one reverse pass.

    Parameters
    ----------
    grad_y : array or tensor, shape (..., T)
        The gradient of the loss in `y`.
    a, state, hop, interpolation, backend
        As given to `forward`.
    y : array or tensor, shape (..., T)
        What `forward` returned.
    grad_state : array or tensor, shape (..., M), optional
        The gradient of the loss in the state that `forward` returned. To go back through a
        signal block by block, pass the `state` gradient of the following block.

    Returns
    -------
    Gradients
        `x` has the shape of `y`; `a` and `state` have the shapes of those arguments. Complex
        gradients are `dL/d(real) + 1j * dL/d(imag)`, as in Torch.

    Examples
    --------
    >>> y = allpole.forward([1.0, 0.0, 0.0, 0.0], [-0.5])
    >>> allpole.adjoint([1.0, 1.0, 1.0, 1.0], [-0.5], y).a
    array([-2.75])
    """
    names = ("grad_y", "a", "y", "state", "grad_state")
    library, arrays = unify(names, (grad_y, a, y, state, grad_state))
    grad_y, given_a, y, given_state, grad_state = arrays
    shape = dict(zip(names, shapes_of(arrays), strict=True))
    timing, length = check_timing(hop, interpolation), check_signal("y", shape["y"])
    check_signal("grad_y", shape["grad_y"])
    check_same_shape("grad_y", grad_y.shape, y.shape, "the shape of y")
    order = check_rows("a", shape["a"], length, hop)
    check_size("state", shape["state"], order, PAST_OUTPUTS)
    check_within_batch("a", shape["a"], 2, y.shape)
    check_within_batch("state", shape["state"], 1, y.shape)
    inputs = y, None, given_a, given_state
    _, _, a, state = Signature.of("forward", inputs, timing).fill(inputs, y)

    xp = namespace(library)
    if grad_state is not None:
        expected = (*y.shape[:-1], order)
        check_same_shape("grad_state", grad_state.shape, expected, "that of the returned state")
        # The returned state is the end of y and, after a short block, the start of the old state.
        padding = filled(library, y, tuple(y.shape))
        spread = xp.concatenate([grad_state, padding], -1)
        grad_y = grad_y + xp.flip(spread[..., :length], (-1,))
    grad_x, grad_a, grad_initial = run(
        "adjoint", backend, library, grad_y, a, y, state, timing, True
    )
    if grad_state is not None:
        grad_initial = grad_initial + spread[..., length:]
    if given_state is not None:
        shared = tuple(i for i in range(state.ndim) if state.shape[i] != grad_initial.shape[i])
        grad_initial = grad_initial.sum(shared) if shared else grad_initial
        grad_initial = grad_initial.reshape(given_state.shape)
    return Gradients(grad_x, grad_a.reshape(given_a.shape), grad_initial)


@on_own_device
def tangent(
    dx: Array | None,
    da: Array | None,
    a: Array,
    y: Array,
    *,
    dstate: Array | None = None,
    state: Array | None = None,
    return_state: bool = False,
    hop: int | None = None,
    interpolation: Interpolation = "linear",
    backend: str | None = None,
) -> Any:
    """Return the change in the output of `forward` for small changes in its inputs.

    Parameters
    ----------
    dx, da, dstate : array or tensor, or None for no change
        Shaped like `x`, `a` and `state`. Batch axes broadcast, so an extra leading axis gives
        many directions, the columns of a Jacobian, in one call.
    a, state, hop, interpolation, backend
        As given to `forward`.
    y : array or tensor, shape (..., T)
        What `forward` returned.
    return_state : bool
        Also return the change in the final state: the `dstate` of the next block.

    Examples
    --------
    >>> y = allpole.forward([1.0, 0.0, 0.0], [-0.5])
    >>> allpole.tangent(None, [1.0], [-0.5], y)
    array([ 0., -1., -1.])
    """
    names = ("y", "a", "state", "dx", "da", "dstate")
    library, arrays = unify(names, (y, a, state, dx, da, dstate))
    shape, y = dict(zip(names, shapes_of(arrays), strict=True)), arrays[0]
    timing, length = check_timing(hop, interpolation), check_signal("y", shape["y"])
    order = check_rows("a", shape["a"], length, hop)
    check_size("state", shape["state"], order, PAST_OUTPUTS)
    check_size("dstate", shape["dstate"], order, PAST_OUTPUTS)
    check_size("dx", shape["dx"], length, "as many samples as y")
    check_rows("da", (order,) if da is None else shape["da"], length, hop)
    check_size("da", shape["da"], order, "as many coefficients as a")
    cores, sizes = (1, 2, 1, 1, 2, 1), (length, order, order, length, order, order)
    rank = len(check_batches(names, list(shape.values()), cores))
    y, a, state, dx, da, dstate = (
        with_rank(filled(library, y, (size,)) if array is None else array, rank + core)
        for array, core, size in zip(arrays, cores, sizes, strict=True)
    )
    dy = run("tangent", backend, library, dx, da, dstate, a, y, state, timing)
    return (dy, next_state(dy, None, dstate, dy)) if return_state else dy


def fir(
    x: Array,
    b: Array,
    *,
    state: Array | None = None,
    return_state: bool = False,
    hop: int | None = None,
    interpolation: Interpolation = "linear",
    backend: str | None = None,
) -> Any:
    """Run the time-varying FIR filter `y[n] = sum(b[n, i] * x[n-i] for i in 0..K)`.

    Parameters
    ----------
    b : array or tensor, shape (..., T, K + 1)
        The taps. Rows and batch axes follow the rules for `a` in `forward`.
    state : array or tensor, shape (..., K), optional
        The inputs before the first sample, the newest first. Zeros by default.
    x, return_state, hop, interpolation, backend
        As in `forward`.

    Examples
    --------
    >>> allpole.fir([1.0, 2.0, 3.0], [1.0, -1.0])
    array([1., 1., 1.])
    """
    return run_filter("fir", (x, b, None, state), return_state, hop, interpolation, backend)


def iir(
    x: Array,
    b: Array,
    a: Array,
    *,
    state: Array | None = None,
    return_state: bool = False,
    hop: int | None = None,
    interpolation: Interpolation = "linear",
    backend: str | None = None,
) -> Any:
    """Run `fir`, then `forward`: direct form I. The order matters when coefficients vary.

    Parameters
    ----------
    b : array or tensor, shape (..., T, K + 1)
        As in `fir`.
    a : array or tensor, shape (..., T, M)
        As in `forward`, without the leading 1. One of `b` and `a` may be constant while the
        other varies.
    state : array or tensor, shape (..., K + M), optional
        The `K` past inputs, then the `M` past outputs, each the newest first. Zeros by default.
    x, return_state, hop, interpolation, backend
        As in `forward`.

    Examples
    --------
    >>> allpole.iir([1.0, 0.0, 0.0], [0.5, 0.5], [-0.5])
    array([0.5  , 0.75 , 0.375])
    """
    return run_filter("iir", (x, b, a, state), return_state, hop, interpolation, backend)


def sections(
    x: Array,
    b: Array,
    a: Array,
    *,
    state: Array | None = None,
    return_state: bool = False,
    hop: int | None = None,
    interpolation: Interpolation = "linear",
    backend: str | None = None,
) -> Any:
    """Run `iir` filters in series. Low orders in series stay precise where one high order fails.

    Parameters
    ----------
    b : array or tensor, shape (S, ..., T, K + 1)
    a : array or tensor, shape (S, ..., T, M)
        Section `s` is `iir(x, b[s], a[s])`, with the same rules for rows and batch axes. So
        `(S, 3)` and `(S, 2)` are constant biquads.
    state : array or tensor, shape (S, ..., K + M), optional
        Each section's state, as in `iir`. Zeros by default.
    x, return_state, hop, interpolation, backend
        As in `forward`.

    Examples
    --------
    >>> allpole.sections([1.0, 0.0, 0.0], [[1.0], [2.0]], [[-0.5], [-0.5]])
    array([2. , 2. , 1.5])
    """
    return run_filter("sections", (x, b, a, state), return_state, hop, interpolation, backend)


def smooth(
    x: Array,
    attack: Array | float,
    release: Array | float,
    *,
    state: Array | None = None,
    return_state: bool = False,
    backend: str | None = None,
) -> Any:
    """Run a compressor's gain smoother, `y[n] = c * x[n] + (1 - c) * y[n-1]`.

    `c` is `attack` where `x[n] < y[n-1]`, that is while the gain falls, and else `release`.

    Parameters
    ----------
    x : array or tensor, shape (..., T)
        A real signal, usually a linear gain.
    attack, release : float, or array or tensor of shape (...)
        Coefficients, from 0 (never moves) to 1 (follows at once): one, or one per batch row.
    state : array or tensor, shape (..., 1), optional
        The output before the first sample. 1 by default.
    return_state, backend
        As in `forward`.

    Examples
    --------
    >>> allpole.smooth([0.0, 0.0, 1.0], 0.5, 0.25)
    array([0.5   , 0.25  , 0.4375])
    """
    names = ("x", "attack", "release", "state")
    _, (x, falling, rising, state) = unify(names, (x, attack, release, state))
    is_real = x is None or not is_complex(x)
    if falling is None or rising is None or not is_real:
        raise ArgumentTypeError(
            f"smooth was given {'None' if is_real else 'complex numbers'}; expected real "
            "x, attack, release and state, since it compares x with the output."
        )
    arrays = x, falling[..., None], rising[..., None], state
    return run_filter("smooth", arrays, return_state, None, "linear", backend)
