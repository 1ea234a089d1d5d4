"""The public filters. Each checks its arguments once, then calls the chosen backend."""

from typing import Any, Literal

from allpole._core.arguments import (
    PAST_OUTPUTS,
    align_batches,
    check_filter,
    check_rows,
    check_sections,
    check_signal,
    check_size,
    check_timing,
    fits_within,
    state_size,
)
from allpole._core.arrays import filled, is_complex, library_of, namespace, on_own_device, unify
from allpole._dispatch import run, run_filter
from allpole._errors import ArgumentError, ArgumentTypeError
from allpole._mistakes import check_filter_call, check_smooth_call
from allpole._repeats import run_again, run_first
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
    options = "forward", return_state, hop, type(hop), interpolation, backend
    return _filter(x, None, a, state, options)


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
    library, (grad_y, given_a, y, given_state, grad_state) = unify(
        ("grad_y", "a", "y", "state", "grad_state"), (grad_y, a, y, state, grad_state)
    )
    timing = check_timing(hop, interpolation)
    length = check_signal("y", y)
    check_signal("grad_y", grad_y)
    _check_same_shape("grad_y", grad_y, tuple(y.shape), "the shape of y")
    a = check_rows("a", given_a, length, hop)
    state = _or_zeros("state", given_state, a.shape[-1], PAST_OUTPUTS, library, y)
    _check_within_batch("a", a, 2, y)
    _check_within_batch("state", state, 1, y)
    y, a, state = align_batches(("y", "a", "state"), (y, a, state), (1, 2, 1))

    xp = namespace(library)
    if grad_state is not None:
        shape = (*y.shape[:-1], a.shape[-1])
        _check_same_shape("grad_state", grad_state, shape, "that of the returned state")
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
    library, (y, a, state, dx, da, dstate) = unify(names, (y, a, state, dx, da, dstate))
    timing = check_timing(hop, interpolation)
    length = check_signal("y", y)
    a = check_rows("a", a, length, hop)
    order = a.shape[-1]
    state = _or_zeros("state", state, order, PAST_OUTPUTS, library, y)
    dstate = _or_zeros("dstate", dstate, order, PAST_OUTPUTS, library, y)
    dx = _or_zeros("dx", dx, length, "as many samples as y", library, y)
    da = filled(library, a, (1, order)) if da is None else check_rows("da", da, length, hop)
    check_size("da", da, order, "as many coefficients as a")
    arrays = align_batches(names, (y, a, state, dx, da, dstate), (1, 2, 1, 1, 2, 1))
    y, a, state, dx, da, dstate = arrays
    dy = run("tangent", backend, library, dx, da, dstate, a, y, state, timing)
    return (dy, _next_state(library, dy, dy, dstate, order)) if return_state else dy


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
    options = "fir", return_state, hop, type(hop), interpolation, backend
    return _filter(x, b, None, state, options)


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
    options = "iir", return_state, hop, type(hop), interpolation, backend
    return _filter(x, b, a, state, options)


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
    library, (x, b, a, state), timing = check_sections((x, b, a, state), hop, interpolation)
    if len(b) == 0:
        return _no_sections(library, x, b, a, state, return_state)
    check_filter_call(library, x, b[0], a[0], streams=return_state or state is not None)
    if state is None:
        state = filled(library, x, (len(b), *(1,) * (x.ndim - 1), state_size(b, a)))
    y, state = run("sections", backend, library, x, b, a, state, timing, return_state)
    return (y, state) if return_state else y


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
    library, (x, falling, rising, state) = unify(names, (x, attack, release, state))
    check_signal("x", x)
    if falling is None or rising is None or is_complex(x):
        raise ArgumentTypeError(
            f"smooth was given {'complex numbers' if is_complex(x) else 'None'}; expected real "
            "x, attack, release and state, since it compares x with the output."
        )
    check_smooth_call(library, x, (attack, release), streams=return_state or state is not None)
    if state is None:
        state = filled(library, x, (1,) * x.ndim, 1)
    check_size("state", state, 1, "the last output")
    arrays = align_batches(names, (x, falling[..., None], rising[..., None], state), (1, 1, 1, 1))
    y = run("smooth", backend, library, *arrays)
    return (y, _next_state(library, y, y, arrays[-1], 1)) if return_state else y


