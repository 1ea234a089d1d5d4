"""Spares a short call the checks and choices that an earlier call of the same shapes went through.

On a block of a few hundred samples, those take several times as long as the filter.
"""

import math
from typing import Any

import numpy as np

from allpole import _dispatch
from allpole._core.arrays import library_of
from allpole._mistakes import MOST_QUIET_ROWS, check_leading_one, reads_coefficients
from allpole._registry import raw_choice
from allpole.protocol import Array, Timing

_MOST_SAMPLES = 2**13
_MOST_KNOWN = 256

# For each signature: the function, and whether `a` must be looked at for a likely mistake.
_known: dict[Any, tuple[Any, bool]] = {}


def run_again(x: Array, b: Array, a: Array, state: Array, options: tuple[Any, ...]) -> Any:
    """Return the output if such a call is known, or else its signature, or None if it has none.

    `options` are the method, `return_state`, `hop`, its type, `interpolation` and `backend`.
    """
    kind = type(x)
    if kind is not np.ndarray and not (library_of(x) == "torch" and _dispatch.is_eager()):
        return None
    try:
        signature = (
            options,
            raw_choice(),
            kind,
            x.shape,
            x.dtype,
            b is None or (type(b), b.shape, b.dtype),
            a is None or (type(a), a.shape, a.dtype),
            state is None or (type(state), state.shape, state.dtype),
        )
        known = _known.get(signature)
    except (AttributeError, TypeError, RuntimeError):  # Lists, or what the checks will refuse.
        return None
    if known is None:
        return signature
    run, reads_a = known
    if reads_a and (kind is not np.ndarray or a.item(0) == 1):
        check_leading_one(a, has_zeros=b is not None and b.shape[-1] > 1)
    return run(x, b, a, state)


def run_first(signature: Any, library: str, given: Any, checked: Any, timing: Timing) -> Array:
    """Prepare for a checked call if it is short, and return its output. Otherwise return None."""
    x, _, a, state = checked
    rows = math.prod(x.shape[:-1])
    if rows > MOST_QUIET_ROWS or rows * x.shape[-1] > _MOST_SAMPLES:
        return None
    if not all(
        old is None or _is_unconverted(old, new) for old, new in zip(given, checked, strict=True)
    ):
        return None
    method, return_state, *_, backend = signature[0]
    run = _dispatch.prepare(method, backend, library, checked, timing)
    if run is None:
        return None
    if len(_known) >= _MOST_KNOWN:
        _known.clear()
    streams = return_state or state is not None
    _known[signature] = run, reads_coefficients(library, x, a, streams=streams)
    return run(*given)


def _is_unconverted(given: Array, checked: Array) -> bool:
    is_same_kind = type(given) is type(checked) or library_of(given) == "torch"
    return is_same_kind and given.dtype == checked.dtype
