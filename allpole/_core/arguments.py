"""Checks of a call's options and shapes. A shape of None stands for an argument of None."""

import contextlib
import operator
from collections.abc import Sequence

from allpole._core.arrays import Array
from allpole._core.signature import FilterName, Shape, state_size
from allpole._core.timing import Timing
from allpole._errors import ArgumentError, ArgumentTypeError

PAST_OUTPUTS = "one past output for each coefficient of a, the newest first"
_STATES = {
    "forward": PAST_OUTPUTS,
    "fir": "one past input for each tap of b but the first, the newest first",
    "iir": "the past inputs for b, then the past outputs for a",
    "smooth": "the last output",
    "svf": "its two integrators' states",
}
_NAMES = {"smooth": ("x", "attack", "release", "state"), "svf": ("x", "c", "a", "state")}
_EVERY_SAMPLE = Timing()


def shapes_of(arrays: Sequence[Array]) -> list[Shape | None]:
    return [None if array is None else tuple(array.shape) for array in arrays]


def names_of(name: FilterName, count: int) -> tuple[str, ...]:
    """Name a filter's inputs, of which there are `count`, as its caller knows them."""
    return _NAMES.get(name, ("x", "b", "a", "state", "samples"))[:count]


def check_filter(name: FilterName, shapes: Sequence[Shape | None], hop: int | None) -> None:
    """Check the shapes of a filter's inputs. `hop` has been checked."""
    if name == "transposed":  # Only the drop-ins call it, and they check in SciPy's terms.
        return None
    if name == "sections":
        return check_filter("iir", _one_section(*shapes), hop)
    x, b, a, state = shapes[:4]
    length = check_signal("x", x)
    if name == "svf" and (not b or check_rows("c", b, length, hop) != 5):
        raise ArgumentError(
            f"c {'is None' if b is None else f'has shape {b}'}; expected rows of "
            "(g, k, m0, m1, m2) on its last axis. Make them with allpole.design.svf."
        )
    if name in ("fir", "iir", "comb") and check_rows("b", b, length, hop) == 0:
        raise ArgumentError(
            f"b has shape {b}; expected at least one tap on its last axis. Pass [1.0] for no zeros."
        )
    if name in ("forward", "iir") or (name == "comb" and a is not None):
        check_rows("a", a, length, hop)
    if name in ("delay", "comb"):  # Their callers check the state, whose size `max_samples` sets.
        _check_row_count("samples", (shapes[4] or ())[:-1], 0, length, hop)
    else:
        check_size("state", state, state_size(name, b, a), _STATES[name])
    core, count = 1 if name == "smooth" else 2, len(shapes)
    check_batches(names_of(name, count), shapes, (1, core, core, 1, 2)[:count])


def _one_section(*shapes: Shape | None) -> list[Shape | None]:
    x, b, a, state = shapes
    stacks = {"b": b, "a": a} if state is None else {"b": b, "a": a, "state": state}
    for name, shape in stacks.items():
        if b is None or shape is None or len(shape) < 2 or shape[0] != b[0]:
            raise ArgumentError(
                f"{name} {'is None' if shape is None else f'has shape {shape}'}; "
                "expected b, a and state with the same first axis, which counts the sections, "
                "such as (S, 3), (S, 2) and (S, 4) for biquads. For one filter, use iir."
            )
    return [x, *(None if shape is None else shape[1:] for shape in (b, a, state))]


def check_timing(hop: object, interpolation: str) -> Timing:
    if interpolation not in ("linear", "hold"):
        raise ArgumentError(f'interpolation is {interpolation!r}; expected "linear" or "hold".')
    if hop is None:
        return _EVERY_SAMPLE
    if not isinstance(hop, int):
        with contextlib.suppress(TypeError):
            hop = operator.index(hop)  # type: ignore[arg-type]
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


def check_signal(name: str, shape: Shape | None) -> int:
    """Return the signal's length."""
    if not shape:
        raise ArgumentError(
            f"{name} is {'None' if shape is None else 'a scalar'}; expected a signal of shape "
            "(..., T). Give it a time axis."
        )
    return shape[-1]


def check_size(name: str, shape: Shape | None, size: int, meaning: str) -> None:
    """Check the last axis of an optional state or second signal."""
    if shape is not None and (not shape or shape[-1] != size):
        raise ArgumentError(f"{name} has shape {shape}; expected (..., {size}): {meaning}.")


def check_same_shape(name: str, shape: Shape, expected: Shape, meaning: str) -> None:
    if tuple(shape) != tuple(expected):
        raise ArgumentError(
            f"{name} has shape {tuple(shape)}; expected {tuple(expected)}, {meaning}."
        )


def check_within_batch(name: str, shape: Shape | None, core_rank: int, y: Shape) -> None:
    if shape is not None and not fits_within(shape[:-core_rank], y[:-1]):
        raise ArgumentError(
            f"{name} has the batch axes {shape[:-core_rank]}; expected axes that broadcast to "
            f"{tuple(y[:-1])}, those of y. Pass the {name} that forward was given, and the y that "
            "it returned."
        )


def check_rows(name: str, shape: Shape | None, length: int, hop: int | None) -> int:
    """Return the number of coefficients in a row. `hop` has been checked."""
    if not shape:
        raise ArgumentError(
            f"{name} is {'None' if shape is None else 'a scalar'}; expected coefficients "
            "of shape (M,) or (..., T, M). Put a single coefficient in a list."
        )
    _check_row_count(name, shape, 1, length, hop)
    return shape[-1]


def _check_row_count(name: str, shape: Shape, row_rank: int, length: int, hop: int | None) -> None:
    rows = shape[-1 - row_rank] if len(shape) > row_rank else 1
    frames = length if hop is None else (length + int(hop) - 1) // int(hop)
    if rows == frames or rows == 1 or (hop is not None and rows == frames + 1):
        return
    expected = f"{length}" if hop is None else f"{frames} or {frames + 1} at hop={hop}"
    raise ArgumentError(
        f"{name} has shape {shape}, so {rows} rows for {length} samples; "
        f"expected {expected}, or 1 for a constant filter. Pass the rows' spacing as hop=, or "
        f"{name}[..., None{', :' * row_rank}] for one constant filter per batch row."
    )


def check_batches(
    names: Sequence[str], shapes: Sequence[Shape | None], core_ranks: Sequence[int]
) -> Shape:
    """Return the batch axes that all broadcast to. `core_ranks` counts each one's other axes."""
    batch: Shape = ()
    others: list[str] = []
    for name, shape, core_rank in zip(names, shapes, core_ranks, strict=True):
        if shape is not None:
            batch = _broadcast(name, shape[:-core_rank], others, batch)
            others.append(name)
    return batch


def fits_within(own: Sequence[int], batch: Sequence[int]) -> bool:
    """Tell whether the axes `own` broadcast to `batch` and leave it as it is."""
    last = range(-len(own), 0)
    return len(own) <= len(batch) and all(own[axis] in (1, batch[axis]) for axis in last)


def _broadcast(name: str, own: Shape, others: Sequence[str], batch: Shape) -> Shape:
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
