"""What a backend implements, and all of allpole that it may import.

The API checks arguments, so a backend never has to. In every call:

- All arrays are the backend's own kind, on one device, and share one of the types float32,
  float64, complex64 and complex128. They may have any strides and must not be written to.
- All arrays have the same number of batch axes (the `...` below, perhaps none). Each axis has
  either its full size or size 1, which broadcasts. `y` and `grad_y` always have the full size.
- `T`, the order and the batch sizes may be zero.
- Results are new arrays. Signals and the gradients of signals and states have the full batch
  size; the gradient of a coefficient array has the shape of that array.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import Generic, NamedTuple, TypeVar

from allpole._core import generic
from allpole._core.arrays import Array
from allpole._core.signature import FilterName, Inputs, Signature
from allpole._core.timing import Timing
from allpole._errors import ArgumentError, UnavailableError

__all__ = [
    "ArgumentError",
    "Array",
    "Backend",
    "FilterName",
    "Gradients",
    "Inputs",
    "Plan",
    "Signature",
    "Timing",
    "UnavailableError",
]

_Array = TypeVar("_Array")


class Gradients(NamedTuple, Generic[_Array]):
    """The gradients of a loss in the signal, the coefficients and the initial state.

    `x` has the shape of the output, `(..., T)`. `a` and `state` have the shapes of those arguments.
    """

    x: _Array
    a: _Array
    state: _Array


class Plan:
    """Runs every call that has one signature. This version calls the backend's methods.

    `inputs` are `(x, b, a, state)`, as in `Signature`. They come as the caller gave them, since a
    view can cost more than filtering a short block. So they may be read-only, they may lack axes of
    size 1, and a state of None stands for the default one: `signature.fill` adds what is missing.
    Several threads may use a plan at once.
    """

    def __init__(self, backend: "Backend", signature: Signature) -> None:
        self.backend, self.signature = backend, signature

    def run(self, inputs: Inputs, want_state: bool) -> tuple[Array, Array | None]:
        """Return the output and the next state. Unless `want_state`, that may be None."""
        backend, name, timing = self.backend, self.signature.filter, self.signature.timing
        x, b, a, state = self.signature.fill(inputs, inputs[0])
        if self.signature.is_stacked and b.shape[0] == 0:
            return generic.no_sections(x, b, a, state)
        if name == "transposed":
            return backend.transposed(x, b, a, state)
        if name == "sections":
            return backend.sections(x, b, a, state, timing, want_state)
        if name == "smooth":
            y = backend.smooth(x, b, a, state)
        elif name == "iir":
            y = backend.iir(x, b, a, state, timing)
        else:
            y = (backend.fir if a is None else backend.forward)(x, _either(b, a), state, timing)
        return y, generic.next_state(x, b, state, y) if want_state else None

    def adjoint(
        self, grad_y: Array, inputs: Inputs, y: Array, want_b: bool, want_a: bool
    ) -> tuple[Array, Array | None, Array | None, Array]:
        """Return the gradients in x, b, a and state, as the backend's adjoint methods do.

        Except for `smooth`, `x` may be None unless `want_b`, and `y` unless `want_a`. A gradient
        may lack the axes that its argument lacks. Stacked filters have no adjoint.
        """
        backend, name, timing = self.backend, self.signature.filter, self.signature.timing
        x, b, a, state = self.signature.fill(inputs, grad_y)
        x, y = _either(x, grad_y), _either(y, grad_y)
        if name == "smooth":
            return backend.smooth_adjoint(grad_y, x, b, a, y, state)
        if name == "iir":
            return backend.iir_adjoint(grad_y, b, a, x, y, state, timing, want_b, want_a)
        if name == "fir":
            grad_x, grad_b, grad_state = backend.fir_adjoint(grad_y, b, x, state, timing, want_b)
            return grad_x, grad_b, None, grad_state
        grad_x, grad_a, grad_state = backend.adjoint(grad_y, a, y, state, timing, want_a)
        return grad_x, None, grad_a, grad_state


def _either(array: Array, otherwise: Array) -> Array:
    return otherwise if array is None else array


class Backend(ABC):
    """Computes the filters on one kind of array.

    The five abstract methods are required. The others have generic versions, which need only
    those five and array-API operations, and which a backend may replace with faster ones.
    """

    library: str | None = None
    """Set to "numpy", "cupy" or "torch" to receive that library's arrays without conversion."""

    @abstractmethod
    def unavailable_reason(self) -> str | None:
        """Say why the backend cannot run here and what to do, or return None if it can."""

    @abstractmethod
    def from_numpy(self, array: Array) -> Array:
        """Convert a NumPy array to the backend's own kind."""

    @abstractmethod
    def to_numpy(self, array: Array) -> Array:
        """Convert one of the backend's own arrays to NumPy."""

    @abstractmethod
    def forward(self, x: Array, a: Array, state: Array, timing: Timing) -> Array:
        """Run `y[n] = x[n] - sum(a[n, i-1] * y[n-i])`.

        `x` is `(..., T)`, `a` is `(..., rows, M)` and `state`, the past outputs with the newest
        first, is `(..., M)`. `timing` says which rows of `a` apply at each sample.
        """

    @abstractmethod
    def adjoint(
        self, grad_y: Array, a: Array, y: Array, state: Array, timing: Timing, want_a: bool
    ) -> tuple[Array, Array | None, Array]:
        """Return the gradients of `forward` in x, a and state.

        Unless `want_a`, the gradient in `a` may be None, and `y` and `state` are placeholders.
        """

    def with_thread_limit(self, threads: int) -> "Backend":
        """Return this backend, restricted to at most `threads` CPU threads."""
        return self

    def device_fault(self, index: int) -> str | None:
        """Say why the CUDA device with this index must not be used, or return None if it may."""
        return None

    def plan_filter(self, signature: Signature) -> Plan:
        """Return the plan for calls with this signature. The API remembers it, and runs it."""
        return Plan(self, signature)

    def list_paths(self) -> Mapping[str, Collection[str]]:
        """Name, for each filter, the ways to compute it that `allpole verify` must reach."""
        return {}

    def with_path_report(self, report: Callable[[str], None], small: bool) -> "Backend":
        """Return this backend, made to call `report` with the name of each path that it takes.

        If `small`, its thresholds are so low that a few thousand samples can reach every path.
        """
        return self

    def tangent(
        self, dx: Array, da: Array, dstate: Array, a: Array, y: Array, state: Array, timing: Timing
    ) -> Array:
        """Return the change in `y` for the changes `dx`, `da` and `dstate`.

        Here alone, `y` may broadcast too: many directions can share one output.
        """
        if a.shape[-1]:
            dx = dx - self.fir(generic.delayed(y, state), da, state[..., 1:], timing)
        return self.forward(dx, a, dstate, timing)

    def fir(self, x: Array, b: Array, state: Array, timing: Timing) -> Array:
        """Run `y[n] = sum(b[n, i] * x[n-i])`.

        `b` is `(..., rows, K + 1)` and `state`, the past inputs with the newest first, `(..., K)`.
        """
        return generic.fir(x, b, state, timing)

    def fir_adjoint(
        self, grad_y: Array, b: Array, x: Array, state: Array, timing: Timing, want_b: bool
    ) -> tuple[Array, Array | None, Array]:
        """Return the gradients of `fir` in x, b and state."""
        return generic.fir_adjoint(grad_y, b, x, state, timing, want_b)

    def iir(self, x: Array, b: Array, a: Array, state: Array, timing: Timing) -> Array:
        """Run `fir`, then `forward`. `state` is `(..., K + M)`: theirs, joined in that order."""
        zeros = b.shape[-1] - 1
        driven = self.fir(x, b, state[..., :zeros], timing)
        return self.forward(driven, a, state[..., zeros:], timing)

    def iir_adjoint(
        self,
        grad_y: Array,
        b: Array,
        a: Array,
        x: Array,
        y: Array,
        state: Array,
        timing: Timing,
        want_b: bool,
        want_a: bool,
    ) -> tuple[Array, Array | None, Array | None, Array]:
        """Return the gradients of `iir` in x, b, a and state."""
        zeros, xp = b.shape[-1] - 1, generic.namespace(y)
        inputs, outputs = state[..., :zeros], state[..., zeros:]
        grad_driven, grad_a, grad_outputs = self.adjoint(grad_y, a, y, outputs, timing, want_a)
        grad_x, grad_b, grad_inputs = self.fir_adjoint(grad_driven, b, x, inputs, timing, want_b)
        return grad_x, grad_b, grad_a, xp.concat([grad_inputs, grad_outputs], axis=-1)

    def sections(
        self, x: Array, b: Array, a: Array, state: Array, timing: Timing, want_state: bool
    ) -> tuple[Array, Array | None]:
        """Run `iir` filters in series. `b`, `a` and `state` have a first axis of one or more.

        Return the output and the next state, `(S, ..., K + M)`. Unless `want_state`, that may be
        None. There is no adjoint: the Torch wrapper differentiates each section.
        """
        xp, states = generic.namespace(x), []
        for section in zip(*map(generic.unstack, (b, a, state)), strict=True):
            y = self.iir(x, section[0], section[1], section[2], timing)
            if want_state:
                states.append(generic.next_state(x, b, section[2], y))
            x = y
        return x, xp.stack(states) if want_state else None

    def transposed(self, x: Array, b: Array, a: Array, state: Array) -> tuple[Array, Array]:
        """Run constant sections in series in transposed direct form II, as SciPy does.

        `b` is `(S, ..., 1, M + 1)` and `a` is `(S, ..., 1, M)`, or has no coefficients. The state
        is SciPy's `zi`, `(S, ..., M)`, with the batch axes of `x`. Return the output and the next
        state. This version is built on `fir` and `forward`, and so can be differentiated.
        """
        states = []
        for section in zip(*map(generic.unstack, (b, a, state)), strict=True):
            x, final = generic.transposed(self.fir, self.forward, x, *section)
            states.append(final)
        return x, generic.namespace(x).stack(states)

    def smooth(self, x: Array, attack: Array, release: Array, state: Array) -> Array:
        """Run the attack/release filter. The last three arrays are `(..., 1)`; all are real.

        This version guesses where the filter attacks, runs that linear filter, and corrects the
        guess. The output is right up to the first wrong guess, so each round settles at least one
        more sample. It is Newton's method on a piecewise linear system, and takes few rounds.
        """
        xp, attacking = generic.namespace(x), x < state
        for _ in range(x.shape[-1] + 1):
            c = xp.where(attacking, attack, release)
            y = self.forward(c * x, (c - 1)[..., None], state, Timing())
            guess, attacking = attacking, x < generic.delayed(y, state)
            if xp.all(guess == attacking):
                break
        return y

    def smooth_adjoint(
        self, grad_y: Array, x: Array, attack: Array, release: Array, y: Array, state: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Return the gradients of `smooth` in x, attack, release and state.

        All four have the full batch size.
        """
        xp, previous = generic.namespace(y), generic.delayed(y, state)
        attacking = x < previous
        c = xp.where(attacking, attack, release)
        g, _, grad_state = self.adjoint(grad_y, (c - 1)[..., None], y, state, Timing(), False)
        grad_c, zero = g * (x - previous), xp.zeros_like(state)
        grad_attack = xp.sum(xp.where(attacking, grad_c, zero), axis=-1, keepdims=True)
        grad_release = xp.sum(xp.where(attacking, zero, grad_c), axis=-1, keepdims=True)
        return g * c, grad_attack, grad_release, grad_state