def _filter(x: Array, b: Array, a: Array, state: Array, options: tuple[Any, ...]) -> Any:
    y = signature = run_again(x, b, a, state, options)
    if y is None or type(y) is tuple:
        method, return_state, hop, _, interpolation, backend = options
        library, checked, timing = check_filter(method, (x, b, a, state), hop, interpolation)
        check_filter_call(library, *checked[:3], streams=return_state or state is not None)
        y = signature and run_first(signature, library, (x, b, a, state), checked, timing)
        if y is None:
            y = run_filter(method, backend, library, checked, timing)
        x, b, a, state = checked
    if not options[1]:
        return y
    library = library_of(y)
    if b is None:
        return y, _next_state(library, y, y, state, a.shape[-1])
    if a is None:
        return y, _next_state(library, y, x, state, b.shape[-1] - 1)
    return y, _next_iir_state(library, y, x, state, b.shape[-1] - 1, a.shape[-1])


@on_own_device
def _no_sections(library: str, x: Array, b: Array, a: Array, state: Array, wanted: bool) -> Any:
    """A copy of `x`. The empty sums bring the other arguments' batch axes, and their graph."""
    y = x + (b.sum((0, -2, -1)) + a.sum((0, -2, -1)))[..., None]
    y = y if state is None else y + state.sum((0, -1))[..., None]
    return (y, filled(library, y, (0, *y.shape[:-1], state_size(b, a)))) if wanted else y


def _or_zeros(name: str, array: Array, size: int, meaning: str, library: str, y: Array) -> Array:
    """Check the last axis of an optional array, which by default is zeros that suit `y`."""
    if array is None:
        return filled(library, y, (1,) * (y.ndim - 1) + (size,))
    check_size(name, array, size, meaning)
    return array


@on_own_device
def _next_state(library: str, y: Array, signal: Array, state: Array | None, size: int) -> Array:
    """The newest samples of `signal`, filled up from the old state, with the batch axes of `y`."""
    if library == "numpy" and size <= y.shape[-1] and signal.shape == y.shape:
        return signal[..., : -size - 1 : -1].copy()  # The usual case, several times sooner.
    xp = namespace(library)
    state = filled(library, y, (size,)) if state is None else state
    parts = [xp.flip(signal[..., -size:], (-1,)) if size else state, state]
    parts = [xp.broadcast_to(part, (*y.shape[:-1], part.shape[-1])) for part in parts]
    return xp.concatenate(parts, -1)[..., :size]


@on_own_device
def _next_iir_state(
    library: str, y: Array, x: Array, state: Array | None, zeros: int, poles: int
) -> Array:
    inputs, outputs = (None, None) if state is None else (state[..., :zeros], state[..., zeros:])
    parts = [_next_state(library, y, x, inputs, zeros), _next_state(library, y, y, outputs, poles)]
    return namespace(library).concatenate(parts, -1)


def _check_same_shape(name: str, array: Array, shape: tuple[int, ...], meaning: str) -> None:
    if tuple(array.shape) != shape:
        raise ArgumentError(f"{name} has shape {tuple(array.shape)}; expected {shape}, {meaning}.")


def _check_within_batch(name: str, array: Array, core_rank: int, y: Array) -> None:
    own, batch = tuple(array.shape[:-core_rank]), tuple(y.shape[:-1])
    if not fits_within(own, batch):
        raise ArgumentError(
            f"{name} has the batch axes {own}; expected axes that broadcast to {batch}, those "
            f"of y. Pass the {name} that forward was given, and the y that it returned."
        )
