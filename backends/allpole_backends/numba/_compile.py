"""Compiles kernels on first use, and keeps them on disk where that is possible."""

import contextlib
import functools
import gc
import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import register_jitable

from allpole.protocol import UnavailableError
from allpole_backends.numba._layout import GRAD_B, GRAD_Y
from allpole_backends.numba.vectors._memory import Tile
from allpole_backends.numba.vectors._registers import operation

# Without `error_model`, each integer division would carry a check that cannot fire.
_OPTIONS = {"error_model": "numpy", "boundscheck": False}
subroutine = register_jitable(no_cfunc_wrapper=True, _nrt=False, **_OPTIONS)
always_inlined = register_jitable(no_cfunc_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)

Kernel = Callable[..., None]


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Collecting garbage among the compiler's many objects takes a fifth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@functools.cache
@_without_collection()
def compile_kernel(
    make: Callable[..., Kernel],
    constants: tuple[int, ...],
    dtype: np.dtype,
    sum_types: tuple[np.dtype, ...] | None = None,
    size_count: int = 4,
) -> Any:
    """Compile `make(*constants)`, a function of `(arrays, space, layout, sizes, first, end)`.

    It filters the batch rows from `first` up to `end`. `arrays` has a pointer for each slot, which
    is null for None. With `sum_types`, those of the coefficients' gradients, it is an adjoint.
    """
    numbers = [dtype] * GRAD_Y if sum_types is None else [*[dtype] * GRAD_B, *sum_types]
    signature = types.none(
        types.Tuple([Tile(numba.from_dtype(each), 1) for each in numbers]),
        Tile(numba.from_dtype(dtype), 1),
        Tile(types.int64, 1),
        types.UniTuple(types.int64, size_count),
        types.int64,
        types.int64,
    )
    function = make(*constants)
    # Numba names cache files and symbols after the function, and watches only its own source file.
    labels = (
        make.__module__.rpartition(".")[2],
        make.__name__,
        dtype.name,
        *(each.name for each in numbers[GRAD_B:]),
        *map(int, constants),
        _source_digest(),
    )
    function.__qualname__ = "_".join(map(str, labels))
    options = _OPTIONS | {"_nrt": False}  # No kernel allocates or counts references.
    jit = functools.partial(numba.njit, signature, nogil=True, no_cfunc_wrapper=True, **options)
    # The cache may be unwritable, full or damaged. Any other fault comes again without it.
    with contextlib.suppress(Exception):
        return jit(cache=True)(function)
    try:
        return jit(cache=False)(function)
    except Exception as error:
        raise UnavailableError(
            f"Numba {numba.__version__} cannot compile allpole's kernel {make.__name__} "
            f"({type(error).__name__}); install another release of Numba, or take the slower "
            'NumPy backend with backend="numpy" or ALLPOLE_BACKEND=numpy'
        ) from error


@functools.cache
def _source_digest() -> str:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]


@operation
def keep_small() -> Any:
    """Stop LLVM from inlining, unrolling and cloning the calling function.

    Subroutines run once for a tile, so this costs no speed, and kernels compile much sooner.
    """

    def emit(builder: Any) -> None:
        builder.function.attributes.add("noinline")
        builder.function.attributes.add("optsize")

    return types.none, emit
