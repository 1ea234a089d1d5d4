"""Compiles kernels on first use, and keeps them on disk where that is possible."""

import contextlib
import functools
import hashlib
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import register_jitable

from allpole.protocol import UnavailableError
from allpole_backends.numba.vectors._registers import operation

# Without `error_model`, each integer division would carry a check that cannot fire.
_OPTIONS = {"error_model": "numpy", "boundscheck": False}
subroutine = register_jitable(**_OPTIONS)

_HAS_MXCSR = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_SUBNORMALS = 0x8040
_WORD = ir.IntType(32)


Kernel = Callable[..., None]


@functools.cache
def compile_kernel(
    make: Callable[..., Kernel], constants: tuple[int, ...], dtype: np.dtype, sum_type: Any = None
) -> Any:
    """Compile `make(*constants)`, a function of `(read, written, layout, sizes, first, end)`.

    It filters the batch rows from `first` up to `end`. Its arrays, all flat and contiguous, are
    x, b, a and state, then y. With a `sum_type` it is an adjoint, whose arrays are grad_y, x, b, a,
    state and y, then the gradients in x, state, b and a.
    """
    read = types.Array(numba.from_dtype(dtype), 1, "C", readonly=True)
    outputs = [dtype] if sum_type is None else [dtype, dtype, sum_type, sum_type]
    signature = types.none(
        types.UniTuple(read, 4 if sum_type is None else 6),
        types.Tuple([types.Array(numba.from_dtype(each), 1, "C") for each in outputs]),
        types.Array(types.int64, 2, "C", readonly=True),
        types.UniTuple(types.int64, 4),
        types.int64,
        types.int64,
    )
    function = make(*constants)
    # Numba names cache files and symbols after the function, and watches only its own source file.
    labels = (
        make.__module__.rpartition(".")[2],
        make.__name__,
        dtype.name,
        outputs[-1].name,
        *map(int, constants),
        _source_digest(),
    )
    function.__qualname__ = "_".join(map(str, labels))
    # Counting references to the arrays takes a third of a short call. Few kernels allocate any.
    options = _OPTIONS | {"_nrt": "empty" in function.__code__.co_names}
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


def _mxcsr(builder: Any, instruction: str, word: Any) -> Any:
    slot = cgutils.alloca_once_value(builder, word)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{instruction}")
    builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])
    return builder.load(slot)


@operation
def flush_subnormals() -> Any:
    """Treat subnormal numbers as zero on this thread, and return the mode to restore.

    A decaying filter ends in them, and x86 processors can take a hundred times as long there.
    """

    def emit(builder: Any) -> Any:
        if not _HAS_MXCSR:
            return _WORD(0)
        mode = _mxcsr(builder, "stmxcsr", _WORD(0))
        _mxcsr(builder, "ldmxcsr", builder.or_(mode, _WORD(_FLUSH_SUBNORMALS)))
        return mode

    return types.int32, emit


@operation
def restore_mode(mode: Any) -> Any:
    return types.none, lambda builder, word: _HAS_MXCSR and _mxcsr(builder, "ldmxcsr", word)
