"""All that is known of a filter call before its values are read."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from allpole._core import generic
from allpole._core.arrays import Array, filled, library_of
from allpole._core.timing import Timing

Shape = tuple[int, ...]
Inputs = Sequence[Array]
FilterName = Literal[
    "forward", "fir", "iir", "sections", "transposed", "smooth", "svf", "delay", "comb", "sparse"
]
_STACKED = ("sections", "transposed")
_STATE_SIZES = {"smooth": 1, "svf": 2, "sparse": 0}


class Signature(NamedTuple):
    """A call of a filter on the arrays `(x, b, a, state)`, and `samples` if it has a delay.

    An array that a filter does not have is None. `smooth` has its attack and release, each
    `(..., 1)`, in the places of `b` and `a`. `svf` has `c` in that of `b`, and `sparse` has its
    lags in that of `samples`. The shapes are those that the methods of `Backend` receive.
    """

    filter: FilterName
    dtype: np.dtype
    x: Shape
    b: Shape | None
    a: Shape | None
    state: Shape
    timing: Timing
    samples: Shape | None = None
    cubic: bool = False
    """Whether a delay reads between samples by a cubic, or else by a line."""

    @classmethod
    def of(
        cls, name: FilterName, arrays: Inputs, timing: Timing, cubic: bool = False
    ) -> "Signature":
        """Describe checked arrays, which may lack what `complete` adds."""
        x, b, a, state, samples = (
            None if each is None else tuple(each.shape) for each in all_five(arrays)
        )
        # For `sections`, the batch axes come after the one that counts the sections.
        lead, core = int(name in _STACKED), 1 if name == "smooth" else 2
        if state is None:
            state = (*(b or ())[:lead], state_size(name, b, a))
        given = (x, 0, 1), (b, lead, core), (a, lead, core), (state, lead, 1), (samples, 0, 2)
        rank = max(len(shape) - first - last for shape, first, last in given if shape)
        shapes: list = [
            shape and shape[:first] + (1,) * (rank + first + last - len(shape)) + shape[first:]
            for shape, first, last in given
        ]
        dtype = arrays[0].dtype
        if not isinstance(dtype, np.dtype):
            dtype = np.dtype(str(dtype).removeprefix("torch."))
        return cls(
            name, dtype, shapes[0], shapes[1], shapes[2], shapes[3], timing, shapes[4], cubic
        )

    @property
    def is_stacked(self) -> bool:
        """Whether `b`, `a` and `state` have a first axis that counts sections."""
        return self.filter in _STACKED

    @property
    def hides_state(self) -> bool:
        """Whether the next state is a result of the kernel, with a gradient of its own."""
        return self.filter in ("svf", "delay", "comb")

    @property
    def shapes(self) -> tuple[Shape | None, ...]:
        """The shape of each input."""
        return (self.x, self.b, self.a, self.state, self.samples)[: 5 if self.samples else 4]

    @property
    def batch(self) -> Shape:
        """The batch axes of the results."""
        lead, rank = int(self.is_stacked), len(self.x) - 1
        others = (shape[lead : lead + rank] for shape in self.shapes[1:] if shape)
        return np.broadcast_shapes(self.x[:-1], *others)

    def reads(self, wanted: Sequence[bool]) -> tuple[bool, bool]:
        """Tell whether the adjoint needs `x`, and `y`, for the gradients in the wanted inputs."""
        name = self.filter
        if name == "comb":
            return False, wanted[1] or wanted[2] or wanted[4]
        return (
            (True, True) if name == "smooth" else (wanted[4 if name == "delay" else 1], wanted[2])
        )

    def complete(self, arrays: Inputs) -> list[Array]:
        """Add the axes of size 1 that the inputs lack. None stays None."""
        lead = int(self.is_stacked)
        shapes = self.x, self.b, self.a, self.state, self.samples  # Torch 2.6 traces no property.
        count, leads = len(arrays), (0, lead, lead, lead, 0)
        given = zip(arrays, shapes[:count], leads[:count], strict=True)
        return [with_rank(array, len(shape or ()), first) for array, shape, first in given]

    def fill(self, arrays: Inputs, like: Array) -> list[Array]:
        """Like `complete`, and a state of None becomes the default one, on the device of `like`."""
        whole = self.complete(arrays)
        if whole[3] is None:
            whole[3] = filled(library_of(like), like, self.state, int(self.filter == "smooth"))
        return whole

    def next_state(self, arrays: Inputs, y: Array) -> Array:
        """Return the state that follows `y`. It does not serve stacks, `svf` or `comb`."""
        x, b, _, state = self.fill(arrays, y)[:4]
        if self.filter == "delay":
            y = generic.namespace(y).broadcast_to(x, y.shape)
        return generic.next_state(x, b, state, y)


def all_five(inputs: Inputs) -> Inputs:
    """Add None for the `samples` of a filter that has no delay."""
    return (*inputs, None)[:5]


def state_size(name: FilterName, b: Shape | None, a: Shape | None) -> int:
    """Count the numbers in a filter's state. Those of a delay line come on top."""
    poles = 0 if a is None or name == "transposed" else a[-1]
    return _STATE_SIZES.get(name, (0 if b is None else b[-1] - 1) + poles)


def with_rank(array: Array, rank: int, kept: int = 0) -> Array:
    """Insert axes of size 1 after the first `kept` ones. None stays None."""
    if array is None or array.ndim == rank:
        return array
    return array[(*(slice(None),) * kept, *(None,) * (rank - array.ndim), ...)]
