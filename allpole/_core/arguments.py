"""Checks of shapes and options, which leave the arrays as the backend protocol wants them."""

import contextlib
import operator
from collections.abc import Sequence
from typing import Any

from allpole._core.arrays import Array, unify
from allpole._core.timing import Timing
from allpole._errors import ArgumentError, ArgumentTypeError

PAST_OUTPUTS = "one past output for each coefficient of a, the newest first"
_STATES = {
    "forward": PAST_OUTPUTS,
    "fir": "one past input for each tap of b but the first, the newest first",
    "iir": "the past inputs for b, then the past outputs for a",
}
_EVERY_SAMPLE = Timing()


def check_filter(
    method: str, arrays: Sequence[Any], hop: Any, interpolation: str
) -> tuple[str, Sequence[Array], Timing]:
    """Check `(x, b, a, state)` for "iir", for "forward" with no `b`, or "fir" with no `a`.

    Return the array library, the arrays and the timing. A state of None stays None.
    """
    names = ("x", "b", "a", "state")
    library, (x, b, a, state) = unify(names, arrays)
    timing = check_timing(hop, interpolation)
    length = check_signal("x", x)
    if method != "forward":
        b = check_rows("b", b, length, hop)
        check_taps(b)
    if method != "fir":
        a = check_rows("a", a, length, hop)
    if state is not None:
        check_size("state", state, state_size(b, a), _STATES[method])
    return library, align_batches(names, (x, b, a, state), (1, 2, 2, 1)), timing


def check_sections(
    arrays: Sequence[Any], hop: Any, interpolation: str
) -> tuple[str, Sequence[Array], Timing]:
    """Like `check_filter` for "iir", where `b`, `a` and `state` have a first axis of sections."""
    library, (x, b, a, state) = unify(("x", "b", "a", "state"), arrays)
    stacks = {"b": b, "a": a} if state is None else {"b": b, "a": a, "state": state}
    for name, stack in stacks.items():
        if stack is None or stack.ndim < 2 or stack.shape[0] != b.shape[0]:
            raise ArgumentError(
                f"{name} {'is None' if stack is None else f'has shape {tuple(stack.shape)}'}; "
                "expected b, a and state with the same first axis, which counts the sections, "
                "such as (S, 3), (S, 2) and (S, 4) for biquads. For one filter, use iir."
            )
    # Any one section stands for all. A sum over none has its shape too.
    first = [None if s is None else s[0] if len(s) else s.sum(0) for s in (b, a, state)]
    _, (x, *first), timing = check_filter("iir", (x, *first), hop, interpolation)
    pairs = zip((b, a, state), first, strict=True)
    stacked = [None if s is None else s.reshape(s.shape[0], *one.shape) for s, one in pairs]
    return library, (x, *stacked), timing


def state_size(b: Array | None, a: Array | None) -> int:
    return (0 if b is None else b.shape[-1] - 1) + (0 if a is None else a.shape[-1])


def check_timing(hop: Any, interpolation: str) -> Timing:
    if interpolation not in ("linear", "hold"):
        raise ArgumentError(f'interpolation is {interpolation!r}; expected "linear" or "hold".')
    if hop is None:
        return _EVERY_SAMPLE
    if not isinstance(hop, int):
        with contextlib.suppress(TypeError):
            hop = operator.index(hop)
    if isinstance(hop, bool) or not isinstance(hop, int):
        raise ArgumentTypeError(
            f"hop is {hop!r}; expected a whole number of samples. Round it to an int."
        )
    if hop < 1:
        raise ArgumentError(
            f"hop is {hop}; expected at least 1 sample between rows. "
            "Leave it out for a row at every sample."
        )
    return Timing(hop, interpolation == "linear") if hop > 1 else _EVERY_SAMPLE


