"""An effect on NumPy arrays, which needs no Torch. `allpole apply` and the fits run these."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar

import numpy as np

from allpole.models._fields import Fields, as_fields
from allpole.models._model import Effect


class PlainEffect(Effect):
    """Holds an effect's settings, a named tuple, and offers each as an attribute."""

    _array_type = np.ndarray
    _read: ClassVar[Callable[[Fields], Any]]
    _values: Any

    def __init__(self, sample_rate: float, values: Any) -> None:
        vars(self).update(sample_rate=sample_rate, _values=values)

    def __call__(self, x: np.ndarray, **options: Any) -> Any:
        # A model that diverges gives infinity without a warning, as its Torch module does.
        with np.errstate(all="ignore"):
            return self.forward(x, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._values, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._values._fields:
            fields = as_fields(**self._to_fields() | {name: value})
            values = type(self)._read(fields)
            fields.reject_unread()
            self._values = values
            self._check_settings()
        else:
            super().__setattr__(name, value)

    def _to_fields(self) -> dict[str, Any]:
        return {name: value for name, value in self._values._asdict().items() if value is not None}

    def _stream(self, blocks: Iterable[np.ndarray], sample_rate: float) -> Iterator[np.ndarray]:
        """Yield what `render` gives for `(..., T)` blocks, though perhaps cut elsewhere."""
        offset = self._offset_at(sample_rate)
        to_skip, state, waiting = max(-offset, 0), None, None
        for block in _padded(blocks, to_skip):
            output, state = self(block, state=state, return_state=True, sample_rate=sample_rate)
            if waiting is None:
                waiting = np.zeros((*block.shape[:-1], max(offset, 0)), block.dtype)
            waiting = np.concatenate([waiting, output[..., to_skip:]], axis=-1)
            to_skip = max(to_skip - block.shape[-1], 0)
            yield waiting[..., : block.shape[-1]]
            waiting = waiting[..., block.shape[-1] :]


def _padded(blocks: Iterable[np.ndarray], samples: int) -> Iterator[np.ndarray]:
    block = None
    for block in blocks:
        yield block
    if block is not None and samples:
        yield np.zeros((*block.shape[:-1], samples), block.dtype)
