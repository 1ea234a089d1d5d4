"""The derivatives of `forward`, for programs that have no autograd."""

from collections.abc import Sequence
from typing import Any, Literal, Unpack, overload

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
from allpole._core.arrays import filled, namespace, on_own_device, unify
from allpole._core.generic import next_state
from allpole._core.hints import Interpolation, Operand, Options, Pair, Result
from allpole._core.signature import Signature, with_rank
from allpole._dispatch import run
from allpole.protocol import Array, Gradients


@on_own_device
def adjoint(
    grad_y: Operand[Result],
    a: Operand[Result],
    y: Operand[Result],
    *,
    state: Operand[Result] | None = None,
    grad_state: Operand[Result] | None = None,
    hop: int | None = None,
    interpolation: Interpolation = "linear",
    backend: str | None = None,
) -> Gradients[Result]:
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
    return _adjoint((grad_y, a, y, state, grad_state), hop, interpolation, backend)


def _adjoint(
    given: Sequence[Array], hop: int | None, interpolation: str, backend: str | None
) -> Any:
    names = ("grad_y", "a", "y", "state", "grad_state")
    library, arrays = unify(names, given)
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


@overload
def tangent(
    dx: Operand[Result] | None,
    da: Operand[Result] | None,
    a: Operand[Result],
    y: Operand[Result],
    *,
    dstate: Operand[Result] | None = None,
    state: Operand[Result] | None = None,
    return_state: Literal[False] = False,
    **options: Unpack[Options],
) -> Result: ...
@overload
def tangent(
    dx: Operand[Result] | None,
    da: Operand[Result] | None,
    a: Operand[Result],
    y: Operand[Result],
    *,
    dstate: Operand[Result] | None = None,
    state: Operand[Result] | None = None,
    return_state: Literal[True],
    **options: Unpack[Options],
) -> Pair[Result]: ...
@overload
def tangent(
    dx: Operand[Result] | None,
    da: Operand[Result] | None,
    a: Operand[Result],
    y: Operand[Result],
    *,
    dstate: Operand[Result] | None = None,
    state: Operand[Result] | None = None,
    return_state: bool,
    **options: Unpack[Options],
) -> Any: ...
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
