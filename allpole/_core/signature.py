"""All that is known of a filter call before its values are read."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from allpole._core import generic
from allpole._core.arrays import Array, filled, library_of
from allpole._core.timing import Timing

Shape = tuple[int, ...]
Inputs = Sequence[Array]
FilterName = Literal["forward", "fir", "iir", "sections", "transposed", "smooth"]
_STACKED = ("sections", "transposed")


class Signature(NamedTuple):
    """A call of a filter on the four arrays `(x, b, a, state)`.

    `forward` has no `b`, `fir` has no `a`, and `smooth` has its attack and release, each
    `(..., 1)`, in their places. The shapes are those that the methods of `Backend` receive.
    """

    filter: FilterName
    dtype: np.dtype
    x: Shape
    b: Shape | None
    a: Shape | None
    state: Shape
    timing: Timing

    @classmethod
    def of(cls, name: FilterName, arrays: Inputs, timing: Timing) -> "Signature":
        """Describe checked arrays, which may lack what `complete` adds."""
        x, b, a, state = (None if each is None else tuple(each.shape) for each in arrays)
        # For `sections`, the batch axes come after the one that counts the sections.
        lead, core = int(name in _STACKED), 1 if name == "smooth" else 2
        if state is None:
            size = 1 if name == "smooth" else state_size(b, None if name == "transposed" else a)
            state = (*(b or ())[:lead], size)
        given = (x, 0, 1), (b, lead, core), (a, lead, core), (state, lead, 1)
        rank = max(len(shape) - first - last for shape, first, last in given if shape)
        shapes: list = [
            shape and shape[:first] + (1,) * (rank + first + last - len(shape)) + shape[first:]
            for shape, first, last in given
        ]
        dtype = arrays[0].dtype
        if not isinstance(dtype, np.dtype):
            dtype = np.dtype(str(dtype).removeprefix("torch."))
        return cls(name, dtype, shapes[0], shapes[1], shapes[2], shapes[3], timing)

    @property
    def is_stacked(self) -> bool:
        """Whether `b`, `a` and `state` have a first axis that counts sections."""
        return self.filter in _STACKED

    @property
    def batch(self) -> Shape:
        """The batch axes of the results."""
        lead, rank = int(self.is_stacked), len(self.x) - 1
        others = (shape[lead : lead + rank] for shape in (self.b, self.a, self.state) if shape)
        return np.broadcast_shapes(self.x[:-1], *others)

    def complete(self, arrays: Inputs) -> list[Array]:
        """Add the axes of size 1 that `(x, b, a, state)` lack. None stays None."""
        lead = int(self.is_stacked)
        given = zip(
            arrays, (self.x, self.b, self.a, self.state), (0, lead, lead, lead), strict=True
        )
        return [with_rank(array, len(shape or ()), first) for array, shape, first in given]

    def fill(self, arrays: Inputs, like: Array) -> list[Array]:
        """Like `complete`, and a state of None becomes the default one, on the device of `like`."""
        x, b, a, state = self.complete(arrays)
        if state is None:
            state = filled(library_of(like), like, self.state, int(self.filter == "smooth"))
        return [x, b, a, state]

    def next_state(self, arrays: Inputs, y: Array) -> Array:
        """Return the state that follows the output `y`. It does not serve `sections`."""
        x, b, _, state = self.fill(arrays, y)
        return generic.next_state(x, b, state, y)


def state_size(b: Shape | None, a: Shape | None) -> int:
    return (0 if b is None else b[-1] - 1) + (0 if a is None else a[-1])


def with_rank(array: Array, rank: int, kept: int = 0) -> Array:
    """Insert axes of size 1 after the first `kept` ones. None stays None."""
    if array is None or array.ndim == rank:
        return array
    return array[(*(slice(None),) * kept, *(None,) * (rank - array.ndim), ...)]
