"""Tells a kernel where each batch row lies in each flat array, so that none is expanded."""

import math

import numpy as np

Shape = tuple[int, ...]

SLOTS = 8
X, B, A, STATE, Y, GRAD_STATE, GRAD_B, GRAD_A = range(SLOTS)
"""The gradients in `x` and `y` share the slot of `y`."""


def lay_out(
    x: Shape,
    b: Shape | None,
    a: Shape | None,
    state: Shape,
    y: Shape | None,
    own_sums: bool = False,
) -> tuple[Shape, np.ndarray]:
    """Return the full batch shape, and a table with a line for each batch axis, the last first.

    A line holds the axis's size, then each slot's stride along it, in numbers. With `own_sums`,
    the gradients in `b` and `a` are one number for each batch row.
    """
    rank = len(x) - 1
    given = [shape or (1,) * rank for shape in (x, b, a, state)]
    batch = np.broadcast_shapes(*(shape[:rank] for shape in (*given, y or x)))
    shapes = [*given, (*batch, x[-1]), (*batch, state[-1])]
    shapes += [batch, batch] if own_sums else given[1:3]
    table = [
        [batch[axis], *(math.prod(shape[axis + 1 :]) * (shape[axis] > 1) for shape in shapes)]
        for axis in reversed(range(rank))
    ]
    return batch, np.array(table, np.int64).reshape(rank, 1 + SLOTS)


def starts_of(layout: np.ndarray, row: int) -> list[int]:
    """Return where one batch row starts in each slot."""
    starts = [0] * SLOTS
    for size, *strides in layout.tolist():
        row, index = divmod(row, size)
        starts = [start + index * stride for start, stride in zip(starts, strides, strict=True)]
    return starts


def compact(coefficients: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Undo a caller's `broadcast_to` or `expand` of the coefficients, which flattening would copy.

    The state, which is small, takes over the batch axes that they lose.
    """
    if coefficients.flags.c_contiguous:
        return coefficients, state
    kept = tuple(slice(None if stride else 1) for stride in coefficients.strides[:-1])
    shape = np.broadcast_shapes((*coefficients.shape[:-2], 1), state.shape)
    return coefficients[kept], np.broadcast_to(state, shape)
