"""What a type checker is told of the public filters: tensors give tensors, and the rest arrays."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict, TypeVar

import numpy as np

if TYPE_CHECKING:
    import typing_extensions
    from torch import Tensor

    Result = typing_extensions.TypeVar("Result", np.ndarray, Tensor, default=np.ndarray)
else:
    Result = TypeVar("Result")

Operand: TypeAlias = Result | np.ndarray | np.generic | Sequence[Any] | complex
Pair: TypeAlias = tuple[Result, Result]
Interpolation: TypeAlias = Literal["linear", "hold"]
Fraction: TypeAlias = Literal["linear", "cubic"]


class BackendOption(TypedDict, total=False):
    backend: str | None


class Options(BackendOption, total=False):
    hop: int | None
    interpolation: Interpolation


class DelayOptions(Options, total=False):
    fraction: Fraction
    max_samples: float | None
