"""Sends a checked call to its backend. No other module knows of the Torch wrapper.

`library` names the arrays' library, and `argument` is the caller's `backend` argument.
"""

from typing import Any

import numpy as np

from allpole import _registry
from allpole._core.arguments import state_size
from allpole._core.arrays import filled, library_of
from allpole.protocol import Backend, Timing


def run(method: str, argument: str | None, library: str, *arguments: Any) -> Any:
    """Call a protocol method on the chosen backend. Arrays of `library` go in and come out."""
    if library == "torch":
        import allpole_backends.torch

        return allpole_backends.torch.run(argument, method, arguments)
    return getattr(_registry.chosen_for(library, argument), method)(*arguments)


def run_filter(method: str, argument: str | None, library: str, arrays: Any, timing: Timing) -> Any:
    """Run "forward", "fir" or "iir" on `(x, b, a, state)`, of which all but `x` may be None."""
    x, b, a, state = arrays
    # The wrapper makes its own zeros, since a small tensor costs more than a short block.
    if state is None and library != "torch":
        state = filled(library, x, (1,) * (x.ndim - 1) + (state_size(b, a),))
    if method == "iir":
        return run(method, argument, library, x, b, a, state, timing)
    return run(method, argument, library, x, a if b is None else b, state, timing)


def prepare(method: str, argument: str | None, library: str, arrays: Any, timing: Timing) -> Any:
    """Return a quick function for `(x, b, a, state)` of these shapes, if the backend has one."""
    x, b, a, state = arrays
    shapes = [None if array is None else tuple(array.shape) for array in arrays]
    if state is None:
        shapes[-1] = (1,) * (x.ndim - 1) + (state_size(b, a),)
    if library == "torch":
        import allpole_backends.torch

        return allpole_backends.torch.prepare(argument, method, arrays, shapes, timing)
    backend = _registry.chosen_for(library, argument)
    functions = isinstance(backend, Backend) and backend._prepare(x.dtype, shapes, timing)
    return functions[0] if functions else None


def view_on_host(value: Any) -> np.ndarray | None:
    """Return the values as NumPy's, or None if that would wait for a device or break a graph."""
    if type(value) is np.ndarray:
        return value
    library = library_of(value)
    if library != "torch":
        return np.asarray(value) if library == "numpy" else None
    import allpole_backends.torch

    return allpole_backends.torch.view_on_host(value)


def is_eager() -> bool:
    """Tell whether Torch is running the code as it stands, and not tracing it."""
    import allpole_backends.torch

    return allpole_backends.torch.is_eager()


def is_transforming() -> bool:
    """Tell whether a `torch.func` transform or forward-mode differentiation is under way."""
    import allpole_backends.torch

    return allpole_backends.torch.transforming()