def check_signal(name: str, signal: Array) -> int:
    """Return the signal's length."""
    if signal is None or signal.ndim == 0:
        raise ArgumentError(
            f"{name} is {'None' if signal is None else 'a scalar'}; expected a signal of shape "
            "(..., T). Give it a time axis."
        )
    return signal.shape[-1]


def check_size(name: str, array: Array, size: int, meaning: str) -> None:
    """Check the last axis of a state or of a second signal."""
    if array.ndim == 0 or array.shape[-1] != size:
        raise ArgumentError(
            f"{name} has shape {tuple(array.shape)}; expected (..., {size}): {meaning}."
        )


def check_rows(name: str, coefficients: Array, length: int, hop: int | None) -> Array:
    """Return the coefficients with a time axis: `(..., rows, M)`. `hop` has been checked."""
    if coefficients is None or coefficients.ndim == 0:
        raise ArgumentError(
            f"{name} is {'None' if coefficients is None else 'a scalar'}; expected coefficients "
            "of shape (M,) or (..., T, M). Put a single coefficient in a list."
        )
    if coefficients.ndim == 1:
        return coefficients[None]
    rows = coefficients.shape[-2]
    frames = length if hop is None else (length + int(hop) - 1) // int(hop)
    if rows == frames or rows == 1 or (hop is not None and rows == frames + 1):
        return coefficients
    expected = f"{length}" if hop is None else f"{frames} or {frames + 1} at hop={hop}"
    raise ArgumentError(
        f"{name} has shape {tuple(coefficients.shape)}, so {rows} rows for {length} samples; "
        f"expected {expected}, or 1 for a constant filter. Pass the rows' spacing as hop=, or "
        f"{name}[..., None, :] for one constant filter per batch row."
    )


def check_taps(b: Array) -> int:
    """Return the order of the FIR coefficients `b`."""
    if b.shape[-1] == 0:
        raise ArgumentError(
            f"b has shape {tuple(b.shape)}; expected at least one tap on its last axis. "
            "Pass [1.0] for no zeros."
        )
    return b.shape[-1] - 1


def align_batches(
    names: Sequence[str], arrays: Sequence[Array], core_ranks: Sequence[int]
) -> Sequence[Array]:
    """Check that the batch axes broadcast, and give each array the same number of them.

    `core_ranks` counts each array's trailing axes, which are not batch axes. None stays None.
    """
    batch, ragged = tuple(arrays[0].shape)[: -core_ranks[0]], False
    for index in range(1, len(arrays)):
        if arrays[index] is not None:
            own = tuple(arrays[index].shape)[: -core_ranks[index]]
            ragged = ragged or len(own) != len(batch)
            if own and (ragged or own != batch):
                others = [names[i] for i in range(index) if arrays[i] is not None]
                batch = _broadcast(names[index], own, others, batch)
    if not ragged:
        return arrays
    aligned = list(arrays)
    for index, array in enumerate(arrays):
        missing = 0 if array is None else len(batch) + core_ranks[index] - array.ndim
        if missing:
            aligned[index] = array[(None,) * missing]
    return aligned


def fits_within(own: Sequence[int], batch: Sequence[int]) -> bool:
    """Tell whether the axes `own` broadcast to `batch` and leave it as it is."""
    last = range(-len(own), 0)
    return len(own) <= len(batch) and all(own[axis] in (1, batch[axis]) for axis in last)


def _broadcast(
    name: str, own: tuple[int, ...], others: Sequence[str], batch: tuple[int, ...]
) -> tuple[int, ...]:
    sizes = [1] * (len(own) - len(batch)) + list(batch)
    for axis in range(-len(own), 0):
        if sizes[axis] == 1:
            sizes[axis] = own[axis]
        elif own[axis] != 1 and own[axis] != sizes[axis]:
            raise ArgumentError(
                f"{name} has the batch axes {own}; expected axes that broadcast against {batch}, "
                f"those of {' and '.join(others)}. Give each axis the same size, or size 1."
            )
    return tuple(sizes)
