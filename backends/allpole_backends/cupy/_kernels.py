"""Names the instantiations of the `.cu` files, and prepares their source for a compiler."""

import functools
import re
from importlib import resources
from typing import NamedTuple

import numpy as np

OPTIONS = ("--std=c++17", "--fmad=false")
WARP = 32

_C_TYPES = {"f": "Single", "d": "double", "F": "Complex<Single>", "D": "Complex<double>"}
_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)


class Kernel(NamedTuple):
    """One instantiation of a `__global__` template."""

    file: str
    expression: str
    threads: int
    """The block size that the kernel is written for."""


def instantiate(file: str, name: str, threads: int, *parameters: np.dtype | int) -> Kernel:
    spelled = (_C_TYPES[p.char] if isinstance(p, np.dtype) else str(p).lower() for p in parameters)
    return Kernel(file, f"{name}<{', '.join(spelled)}>", threads)


def wide(dtype: np.dtype) -> np.dtype:
    """The double-precision type of the same kind."""
    return np.promote_types(dtype, np.float64)


@functools.cache
def source(file: str) -> str:
    """Return a file with its headers pasted in.

    CuPy's disk cache is keyed on this text alone, so it would miss a change to an included file.
    """
    seen = set()

    def expand(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = resources.files(__package__).joinpath(name).read_text(encoding="utf-8")
        return _INCLUDE.sub(lambda match: expand(match[1]), text.replace("#pragma once\n", ""))

    return expand(file)
